//! Where the `protections` that a storefront reports differ from its config's.

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value;

const MOST_DIFFERENCES: usize = 50;

/// A field that a storefront reports otherwise than its config has it.
#[derive(Serialize, JsonSchema)]
pub struct Drift {
    field: String,
    reported: Value,
    configured: Value,
}

/// A report without `protections` has no drift.
pub fn between(report: &Value, configured: &Value) -> Vec<Drift> {
    let mut drift = Vec::new();
    if let Some(reported) = report.get("protections").filter(|reported| !reported.is_null()) {
        compare("protections", reported, configured, &mut drift);
    }
    drift
}

/// A protection that is off on one side and absent on the other is no difference.
fn compare(field: &str, reported: &Value, configured: &Value, drift: &mut Vec<Drift>) {
    let is_off = |value: &Value| matches!(value, Value::Null | Value::Bool(false));
    let has_fields = |value: &Value| value.is_object() || value.is_null();
    if has_fields(reported) && has_fields(configured) {
        let names = |value: &'_ Value| {
            value.as_object().into_iter().flat_map(|object| object.keys()).cloned().collect::<Vec<_>>()
        };
        let unreported = names(configured).into_iter().filter(|name| reported.get(name).is_none());
        for name in names(reported).into_iter().chain(unreported) {
            let [reported, configured] =
                [reported, configured].map(|side| side.get(&name).unwrap_or(&Value::Null));
            compare(&format!("{field}.{name}"), reported, configured, drift);
        }
    } else if reported != configured
        && !(is_off(reported) && is_off(configured))
        && drift.len() < MOST_DIFFERENCES
    {
        drift.push(Drift {
            field: field.to_owned(),
            reported: reported.clone(),
            configured: configured.clone(),
        });
    }
}
