//! Keeps each URL to `MAX_VARIANTS` variants in memory and the Cache API.

use crate::cache::{BoundedMap, Head};
use crate::hashes::hash64;
use crate::pages::visit::request::Visit;
use crate::settings::Settings;
use crate::time::{HOUR, Millis};

/// How long a variant holds its place.
const TERM: Millis = HOUR;

#[derive(Clone, Copy)]
struct Place {
    variant: u64,
    taken_at: Millis,
}

/// By URL, the variants that this isolate has stored.
pub struct Places(BoundedMap<Vec<Place>>);

impl Places {
    pub fn new() -> Self {
        Self(BoundedMap::new(1024))
    }

    pub fn has_room(&self, visit: &Visit, head: &Head, settings: &Settings, now: Millis) -> bool {
        self.if_room(visit, head, settings, now, |_, _| {})
    }

    /// Gives the variant a place if one is free, and says whether it has one now.
    pub fn take(&self, visit: &Visit, head: &Head, settings: &Settings, now: Millis) -> bool {
        self.if_room(visit, head, settings, now, Vec::push)
    }

    fn if_room(
        &self,
        visit: &Visit,
        head: &Head,
        settings: &Settings,
        now: Millis,
        on_free_place: impl FnOnce(&mut Vec<Place>, Place),
    ) -> bool {
        let (url, values) =
            (visit.plain_key(settings), head.variant.as_ref().map(|variant| &*variant.values));
        if values.is_none() && url == visit.page.key {
            return true;
        }
        let variant = hash64(&[&visit.page.key, values.unwrap_or_default()].concat());
        self.0.update(&visit.family(head.status, settings), |places| {
            places.retain(|place| now < place.taken_at + TERM);
            if places.iter().any(|place| place.variant == variant) {
                return true;
            }
            let has_room = places.len() < usize::from(settings.pages.max_variants);
            if has_room {
                on_free_place(places, Place { variant, taken_at: now });
            }
            has_room
        })
    }
}
