//! The routes that list collections and their layers, and read a layer, a release or a schema.

use schemars::JsonSchema;
use serde::Serialize;

use super::input::layer_in;
use super::shapes::{ReleaseShown, as_response};
use crate::api::shared::call::Call;
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::naming;
use crate::api::shared::shapes::Time;
use crate::json::pointer_to;
use crate::layers::{Document, Layer, SCHEMA};
use crate::records::layers::{change, table};
use crate::settings::Collection;
use crate::sql::{Row, Rows};
use crate::text::quoted;
use crate::usage::protocol::{self, LayersWatch};

/// The declared collections.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Collections {
    collections: Vec<ListedCollection>,
    /// A batch of up to so many records and bytes fits the plan's CPU time.
    batch_records: u64,
    batch_bytes: u64,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct ListedCollection {
    name: String,
    /// Null if its records are only pushed.
    #[schemars(extend("enum" = ["origin", "postgres", null]))]
    source: Option<&'static str>,
    /// Whether a push writes to Postgres.
    writes_source: bool,
    /// As JSON pointers, in which `*` is any field or item.
    private_fields: Vec<String>,
}

/// A collection's layers and its schema.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct LayerList {
    /// By name. One that was deleted is here while it has a history, with neither an `etag` nor a `release`.
    layers: Vec<ListedLayer>,
    /// Null if it has never had one.
    schema: Option<ListedLayer>,
    /// The latest records whose source gave a value that breaks the schema.
    refused_answers: Vec<RefusedAnswer>,
    /// False if the Meter did not answer, so that `refusedAnswers` and releases' `votes` are not known.
    complete: bool,
}

#[derive(Serialize, JsonSchema)]
struct ListedLayer {
    name: String,
    /// Its newest, and when and by whom that was made.
    revision: u64,
    at: Time,
    by: String,
    /// Of the value in force. Null if there is none.
    etag: Option<String>,
    size: u64,
    release: Option<ReleaseShown>,
}

#[derive(Serialize, JsonSchema)]
struct RefusedAnswer {
    id: String,
    at: Time,
}

pub async fn list_collections(call: Call<'_>) -> Answer<Collections> {
    call.query()?;
    let describe = |collection: &Collection| ListedCollection {
        name: collection.name.clone(),
        source: collection.has_source().then_some(if collection.queries.is_some() {
            "postgres"
        } else {
            "origin"
        }),
        writes_source: collection.has_upsert(),
        private_fields: Vec::from_iter(
            collection
                .private_fields
                .iter()
                .map(|steps| steps.iter().fold(String::new(), |pointer, step| pointer_to(&pointer, step))),
        ),
    };
    let (settings, scale) = (call.settings(), call.settings().plan.batch_scale());
    let names = settings.collections_that(|_| true);
    let collections =
        names.into_iter().filter_map(|name| Some(describe(settings.collection(name)?))).collect();
    Ok(Collections { collections, batch_records: 50 * scale, batch_bytes: (64 << 10) * scale })
}

pub async fn list_layers(call: Call<'_>) -> Answer<LayerList> {
    let (backends, _) = (call.backends(), call.query()?);
    let collection = &naming::collection(call.settings(), call.path.get(0))?.name;
    let results = backends.db().read_patiently(vec![table::newest(collection)]).await?;
    let layers = backends.layers.after_query()?;
    // This isolate's own heartbeats go first, so that the answer has them.
    drop(call.services.reporter.send().await);
    let watch = protocol::ask::<LayersWatch>(backends, protocol::Call::WatchOfLayers).await.ok();

    let now = backends.now();
    let describe = |row: &Row| {
        let layer = layers.find(collection, row.text("name")?);
        let value = layer.and_then(|layer| layer.in_force(now));
        let release = layer.and_then(|layer| layer.release.as_ref()).map(|release| {
            let mut tallies = watch.iter().flat_map(|watch| &watch.tallies);
            let mut shown = ReleaseShown::of(release, now);
            shown.votes = tallies.find(|(id, _)| *id == release.id).map(|(_, tally)| *tally);
            shown
        });
        Some(ListedLayer {
            name: row.string("name")?,
            revision: row.number("revision")?,
            at: Time(row.number("at")?),
            by: row.string("author")?,
            etag: value.map(Document::etag),
            size: value.map_or(0, |value| value.text().len() as u64),
            release,
        })
    };
    let (mut schemas, listed): (Vec<_>, Vec<_>) =
        Rows::of(&results, 0).iter().filter_map(describe).partition(|own| own.name == SCHEMA);
    let refused = watch.iter().flat_map(|watch| &watch.refused).rev().filter_map(|answer| {
        let id = answer.record.strip_prefix(collection)?.strip_prefix('/')?.to_owned();
        call.by.reaches(answer.shop.as_ref()).then_some(RefusedAnswer { id, at: Time(answer.at) })
    });
    Ok(LayerList {
        layers: listed,
        schema: schemas.pop(),
        refused_answers: refused.collect(),
        complete: watch.is_some(),
    })
}

/// Answers with what `pick` takes of a layer, and otherwise with a 404 that says what is `lacking`.
async fn read(
    call: &Call<'_>,
    collection: &Collection,
    name: &str,
    lacking: &str,
    pick: impl Fn(&Layer) -> Option<&Document>,
) -> Answer {
    call.query()?;
    let layers = change::current(call.backends()).await?;
    let value = layers.find(&collection.name, name).and_then(pick);
    value
        .map(as_response)
        .ok_or_else(|| AppError::not_found(&format!("{} has no {lacking}", quoted(&collection.name))))
}

pub async fn get_layer(call: Call<'_>) -> Answer {
    let (collection, name) = layer_in(&call)?;
    read(&call, collection, &name, &format!("value for the layer {name}"), |layer| {
        layer.in_force(call.backends().now())
    })
    .await
}

pub async fn get_release(call: Call<'_>) -> Answer {
    let (collection, name) = layer_in(&call)?;
    read(&call, collection, &name, &format!("release of the layer {name}"), |layer| {
        Some(&layer.release.as_ref()?.value)
    })
    .await
}

pub async fn get_schema(call: Call<'_>) -> Answer {
    let collection = naming::collection(call.settings(), call.path.get(0))?;
    read(&call, collection, SCHEMA, "schema", |layer| layer.value.as_ref()).await
}
