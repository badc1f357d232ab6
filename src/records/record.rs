use std::collections::HashSet;
use std::hash::Hash;

use super::name::{Name, parse_alias};
use super::value::Value;
use crate::failure::Invalid;
use crate::http::Headers;
use crate::names::{Shop, Tag, tag_headers};
use crate::settings::Collection;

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
}

#[derive(Clone)]
pub struct Record {
    pub id: String,
    pub shop: Option<Shop>,
    /// The implicit ones too.
    pub tags: Vec<Tag>,
    pub aliases: Vec<String>,
    pub value: Value,
    pub version: Option<u64>,
    /// Once pushed, a 404 from its origin does not remove it.
    pub pushed: bool,
    /// Whether it was pushed, but has its aliases from the origin.
    pub has_origin_aliases: bool,
    pub origin_etag: Option<String>,
    pub origin_modified: Option<String>,
    /// When Postgres took the last push, in microseconds by its own clock.
    pub committed_at: Option<u64>,
}

fn without_repeats<T: Clone + Eq + Hash>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut seen = HashSet::new();
    items.into_iter().filter(|item| seen.insert(item.clone())).collect()
}

impl Record {
    pub fn new(collection: &Collection, id: &Name, value: Value, labels: Labels) -> Self {
        let id = id.as_str();
        let shop = if collection.is_config() { Some(Shop::stored(id)) } else { labels.shop };
        let aliases = without_repeats(labels.aliases.into_iter().filter(|alias| alias != id));
        let names = [id]
            .into_iter()
            .chain(aliases.iter().map(String::as_str))
            .map(|name| Tag::record(&collection.name, name));
        let implicit = [Tag::everything()]
            .into_iter()
            .chain(names)
            .chain(shop.iter().map(|shop| Tag::shop(shop.as_str())));
        let tags = without_repeats(implicit.chain(labels.tags));
        Self {
            id: id.to_owned(),
            shop,
            tags,
            aliases,
            value,
            version: None,
            pushed: false,
            has_origin_aliases: false,
            origin_etag: None,
            origin_modified: None,
            committed_at: None,
        }
    }

    /// Its id, and then its aliases.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        [&self.id].into_iter().chain(&self.aliases).map(String::as_str)
    }

    pub fn has_name(&self, name: &Name) -> bool {
        name.is_one_of(&self.id, &self.aliases)
    }

    /// Each name, with the id that it stands for.
    pub fn claims(&self) -> impl Iterator<Item = (&str, &str)> {
        self.names().map(|name| (name, &*self.id))
    }

    pub fn user_tags(&self) -> impl Iterator<Item = &Tag> {
        self.tags.iter().filter(|tag| tag.user_name().is_some())
    }

    pub fn labels(&self) -> Labels {
        Labels {
            shop: self.shop.clone(),
            tags: self.user_tags().cloned().collect(),
            aliases: self.aliases.clone(),
        }
    }

    /// Whether it stays when its source has no such record. A push that went to Postgres goes with its row.
    pub fn outlives_source(&self, collection: &Collection) -> bool {
        self.pushed && !(collection.has_upsert() && self.origin_etag.is_some())
    }

    /// Whether every copy of one would do for the other.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.value.etag == other.value.etag
            && self.value.content_type == other.value.content_type
            && self.shop == other.shop
            && self.aliases.len() == other.aliases.len()
            && self.tags.iter().collect::<HashSet<_>>() == other.tags.iter().collect()
    }

    /// What the origin does not say about a pushed record stays as it was pushed.
    pub fn inheriting(self, collection: &Collection, pushed: &Self) -> Self {
        let tagged = if self.user_tags().next().is_some() { &self } else { pushed };
        let pushed_aliases = if pushed.has_origin_aliases { &[] } else { &pushed.aliases[..] };
        let labels = Labels {
            shop: self.shop.clone().or_else(|| pushed.shop.clone()),
            tags: tagged.user_tags().cloned().collect(),
            aliases: if self.aliases.is_empty() { pushed_aliases.to_vec() } else { self.aliases.clone() },
        };
        let Self { shop, tags, aliases, .. } =
            Self::new(collection, &Name::stored(&self.id), self.value.clone(), labels);
        let has_origin_aliases = aliases.iter().any(|alias| !pushed_aliases.contains(alias));
        Self { shop, tags, aliases, pushed: true, has_origin_aliases, ..self }
    }
}
