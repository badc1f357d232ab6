//! The files from `web/` that are built into the Worker.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use sha2::{Digest, Sha256};

use crate::api::shared::call::OpenCall;
use crate::api::shared::error::{Answer, AppError};
use crate::hashes::fingerprint;
use crate::http::{Request, Response};
use crate::settings::Settings;

const CLIENT: &str = include_str!("../../../web/client.js");
const OPENAPI: &str = include_str!("../../../web/openapi.json");
const DASHBOARD: &str = include_str!("../../../web/dashboard/index.html");
const DASHBOARD_STYLE: &str = include_str!("../../../web/dashboard/style.css");
/// Joined into one module, in this order.
const DASHBOARD_SCRIPTS: [&str; 7] = [
    include_str!("../../../web/dashboard/elements.js"),
    include_str!("../../../web/dashboard/session.js"),
    include_str!("../../../web/dashboard/panels.js"),
    include_str!("../../../web/dashboard/credentials.js"),
    include_str!("../../../web/dashboard/diff.js"),
    include_str!("../../../web/dashboard/shop.js"),
    include_str!("../../../web/dashboard/main.js"),
];

pub async fn client_script(call: OpenCall<'_>) -> Answer {
    let etag = format!("\"{}\"", fingerprint(CLIENT));
    let is_unchanged = call.request.headers.none_match_lists(&etag);
    let response = if is_unchanged {
        Response::empty(304)
    } else {
        Response::of(200, "text/javascript; charset=utf-8", CLIENT)
    };
    // Browsers keep it for a day, since every load is one of the free plan's 100,000 daily requests.
    let response = response.with("etag", etag).with("cache-control", "public, max-age=86400");
    // Without this, a page with `Cross-Origin-Embedder-Policy: require-corp` blocks a plain script tag.
    Ok(response.with("cross-origin-resource-policy", "cross-origin"))
}

pub async fn openapi(call: OpenCall<'_>) -> Answer {
    let document = OPENAPI.replace("\"/api/", &format!("\"{}/", call.settings().api_prefix));
    Ok(Response::of(200, "application/json", document))
}

pub fn is_dashboard_host(request: &Request, settings: &Settings) -> bool {
    settings.dashboard_host.as_ref().is_some_and(|host| host.as_str() == request.host())
}

pub async fn dashboard(call: OpenCall<'_>) -> Answer {
    let (request, settings) = (&call.request, call.settings());
    if settings.pages.is_proxying() && !is_dashboard_host(request, settings) {
        let why = "this host serves a site, whose scripts could read a token typed here. \
                   The dashboard is served only on the host that DASHBOARD_HOST names, such as the Worker's workers.dev address";
        return Err(AppError::new(403, "dashboard-host-required", why));
    }
    // A browser hashes the text after it has turned CRLF, as Git on Windows may write it, into LF.
    let (style, script) = (DASHBOARD_STYLE.replace('\r', ""), DASHBOARD_SCRIPTS.concat().replace('\r', ""));
    let hash = |text: &str| BASE64.encode(Sha256::digest(text));
    let policy = format!(
        "default-src 'none'; script-src 'sha256-{}'; style-src 'sha256-{}'; connect-src 'self'; img-src data:; base-uri 'none'; \
         form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
        hash(&script),
        hash(&style)
    );
    let page = DASHBOARD.replace("<!-- style -->", &format!("<style>{style}</style>"));
    let page = page.replace("<!-- script -->", &format!("<script type=\"module\">{script}</script>"));
    Ok(Response::of(200, "text/html; charset=utf-8", page)
        .with("content-security-policy", policy)
        .with("cross-origin-opener-policy", "same-origin")
        .with("referrer-policy", "no-referrer")
        .with("cache-control", "no-store"))
}
