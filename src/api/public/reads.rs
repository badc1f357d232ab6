//! The public routes that open a record: reads and the IP check.

use schemars::JsonSchema;
use serde::Serialize;

use super::admission::Purpose;
use super::shortcuts::Offer;
use crate::access::Caller;
use crate::api::shared::call::OpenCall;
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::naming::{self, Read};
use crate::api::shared::reply::Typed;
use crate::api::shared::services::Services;
use crate::cache::{Entry, RecordHead};
use crate::http::{Body, Request, Response};
use crate::records::encoded_twice::ENCODED_TWICE;
use crate::records::{View, Wanted, encoded_twice};
use crate::stores::Backends;
use crate::time::SECOND;
use crate::{json, records};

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
    let view = if is_admin { Some(View::whole(&entry)) } else { View::public(&entry, &wanted.collection) };
    let View { body, etag } = view.ok_or_else(|| {
        let why = "the collection has private fields, and this value is not JSON of up to 1 MiB, so only the admin may read it";
        admission.fail_read(not_filterable(backends, wanted, &entry.body, why), &opened)
    })?;

    // A verdict is this visitor's alone, so neither a shortcut nor a shared cache may keep an answer with one.
    let is_for_anyone = matches!(opened.caller, Caller::Anonymous) && !checks_ip;
    *repeatable = Offer::of(request, &entry, opened.found.outcome, &body).filter(|_| is_for_anyone);
    let mut response = Response::empty(200);
    let mut bytes = body.len() as u64;
    let is_unchanged = !etag.is_empty() && request.headers.none_match_lists(&etag);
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
    if checks_ip && let Some(verdict) = ip_verdict(backends, request, wanted, &entry) {
        headers.append("weir-access", verdict);
    }

    Ok(admission.finish_read(
        response,
        &opened,
        if is_unchanged || request.method == "HEAD" { 0 } else { bytes },
    ))
}

/// The caller's `IpVerdict` as JSON, or `None` if the config's rules cannot be read.
fn ip_verdict(backends: &Backends, request: &Request, wanted: &Wanted, config: &Entry) -> Option<String> {
    let rules = records::ip_rules(config, |rules| {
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
    let body = ip_verdict(backends, request, &wanted, &opened.found.entry).ok_or_else(|| {
        let why = "the config is over 1 MiB, so its IP rules cannot be read";
        admission.fail_read(not_filterable(backends, &wanted, &opened.found.entry.body, why), &opened)
    })?;
    let bytes = body.len() as u64;
    let response = Response::of(200, records::JSON, body).with("cache-control", "private, no-store");
    Ok(Typed::raw(admission.finish_read(response, &opened, bytes)))
}
