use std::rc::Rc;

use super::shared_tier::Seen;
use crate::cache::{Entry, Tier};
use crate::pages::rules::variants;
use crate::pages::visit::request::Visit;
use crate::purge::{Fitness, Judged};
use crate::stores::Stored;
use crate::time::Millis;

/// What one tier held for a visit.
pub struct Found {
    pub own: Stored,
    /// What it has under the page's key, if that is another visitor's variant.
    pub other_variant: Option<Rc<Entry>>,
}

/// What the tiers held for one visit.
#[derive(Clone, Default)]
pub struct Lookup {
    pub best: Option<Judged>,
    pub seen: Seen,
    /// The shared tiers that were not read, since they had nothing to serve. They may have a copy that can stand in.
    pub skipped: Vec<Tier>,
    /// What the page's own key holds, if that is another visitor's variant.
    pub other_variant: Option<Rc<Entry>>,
}

impl Lookup {
    pub fn of(copy: Judged) -> Self {
        let mut lookup = Self::default();
        lookup.consider(copy);
        lookup
    }

    pub fn consider(&mut self, copy: Judged) {
        self.seen.retired_by = self.seen.retired_by.max(copy.retired_by());
        self.best = Some(copy.or_better(self.best.take()));
    }

    /// Notes the other variant, and gives the visitor's own.
    pub fn note(&mut self, found: Found) -> Stored {
        self.other_variant = found.other_variant.or(self.other_variant.take());
        found.own
    }

    /// A lookup that has yet to read what this one skipped, and has found nothing.
    pub fn unread(&self) -> Self {
        Self { skipped: self.skipped.clone(), ..Self::default() }
    }

    pub fn has(&self, fitness: Fitness) -> bool {
        self.best.as_ref().is_some_and(|copy| copy.fitness >= fitness)
    }

    /// For how long the best copy was fresh when it was fetched.
    pub fn lifetime(&self) -> Option<Millis> {
        self.best.as_ref().map(|copy| copy.entry.head.deadlines.lifetime())
    }

    /// The key by which visitors share a fetch: their variant's if that is known, and otherwise the page's.
    pub fn lease_key(&self, visit: &Visit) -> String {
        let own = self.best.as_ref().map(|copy| &copy.entry).filter(|entry| entry.head.variant.is_some());
        let varied = own.or(self.other_variant.as_ref());
        varied.map_or_else(|| visit.page.key.clone(), |entry| variants::key_beside(entry, visit))
    }
}
