//! Counts for a bounded number of pages, laid out so that saving them takes few row writes.
//!
//! Changed slots gather in `recent`, which is saved in the Gate's one busy row. When that grows,
//! the slots of one shelf move to that shelf's own row, where the least popular make room.

use bytes::{Buf, BufMut};

use crate::cache::Seq;
use crate::failure::Fault;
use crate::gate::listing::seconds;
use crate::gate::protocol::NO_CLIENT;
use crate::ports::ObjectStorage;
use crate::time::{HOUR, Millis, SECOND, day_of};

/// Long enough to carry a page through the night, short enough to follow a changing shop window.
pub const HALF_LIFE: Millis = 12 * HOUR;
const SHELF_BITS: u32 = 5;
const SLOTS_PER_SHELF: usize = 2048;
const MOST_RECENT: usize = 256;
const SHELF_VERSION: u8 = 1;

/// What is known of one key. Times are in seconds, to keep it small.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Slot {
    pub visits: u32,
    score: f32,
    seen_at: u32,
    last_client: u16,
    written_at: u32,
    written_until: u32,
    pub written_stamp: Seq,
    /// The day that the two counts below are for.
    day: u16,
    pub writes: u8,
    pub variant_writes: u8,
}

pub fn decayed(score: f32, since: Millis, now: Millis) -> f32 {
    score * (-(now.saturating_sub(since) as f64) / HALF_LIFE as f64).exp2() as f32
}

impl Slot {
    pub fn score(&self, now: Millis) -> f32 {
        decayed(self.score, Millis::from(self.seen_at) * SECOND, now)
    }

    /// A client that comes back before anyone else does adds to the visits but not to the score,
    /// so that a crawler cannot lift a page over a raised bar.
    pub fn visit(&mut self, count: u32, client: u16, now: Millis) {
        let is_repeat = client != NO_CLIENT && client == self.last_client;
        self.score = self.score(now) + if is_repeat { 0.0 } else { count as f32 };
        self.visits = self.visits.saturating_add(count);
        (self.seen_at, self.last_client) = (seconds(now), client);
    }

    pub fn is_stored(&self, now: Millis) -> bool {
        seconds(now) < self.written_until
    }

    pub fn since_written(&self, now: Millis) -> Millis {
        now.saturating_sub(Millis::from(self.written_at) * SECOND)
    }

    pub fn mark_written(&mut self, stamp: Seq, life: Millis, now: Millis) {
        (self.written_at, self.written_until, self.written_stamp) =
            (seconds(now), seconds(now + life), stamp);
        self.writes = self.writes.saturating_add(1);
    }

    fn aged(mut self, counter_ttl: Millis, now: Millis) -> Self {
        if now.saturating_sub(Millis::from(self.seen_at) * SECOND) > counter_ttl {
            (self.visits, self.score, self.last_client) = (0, 0.0, NO_CLIENT);
        }
        if self.day != day_of(now) as u16 {
            (self.day, self.writes, self.variant_writes) = (day_of(now) as u16, 0, 0);
        }
        self
    }

    fn write(&self, key: u64, out: &mut Vec<u8>) {
        out.put_u64_le(key);
        out.put_u64_le(self.written_stamp);
        for field in [self.visits, self.score.to_bits(), self.seen_at, self.written_at, self.written_until] {
            out.put_u32_le(field);
        }
        out.put_u16_le(self.last_client);
        out.put_u16_le(self.day);
        out.put_slice(&[self.writes, self.variant_writes]);
    }

    fn read(bytes: &mut &[u8]) -> Result<(u64, Self), bytes::TryGetError> {
        let key = bytes.try_get_u64_le()?;
        let slot = Self {
            written_stamp: bytes.try_get_u64_le()?,
            visits: bytes.try_get_u32_le()?,
            score: bytes.try_get_f32_le()?.max(0.0),
            seen_at: bytes.try_get_u32_le()?,
            written_at: bytes.try_get_u32_le()?,
            written_until: bytes.try_get_u32_le()?,
            last_client: bytes.try_get_u16_le()?,
            day: bytes.try_get_u16_le()?,
            writes: bytes.try_get_u8()?,
            variant_writes: bytes.try_get_u8()?,
        };
        Ok((key, slot))
    }
}

/// Sorted by key, so that the slots of one shelf lie side by side.
#[derive(Default)]
struct Slots(Vec<(u64, Slot)>);

impl Slots {
    fn read(mut bytes: &[u8]) -> Self {
        let mut slots = Self::default();
        while let Ok((key, slot)) = Slot::read(&mut bytes) {
            slots.set(key, slot);
        }
        slots
    }

    fn write(&self, out: &mut Vec<u8>) {
        for (key, slot) in &self.0 {
            slot.write(*key, out);
        }
    }

