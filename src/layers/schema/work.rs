//! Tells beforehand the most that checking a value against a schema can cost. A few references can make
//! that grow exponentially, and the validator cannot be stopped once it runs.

use serde_json::Value;

use super::keywords::{Target, held_by, resolve, target_of};

/// A step is one keyword for one part of the value, or 32 bytes that it reads.
const MOST_STEPS: usize = 1_000_000;
/// Each fault that the validator lists takes memory: its place, and inside `anyOf` or `oneOf` a copy of the value there.
const MOST_STEPS_TO_LIST: usize = 150_000;
/// The validator recurses as deeply.
const MOST_DEPTH: usize = 400;
const BYTES_OF_A_STEP: usize = 32;
const ANNOTATIONS: [&str; 5] = ["title", "description", "default", "examples", "$comment"];

/// What can be done within the bounds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Affordable {
    Nothing,
    /// Saying whether the value is valid.
    Verdict,
    /// Also listing its faults.
    List,
}

/// How the walk has come to a schema.
#[derive(Clone, Copy, Default)]
struct Way {
    depth: usize,
    pointer_bytes: usize,
    is_in_branch: bool,
    /// How many times the work from here on has doubled. `unevaluated…` runs the keywords beside it again.
    doublings: u32,
}

struct Walk<'a> {
    root: &'a Value,
    steps: usize,
    steps_to_list: usize,
}

pub fn affordable(root: &Value, value: &Value) -> Affordable {
    let mut walk = Walk { root, steps: 0, steps_to_list: 0 };
    match walk.visit(root, value, Way::default()) {
        None => Affordable::Nothing,
        Some(()) if walk.steps_to_list > MOST_STEPS_TO_LIST => Affordable::Verdict,
        Some(()) => Affordable::List,
    }
}

/// Whether all of these parts of a schema together can be checked against the simplest value.
pub fn can_check_anything(root: &Value, schemas: &[&Value]) -> bool {
    let mut walk = Walk { root, steps: 0, steps_to_list: 0 };
    schemas.iter().all(|schema| walk.visit(schema, &Value::Null, Way::default()).is_some())
}

/// The steps that reading all of a value takes.
fn size(value: &Value) -> usize {
    1 + match value {
        Value::String(text) => text.len() / BYTES_OF_A_STEP,
        Value::Array(items) => items.iter().map(size).sum(),
        Value::Object(fields) => {
            fields.iter().map(|(key, own)| key.len() / BYTES_OF_A_STEP + size(own)).sum()
        }
        _ => 0,
    }
}

impl Walk<'_> {
    /// Goes wherever the validator might. `None` once that is too far.
    fn visit(&mut self, schema: &Value, value: &Value, way: Way) -> Option<()> {
        let keywords =
            || schema.as_object().into_iter().flatten().map(|(keyword, content)| (&**keyword, content));
        let is_run_again = keywords().any(|(keyword, _)| keyword.starts_with("unevaluated"));
        let way = Way {
            depth: Some(way.depth + 1).filter(|depth| *depth <= MOST_DEPTH)?,
            doublings: way.doublings + u32::from(is_run_again),
            ..way
        };
        let steps = 1 + keywords().map(|(keyword, content)| steps_of(keyword, content, value)).sum::<usize>();
        let times = 1_usize.checked_shl(way.doublings)?;
        self.steps = self.steps.checked_add(steps.checked_mul(times)?).filter(|all| *all <= MOST_STEPS)?;
        if self.steps_to_list <= MOST_STEPS_TO_LIST {
            let of_a_fault = 1
                + way.pointer_bytes / (4 * BYTES_OF_A_STEP)
                + if way.is_in_branch { size(value) } else { 0 };
            let faults = keywords().count() + schema.get("required").map_or(1, size);
            self.steps_to_list = self
                .steps_to_list
                .saturating_add(faults.saturating_mul(of_a_fault))
                .saturating_add(steps / 8);
        }

        if let Some(reference) = schema.get("$ref") {
            self.visit(resolve(self.root, reference)?, value, way)?;
        }
        keywords().try_for_each(|(keyword, content)| self.descend(schema, keyword, content, value, way))
    }

    fn descend(
        &mut self,
        schema: &Value,
        keyword: &str,
        content: &Value,
        value: &Value,
        way: Way,
    ) -> Option<()> {
        let Some((target, is_map)) = target_of(keyword) else { return Some(()) };
        let into = |key: &str| Way { pointer_bytes: way.pointer_bytes + key.len() + 4, ..way };
        let mut fields = value.as_object().into_iter().flatten();
        let items = || value.as_array().into_iter().flatten();
        let held = || held_by(content, is_map).into_iter();
        match target {
            Target::Same => held().try_for_each(|inner| self.visit(inner, value, way)),
            Target::Branch => {
                held().try_for_each(|inner| self.visit(inner, value, Way { is_in_branch: true, ..way }))
            }
            Target::Named => fields
                .filter_map(|(key, own)| Some((content.get(key)?, key, own)))
                .try_for_each(|(inner, key, own)| self.visit(inner, own, into(key))),
            Target::Unnamed => fields
                .filter(|(key, _)| schema.get("properties").and_then(|named| named.get(key)).is_none())
                .try_for_each(|(key, own)| self.visit(content, own, into(key))),
            Target::Fields => fields.try_for_each(|(key, own)| {
                // Each pattern is run on the key.
                let patterns = content.as_object().into_iter().flatten();
                let steps = patterns
                    .map(|(pattern, _)| steps_to_match(pattern, key.len()))
                    .fold(0, usize::saturating_add);
                self.steps = self.steps.saturating_add(steps);
                held().try_for_each(|inner| self.visit(inner, own, into(key)))
            }),
            Target::Keys => fields.try_for_each(|(key, _)| {
                self.steps = self.steps.saturating_add(key.len() / BYTES_OF_A_STEP);
                self.visit(content, &Value::String(key.clone()), way)
            }),
            Target::Placed => {
                held().zip(items()).try_for_each(|(inner, own)| self.visit(inner, own, into("")))
            }
            Target::Items => {
                items().try_for_each(|own| held().try_for_each(|inner| self.visit(inner, own, into(""))))
            }
            Target::Nothing => Some(()),
        }
    }
}

