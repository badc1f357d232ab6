//! Refuses a schema that reaches outside itself, or whose cost could not be told beforehand.

use serde_json::Value;

use super::keywords::{resolve, subschemas};
use super::work;
use crate::failure::Invalid;
use crate::text::quoted;

const DIALECT: &str = "json-schema.org/draft/2020-12/schema";
const MOST_PATTERNS: usize = 100;
/// The validator's compiler recurses into each schema, and from there into those that it refers to.
const MOST_LEVELS: usize = 300;

struct Vetting<'a> {
    root: &'a Value,
    /// The root, and each other schema that is referred to.
    targets: Vec<&'a Value>,
    /// Every schema that has been looked at.
    seen: Vec<&'a Value>,
}

pub fn vet(root: &Value) -> Result<(), Invalid> {
    let dialect = root.get("$schema").map(|own| own.as_str().unwrap_or_default());
    if let Some(other) = dialect.filter(|own| !own.trim_end_matches('#').ends_with(DIALECT)) {
        return Err(Invalid(format!("$schema: expected https://{DIALECT}, or none, got {}", quoted(other))));
    }
    let mut vetting = Vetting { root, targets: vec![root], seen: Vec::new() };
    let (mut done, mut levels) = (0, 0);
    while let Some(target) = vetting.targets.get(done) {
        levels += vetting.look_at(target)?;
        done += 1;
        if levels > MOST_LEVELS {
            return Err(Invalid(format!(
                "it and the schemas that it refers to have over {MOST_LEVELS} levels together"
            )));
        }
    }
    let mut schemas = vetting.seen;
    schemas.sort_by_key(|schema| std::ptr::from_ref(*schema));
    schemas.dedup_by_key(|schema| std::ptr::from_ref(*schema));

    let patterns = |schema: &&Value| {
        let of_keys = schema.get("patternProperties").and_then(Value::as_object).map_or(0, |own| own.len());
        of_keys + usize::from(schema.get("pattern").is_some())
    };
    if schemas.iter().map(patterns).sum::<usize>() > MOST_PATTERNS {
        return Err(Invalid(format!("it has over {MOST_PATTERNS} patterns")));
    }
    if !work::can_check_anything(root, &schemas) {
        return Err(Invalid::new(
            "its references go round in a circle, or multiply, without going into the value",
        ));
    }
    Ok(())
}

impl<'a> Vetting<'a> {
    /// Gives how many levels of schemas it has.
    fn look_at(&mut self, schema: &'a Value) -> Result<usize, Invalid> {
        self.seen.push(schema);
        let of_root_alone: &[&str] = if std::ptr::eq(schema, self.root) { &[] } else { &["$id", "$schema"] };
        let mut unsupported = ["$dynamicRef", "$recursiveRef"].iter().chain(of_root_alone);
        if let Some(keyword) = unsupported.find(|keyword| schema.get(keyword).is_some()) {
            return Err(Invalid(format!(
                "{keyword} is not supported inside a schema; use $defs, and $ref with #/$defs/NAME"
            )));
        }
        if let Some(reference) = schema.get("$ref") {
            let target = resolve(self.root, reference).ok_or_else(|| {
                let given = quoted(reference.as_str().unwrap_or_default());
                Invalid(format!("$ref: expected a pointer to a part of this schema, such as #/$defs/NAME, got {given}. Nothing is fetched"))
            })?;
            if !self.targets.iter().any(|known| std::ptr::eq(*known, target)) {
                self.targets.push(target);
            }
        }
        subschemas(schema).try_fold(1, |levels, inner| Ok(levels.max(1 + self.look_at(inner)?)))
    }
}
