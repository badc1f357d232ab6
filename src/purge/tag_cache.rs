//! What an isolate knows of the purge log, and the question that keeps that current.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use super::log::{Changes, Marker, Older, Question};
use super::{Covered, Mode, log};
use crate::cache::Seq;
use crate::names::Tag;
use crate::stores::{LogReader, Rider};
use crate::time::Millis;

/// The markers that come with an isolate's first query. On a quiet site they are all that there are.
const FIRST_MARKERS: u64 = 16;
/// With tags of at most 256 bytes, a few MiB at worst.
const MOST_TAGS: usize = 8192;

/// What an isolate knows of the purge log. Answers from D1 may be absorbed in any order.
#[derive(Default)]
pub struct TagCache {
    /// Each is right as of `head`.
    markers: HashMap<Tag, Marker>,
    /// Every purge after this one is in `markers`, so an entry stamped since needs no lookup at all.
    complete_after: Seq,
    head: Seq,
    floor: Seq,
    are_pages_paused: bool,
    /// When the newest absorbed query was sent.
    asked_at: Option<Millis>,
    /// The oldest stamp that has needed a lookup since older markers were last read.
    oldest_wanted: Option<Seq>,
}

impl TagCache {
    pub fn head(&self) -> Seq {
        self.head
    }

    pub fn are_pages_paused(&self) -> bool {
        self.are_pages_paused
    }

    pub fn asked_at(&self) -> Option<Millis> {
        self.asked_at
    }

    fn absorb(&mut self, changes: Changes, asked_at: Millis) {
        let is_first = self.asked_at.is_none();
        let is_newest = changes.state.head >= self.head;
        let leaves_gap = changes.state.head > self.head
            && (changes.state.floor > self.head
                || changes.complete_after.is_none_or(|after| after > self.head));
        let is_full = self.markers.len() + changes.markers.len() > MOST_TAGS;
        if is_first || leaves_gap || (is_full && is_newest) {
            self.markers.clear();
            self.complete_after = changes.state.head;
        } else if is_full || changes.state.head < self.complete_after {
            // Its tags may have been purged again in a stretch that this cache has not seen.
            return;
        }
        for (tag, marker) in changes.markers {
            self.markers.entry(tag).or_default().raise(marker);
        }
        if let Some((after, _)) = changes.older.filter(|(_, up_to)| *up_to >= self.complete_after) {
            self.complete_after = self.complete_after.min(after);
        }
        if is_newest {
            self.are_pages_paused = changes.state.are_pages_paused;
        }
        self.head = self.head.max(changes.state.head);
        self.floor = self.floor.max(changes.state.floor);
        // Not the later of the two: after the clock steps back, that would lie in the future for good.
        self.asked_at = Some(asked_at);
    }

    /// The tags that must be looked up before an entry with this stamp can be judged.
    pub fn unknown(&self, tags: &[Tag], stamp: Seq) -> Vec<Tag> {
        if self.asked_at.is_some() && (stamp >= self.complete_after || stamp < self.floor) {
            return Vec::new();
        }
        tags.iter()
            .filter(|tag| tag.layer_name().is_none() && !self.markers.contains_key(tag))
            .cloned()
            .collect()
    }

    /// The same for a copy that is yet to be read.
    pub fn unknown_at_worst(&self, tags: &[Tag]) -> Vec<Tag> {
        self.unknown(tags, self.floor)
    }

    pub fn note_lookup(&mut self, stamp: Seq) {
        self.oldest_wanted = Some(self.oldest_wanted.map_or(stamp, |oldest| oldest.min(stamp)));
    }

    /// Where the cache ends, if markers from before that would have spared a lookup, and it has room for them.
    pub fn take_wanted(&mut self) -> Option<Seq> {
        let is_wanted = self.oldest_wanted.take()?.max(self.floor) < self.complete_after;
        (is_wanted && self.markers.len() < MOST_TAGS / 2).then_some(self.complete_after)
    }

    pub fn covering(&self, tags: &[Tag], stamp: Seq) -> Option<Covered> {
        if stamp >= self.head {
            return None;
        }
        let mut all = Marker { hard: self.floor, ..Marker::default() };
        for marker in tags.iter().filter_map(|tag| self.markers.get(tag)) {
            all.raise(*marker);
        }
        let mode = Mode::STRONGEST_FIRST.into_iter().find(|mode| all.of(*mode) > stamp)?;
        Some(Covered { mode, by: Some(all.soft.max(all.expire).max(all.hard)) })
    }
}

/// An isolate's one tag cache. Every query renews it.
#[derive(Clone, Default)]
pub struct SharedTagCache(pub(super) Rc<RefCell<TagCache>>);

impl SharedTagCache {
    /// Asks for the purges that the cache lacks, for the markers of `tags`, and for `older` ones.
    pub(super) fn rider_for(&self, tags: &[Tag], older: Option<Older>, now: Millis) -> Rider {
        let (cache, tags) = (self.0.clone(), tags.to_vec());
        let after = cache.borrow().asked_at.map(|_| cache.borrow().head);
        let older = older.or(after.is_none().then_some(Older { up_to: None, most: FIRST_MARKERS }));
        Rider {
            statements: log::changes(Question { after, tags: &tags, older }),
            absorb: Box::new(move |state, results| {
                cache
                    .borrow_mut()
                    .absorb(Changes::read(state, results, Question { after, tags: &tags, older }), now);
            }),
        }
    }
}

impl LogReader for SharedTagCache {
    fn rider(&self, now: Millis) -> Rider {
        self.rider_for(&[], None, now)
    }
}
