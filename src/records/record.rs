use std::collections::HashSet;
use std::hash::Hash;

use super::labels::{LabelKinds, Labels};
use super::name::Name;
use super::value::Value;
use crate::layers::is_for_all;
use crate::names::{Shop, Tag};
use crate::settings::Collection;

#[derive(Clone)]
pub struct Record {
    pub id: String,
    pub shop: Option<Shop>,
    /// The implicit ones too, and last those that name its layers.
    pub tags: Vec<Tag>,
    pub aliases: Vec<String>,
    pub value: Value,
    pub version: Option<u64>,
    /// Once pushed, a 404 from its origin does not remove it.
    pub pushed: bool,
    /// The labels that a pushed record has from its source, which may therefore take them back.
    pub origin_labels: LabelKinds,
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
        let layers = labels.layers.iter().filter(|name| !is_for_all(name)).map(|name| Tag::layer(name));
        let tags = without_repeats(implicit.chain(labels.tags).chain(layers));
        Self {
            id: id.to_owned(),
            shop,
            tags,
            aliases,
            value,
            version: None,
            pushed: false,
            origin_labels: LabelKinds::NONE,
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

    /// Each alias that came from its source, with its id. Such an alias waits while another record has it.
    pub fn claims_by_source(&self) -> impl Iterator<Item = (&str, &str)> {
        self.claims().skip(1).filter(|_| self.labels_from_source().aliases)
    }

    pub fn user_tags(&self) -> impl Iterator<Item = &Tag> {
        self.tags.iter().filter(|tag| tag.user_name().is_some())
    }

    pub fn labels(&self) -> Labels {
        Labels::stored(self.shop.clone(), &self.tags, self.aliases.clone())
    }

    pub fn layers(&self) -> impl Iterator<Item = &str> {
        self.tags.iter().filter_map(Tag::layer_name)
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
            && self.layers().eq(other.layers())
            && self.aliases.len() == other.aliases.len()
            && self.tags.iter().collect::<HashSet<_>>() == other.tags.iter().collect()
    }

    /// The labels that are its source's to change. For a record that was never pushed, that is all of them.
    pub fn labels_from_source(&self) -> LabelKinds {
        if self.pushed { self.origin_labels } else { LabelKinds::ALL }
    }

    /// The same record, pushed, with other labels. `from_source` are those that no push gave.
    pub fn pushed_with(self, collection: &Collection, labels: Labels, from_source: LabelKinds) -> Self {
        // A config's shop is its id, which nobody gives.
        let origin_labels = from_source.and(labels.kinds());
        let origin_labels =
            LabelKinds { shop: origin_labels.shop && !collection.is_config(), ..origin_labels };
        let Self { shop, tags, aliases, .. } =
            Self::new(collection, &Name::stored(&self.id), self.value.clone(), labels);
        Self { shop, tags, aliases, pushed: true, origin_labels, ..self }
    }

    /// What the source does not say about a pushed record stays as it was pushed.
    pub fn inheriting(self, collection: &Collection, pushed: &Self) -> Self {
        let (said, own) = (self.labels(), pushed.labels().with(pushed.origin_labels, &Labels::default()));
        let labels = own.with(said.kinds(), &said);
        let own_tags = HashSet::<&Tag>::from_iter(&own.tags);
        let from_source = LabelKinds {
            shop: labels.shop != own.shop,
            tags: labels.tags.iter().any(|tag| !own_tags.contains(tag)),
            aliases: labels.aliases.iter().any(|alias| !own.aliases.contains(alias)),
            layers: labels.layers != own.layers,
        };
        self.pushed_with(collection, labels, from_source)
    }
}
