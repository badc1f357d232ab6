//! The page that a person sees when the origin is gone, in place of an error for programs.

use crate::http::{Body, Response};
use crate::settings::PageSettings;

const PAGE: &str = include_str!("../../web/error.html");

/// Cloudflare's own statuses for an origin that it could not reach. They come with a line of text at best.
pub fn is_cloudflare_error(status: u16) -> bool {
    matches!(status, 520..=527 | 530)
}

/// The same error as a page: the owner's, or Weir's with the `detail` at its foot.
pub fn for_browser(mut error: Response, detail: &str, pages: &PageSettings) -> Response {
    let page = pages.error_page.clone().unwrap_or_else(|| {
        let detail = detail.replace('&', "&amp;").replace('<', "&lt;");
        PAGE.replace("{status}", &error.status.to_string()).replace("{detail}", &detail)
    });
    error.headers.retain(|name| !name.starts_with("content-"));
    let shown = Response { body: Body::Bytes(page.into()), ..error };
    shown.with("content-type", "text/html; charset=utf-8").with("cache-control", "no-store")
}
