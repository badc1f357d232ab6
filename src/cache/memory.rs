use std::cell::RefCell;
use std::rc::Rc;

use quick_cache::Weighter;
use quick_cache::unsync::Cache;

use super::Entry;
use crate::settings::Settings;
use crate::time::{Millis, is_within};

/// The isolate's own tier, bounded in bytes.
pub struct Memory {
    entries: RefCell<Cache<String, Kept, ByBytes>>,
    ttl: Millis,
}

/// Whether a copy is to be compared with the slower tiers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Check {
    NotYet,
    Due,
}

#[derive(Clone)]
struct Kept {
    entry: Rc<Entry>,
    /// `None` once it has been set aside.
    since: Option<Millis>,
}

#[derive(Clone)]
struct ByBytes;

impl Weighter<String, Kept> for ByBytes {
    fn weight(&self, key: &String, held: &Kept) -> u64 {
        // Text counts twice: an entry read from an envelope keeps the head's JSON alive as well.
        const PER_STRING: usize = 48;
        const PER_ENTRY: usize = 1024;
        let Entry { head, body, .. } = &*held.entry;
        let tags = head.tags.iter().map(|tag| tag.as_str().len());
        let headers = head.headers.iter().map(|(name, value)| name.len() + value.len());
        let text: usize =
            tags.chain(headers).chain([key.len(); 2]).map(|length| 2 * length + PER_STRING).sum();
        // A record grows by its public view and its compiled IP rules.
        let bodies = if head.record.is_some() { 3 } else { 1 };
        (PER_ENTRY + text + bodies * body.len()) as u64
    }
}

impl Memory {
    pub fn new(settings: &Settings) -> Self {
        const TYPICAL_ENTRY: u64 = 8192;
        let capacity = if settings.memory_ttl == 0 { 0 } else { settings.memory_bytes };
        let entries = Cache::with_weighter((capacity / TYPICAL_ENTRY).max(1) as usize, capacity, ByBytes);
        Self { entries: RefCell::new(entries), ttl: settings.memory_ttl }
    }

    /// The entry, and whether it has been here for longer than `MEMORY_TTL`.
    pub fn get(&self, key: &str, now: Millis) -> Option<(Rc<Entry>, Check)> {
        let entries = self.entries.borrow();
        let held = entries.get(key)?;
        Some((
            held.entry.clone(),
            if is_within(held.since?, self.ttl, now) { Check::NotYet } else { Check::Due },
        ))
    }

    /// The entry, without counting as a use of it.
    pub fn last_known(&self, key: &str) -> Option<Rc<Entry>> {
        self.entries.borrow().peek(key).map(|held| held.entry.clone())
    }

    pub fn put(&self, key: &str, entry: Rc<Entry>, now: Millis) {
        self.entries.borrow_mut().insert(key.to_owned(), Kept { entry, since: Some(now) });
    }

    /// From now on only `last_known` gives it.
    pub fn set_aside(&self, key: &str) {
        if let Some(mut held) = self.entries.borrow_mut().get_mut(key) {
            held.since = None;
        }
    }

    pub fn remove(&self, key: &str) {
        self.entries.borrow_mut().remove(key);
    }
}
