//! Tells whether two values of a shop's config are the same to its storefronts.

use serde::{Deserialize, Serialize};

use crate::text::clip;

/// One value of a config, by two short names. Its storefronts do not get its private fields, so they see
/// another ETag than D1's, and a change of those fields alone changes nothing for them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Edition(
    /// Its basis: the whole value's ETag, and then the mark of which fields are private.
    String,
    /// A digest of what storefronts get, if that is known. It is their ETag if any private field was removed.
    Option<String>,
);

/// An ETag's first characters. Cloudflare puts `W/` before that of an answer which it compresses.
fn short(etag: &str) -> &str {
    let etag = etag.trim();
    clip(etag.strip_prefix("W/").unwrap_or(etag).trim_matches('"'), Edition::ETAG_LENGTH)
}

impl Edition {
    /// How much of an ETag is kept. A census carries two for every shop.
    pub const ETAG_LENGTH: usize = 12;

    pub fn new(whole_etag: &str, privacy_mark: &str, public_digest: Option<&str>) -> Self {
        Self([short(whole_etag), privacy_mark].concat(), public_digest.map(|etag| short(etag).to_owned()))
    }

    pub fn has_basis_of(&self, other: &Self) -> bool {
        self.0 == other.0
    }

    /// Whether storefronts get the same from both.
    pub fn looks_like(&self, other: &Self) -> bool {
        self.has_basis_of(other) || (self.1.is_some() && self.1 == other.1)
    }

    /// Whether this is its ETag, with its private fields or without.
    pub fn is_served_as(&self, etag: &str) -> bool {
        let etag = short(etag);
        self.1.as_deref() == Some(etag) || (etag.len() == Self::ETAG_LENGTH && self.0.starts_with(etag))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn editions_are_alike_by_either_name_and_an_etag_may_be_weak_or_bare() {
        let served = Edition::new("\"0123456789abcdef\"", "p", Some("\"public\""));
        let others = [
            (Edition::new("0123456789abcdef", "p", None), true),
            (Edition::new("other", "p", Some("public")), true),
            (Edition::new("other", "p", None), false),
            (Edition::new("0123456789abcdef", "q", Some("less")), false),
        ];
        for (other, is_alike) in others {
            assert_eq!(served.looks_like(&other), is_alike, "{other:?}");
        }
        assert!(!Edition::new("a", "", None).looks_like(&Edition::new("b", "", None)));
        let etags = ["\"public\"", " W/\"public\"", "public", "\"0123456789abcdef\"", "0123", ""];
        assert_eq!(etags.map(|etag| served.is_served_as(etag)), [true, true, true, true, false, false]);
    }
}
