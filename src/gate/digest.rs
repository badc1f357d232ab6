//! The pages that KV can hold, as a Bloom filter: it may name a page too many, and never one too few.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh64::xxh64;

/// Together they name about one page in 200 wrongly. A change needs a new field in the Gate's reply.
const BITS_PER_KEY: usize = 12;
const HASHES: u64 = 5;
/// Leaves room for the keys that an isolate adds by itself.
const FEWEST_BYTES: usize = 64;

/// The part of a key's hash that is kept.
pub type ShortHash = u32;

#[derive(Clone, Serialize, Deserialize)]
#[serde(into = "String", from = "String")]
pub struct Digest(pub Vec<u8>);

impl Digest {
    pub fn of(keys: &[ShortHash]) -> Self {
        let mut digest = Self(vec![0; FEWEST_BYTES + keys.len() * BITS_PER_KEY / 8]);
        for key in keys {
            digest.insert(*key);
        }
        digest
    }

    /// How many it was made of.
    pub fn keys(&self) -> usize {
        self.0.len().saturating_sub(FEWEST_BYTES) * 8 / BITS_PER_KEY
    }

    fn places(&self, key: ShortHash) -> impl Iterator<Item = (usize, u8)> + use<> {
        let bits = (8 * self.0.len() as u64).max(1);
        (0..HASHES).map(move |seed| {
            let bit = xxh64(&key.to_le_bytes(), seed) % bits;
            ((bit / 8) as usize, 1 << (bit % 8))
        })
    }

    pub fn insert(&mut self, key: ShortHash) {
        for (index, mask) in self.places(key) {
            if let Some(byte) = self.0.get_mut(index) {
                *byte |= mask;
            }
        }
    }

    /// One that could not be read is empty, and rules nothing out.
    pub fn rules_out(&self, key: ShortHash) -> bool {
        self.places(key).any(|(index, mask)| self.0.get(index).is_some_and(|byte| byte & mask == 0))
    }
}

impl From<Digest> for String {
    fn from(digest: Digest) -> Self {
        BASE64_STANDARD.encode(digest.0)
    }
}

impl From<String> for Digest {
    fn from(text: String) -> Self {
        Self(BASE64_STANDARD.decode(text).unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_names_each_of_its_keys_and_few_others() {
        let keys = Vec::from_iter(0..5000);
        let digest = Digest::from(String::from(Digest::of(&keys)));
        assert_eq!(digest.keys(), 5000);
        assert!(keys.iter().all(|key| !digest.rules_out(*key)));
        assert!((5000..15_000).filter(|key| !digest.rules_out(*key)).count() < 80);
        assert!(Digest::of(&[]).rules_out(1) && !Digest::from("?".to_owned()).rules_out(1));
    }
}
