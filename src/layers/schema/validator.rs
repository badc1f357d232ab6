//! Compiles a schema, and says where a value breaks it.

use jsonschema::error::ValidationErrorKind as Kind;
use jsonschema::{Draft, PatternOptions, ValidationError, Validator};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value;

use super::vet::vet;
use super::work::{Affordable, affordable};
use crate::failure::Invalid;
use crate::json::{outside_strings, pointer_to};
use crate::text::{clip, quoted};

const MOST_VIOLATIONS: usize = 50;
/// Parsed, each takes about 500 bytes, and an isolate never gives memory back.
const MOST_OBJECTS: usize = 30_000;
const LONGEST_TEXT: usize = 300;
/// The memory that one pattern may take, and the same for its cache.
const BYTES_OF_A_PATTERN: usize = 192 << 10;
/// Below these, whether a keyword applies depends on other fields.
const CONDITIONS: [&str; 5] = ["then", "else", "dependentSchemas", "dependencies", "unevaluatedProperties"];

/// A JSON Schema of the dialect 2020-12, ready for use.
pub struct Schema {
    source: Value,
    validator: Validator,
}

/// One place where a value breaks a schema. It repeats nothing of the value but its keys.
#[derive(Clone, Debug, PartialEq, Serialize, JsonSchema)]
pub struct Violation {
    /// A JSON pointer into the value as it is served. It is empty for the whole value.
    pub pointer: String,
    /// What was expected there.
    pub detail: String,
    /// The layer that gives the field, if one does.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "String")]
    pub layer: Option<String>,
    /// Whether it is a fault whatever the other fields are.
    #[serde(skip)]
    pub(in crate::layers) is_certain: bool,
    /// True if the value would not have it without the override. No record is refused for that.
    #[serde(rename = "isOfOverride", default, skip_serializing_if = "std::ops::Not::not")]
    pub(in crate::layers) is_of_override: bool,
}

impl Violation {
    pub fn of_whole(detail: impl Into<String>) -> Self {
        Self {
            pointer: String::new(),
            detail: detail.into(),
            layer: None,
            is_certain: false,
            is_of_override: false,
        }
    }

    /// Whether both are the same fault at the same place, whoever gave the field.
    pub fn is_like(&self, other: &Self) -> bool {
        self.pointer == other.pointer && self.detail == other.detail
    }

    /// The override is taken whatever it holds, so what it breaks must not stop pushes and fetches.
    pub fn refuses_record(&self) -> bool {
        !self.is_of_override
    }
}

impl std::fmt::Display for Violation {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        let place = if self.pointer.is_empty() { "the whole value" } else { &self.pointer };
        let from = self.layer.as_ref().map(|layer| format!(" (from the layer {layer})")).unwrap_or_default();
        write!(formatter, "{place}{from}: {}", self.detail)
    }
}

impl Schema {
    pub fn compile(text: &str) -> Result<Self, Invalid> {
        let source: Value =
            serde_json::from_str(text).map_err(|error| Invalid(format!("not valid JSON: {error}")))?;
        vet(&source)?;
        // This engine takes linear time, and so has neither look-around nor back-references.
        let patterns =
            PatternOptions::regex().size_limit(BYTES_OF_A_PATTERN).dfa_size_limit(BYTES_OF_A_PATTERN);
        let options =
            jsonschema::options().offline().with_draft(Draft::Draft202012).should_validate_formats(false);
        let validator = options.with_pattern_options(patterns).build(&source).map_err(|error| {
            let hint = match error.kind() {
                Kind::Format { .. } => ". A pattern may have no look-around or back-reference, and no large repeat of a Unicode class",
                _ => "",
            };
            let (place, cause) = (quoted(error.instance_path().as_str()), error.to_string());
            Invalid(format!("not a valid JSON Schema at {place}: {}{hint}", clip(&cause, LONGEST_TEXT)))
        })?;
        Ok(Self { source, validator })
    }

