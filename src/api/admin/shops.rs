//! The routes that list, change and delete shops.

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Map, Value};

use crate::access::audit::{Action, Entry};
use crate::api::shared::body::request_body;
use crate::api::shared::call::Call;
use crate::api::shared::error::Answer;
use crate::api::shared::input::fields;
use crate::api::shared::reply::{DONE, Done};
use crate::api::shared::shapes;
use crate::api::shared::shapes::{MOST_ORIGINS, Time, True};
use crate::failure::Invalid;
use crate::json::Fields;
use crate::names::{HostPattern, Shop};
use crate::records::shops;
use crate::records::shops::Drift;
use crate::records::write::Erasure;
use crate::time::NEVER;

request_body! {
    ShopFields { allowedOrigins: shapes::Origins }
}

/// A shop, with what its storefronts last reported.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct ListedShop {
    shop: String,
    /// When its last heartbeat came.
    last_seen: Option<Time>,
    last_used: Option<Time>,
    /// The body of its last heartbeat.
    #[schemars(with = "Option<Map<String, Value>>")]
    report: Option<Value>,
    has_config: bool,
    /// Whether there is any `drift`.
    differs: bool,
    drift: Vec<Drift>,
    /// The rules in its `ipBlocking` that could not be read.
    skipped_ip_rules: Vec<String>,
    allowed_origins: Vec<HostPattern>,
}

#[derive(Serialize, JsonSchema)]
pub struct ShopPage {
    shops: Vec<ListedShop>,
    /// The `after` of the next page, if there is one.
    next: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ShopChanged {
    success: True,
    shop: String,
    allowed_origins: Vec<HostPattern>,
}

/// Reads `allowedOrigins`. It is `None` if the field is left out; `null` clears the list.
pub fn allowed_origins(fields: &Fields) -> Result<Option<Vec<HostPattern>>, Invalid> {
    fields
        .raw("allowedOrigins")
        .map(|_| fields.list("allowedOrigins", MOST_ORIGINS, HostPattern::parse))
        .transpose()
}

fn shop_of(call: &Call) -> Result<Shop, Invalid> {
    Shop::parse(call.path.get(0)).map_err(|invalid| invalid.within("shop"))
}

pub async fn list(call: Call<'_>) -> Answer<ShopPage> {
    let query = call.query()?;
    let search = query.text("search").unwrap_or_default();
    let search = Shop::parse(search).map_or_else(|_| search.trim().to_lowercase(), |shop| shop.to_string());
    let (shops, next) =
        shops::list(call.backends(), &call.by, &search, query.after(), query.limit()?).await?;
    let pending =
        call.services.ledger.last_uses(shops.iter().map(|summary| summary.shop.clone()).collect()).await;
    let shops = shops.into_iter().map(|summary| ListedShop {
        last_used: summary.last_used.max(pending.of(&summary.shop, None)).map(Time),
        shop: summary.shop,
        last_seen: summary.last_seen.map(Time),
        report: summary.report,
        has_config: summary.has_config,
        differs: !summary.drift.is_empty(),
        drift: summary.drift,
        skipped_ip_rules: summary.skipped_ip_rules,
        allowed_origins: summary.allowed_origins,
    });
    Ok(ShopPage { shops: shops.collect(), next })
}

pub async fn patch(mut call: Call<'_>) -> Answer<ShopChanged> {
    let shop = shop_of(&call)?;
    let origins = allowed_origins(&fields::<ShopFields>(&call.body().await?)?)?
        .ok_or_else(|| Invalid::new("allowedOrigins: required"))?;
    shops::allow_origins(call.backends(), &shop, &origins, &call.by, call.backends().now()).await?;
    Ok(ShopChanged { success: True, shop: shop.to_string(), allowed_origins: origins })
}

pub async fn delete(call: Call<'_>) -> Answer<Done> {
    let shop = shop_of(&call)?;
    let entry =
        Entry::new(Action::DeleteShop, &call.by, call.backends().now()).about(shop.as_str(), Some(&shop));
    call.services.eraser.erase(&shop, Erasure::Delete, NEVER, Vec::new(), entry).await?;
    Ok(DONE)
}
