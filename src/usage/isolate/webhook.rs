//! Posts to `ALERT_WEBHOOK_URL`, in a body that both Slack and Discord show.

use serde::Serialize;
use url::Url;

use crate::http::{Body, Headers, Request};
use crate::json;
use crate::ports::Upstream;
use crate::stores::Backends;
use crate::time::{Millis, SECOND};

/// With a report's delay before it, the post ends inside the 30 s that `wait_until` gives.
const PATIENCE: Millis = 4 * SECOND;

#[derive(Serialize)]
struct Message<'a> {
    /// Slack shows this one, and Discord the next.
    text: &'a str,
    content: &'a str,
    /// Tells Discord that nothing in it mentions anyone.
    allowed_mentions: Mentions,
}

#[derive(Serialize)]
struct Mentions {
    parse: [(); 0],
}

/// `text` must be Weir's own words. The error is safe to show: it has nothing of the URL, which is a secret.
pub async fn post_alert(backends: &Backends, url: &Url, text: &str) -> Result<(), String> {
    let name =
        backends.settings.dashboard_host.as_ref().map(|host| format!(" at `{host}`")).unwrap_or_default();
    let text = &format!("Weir{name}\n{text}");
    let body = json::to_string(&Message { text, content: text, allowed_mentions: Mentions { parse: [] } });
    let mut headers = Headers::default();
    headers.set("content-type", "application/json");
    headers.set("user-agent", concat!("weir/", env!("CARGO_PKG_VERSION")));
    let request = Request { body: Body::Bytes(body.into()), ..Request::new("POST", url.clone(), headers) };
    let why = match backends.within(PATIENCE, backends.ports.origin.fetch(request, Upstream::MayCache)).await
    {
        Ok(Ok(response)) if (200..300).contains(&response.status) => return Ok(()),
        Ok(Ok(response)) => format!("the webhook answered with status {}", response.status),
        Ok(Err(_)) => "the connection to the webhook failed".to_owned(),
        Err(_) => "the webhook did not answer in time".to_owned(),
    };
    backends.note_failure("alert", &why);
    Err(why)
}
