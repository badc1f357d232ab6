//! The route that says what a change of layers or of a schema would do.

use serde_json::Value as Json;
use serde_json::value::RawValue;

use super::input::{self, Rollout};
use crate::api::shared::body::request_body;
use crate::api::shared::call::Call;
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::input::{RequestBody, fields};
use crate::api::shared::naming;
use crate::api::shared::shapes::{LayerName, Moment, Percent};
use crate::failure::Invalid;
use crate::json::{self, Fields};
use crate::layers::{self, Change, SCHEMA};
use crate::records::layers::preview::{self, Preview};
use crate::settings::Collection;
use crate::text;

const MOST_CHANGES: usize = 100;

request_body! {
    /// Changes to judge together, as if they were made in this order.
    Proposal {
        layers?: Vec<ProposedLayer>,
        /// The next schema, or null for none.
        schema?: Json,
    }
}

request_body! {
    /// With a `value` it stands for a PUT, and with `percent` alone for a PATCH of the release.
    ProposedLayer {
        name: LayerName,
        /// Null deletes the layer.
        value?: Option<serde_json::Map<String, Json>>,
        percent?: Percent,
        at?: Moment,
        guard?: bool,
        /// Ends its release, before any `value` is put. With both, it stands for a rollback.
        takeBack?: bool,
    }
}

fn changes_of(collection: &Collection, proposed: &RawValue) -> Result<Vec<(String, Change)>, AppError> {
    let fields = Fields::of(proposed, ProposedLayer::FIELDS).map_err(|invalid| invalid.within("layers"))?;
    let name = fields.required("name", layers::parse_name)?;
    let rollout = Rollout::read(|field| fields.optional(field, |word| Ok(word.to_owned())))?;
    let take_back =
        (fields.optional("takeBack", text::boolean)? == Some(true)).then_some(Change::TakeBack(None));
    let change = match fields.raw("value").map(RawValue::get) {
        Some("null") => Some(Change::Delete),
        Some(value) => {
            Some(rollout.change(collection, &name, input::layer_value(collection, value.as_bytes())?)?)
        }
        None => rollout.share.map(Change::Resize),
    };
    if take_back.is_none() && change.is_none() {
        return Err(Invalid(format!("layers: {name} needs a value, percent or takeBack")).into());
    }
    Ok(take_back.into_iter().chain(change).map(|change| (name.clone(), change)).collect())
}

pub async fn preview_changes(mut call: Call<'_>) -> Answer<Preview> {
    call.by.check_unlimited("a preview shows every shop's values")?;
    let (collection, query) = (naming::collection(call.settings(), call.path.get(0))?, call.query()?);
    let body = call.body().await?;
    let fields = fields::<Proposal>(&body)?;

    let proposed = fields.raw("layers").filter(|list| list.get() != "null");
    let proposed = proposed.map(|list| json::items(list).unwrap_or_else(|| vec![list])).unwrap_or_default();
    if proposed.len() > MOST_CHANGES {
        return Err(Invalid(format!("layers: at most {MOST_CHANGES} items, got {}", proposed.len())).into());
    }
    let mut changes = Vec::new();
    for layer in proposed {
        changes.extend(changes_of(collection, layer)?);
    }
    match fields.raw("schema").map(RawValue::get) {
        Some("null") => changes.push((SCHEMA.to_owned(), Change::Delete)),
        Some(schema) => {
            changes.push((SCHEMA.to_owned(), Change::Put(input::schema_value(schema.as_bytes())?)))
        }
        None => {}
    }
    Ok(preview::preview(call.backends(), collection, changes, query.after()).await?)
}
