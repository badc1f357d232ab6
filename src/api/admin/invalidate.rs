//! Weir's own purge routes, and the steps that every purge takes.

use schemars::JsonSchema;
use serde::Serialize;

use super::purge_names::{MOST_NAMES, Named};
use crate::access::audit::{Action, Entry};
use crate::api::shared::body::request_body;
use crate::api::shared::call::Call;
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::input::fields;
use crate::api::shared::shapes::True;
use crate::api::shared::{naming, shapes};
use crate::failure::Invalid;
use crate::names::{Shop, Tag};
use crate::pages::Address;
use crate::purge::Mode;
use crate::purge::widening::Names;
use crate::records::write::{Invalidated, Purge, invalidate};
use crate::records::{Name, Wanted};
use crate::settings::CONFIG;
use crate::text::{self, quoted};

request_body! {
    ConfigPurge { shop: Shop, mode?: Mode }
}

request_body! {
    /// What to purge.
    #[schemars(rename = "Purge", extend("examples" = [{ "tags": ["product-42"] }]))]
    AnyPurge {
        #[schemars(length(max = MOST_NAMES))]
        tags?: Vec<String>,
        #[schemars(length(max = MOST_NAMES))]
        shops?: Vec<Shop>,
        /// Each as `collection/id`.
        #[schemars(length(max = MOST_NAMES))]
        records?: Vec<shapes::RecordPath>,
        #[schemars(length(max = MOST_NAMES))]
        urls?: Vec<String>,
        #[schemars(length(max = MOST_NAMES))]
        prefixes?: Vec<String>,
        all?: bool,
        mode?: Mode,
    }
}

/// A purge that is recorded.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Purged {
    success: True,
    /// Its number in the purge log.
    pub purge: u64,
    mode: Mode,
    /// How many records of write-through collections were fetched again at once.
    refetched: usize,
    /// How many of them are left for their next readers to fetch.
    left_to_readers: usize,
    /// Present if D1 was short of row writes, so that the purge covers more than was named: `prefix HOST/PATH` or `all`.
    #[serde(skip_serializing_if = "Vec::is_empty", default)]
    pub widened_to: Vec<String>,
    /// Present if it may not have done what was meant, as for a shop that Weir does not know.
    #[serde(skip_serializing_if = "Vec::is_empty", default)]
    pub warnings: Vec<String>,
}

fn host_of(address: &Address) -> Option<Shop> {
    (!address.host.is_empty()).then(|| Shop::stored(&address.host))
}

impl Named {
    /// Lists the names in the audit log's entry. A URL's query is left out, since it may hold a secret.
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

/// Refuses a purge that reaches beyond the shops of the caller's token.
async fn check_reach(call: &Call<'_>, named: &Named) -> Result<(), AppError> {
    let by = &call.by;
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
        records.extend(naming::config(call.settings(), shop.clone()).ok());
    }
    Ok(call.services.reach.check_purgeable(&records, by).await?)
}

/// Checks a purge, and records it with its entry in the audit log.
pub async fn run(call: &Call<'_>, mut named: Named, mode: Mode) -> Answer<Purged> {
    check_reach(call, &named).await?;
    let entry = named.entry(Entry::new(Action::Purge(mode), &call.by, call.backends().now()));
    let has_pages = call.settings().pages.is_proxying();
    if !has_pages && named.urls.len() + named.prefixes.len() > 0 {
        named.warn(
            "URLs and prefixes cover only pages, and there are none, since PAGE_ORIGIN_URL is not set"
                .to_owned(),
        );
    }
    let Named { is_everything, mut tags, shops, records, urls, mut prefixes, mut warnings } = named;
    // A `*` ends a prefix, but is part of a URL.
    prefixes.iter_mut().for_each(|(prefix, _)| prefix.path.truncate(prefix.path.trim_end_matches('*').len()));
    let page_prefixes =
        Address::common_prefixes(urls.iter().chain(prefixes.iter().map(|(prefix, _)| prefix)));
    let pages =
        urls.iter().flat_map(Address::purge_tags).chain(prefixes.into_iter().map(|(_, tag)| tag)).collect();
    if is_everything {
        tags.push(Tag::everything());
    }
    let names = Names { pages, page_prefixes, others: tags, may_reach_all: call.by.shops().is_none() };
    let purge = Purge { names, shops, records, mode, entry };
    let Invalidated { purge, refetched, left_to_readers, widened_to, unknown } =
        invalidate(call.backends(), &call.services.waterfall, purge)
            .await
            .map_err(|fault| AppError::from(fault).unavailable())?;
    warnings.extend(unknown.iter().map(|(collection, name)| match collection.as_deref() {
        None if has_pages => format!(
            "Weir knows no shop {}, so only the pages on that host are purged, if there are any",
            quoted(name)
        ),
        None | Some(CONFIG) => format!("Weir knows no shop {}; check its spelling", quoted(name)),
        Some(collection) => {
            format!("Weir holds no record {} in {collection}; check its spelling", quoted(name))
        }
    }));
    Ok(Purged { success: True, purge, mode, refetched, left_to_readers, widened_to, warnings })
}

pub async fn config(mut call: Call<'_>) -> Answer<Purged> {
    let (settings, body) = (call.settings(), call.body().await?);
    let fields = fields::<ConfigPurge>(&body)?;
    let config = naming::collection(settings, CONFIG)?;
    let name = fields.required("shop", |shop| Name::id(config, shop))?;
    let mode = fields.optional("mode", Mode::parse)?.unwrap_or(Mode::Expire);
    let named = Named { records: vec![Wanted::new(settings, config, name)], ..Named::default() };
    run(&call, named, mode).await
}

pub async fn any(mut call: Call<'_>) -> Answer<Purged> {
    let (settings, body) = (call.settings(), call.body().await?);
    let fields = fields::<AnyPurge>(&body)?;
    let mut named = Named {
        shops: fields.list("shops", MOST_NAMES, Shop::parse)?,
        is_everything: fields.optional("all", text::boolean)?.unwrap_or(false),
        records: fields.list("records", MOST_NAMES, |path| naming::by_path(settings, path))?,
        ..Named::default()
    };
    fields.list("tags", MOST_NAMES, |tag| named.add_tag(tag))?;
    fields.list("urls", MOST_NAMES, |url| named.add_url(url, call.services))?;
    fields.list("prefixes", MOST_NAMES, |prefix| named.add_prefix(prefix, call.services))?;
    let mode = fields.optional("mode", Mode::parse)?.unwrap_or(Mode::Hard);
    if named.is_empty() {
        return Err(Invalid::new("nothing to purge: give tags, shops, records, urls, prefixes or all").into());
    }
    run(&call, named, mode).await
}
