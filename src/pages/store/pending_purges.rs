//! The purges that a site has asked for and that D1 does not have yet. They hold in this isolate meanwhile.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};

use crate::backoff::Backoff;
use crate::names::Tag;
use crate::time::{Millis, SECOND};

/// Between two writes for one site. What is asked for in between goes into the next.
pub const PAUSE: Millis = SECOND;
const LONGEST_PAUSE: Millis = 16 * SECOND;
/// Longer than a write can take, since an isolate may never learn how one ended.
const WRITE_TERM: Millis = 6 * SECOND;
const MOST_SITES: usize = 256;

/// The host of a site that has its own origin. `None` is the one site behind all hosts.
pub type Site = Option<String>;

pub fn all_pages(site: &Site) -> Tag {
    Tag::prefix(&format!("{}/", site.as_deref().unwrap_or_default()))
}

#[derive(Clone, Copy)]
struct Asked {
    at: Millis,
    serial: u64,
}

#[derive(Default)]
struct Queue {
    tags: HashMap<Tag, Asked>,
    last_serial: u64,
    /// The pause after the last write, which is longer if that failed.
    backoff: Backoff,
    /// Holds while a write is under way.
    writing: Backoff,
}

impl Queue {
    fn is_paused(&self, now: Millis) -> bool {
        self.backoff.holds(now) || self.writing.holds(now)
    }

    fn is_due(&self, now: Millis) -> bool {
        !self.tags.is_empty() && !self.is_paused(now)
    }
}

/// The tags of one write.
pub struct Batch {
    pub tags: Vec<Tag>,
    up_to: u64,
    started_at: Millis,
}

#[derive(Default)]
pub struct PendingPurges(RefCell<BTreeMap<Site, Queue>>);

impl PendingPurges {
    /// Says whether there was room. More tags than one page may have become a purge of the site's pages.
    pub fn add(&self, site: &Site, tags: Vec<Tag>, now: Millis) -> bool {
        let mut queues = self.0.borrow_mut();
        queues.retain(|_, queue| !queue.tags.is_empty() || queue.is_paused(now));
        if queues.len() >= MOST_SITES && !queues.contains_key(site) {
            return false;
        }
        let queue = queues.entry(site.clone()).or_default();
        queue.last_serial += 1;
        let asked = Asked { at: now, serial: queue.last_serial };
        queue.tags.extend(tags.into_iter().map(|tag| (tag, asked)));
        if queue.tags.len() > Tag::MOST_PER_ENTRY {
            queue.tags = [(all_pages(site), asked)].into();
        }
        true
    }

    pub fn covers(&self, tags: &[Tag], fetched_at: Millis) -> bool {
        let queues = self.0.borrow();
        let mut open = queues.values().filter(|queue| !queue.tags.is_empty());
        open.any(|queue| {
            tags.iter().any(|tag| queue.tags.get(tag).is_some_and(|asked| fetched_at <= asked.at))
        })
    }

    pub fn has(&self, site: &Site) -> bool {
        self.0.borrow().get(site).is_some_and(|queue| !queue.tags.is_empty())
    }

    pub fn first_due(&self, now: Millis) -> Option<Site> {
        let queues = self.0.borrow();
        queues.iter().find(|(_, queue)| queue.is_due(now)).map(|(site, _)| site.clone())
    }

    /// What is to be written now, unless the site's pause has not ended.
    pub fn start(&self, site: &Site, now: Millis) -> Option<Batch> {
        let mut queues = self.0.borrow_mut();
        let queue = queues.get_mut(site).filter(|queue| queue.is_due(now))?;
        queue.writing = Backoff::of(WRITE_TERM, now);
        Some(Batch { tags: queue.tags.keys().cloned().collect(), up_to: queue.last_serial, started_at: now })
    }

    pub fn finish(&self, site: &Site, batch: Batch, was_written: bool) {
        let mut queues = self.0.borrow_mut();
        let Some(queue) = queues.get_mut(site) else { return };
        if was_written {
            queue.tags.retain(|_, asked| asked.serial > batch.up_to);
        }
        queue.writing = Backoff::default();
        queue.backoff = match was_written {
            true => Backoff::of(PAUSE, batch.started_at),
            false => queue.backoff.doubled(2 * PAUSE, LONGEST_PAUSE, batch.started_at),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tags(names: &[&str]) -> Vec<Tag> {
        names.iter().map(|name| Tag::named(name).unwrap()).collect()
    }

    #[test]
    fn a_tag_that_is_asked_for_again_during_its_write_goes_into_the_next() {
        let pending = PendingPurges::default();
        pending.add(&None, tags(&["a", "b"]), 5);
        assert_eq!([5, 6].map(|fetched_at| pending.covers(&tags(&["b"]), fetched_at)), [true, false]);
        let first = pending.start(&None, 5).unwrap();
        pending.add(&None, tags(&["a"]), 5);
        assert!(pending.start(&None, 5 + PAUSE).is_none(), "one write at a time");
        pending.finish(&None, first, true);
        assert!(!pending.covers(&tags(&["b"]), 0) && pending.start(&None, 4 + PAUSE).is_none());
        assert_eq!(pending.start(&None, 5 + PAUSE).unwrap().tags, tags(&["a"]));
    }

    #[test]
    fn what_was_not_written_is_tried_again_and_too_many_tags_become_the_whole_site() {
        let (pending, site) = (PendingPurges::default(), Some("a.test".to_owned()));
        pending.add(&site, tags(&["a"]), 0);
        pending.finish(&site, pending.start(&site, 0).unwrap(), false);
        assert_eq!([PAUSE, 2 * PAUSE].map(|now| pending.first_due(now)), [None, Some(site.clone())]);
        pending.add(&site, (0..1000).map(|tag| Tag::named(&tag.to_string()).unwrap()).collect(), 0);
        assert_eq!(pending.start(&site, 2 * PAUSE).unwrap().tags, [Tag::prefix("a.test/")]);
    }
}
