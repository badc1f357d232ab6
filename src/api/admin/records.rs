//! The admin's routes for records.

use serde_json::{Value as Json, json};

use super::batch;
use super::batch::{HIGHEST_VERSION, MOST_RECORDS, Page};
use crate::access::audit::Action;
use crate::access::{Authority, IpRules};
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::input::{Query, refuse_compressed, text_body};
use crate::api::shared::naming;
use crate::api::shared::routes::Matched;
use crate::failure::Invalid;
use crate::http::{Request, Response};
use crate::names::{Shop, tag_headers};
use crate::records::write::{Applied, Conditions, Effect, Push, Writer};
use crate::records::{LabelKinds, Labels, LargeValues, encoded_twice, export};
use crate::settings::Collection;
use crate::stores::Backends;
use crate::text::quoted;
use crate::{json, text};

const BATCH_BYTES: usize = 8 << 20;

pub fn conditions(request: &Request, query: &Query) -> Result<Conditions, Invalid> {
    let quote =
        |etag: &str| if etag == "*" || etag.ends_with('"') { etag.to_owned() } else { format!("\"{etag}\"") };
    let version = query.text("version").or(request.headers.get("x-record-version"));
    let version = version.map(|word| text::whole_number(word, 0, HIGHEST_VERSION)).transpose();
    if request.headers.get("if-none-match").is_some_and(|value| value.trim() != "*") {
        return Err(Invalid::new("If-None-Match: only * is understood on a write"));
    }
    Ok(Conditions {
        if_match: request.headers.list("if-match").map(quote).collect(),
        must_be_new: request.headers.has("if-none-match"),
        version: version.map_err(|invalid| invalid.within("version"))?,
    })
}

fn describe(collection: &Collection, Push { record, .. }: &Push, applied: &Applied) -> Json {
    let mut warnings = Vec::new();
    if collection.is_config() {
        let config = json::parse(&record.value.body).ok();
        warnings = IpRules::compile(config.and_then(|config| json::member(config, "ipBlocking"))).skipped;
        if encoded_twice::is_encoded_document(&record.value.body) {
            warnings.push("the config is a string that holds JSON; was it encoded twice?".to_owned());
        }
    }
    warnings.extend(
        applied.alias_taken_from.iter().map(|owner| {
            format!("{} was an alias of {}, and is no longer", quoted(&record.id), quoted(owner))
        }),
    );
    warnings.extend(applied.warnings.iter().cloned());
    if applied.effect == Effect::Skipped {
        let why = if record.pushed {
            "it was purged, and may be older than Postgres's row; to push it, leave out `purged`"
        } else {
            "it was a copy from an origin; to push it, leave out `pushed`"
        };
        warnings = vec![why.to_owned()];
    }
    let etag = applied.etag.as_ref().unwrap_or(&record.value.etag);
    json!({ "id": record.id, "result": applied.effect, "etag": etag, "warnings": warnings })
}

/// The answer to a push of one record.
pub fn pushed(
    collection: &Collection,
    pushes: &[Push],
    applied: &[Applied],
    warnings: Vec<String>,
) -> Answer {
    let ([push], [applied]) = (pushes, applied) else { return Err(AppError::not_found("no such record")) };
    let mut answer = describe(collection, push, applied);
    if let Some(listed) = answer.get_mut("warnings").and_then(Json::as_array_mut) {
        listed.extend(warnings.into_iter().map(Json::from));
    }
    if let Some(fields) = answer.as_object_mut() {
        fields.insert("success".to_owned(), true.into());
    }
    let status = if applied.effect == Effect::Created { 201 } else { 200 };
    Ok(Response::json(status, &answer)
        .with("etag", applied.etag.as_ref().unwrap_or(&push.record.value.etag).clone()))
}

pub async fn put(
    backends: &Backends,
    writer: &Writer,
    large: &LargeValues,
    mut request: Request,
    matched: &Matched,
    by: &Authority,
) -> Answer {
    let (collection, id) = naming::by_id(&backends.settings, matched)?;
    let query = Query::of(&request, &["shop", "version", "keepLabels"])?;
    let conditions = conditions(&request, &query)?;
    let mut labels = Labels::from_headers(&request.headers)?;
    labels.shop = query.optional("shop", Shop::parse)?.or(labels.shop);
    refuse_compressed(&request)?;
    let keeps = query.optional("keepLabels", text::boolean)? == Some(true);
    let kept = LabelKinds {
        shop: keeps && labels.shop.is_none() && !collection.is_config(),
        tags: keeps && tag_headers::present(&request.headers).is_empty(),
        aliases: keeps && !request.headers.has("x-cache-alias"),
    };
    // The body cannot be read without its type. Labels are taken later, in the push's own transaction.
    if keeps
        && !request.headers.has("content-type")
        && let Some(record) = export::outline(backends, collection, &id).await?
    {
        request.headers.set("content-type", record.value.content_type);
    }
    let body = std::mem::take(&mut request.body);
    let value = large.take_value(collection, &request.headers, body).await?;

    let pushes = [Push { kept, ..Push::new(collection, &id, value, labels, conditions)? }];
    let applied = writer.push(collection, &pushes, by, Action::Push).await?;
    pushed(collection, &pushes, &applied, Vec::new())
}

pub async fn delete(
    backends: &Backends,
    writer: &Writer,
    request: &Request,
    matched: &Matched,
    by: &Authority,
) -> Answer {
    let (collection, id) = naming::by_id(&backends.settings, matched)?;
    let conditions = conditions(request, &Query::of(request, &["version"])?)?;
    let deleted = writer.delete(collection, &id, &conditions, by).await?;
    Ok(Response::json(
        200,
        &match deleted.warning {
            Some(warning) => json!({ "success": true, "deleted": deleted.was_there, "warnings": [warning] }),
            None => json!({ "success": true, "deleted": deleted.was_there }),
        },
    ))
}

pub async fn push(
    backends: &Backends,
    writer: &Writer,
    mut request: Request,
    matched: &Matched,
    by: &Authority,
) -> Answer {
    let collection = naming::collection(&backends.settings, matched.param(0))?;
    let pushes = batch::parse(collection, &text_body(backends, &mut request, BATCH_BYTES).await?)?;
    let applied = writer.push(collection, &pushes, by, Action::Push).await?;
    let records: Vec<Json> =
        pushes.iter().zip(&applied).map(|(push, applied)| describe(collection, push, applied)).collect();
    Ok(Response::json(200, &json!({ "success": true, "records": records })))
}

/// With values, a page is a batch that can be pushed as it is.
pub async fn list(backends: &Backends, request: &Request, matched: &Matched, by: &Authority) -> Answer {
    let query = Query::of(request, &["after", "limit", "values"])?;
    let with_values = query.optional("values", text::boolean)?.unwrap_or(true);
    let limit = query.limit(100, MOST_RECORDS as u64)?;
    let (stored, next) = export::list(
        backends,
        naming::collection(&backends.settings, matched.param(0))?,
        by,
        query.after(),
        limit,
        with_values,
    )
    .await?;
    Ok(Response::json(200, &Page::of(&stored, with_values, next)))
}