    fn written(&self) -> impl Iterator<Item = (u64, Millis)> {
        let written = self.0.iter().filter(|(_, slot)| slot.written_at > 0);
        written.map(|(key, slot)| (*key, Millis::from(slot.written_at) * SECOND))
    }

    fn place_of(&self, key: u64) -> usize {
        self.0.partition_point(|(known, _)| *known < key)
    }

    fn get(&self, key: u64) -> Option<Slot> {
        self.0.get(self.place_of(key)).filter(|(known, _)| *known == key).map(|(_, slot)| *slot)
    }

    fn set(&mut self, key: u64, slot: Slot) {
        let place = self.place_of(key);
        match self.0.get_mut(place) {
            Some((known, old)) if *known == key => *old = slot,
            _ => self.0.insert(place, (key, slot)),
        }
    }

    /// Drops an eighth at a time, so that a full shelf is not ranked on every move.
    fn evict(&mut self, now: Millis) {
        if self.0.len() <= SLOTS_PER_SHELF {
            return;
        }
        // The bits of a positive float sort as the float does.
        let rank = |(key, slot): &(u64, Slot)| {
            (if slot.is_stored(now) { u64::MAX } else { slot.score(now).to_bits().into() }, *key)
        };
        let mut ranks: Vec<(u64, u64)> = self.0.iter().map(rank).collect();
        ranks.sort_unstable();
        let lowest_kept = ranks.get(ranks.len() - SLOTS_PER_SHELF * 7 / 8).copied().unwrap_or_default();
        self.0.retain(|slot| rank(slot) >= lowest_kept);
    }
}

#[derive(Default)]
pub struct Popularity {
    recent: Slots,
    /// Each is read from storage when it is first needed.
    shelves: [Option<Slots>; 1 << SHELF_BITS],
}

fn shelf_of(key: u64) -> usize {
    (key >> (u64::BITS - SHELF_BITS)) as usize
}

impl Popularity {
    pub fn with_recent(bytes: &[u8]) -> Self {
        Self { recent: Slots::read(bytes), ..Self::default() }
    }

    pub fn write_recent(&self, out: &mut Vec<u8>) {
        self.recent.write(out);
    }

    pub fn get(
        &mut self,
        key: u64,
        storage: &dyn ObjectStorage,
        counter_ttl: Millis,
        now: Millis,
    ) -> Result<Slot, Fault> {
        let slot = match self.recent.get(key) {
            Some(slot) => slot,
            None => self.shelf(shelf_of(key), storage)?.get(key).unwrap_or_default(),
        };
        Ok(slot.aged(counter_ttl, now))
    }

    pub fn set(&mut self, key: u64, slot: Slot) {
        self.recent.set(key, slot);
    }

    /// Each key that has had a permit, and when it last did. It reads every shelf.
    pub fn written(&mut self, storage: &dyn ObjectStorage) -> Result<Vec<(u64, Millis)>, Fault> {
        let mut written = Vec::from_iter(self.recent.written());
        for index in 0..self.shelves.len() {
            written.extend(self.shelf(index, storage)?.written());
        }
        Ok(written)
    }

    fn shelf(&mut self, index: usize, storage: &dyn ObjectStorage) -> Result<&mut Slots, Fault> {
        let shelf = self.shelves.get_mut(index).ok_or_else(|| Fault::of("no such shelf"))?;
        if shelf.is_none() {
            let row = storage.get(&format!("shelf:{index}"))?.unwrap_or_default();
            *shelf = row.strip_prefix(&[SHELF_VERSION]).map(Slots::read);
        }
        Ok(shelf.get_or_insert_default())
    }

    /// Keeps `recent` small, and says how many rows that took. Without `storage_has_room` the
    /// shelves change in memory only.
    pub fn shelve(
        &mut self,
        storage: &dyn ObjectStorage,
        storage_has_room: bool,
        now: Millis,
    ) -> Result<u64, Fault> {
        let mut rows = 0;
        while self.recent.0.len() > MOST_RECENT {
            let by_shelf = self.recent.0.chunk_by(|(one, _), (other, _)| shelf_of(*one) == shelf_of(*other));
            let moving = by_shelf.max_by_key(|slots| slots.len()).unwrap_or_default().to_vec();
            let fullest = moving.first().map_or(0, |(key, _)| shelf_of(*key));
            let shelf = self.shelf(fullest, storage)?;
            for (key, slot) in moving {
                shelf.set(key, slot);
            }
            shelf.evict(now);
            if storage_has_room {
                let mut row = vec![SHELF_VERSION];
                shelf.write(&mut row);
                storage.put(&format!("shelf:{fullest}"), &row)?;
                rows += 1;
            }
            self.recent.0.retain(|(key, _)| shelf_of(*key) != fullest);
        }
        Ok(rows)
    }
}
