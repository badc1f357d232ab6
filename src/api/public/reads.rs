//! The public routes that open a record: reads and the IP check.

use schemars::JsonSchema;
use serde::Serialize;

use super::admission::{Opened, Purpose};
use super::shortcuts::Offer;
use crate::access::Caller;
use crate::api::shared::call::OpenCall;
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::naming::{self, Read};
use crate::api::shared::reply::Typed;
use crate::api::shared::services::Services;
use crate::cache::RecordHead;
use crate::http::{Body, Headers, Request, Response};
use crate::records::encoded_twice::ENCODED_TWICE;
use crate::records::layers::Served;
use crate::records::{Content, View, Wanted, encoded_twice};
use crate::stores::Backends;
use crate::time::SECOND;
use crate::{json, records, text};

/// Whether a config's `ipBlocking` lets the caller in.
#[derive(Serialize, JsonSchema)]
pub struct IpVerdict {
    allowed: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "String", extend("enum" = ["blocked-ip", "blocked-cidr", "blocked-country"]))]
    reason: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "String")]
    country: Option<String>,
}

/// The 403 for a value whose private fields cannot be removed. One cause is JSON that was encoded twice:
/// a push of that is refused, but an older release or a restore may have stored it.
fn not_filterable(backends: &Backends, wanted: &Wanted, body: &[u8], otherwise: &str) -> AppError {
    if !encoded_twice::hides_anything(&wanted.collection, body) {
        return AppError::new(403, "not-filterable", otherwise);
    }
    backends.warn(
        "encoded-twice",
        &format!("{}/{}: {ENCODED_TWICE}", wanted.collection.name, wanted.name.as_str()),
    );
    AppError::new(403, "not-filterable", format!("only the admin may read this value: {ENCODED_TWICE}"))
}

/// The record with its layers.
async fn merged(services: &Services, wanted: &Wanted, opened: &Opened) -> Result<Served, AppError> {
    let served = services.merger.serve(&wanted.collection, &opened.found.entry).await;
    served.map_err(|error| services.admission.fail_read(error, opened))
}

/// Says that the answer may lack layers, so that no client takes it for the whole. No browser may store it, since
/// no later 304 would take the header away.
fn mark_as_partial(headers: &mut Headers) {
    headers.append("weir-layers", "unknown");
    headers.set("cache-control", "no-store");
}

