//! The route that takes storefronts' heartbeats.

use std::net::IpAddr;

use schemars::JsonSchema;
use serde_json::Value;

use super::admission::Purpose;
use crate::api::shared::call::OpenCall;
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::naming;
use crate::api::shared::reply::{DONE, Done, Typed};
use crate::api::shared::services::Services;
use crate::fleet::Client;
use crate::http::{Request, Response};
use crate::names::Shop;
use crate::records::shops::NotKept;
use crate::records::{Heartbeat, Wanted};

const HEARTBEAT_BYTES: usize = 16 << 10;

/// A heartbeat's body. Any other fields are kept with it.
#[derive(JsonSchema)]
#[allow(dead_code, reason = "it only describes what `Heartbeat::parse` reads")]
pub struct HeartbeatReport {
    shop: Shop,
    #[schemars(skip_serializing_if = "absent")]
    weir: HeartbeatResult,
    #[schemars(skip_serializing_if = "absent")]
    protections: Value,
    #[schemars(skip_serializing_if = "absent")]
    version: Value,
}

/// How applying the config went.
#[derive(JsonSchema)]
#[allow(dead_code, reason = "it only describes what `Heartbeat::parse` reads")]
struct HeartbeatResult {
    /// The `ETag` of the config that was applied.
    #[schemars(skip_serializing_if = "absent")]
    etag: String,
    /// What applying it threw. Weir keeps 300 bytes of it, without URLs' queries.
    #[schemars(skip_serializing_if = "absent")]
    error: Option<String>,
}

impl From<NotKept> for AppError {
    fn from(why: NotKept) -> Self {
        match why {
            NotKept::UnknownShop => Self::not_found("there is no such shop"),
            NotKept::NoRoom => Self::new(
                503,
                "meter-unavailable",
                "the Meter is not answering, so the heartbeat was not kept",
            ),
        }
    }
}

/// Through Shopify's app proxy the caller is Shopify, which names the shopper. A signature that is wrong is refused later.
fn client_of(request: &Request) -> Client {
    let shopper =
        request.param("signature").and_then(|_| request.headers.list("x-forwarded-for").next()?.parse().ok());
    Client::of(
        shopper
            .filter(|address: &IpAddr| !address.is_loopback())
            .or(request.client_address().map(|address| address.real)),
    )
}

pub async fn take(mut call: OpenCall<'_>) -> Answer<Typed<Done>> {
    let Services { backends, admission, heartbeats, .. } = call.services;
    let client = client_of(&call.request);
    let mut heartbeat = Heartbeat::parse(&call.body_up_to(HEARTBEAT_BYTES).await?, client)?;
    let wanted =
        Wanted { may_write_kv: false, ..naming::config(&backends.settings, heartbeat.shop.clone())? };
    let success = Response::json(200, &DONE).with("cache-control", "no-store");
    let opened = match admission.open(&call.request, &wanted, Purpose::Heartbeat).await {
        // A shop whose config cannot be had just now is still alive.
        Err(error) if error.outcome.is_some() && !error.is_not_found() => {
            let noted = heartbeats.note(&heartbeat, &wanted, None).await;
            return noted.map(|()| Typed::raw(success)).map_err(|_| error);
        }
        opened => opened?,
    };
    heartbeat.shop = opened.found.about().and_then(|about| about.shop.clone()).unwrap_or(heartbeat.shop);
    match heartbeats.note(&heartbeat, &wanted, Some(&opened.found.entry)).await {
        Ok(()) => Ok(Typed::raw(admission.finish_heartbeat(success, &opened))),
        Err(why) => Err(admission.fail_read(why, &opened)),
    }
}
