//! The list of the copies in one object's reserve.
//!
//! Each copy's row has a label that describes it and names the rows that have left, so storing a page takes one
//! row. The whole list is saved only now and then, as a checkpoint, and the labels of later rows bring that up to date.

use std::collections::BTreeSet;

use bytemuck::{Pod, Zeroable};
use bytes::Buf;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh64::xxh64;

use crate::cache::Seq;
use crate::failure::Fault;
use crate::gate::listing::{Listed, Seconds};
use crate::gate::protocol::Offer;
use crate::json;
use crate::ports::ReserveTable;

const CHECKPOINT_ROW: u64 = 0;
/// The first byte of a label and of the checkpoint.
const VERSION: u8 = 1;
/// A page with a longer one is left out of the hottest.
const LONGEST_URL: usize = 1024;
/// The evictions that are remembered, for isolates that have yet to hear of them.
const MOST_EVICTED: usize = 256;

/// One copy, or with no `bytes`, word that it was evicted. It is stored as it lies in memory.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Item {
    /// Its row. Later rows have higher numbers.
    pub number: u64,
    /// The hashes of its own key, and of its page's.
    pub id: u64,
    pub page: u64,
    pub stamp: Seq,
    /// Short hashes of the name under which variants share `MAX_VARIANTS`, and of the headers that it varies on.
    pub family: u32,
    pub varied: u32,
    pub bytes: u32,
    pub fetched_at: Seconds,
    pub serve_until: Seconds,
    pub keep_until: Seconds,
}

impl Item {
    pub fn listed(&self) -> Listed {
        let Self { stamp, serve_until, keep_until, .. } = *self;
        Listed { stamp, page: self.page as u32, id: self.id as u32, serve_until, keep_until }
    }
}

/// The short hash of a list of header names.
pub fn hash_of(varied: &[String]) -> u32 {
    xxh64(varied.join(",").as_bytes(), 0) as u32
}

/// What a label or the checkpoint holds besides its items.
#[derive(Default, Serialize, Deserialize)]
struct Notes {
    last: u64,
    removed: BTreeSet<u64>,
    varied: Vec<Vec<String>>,
    url: Option<String>,
}

/// The version, a checksum of the rest, the length of the notes, the notes as JSON, and the items.
fn encode(notes: &Notes, items: &[Item]) -> Vec<u8> {
    let notes = json::to_string(notes);
    let rest = [&(notes.len() as u32).to_le_bytes(), notes.as_bytes(), bytemuck::cast_slice(items)].concat();
    [&[VERSION][..], &xxh64(&rest, 0).to_le_bytes(), &rest].concat()
}

fn decode(bytes: &[u8]) -> Option<(Notes, Vec<Item>)> {
    let mut rest = bytes.strip_prefix(&[VERSION])?;
    if rest.try_get_u64_le().ok()? != xxh64(rest, 0) {
        return None;
    }
    let length = rest.try_get_u32_le().ok()?;
    let (notes, items) = rest.split_at_checked(length as usize)?;
    Some((serde_json::from_str(std::str::from_utf8(notes).ok()?).ok()?, bytemuck::pod_collect_to_vec(items)))
}

/// The URL of the copy in a row, which only its label has.
pub fn url_of(table: &dyn ReserveTable, number: u64) -> Result<Option<String>, Fault> {
    let label = table.labels_after(number.saturating_sub(1), 1)?.pop().filter(|(found, _)| *found == number);
    Ok(label.and_then(|(_, label)| decode(&label)?.0.url))
}

/// Every copy, and the latest evictions.
pub struct Index {
    /// In the order of their numbers.
    items: Vec<Item>,
    /// Each list of headers that some copy varies on.
    varied: Vec<Vec<String>>,
    last: u64,
    /// The rows that are newer than the checkpoint.
    unsaved: usize,
    /// The rows that have left since the checkpoint. Each label names them all, since any earlier one may have left too.
    removed: BTreeSet<u64>,
}

