//! Turns a page into this visitor's response: conditional, ranged, or whole.

use std::ops::Range;

use super::redirects;
use super::request::Visit;
use crate::cache::{Entry, Outcome};
use crate::http::{Body, Headers, Response};
use crate::names::tag_headers;
use crate::pages::origin::proxy::ProxyError;
use crate::pages::rules::{assets, nonce};
use crate::settings::PageSettings;
use crate::time::{Millis, SECOND, parse_http_date};

/// A response for the visitor and its label, or why there is none.
pub type Served = Result<(Response, Outcome), ProxyError>;

/// What the origin says to Weir alone, besides tags.
const EDGE_HEADERS: [&str; 6] = [
    "surrogate-control",
    "cdn-cache-control",
    "cloudflare-cdn-cache-control",
    "x-cache-alias",
    "x-cache-layers",
    "x-cache-shop",
];

pub fn hide_from_visitor(Response { status, headers, .. }: &mut Response) {
    headers.retain(|name| !EDGE_HEADERS.contains(&name) && !tag_headers::is_about_tags(name));
    if *status == 304 && nonce::is_in_policy(headers) {
        nonce::leave_out(headers);
    }
}

/// What a page's `Last-Modified` is good for.
#[derive(Clone, Copy, PartialEq)]
pub enum Dating {
    Trusted,
    /// A purge may have changed it under the same date, at any time up to its fetch.
    Doubted {
        fetched_at: Millis,
    },
}

/// The visitor's response from a stored page.
pub fn from_entry(
    visit: &Visit,
    entry: &Entry,
    dating: Dating,
    pages: &PageSettings,
    now: Millis,
) -> Response {
    let age = now.saturating_sub(entry.head.deadlines.born_at);
    let mut response = Response {
        status: entry.head.status,
        headers: entry.head.headers.clone(),
        body: Body::Bytes(entry.body.clone()),
    };
    response.headers.set("age", (age / SECOND).to_string());
    response.headers.set("x-cache-key", entry.head.key.clone());
    if response.status == 200 && !response.headers.has("etag") {
        response.headers.set("etag", entry.head.etag.clone());
    }
    set_browser_rules(&mut response, visit, pages, age);
    let response = for_visitor(response, visit, dating, now);
    match (response.status, visit.request.method.as_str()) {
        (304, _) => response,
        (_, "HEAD") => {
            Response { body: Body::Empty, ..response }.with("content-length", entry.body.len().to_string())
        }
        (200, _) => narrow(response, &visit.request.headers, entry, dating),
        _ => response,
    }
}

/// Sets `Cache-Control` and `Vary` for browsers, on a page that Weir may store. No purge reaches a browser, so it has its own lifetime.
pub fn set_browser_rules(response: &mut Response, visit: &Visit, pages: &PageSettings, age: Millis) {
    let Response { status, headers, .. } = response;
    let is_asset = assets::is_asset(&visit.address.path, headers);
    match pages.browser_ttl.map(|ttl| if *status < 400 { ttl } else { 0 }) {
        // Assets keep their own rules: each revalidation by a browser would spend one of the day's requests.
        None | Some(0) if is_asset && *status < 400 => {}
        Some(ttl) if !headers.has("set-cookie") => {
            // A browser takes Age off the lifetime.
            let rule =
                if ttl == 0 { "no-cache".to_owned() } else { format!("max-age={}", (ttl + age) / SECOND) };
            headers.remove("expires");
            headers.set("cache-control", rule);
        }
        _ if !headers.has("cache-control") && !headers.has("expires") => {
            headers.set("cache-control", "no-cache")
        }
        _ => {}
    }
    let by_cookie = (!pages.vary_cookies.is_empty() || !visit.cookies.keyed.is_empty()).then_some("cookie");
    for name in by_cookie.into_iter().chain(pages.vary_headers.iter().map(String::as_str)) {
        if !headers.list("vary").any(|varied| varied.eq_ignore_ascii_case(name)) {
            headers.append("vary", name.to_owned());
        }
    }
}

/// Applies what the fill left out of the visitor's request: its conditions and marketing parameters.
pub fn for_visitor(mut response: Response, visit: &Visit, dating: Dating, now: Millis) -> Response {
    redirects::restore_params(&mut response, visit);
    if response.status == 200 && is_unmodified(&visit.request.headers, &response.headers, dating, now) {
        response
            .headers
            .retain(|name| !["content-length", "content-encoding", "content-type"].contains(&name));
        response = Response { status: 304, body: Body::Empty, ..response };
    }
    hide_from_visitor(&mut response);
    response
}

/// Whether the visitor's conditions allow a 304 (RFC 9111, 4.3.2).
fn is_unmodified(request: &Headers, response: &Headers, dating: Dating, now: Millis) -> bool {
    if request.has("if-none-match") {
        return request.none_match_lists(response.get("etag").unwrap_or_default());
    }
    let parse = |date| parse_http_date(date, now);
    let since = request.get("if-modified-since").and_then(parse);
    let since =
        since.filter(|since| !matches!(dating, Dating::Doubted { fetched_at } if *since <= fetched_at));
    let modified = || response.get("last-modified").or_else(|| response.get("date")).and_then(parse);
    since.is_some_and(|since| modified().is_some_and(|modified| modified <= since))
}

/// One range of a stored page. A server may always answer with the whole, and does so for several.
fn narrow(response: Response, request: &Headers, entry: &Entry, dating: Dating) -> Response {
    let is_same_page = |validator: &str| {
        let is_date = !validator.starts_with('"');
        response.headers.get(if is_date { "last-modified" } else { "etag" }) == Some(validator)
            && (!is_date || dating == Dating::Trusted)
    };
    let length = entry.body.len();
    match request
        .get("range")
        .filter(|_| request.get("if-range").is_none_or(is_same_page))
        .and_then(|range| byte_range(range, length))
    {
        None => response,
        Some(range) if range.is_empty() => Response { status: 416, body: Body::Empty, ..response }
            .with("content-range", format!("bytes */{length}")),
        Some(range) => {
            let described = format!("bytes {}-{}/{length}", range.start, range.end - 1);
            Response { status: 206, body: Body::Bytes(entry.body.slice(range)), ..response }
                .with("content-range", described)
        }
    }
}

/// `None` if the header is to be ignored; empty if it cannot be satisfied.
fn byte_range(header: &str, length: usize) -> Option<Range<usize>> {
    let (_, range) = header.split_once('=').filter(|(unit, _)| unit.trim().eq_ignore_ascii_case("bytes"))?;
    let position = |text: &str| text.parse::<u64>().ok().map(|position| position.min(length as u64) as usize);
    match range.trim().split_once('-')? {
        ("", suffix) => Some(length - position(suffix)?..length),
        (first, "") => Some(position(first)?..length),
        (first, last) => Some(position(first)?..(position(last)? + 1).min(length))
            .filter(|_| position(first) <= position(last)),
    }
}
