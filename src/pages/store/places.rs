//! Keeps each URL to `MAX_VARIANTS` variants in memory and the Cache API. The places go to those that are used most.

use std::rc::Rc;

use crate::cache::{BoundedMap, Head};
use crate::hashes::hash64;
use crate::pages::visit::request::Visit;
use crate::stores::Backends;
use crate::time::{HOUR, Millis};

/// Uses count half as much after this, so a variant that is no longer used loses its place.
const HALF_LIFE: Millis = HOUR;
/// The variants without a place whose uses are counted.
const MOST_WAITING: usize = 16;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Place {
    None,
    /// It was free.
    Taken,
    /// A variant that is used less had it.
    Won,
}

#[derive(Clone, Copy)]
struct Usage {
    variant: u64,
    uses: u32,
    place: Place,
}

/// The variants of one URL, the most recently used last.
#[derive(Clone, Default)]
struct Family {
    variants: Vec<Usage>,
    halved_at: Millis,
}

impl Family {
    fn count_use(&mut self, variant: u64, now: Millis) {
        let halvings = now.saturating_sub(self.halved_at) / HALF_LIFE;
        if halvings > 0 {
            self.variants.iter_mut().for_each(|own| own.uses >>= halvings.min(31));
            self.variants.retain(|own| own.uses > 0);
            self.halved_at = now;
        }
        let known = self.variants.extract_if(.., |own| own.variant == variant).next();
        let usage = known.unwrap_or(Usage { variant, uses: 0, place: Place::None });
        self.variants.push(Usage { uses: usage.uses.saturating_add(1), ..usage });
        let waiting = || self.variants.iter().filter(|own| own.place == Place::None);
        if waiting().count() > MOST_WAITING {
            let least_used = waiting().min_by_key(|own| own.uses).map(|own| own.variant);
            self.variants.retain(|own| Some(own.variant) != least_used);
        }
    }

    fn usage(&self, variant: u64) -> Option<&Usage> {
        self.variants.iter().find(|own| own.variant == variant)
    }

    /// The place that the variant has or can get, and the variant that would lose it.
    fn offer(&self, variant: u64, most: usize) -> (Place, Option<u64>) {
        let (uses, place) = self.usage(variant).map_or((0, Place::None), |own| (own.uses, own.place));
        let holders = || self.variants.iter().filter(|own| own.place != Place::None);
        match holders().min_by_key(|own| own.uses) {
            _ if place != Place::None => (place, None),
            _ if holders().count() < most => (Place::Taken, None),
            Some(weakest) if weakest.uses < uses => (Place::Won, Some(weakest.variant)),
            _ => (Place::None, None),
        }
    }

    fn take(&mut self, variant: u64, most: usize, now: Millis) -> bool {
        if self.usage(variant).is_none() {
            self.count_use(variant, now);
        }
        let (place, loser) = self.offer(variant, most);
        for own in &mut self.variants {
            if own.variant == variant {
                own.place = place;
            } else if Some(own.variant) == loser {
                own.place = Place::None;
            }
        }
        place != Place::None
    }
}

/// By URL, the variants that this isolate has been asked for.
pub struct Places {
    backends: Rc<Backends>,
    families: BoundedMap<Family>,
}

impl Places {
    pub fn new(backends: Rc<Backends>) -> Self {
        Self { backends, families: BoundedMap::new(1024) }
    }

    /// Counts a use of the variant, and says whether it has a place or could take one.
    pub fn ask(&self, visit: &Visit, head: &Head) -> bool {
        let asked = self.with_family(visit, head, |family, variant, most| {
            family.count_use(variant, self.backends.now());
            family.offer(variant, most).0 != Place::None
        });
        asked.unwrap_or(true)
    }

    /// Gives the variant a place if it can have one, and says whether it has one now.
    pub fn take(&self, visit: &Visit, head: &Head) -> bool {
        let now = self.backends.now();
        self.with_family(visit, head, |family, variant, most| family.take(variant, most, now)).unwrap_or(true)
    }

    /// Whether the variant took its place from another.
    pub fn has_won(&self, visit: &Visit, head: &Head) -> bool {
        self.with_family(visit, head, |family, variant, _| family.usage(variant).map(|own| own.place))
            == Some(Some(Place::Won))
    }

    /// `None` for a page that is no variant.
    fn with_family<R>(
        &self,
        visit: &Visit,
        head: &Head,
        work: impl FnOnce(&mut Family, u64, usize) -> R,
    ) -> Option<R> {
        let (settings, values) =
            (&self.backends.settings, head.variant.as_ref().map(|variant| &*variant.values));
        if values.is_none() && !visit.has_audience {
            return None;
        }
        let variant = hash64(&[&visit.page.key, values.unwrap_or_default()].concat());
        let most = usize::from(settings.pages.max_variants);
        Some(self.families.update(&visit.family(head.status, settings), |family| work(family, variant, most)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_place_goes_to_a_variant_that_is_used_more_and_is_freed_when_uses_fade() {
        let mut family = Family::default();
        let mut visit = |variant, now| {
            family.count_use(variant, now);
            family.take(variant, 2, now)
        };
        let answers = [1, 1, 1, 2, 3, 3, 2].map(|variant| visit(variant, HOUR));
        assert_eq!(answers, [true, true, true, true, false, true, false]);
        // Those that come once each never push out one that is on its way to a place.
        assert!((10..100).all(|variant| !visit(variant, HOUR)));
        assert!(visit(2, HOUR));
        assert!(visit(4, 3 * HOUR));
        assert!(family.variants.len() <= 2 + MOST_WAITING);
    }
}
