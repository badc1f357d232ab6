//! The Gate's list of the pages that KV can serve, from which it makes the digest.

use std::collections::BTreeMap;

use bytes::{Buf, BufMut};

use crate::failure::Fault;
use crate::gate::digest::{Digest, ShortHash};
use crate::ports::ObjectStorage;
use crate::time::{MINUTE, Millis};

const ROW: &str = "stored-pages";
const VERSION: u8 = 1;
/// Half a megabyte in the row, and 96 KiB in a digest.
const MOST_PAGES: usize = 65_536;

/// Times are in minutes, rounded up.
#[derive(Default)]
pub struct StoredPages {
    until: BTreeMap<ShortHash, u32>,
    /// A page that found no room is in KV until then.
    incomplete_until: u32,
}

fn minutes(moment: Millis) -> u32 {
    u32::try_from(moment.div_ceil(MINUTE)).unwrap_or(u32::MAX)
}

impl StoredPages {
    /// The row is a version byte, `incomplete_until`, and each page with its time.
    pub fn load(storage: &dyn ObjectStorage) -> Result<Option<Self>, Fault> {
        let read = |row: Vec<u8>| {
            let mut rest = row.strip_prefix(&[VERSION])?;
            let incomplete_until = rest.try_get_u32_le().ok()?;
            let mut next = || rest.try_get_u32_le().ok();
            Some(Self { until: std::iter::from_fn(|| next().zip(next())).collect(), incomplete_until })
        };
        Ok(storage.get(ROW)?.and_then(read))
    }

    pub fn save(&mut self, storage: &dyn ObjectStorage, now: Millis) -> Result<(), Fault> {
        self.until.retain(|_, until| *until >= minutes(now));
        let mut row = vec![VERSION];
        row.put_u32_le(self.incomplete_until);
        for (page, until) in &self.until {
            row.put_u32_le(*page);
            row.put_u32_le(*until);
        }
        storage.put(ROW, &row)
    }

    pub fn add(&mut self, key: u64, until: Millis) {
        let known = if self.until.len() < MOST_PAGES || self.until.contains_key(&(key as ShortHash)) {
            self.until.entry(key as ShortHash).or_default()
        } else {
            &mut self.incomplete_until
        };
        *known = minutes(until).max(*known);
    }

    pub fn digest(&self, now: Millis) -> Option<Digest> {
        let current = self.until.iter().filter(|(_, until)| **until >= minutes(now)).map(|(page, _)| *page);
        (minutes(now) > self.incomplete_until).then(|| Digest::of(&Vec::from_iter(current)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_is_listed_until_its_time_and_there_is_no_digest_while_one_is_left_out() {
        let mut pages = StoredPages::default();
        pages.add(0, 5 * MINUTE);
        pages.add(0, MINUTE);
        let is_ruled_out =
            |pages: &StoredPages, at| pages.digest(at * MINUTE).map(|digest| digest.rules_out(0));
        assert_eq!([5, 6].map(|at| is_ruled_out(&pages, at)), [Some(false), Some(true)]);
        for key in 1..=MOST_PAGES as u64 {
            pages.add(key, 9 * MINUTE);
        }
        assert_eq!([9, 10].map(|at| is_ruled_out(&pages, at)), [None, Some(true)]);
    }
}