/// At worst, each byte of the text moves every state of the pattern's automaton.
fn steps_to_match(pattern: &str, bytes: usize) -> usize {
    let of_a_byte = 1 + states_of(pattern) / BYTES_OF_A_STEP;
    of_a_byte.saturating_mul(bytes).saturating_add(pattern.len() / BYTES_OF_A_STEP).min(MOST_STEPS)
}

/// About one for each character or class. `{n}` makes n copies of the one, or of the group, that it follows.
fn states_of(pattern: &str) -> usize {
    let (mut states, mut repeatable, mut group_starts) = (0_usize, 0_usize, Vec::new());
    let (mut characters, mut open_classes) = (pattern.chars(), 0_usize);
    while let Some(character) = characters.next() {
        let (mut start, mut added) = (states, 1);
        match character {
            '\\' => _ = characters.next(),
            '[' => open_classes += 1,
            ']' => open_classes = open_classes.saturating_sub(1),
            _ if open_classes > 0 => {}
            '?' | '*' | '+' => start = states.saturating_sub(repeatable),
            '(' => group_starts.push(states),
            ')' => start = group_starts.pop().unwrap_or(0),
            '{' => {
                let counts = String::from_iter(characters.by_ref().take_while(|own| *own != '}'));
                let copies = counts.split(',').filter_map(|count| count.trim().parse::<usize>().ok()).max();
                start = states.saturating_sub(repeatable);
                added = repeatable.saturating_mul(copies.unwrap_or(1).saturating_sub(1));
            }
            _ => {}
        }
        if open_classes == 0 {
            states = states.saturating_add(added);
            repeatable = states - start;
        }
    }
    states
}

/// What one keyword costs, besides its subschemas.
fn steps_of(keyword: &str, content: &Value, value: &Value) -> usize {
    let (bytes, fields) = (value.as_str().map_or(0, str::len), value.as_object().map_or(0, |own| own.len()));
    match (keyword, target_of(keyword)) {
        // Its fault has a copy of it.
        ("not" | "dependencies", _) => size(content),
        (_, Some((Target::Named | Target::Unnamed | Target::Fields | Target::Keys, _))) => 1 + fields / 4,
        (_, Some(_)) => 1,
        ("pattern", _) => steps_to_match(content.as_str().unwrap_or_default(), bytes),
        ("minLength" | "maxLength", _) => 1 + bytes / BYTES_OF_A_STEP,
        ("uniqueItems", _) => size(value),
        _ if ANNOTATIONS.contains(&keyword) => 1,
        _ => size(content),
    }
}
