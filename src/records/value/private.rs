//! Leaves private fields out of a JSON document. Only the objects and arrays on the way to one are
//! written again; keys keep their order, and everything kept its spelling.

use std::borrow::Cow;

use serde_json::value::RawValue;

use crate::json;

/// An object or array is checked here while it is searched, and any other `value` must be valid JSON already.
/// `None` if part of the document cannot be read, so that nothing can be promised about it.
pub fn without<'a>(value: &'a str, pointers: &[&[String]]) -> Option<Cow<'a, str>> {
    let (children, brackets): (Vec<(Option<&RawValue>, &RawValue)>, _) = match value.bytes().next() {
        _ if pointers.is_empty() => return Some(value.into()),
        Some(b'{') => (
            json::members_in(value)?.into_iter().map(|(key, value)| (Some(key), value)).collect(),
            ["{", "}"],
        ),
        Some(b'[') => (
            serde_json::from_str::<Vec<_>>(value).ok()?.into_iter().map(|item| (None, item)).collect(),
            ["[", "]"],
        ),
        _ => return Some(value.into()),
    };
    let mut is_changed = false;
    let mut kept: Vec<(Option<&RawValue>, Cow<str>)> = Vec::new();
    for (index, (key, child)) in children.into_iter().enumerate() {
        let name = match key {
            Some(key) => json::string(key)?,
            None => index.to_string(),
        };
        let onward: Vec<&[String]> = pointers
            .iter()
            .filter_map(|pointer| pointer.split_first())
            .filter(|(step, _)| *step == "*" || is_same_key(step, &name))
            .map(|(_, rest)| rest)
            .collect();
        if onward.iter().any(|rest| rest.is_empty()) {
            is_changed = true;
            continue;
        }
        let child = without(child.get(), &onward)?;
        is_changed |= matches!(child, Cow::Owned(_));
        kept.push((key, child));
    }
    if !is_changed {
        return Some(value.into());
    }
    let [open, close] = brackets;
    let mut text = open.to_owned();
    for (index, (key, child)) in kept.iter().enumerate() {
        text.extend([
            if index == 0 { "" } else { "," },
            key.map_or("", RawValue::get),
            key.map_or("", |_| ":"),
            child,
        ]);
    }
    Some((text + close).into())
}

/// Letter case is ignored: hiding a field too many is the smaller harm.
fn is_same_key(step: &str, key: &str) -> bool {
    step.eq_ignore_ascii_case(key)
}
