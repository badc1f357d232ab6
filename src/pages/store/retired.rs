//! URLs that this isolate has retired by itself, without a purge.

use crate::cache::BoundedMap;
use crate::pages::visit::address::Address;
use crate::purge::Mode;
use crate::time::Millis;

#[derive(Clone, Copy)]
struct Retirement {
    /// Copies fetched up to this moment are retired.
    until: Millis,
    mode: Mode,
}

/// By URL, its latest retirement.
pub struct Retirements(BoundedMap<Retirement>);

impl Retirements {
    pub fn new() -> Self {
        Self(BoundedMap::new(4096))
    }

    fn of(&self, address: &Address) -> Option<Retirement> {
        // Working out the tag costs more than the rest of a hit's checks.
        if self.0.is_empty() { None } else { self.0.get(address.url_tag().as_str()) }
    }

    pub fn retire(&self, address: &Address, mode: Mode, now: Millis) {
        self.0.set(address.url_tag().as_str(), Retirement { until: self.fetch_time(address, now), mode });
    }

    pub fn covering(&self, address: &Address, fetched_at: Millis) -> Option<Mode> {
        self.of(address).filter(|retirement| fetched_at <= retirement.until).map(|retirement| retirement.mode)
    }

    /// The time to give a fetch that begins now. It is after the last retirement even if the clock has not moved since.
    pub fn fetch_time(&self, address: &Address, now: Millis) -> Millis {
        self.of(address).map_or(now, |retirement| now.max(retirement.until + 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::Settings;

    #[test]
    fn a_fetch_after_a_retirement_survives_it_while_the_clock_stands_still() {
        let address = Address::parse("/cart", &Settings::parse(&Vec::new())).unwrap();
        let retirements = Retirements::new();
        let before = retirements.fetch_time(&address, 7);
        retirements.retire(&address, Mode::Hard, 7);
        let after = retirements.fetch_time(&address, 7);
        assert_eq!([before, after].map(|at| retirements.covering(&address, at)), [Some(Mode::Hard), None]);
    }
}
