//! URLs that this isolate has retired by itself, without a purge.

use crate::cache::BoundedMap;
use crate::origins::GRACE_AFTER_404;
use crate::pages::visit::address::Address;
use crate::purge::Mode;
use crate::time::Millis;

/// Why a URL's copies are retired.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cause {
    /// A request has changed it. They can still stand in.
    Changed,
    /// It is a 404 now. They can stand in for some minutes more.
    Missing,
    /// It is gone for good, or has turned private. They are never served again.
    Withdrawn,
}

/// For each cause, the moment up to which the copies that were fetched are retired.
#[derive(Clone, Copy, Default)]
struct Retirement {
    changed: Option<Millis>,
    missing: Option<Millis>,
    withdrawn: Option<Millis>,
}

/// By URL, its retirements.
pub struct Retirements(BoundedMap<Retirement>);

impl Retirements {
    pub fn new() -> Self {
        Self(BoundedMap::new(4096))
    }

    fn of(&self, address: &Address) -> Option<Retirement> {
        // Working out the tag costs more than the rest of a hit's checks.
        if self.0.is_empty() {
            return None;
        }
        // What changes a page changes its navigation data. That one of them is missing or private says nothing of the other.
        let changed = address.page().and_then(|page| self.0.get(page.url_tag().as_str())?.changed);
        let own = self.0.get(address.url_tag().as_str()).unwrap_or_default();
        Some(Retirement { changed: own.changed.max(changed), ..own })
    }

    pub fn retire(&self, address: &Address, cause: Cause, now: Millis) {
        let until = Some(self.fetch_time(address, now));
        self.0.update(address.url_tag().as_str(), |retirement| match cause {
            Cause::Changed => retirement.changed = until,
            Cause::Withdrawn => retirement.withdrawn = until,
            Cause::Missing => {
                // What an earlier 404 has retired gets no more time from this one.
                retirement.withdrawn = retirement.withdrawn.max(retirement.missing);
                retirement.missing = until;
            }
        });
    }

    /// Why a copy from `fetched_at` is retired, by the gravest cause.
    pub fn cause(&self, address: &Address, fetched_at: Millis, now: Millis) -> Option<Cause> {
        let Retirement { changed, missing, withdrawn } = self.of(address)?;
        let settled = missing.filter(|since| now >= since + GRACE_AFTER_404);
        let causes = [
            (withdrawn.max(settled), Cause::Withdrawn),
            (missing, Cause::Missing),
            (changed, Cause::Changed),
        ];
        causes.into_iter().find(|(until, _)| Some(fetched_at) <= *until).map(|(_, cause)| cause)
    }

    pub fn covering(&self, address: &Address, fetched_at: Millis, now: Millis) -> Option<Mode> {
        let cause = self.cause(address, fetched_at, now)?;
        Some(if cause == Cause::Withdrawn { Mode::Hard } else { Mode::Expire })
    }

    /// The time to give a fetch that begins now. It is after the last retirement even if the clock has not moved since.
    pub fn fetch_time(&self, address: &Address, now: Millis) -> Millis {
        let last = self.of(address).and_then(|own| own.changed.max(own.missing).max(own.withdrawn));
        last.map_or(now, |last| now.max(last + 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::Settings;

    fn cart() -> Address {
        Address::parse("/cart", &Settings::parse(&Vec::new())).unwrap()
    }

    #[test]
    fn a_fetch_after_a_retirement_survives_it_while_the_clock_stands_still() {
        let (address, retirements) = (cart(), Retirements::new());
        let before = retirements.fetch_time(&address, 7);
        retirements.retire(&address, Cause::Withdrawn, 7);
        let after = retirements.fetch_time(&address, 7);
        assert_eq!([before, after].map(|at| retirements.covering(&address, at, 7)), [Some(Mode::Hard), None]);
    }

    #[test]
    fn a_lesser_cause_never_brings_a_copy_back() {
        for later in [Cause::Changed, Cause::Missing] {
            let (address, retirements) = (cart(), Retirements::new());
            retirements.retire(&address, Cause::Withdrawn, 10);
            retirements.retire(&address, later, 20);
            let modes = [5, 15].map(|at| retirements.covering(&address, at, 20));
            assert_eq!(modes, [Some(Mode::Hard), Some(Mode::Expire)], "{later:?}");
        }
    }

    #[test]
    fn after_a_404_a_copy_can_stand_in_for_ten_minutes() {
        let (address, retirements) = (cart(), Retirements::new());
        retirements.retire(&address, Cause::Missing, 10);
        let modes = [9, 10].map(|late| retirements.covering(&address, 5, GRACE_AFTER_404 + late));
        assert_eq!(modes, [Some(Mode::Expire), Some(Mode::Hard)]);
    }
}
