//! The part of a record's explanation that is about its layers and its schema.

use schemars::JsonSchema;
use serde::Serialize;

use crate::layers::{Document, Layers};
use crate::records::Content;
use crate::records::layers::Own;
use crate::settings::Collection;
use crate::time::Millis;

const MOST_FIELDS: usize = 1000;

/// How a record's layers make its value.
#[derive(Serialize, JsonSchema)]
pub struct LayersExplained {
    /// The lowest first. The record's own value lies above all but the override.
    applied: Vec<AppliedLayer>,
    /// Where the merged value's fields come from: the first 1,000. Private ones need the scope `read`.
    fields: Vec<FieldGiver>,
    /// A layer that is missing, or why the value is not merged.
    warnings: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
struct AppliedLayer {
    name: String,
    /// Whether the record is in the share of its release.
    release: bool,
}

#[derive(Serialize, JsonSchema)]
struct FieldGiver {
    pointer: String,
    /// Null for the record's own value.
    layer: Option<String>,
}

impl LayersExplained {
    /// `None` if layers have nothing to do with the record.
    pub fn of(
        layers: &Layers,
        collection: &Collection,
        own: Own,
        shows_private: bool,
        now: Millis,
    ) -> Option<Self> {
        let (stack, warnings) = (own.stack(layers, now), own.warnings(layers, now));
        let document = own.document().filter(|_| !stack.applied.is_empty());
        if document.is_none() && warnings.is_empty() {
            return None;
        }
        let mut givers = document.as_ref().map(|own| stack.givers(own, MOST_FIELDS)).unwrap_or_default();
        if let Some(own) = document.as_ref().filter(|_| !shows_private) {
            let merged = Content::of_text(stack.merge(own));
            let public =
                merged.public(collection).map_or("{}".into(), |view| String::from_utf8_lossy(&view.body));
            let public = Document::new(public);
            givers.retain(|(pointer, _)| public.has(pointer));
        }
        let applied = stack
            .applied
            .iter()
            .map(|each| AppliedLayer { name: each.name.to_owned(), release: each.is_release });
        let fields = givers
            .into_iter()
            .map(|(pointer, layer)| FieldGiver { pointer, layer: layer.map(str::to_owned) });
        Some(Self { applied: applied.collect(), fields: fields.collect(), warnings })
    }
}
