//! The routes that count, list, change and delete shops.

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Map, Value};

use crate::access::audit::{Action, Entry};
use crate::api::shared::body::request_body;
use crate::api::shared::call::Call;
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::input::fields;
use crate::api::shared::reply::{DONE, Done};
use crate::api::shared::shapes;
use crate::api::shared::shapes::{MOST_ORIGINS, Time, True};
use crate::failure::Invalid;
use crate::fleet::{ShopState, StateCounts};
use crate::json::Fields;
use crate::names::{HostPattern, Shop};
use crate::quota::Use;
use crate::records::shops;
use crate::records::shops::{Drift, Query, ShopSummary, StateError};
use crate::records::write::Erasure;
use crate::time::NEVER;

request_body! {
    ShopFields { allowedOrigins: shapes::Origins }
}

/// A shop, with what its storefronts last reported.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ShopStatus {
    shop: String,
    /// Null only in a list that is not `complete`.
    state: Option<ShopState>,
    /// What its storefronts report, while it is `failing`.
    error: Option<String>,
    /// The latest error with the config that is served now, even if other visitors outweigh it.
    last_error: Option<LastError>,
    /// When it is `silent` if no further heartbeat comes, by its own traffic.
    silent_from: Option<Time>,
    /// When its last heartbeat came.
    last_seen: Option<Time>,
    /// The body of its last heartbeat.
    #[schemars(with = "Option<Map<String, Value>>")]
    report: Option<Value>,
    has_config: bool,
    /// Whether there is any `drift`.
    differs: bool,
    /// Empty unless its last heartbeat was about the config that is served now.
    drift: Vec<Drift>,
    /// The rules in its `ipBlocking` that could not be read.
    skipped_ip_rules: Vec<String>,
    allowed_origins: Vec<HostPattern>,
}

/// A shop in a list.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct ListedShop {
    #[serde(flatten)]
    status: ShopStatus,
    last_used: Option<Time>,
}

#[derive(Serialize, JsonSchema)]
struct LastError {
    text: String,
    at: Time,
}

impl From<ShopSummary> for ShopStatus {
    fn from(summary: ShopSummary) -> Self {
        let is_failing = summary.state == Some(ShopState::Failing);
        Self {
            shop: summary.shop,
            state: summary.state,
            error: summary.last_error.clone().filter(|_| is_failing).map(|(text, _)| text),
            last_error: summary.last_error.map(|(text, at)| LastError { text, at: Time(at) }),
            silent_from: summary.silent_from.map(Time),
            last_seen: summary.last_seen.map(Time),
            report: summary.report,
            has_config: summary.has_config,
            differs: !summary.drift.is_empty(),
            drift: summary.drift,
            skipped_ip_rules: summary.skipped_ip_rules,
            allowed_origins: summary.allowed_origins,
        }
    }
}

/// The shops that the token reaches, by state.
#[derive(Serialize, JsonSchema)]
pub struct Fleet {
    states: StateCounts,
    /// False if there are over 150,000 shops, and the rest were not counted.
    complete: bool,
}

impl From<StateError> for AppError {
    fn from(error: StateError) -> Self {
        match error {
            StateError::Database(fault) => fault.into(),
            StateError::Meter => Self::new(
                503,
                "meter-unavailable",
                "the Meter, which keeps shops' heartbeats, did not answer",
            ),
        }
    }
}

#[derive(Serialize, JsonSchema)]
pub struct ShopPage {
    shops: Vec<ListedShop>,
    /// False if the Meter did not answer. The shops then have no `state`, and may lack their last heartbeats.
    complete: bool,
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
    let (state, limit) = (query.optional("state", ShopState::parse)?, query.limit()?);
    let query = Query { among: call.by.shops(), search: &search, state, after: query.after(), limit };
    let (summaries, next) = call.services.states.page(query).await?;
    let complete = summaries.iter().all(|summary| summary.state.is_some());
    let pending =
        call.services.ledger.last_uses(summaries.iter().map(|summary| summary.shop.clone()).collect()).await;
    let shops = summaries.into_iter().map(|summary| ListedShop {
        last_used: summary.last_used.max(pending.of(&summary.shop, None)).map(Time),
        status: summary.into(),
    });
    Ok(ShopPage { shops: shops.collect(), complete, next })
}

pub async fn get(call: Call<'_>) -> Answer<ShopStatus> {
    let (shop, _) = (shop_of(&call)?, call.query()?);
    call.by.check_reach(Some(&shop), shop.as_str())?;
    call.services.states.one(&shop).await?.map(ShopStatus::from).ok_or_else(|| {
        AppError::not_found("there is no such shop; one appears when its config is first read or pushed")
    })
}

pub async fn fleet(call: Call<'_>) -> Answer<Fleet> {
    call.query()?;
    let purpose = if call.by.shops().is_some() { Use::Listing } else { Use::Census };
    let (states, complete) = call.services.states.count(call.by.shops(), purpose).await?;
    Ok(Fleet { states, complete })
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
