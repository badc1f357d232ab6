//! Tells scripts, styles, images and their like from pages.

use crate::http::Headers;

const EXTENSIONS: [&str; 23] = [
    "css", "js", "mjs", "cjs", "map", "wasm", "png", "jpg", "jpeg", "gif", "webp", "avif", "svg", "ico",
    "woff", "woff2", "ttf", "otf", "eot", "mp3", "mp4", "webm", "pdf",
];
/// Data, which is cached as a page is, but is never HTML.
const DATA_EXTENSIONS: [&str; 5] = ["json", "webmanifest", "xml", "txt", "csv"];
const TYPES: [&str; 13] = [
    "image/",
    "font/",
    "audio/",
    "video/",
    "text/css",
    "text/javascript",
    "application/javascript",
    "application/x-javascript",
    "application/wasm",
    "application/font-",
    "application/x-font-",
    "application/pdf",
    "application/octet-stream",
];
/// The values of `Sec-Fetch-Dest` that ask for an asset.
const DESTINATIONS: [&str; 8] =
    ["script", "style", "image", "font", "worker", "serviceworker", "sharedworker", "manifest"];

fn ends_with_any(path: &str, extensions: &[&str]) -> bool {
    path.rsplit_once('.')
        .is_some_and(|(_, own)| extensions.iter().any(|known| known.eq_ignore_ascii_case(own)))
}

pub fn has_asset_extension(path: &str) -> bool {
    ends_with_any(path, &EXTENSIONS)
}

pub fn is_asset(path: &str, response: &Headers) -> bool {
    let content_type = response.get("content-type").unwrap_or_default();
    let has_type =
        |start: &&str| content_type.get(..start.len()).is_some_and(|own| own.eq_ignore_ascii_case(start));
    !has_type(&"text/html") && (has_asset_extension(path) || TYPES.iter().any(has_type))
}

/// Whether the request is for a script or a style. It goes by the path, since anyone can ask for a page as a script.
pub fn wants_code(path: &str, request: &Headers) -> bool {
    ends_with_any(path, &["js", "mjs", "css"]) && !is_navigation(request)
}

pub fn is_named_like_a_file(path: &str) -> bool {
    has_asset_extension(path) || ends_with_any(path, &DATA_EXTENSIONS)
}

/// Whether a browser asks for a document to show. A page's name may end as a file's does: `/tags/next.js`.
pub fn is_navigation(request: &Headers) -> bool {
    request.get("sec-fetch-dest") == Some("document")
}

/// Whether a person is going to see the answer, as a page or in a frame. Older browsers say so only in `Accept`.
pub fn wants_page(request: &Headers) -> bool {
    match request.get("sec-fetch-dest") {
        Some(wanted) => ["document", "iframe", "frame"].contains(&wanted),
        None => request.list("accept").any(|offer| offer.to_ascii_lowercase().starts_with("text/html")),
    }
}

/// Whether HTML came for a request that wants a file, as when an app answers every unknown path with its shell.
pub fn is_html_for_asset(path: &str, request: &Headers, response: &Headers) -> bool {
    let wants_file = (is_named_like_a_file(path) && !is_navigation(request))
        || request.get("sec-fetch-dest").is_some_and(|wanted| DESTINATIONS.contains(&wanted));
    wants_file && response.media_type() == "text/html"
}
