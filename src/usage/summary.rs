//! Buckets added up for one question, so that the answer is small however much is waiting.

use serde::{Deserialize, Serialize};

use super::tally::{Bucket, Line, Tally};
use crate::stores::{Commonest, LatestUnannounced, MostMissed};
use crate::time::Millis;

/// Which lines are wanted. The default is none of them.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Filter {
    /// Sorted. With none, every shop.
    pub shops: Vec<String>,
    pub key: Option<String>,
    pub from_day: u64,
    pub to_day: u64,
    /// The day, shop and key of the previous page's last line.
    pub after: Option<(u64, String, String)>,
    pub limit: usize,
}

impl Filter {
    fn takes(&self, line: &Line) -> bool {
        (self.from_day..=self.to_day).contains(&line.day)
            && (self.shops.is_empty() || self.shops.binary_search(&line.shop).is_ok())
            && self.key.as_ref().is_none_or(|key| *key == line.key)
            && self.after.as_ref().is_none_or(|(day, shop, key)| line.place() > (*day, shop, key))
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Summary {
    /// The first lines that the filter takes, and all the stats.
    pub tally: Tally,
    /// The ids of the buckets in it.
    pub buckets: Vec<String>,
    /// False if some buckets are left out.
    pub is_complete: bool,
    /// When the oldest bucket that waits for D1 was settled.
    pub waiting_since: Option<Millis>,
    /// A day, and the cookies that caused its bypasses.
    #[serde(default)]
    pub cookies: (u64, Commonest),
    /// Of the same day.
    #[serde(default)]
    pub missed: MostMissed,
    #[serde(default)]
    pub unannounced: LatestUnannounced,
}

impl Summary {
    pub fn add(&mut self, Bucket { id, tally }: Bucket, filter: &Filter) {
        self.add_tally(tally, filter);
        self.buckets.push(id);
    }

    pub fn add_tally(&mut self, mut tally: Tally, filter: &Filter) {
        tally.lines.retain(|line| filter.takes(line));
        tally.lines.truncate(filter.limit);
        self.tally.merge(tally);
        // A line that is cut here has at least `limit` before it for good, so none is ever counted in part.
        self.tally.lines.truncate(filter.limit);
    }
}
