use serde_json::json;

use super::check::Verdict;
use super::{framework, origins, postgres, stores};
use crate::api::shared::error::Answer;
use crate::api::shared::input::{ADMIN_BODY_BYTES, fields, text_body};
use crate::api::shared::naming;
use crate::gate::GateClient;
use crate::http::{Request, Response};
use crate::names::Shop;
use crate::origins::Origins;
use crate::pages::Address;
use crate::records::Waterfall;
use crate::records::postgres::Client;

pub async fn run(
    origins: &Origins,
    gate: &GateClient,
    waterfall: &Waterfall,
    client: &Client,
    mut request: Request,
) -> Answer {
    let (backends, settings) = (&origins.backends, &origins.backends.settings);
    let body = text_body(backends, &mut request, ADMIN_BODY_BYTES).await?;
    let fields =
        fields(if body.trim_ascii().is_empty() { b"{}" } else { &body }, &["url", "shop", "record"])?;
    let own_origin = request.url.origin().ascii_serialization();
    let url = fields.optional("url", |url| Address::parse_url(url, &own_origin))?;
    let is_given = url.is_some();
    let url = url.map_or_else(|| Address::parse_url("/", &own_origin), Ok)?;
    let config =
        fields.optional("shop", Shop::parse)?.map(|shop| naming::config(settings, shop)).transpose()?;
    let record = fields.optional("record", |path| naming::by_path(settings, path))?.or(config);

    let mut checks = vec![stores::cache_api(backends, url.host_str().unwrap_or_default()).await];
    checks.extend(stores::kv(backends, gate).await);
    checks.extend(stores::d1(backends).await);
    checks.extend(stores::objects(backends, gate).await);
    checks.push(stores::r2(backends).await);
    checks.extend(postgres::checks(backends, client).await);
    checks.extend(framework::dropped_guards(&settings.pages));
    checks.extend(origins::pages(origins, &url, is_given).await);
    checks.extend(origins::records(backends, waterfall, record).await);

    let is_ok = checks.iter().all(|check| check.result != Verdict::Failed);
    // A ray id ends with the code of the data centre.
    let location = request.headers.get("cf-ray").and_then(|ray| Some(ray.rsplit_once('-')?.1));
    Ok(Response::json(200, &json!({ "ok": is_ok, "location": location, "checks": checks })))
}
