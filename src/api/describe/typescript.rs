//! Writes the API's schemas as TypeScript types, formatted as Biome would.

// Indexing a JSON object cannot panic, and this runs on no request's path.
#![allow(clippy::indexing_slicing)]

use serde_json::Value;

use super::openapi::Description;

const LINE_WIDTH: usize = 120;

/// The text of `integrations/admin/api.d.ts`.
pub fn typescript(api: &Description) -> String {
    let mut text =
        "// The API's requests and answers. `npm run generate` writes this file from src/api.\n".to_owned();
    for (name, schema) in api.schemas.iter().filter(|(_, schema)| is_declared(schema)) {
        let mut declared = format!("export type {name} = {};", type_of(api, schema));
        if !declared.contains('\n') && declared.len() > LINE_WIDTH {
            declared = declared.replacen("= ", "=\n  ", 1);
        }
        text += &format!("\n{}{declared}\n", comment(schema, ""));
    }
    text
}

/// Objects and enums get a name. Any other type is written out where it is used.
fn is_declared(schema: &Value) -> bool {
    schema["enum"].is_array() || (schema["type"] == "object" && schema["properties"].is_object())
}

fn comment(schema: &Value, indent: &str) -> String {
    let text = schema["description"].as_str();
    text.map(|text| format!("{indent}/** {} */\n", text.replace('\n', " "))).unwrap_or_default()
}

fn type_of(api: &Description, schema: &Value) -> String {
    let union = |members: &[Value], write: &dyn Fn(&Value) -> String| {
        Vec::from_iter(members.iter().map(write)).join(" | ")
    };
    if let Some((name, target)) = api.target(schema) {
        return if is_declared(target) { name.to_owned() } else { type_of(api, target) };
    }
    match (&schema["const"], &schema["enum"], schema.get("anyOf").or(schema.get("oneOf")), &schema["type"]) {
        (constant, ..) if !constant.is_null() => constant.to_string(),
        (_, Value::Array(words), ..) => union(words, &Value::to_string),
        (_, _, Some(Value::Array(choices)), _) => union(choices, &|choice| type_of(api, choice)),
        (.., Value::Array(kinds)) => union(kinds, &|kind| of_kind(api, schema, kind)),
        (.., kind) => of_kind(api, schema, kind),
    }
}

/// The type of a schema's values that are of one JSON type.
fn of_kind(api: &Description, schema: &Value, kind: &Value) -> String {
    match (kind.as_str().unwrap_or("unknown"), schema["properties"].as_object()) {
        ("integer", _) => "number".to_owned(),
        ("array", _) => match type_of(api, &schema["items"]) {
            item if item.contains(" | ") && !item.starts_with('{') => format!("({item})[]"),
            item => format!("{item}[]"),
        },
        ("object", None) => {
            format!("{{ [name: string]: {} }}", type_of(api, &schema["additionalProperties"]))
        }
        ("object", Some(properties)) => {
            let fields = properties.iter().map(|(name, field)| {
                let is_required =
                    schema["required"].as_array().is_some_and(|names| names.contains(&name.as_str().into()));
                let mark = if is_required { "" } else { "?" };
                format!("{}  {name}{mark}: {};\n", comment(field, "  "), type_of(api, field))
            });
            match String::from_iter(fields) {
                fields if is_declared(schema) => format!("{{\n{fields}}}"),
                fields => format!("{{ {} }}", fields.trim().trim_end_matches(';')),
            }
        }
        (other, _) => other.to_owned(),
    }
}
