//! The routes that change a layer, a release or a schema.

use schemars::JsonSchema;
use serde::Serialize;

use super::input::{self, Rollout};
use super::shapes::ReleaseShown;
use crate::api::admin::records::{conditions, value_warnings};
use crate::api::shared::body::request_body;
use crate::api::shared::call::Call;
use crate::api::shared::error::Answer;
use crate::api::shared::input::fields;
use crate::api::shared::naming;
use crate::api::shared::shapes::{Percent, True};
use crate::layers::{Change, Document, SCHEMA, Share, Step};
use crate::records::layers::change::{self, Changed, Request};
use crate::records::{JSON, Value};
use crate::settings::Collection;

request_body! {
    ReleaseFields { percent: Percent }
}

/// A layer or schema after a change.
#[derive(Serialize, JsonSchema)]
pub struct LayerChanged {
    success: True,
    name: String,
    /// What was done. Null if it was so already.
    action: Option<Step>,
    /// Its newest. Null if it does not exist, and nothing was changed.
    revision: Option<u64>,
    /// Of the value in force. Null if there is none.
    etag: Option<String>,
    release: Option<ReleaseShown>,
    warnings: Vec<String>,
}

/// It comes before anything is read, so that a limited token is told this whatever else is wrong.
pub(super) fn check_unlimited(call: &Call) -> Answer<()> {
    Ok(call.by.check_unlimited("layers, releases and schemas are for all shops")?)
}

pub(super) async fn apply(
    call: &Call<'_>,
    collection: &Collection,
    name: &str,
    change: Change,
    note: Option<String>,
) -> Answer<LayerChanged> {
    let (backends, conditions) = (call.backends(), conditions(&call.request, &call.query()?)?);
    let request =
        Request { collection: &collection.name, name, change, conditions, by: Some(&call.by), note };
    let Changed { layer, step, mut warnings } = change::apply(backends, request).await?;
    if call.services.reporter.send_layers().await.is_err() {
        let warning = "the change holds, but the Meter did not answer. Until it does, no release is guarded, and \
            an isolate that starts while D1 is down gets the layers as they were";
        warnings.push(warning.to_owned());
    }
    let now = backends.now();
    Ok(LayerChanged {
        success: True,
        name: name.to_owned(),
        action: step,
        revision: Some(layer.revision).filter(|revision| *revision > 0),
        etag: layer.in_force(now).map(Document::etag),
        release: layer.release.as_ref().map(|release| ReleaseShown::of(release, now)),
        warnings,
    })
}

pub async fn put_layer(mut call: Call<'_>) -> Answer<LayerChanged> {
    check_unlimited(&call)?;
    let ((collection, name), query) = (input::layer_in(&call)?, call.query()?);
    let rollout = Rollout::read(|name| Ok(query.text(name).map(str::to_owned)))?;
    let body = call.body().await?;
    let change = rollout.change(collection, &name, input::layer_value(collection, &body)?)?;
    let mut changed = apply(&call, collection, &name, change, None).await?;
    changed.warnings.extend(
        Value::inline(collection, JSON, body).iter().flat_map(|value| value_warnings(collection, value)),
    );
    Ok(changed)
}

async fn change_layer(call: Call<'_>, change: Change) -> Answer<LayerChanged> {
    check_unlimited(&call)?;
    let (collection, name) = input::layer_in(&call)?;
    apply(&call, collection, &name, change, None).await
}

pub async fn delete_layer(call: Call<'_>) -> Answer<LayerChanged> {
    change_layer(call, Change::Delete).await
}

pub async fn resize_release(mut call: Call<'_>) -> Answer<LayerChanged> {
    check_unlimited(&call)?;
    let share = fields::<ReleaseFields>(&call.body().await?)?.required("percent", Share::parse)?;
    change_layer(call, Change::Resize(share)).await
}

pub async fn take_back_release(call: Call<'_>) -> Answer<LayerChanged> {
    change_layer(call, Change::TakeBack(None)).await
}

pub async fn put_schema(mut call: Call<'_>) -> Answer<LayerChanged> {
    check_unlimited(&call)?;
    let collection = naming::collection(call.settings(), call.path.get(0))?;
    let value = input::schema_value(&call.body().await?)?;
    apply(&call, collection, SCHEMA, Change::Put(value), None).await
}

pub async fn delete_schema(call: Call<'_>) -> Answer<LayerChanged> {
    check_unlimited(&call)?;
    apply(&call, naming::collection(call.settings(), call.path.get(0))?, SCHEMA, Change::Delete, None).await
}
