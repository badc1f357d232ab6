//! The routes that list a layer's or schema's revisions, read one, and roll back to one.

use schemars::JsonSchema;
use serde::Serialize;

use super::changes::{LayerChanged, apply, check_unlimited};
use super::input::layer_or_schema_in;
use super::shapes::{ReleaseShown, as_response};
use crate::api::admin::history::Rollback;
use crate::api::shared::call::Call;
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::input::fields;
use crate::api::shared::reply::Typed;
use crate::api::shared::shapes::{HIGHEST_VERSION, Time};
use crate::layers::{Change, Document, Step};
use crate::records::layers::table::{self, Revision};
use crate::settings::Collection;
use crate::sql::Rows;
use crate::text::{quoted, whole_number};

/// One past or present state of a layer or schema.
#[derive(Serialize, JsonSchema)]
struct LayerRevision {
    revision: u64,
    at: Time,
    /// A token's name, `admin` or `guard`.
    by: String,
    #[schemars(with = "Step")]
    action: String,
    /// Why the guard took a release back, or which revision a rollback brought back.
    note: Option<String>,
    /// Of the value that it left in force, which is what a rollback to it brings back. Null if there was none.
    etag: Option<String>,
    release: Option<ReleaseShown>,
}

#[derive(Serialize, JsonSchema)]
pub struct LayerRevisions {
    revisions: Vec<LayerRevision>,
}

async fn all(call: &Call<'_>, collection: &Collection, name: &str) -> Answer<Vec<Revision>> {
    let results = call.backends().db().read_patiently(vec![table::history(&collection.name, name)]).await?;
    Ok(Rows::of(&results, 0).iter().filter_map(Revision::from_row).collect())
}

/// The value that a revision left in force, if any.
async fn value_of(
    call: &Call<'_>,
    collection: &Collection,
    name: &str,
    number: u64,
) -> Answer<Option<Document>> {
    let found = all(call, collection, name).await?.into_iter().find(|own| own.layer.revision == number);
    let found = found
        .ok_or_else(|| AppError::not_found(&format!("no revision {number} of {} is kept", quoted(name))))?;
    Ok(found.value(call.backends().now()).cloned())
}

pub async fn read_revisions(call: Call<'_>) -> Answer<Typed<LayerRevisions>> {
    let (collection, name) = layer_or_schema_in(&call)?;
    if let Some(number) = call.query()?.optional("revision", |word| whole_number(word, 0, HIGHEST_VERSION))? {
        let value = value_of(&call, collection, &name, number).await?;
        let value = value.ok_or_else(|| AppError::not_found(&format!("revision {number} left no value")))?;
        return Ok(Typed::raw(as_response(&value)));
    }
    let now = call.backends().now();
    let describe = |own: Revision| LayerRevision {
        revision: own.layer.revision,
        etag: own.value(now).map(Document::etag),
        release: own
            .layer
            .release
            .as_ref()
            .map(|release| ReleaseShown::of(release, own.replaced_at.unwrap_or(now))),
        at: Time(own.at),
        by: own.author,
        action: own.action,
        note: own.note,
    };
    let revisions = all(&call, collection, &name).await?.into_iter().map(describe).collect();
    Ok(Typed::json(200, &LayerRevisions { revisions }))
}

pub async fn roll_back_layer(mut call: Call<'_>) -> Answer<LayerChanged> {
    check_unlimited(&call)?;
    let (collection, name) = layer_or_schema_in(&call)?;
    let number = fields::<Rollback>(&call.body().await?)?
        .required("revision", |word| whole_number(word, 0, HIGHEST_VERSION))?;
    let value = value_of(&call, collection, &name, number).await?;
    apply(&call, collection, &name, Change::RollBack(value), Some(format!("to revision {number}"))).await
}
