//! Where a JSON Schema has further schemas in it, and what each of those applies to.

use serde_json::Value;

use crate::text::percent_decode;

/// What a subschema is checked against.
#[derive(Clone, Copy, PartialEq)]
pub enum Target {
    /// The same value.
    Same,
    /// The same value, as one of several alternatives.
    Branch,
    /// The field that it is named for.
    Named,
    /// The fields that `properties` does not name.
    Unnamed,
    Fields,
    Keys,
    /// The item at its own place.
    Placed,
    Items,
    /// Nothing, unless it is referred to.
    Nothing,
}

/// A keyword's target, and whether it holds an object of schemas rather than one or a list.
pub fn target_of(keyword: &str) -> Option<(Target, bool)> {
    Some(match keyword {
        "allOf" | "not" | "if" | "then" | "else" => (Target::Same, false),
        "dependentSchemas" | "dependencies" => (Target::Same, true),
        "anyOf" | "oneOf" => (Target::Branch, false),
        "properties" => (Target::Named, true),
        "additionalProperties" | "unevaluatedProperties" => (Target::Unnamed, false),
        "patternProperties" => (Target::Fields, true),
        "propertyNames" => (Target::Keys, false),
        "prefixItems" => (Target::Placed, false),
        "items" | "additionalItems" | "contains" | "unevaluatedItems" => (Target::Items, false),
        "$defs" | "definitions" => (Target::Nothing, true),
        "contentSchema" => (Target::Nothing, false),
        _ => return None,
    })
}

/// The schemas that a keyword holds.
pub fn held_by(content: &Value, is_map: bool) -> Vec<&Value> {
    match content {
        Value::Object(schemas) if is_map => schemas.values().collect(),
        Value::Array(schemas) => schemas.iter().collect(),
        schema => vec![schema],
    }
}

/// The schemas that are directly inside one.
pub fn subschemas(schema: &Value) -> impl Iterator<Item = &Value> {
    let keywords = schema.as_object().into_iter().flatten();
    keywords.filter_map(|(keyword, content)| Some(held_by(content, target_of(keyword)?.1))).flatten()
}

/// What a `$ref` of the form `#/pointer` leads to.
pub fn resolve<'a>(root: &'a Value, reference: &Value) -> Option<&'a Value> {
    root.pointer(&percent_decode(reference.as_str()?.strip_prefix('#')?))
}
