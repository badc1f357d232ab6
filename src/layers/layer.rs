//! One layer: a JSON object that many records are merged with, and perhaps its next value on the way out.

use std::cell::OnceCell;
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::document::Document;
use super::schema::Schema;
use super::share::Share;
use crate::failure::Invalid;
use crate::settings::is_plain_word;
use crate::text::quoted;
use crate::time::Millis;

/// The layers that lie below and above every record of their collection.
pub const DEFAULTS: &str = "defaults";
pub const OVERRIDE: &str = "override";
/// A collection's schema is kept as a layer is, under this name, which no record can give.
pub const SCHEMA: &str = "$schema";

/// A layer's name in its one spelling.
pub fn parse_name(text: &str) -> Result<String, Invalid> {
    let name = text.trim().to_ascii_lowercase();
    if is_plain_word(&name) && !name.starts_with('.') {
        return Ok(name);
    }
    let expected = "up to 64 letters, digits, dots, dashes or underscores, with no dot first";
    Err(Invalid(format!("expected a layer's name of {expected}, got {}", quoted(text))))
}

/// Whether the layer applies to a record that does not name it.
pub fn is_for_all(name: &str) -> bool {
    [DEFAULTS, OVERRIDE].contains(&name)
}

/// A layer as one of its revisions left it. With neither a value nor a release, it does not exist.
/// D1 gives it as an array.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Layer {
    pub collection: String,
    pub name: String,
    pub revision: u64,
    pub value: Option<Document>,
    pub release: Option<Release>,
    /// For a schema: its validator, once it has been needed.
    #[serde(skip)]
    pub(super) compiled: OnceCell<Result<Rc<Schema>, Invalid>>,
}

/// A layer's next value, which some shops get in place of its present one. D1 and backups hold this as JSON.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Release {
    /// Tells it from earlier releases of the layer, so that no evidence against one counts against another.
    pub id: u64,
    pub value: Document,
    pub share: Share,
    /// 0 if it began at once, so that no isolate's clock can hold it back.
    pub starts_at: Millis,
    pub is_guarded: bool,
}

impl Release {
    pub fn has_started(&self, now: Millis) -> bool {
        now >= self.starts_at
    }

    pub fn has_reached_all(&self, now: Millis) -> bool {
        self.share >= Share::ALL && self.has_started(now)
    }
}

impl Layer {
    /// One that does not exist yet.
    pub fn blank(collection: &str, name: &str) -> Self {
        Self { collection: collection.to_owned(), name: name.to_owned(), ..Self::default() }
    }

    pub fn with(&self, value: Option<Document>, release: Option<Release>) -> Self {
        Self { value, release, revision: self.revision, ..Self::blank(&self.collection, &self.name) }
    }

    pub fn exists(&self) -> bool {
        self.value.is_some() || self.release.is_some()
    }

    pub fn is_override(&self) -> bool {
        self.name == OVERRIDE
    }

    pub fn is_schema(&self) -> bool {
        self.name == SCHEMA
    }

    pub fn guarded_release(&self) -> Option<&Release> {
        self.release.as_ref().filter(|release| release.is_guarded)
    }

    /// Its value, or that of a release which has reached every shop and is no longer on trial.
    /// So a timed release needs no write when its time comes.
    pub fn in_force(&self, now: Millis) -> Option<&Document> {
        let settled =
            self.release.as_ref().filter(|release| release.has_reached_all(now) && !release.is_guarded);
        settled.map(|release| &release.value).or(self.value.as_ref())
    }

    /// Its value and its release's.
    pub fn documents(&self) -> impl Iterator<Item = &Document> {
        self.value.iter().chain(self.release.iter().map(|release| &release.value))
    }

    /// The validator of a layer that is a schema.
    pub(super) fn as_schema(&self) -> Option<Result<Rc<Schema>, Invalid>> {
        let text = self.value.as_ref()?.text();
        Some(self.compiled.get_or_init(|| Schema::compile(text).map(Rc::new)).clone())
    }
}
