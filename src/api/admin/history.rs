use serde_json::{Value as Json, json};

use super::batch::HIGHEST_VERSION;
use super::records::{conditions, pushed};
use crate::access::audit::Action;
use crate::access::{Authority, Denied};
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::input::{ADMIN_BODY_BYTES, Query, fields, text_body};
use crate::api::shared::naming;
use crate::api::shared::routes::Matched;
use crate::failure::Invalid;
use crate::http::{Body, Request, Response};
use crate::names::Shop;
use crate::records::history::{Content, History, Revision};
use crate::records::write::{Push, Writer};
use crate::records::{Labels, Name, Value, history};
use crate::settings::Collection;
use crate::stores::Backends;
use crate::text::{quoted, whole_number};
use crate::time::iso_time;

/// A record may have changed hands, so each revision goes by the shop that had it then.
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

/// Why a revision has no value, if it has none.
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

fn describe(Revision { number, at, author, is_current, rollback_of, content, .. }: &Revision) -> Json {
    let value = if let Content::Kept(value) | Content::Large(value) = content { Some(value) } else { None };
    let mut described = json!({
        "revision": number,
        "at": iso_time(*at),
        "by": author,
        "etag": value.map(|value| &value.etag),
        "size": value.map_or(0, |value| value.size),
        "deleted": value.is_none(),
        "current": is_current,
        "restorable": matches!(content, Content::Kept(_)),
    });
    if let Some((fields, restored)) = described.as_object_mut().zip(*rollback_of) {
        fields.insert("rollbackOf".to_owned(), restored.into());
    }
    described
}

pub async fn read(backends: &Backends, request: &Request, matched: &Matched, by: &Authority) -> Answer {
    let (collection, id) = naming::by_id(&backends.settings, matched)?;
    let query = Query::of(request, &["revision"])?;
    let Some(number) = query.optional("revision", |word| whole_number(word, 0, HIGHEST_VERSION))? else {
        let History { revisions, is_restoring } = within_reach(backends, collection, &id, None, by).await?;
        let revisions = Vec::from_iter(revisions.iter().map(describe));
        let answer = match is_restoring {
            true => json!({ "revisions": revisions, "restoring": true }),
            false => json!({ "revisions": revisions }),
        };
        return Ok(Response::json(200, &answer));
    };
    let (value, _) =
        kept(one(backends, collection, &id, number, by).await?).map_err(|why| AppError::not_found(&why))?;
    Ok(Response { body: Body::Bytes(value.body), ..Response::empty(200) }
        .with("content-type", value.content_type)
        .with("etag", value.etag)
        .with("content-security-policy", "sandbox"))
}

pub async fn roll_back(
    backends: &Backends,
    writer: &Writer,
    mut request: Request,
    matched: &Matched,
    by: &Authority,
) -> Answer {
    let (collection, id) = naming::by_id(&backends.settings, matched)?;
    let conditions = conditions(&request, &Query::of(&request, &["version"])?)?;
    let body = text_body(backends, &mut request, ADMIN_BODY_BYTES).await?;
    let number = fields(&body, &["revision"])?.number("revision", 0, HIGHEST_VERSION)?;
    let number = number.ok_or_else(|| Invalid::new("revision: required"))?;
    let revision = one(backends, collection, &id, number, by).await?;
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
    let pushes = [Push { rollback_of: Some(number), ..push }];
    let applied = writer.push(collection, &pushes, by, Action::Rollback).await?;
    Ok(Response { status: 200, ..pushed(collection, &pushes, &applied, warnings)? })
}
