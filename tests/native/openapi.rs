//! The OpenAPI document and the TypeScript types, against the code.

use std::collections::BTreeSet;

use weir::api::describe::{Description, typescript};
use weir::api::{ROUTES, operations};

use crate::fakes::{Cluster, MIDNIGHT, get, json};

#[test]
fn the_document_lists_exactly_the_routes_and_who_may_call_them() {
    let document = json(&Cluster::new(1, &[], MIDNIGHT, 1).send(0, get("/api/openapi.json")));
    let mut documented = BTreeSet::new();
    for (path, item) in document["paths"].as_object().unwrap() {
        for (method, operation) in item.as_object().unwrap().iter().filter(|(name, _)| *name != "parameters")
        {
            documented.insert((method.to_uppercase(), path.clone(), operation.get("security").is_none()));
        }
    }
    let routed = ROUTES
        .iter()
        .map(|route| (route.method.to_string(), format!("/api{}", route.path), route.audience.needs_token()));
    assert_eq!(documented, routed.collect());
    assert_eq!(document["info"]["version"], env!("CARGO_PKG_VERSION"));
}

/// `npm run generate` runs this test with `WEIR_GENERATE` set, which writes the files.
#[test]
fn the_generated_files_are_up_to_date() {
    let api = Description::of(operations);
    for (name, text) in
        [("web/openapi.json", api.openapi()), ("integrations/admin/api.d.ts", typescript(&api))]
    {
        let file = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(name);
        if std::env::var_os("WEIR_GENERATE").is_some() {
            std::fs::write(&file, &text).unwrap();
        }
        // Git on Windows may write CRLF.
        let written = std::fs::read_to_string(file).unwrap_or_default().replace('\r', "");
        assert!(written == text, "{name} is out of date; run: npm run generate");
    }
}

#[test]
fn every_route_describes_an_answer_and_the_parameters_in_its_path() {
    let document: serde_json::Value = serde_json::from_str(&Description::of(operations).openapi()).unwrap();
    for route in ROUTES {
        let item = &document["paths"][format!("/api{}", route.path)];
        let statuses = item[route.method.to_lowercase()]["responses"].as_object().unwrap();
        assert!(statuses.keys().any(|status| status.starts_with('2')), "{route:?}");
        let in_path = route.path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
        let described = item["parameters"].as_array().into_iter().flatten().map(|param| &param["name"]);
        assert_eq!(Vec::from_iter(described), Vec::from_iter(in_path), "{route:?}");
    }
}
