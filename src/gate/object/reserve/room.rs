//! Which copies leave the reserve, so that it stays within its bounds.

use super::index::Item;
use crate::gate::listing::{MOST_COPIES, Seconds};

/// What one call may do to make room.
pub struct Bounds<'a> {
    /// What the copies that stay may take.
    pub bytes: u64,
    /// How many expired copies leave although there is room.
    pub most_expired: usize,
    pub most_leaving: usize,
    /// The least used are looked for among so many, spread over the whole list, so that no call takes long.
    pub sample: usize,
    /// Whether a copy that has not expired must stay.
    pub spares: &'a dyn Fn(&Item) -> bool,
}

/// The copies that a new one replaces: its own earlier copy, and those from when its page varied otherwise. If its family
/// is full, also the oldest variants that `gives_way` lets go, and `None` if those are too few.
pub fn replaced_by<'a>(
    new: &Item,
    copies: impl Iterator<Item = &'a Item>,
    most_variants: usize,
    gives_way: impl Fn(&Item) -> bool,
) -> Option<Vec<Item>> {
    let (mut replaced, mut family): (Vec<Item>, Vec<Item>) = copies
        .filter(|old| old.page == new.page || old.family == new.family)
        .partition(|old| old.page == new.page && (old.id == new.id || old.varied != new.varied));
    family.retain(|old| old.family == new.family);
    let surplus = (family.len() + 1).saturating_sub(most_variants);
    family.retain(gives_way);
    replaced.extend(family.get(..surplus)?);
    Some(replaced)
}

/// The expired copies, and then the least used, that must leave `held` for the rest to have room for one more; and
/// whether those are enough. `score` says how much a page is used.
pub fn evict(
    held: Vec<&Item>,
    bounds: &Bounds,
    now: Seconds,
    mut score: impl FnMut(u64) -> f32,
) -> (Vec<Item>, bool) {
    let (mut count, mut bytes) = (held.len(), held.iter().map(|item| u64::from(item.bytes)).sum::<u64>());
    let is_full = |count, bytes| bytes > bounds.bytes || count >= MOST_COPIES;
    let (expired, mut others): (Vec<&Item>, Vec<&Item>) =
        held.into_iter().partition(|item| item.keep_until <= now);
    others.retain(|item| is_full(count, bytes) && !(bounds.spares)(item));
    let step = others.len().div_ceil(bounds.sample).max(1);
    let mut sample = Vec::from_iter(others.into_iter().skip(now as usize % step).step_by(step));
    // The bits of a positive float sort as the float does. Of equals, the oldest comes first.
    sample.sort_by_cached_key(|item| score(item.page).to_bits());

    let mut leaving = Vec::new();
    for item in expired.into_iter().chain(sample).take(bounds.most_leaving) {
        if !is_full(count, bytes) && (now < item.keep_until || leaving.len() >= bounds.most_expired) {
            break;
        }
        (count, bytes) = (count - 1, bytes - u64::from(item.bytes));
        leaving.push(*item);
    }
    (leaving, !is_full(count, bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ids(items: &[Item]) -> Vec<u64> {
        items.iter().map(|item| item.id).collect()
    }

    #[test]
    fn expired_copies_leave_first_and_then_the_least_used() {
        // Page 3 has expired, and a page's score is its id.
        let items = [5, 3, 1, 4, 2].map(|id| Item {
            id,
            page: id,
            bytes: 10,
            keep_until: if id == 3 { 100 } else { 200 },
            ..Item::default()
        });
        let cases = [
            (50, 0, 9, vec![], true),
            (50, 2, 9, vec![3], true),
            (25, 0, 9, vec![3, 1, 2], true),
            (25, 0, 2, vec![3, 1], false),
            (0, 0, 9, vec![3, 1, 2, 4, 5], true),
        ];
        for (bytes, most_expired, most_leaving, expected, has_room) in cases {
            let bounds = Bounds { bytes, most_expired, most_leaving, sample: 64, spares: &|_| false };
            let (leaving, is_enough) = evict(items.iter().collect(), &bounds, 100, |page| page as f32);
            assert_eq!((ids(&leaving), is_enough), (expected, has_room), "{bytes} bytes");
        }
    }

    #[test]
    fn the_number_of_copies_is_bounded_too() {
        let items = vec![Item { bytes: 1, keep_until: 1, ..Item::default() }; MOST_COPIES];
        let bounds =
            Bounds { bytes: u64::MAX, most_expired: 0, most_leaving: 9, sample: 64, spares: &|_| false };
        assert_eq!(evict(items.iter().collect(), &bounds, 0, |_| 1.0).0.len(), 1);
    }

    #[test]
    fn a_copy_replaces_its_earlier_self_another_way_to_vary_and_the_oldest_variant() {
        let item = |id, page, family, varied| Item { id, page, family, varied, ..Item::default() };
        let held = [item(1, 10, 7, 1), item(2, 10, 7, 1), item(3, 11, 7, 0), item(4, 12, 8, 0)];
        // The first variant does not give way.
        let cases = [
            (item(2, 10, 7, 1), 3, Some(vec![2])),
            (item(5, 10, 7, 1), 4, Some(vec![])),
            (item(5, 10, 7, 1), 3, Some(vec![2])),
            (item(5, 10, 7, 1), 1, None),
            (item(5, 10, 7, 2), 3, Some(vec![1, 2])),
            (item(5, 13, 9, 0), 1, Some(vec![])),
        ];
        for (new, most_variants, expected) in cases {
            let replaced = replaced_by(&new, held.iter(), most_variants, |old| old.id != 1);
            assert_eq!(replaced.as_deref().map(ids), expected);
        }
    }
}
