//! Tells whether two values of a shop's config are the same to its storefronts.

use serde::{Deserialize, Serialize};

use crate::text::clip;

/// One value of a config, by a few short names. Its storefronts do not get its private fields, so they see
/// another ETag than D1's, and a change of those fields alone changes nothing for them. It is stored as an array.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Edition(
    /// Its basis: the ETag of the record's own value, and then the mark of which fields are private.
    String,
    /// A digest of that value's public part, if that is known. It is its ETag if any private field was removed.
    Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")] Option<Layered>,
);

/// What layers add to an edition. It is stored as an array.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Layered(
    /// The mark of the layers' public parts, unless those are all empty.
    Option<String>,
    /// A digest of the merged value's public part, which is its ETag. Only a merge can give it.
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
        Self(
            [short(whole_etag), privacy_mark].concat(),
            public_digest.map(|etag| short(etag).to_owned()),
            None,
        )
    }

    /// The same value, merged with layers.
    pub fn under(self, mark: Option<String>, merged_digest: Option<&str>) -> Self {
        Self(self.0, self.1, Some(Layered(mark, merged_digest.map(|etag| short(etag).to_owned()))))
    }

    pub fn is_layered(&self) -> bool {
        self.2.is_some()
    }

    pub fn has_basis_of(&self, other: &Self) -> bool {
        self.0 == other.0
    }

    /// Of the layers that it was merged with.
    pub fn mark(&self) -> Option<&String> {
        self.2.as_ref()?.0.as_ref()
    }

    /// Of what storefronts get.
    fn digest(&self) -> Option<&str> {
        self.2.as_ref().map_or(&self.1, |layered| &layered.1).as_deref()
    }

    /// Whether storefronts are known to get the same from both.
    pub fn looks_like(&self, other: &Self) -> bool {
        let has_same_own = self.has_basis_of(other) || (self.1.is_some() && self.1 == other.1);
        (has_same_own && self.mark() == other.mark())
            || (self.digest().is_some() && self.digest() == other.digest())
    }

    /// Whether this is its ETag, with its private fields or without.
    pub fn is_served_as(&self, etag: &str) -> bool {
        let etag = short(etag);
        self.digest() == Some(etag)
            || (!self.is_layered() && etag.len() == Self::ETAG_LENGTH && self.0.starts_with(etag))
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
