use serde::{Deserialize, Serialize};

use super::Shop;
use crate::failure::Invalid;
use crate::hashes::shorten;
use crate::text::quoted;

/// What a purge names. The prefix keeps users' tags apart from the implicit ones.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Tag(String);

impl Tag {
    /// As on Cloudflare. Each tag that an isolate does not know costs a D1 row read.
    pub const MOST_PER_ENTRY: usize = 1000;
    const LONGEST: usize = 1024;

    pub fn everything() -> Self {
        Self("*".to_owned())
    }

    /// A tag of the user's own. Letter case does not matter, as on Cloudflare's CDN.
    pub fn named(text: &str) -> Result<Self, Invalid> {
        let name = text.trim();
        if name.is_empty()
            || name.len() > Self::LONGEST
            || name.contains(|c: char| c.is_control() || c == ',')
        {
            let expected = format!("1 to {} bytes without commas or control characters", Self::LONGEST);
            return Err(Invalid(format!("expected a tag of {expected}, got {}", quoted(text))));
        }
        Ok(Self::of("tag", &name.to_lowercase()))
    }

    /// This tag on one host's pages alone.
    pub fn on_host(&self, host: &str) -> Self {
        Self::of("host", &format!("{host}/{}", self.0))
    }

    /// A shop's records, and the pages on its host.
    pub fn shop(host: &str) -> Self {
        Self::of("shop", host)
    }

    /// Whatever holds a copy of a shop's allowed origins: its keys and its cached records.
    pub fn access(shop: &Shop) -> Self {
        Self::of("access", shop.as_str())
    }

    pub fn record(collection: &str, id_or_alias: &str) -> Self {
        Self::of("record", &format!("{collection}/{}", id_or_alias.to_lowercase()))
    }

    pub fn url(url: &str) -> Self {
        Self::of("url", url)
    }

    pub fn prefix(prefix: &str) -> Self {
        Self::of("prefix", prefix)
    }

    pub fn key(public_key: &str) -> Self {
        Self::of("key", public_key)
    }

    pub fn token(id: &str) -> Self {
        Self::of("token", id)
    }

    /// Says that a record names this layer. No purge has such a tag. It is one so that the name goes wherever
    /// a record's tags go: to D1, KV, history and backups, also through an isolate of an earlier release.
    pub fn layer(name: &str) -> Self {
        Self::of("layer", name)
    }

    pub fn layer_name(&self) -> Option<&str> {
        self.0.strip_prefix("layer:")
    }

    pub fn stored(text: &str) -> Self {
        Self(text.to_owned())
    }

    fn of(kind: &str, name: &str) -> Self {
        Self(shorten([kind, ":", name].concat()))
    }

    /// Release 0.1.0 put such a tag on a copy that D1 did not hold.
    pub fn marks_unrecorded(&self) -> bool {
        self.0.starts_with("unrecorded:")
    }

    /// The name that a user gave, unless the tag is implicit.
    pub fn user_name(&self) -> Option<&str> {
        self.0.strip_prefix("tag:")
    }

    /// What a purge of a prefix or of everything covers, as the admin would name it.
    pub fn describe(&self) -> String {
        if *self == Self::everything() { "all".to_owned() } else { self.0.replacen(':', " ", 1) }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}
