//! The part of the fleet that a release goes to.

use serde::{Deserialize, Serialize};

use crate::failure::Invalid;
use crate::hashes::hash64;
use crate::text::quoted;

/// In hundredths of a percent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Share(u16);

impl Share {
    pub const ALL: Self = Self(10_000);

    /// Reads a percentage, such as `5`, `0.5` or `25%`.
    pub fn parse(word: &str) -> Result<Self, Invalid> {
        let hundredths =
            word.trim().trim_end_matches('%').trim_end().parse().map(|percent: f64| percent * 100.0);
        let is_valid = |own: &f64| (0.0..=10_000.0).contains(own) && (own - own.round()).abs() < 1e-6;
        hundredths.ok().filter(is_valid).map(|own| Self(own.round() as u16)).ok_or_else(|| {
            Invalid(format!(
                "expected a number from 0 to 100 with at most two decimals, got {}",
                quoted(word)
            ))
        })
    }

    pub fn percent(self) -> f64 {
        f64::from(self.0) / 100.0
    }

    /// Whether a shop is in this share of a layer's release. The layer's name is hashed too, so that two
    /// layers' releases go to different shops, and the guard does not blame one for the other.
    pub fn includes(self, layer: &str, shop: &str) -> bool {
        self >= Self::ALL || hash64(&[layer, "/", shop].concat()) % 10_000 < u64::from(self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentages_are_read_as_people_write_them() {
        for (word, hundredths) in [("0", 0), ("0.07", 7), (" 25 % ", 2500), ("100.0", 10_000), ("1e1", 1000)]
        {
            assert_eq!(Share::parse(word), Ok(Share(hundredths)), "{word}");
        }
        for word in ["", "-1", "100.01", "0.001", "NaN", "inf", "1,5", "half"] {
            assert!(Share::parse(word).is_err(), "{word}");
        }
    }

    /// Isolates of two releases of Weir must agree on it, so these counts are part of the stored format.
    #[test]
    fn a_share_is_stable_and_keeps_its_shops_as_it_widens() {
        let shops = Vec::from_iter((0..5000).map(|number| format!("s{number}.myshopify.com")));
        let within =
            |share, layer| Vec::from_iter(shops.iter().filter(|shop| Share(share).includes(layer, shop)));
        let [none, few, half, all] = [0, 500, 5000, 10_000].map(|share| within(share, "defaults"));
        assert_eq!([none.len(), few.len(), half.len(), all.len()], [0, 274, 2590, 5000]);
        assert!(few.iter().all(|shop| half.contains(shop)));
        assert!(within(500, "pro").iter().filter(|shop| few.contains(shop)).count() < 30);
    }
}