impl Index {
    /// Without a checkpoint that it can read, it reads every label, and makes one.
    pub fn load(table: &dyn ReserveTable) -> Result<Self, Fault> {
        let checkpoint = table.get(CHECKPOINT_ROW)?.and_then(|row| decode(&row));
        let (Notes { last, varied, .. }, items) = checkpoint.unwrap_or_default();
        let mut index = Self { items, varied, last, unsaved: 0, removed: BTreeSet::new() };
        for (number, label) in table.labels_after(last, u32::MAX)? {
            // A row that cannot be read is listed as expired, so that it is deleted.
            let unreadable = || (Notes::default(), vec![Item { number, bytes: 1, ..Item::default() }]);
            let (notes, items) = decode(&label).unwrap_or_else(unreadable);
            index.removed.extend(notes.removed);
            index.append(number, &items, notes.varied);
        }
        index.forget();
        if index.is_due() {
            index.save(table)?;
        }
        Ok(index)
    }

    fn append(&mut self, number: u64, items: &[Item], varied: Vec<Vec<String>>) {
        self.items.extend(items);
        for names in varied {
            if !self.varied.contains(&names) {
                self.varied.push(names);
            }
        }
        (self.last, self.unsaved) = (number, self.unsaved + 1);
    }

    fn forget(&mut self) {
        self.items.retain(|item| item.bytes == 0 || !self.removed.contains(&item.number));
    }

    /// Oldest first.
    pub fn copies(&self) -> impl DoubleEndedIterator<Item = &Item> + Clone {
        self.items.iter().filter(|item| item.bytes > 0)
    }

    /// The copies and evictions after a number.
    pub fn after(&self, number: u64) -> &[Item] {
        self.items.get(self.items.partition_point(|item| item.number <= number)..).unwrap_or_default()
    }

    pub fn varied(&self) -> &[Vec<String>] {
        &self.varied
    }

    /// The highest number that a row has had.
    pub fn last(&self) -> u64 {
        self.last
    }

    /// Writes a copy's row, and deletes those that are `leaving`. Its number must be above `last`.
    pub fn add(
        &mut self,
        table: &dyn ReserveTable,
        copy: Item,
        Offer { varied, url, .. }: Offer,
        page: &[u8],
        leaving: &[Item],
    ) -> Result<(), Fault> {
        let evicted = leaving.iter().filter(|old| old.id != copy.id);
        let evicted =
            evicted.map(|old| Item { number: copy.number, id: old.id, page: old.page, ..Item::default() });
        let items = Vec::from_iter([copy].into_iter().chain(evicted));
        self.remove(table, leaving)?;
        let notes = Notes {
            last: copy.number,
            removed: self.removed.clone(),
            varied: Vec::from_iter((!varied.is_empty()).then_some(varied)),
            url: (url.len() <= LONGEST_URL).then_some(url),
        };
        table.put(copy.number, &encode(&notes, &items), page)?;
        self.append(copy.number, &items, notes.varied);
        Ok(())
    }

    /// Deletes copies. A new row or `save` must follow, to record that.
    pub fn remove(&mut self, table: &dyn ReserveTable, leaving: &[Item]) -> Result<(), Fault> {
        leaving.iter().try_for_each(|old| table.delete(old.number))?;
        if !leaving.is_empty() {
            self.removed.extend(leaving.iter().map(|old| old.number));
            self.forget();
        }
        Ok(())
    }

    /// Whether reading the newer labels at every start has come to cost more than a checkpoint.
    pub fn is_due(&self) -> bool {
        self.unsaved > 16 + self.items.len() / 512
    }

    pub fn save(&mut self, table: &dyn ReserveTable) -> Result<(), Fault> {
        let mut surplus =
            self.items.iter().filter(|item| item.bytes == 0).count().saturating_sub(MOST_EVICTED);
        self.items.retain(|item| {
            let is_surplus = item.bytes == 0 && surplus > 0;
            surplus -= usize::from(is_surplus);
            !is_surplus
        });
        self.varied.retain(|names| {
            let hash = hash_of(names);
            self.items.iter().any(|item| item.bytes > 0 && item.varied == hash)
        });
        let notes = Notes { last: self.last, varied: self.varied.clone(), ..Notes::default() };
        table.put(CHECKPOINT_ROW, &[], &encode(&notes, &self.items))?;
        (self.unsaved, self.removed) = (0, BTreeSet::new());
        Ok(())
    }
}
