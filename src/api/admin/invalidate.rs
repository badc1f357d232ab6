use std::rc::Rc;

use serde_json::json;

use crate::access::Authority;
use crate::access::audit::{Action, Entry};
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::input::{ADMIN_BODY_BYTES, fields, text_body};
use crate::api::shared::naming;
use crate::failure::Invalid;
use crate::http::{Request, Response};
use crate::names::{Shop, Tag};
use crate::pages::Address;
use crate::purge::Mode;
use crate::records::write::{Invalidated, Purge, Reach, invalidate};
use crate::records::{Name, Wanted, Waterfall};
use crate::settings::{CONFIG, Settings};
use crate::stores::Backends;
use crate::text;

/// In each list. Every name costs D1 two row writes.
pub const MOST_NAMES: usize = 1000;

/// What a purge names.
#[derive(Default)]
pub struct Named {
    pub is_everything: bool,
    pub tags: Vec<Tag>,
    pub shops: Vec<Shop>,
    pub records: Vec<Wanted>,
    pub urls: Vec<Address>,
    pub prefixes: Vec<(Address, Tag)>,
}

pub fn parse_prefix(text: &str, settings: &Settings) -> Result<(Address, Tag), Invalid> {
    let prefix = Address::parse(text, settings)?;
    prefix.prefix_tag().map(|tag| (prefix, tag))
}

fn host_of(address: &Address) -> Option<Shop> {
    (!address.host.is_empty()).then(|| Shop::stored(&address.host))
}

impl Named {
    pub fn is_empty(&self) -> bool {
        let lengths =
            [self.tags.len(), self.shops.len(), self.records.len(), self.urls.len(), self.prefixes.len()];
        !self.is_everything && lengths == [0; 5]
    }

    /// A query is left out, since it may hold a secret.
    fn entry(&self, mut entry: Entry) -> Entry {
        if self.is_everything {
            entry.add("all", None);
        }
        for tag in &self.tags {
            entry.add(&format!("tag {}", tag.user_name().unwrap_or_default()), None);
        }
        for shop in &self.shops {
            entry.add(&format!("shop {shop}"), Some(shop));
        }
        for wanted in &self.records {
            entry.add(
                &format!("record {}/{}", wanted.collection.name, wanted.name.as_str()),
                wanted.likely_shop().as_ref(),
            );
        }
        for url in &self.urls {
            let query = if url.query.is_some() { "?…" } else { "" };
            entry.add(&format!("url {}{}{query}", url.host, url.path), host_of(url).as_ref());
        }
        for (prefix, _) in &self.prefixes {
            entry.add(&format!("prefix {}{}", prefix.host, prefix.path), host_of(prefix).as_ref());
        }
        entry
    }
}

pub struct Invalidator {
    pub backends: Rc<Backends>,
    pub waterfall: Rc<Waterfall>,
    pub reach: Rc<Reach>,
}

impl Invalidator {
    async fn check_reach(&self, named: &Named, by: &Authority) -> Result<(), AppError> {
        if by.shops().is_none() {
            return Ok(());
        }
        if named.is_everything || !named.tags.is_empty() {
            by.check_unlimited("tags and all reach every shop; purge by shops, records, urls or prefixes")?;
        }
        for address in named.urls.iter().chain(named.prefixes.iter().map(|(prefix, _)| prefix)) {
            if address.host.is_empty() {
                by.check_unlimited("a path alone is on every host; give the whole URL")?;
            }
            by.check_reach(host_of(address).as_ref(), &address.host)?;
        }
        let mut records = named.records.clone();
        for shop in &named.shops {
            by.check_reach(Some(shop), shop.as_str())?;
            // The purge also reaches a config that has the shop's name as an alias.
            records.extend(naming::config(&self.backends.settings, shop.clone()).ok());
        }
        Ok(self.reach.check_purgeable(&records, by).await?)
    }

    pub async fn run(&self, named: Named, mode: Mode, by: &Authority) -> Result<Invalidated, AppError> {
        self.check_reach(&named, by).await?;
        let entry = named.entry(Entry::new(Action::Purge(mode), by, self.backends.now()));
        let Named { is_everything, mut tags, shops, records, urls, prefixes } = named;
        tags.extend(urls.iter().flat_map(Address::purge_tags));
        tags.extend(prefixes.into_iter().map(|(_, tag)| tag));
        if is_everything {
            tags.push(Tag::everything());
        }
        Ok(invalidate(&self.backends, &self.waterfall, Purge { tags, shops, records, mode, entry }).await?)
    }
}

pub async fn config(invalidator: &Invalidator, mut request: Request, by: &Authority) -> Answer {
    let settings = &invalidator.backends.settings;
    let body = text_body(&invalidator.backends, &mut request, ADMIN_BODY_BYTES).await?;
    let fields = fields(&body, &["shop", "mode"])?;
    let config = naming::collection(settings, CONFIG)?;
    let name = fields.required("shop", |shop| Name::id(config, shop))?;
    let mode = fields.optional("mode", Mode::parse)?.unwrap_or(Mode::Expire);
    let named = Named { records: vec![Wanted::new(settings, config, name)], ..Named::default() };
    Ok(describe(invalidator.run(named, mode, by).await?, mode))
}

pub async fn any(invalidator: &Invalidator, mut request: Request, by: &Authority) -> Answer {
    let settings = &invalidator.backends.settings;
    let body = text_body(&invalidator.backends, &mut request, ADMIN_BODY_BYTES).await?;
    let fields = fields(&body, &["tags", "shops", "records", "urls", "prefixes", "all", "mode"])?;
    let named = Named {
        shops: fields.list("shops", MOST_NAMES, Shop::parse)?,
        tags: fields.list("tags", MOST_NAMES, Tag::named)?,
        urls: fields.list("urls", MOST_NAMES, |url| Address::parse(url, settings))?,
        prefixes: fields.list("prefixes", MOST_NAMES, |prefix| parse_prefix(prefix, settings))?,
        is_everything: fields.optional("all", text::boolean)?.unwrap_or(false),
        records: fields.list("records", MOST_NAMES, |path| naming::by_path(settings, path))?,
    };
    let mode = fields.optional("mode", Mode::parse)?.unwrap_or(Mode::Hard);
    if named.is_empty() {
        return Err(Invalid::new("nothing to purge: give tags, shops, records, urls, prefixes or all").into());
    }
    Ok(describe(invalidator.run(named, mode, by).await?, mode))
}

pub fn describe(done: Invalidated, mode: Mode) -> Response {
    let answer = json!({
        "success": true, "purge": done.purge, "mode": mode.name(),
        "refetched": done.refetched, "leftToReaders": done.left_to_readers,
    });
    Response::json(200, &answer)
}
