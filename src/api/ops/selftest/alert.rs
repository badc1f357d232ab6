//! Sends a test to `ALERT_WEBHOOK_URL`.

use super::check::{Check, timed};
use crate::stores::Backends;
use crate::usage::post_alert;

const NAME: &str = "alert";
const FIX: &str = "make an incoming webhook in Slack or Discord, and give Weir its URL: npx wrangler secret put ALERT_WEBHOOK_URL";

pub async fn check(backends: &Backends) -> Check {
    let Some(url) = &backends.settings.secrets.alert_webhook else {
        return Check::failed(NAME, "the secret ALERT_WEBHOOK_URL is not set, or is no URL", FIX);
    };
    let text = "This is a test. Weir posts here when trouble starts, and when it ends.";
    match timed(backends, post_alert(backends, url, text)).await {
        (Ok(()), ms) => Check::ok(NAME, "the webhook took a test").took(ms),
        (Err(why), ms) => Check::failed(NAME, why, FIX).took(ms),
    }
}
