//! The pages that go to the origin most often, of any number, in bounded room.
//!
//! Pages make room for each other as in `Commonest`, but by a weight of their own. So a count is never lowered:
//! it is exact since its page last entered the list.

use serde::{Deserialize, Serialize};

use crate::hashes::hash64;
use crate::text::clip;

/// The most pages that are kept. One with over 1/200 of all misses is never dropped.
const MOST_PAGES: usize = 200;
const LONGEST_URL: usize = 160;

/// One page's misses.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "(String, String, u64, u64)", into = "(String, String, u64, u64)")]
pub struct Missed {
    /// Host, path and query. A long one is cut short, and ends in a hash.
    pub url: String,
    /// The name of the latest one's `Reason`.
    pub reason: String,
    pub count: u64,
    weight: u64,
}

impl From<(String, String, u64, u64)> for Missed {
    fn from((url, reason, count, weight): (String, String, u64, u64)) -> Self {
        Self { url, reason, count, weight }
    }
}

impl From<Missed> for (String, String, u64, u64) {
    fn from(Missed { url, reason, count, weight }: Missed) -> Self {
        (url, reason, count, weight)
    }
}

/// The list. It is in the shared Meter's busiest row, which is why each page is stored without its fields' names.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct MostMissed(Vec<Missed>);

impl MostMissed {
    pub fn add(&mut self, url: &str, reason: &str) {
        let url = match clip(url, LONGEST_URL) {
            whole if whole.len() == url.len() => whole.to_owned(),
            start => format!("{start}…#{:x}", hash64(url) as u32),
        };
        self.merge_one(Missed { url, reason: reason.to_owned(), count: 1, weight: 1 });
    }

    fn merge_one(&mut self, page: Missed) {
        match self.0.iter_mut().find(|known| known.url == page.url) {
            Some(known) => {
                *known =
                    Missed { count: known.count + page.count, weight: known.weight + page.weight, ..page }
            }
            None => self.0.push(page),
        }
        let lightest = self.0.iter().enumerate().min_by_key(|(_, page)| (page.weight, page.count));
        if let Some((place, _)) = lightest.filter(|_| self.0.len() > MOST_PAGES) {
            let least = self.0.remove(place).weight;
            self.0.iter_mut().for_each(|page| page.weight -= least);
        }
    }

    /// Drops the pages whose URL names a shop that has been erased.
    pub fn forget(&mut self, is_erased: impl Fn(&str) -> bool) {
        let ends_a_name = |letter: char| !letter.is_ascii_alphanumeric() && !"-_.".contains(letter);
        self.0.retain(|page| !page.url.split(ends_a_name).any(&is_erased));
    }

    pub fn merge(&mut self, other: Self) {
        other.0.into_iter().for_each(|page| self.merge_one(page));
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn most_first(mut self) -> Vec<Missed> {
        self.0.sort_by_key(|page| std::cmp::Reverse(page.count));
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_with_one_miss_in_a_hundred_keeps_its_exact_count_among_any_number_of_others() {
        let mut missed = MostMissed::default();
        for index in 0..30_000 {
            missed.add(&format!("shop.test/{index}"), "not-hot");
            if index % 100 == 50 {
                missed.add("shop.test/cart", if index < 100 { "not-hot" } else { "private" });
            }
        }
        let pages = missed.most_first();
        assert_eq!(pages.len(), MOST_PAGES);
        assert_eq!((&*pages[0].url, &*pages[0].reason, pages[0].count), ("shop.test/cart", "private", 300));
    }

    #[test]
    fn long_urls_stay_apart() {
        let mut missed = MostMissed::default();
        (0..3).for_each(|page| missed.add(&format!("shop.test/{}?page={page}", "a".repeat(200)), "not-hot"));
        assert_eq!(Vec::from_iter(missed.most_first().iter().map(|page| page.count)), [1; 3]);
    }
}
