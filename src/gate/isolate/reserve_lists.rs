//! What an isolate has heard of each shard's reserve. It shares that with its location through the Cache API.
//!
//! An old list lacks the newest pages. That costs a hit, and never gives a wrong answer.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use super::digest_cache::DigestCache;
use crate::backoff::Backoff;
use crate::cache::{Deadlines, Entry, Head, LONGEST_LIFE};
use crate::gate::listing::{Listed, Listing, MOST_COPIES, seconds};
use crate::gate::protocol::News;
use crate::json;
use crate::stores::{Backends, Stored};
use crate::time::{Millis, SECOND, is_within};

/// After a look in the Cache API, the location is unlikely to have a newer list this soon.
const RECALL_PAUSE: Millis = 10 * SECOND;

#[derive(Default)]
struct List {
    /// Sorted by page.
    copies: Listing,
    varied: Vec<Vec<String>>,
    up_to: u64,
    /// When it was last known to be complete.
    heard_at: Option<Millis>,
    /// Whether the last answer came from a Gate that has a reserve which works.
    is_open: bool,
    shared_at: Option<Millis>,
    recalled: Backoff,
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

    /// Whether a copy that the list lacks is not worth asking for. That lasts as long as KV's digest is trusted.
    pub fn is_trusted(&self, shard: u64) -> bool {
        let heard_at = self.with(shard, |list| list.heard_at);
        heard_at.is_some_and(|at| is_within(at, self.digest.trust(), self.backends.now()))
    }

    /// Whether the shard is known to take pages.
    pub fn is_open(&self, shard: u64) -> bool {
        self.with(shard, |list| list.is_open)
    }

    pub fn heard_up_to(&self, shard: u64) -> u64 {
        self.with(shard, |list| list.up_to)
    }

    /// Each list of headers that some copy varies on.
    pub fn varied(&self, shard: u64) -> Vec<Vec<String>> {
        self.with(shard, |list| list.varied.clone())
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

    /// Takes in the answer to a call. Without news the shard has no reserve to ask, until another answer has some.
    pub fn hear(&self, shard: u64, news: Option<News>, asked_at: Millis) {
        self.with(shard, |list| {
            list.is_open = news.is_some();
            let Some(News { listing, up_to, is_complete, varied }) = news else {
                *list = List { heard_at: Some(asked_at), shared_at: list.shared_at, ..List::default() };
                return;
            };
            // Answers may overtake each other.
            if up_to >= list.up_to {
                (list.up_to, list.varied) = (up_to, varied);
                list.add(&listing.0, self.backends.now());
            }
            list.heard_at = is_complete.then_some(asked_at);
        });
    }

    fn key(&self, shard: u64) -> String {
        let settings = &self.backends.settings;
        format!("{}:reserve:{shard}/{}", settings.cache_version, settings.gate_shards)
    }

    /// Leaves the list for the location's other isolates, behind the response: with each digest, or else at its pace.
    pub fn share(&self, shard: u64, host: &str, is_with_digest: bool) {
        let now = self.backends.now();
        let entry = self.with(shard, |list| {
            let is_due = is_with_digest
                || list.shared_at.is_none_or(|at| !is_within(at, self.digest.trust() / 4, now));
            if !is_due {
                return None;
            }
            list.shared_at = Some(now);
            // An old list is still worth having, since only what has changed since then need be sent.
            let fetched_at = list.heard_at.unwrap_or(0);
            let deadlines = Deadlines { fetched_at, keep_until: now + LONGEST_LIFE, ..Deadlines::default() };
            let mut head = Head { key: self.key(shard), stamp: list.up_to, deadlines, ..Head::default() };
            if list.is_open {
                head.headers.set("vary", json::to_string(&list.varied));
            }
            Some(Entry::new(head, list.copies.as_bytes().to_vec().into()))
        });
        if let Some(entry) = entry {
            let (backends, host) = (self.backends.clone(), host.to_owned());
            self.backends.spawn(async move { backends.edge_put(&host, &entry.head.key, &entry).await });
        }
    }

    /// Takes the location's list, if this isolate has none that it trusts and that one is newer.
    pub async fn recall(&self, shard: u64, host: &str) {
        if self.is_trusted(shard) || self.with(shard, |list| list.recalled.holds(self.backends.now())) {
            return;
        }
        let stored = self.backends.edge_get(host, &self.key(shard)).await;
        self.with(shard, |list| {
            list.recalled = Backoff::of(RECALL_PAUSE, self.backends.now());
            let Stored::Entry(entry) = stored else { return };
            let Head { stamp: up_to, deadlines: Deadlines { fetched_at, .. }, headers, .. } = &entry.head;
            let varied = headers.get("vary").and_then(|varied| serde_json::from_str(varied).ok());
            if *up_to > list.up_to {
                (list.copies, list.up_to) = (Listing::from_bytes(&entry.body), *up_to);
                list.varied = varied.clone().unwrap_or_default();
            }
            if *up_to == list.up_to && list.heard_at < Some(*fetched_at) {
                (list.heard_at, list.is_open) = (Some(*fetched_at), varied.is_some());
            }
        });
    }
}
