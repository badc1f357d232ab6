//! Repeats the answer to a keyless record read for up to a second, without parsing the URL or
//! building a header. That work is most of what a memory hit costs.

use std::any::Any;
use std::cell::{OnceCell, RefCell};
use std::rc::Rc;

use bytes::Bytes;
use xxhash_rust::xxh64::xxh64;

use crate::cache::{AllowedOrigins, Backing, Entry, Outcome, Seq};
use crate::http::{Headers, Request, Response};
use crate::names::Shop;
use crate::purge::Purges;
use crate::time::{Millis, NEVER, SECOND};
use crate::usage::{Repeats, Reporter};

/// With `LARGEST_BODY`, this bounds what shortcuts can keep alive past the memory tier to 4 MiB.
const SLOTS: usize = 128;
const LARGEST_BODY: usize = 32 << 10;

/// An answer that is ready to be repeated.
///
/// It may answer only a GET of its URL without `Authorization` or `X-API-Key`: with the body if
/// there is no `If-None-Match`, and with a 304 if that is exactly its ETag.
pub struct Shortcut {
    pub headers: Headers,
    pub body: Bytes,
    /// The caller counts each answer here.
    pub repeats: Rc<Repeats>,
    /// For the platform to keep its own form of the headers in.
    pub prepared: OnceCell<Box<dyn Any>>,
    url: String,
    term: std::ops::Range<Millis>,
    head: Seq,
}

/// A read's answer that could become a shortcut, with what its response does not show.
pub struct Offer {
    url: String,
    entry: Rc<Entry>,
    body: Bytes,
    /// When a timed release may change it.
    until: Millis,
}

impl Offer {
    /// Offers an anonymous read's public `body`, if it was a memory hit that anyone may have.
    pub fn of(
        request: &Request,
        entry: &Rc<Entry>,
        outcome: Outcome,
        body: &Bytes,
        until: Option<Millis>,
    ) -> Option<Self> {
        let is_for_anyone = entry.head.record.as_ref().is_some_and(|about| {
            about.allowed_origins == AllowedOrigins::Listed(Vec::new())
                && about.backing == Backing::Recorded
                && about.blob.is_none()
        });
        (is_for_anyone && outcome == Outcome::MEMORY_HIT && body.len() <= LARGEST_BODY).then(|| Self {
            url: request.url.as_str().to_owned(),
            entry: entry.clone(),
            body: body.clone(),
            until: until.unwrap_or(NEVER),
        })
    }
}

/// An isolate's shortcuts, each in the slot of its URL's hash.
pub struct Shortcuts {
    purges: Rc<Purges>,
    reporter: Rc<Reporter>,
    slots: RefCell<Vec<Slot>>,
}

#[derive(Clone, Default)]
struct Slot {
    /// The hash of the last URL that was offered.
    offered: Option<u64>,
    kept: Option<Rc<Shortcut>>,
}

fn hash_of(url: &str) -> u64 {
    xxh64(url.as_bytes(), 0)
}

impl Shortcuts {
    pub fn new(purges: Rc<Purges>, reporter: Rc<Reporter>) -> Self {
        Self { purges, reporter, slots: RefCell::new(vec![Slot::default(); SLOTS]) }
    }

    /// Makes a shortcut of the offer. It ends before `Age` changes, the entry goes stale, a release starts, or the tag cache is due to be renewed.
    pub fn keep(&self, Offer { url, entry, body, until }: Offer, response: &Response, now: Millis) {
        let (hash, mut slots) = (hash_of(&url), self.slots.borrow_mut());
        let Some(slot) = slots.get_mut(hash as usize % SLOTS) else { return };
        // Another URL used this slot last. With so many URLs, a shortcut would cost more than it saved.
        if slot.offered.replace(hash).is_some_and(|other| other != hash) {
            return;
        }
        let deadlines = &entry.head.deadlines;
        let next_second = now + SECOND - now.saturating_sub(deadlines.born_at) % SECOND;
        let term = now..next_second.min(deadlines.fresh_until).min(until).min(self.purges.renewal_due_at());
        let shop = entry.head.record.as_ref().and_then(|about| about.shop.as_ref()).map_or("", Shop::as_str);
        let Some(repeats) = self.reporter.expect_repeats(shop, body.len() as u64, now) else { return };
        let mut headers = response.headers.clone();
        headers.set("content-type", entry.head.headers.get("content-type").unwrap_or_default().to_owned());
        let (prepared, head) = (OnceCell::new(), self.purges.head());
        slot.kept = Some(Rc::new(Shortcut { headers, body, repeats, prepared, url, term, head }));
    }

    pub fn find(&self, url: &str, now: Millis) -> Option<Rc<Shortcut>> {
        let slots = self.slots.borrow();
        let shortcut = slots.get(hash_of(url) as usize % SLOTS)?.kept.as_ref()?;
        let is_good =
            shortcut.url == url && shortcut.term.contains(&now) && shortcut.head == self.purges.head();
        (is_good && shortcut.repeats.is_open()).then(|| shortcut.clone())
    }
}
