//! Tells an origin's own, current answer from one that Cloudflare gave in its place.

use std::rc::Rc;

use super::error_page::Author;
use super::notices::{Notice, Notices, Subject};
use crate::cache::Reason;
use crate::hashes::hash64;
use crate::http::Headers;
use crate::names::Tag;
use crate::purge::log;
use crate::sql::Rows;
use crate::stores::Backends;
use crate::time::Millis;

pub const MEND_A_LOOP: &str = "have the site take its host and scheme from X-Forwarded-Host and X-Forwarded-Proto \
    (for WordPress, install Weir's plugin), or give PAGE_ORIGIN_URL a host and scheme that it does not redirect from";

pub struct Origins {
    pub backends: Rc<Backends>,
    notices: Rc<Notices>,
}

/// The latest moment at which a Cloudflare zone can have stored the answer, if it comes from that
/// zone's cache unchecked.
pub fn cached_at(headers: &Headers, received_at: Millis) -> Option<Millis> {
    let is_unchecked =
        |status: &str| ["hit", "stale", "updating"].iter().any(|own| own.eq_ignore_ascii_case(status));
    let age = headers.age().filter(|_| headers.list("cf-cache-status").any(is_unchecked))?;
    Some(received_at.saturating_sub(age))
}

impl Origins {
    pub fn new(backends: Rc<Backends>, notices: Rc<Notices>) -> Self {
        Self { backends, notices }
    }

    /// Keeps the health route told. `origin` tells one of a subject's origins from the others.
    pub fn note(&self, subject: Subject, origin: &str, author: Author) {
        match author {
            Author::Cloudflare(page) => self.notices.raise(subject, Notice::ErrorPage(page, hash64(origin))),
            Author::Origin => self.notices.clear(subject, origin),
            Author::Unknown => {}
        }
    }

    pub fn note_loop(&self, host: &str) {
        self.notices.raise(Subject::Redirects, Notice::Loop(hash64(host)));
    }

    /// A host that serves pages is not caught in a loop as a whole.
    pub fn note_page(&self, host: &str) {
        self.notices.clear(Subject::Redirects, host);
    }

    /// Why an answer from another zone's cache may not be stored, if any of `tags` was purged after
    /// `cached_at`, or D1 cannot say.
    pub async fn doubt(&self, tags: &[Tag], cached_at: Option<Millis>) -> Option<Reason> {
        match self.backends.db().read(vec![log::purged_since(tags, cached_at?)]).await {
            Ok(synced) => Rows::of(&synced.results, 0).first().map(|_| Reason::OlderThanPurge),
            Err(_) => Some(Reason::Unverified),
        }
    }
}
