//! The routes that push, delete and list records.

use std::rc::Rc;

use schemars::JsonSchema;
use serde::Serialize;

use super::batch;
use super::batch::Page;
use crate::access::audit::Action;
use crate::access::{IpRules, Scope};
use crate::api::shared::call::Call;
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::input::{Query, refuse_compressed};
use crate::api::shared::naming;
use crate::api::shared::reply::Typed;
use crate::api::shared::shapes::{HIGHEST_VERSION, True};
use crate::failure::Invalid;
use crate::http::{Request, Response};
use crate::names::{Shop, tag_headers};
use crate::records::export::PageSize;
use crate::records::layers::Own;
use crate::records::write::{Applied, Conditions, Effect, Push};
use crate::records::{LabelKinds, Labels, Value, encoded_twice, export, is_json, rounded_integers};
use crate::settings::Collection;
use crate::text::quoted;
use crate::{json, text};

const BATCH_BYTES: usize = 8 << 20;

/// What became of a record that was pushed.
#[derive(Serialize, JsonSchema)]
pub struct Pushed {
    /// Absent within a batch's answer.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "True")]
    success: Option<True>,
    id: String,
    result: Effect,
    etag: String,
    warnings: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct PushedBatch {
    success: True,
    records: Vec<Pushed>,
}

#[derive(Serialize, JsonSchema)]
pub struct Deleted {
    success: True,
    /// Whether there was such a record.
    deleted: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
}

/// Reads the conditions of a write: `If-Match`, `If-None-Match` and the version.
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

/// What is probably not meant in a value, though it is stored.
pub fn value_warnings(collection: &Collection, value: &Value) -> Vec<String> {
    let mut warnings = Vec::new();
    if collection.is_config() {
        warnings = json::parse(&value.body).map(IpRules::of_config).unwrap_or_default().into_warnings();
        if encoded_twice::is_encoded_document(&value.body) {
            warnings.push("the config is a string that holds JSON; was it encoded twice?".to_owned());
        }
    }
    if is_json(&value.content_type) {
        warnings.extend(rounded_integers::warnings(&value.body));
    }
    warnings
}

fn describe(call: &Call, collection: &Collection, push: &Push, applied: &Applied) -> Pushed {
    let record = &push.record;
    let mut warnings = value_warnings(collection, &record.value);
    let (layers, now) = (call.backends().layers.get().unwrap_or_default(), call.backends().now());
    let own = applied.record.as_ref().map(|record| Own::of_record(collection, record));
    // Only a rollback is taken with any, since the way back must work whatever the schema has become.
    let broken = own.filter(|_| push.rollback_of.is_some()).map(|own| own.refusals(&layers, now));
    warnings.extend(broken.into_iter().flatten().map(|violation| format!("against the schema: {violation}")));
    // These quote the value, which the caller of a rollback has not sent.
    if !warnings.is_empty() && push.rollback_of.is_some() && call.by.check_scope(Some(Scope::Read)).is_err() {
        warnings = vec!["the value has warnings, which only a token that may read it is shown".to_owned()];
    }
    warnings.extend(
        applied.alias_taken_from.iter().map(|owner| {
            format!("{} was an alias of {}, and is no longer", quoted(&record.id), quoted(owner))
        }),
    );
    warnings.extend(own.into_iter().flat_map(|own| own.warnings(&layers, now)));
    warnings.extend(applied.warnings.iter().cloned());
    if applied.effect == Effect::Skipped {
        let why = if record.pushed {
            "it was purged, and may be older than Postgres's row; to push it, leave out `purged`"
        } else {
            "it was a copy from an origin; to push it, leave out `pushed`"
        };
        warnings = vec![why.to_owned()];
    }
    let etag = applied.etag.as_ref().unwrap_or(&record.value.etag).clone();
    Pushed { success: None, id: record.id.clone(), result: applied.effect, etag, warnings }
}

/// Pushes one record, and answers with these warnings after its own. Only a plain push that creates it is a 201.
pub async fn push_one(
    call: &Call<'_>,
    collection: &Rc<Collection>,
    push: Push,
    action: Action,
    warnings: Vec<String>,
) -> Answer<Typed<Pushed>> {
    let is_rollback = push.rollback_of.is_some();
    let applied =
        call.services.writer.push(collection, std::slice::from_ref(&push), &call.by, action).await?;
    let [applied] = &applied[..] else { return Err(AppError::not_found("no such record")) };
    let mut pushed = Pushed { success: Some(True), ..describe(call, collection, &push, applied) };
    pushed.warnings.extend(warnings);
    let status = if applied.effect == Effect::Created && !is_rollback { 201 } else { 200 };
    Ok(Typed::json(status, &pushed).with("etag", pushed.etag))
}

pub async fn put(mut call: Call<'_>) -> Answer<Typed<Pushed>> {
    let (collection, id) = naming::by_id(call.settings(), &call.path)?;
    let (backends, query, request) = (call.backends(), call.query()?, &mut call.request);
    let conditions = conditions(request, &query)?;
    let mut labels = Labels::from_headers(&request.headers)?;
    labels.shop = query.optional("shop", Shop::parse)?.or(labels.shop);
    refuse_compressed(request)?;
    let keeps = query.optional("keepLabels", text::boolean)? == Some(true);
    let kept = LabelKinds {
        shop: keeps && labels.shop.is_none() && !collection.is_config(),
        tags: keeps && tag_headers::present(&request.headers).is_empty(),
        aliases: keeps && !request.headers.has("x-cache-alias"),
        layers: keeps && !request.headers.has("x-cache-layers"),
    };
    // The body cannot be read without its type. Labels are taken later, in the push's own transaction.
    if keeps
        && !request.headers.has("content-type")
        && let Some(record) = export::outline(backends, collection, &id).await?
    {
        request.headers.set("content-type", record.value.content_type);
    }
    let body = std::mem::take(&mut request.body);
    let value = call.services.large.take_value(collection, &request.headers, body).await?;
    let push = Push { kept, ..Push::new(collection, &id, value, labels, conditions)? };
    push_one(&call, collection, push, Action::Push, Vec::new()).await
}

pub async fn delete(call: Call<'_>) -> Answer<Deleted> {
    let (collection, id) = naming::by_id(call.settings(), &call.path)?;
    let conditions = conditions(&call.request, &call.query()?)?;
    let deleted = call.services.writer.delete(collection, &id, &conditions, &call.by).await?;
    Ok(Deleted { success: True, deleted: deleted.was_there, warnings: Vec::from_iter(deleted.warning) })
}

pub async fn push(mut call: Call<'_>) -> Answer<PushedBatch> {
    let collection = naming::collection(call.settings(), call.path.get(0))?;
    let pushes = batch::parse(collection, &call.body_up_to(BATCH_BYTES).await?)?;
    let applied = call.services.writer.push(collection, &pushes, &call.by, Action::Push).await?;
    let records =
        pushes.iter().zip(&applied).map(|(push, applied)| describe(&call, collection, push, applied));
    Ok(PushedBatch { success: True, records: records.collect() })
}

pub async fn list(call: Call<'_>) -> Answer<Typed<Page<'static>>> {
    let query = call.query()?;
    let with_values = query.optional("values", text::boolean)?.unwrap_or(true);
    let limit = query.limit()?;
    let collection = naming::collection(call.settings(), call.path.get(0))?;
    let (stored, next) = export::list(
        call.backends(),
        collection,
        call.by.shops(),
        query.after(),
        PageSize::of_export(limit),
        with_values,
    )
    .await?;
    // The page borrows from `stored`, so it is written here.
    Ok(Typed::raw(Response::json(200, &Page::of(&stored, with_values, next))))
}
