//! The releases' OpenAPI documents, routes and reasons, which today's must include.

use std::io::Read;

use serde_json::Value;
use weir::cache::Reason;

use crate::fakes::{Cluster, MIDNIGHT, Release, get, json, request};

fn released_document(release: Release) -> Value {
    let mut text = String::new();
    let packed: &[u8] = match release {
        Release::First => include_bytes!("../../fixtures/release-0.1.0/openapi.json.gz"),
        Release::Second => include_bytes!("../../fixtures/release-071718b/openapi.json.gz"),
    };
    flate2::read::GzDecoder::new(packed).read_to_string(&mut text).unwrap();
    serde_json::from_str(&text).unwrap()
}

/// The places where `today` lacks or narrows something of `released`. Prose may change, and limits may rise.
fn losses(released: &Value, today: &Value, place: &str) -> Vec<String> {
    let field = place.rsplit(' ').next().unwrap_or_default();
    let is_kept = match (released, today) {
        (Value::String(_), _) if ["description", "summary"].contains(&field) => true,
        _ if place == " info" => true,
        (Value::Bool(true), Value::Null) if field == "readOnly" => true,
        (Value::Object(released), Value::Object(_)) => {
            let mut lost = Vec::new();
            for (name, value) in released {
                lost.extend(losses(value, &today[name], &format!("{place} {name}")));
            }
            if !released.contains_key("required") && today.get("required").is_some() && !is_an_answer(place) {
                lost.push(format!("{place} required"));
            }
            return lost;
        }
        (Value::Array(released), Value::Array(today)) if field == "required" && !is_an_answer(place) => {
            today == released
        }
        (Value::Array(released), Value::Array(today)) => {
            let is_among = |old: &Value| today.iter().any(|new| losses(old, new, place).is_empty());
            let is_new_demand = |new: &Value| {
                new["required"] == true && !released.iter().any(|old| old["name"] == new["name"])
            };
            released.iter().all(is_among) && !today.iter().any(is_new_demand)
        }
        (Value::Number(released), Value::Number(today)) if field.starts_with("max") => {
            today.as_f64() >= released.as_f64()
        }
        _ => released == today,
    };
    if is_kept { Vec::new() } else { vec![place.to_owned()] }
}

fn is_an_answer(place: &str) -> bool {
    let schemas = ["Pushed", "Key", "Period", "Health", "Token", "Revision"];
    place.contains("responses") || schemas.iter().any(|name| place.contains(&format!("schemas {name}")))
}

#[test]
fn the_openapi_document_is_a_superset_of_each_released_one() {
    let today = json(&Cluster::new(1, &[], MIDNIGHT, 1).send(0, get("/api/openapi.json")));
    for release in Release::ALL {
        assert_eq!(losses(&released_document(release), &today, ""), Vec::<String>::new(), "{release:?}");
    }
}

#[test]
fn the_comparison_notices_what_would_break_a_program() {
    let released = released_document(Release::Second);
    let breaks: [(&str, Value); 7] = [
        ("/paths/~1api~1weir~1tokens/post", Value::Null),
        ("/components/schemas/Revision/required", serde_json::json!(["revision"])),
        ("/paths/~1api~1usage", Value::Null),
        ("/paths/~1api~1usage/get/parameters/0/name", "store".into()),
        ("/components/schemas/Record/required", serde_json::json!(["id", "shop"])),
        ("/components/schemas/Record/properties/tags/maxItems", 511.into()),
        ("/components/schemas/Mode/enum", serde_json::json!(["hard"])),
    ];
    for (pointer, value) in breaks {
        let mut changed = released.clone();
        *changed.pointer_mut(pointer).unwrap() = value;
        assert_eq!(losses(&released, &changed, "").len(), 1, "{pointer}");
    }
}

#[test]
fn the_released_routes_are_answered() {
    let cluster = Cluster::new(1, &[], MIDNIGHT, 1);
    let documents = Release::ALL.map(released_document);
    for (path, item) in documents.iter().flat_map(|document| document["paths"].as_object().unwrap()) {
        for (method, operation) in item.as_object().unwrap().iter().filter(|(name, _)| *name != "parameters")
        {
            let target = path.replace("{collection}", "config").replace(['{', '}'], "");
            let response = cluster.send(0, request(&method.to_uppercase(), &target, &[], ""));
            let is_own = response.headers.has("x-content-type-options") && response.status != 405;
            // `purge_cache` words its errors as Cloudflare does, without Weir's codes.
            let needs_token = json(&response)["code"] == "admin-token-required"
                || (path.ends_with("/purge_cache") && response.status == 401);
            assert_eq!((is_own, needs_token), (true, operation.get("security").is_none()), "{method} {path}");
        }
    }
}

#[test]
fn no_path_that_the_first_release_left_to_the_site_is_taken_from_it() {
    let released = released_document(Release::First);
    for path in weir::api::ROUTES.iter().map(|route| route.path) {
        assert!(
            path.starts_with("/weir/") || released["paths"].get(format!("/api{path}")).is_some(),
            "{path}"
        );
    }
}

#[test]
fn the_released_reasons_are_still_given() {
    let first = "fresh collapsed purges-unchecked known-missing not-held expired purged revalidated origin-error \
        d1-error not-hot method head range precondition stream excluded-path authorization cookie unkeyed-header \
        set-cookie private no-store vary-star status content-type no-lifetime too-large bad-tags too-many-variants";
    let added_by_second = "older-than-purge visitor-address empty html-for-asset origin-stale";
    for name in first.split_whitespace().chain(added_by_second.split_whitespace()) {
        assert!(Reason::ALL.iter().any(|reason| reason.name() == name), "{name}");
    }
}
