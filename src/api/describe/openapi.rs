//! Puts the routes' operations together as an OpenAPI 3.1 document.

// Indexing a JSON object cannot panic, and this runs on no request's path.
#![allow(clippy::indexing_slicing)]

use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use schemars::{Schema, SchemaGenerator};
use serde_json::{Map, Value, json};

use super::operation::Operation;
use crate::api::shared::error::Problem;

/// The schemas that the document refers to by name. Any other is written out where it is used.
/// Clients that are generated from the document name their classes by this, so a released schema stays as it is.
const NAMED: &str = "BackupDigest BackupPart BackupRows Health Key Limit Mode Origins Period PublicKey Pushed \
    Record Revision Scope Shop Token Version";

/// The whole API, described.
pub struct Description {
    operations: Vec<Operation>,
    problem: Schema,
    /// The schema of every type, by its name.
    pub(super) schemas: Map<String, Value>,
}

impl Description {
    pub fn of(operations: fn(&mut SchemaGenerator) -> Vec<Operation>) -> Self {
        let settings =
            SchemaSettings::draft2020_12().for_serialize().with_transform(RecursiveTransform(simplify));
        let mut generator = settings
            .with(|settings| settings.definitions_path = "/components/schemas".into())
            .into_generator();
        let (operations, problem) = (operations(&mut generator), generator.subschema_for::<Problem>());
        Self { operations, problem, schemas: generator.take_definitions(true) }
    }

    /// The text of `web/openapi.json`.
    pub fn openapi(&self) -> String {
        let mut document = json!({
            "openapi": "3.1.0",
            "info": {
                "title": "Weir",
                "version": env!("CARGO_PKG_VERSION"),
                "license": { "name": "MIT", "identifier": "MIT" },
                "description": "Any other path goes to the site, or is 404 if there is none.",
            },
            "servers": [{ "url": "/" }],
            "security": [{ "admin": [] }],
            "components": {
                "securitySchemes": {
                    "admin": { "type": "http", "scheme": "bearer", "description": "ADMIN_TOKEN, or a token with the operation's x-scope" },
                    "keyInQuery": { "type": "apiKey", "in": "query", "name": "key" },
                    "keyInHeader": { "type": "apiKey", "in": "header", "name": "X-API-Key" },
                },
                "responses": {
                    "Problem": { "description": "An RFC 9457 problem", "content": { "application/problem+json": { "schema": self.problem } } },
                },
            },
        });
        for name in NAMED.split_whitespace() {
            document["components"]["schemas"][name] = self.schemas[name].clone();
        }
        for Operation { route, object, path_params, components } in &self.operations {
            let item = &mut document["paths"][format!("/api{}", route.path)];
            item[route.method.to_lowercase()] = object.clone();
            if !path_params.is_empty() {
                item["parameters"] = json!(path_params);
            }
            for (kind, name, content) in components {
                document["components"][kind][name] = content.clone();
            }
        }
        self.write_out(&mut document);
        format!("{document:#}\n")
    }

    /// The name and schema that a `$ref` points to.
    pub(super) fn target<'a>(&'a self, schema: &'a Value) -> Option<(&'a str, &'a Value)> {
        let name = schema["$ref"].as_str()?.strip_prefix("#/components/schemas/")?;
        Some((name, self.schemas.get(name)?))
    }

    /// Replaces each reference to a schema that is not `NAMED` by that schema, and tidies what schemars wrote.
    fn write_out(&self, value: &mut Value) {
        if let Some((keyword, replacement)) = self.replacement(value)
            && let (Value::Object(own), Value::Object(mut replacement)) = (&mut *value, replacement)
        {
            own.remove(keyword);
            replacement.append(own);
            *own = replacement;
        }
        match value {
            Value::Array(items) => items.iter_mut().for_each(|item| self.write_out(item)),
            Value::Object(members) => {
                // Rust's names for its numbers are not formats that OpenAPI knows.
                members.retain(|key, value| {
                    key != "format" || !value.as_str().is_some_and(|name| name.starts_with("uint"))
                });
                if members.get("schema") == Some(&Value::Bool(true)) {
                    members["schema"] = json!({});
                }
                members.values_mut().for_each(|member| self.write_out(member));
            }
            _ => {}
        }
    }

    /// The keyword of a schema that is to be written out, and what takes its place.
    fn replacement(&self, schema: &Value) -> Option<(&'static str, Value)> {
        if let Some((name, target)) = self.target(schema) {
            let is_named = NAMED.split_whitespace().any(|named| named == name);
            return (!is_named).then(|| ("$ref", target.clone()));
        }
        // An `Option` of another schema becomes that schema, with null among its types.
        let [some, none] = schema["anyOf"].as_array()?.as_slice() else { return None };
        let mut target = self.target(some).filter(|_| none["type"] == "null")?.1.clone();
        target["type"] = json!([target["type"], "null"]);
        if let Some(Value::Array(words)) = target.get_mut("enum") {
            words.push(Value::Null);
        }
        Some(("anyOf", target))
    }
}

/// Writes two things in the forms that more tools read: an enum whose variants have comments, and "any value".
fn simplify(schema: &mut Schema) {
    let words = |variant: &Value| {
        variant["enum"].as_array().cloned().or(variant.get("const").map(|word| vec![word.clone()]))
    };
    let variants = schema.get("oneOf").and_then(Value::as_array);
    if let Some(words) = variants.and_then(|variants| variants.iter().map(words).collect::<Option<Vec<_>>>())
    {
        schema.remove("oneOf");
        schema.insert("type".into(), "string".into());
        schema.insert("enum".into(), words.concat().into());
    }
    if schema.as_bool() == Some(true) {
        schema.ensure_object();
    }
}
