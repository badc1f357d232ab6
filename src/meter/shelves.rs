//! Many small values in one object, at little more than no row write for each change.
//!
//! The values that have changed lately are saved in the object's state row, which every call writes anyway.
//! When there are too many, those that belong on the fullest shelf are moved to it, in one row.

use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::failure::Fault;
use crate::hashes::hash64;
use crate::json;
use crate::ports::ObjectStorage;
use crate::time::Millis;

/// So many values for each shelf may wait in the state row. A write then moves about twice as many.
const RECENT_FOR_A_SHELF: u64 = 8;
/// A row may have 2 MB.
const LARGEST_SHELF: usize = 1_500_000;

/// A kind of value that has shelves of its own.
pub trait Shelved: Serialize + DeserializeOwned {
    /// How the names of its rows begin.
    const ROWS: &str;
    /// How many rows it has. With more, more fits, and the state row is larger.
    const SHELVES: u64;

    /// For how long it is kept unchanged.
    fn life(&self) -> Millis;

    /// Drops what it can do without, on a shelf that is too large; and more with each of `halvings`.
    fn shrink(&mut self, _halvings: u32) {}
}

/// By key, the value and when it was last changed.
type Shelf<T> = BTreeMap<String, (T, Millis)>;

/// The caller saves the state row after any change.
#[derive(Serialize, Deserialize)]
#[serde(bound = "T: Shelved")]
pub struct Shelves<T> {
    recent: Shelf<T>,
    /// The shelves that have been read from storage, by their numbers.
    #[serde(skip)]
    loaded: BTreeMap<u64, Shelf<T>>,
}

impl<T> Default for Shelves<T> {
    fn default() -> Self {
        Self { recent: Shelf::new(), loaded: BTreeMap::new() }
    }
}

impl<T: Shelved> Shelves<T> {
    fn shelf_of(key: &str) -> u64 {
        hash64(key) % T::SHELVES
    }

    fn row(number: u64) -> String {
        format!("{}:{number}", T::ROWS)
    }

    fn shelf(&mut self, number: u64, storage: &dyn ObjectStorage) -> Result<&mut Shelf<T>, Fault> {
        let stored =
            if self.loaded.contains_key(&number) { None } else { storage.get_json(&Self::row(number))? };
        Ok(self.loaded.entry(number).or_insert_with(|| stored.unwrap_or_default()))
    }

    pub fn get(&mut self, key: &str, storage: &dyn ObjectStorage) -> Result<Option<&T>, Fault> {
        let shelf = if self.recent.contains_key(key) {
            &self.recent
        } else {
            self.shelf(Self::shelf_of(key), storage)?
        };
        Ok(shelf.get(key).map(|(value, _)| value))
    }

    /// Sets values together, so that no shelf is written twice for them.
    pub fn set(
        &mut self,
        values: impl IntoIterator<Item = (String, T)>,
        storage: &dyn ObjectStorage,
        now: Millis,
    ) -> Result<(), Fault> {
        self.recent.extend(values.into_iter().map(|(key, value)| (key, (value, now))));
        while self.recent.len() as u64 > RECENT_FOR_A_SHELF * T::SHELVES {
            let mut counts = BTreeMap::<_, usize>::new();
            self.recent.keys().for_each(|key| *counts.entry(Self::shelf_of(key)).or_default() += 1);
            let (fullest, _) = counts.into_iter().max_by_key(|(_, count)| *count).unwrap_or_default();
            self.shelve(fullest, storage, now)?;
        }
        Ok(())
    }

    /// Sets a value, and leaves nothing of the earlier one in storage.
    pub fn overwrite(
        &mut self,
        key: &str,
        value: T,
        storage: &dyn ObjectStorage,
        now: Millis,
    ) -> Result<(), Fault> {
        self.recent.insert(key.to_owned(), (value, now));
        self.shelve(Self::shelf_of(key), storage, now)
    }

    fn shelve(&mut self, number: u64, storage: &dyn ObjectStorage, now: Millis) -> Result<(), Fault> {
        let moved = Vec::from_iter(self.recent.extract_if(.., |key, _| Self::shelf_of(key) == number));
        let shelf = self.shelf(number, storage)?;
        shelf.extend(moved);
        // On a shelf that is too large, the values shrink, and then ever more of the idlest go.
        let mut halvings = None;
        loop {
            let life = |value: &T| value.life().checked_shr(halvings.unwrap_or(0)).unwrap_or(0);
            shelf.retain(|_, (value, changed_at)| now.saturating_sub(*changed_at) < life(value));
            let text = json::to_string(shelf);
            if text.len() <= LARGEST_SHELF {
                return storage.put(&Self::row(number), text.as_bytes());
            }
            let next = halvings.map_or(0, |so_far| so_far + 1);
            shelf.values_mut().for_each(|(value, _)| value.shrink(next));
            halvings = Some(next);
        }
    }
}
