//! All the layers and schemas that are in force, in every collection. Every isolate holds them, so they are few and small.

use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::document::Document;
use super::layer::{Layer, Release, SCHEMA};
use super::schema::Schema;
use crate::failure::Invalid;
use crate::time::{MINUTE, Millis};

const MOST_LAYERS: usize = 100;
const MOST_BYTES: usize = 512 << 10;
/// The shared Meter saves each one's votes with every call.
const MOST_GUARDED: usize = 4;

/// The percentage of the bounds that a change may go to. Even the largest leaves all layers, once they are
/// escaped, inside the 2 MB that D1 allows the one string that they are read as.
#[derive(Clone, Copy)]
pub enum Leeway {
    None = 100,
    /// A rollback.
    WayBack = 150,
    Override = 175,
}

/// The shared Meter keeps a copy of the layers for isolates that start while D1 does not answer. No earlier version of Weir knows this call.
#[derive(Serialize, Deserialize)]
pub enum Call {
    /// Asks for that copy, as `Layers`.
    Layers,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Layers {
    /// About the time of the last change, and 0 if there has never been any.
    pub version: u64,
    pub all: Vec<Layer>,
}

/// Which version of the layers someone has, and when D1 last said so.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Vintage {
    pub version: u64,
    pub seen_at: Millis,
}

impl Vintage {
    /// A lower version counts if it is clearly the later word, as after D1's Time Travel.
    pub fn supersedes(self, other: Self) -> bool {
        self.version > other.version
            || (self.version < other.version && self.seen_at > other.seen_at + MINUTE)
    }
}

impl Layers {
    /// The most bytes of one value or schema.
    pub const LARGEST: usize = 64 << 10;

    pub fn find(&self, collection: &str, name: &str) -> Option<&Layer> {
        self.all.iter().find(|layer| layer.name == name && layer.collection == collection)
    }

    /// A collection's layers, without its schema.
    pub fn of<'a>(&'a self, collection: &'a str) -> impl Iterator<Item = &'a Layer> {
        self.all.iter().filter(move |layer| layer.collection == collection && !layer.is_schema())
    }

    pub fn has_any(&self, collection: &str) -> bool {
        self.of(collection).next().is_some()
    }

    /// The collection's schema, if it has one. One from a backup has not been compiled before, and so may fail to.
    pub fn schema(&self, collection: &str) -> Option<Result<Rc<Schema>, Invalid>> {
        self.find(collection, SCHEMA)?.as_schema()
    }

    /// When the next timed release begins.
    pub fn next_start(&self, now: Millis) -> Option<Millis> {
        self.all
            .iter()
            .filter_map(|layer| Some(layer.release.as_ref()?.starts_at))
            .filter(|at| *at > now)
            .min()
    }

    /// These layers, with one in place of the one that has its name.
    pub fn with(&self, layer: Layer) -> Self {
        let others =
            self.all.iter().filter(|own| own.name != layer.name || own.collection != layer.collection);
        let mut all = Vec::from_iter(others.cloned());
        all.extend(layer.exists().then_some(layer));
        Self { version: self.version, all }
    }

    /// A collection's layers, with each value replaced by what `shorten` makes of it.
    pub fn outline(&self, collection: &str, shorten: impl Fn(&Document) -> Document) -> Self {
        let outline = |layer: &Layer| {
            let release = layer.release.clone().map(|own| Release { value: shorten(&own.value), ..own });
            layer.with(layer.value.as_ref().map(&shorten), release)
        };
        Self { version: self.version, all: self.of(collection).map(outline).collect() }
    }

    /// Whether these keep their bounds, or are at least no further past them than `earlier`.
    pub fn check_bounds(&self, earlier: &Self, leeway: Leeway) -> Result<(), Invalid> {
        let measures = |Self { all, .. }: &Self| {
            let bytes = all.iter().flat_map(Layer::documents).map(|own| own.text().len()).sum();
            [all.len(), bytes, all.iter().filter_map(Layer::guarded_release).count()]
        };
        let bounds = [
            (MOST_LAYERS, "layers and schemas"),
            (MOST_BYTES, "bytes of layers, releases and schemas"),
            (MOST_GUARDED, "guarded releases"),
        ];
        for ((now, before), (most, what)) in measures(self).into_iter().zip(measures(earlier)).zip(bounds) {
            let most = most * leeway as usize / 100;
            if now > most.max(before) {
                return Err(Invalid(format!(
                    "there may be {most} {what} at a time, and this would make {now}"
                )));
            }
        }
        Ok(())
    }
}
