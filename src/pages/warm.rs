//! Stores a page for every location before anyone has asked for it. It counts no visit.

use std::rc::Rc;

use url::Url;

use super::fill::filler::{Filler, Unfilled};
use super::fill::keep::Kept;
use super::origin::proxy::{ProxyError, Route};
use super::store::lookup::Lookup;
use super::store::reserve::{NotReserved, ReserveTier};
use super::store::tiers::{Tiers, suits_shared_tiers};
use super::visit::request::{Asker, Visit};
use crate::cache::{Entry, Reason, Tier};
use crate::failure::Fault;
use crate::http::{ClientAddress, Headers, Request};
use crate::purge::{Fitness, Judged};
use crate::stores::{Backends, Stored};

/// What a desktop browser sends for a page. A crawler's name would get another page from some sites.
const BROWSER: [(&str, &str); 6] = [
    (
        "accept",
        "text/html,application/xhtml+xml,application/xml;q=0.9,image/avif,image/webp,image/apng,*/*;q=0.8,application/signed-exchange;v=b3;q=0.7",
    ),
    ("accept-language", "en-US,en;q=0.9"),
    (
        "user-agent",
        "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/150.0.0.0 Safari/537.36 Weir-Warm",
    ),
    ("sec-fetch-dest", "document"),
    ("sec-fetch-mode", "navigate"),
    ("upgrade-insecure-requests", "1"),
];

/// Whose variant is stored.
pub struct Audience {
    /// As `Accept-Language` has it.
    pub language: Option<String>,
    pub country: Option<String>,
    /// The caller's. It goes to the origin as a visitor's does, so that a page which shows it is not stored.
    pub address: Option<ClientAddress>,
}

/// A page that the reserve has now.
pub struct Warmed {
    pub entry: Rc<Entry>,
    /// False if it had a fresh copy already, so that the origin was not asked.
    pub was_fetched: bool,
}

/// Why the reserve does not have a page.
pub enum NotWarmed {
    Unfilled(Unfilled),
    /// It may be cached, but only a 200 goes to the shared tiers.
    Status(u16),
    Asset,
    NotReserved(NotReserved),
}

impl From<Reason> for NotWarmed {
    fn from(reason: Reason) -> Self {
        Self::Unfilled(Unfilled::Refused { reason, status: None })
    }
}

/// Fetches pages into the reserve.
pub struct Warmer {
    pub(super) backends: Rc<Backends>,
    pub(super) tiers: Rc<Tiers>,
    pub(super) filler: Rc<Filler>,
    pub(super) reserve: Rc<ReserveTier>,
}

impl Warmer {
    /// The caller has just renewed the tag cache, since a purge is often what came last.
    pub async fn warm(&self, url: Url, audience: &Audience) -> Result<Warmed, NotWarmed> {
        let visit = Rc::new(self.visit(url, audience)?);
        if self.tiers.is_paused_by_now().await {
            return Err(Reason::Paused.into());
        }
        let mut lookup = Lookup::default();
        match lookup.note(self.tiers.find(Tier::Reserve, &visit).await) {
            Stored::Entry(entry) => lookup.consider(self.tiers.judge(&visit, entry, Tier::Reserve).await),
            Stored::Absent => {}
            Stored::Unreachable => return Err(NotWarmed::NotReserved(NotReserved::Failed(Fault::Timeout))),
        }
        if let Some(copy) = lookup.best.as_ref().filter(|copy| self.will_last(copy)) {
            return Ok(Warmed { entry: copy.entry.clone(), was_fetched: false });
        }
        let entry = match self.filler.refill(&visit, lookup, None).await.map_err(NotWarmed::Unfilled)? {
            Kept::Done(entry) => entry,
            Kept::Skipped(reason) | Kept::Refused(reason) => return Err(reason.into()),
            Kept::CutShort => return Err(Reason::OriginError.into()),
            Kept::Overtaken => return Err(Reason::Purged.into()),
        };
        match entry.head.status {
            200 if suits_shared_tiers(&visit, &entry.head) => {}
            200 => return Err(NotWarmed::Asset),
            status => return Err(NotWarmed::Status(status)),
        }
        self.reserve.store(&visit, &entry).await.map_err(NotWarmed::NotReserved)?;
        Ok(Warmed { entry, was_fetched: true })
    }

    fn visit(&self, url: Url, audience: &Audience) -> Result<Visit, NotWarmed> {
        let (settings, mut headers) = (&self.backends.settings, Headers::default());
        BROWSER.into_iter().for_each(|(name, value)| headers.append(name, value));
        if let Some(language) = &audience.language {
            headers.set("accept-language", language.clone());
        }
        if let Some(address) = audience.address {
            address.write(&mut headers);
        }
        let country = audience.country.clone();
        let request =
            Request { locate: Box::new(move || country.clone()), ..Request::new("GET", url, headers) };
        let unrouted = |error: ProxyError| NotWarmed::Unfilled(Unfilled::Unanswered(error));
        let route = Route::of(&request, &settings.pages).map_err(unrouted)?;
        let visit = Visit::of(request, route, settings).map_err(|refused| refused.2)?;
        Ok(Visit { asker: Asker::Warmer, ..visit })
    }

    /// Whether the copy is fresh, with at least half of its lifetime left.
    fn will_last(&self, copy: &Judged) -> bool {
        let deadlines = &copy.entry.head.deadlines;
        copy.fitness == Fitness::Fresh
            && copy.verdict.is_verified
            && self.backends.now() + deadlines.lifetime() / 2 <= deadlines.fresh_until
    }
}
