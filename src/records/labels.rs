//! A record's shop, tags, aliases and layers.

use super::name::parse_alias;
use crate::failure::Invalid;
use crate::http::Headers;
use crate::layers;
use crate::names::{Shop, Tag, tag_headers};
use crate::settings::Collection;
use crate::text::one_of;

/// What a record is filed under, besides its id.
#[derive(Clone, Default)]
pub struct Labels {
    pub shop: Option<Shop>,
    pub tags: Vec<Tag>,
    pub aliases: Vec<String>,
    /// The names of the layers that lie below its value, the lowest first.
    pub layers: Vec<String>,
}

impl Labels {
    pub const MOST_ALIASES: usize = 32;
    pub const MOST_LAYERS: usize = 8;

    pub fn from_headers(headers: &Headers) -> Result<Self, Invalid> {
        let list = |header: &str, what: &str, most: usize, parse: fn(&str) -> Result<String, Invalid>| {
            let words = headers.get(&header.to_ascii_lowercase()).unwrap_or_default().split(',');
            let names =
                words.filter(|word| !word.trim().is_empty()).map(parse).collect::<Result<Vec<_>, _>>();
            match names.map_err(|invalid| invalid.within(header))? {
                names if names.len() > most => {
                    Err(Invalid(format!("{header}: at most {most} {what}, got {}", names.len())))
                }
                names => Ok(names),
            }
        };
        let aliases = list("X-Cache-Alias", "aliases", Self::MOST_ALIASES, parse_alias)?;
        let layers = list("X-Cache-Layers", "layers", Self::MOST_LAYERS, layers::parse_name)?;
        let shop = headers
            .get("x-cache-shop")
            .map(Shop::parse)
            .transpose()
            .map_err(|invalid| invalid.within("X-Cache-Shop"))?;
        Ok(Self { shop, tags: tag_headers::tags(headers)?, aliases, layers })
    }

    /// Those of a stored record, whose tags have its layers' names among them.
    pub fn stored(shop: Option<Shop>, tags: &[Tag], aliases: Vec<String>) -> Self {
        let layers = tags.iter().filter_map(Tag::layer_name).map(str::to_owned).collect();
        Self {
            shop,
            tags: tags.iter().filter(|tag| tag.user_name().is_some()).cloned().collect(),
            aliases,
            layers,
        }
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
            layers: !self.layers.is_empty(),
        }
    }

    /// These labels, but for `kinds`, which are `other`'s.
    pub fn with(&self, kinds: LabelKinds, other: &Self) -> Self {
        let from = |is_others| if is_others { other } else { self };
        Self {
            shop: from(kinds.shop).shop.clone(),
            tags: from(kinds.tags).tags.clone(),
            aliases: from(kinds.aliases).aliases.clone(),
            layers: from(kinds.layers).layers.clone(),
        }
    }
}

/// Some of the four kinds of label. Each kind has one giver at a time: a push, or the record's source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LabelKinds {
    pub shop: bool,
    pub tags: bool,
    pub aliases: bool,
    pub layers: bool,
}

impl LabelKinds {
    pub const NONE: Self = Self::from_bits(0);
    pub const ALL: Self = Self::from_bits(15);
    pub const ALIASES: Self = Self::from_bits(4);
    const NAMED: [(&str, Self); 4] = [
        ("shop", Self::from_bits(1)),
        ("tags", Self::from_bits(2)),
        ("aliases", Self::ALIASES),
        ("layers", Self::from_bits(8)),
    ];

    /// As D1 and backups hold them.
    pub const fn from_bits(bits: u64) -> Self {
        Self { shop: bits & 1 != 0, tags: bits & 2 != 0, aliases: bits & 4 != 0, layers: bits & 8 != 0 }
    }

    pub fn bits(self) -> u64 {
        u64::from(self.shop)
            | u64::from(self.tags) << 1
            | u64::from(self.aliases) << 2
            | u64::from(self.layers) << 3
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
