use std::rc::Rc;

use crate::hashes::shorten;
use crate::names::{Shop, Tag};
use crate::records::name::Name;
use crate::settings::{Collection, Settings};

/// One name in one collection.
#[derive(Clone)]
pub struct Wanted {
    pub collection: Rc<Collection>,
    pub name: Name,
    /// Its key in memory and KV.
    pub key: String,
    /// False for a heartbeat, which must cost no KV write.
    pub may_write_kv: bool,
}

impl Wanted {
    pub fn new(settings: &Settings, collection: &Rc<Collection>, name: Name) -> Self {
        let key =
            shorten([&settings.cache_version, ":record:", &collection.name, "/", name.as_str()].concat());
        Self { collection: collection.clone(), name, key, may_write_kv: true }
    }

    pub fn has_source(&self) -> bool {
        self.collection.has_source()
    }

    /// The shop that a config belongs to, if the name is its id.
    pub fn likely_shop(&self) -> Option<Shop> {
        self.collection.is_config().then(|| Shop::stored(self.name.as_str()))
    }

    /// The tags that a config's copy is sure to have, so that a cold isolate needs only one query.
    pub fn likely_tags(&self) -> Vec<Tag> {
        let name = self.name.as_str();
        vec![
            Tag::everything(),
            Tag::record(&self.collection.name, name),
            Tag::shop(name),
            Tag::access(&Shop::stored(name)),
        ]
    }
}
