//! The self-test route, which runs every check.

use schemars::JsonSchema;
use serde::Serialize;

use super::check::{Check, Verdict};
use super::{alert, framework, max_age, origins, postgres, stores};
use crate::api::shared::body::request_body;
use crate::api::shared::call::Call;
use crate::api::shared::error::Answer;
use crate::api::shared::input::fields;
use crate::api::shared::naming;
use crate::api::shared::services::Services;
use crate::names::Shop;
use crate::pages::Address;
use crate::text;

request_body! {
    /// The page or record to look at.
    Subject {
        /// The page. A self-test without it only asks for `/`.
        url?: String,
        /// The shop of a config. A self-test takes the first in D1 by default.
        shop?: String,
        /// `collection/id`, in place of a shop.
        record?: String,
        /// Whether to send a test to `ALERT_WEBHOOK_URL`.
        alert?: bool,
    }
}

/// The results of a self-test.
#[derive(Serialize, JsonSchema)]
pub struct Selftest {
    /// False if any check failed.
    ok: bool,
    /// The code of the data centre that ran it.
    location: Option<String>,
    checks: Vec<Check>,
}

pub async fn run(mut call: Call<'_>) -> Answer<Selftest> {
    let Services { backends, gate, waterfall, postgres: client, .. } = call.services;
    let body = call.body().await?;
    let (settings, request) = (call.settings(), &call.request);
    let fields = fields::<Subject>(if body.trim_ascii().is_empty() { b"{}" } else { &body })?;
    let own_origin = request.url.origin().ascii_serialization();
    let url = fields.optional("url", |url| Address::parse_url(url, &own_origin))?;
    let is_given = url.is_some();
    let url = url.map_or_else(|| Address::parse_url("/", &own_origin), Ok)?;
    let config =
        fields.optional("shop", Shop::parse)?.map(|shop| naming::config(settings, shop)).transpose()?;
    let record = fields.optional("record", |path| naming::by_path(settings, path))?.or(config);

    let sends_alert = fields.optional("alert", text::boolean)?.unwrap_or(false);

    let mut checks = vec![stores::cache_api(backends, url.host_str().unwrap_or_default()).await];
    checks.extend(stores::kv(backends, gate).await);
    checks.extend(stores::d1(backends).await);
    checks.extend(stores::objects(backends, gate).await);
    checks.push(stores::r2(backends).await);
    checks.extend(postgres::checks(backends, client).await);
    if call.services.pages.is_paused() {
        checks.push(Check::warning(
            "page-pause",
            "page caching is paused, so every page comes from the origin",
            "weir resume",
        ));
    }
    checks.extend(framework::dropped_guards(&settings.pages));
    checks.extend(origins::pages(call.services, &url, is_given).await);
    checks.extend(origins::records(backends, waterfall, record).await);
    checks.extend(max_age::checks(backends, &call.services.ledger).await);
    if sends_alert {
        checks.push(alert::check(backends).await);
    }

    let is_ok = checks.iter().all(|check| check.result != Verdict::Failed);
    // A ray id ends with the code of the data centre.
    let location = request.headers.get("cf-ray").and_then(|ray| Some(ray.rsplit_once('-')?.1));
    Ok(Selftest { ok: is_ok, location: location.map(str::to_owned), checks })
}
