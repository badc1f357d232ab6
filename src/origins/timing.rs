//! How long origins take to begin their answers, as daily counts.

use crate::stores::{Counter, Counters};
use crate::time::Millis;

/// The bands of time that answers are counted in, each by its upper end.
pub const BANDS: [(Option<Millis>, &str); 5] =
    [(Some(100), "100"), (Some(300), "300"), (Some(1000), "1000"), (Some(3000), "3000"), (None, "more")];

/// One kind of origin, by the group that its counts are in.
#[derive(Clone, Copy)]
pub struct Timing(pub &'static str);

impl Timing {
    pub const PAGES: Self = Self("pageOrigin");
    pub const RECORDS: Self = Self("recordOrigin");
    /// The sum, over fresh hits, of what the origin took for the page that was served.
    pub const SAVED: Counter = Counter(Self::PAGES.0, "saved");

    /// The sum of all its answers' times.
    pub const fn total(self) -> Counter {
        Counter(self.0, "ms")
    }

    pub fn add(self, counters: &Counters, took: Millis) {
        let band = BANDS.into_iter().find(|(end, _)| end.is_none_or(|end| took <= end));
        band.into_iter().for_each(|(_, name)| counters.add(Counter(self.0, name), 1));
        counters.add(self.total(), took);
    }
}