    /// The first places where this JSON breaks the schema. A value that cannot be checked breaks it too.
    pub fn violations(&self, json: &str) -> Vec<Violation> {
        let whole = |detail: &str| vec![Violation::of_whole(detail)];
        if json.len() > 2 * MOST_OBJECTS
            && outside_strings(json.as_bytes()).filter(|byte| *byte == b'{').count() > MOST_OBJECTS
        {
            return whole(&format!("it cannot be checked, since it has over {MOST_OBJECTS} objects"));
        }
        let Ok(value) = serde_json::from_str(json) else {
            return whole(
                "it cannot be checked, since it has a number beyond a double's range or half of a surrogate pair",
            );
        };
        match affordable(&self.source, &value) {
            Affordable::Nothing => whole(
                "checking it would take too long. Make it smaller, or the schema simpler: alternatives that each describe the same nested field multiply the work",
            ),
            _ if self.validator.is_valid(&value) => Vec::new(),
            Affordable::Verdict => {
                whole("it breaks the schema, and is too large to say where. `weir validate` can")
            }
            Affordable::List => {
                self.validator.iter_errors(&value).flat_map(worded).take(MOST_VIOLATIONS).collect()
            }
        }
    }
}

/// A field that is missing or unknown is a violation at that field's own pointer.
fn worded(error: ValidationError) -> Vec<Violation> {
    let place = error.instance_path().as_str();
    let is_conditional = error.evaluation_path().as_str().split('/').any(|step| CONDITIONS.contains(&step));
    let at = |pointer: &str, detail: &str, is_certain: bool| Violation {
        pointer: clip(pointer, LONGEST_TEXT).to_owned(),
        detail: clip(detail, LONGEST_TEXT).to_owned(),
        layer: None,
        is_certain: is_certain && !is_conditional,
        is_of_override: false,
    };
    match error.kind() {
        Kind::Required { property } => {
            vec![at(
                &pointer_to(place, property.as_str().unwrap_or_default()),
                "required, and missing",
                false,
            )]
        }
        Kind::AdditionalProperties { unexpected } | Kind::UnevaluatedProperties { unexpected } => {
            let unknown =
                |name: &String| at(&pointer_to(place, name), "the schema allows no such field", true);
            unexpected.iter().take(MOST_VIOLATIONS).map(unknown).collect()
        }
        Kind::Enum { options } => {
            vec![at(place, &format!("expected one of {options}"), !error.instance().is_object())]
        }
        kind => {
            let is_certain =
                matches!(kind, Kind::Type { .. } | Kind::FalseSchema) || !error.instance().is_object();
            vec![at(place, &error.masked_with("it").to_string(), is_certain)]
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn found(schema: Value, value: &str) -> Vec<String> {
        Schema::compile(&schema.to_string())
            .unwrap()
            .violations(value)
            .iter()
            .map(ToString::to_string)
            .collect()
    }

    fn refusal(schema: Value) -> String {
        Schema::compile(&schema.to_string()).err().unwrap().0
    }

    /// `levels` schemas, of which each refers to the next in the way that `link` gives.
    fn chain(levels: usize, link: impl Fn(Value) -> Value) -> Value {
        let defs = (0..levels)
            .map(|level| (level.to_string(), link(json!({ "$ref": format!("#/$defs/{}", level + 1) }))));
        let defs =
            serde_json::Map::from_iter(defs.chain([(levels.to_string(), json!({ "type": "string" }))]));
        json!({ "$ref": "#/$defs/0", "$defs": defs })
    }

    #[test]
    fn each_violation_has_its_pointer_and_what_was_expected_but_not_the_value() {
        let schema = json!({
            "type": "object", "required": ["a/b"], "additionalProperties": false,
            "properties": { "a/b": {}, "on": { "type": "boolean" }, "plan": { "enum": ["free", "pro"] },
                "tags": { "items": { "pattern": "^[a-z]+$" } }, "mail": { "format": "email" } },
        });
        let mut all = found(
            schema.clone(),
            r#"{"on":"secret","plan":"secret","tags":["ok","SECRET"],"mail":"x","odd":1}"#,
        );
        all.sort();
        let expected = [
            "/a~1b: required, and missing",
            "/odd: the schema allows no such field",
            r#"/on: it is not of type "boolean""#,
            r#"/plan: expected one of ["free","pro"]"#,
            r#"/tags/1: it does not match "^[a-z]+$""#,
        ];
        assert_eq!(all, expected);
        assert_eq!(found(schema, "null"), [r#"the whole value: it is not of type "object""#]);
    }

    #[test]
    fn a_schema_that_reaches_outside_itself_or_never_ends_is_refused() {
        let cases = [
            (json!({ "$ref": "https://example.test/s.json" }), "Nothing is fetched"),
            (json!({ "items": { "$ref": "file:///etc/passwd" } }), "Nothing is fetched"),
            (json!({ "$ref": "#/x", "x": { "$ref": "other.json" } }), "Nothing is fetched"),
            (json!({ "$schema": "https://example.test/meta" }), "$schema: expected"),
            (json!({ "items": { "$id": "https://example.test/" } }), "$id is not supported"),
            (json!({ "$dynamicRef": "#x" }), "$dynamicRef is not supported"),
            (json!({ "properties": { "a": { "$ref": "#/properties/a" } } }), "in a circle"),
            (chain(40, |next| json!({ "allOf": [next.clone(), next] })), "or multiply"),
            (chain(1000, |next| json!({ "items": next })), "levels together"),
            (json!({ "pattern": "^(?=a)" }), "no look-around"),
            (json!({ "pattern": "(a{1000}){1000}" }), "no look-around"),
            (json!({ "allOf": vec![json!({ "pattern": "a" }); 101] }), "over 100 patterns"),
            (json!({ "properties": { "a": { "type": "bool" } } }), "at \"/properties/a/type\""),
        ];
        for (schema, expected) in cases {
            let refusal = refusal(schema);
            assert!(refusal.contains(expected), "{expected}: {refusal}");
        }
    }

    #[test]
    fn a_value_that_would_take_too_long_is_refused_unchecked() {
        let deep = format!("{}1{}", "[".repeat(90), "]".repeat(90));
        let inner = json!({ "type": "array", "items": { "$ref": "#" } });
        assert!(found(json!({ "anyOf": [inner, inner] }), &deep)[0].contains("too long"));
        let nested = chain(40, |next| json!({ "items": next, "contains": next }));
        assert!(found(nested, &deep)[0].contains("too long"));

        let long = json!("ab".repeat(100_000)).to_string();
        for pattern in ["a[ab]{2000}[c-z]", "a([ab]{40}){1,50}[c-z]", r"a([ab(]{40}\(?){1,50}[c-z]"] {
            assert!(found(json!({ "pattern": pattern }), &long)[0].contains("too long"));
            assert!(
                found(json!({ "patternProperties": { pattern: {} } }), &format!("{{{long}:1}}"))[0]
                    .contains("too long")
            );
        }
        assert!(
            found(json!({ "items": {} }), &json!(vec![json!({}); 30_001]).to_string())[0]
                .contains("over 30000 objects")
        );

        let many = json!({ "k".repeat(100_000): vec![1; 50_000] }).to_string();
        let strings = json!({ "additionalProperties": { "items": { "type": "string" } } });
        assert!(found(strings, &many)[0].contains("too large to say where"));
    }

    #[test]
    fn recursion_and_large_values_are_checked() {
        let menu = json!({ "type": "object", "properties": { "items": { "items": { "$ref": "#" } }, "url": { "type": "string" } } });
        assert_eq!(
            found(menu, r#"{"items":[{"items":[{"url":1}]}]}"#),
            [r#"/items/0/items/0/url: it is not of type "string""#]
        );
        let address = json!({ "items": { "pattern": r"^(\d{1,3}\.){3}\d{1,3}$" } });
        assert_eq!(found(address, &json!(vec!["198.51.100.200"; 10_000]).to_string()), [""; 0]);
        let ipv6 = "^((H:){7}H|(H:){1,7}:|(H:){1,6}:H|(H:){1,5}(:H){1,2}|(H:){1,4}(:H){1,3}|(H:){1,3}(:H){1,4}|:(:H){1,7})$";
        let label = "[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?";
        for (pattern, text, count) in [
            (ipv6.replace('H', "[0-9a-fA-F]{1,4}"), "2001:db8::1", 2000),
            (format!(r"^({label}\.)+{label}$"), "shop.example.test", 5000),
        ] {
            let schema = json!({ "items": { "pattern": pattern } });
            assert_eq!(found(schema, &json!(vec![text; count]).to_string()), [""; 0], "{pattern}");
        }
        let list = json!({ "items": { "type": "string", "maxLength": 40, "pattern": "^(a+)+$" } });
        assert_eq!(found(list.clone(), &json!(vec!["a".repeat(20); 30_000]).to_string()), [""; 0]);
        assert_eq!(found(list, &json!([format!("{}!", "a".repeat(39))]).to_string()).len(), 1);
    }
}
