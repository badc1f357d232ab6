use serde::{Deserialize, Serialize};

use crate::time::Millis;

/// One shop's and key's use on one day. The key is empty for keyless reads.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Line {
    pub day: u64,
    pub shop: String,
    pub key: String,
    /// Those let in. Refusals are counted apart.
    pub requests: u64,
    pub refused: u64,
    pub bytes: u64,
    pub last_at: Millis,
}

/// What one request adds to its line.
#[derive(Clone, Copy)]
pub enum Counted {
    Admitted { bytes: u64 },
    Refused,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Tally {
    /// Sorted by day, shop and key.
    pub lines: Vec<Line>,
    /// Day, name and count.
    pub stats: Vec<(u64, String, u64)>,
}

/// What the buffer gathered over some time, under the id by which D1 takes it once.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Bucket {
    pub id: String,
    pub tally: Tally,
}

impl Bucket {
    /// When its first report came, which its id begins with.
    pub fn opened_at(&self) -> Millis {
        self.id.split('-').next().and_then(|time| time.parse().ok()).unwrap_or(0)
    }
}

impl Line {
    /// Its place in the order of lines.
    pub fn place(&self) -> (u64, &str, &str) {
        (self.day, &self.shop, &self.key)
    }

    pub fn cursor(&self) -> String {
        format!("{}/{}/{}", self.day, self.shop, self.key)
    }

    pub fn place_in(cursor: &str) -> Option<(u64, String, String)> {
        let mut parts = cursor.splitn(3, '/');
        Some((
            u64::from(parts.next()?.parse::<u32>().ok()?),
            parts.next()?.to_owned(),
            parts.next()?.to_owned(),
        ))
    }
}

impl Tally {
    pub fn is_empty(&self) -> bool {
        self.lines.is_empty() && self.stats.is_empty()
    }

    pub fn line(&mut self, day: u64, shop: &str, key: &str) -> Option<&mut Line> {
        let place = self.lines.binary_search_by(|line| line.place().cmp(&(day, shop, key)));
        let index = place.unwrap_or_else(|index| {
            self.lines
                .insert(index, Line { day, shop: shop.to_owned(), key: key.to_owned(), ..Line::default() });
            index
        });
        self.lines.get_mut(index)
    }

    pub fn add_stat(&mut self, day: u64, name: String, amount: u64) {
        match self.stats.iter_mut().find(|stat| stat.0 == day && stat.1 == name) {
            Some((_, _, count)) => *count += amount,
            None => self.stats.push((day, name, amount)),
        }
    }

    pub fn stat(&self, day: u64, name: &str) -> u64 {
        self.stats.iter().find(|stat| stat.0 == day && stat.1 == name).map_or(0, |stat| stat.2)
    }

    pub fn merge(&mut self, other: Self) {
        // Both lists are in order, which the stable sort makes use of.
        self.lines.extend(other.lines);
        self.lines.sort_by(|one, other| one.place().cmp(&other.place()));
        self.lines.dedup_by(|added, line| {
            let is_same = added.place() == line.place();
            if is_same {
                line.requests += added.requests;
                line.refused += added.refused;
                line.bytes += added.bytes;
                line.last_at = line.last_at.max(added.last_at);
            }
            is_same
        });
        for (day, name, count) in other.stats {
            self.add_stat(day, name, count);
        }
    }
}
