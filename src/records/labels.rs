//! A record's shop, tags and aliases.

use super::name::parse_alias;
use crate::failure::Invalid;
use crate::http::Headers;
use crate::names::{Shop, Tag, tag_headers};
use crate::settings::Collection;
use crate::text::one_of;

/// What a record is filed under, besides its id.
#[derive(Clone, Default)]
pub struct Labels {
    pub shop: Option<Shop>,
    pub tags: Vec<Tag>,
    pub aliases: Vec<String>,
}

impl Labels {
    pub const MOST_ALIASES: usize = 32;

    pub fn from_headers(headers: &Headers) -> Result<Self, Invalid> {
        let aliases = headers
            .get("x-cache-alias")
            .unwrap_or_default()
            .split(',')
            .filter(|alias| !alias.trim().is_empty());
        let aliases = aliases
            .map(parse_alias)
            .collect::<Result<Vec<_>, _>>()
            .map_err(|invalid| invalid.within("X-Cache-Alias"))?;
        if aliases.len() > Self::MOST_ALIASES {
            return Err(Invalid(format!(
                "X-Cache-Alias: at most {} aliases, got {}",
                Self::MOST_ALIASES,
                aliases.len()
            )));
        }
        let shop = headers
            .get("x-cache-shop")
            .map(Shop::parse)
            .transpose()
            .map_err(|invalid| invalid.within("X-Cache-Shop"))?;
        Ok(Self { shop, tags: tag_headers::tags(headers)?, aliases })
    }

    /// Any myshopify.com name may be a shop that has not been read yet, and an alias must not shadow it.
    pub fn for_fetched(mut self, collection: &Collection) -> Self {
        if collection.is_config() {
            self.aliases.retain(|alias| !alias.ends_with(".myshopify.com"));
        }
        self
    }

    /// The kinds that it has any of.
    pub fn kinds(&self) -> LabelKinds {
        LabelKinds {
            shop: self.shop.is_some(),
            tags: !self.tags.is_empty(),
            aliases: !self.aliases.is_empty(),
        }
    }

    /// These labels, but for `kinds`, which are `other`'s.
    pub fn with(&self, kinds: LabelKinds, other: &Self) -> Self {
        let from = |is_others| if is_others { other } else { self };
        Self {
            shop: from(kinds.shop).shop.clone(),
            tags: from(kinds.tags).tags.clone(),
            aliases: from(kinds.aliases).aliases.clone(),
        }
    }
}

/// Some of the three kinds of label. Each kind has one giver at a time: a push, or the record's source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LabelKinds {
    pub shop: bool,
    pub tags: bool,
    pub aliases: bool,
}

impl LabelKinds {
    pub const NONE: Self = Self::from_bits(0);
    pub const ALL: Self = Self::from_bits(7);
    pub const ALIASES: Self = Self::from_bits(4);
    const NAMED: [(&str, Self); 3] =
        [("shop", Self::from_bits(1)), ("tags", Self::from_bits(2)), ("aliases", Self::ALIASES)];

    /// As D1 and backups hold them.
    pub const fn from_bits(bits: u64) -> Self {
        Self { shop: bits & 1 != 0, tags: bits & 2 != 0, aliases: bits & 4 != 0 }
    }

    pub fn bits(self) -> u64 {
        u64::from(self.shop) | u64::from(self.tags) << 1 | u64::from(self.aliases) << 2
    }

    pub fn parse(word: &str) -> Result<Self, Invalid> {
        one_of(word, &Self::NAMED)
    }

    pub fn names(self) -> Vec<&'static str> {
        Self::NAMED.into_iter().filter(|(_, kind)| self.and(*kind).any()).map(|(name, _)| name).collect()
    }

    pub fn any(self) -> bool {
        self != Self::NONE
    }

    pub fn and(self, other: Self) -> Self {
        Self::from_bits(self.bits() & other.bits())
    }

    pub fn or(self, other: Self) -> Self {
        Self::from_bits(self.bits() | other.bits())
    }

    pub fn without(self, other: Self) -> Self {
        Self::from_bits(self.bits() & !other.bits())
    }
}
