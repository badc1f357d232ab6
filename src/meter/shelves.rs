//! Many keys' rate windows in one object, at little more than no row write for each charge.
//!
//! The windows that have changed lately are saved in the object's state row, which every call writes anyway.
//! When there are too many, those that belong on the fullest shelf are moved to it, in one row.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::access::limits::windows::Windows;
use crate::failure::Fault;
use crate::hashes::hash64;
use crate::json;
use crate::ports::ObjectStorage;
use crate::time::{DAY, MINUTE, Millis};

const SHELVES: u64 = 32;
const MOST_RECENT: usize = 128;
/// A row may have 2 MB. The free plan's requests cannot fill this, even with a key for each.
const LARGEST_SHELF: usize = 1_500_000;
/// A key's own Meter may still be charged for so long after a deploy, by isolates of the earlier release.
const HANDOVER: Millis = 10 * MINUTE;

/// By public key, the windows and when they were last changed.
type Shelf = BTreeMap<String, (Windows, Millis)>;

#[derive(Default, Serialize, Deserialize)]
pub struct Shelves {
    recent: Shelf,
    /// When the object took over from a release, under which each key's own Meter kept its windows.
    taken_over_at: Option<Millis>,
    /// The shelves that have been read from storage, by their rows' names.
    #[serde(skip)]
    loaded: BTreeMap<String, Shelf>,
}

fn row_of(key: &str) -> String {
    format!("keys:1:{}", hash64(key) % SHELVES)
}

impl Shelves {
    pub fn taken_over(now: Millis) -> Self {
        Self { taken_over_at: Some(now), ..Self::default() }
    }

    /// Whether a key from `created_at` may have charges in its own Meter that still count.
    pub fn may_have_own(&self, created_at: Millis, now: Millis) -> bool {
        self.taken_over_at.is_some_and(|at| created_at < at + HANDOVER && now < at + HANDOVER + DAY)
    }

    fn shelf(&mut self, row: String, storage: &dyn ObjectStorage) -> Result<&mut Shelf, Fault> {
        let stored = if self.loaded.contains_key(&row) { None } else { storage.get_json(&row)? };
        Ok(self.loaded.entry(row).or_insert_with(|| stored.unwrap_or_default()))
    }

    pub fn get(&mut self, key: &str, storage: &dyn ObjectStorage) -> Result<Option<Windows>, Fault> {
        if let Some((windows, _)) = self.recent.get(key) {
            return Ok(Some(windows.clone()));
        }
        Ok(self.shelf(row_of(key), storage)?.get(key).map(|(windows, _)| windows.clone()))
    }

    /// The caller saves the state row.
    pub fn set(
        &mut self,
        key: &str,
        windows: Windows,
        storage: &dyn ObjectStorage,
        now: Millis,
    ) -> Result<(), Fault> {
        self.recent.insert(key.to_owned(), (windows, now));
        if self.recent.len() <= MOST_RECENT {
            return Ok(());
        }
        let mut by_row = BTreeMap::<_, Vec<_>>::new();
        for key in self.recent.keys() {
            by_row.entry(row_of(key)).or_default().push(key.clone());
        }
        let (row, keys) = by_row.into_iter().max_by_key(|(_, keys)| keys.len()).unwrap_or_default();
        let moved = Vec::from_iter(keys.iter().filter_map(|key| self.recent.remove_entry(key)));
        let shelf = self.shelf(row.clone(), storage)?;
        shelf.extend(moved);
        // After a day nothing in them counts. On a shelf that is still too large, the idlest keys start afresh.
        let mut longest_idle = DAY + 2 * HANDOVER;
        loop {
            shelf.retain(|_, (_, changed_at)| now.saturating_sub(*changed_at) < longest_idle);
            let text = json::to_string(shelf);
            if text.len() <= LARGEST_SHELF {
                return storage.put(&row, text.as_bytes());
            }
            longest_idle /= 2;
        }
    }
}
