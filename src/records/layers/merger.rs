//! Merges records with their layers on the way out. Every tier holds only a record's own value, so a change of a
//! layer retires no copy.

use std::cell::RefCell;
use std::rc::Rc;

use quick_cache::Weighter;
use quick_cache::unsync::Cache;

use super::own::Own;
use crate::cache::Entry;
use crate::fleet::Edition;
use crate::layers::{Document, Layers, Stack};
use crate::records::value::view::Content;
use crate::settings::Collection;
use crate::stores::Backends;
use crate::time::Millis;

/// Merged values may take this part of `MEMORY_BYTES` on top of it, and always have room for the largest.
const MEMORY_DIVISOR: u64 = 4;
const LEAST_MEMORY: u64 = 6 << 20;
const TYPICAL_WEIGHT: u64 = 4096;

/// A record as readers get it.
pub struct Served {
    pub content: Rc<Content>,
    /// False if nothing could say whether its collection has layers, and it shows no sign of any.
    pub is_whole: bool,
    /// When a timed release may change it.
    pub until: Option<Millis>,
}

/// Why a record that has or may have layers cannot be served.
#[derive(Debug, thiserror::Error)]
pub enum Unlayered {
    #[error("the record has layers, and neither D1 nor the Meter is answering to say what they hold")]
    Unknown,
    #[error("a restore is unfinished, and the layers are not back yet")]
    Restoring,
}

#[derive(Clone)]
struct ByBytes;

impl Weighter<String, Rc<Content>> for ByBytes {
    /// It grows by its public view and its compiled IP rules.
    fn weight(&self, key: &String, content: &Rc<Content>) -> u64 {
        (512 + key.len() + 3 * content.whole.body.len()) as u64
    }
}

pub struct Merger {
    backends: Rc<Backends>,
    /// By all that a merged value depends on, so shops with the same value and the same layers share one.
    merged: RefCell<Cache<String, Rc<Content>, ByBytes>>,
    outline: RefCell<Option<Rc<Layers>>>,
}

impl Merger {
    pub fn new(backends: Rc<Backends>) -> Self {
        let bytes = (backends.settings.memory_bytes / MEMORY_DIVISOR).max(LEAST_MEMORY);
        let merged = Cache::with_weighter((bytes / TYPICAL_WEIGHT) as usize, bytes, ByBytes);
        Self { backends, merged: RefCell::new(merged), outline: RefCell::default() }
    }

    /// Call just after the copy was judged by the purge log, which is what keeps the layers current.
    pub async fn serve(&self, collection: &Collection, copy: &Entry) -> Result<Served, Unlayered> {
        let (layers, now) = (self.backends.last_layers().await, self.backends.now());
        let content = Content::of_copy(copy);
        let shows_layers = || copy.head.tags.iter().any(|tag| tag.layer_name().is_some());
        // A Meter that was down for every change so far says that there are none.
        let is_disproved = |layers: &Layers| {
            layers.version == 0 && shows_layers() && self.backends.layers.vintage().is_none()
        };
        match layers.filter(|layers| !is_disproved(layers)) {
            _ if self.backends.layers.are_awaited() => Err(Unlayered::Restoring),
            Some(layers) => {
                let content = self.merge(&layers, collection, Own::of_copy(collection, copy), content, now);
                Ok(Served { content, is_whole: true, until: layers.next_start(now) })
            }
            None if Own::of_copy(collection, copy).why_unmerged().is_some() => {
                Ok(Served { content, is_whole: true, until: None })
            }
            None if shows_layers() => Err(Unlayered::Unknown),
            None => Ok(Served { content, is_whole: false, until: None }),
        }
    }

    /// `content` is `own`'s, and is given back as it is if no layer applies.
    pub fn merge(
        &self,
        layers: &Layers,
        collection: &Collection,
        own: Own,
        content: Rc<Content>,
        now: Millis,
    ) -> Rc<Content> {
        if !layers.has_any(&collection.name) {
            return content;
        }
        let stack = own.stack(layers, now);
        if stack.applied.is_empty() {
            return content;
        }
        let mut key = [&layers.version.to_string(), " ", &collection.name, &content.whole.etag].concat();
        key.extend(
            stack.applied.iter().flat_map(|each| [if each.is_release { "+" } else { " " }, each.name]),
        );
        if let Some(merged) = self.merged.borrow().get(&key) {
            return merged.clone();
        }
        let Some(document) = own.document() else { return content };
        let merged = Rc::new(Content::of_text(stack.merge(&document)));
        self.backends.note_bytes(4 * merged.whole.body.len());
        self.merged.borrow_mut().insert(key, merged.clone());
        merged
    }

    /// The layers of configs, each with a digest of its public part for a value. That is all that a shop's state needs of them.
    pub fn outline(&self, layers: &Layers, config: &Collection) -> Rc<Layers> {
        let shorten = |value: &Document| {
            let content = Content::of_text(value.compact());
            let public = content.public(config).unwrap_or(&content.whole);
            Document::new(if public.body == "{}" { "{}" } else { &public.etag })
        };
        let mut held = self.outline.borrow_mut();
        held.take_if(|outline| outline.version != layers.version);
        held.get_or_insert_with(|| Rc::new(layers.outline(&config.name, shorten))).clone()
    }

    /// The edition of a config as it is served. `content` is `own`'s.
    pub fn edition(
        &self,
        layers: &Layers,
        config: &Collection,
        own: Own,
        content: Rc<Content>,
        now: Millis,
    ) -> Edition {
        let (bare, outline) = (content.edition(config), self.outline(layers, config));
        let stack: Stack = own.stack(&outline, now);
        if stack.applied.is_empty() {
            return bare;
        }
        let merged = self.merge(layers, config, own, content, now);
        bare.under(stack.mark(), merged.public_digest(config).as_deref())
    }
}
