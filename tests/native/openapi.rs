//! The OpenAPI document, against the code.

use std::collections::BTreeSet;

use weir::api::{Audience, ROUTES};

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
    let routed = ROUTES.iter().map(|(method, path, _, audience)| {
        (method.to_string(), format!("/api{path}"), *audience == Audience::Admin)
    });
    assert_eq!(documented, routed.collect());
    assert_eq!(document["info"]["version"], env!("CARGO_PKG_VERSION"));
}
