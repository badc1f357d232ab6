//! The commonest of any number of names, in bounded room (Misra and Gries, 1982).

use serde::{Deserialize, Serialize};

use crate::text::clip;

const MOST_NAMES: usize = 32;
const LONGEST_NAME: usize = 80;

/// The counts are exact while there are few names, and otherwise low by at most a 33rd of their sum.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Commonest(Vec<(String, u64)>);

impl Commonest {
    pub fn add(&mut self, name: &str, count: u64) {
        let name = clip(name, LONGEST_NAME);
        match self.0.iter_mut().find(|(known, _)| known == name) {
            Some((_, known)) => *known += count,
            None => self.0.push((name.to_owned(), count)),
        }
        if self.0.len() > MOST_NAMES {
            let least = self.0.iter().map(|(_, count)| *count).min().unwrap_or(0);
            self.0.retain_mut(|(_, count)| {
                *count -= least;
                *count > 0
            });
        }
    }

    pub fn merge(&mut self, other: Self) {
        for (name, count) in other.0 {
            self.add(&name, count);
        }
    }

    pub fn most_first(mut self) -> Vec<(String, u64)> {
        self.0.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_common_name_stays_among_any_number_of_rare_ones() {
        let mut names = Commonest::default();
        for index in 0..10_000 {
            names.add(&index.to_string(), 1);
            if index >= 5000 && index % 5 == 0 {
                names.add("common", 1);
            }
        }
        let names = names.most_first();
        assert!(names.len() <= MOST_NAMES);
        assert!(matches!(&names[0], (name, 667..=1000) if name == "common"), "{names:?}");
    }
}
