//! Guesses whether a URL's answer can be shared. A wrong guess costs a call, never a wrong page.

use crate::cache::{BoundedMap, Reason};
use crate::pages::rules::freshness::is_missing;
use crate::pages::visit::request::Visit;
use crate::time::{MINUTE, Millis, is_within};

/// How long a URL whose answer could not be shared is expected to stay that way.
const MEMORY: Millis = 10 * MINUTE;

/// What kind of answer the origin last gave for a URL.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LastAnswer {
    Shareable,
    /// A 404 that could be shared, which does not show that the page needs no cookie.
    Missing,
    Unshareable,
    /// A redirect that could not be stored.
    Redirect,
    /// Its headers allowed storing it, but its body did not.
    BadBody(Reason),
}

impl LastAnswer {
    pub fn shareable(status: u16) -> Self {
        if is_missing(status) { Self::Missing } else { Self::Shareable }
    }
}

/// By page key, the last answer and its time.
pub struct Predictor(BoundedMap<(LastAnswer, Millis)>);

impl Predictor {
    pub fn new() -> Self {
        Self(BoundedMap::new(4096))
    }

    pub fn last_answer(&self, visit: &Visit, now: Millis) -> Option<LastAnswer> {
        let (answer, at) = self.0.get(&visit.page.key)?;
        (answer == LastAnswer::Shareable || is_within(at, MEMORY, now)).then_some(answer)
    }

    pub fn expects_uncacheable(&self, visit: &Visit, now: Millis) -> bool {
        self.last_answer(visit, now).map_or(visit.looks_like_an_asset, |answer| {
            !matches!(answer, LastAnswer::Shareable | LastAnswer::Missing)
        })
    }

    pub fn note(&self, visit: &Visit, answer: LastAnswer, now: Millis) {
        self.0.set(&visit.page.key, (answer, now));
    }
}
