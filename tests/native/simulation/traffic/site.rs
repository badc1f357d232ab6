//! The simulated origin. Every body says what it is, which version, and whom it was made for.

use std::rc::Rc;

use serde_json::json;
use weir::http::{Request, Response};

use super::promises::Model;
use crate::fakes::{Part, World};

pub fn body(name: &str, version: u64, audience: &str) -> String {
    json!({ "name": name, "version": version, "audience": audience, "ipBlocking": { "enabled": false } })
        .to_string()
}

pub fn serve(world: &World, model: &Rc<Model>) {
    let model = model.clone();
    *world.origin.borrow_mut() = Box::new(move |request| answer(&model, request));
}

fn answer(model: &Model, request: &Request) -> Response {
    let name = request.url.path().trim_start_matches('/');
    if let Some(edited) = name.strip_prefix("edit/") {
        return Response::empty(204).with("cache-group-invalidation", format!("\"of-{edited}\""));
    }
    if name.starts_with("personal/") {
        let address = request.headers.get("x-forwarded-for").filter(|_| !model.world.chaos.one_in(4));
        let body = json!({ "address": address, "cookie": request.headers.get("cookie") });
        return Response::of(200, "text/html", body.to_string())
            .with("cache-control", "max-age=5, stale-while-revalidate=20");
    }
    let is_page = name.starts_with("page/");
    if model.world.chaos.strikes(Part::Origin) {
        if model.world.chaos.one_in(3) {
            return Response::of(404, "text/plain", "error code: 1042");
        }
        let is_wrong = name.starts_with("config/") && model.world.chaos.below(2) == 0;
        return Response::of(if is_wrong { 200 } else { 503 }, "text/html", "<h1>Back soon</h1>");
    }
    let version = model.version_of(name);
    let language = request.headers.get("accept-language").filter(|_| name == "page/1");
    let audience = request.headers.get("cookie").or(language).unwrap_or_default();
    let etag = format!("\"{version}-{audience}\"");
    let response = match request.headers.none_match_lists(&etag) {
        true => Response::empty(304),
        false => Response::of(
            200,
            if is_page { "text/html" } else { "application/json" },
            body(name, version, audience),
        ),
    };
    let response = response.with("etag", etag).with("cache-groups", format!("\"of-{name}\""));
    match name {
        "page/1" => response.with("vary", "Accept-Language"),
        "page/2" => response.with("cache-control", "max-age=20, stale-while-revalidate=60"),
        "page/0" if version % 2 == 1 => {
            response.with("cache-control", "max-age=90, stale-while-revalidate=600")
        }
        "page/3" => {
            response.with("set-cookie", request.headers.get("user-agent").unwrap_or_default().to_owned())
        }
        _ => response,
    }
}
