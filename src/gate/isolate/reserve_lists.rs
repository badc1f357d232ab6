//! What an isolate has heard of each shard's reserve.
//!
//! An old list lacks the newest pages. That costs a hit, and never gives a wrong answer.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use super::digest_cache::DigestCache;
use crate::gate::listing::{Listed, Listing, MOST_COPIES, seconds};
use crate::gate::protocol::News;
use crate::stores::Backends;
use crate::time::{Millis, is_within};

/// How far a list goes.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Extent {
    varied: Vec<Vec<String>>,
    up_to: u64,
    /// When it was last known to be complete.
    heard_at: Option<Millis>,
    /// Whether the last answer came from a Gate that has a reserve which works.
    is_open: bool,
}

#[derive(Default)]
struct List {
    /// Sorted by page.
    copies: Listing,
    extent: Extent,
}

impl List {
    fn add(&mut self, newer: &[Listed], now: Millis) {
        if newer.is_empty() {
            return;
        }
        // The sort keeps equals in their order, so the newest of each id comes first.
        let copies = &mut self.copies.0;
        copies.splice(..0, newer.iter().rev().copied());
        copies.sort_by_key(|copy| (copy.page, copy.id));
        copies.dedup_by_key(|copy| (copy.page, copy.id));
        copies.retain(|copy| seconds(now) < copy.keep_until);
        // Only an isolate that has missed word of very many evictions has more.
        if copies.len() > 2 * MOST_COPIES {
            *self = Self::default();
        }
    }
}

/// By shard, the copies that its reserve is known to hold.
pub struct ReserveLists {
    backends: Rc<Backends>,
    digest: Rc<DigestCache>,
    lists: RefCell<BTreeMap<u64, List>>,
}

impl ReserveLists {
    pub fn new(backends: Rc<Backends>, digest: Rc<DigestCache>) -> Self {
        Self { backends, digest, lists: RefCell::default() }
    }

    fn with<R>(&self, shard: u64, work: impl FnOnce(&mut List) -> R) -> R {
        work(self.lists.borrow_mut().entry(shard).or_default())
    }

    /// Whether a copy that the list lacks is not worth asking for. That lasts as long as KV's digest is trusted, for each
    /// shard that there is, since each is heard from that much less often.
    pub fn is_trusted(&self, shard: u64) -> bool {
        let heard_at = self.with(shard, |list| list.extent.heard_at);
        let trust = self.digest.trust() * self.backends.settings.gate_shards;
        heard_at.is_some_and(|at| is_within(at, trust, self.backends.now()))
    }

    /// Whether the shard is known to take pages.
    pub fn is_open(&self, shard: u64) -> bool {
        self.with(shard, |list| list.extent.is_open)
    }

    pub fn heard_up_to(&self, shard: u64) -> u64 {
        self.with(shard, |list| list.extent.up_to)
    }

    /// Each list of headers that some copy varies on.
    pub fn varied(&self, shard: u64) -> Vec<Vec<String>> {
        self.with(shard, |list| list.extent.varied.clone())
    }

    /// The copies of the page whose key has this hash, in all its variants.
    pub fn find(&self, shard: u64, page: u64) -> Vec<Listed> {
        let (page, now) = (page as u32, seconds(self.backends.now()));
        self.with(shard, |List { copies: Listing(copies), .. }| {
            let from = copies.iter().skip(copies.partition_point(|copy| copy.page < page));
            from.take_while(|copy| copy.page == page).filter(|copy| now < copy.keep_until).copied().collect()
        })
    }

    /// Corrects the list by what a read has shown.
    pub fn correct(&self, shard: u64, copy: Listed) {
        self.with(shard, |list| list.add(&[copy], self.backends.now()));
    }

    /// Takes in the answer to a call that asked for news `after` a number. Without news the shard has no reserve to ask, until another answer has some.
    pub fn hear(&self, shard: u64, news: Option<News>, after: u64, asked_at: Millis) {
        self.with(shard, |list| {
            let Some(News { listing, up_to, is_complete, varied }) = news else {
                *list = List::default();
                list.extent.heard_at = Some(asked_at);
                return;
            };
            // The list has started afresh since, and this would leave a gap in it.
            if after > list.extent.up_to {
                return;
            }
            (list.extent.heard_at, list.extent.is_open) = (is_complete.then_some(asked_at), true);
            // Answers may overtake each other.
            if up_to >= list.extent.up_to {
                (list.extent.up_to, list.extent.varied) = (up_to, varied);
                list.add(&listing.0, self.backends.now());
            }
        });
    }

    /// The list, with its copies as bytes.
    pub fn snapshot(&self, shard: u64) -> (Extent, Vec<u8>) {
        self.with(shard, |list| (list.extent.clone(), list.copies.as_bytes().to_vec()))
    }

    /// Takes another isolate's list, as far as that is newer.
    pub fn take_shared(&self, shard: u64, extent: Extent, copies: impl FnOnce() -> Listing) {
        self.with(shard, |list| {
            if extent.up_to > list.extent.up_to {
                list.copies = copies();
            }
            if (extent.up_to, extent.heard_at) > (list.extent.up_to, list.extent.heard_at) {
                list.extent = extent;
            }
        });
    }
}
