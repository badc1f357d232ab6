//! The records whose sources give values that break the schema.

use serde::{Deserialize, Serialize};

use crate::names::Shop;
use crate::time::{HOUR, Millis, iso_time};

const MOST_RECORDS: usize = 32;
/// Nothing is said of a record that nobody has fetched for this long.
const MEMORY: Millis = 6 * HOUR;

/// How a source's answer for a record fared against the schema.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Checked {
    /// Its collection and id, with a slash between.
    pub record: String,
    pub shop: Option<Shop>,
    pub is_refused: bool,
    pub at: Millis,
}

/// The latest answer for each of the latest few records, oldest first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct CheckedAnswers(Vec<Checked>);

impl CheckedAnswers {
    /// When there are too many, answers that passed go first.
    pub fn add(&mut self, answer: Checked) {
        if self.0.iter().any(|known| known.record == answer.record && known.at > answer.at) {
            return;
        }
        self.0.retain(|known| known.record != answer.record);
        self.0.push(answer);
        if self.0.len() > MOST_RECORDS {
            self.0.remove(self.0.iter().position(|known| !known.is_refused).unwrap_or(0));
        }
    }

    /// Takes in an isolate's, and keeps only the refusals.
    pub fn merge(&mut self, newer: Self) {
        newer.0.into_iter().for_each(|answer| self.add(answer));
        self.0.retain(|known| known.is_refused);
    }

    pub fn refused(&self) -> impl Iterator<Item = &Checked> {
        self.0.iter().filter(|known| known.is_refused)
    }

    pub fn forget(&mut self, is_of_shop: impl Fn(&str) -> bool) {
        self.0.retain(|known| !known.shop.as_ref().is_some_and(|shop| is_of_shop(shop.as_str())));
    }

    /// Words the trouble, if there is any.
    pub(super) fn trouble(&mut self, now: Millis) -> Option<String> {
        self.0.retain(|known| now < known.at + MEMORY);
        let latest = iso_time(self.refused().map(|known| known.at).max()?);
        let count = match self.refused().count() {
            1 => "one record".to_owned(),
            MOST_RECORDS => format!("at least {MOST_RECORDS} records"),
            several => format!("{several} records"),
        };
        Some(format!(
            "the origin or Postgres has given values that break the schema for {count}, the latest at {latest}. Their last good values are served, where there are any"
        ))
    }
}
