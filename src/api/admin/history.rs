//! The routes that list a record's revisions, read one, and roll back to one.

use schemars::JsonSchema;
use serde::Serialize;

use super::records::{Pushed, conditions, push_one};
use crate::access::audit::Action;
use crate::access::{Authority, Denied};
use crate::api::shared::body::request_body;
use crate::api::shared::call::Call;
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::input::fields;
use crate::api::shared::naming;
use crate::api::shared::reply::Typed;
use crate::api::shared::shapes::{HIGHEST_VERSION, Time, True};
use crate::failure::Invalid;
use crate::http::{Body, Response};
use crate::names::Shop;
use crate::records::history::{Content, History, Revision};
use crate::records::write::Push;
use crate::records::{Labels, Name, Value, history};
use crate::settings::Collection;
use crate::stores::Backends;
use crate::text::{quoted, whole_number};

request_body! {
    Rollback { revision: u64 }
}

/// One past or present value of a record.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "Revision")]
struct ListedRevision {
    revision: u64,
    at: Time,
    /// A token's name, `admin` or `origin`. Null if it was pushed before there was history.
    by: Option<String>,
    etag: Option<String>,
    size: u64,
    deleted: bool,
    /// Whether it is the record's value now. None is, once the origin has replaced a push.
    current: bool,
    restorable: bool,
    /// The revision that it brought back, if it is a rollback.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "u64")]
    rollback_of: Option<u64>,
}

#[derive(Serialize, JsonSchema)]
pub struct Revisions {
    revisions: Vec<ListedRevision>,
    /// A restore is unfinished, so some may be missing.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "True")]
    restoring: Option<True>,
}

/// The revisions that the caller may see. A record may have changed shops, so each goes by the shop that had it then.
async fn within_reach(
    backends: &Backends,
    collection: &Collection,
    id: &Name,
    number: Option<u64>,
    by: &Authority,
) -> Result<History, AppError> {
    if collection.is_config() {
        by.check_reach(Some(&Shop::stored(id.as_str())), id.as_str())?;
    }
    let History { revisions, is_restoring } = history::revisions(backends, collection, id, number).await?;
    let (own, others): (Vec<_>, Vec<_>) =
        revisions.into_iter().partition(|revision| by.reaches(revision.labels.shop.as_ref()));
    if own.is_empty() && !others.is_empty() {
        Err(Denied::outside_shops(id.as_str()).into())
    } else {
        Ok(History { revisions: own, is_restoring })
    }
}

/// A revision's value and labels, or why it has no value.
fn kept(Revision { number, labels, content, .. }: Revision) -> Result<(Value, Labels), String> {
    match content {
        Content::Kept(value) => Ok((value, labels)),
        Content::Large(_) => Err(format!("revision {number} was in R2, and history keeps no such value")),
        Content::Deleted => Err(format!("revision {number} is a deletion, which has no value")),
    }
}

async fn one(
    backends: &Backends,
    collection: &Collection,
    id: &Name,
    number: u64,
    by: &Authority,
) -> Result<Revision, AppError> {
    let mut history = within_reach(backends, collection, id, Some(number), by).await?;
    history.revisions.pop().ok_or_else(|| {
        let yet = if history.is_restoring {
            ", or a restore that is unfinished has yet to bring it back"
        } else {
            ""
        };
        AppError::not_found(&format!("no revision {number} of {} is kept{yet}", quoted(id.as_str())))
    })
}

fn describe(
    Revision { number, at, author, is_current, rollback_of, content, .. }: Revision,
) -> ListedRevision {
    let value = if let Content::Kept(value) | Content::Large(value) = &content { Some(value) } else { None };
    ListedRevision {
        revision: number,
        at: Time(at),
        by: author,
        etag: value.map(|value| value.etag.clone()),
        size: value.map_or(0, |value| value.size),
        deleted: value.is_none(),
        current: is_current,
        restorable: matches!(content, Content::Kept(_)),
        rollback_of,
    }
}

pub async fn read(call: Call<'_>) -> Answer<Typed<Revisions>> {
    let (backends, by) = (call.backends(), &call.by);
    let (collection, id) = naming::by_id(call.settings(), &call.path)?;
    let Some(number) = call.query()?.optional("revision", |word| whole_number(word, 0, HIGHEST_VERSION))?
    else {
        let History { revisions, is_restoring } = within_reach(backends, collection, &id, None, by).await?;
        let revisions = revisions.into_iter().map(describe).collect();
        return Ok(Typed::json(200, &Revisions { revisions, restoring: is_restoring.then_some(True) }));
    };
    let (value, _) =
        kept(one(backends, collection, &id, number, by).await?).map_err(|why| AppError::not_found(&why))?;
    Ok(Typed::raw(Response { body: Body::Bytes(value.body), ..Response::empty(200) })
        .with("content-type", value.content_type)
        .with("etag", value.etag)
        .with("content-security-policy", "sandbox"))
}

pub async fn roll_back(mut call: Call<'_>) -> Answer<Typed<Pushed>> {
    let backends = call.backends();
    let (collection, id) = naming::by_id(call.settings(), &call.path)?;
    let conditions = conditions(&call.request, &call.query()?)?;
    let number = fields::<Rollback>(&call.body().await?)?.number("revision", 0, HIGHEST_VERSION)?;
    let number = number.ok_or_else(|| Invalid::new("revision: required"))?;
    let revision = one(backends, collection, &id, number, &call.by).await?;
    let origin_labels = revision.origin_labels;
    let (value, mut labels) = kept(revision).map_err(|why| AppError::new(409, "not-restorable", why))?;

    // Another record's alias must not stand in the way of undoing a push.
    let taken = history::drop_taken(backends, collection, &id, &mut labels.aliases).await?;
    let mut warnings = Vec::from_iter(
        taken.iter().map(|alias| format!("the alias {} is another record's now", quoted(alias))),
    );
    if collection.has_source() && !collection.has_upsert() {
        warnings.push(
            "the origin's value replaces this one after its max age or a purge, so mend it there too"
                .to_owned(),
        );
    }
    let push =
        Push::new(collection, &id, value, labels, conditions)?.with_origin_labels(collection, origin_labels);
    push_one(&call, collection, Push { rollback_of: Some(number), ..push }, Action::Rollback, warnings).await
}
