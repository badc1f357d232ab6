use std::rc::Rc;

use super::Mode;
use crate::cache::{Entry, Outcome, Reason, Seq, Status, Tier};
use crate::time::Millis;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Covered {
    /// The strongest mode among the purges that cover it.
    pub mode: Mode,
    /// The newest of them, unless the copy is retired by something other than a marker in the log.
    pub by: Option<Seq>,
}

#[derive(Clone, Copy, Debug)]
pub struct Verdict {
    pub covered: Option<Covered>,
    /// False if D1 did not answer, so that a purge may have been missed.
    pub is_verified: bool,
}

impl Verdict {
    pub const CLEAR: Self = Self { covered: None, is_verified: true };
}

/// What a copy is good for, from least to most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fitness {
    /// Nothing but its validators, if it is not purged.
    Unusable,
    /// Standing in for an origin that fails.
    Fallback,
    /// Being served while it is refreshed.
    Stale,
    /// Being served.
    Fresh,
}

/// A copy, weighed against its deadlines and the purge log.
#[derive(Clone)]
pub struct Judged {
    pub entry: Rc<Entry>,
    pub tier: Tier,
    pub verdict: Verdict,
    pub fitness: Fitness,
}

impl Judged {
    pub fn new(entry: Rc<Entry>, tier: Tier, verdict: Verdict, now: Millis) -> Self {
        let deadlines = &entry.head.deadlines;
        let by_age = if now < deadlines.fresh_until {
            Fitness::Fresh
        } else if now < deadlines.stale_until {
            Fitness::Stale
        } else if now < deadlines.fallback_until {
            Fitness::Fallback
        } else {
            Fitness::Unusable
        };
        let by_purge = match verdict.covered.map(|covered| covered.mode) {
            None => Fitness::Fresh,
            Some(Mode::Soft) => Fitness::Stale,
            Some(Mode::Expire) => Fitness::Fallback,
            Some(Mode::Hard) => Fitness::Unusable,
        };
        Self { entry, tier, verdict, fitness: by_age.min(by_purge) }
    }

    pub fn is_servable(&self) -> bool {
        self.fitness >= Fitness::Stale
    }

    pub fn is_purged(&self) -> bool {
        self.verdict.covered.is_some()
    }

    /// The newest logged purge that covers it.
    pub fn retired_by(&self) -> Option<Seq> {
        self.verdict.covered?.by
    }

    pub fn reason(&self) -> Reason {
        match self.fitness {
            _ if self.is_purged() => Reason::Purged,
            _ if !self.verdict.is_verified => Reason::Unverified,
            Fitness::Fresh => Reason::Fresh,
            _ => Reason::Expired,
        }
    }

    /// How it is labelled if it is served as it stands.
    pub fn outcome(&self) -> Outcome {
        let status = if self.fitness == Fitness::Fresh { Status::Hit } else { Status::Stale };
        Outcome::new(status, self.tier, self.reason())
    }

    /// The more useful of two copies; of equals, the one fetched later, and then `other`.
    pub fn or_better(self, other: Option<Self>) -> Self {
        let rank = |copy: &Self| (copy.fitness, copy.entry.head.deadlines.fetched_at);
        other.filter(|other| rank(other) >= rank(&self)).unwrap_or(self)
    }
}