/// Answers with a record. If the answer may be repeated for anyone, it is also offered in `repeatable`.
pub async fn read(
    services: &Services,
    request: &Request,
    &Read { ref wanted, checks_ip }: &Read,
    repeatable: &mut Option<Offer>,
) -> Answer {
    let Services { backends, admission, waterfall, .. } = services;
    let mut opened = admission.open(request, wanted, Purpose::Read).await?;
    let entry = opened.found.entry.clone();
    let is_admin = matches!(opened.caller, Caller::Admin(_));
    // An editor gets the record's own value, so that it never saves a layer into it.
    let asked = is_admin.then(|| request.param("merged")).flatten().map(|word| text::boolean(&word));
    let is_merged = asked.transpose().map_err(|invalid| invalid.within("merged"))?.unwrap_or(!is_admin);
    let served = if is_merged || checks_ip { Some(merged(services, wanted, &opened).await?) } else { None };
    let content = served
        .as_ref()
        .filter(|_| is_merged)
        .map_or_else(|| Content::of_copy(&entry), |served| served.content.clone());
    let view = if is_admin { Some(&content.whole) } else { content.public(&wanted.collection) };
    let View { body, etag } = view.cloned().ok_or_else(|| {
        let why = "the collection has private fields, and this value is not JSON of up to 1 MiB, so only the admin may read it";
        admission.fail_read(not_filterable(backends, wanted, &content.whole.body, why), &opened)
    })?;

    // A verdict is this visitor's alone, so neither a shortcut nor a shared cache may keep an answer with one.
    let is_for_anyone = matches!(opened.caller, Caller::Anonymous) && !checks_ip;
    let whole = served.as_ref().filter(|served| served.is_whole && is_for_anyone);
    *repeatable =
        whole.and_then(|served| Offer::of(request, &entry, opened.found.outcome, &body, served.until));
    let mut response = Response::empty(200);
    let mut bytes = body.len() as u64;
    let is_partial = served.as_ref().is_some_and(|served| !served.is_whole);
    let is_unchanged = !is_partial && !etag.is_empty() && request.headers.none_match_lists(&etag);
    let headers = &mut response.headers;
    if !etag.is_empty() {
        headers.append("etag", etag);
    }
    match (opened.found.passing.take(), entry.head.record.as_ref()) {
        _ if is_unchanged => response.status = 304,
        (Some(passing), about) => (response.body, bytes) = (passing, about.map_or(0, |about| about.size)),
        (None, Some(about @ RecordHead { blob: Some(key), .. })) if request.method != "HEAD" => {
            let (stream, detour) = Box::pin(waterfall.open_blob(wanted, about, key))
                .await
                .map_err(|error| admission.fail_read(error, &opened))?;
            (response.body, bytes) = (stream, about.size);
            if let Some(outcome) = detour {
                headers.remove("etag");
                opened.found.outcome = outcome;
            }
        }
        (None, _) => response.body = Body::Bytes(body),
    }
    if !is_unchanged {
        headers.append("content-type", entry.head.headers.get("content-type").unwrap_or_default().to_owned());
    }
    // Browsers must ask every time, or a purge would not reach them.
    headers.append("cache-control", if is_for_anyone { "no-cache" } else { "private, no-cache" });
    headers.append("age", (backends.now().saturating_sub(entry.head.deadlines.born_at) / SECOND).to_string());
    // A record may be HTML or SVG, and must not run as a page of this origin.
    headers.append("content-security-policy", "sandbox");
    if is_partial {
        mark_as_partial(headers);
    }
    if let Some(served) = served.filter(|_| checks_ip)
        && let Some(verdict) = ip_verdict(backends, request, wanted, &served.content)
    {
        headers.append("weir-access", verdict);
    }

    Ok(admission.finish_read(
        response,
        &opened,
        if is_unchanged || request.method == "HEAD" { 0 } else { bytes },
    ))
}

/// The caller's `IpVerdict` as JSON, or `None` if the config's rules cannot be read.
fn ip_verdict(backends: &Backends, request: &Request, wanted: &Wanted, config: &Content) -> Option<String> {
    let rules = config.ip_rules(|rules| {
        for rule in &rules.skipped {
            backends.warn("ip-rule-skipped", &format!("{}: {rule}", wanted.name.as_str()));
        }
        for doubt in &rules.doubts {
            backends.warn("ip-rule-doubtful", &format!("{}: {doubt}", wanted.name.as_str()));
        }
    })?;
    let country = request.country();
    let reason = rules.judge(request.client_address(), country.as_deref());
    Some(json::to_string(&IpVerdict { allowed: reason.is_none(), reason, country }))
}

/// Answers with the caller's verdict alone.
pub async fn check_ip(call: OpenCall<'_>) -> Answer<Typed<IpVerdict>> {
    let (Services { backends, admission, .. }, request) = (call.services, &call.request);
    let wanted = naming::by_query(&backends.settings, request)?;
    let opened = admission.open(request, &wanted, Purpose::Read).await?;
    let served = merged(call.services, &wanted, &opened).await?;
    let body = ip_verdict(backends, request, &wanted, &served.content).ok_or_else(|| {
        let why = "the config is over 1 MiB, so its IP rules cannot be read";
        admission.fail_read(not_filterable(backends, &wanted, &served.content.whole.body, why), &opened)
    })?;
    let bytes = body.len() as u64;
    let mut response = Response::of(200, records::JSON, body).with("cache-control", "private, no-store");
    if !served.is_whole {
        mark_as_partial(&mut response.headers);
    }
    Ok(Typed::raw(admission.finish_read(response, &opened, bytes)))
}
