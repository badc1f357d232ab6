//! The route for Shopify's webhooks.
//!
//! Shopify signs only a webhook's body. So the shop is taken from the body, and the body must have
//! the shape of the topic that the unsigned header claims.

use schemars::JsonSchema;
use serde::Serialize;

use crate::access::audit::{Action, Entry};
use crate::access::signature::is_shopify_webhook;
use crate::api::shared::call::{Call, OpenCall};
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::input::{ADMIN_BODY_BYTES, raw_body};
use crate::api::shared::services::Services;
use crate::api::shared::shapes::{Time, True};
use crate::cache::LONGEST_LIFE;
use crate::failure::Invalid;
use crate::json;
use crate::names::Shop;
use crate::records::write::Erasure;
use crate::sql::{Rows, Statement};
use crate::text::clip;
use crate::time::{DAY, Millis, NEVER, SECOND, parse_iso};

/// How long a delivery's id is kept, to notice a repeat. Shopify gives up retrying after four hours.
pub const DELIVERY_MEMORY: Millis = 7 * DAY;

/// A webhook that was taken.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Acknowledged {
    success: True,
    action: WebhookAction,
    /// After a redaction: when the last cached copy of the shop's data will be gone.
    last_copy_expires_at: Option<Time>,
}

/// What a webhook caused.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum WebhookAction {
    None,
    Repeat,
    Uninstalled,
    Erased,
}

fn shop_in(body: &[u8], erasure: Erasure) -> Result<Shop, Invalid> {
    let payload = json::parse(body)?;
    let has = |field| json::member(payload, field).is_some();
    let field = if erasure == Erasure::Redact { "shop_domain" } else { "myshopify_domain" };
    let is_about_a_customer =
        ["customer", "data_request", "orders_requested", "orders_to_redact"].into_iter().any(has);
    let shop = json::member(payload, field).and_then(json::string).filter(|_| !is_about_a_customer);
    Shop::parse(
        &shop.ok_or_else(|| {
            Invalid(format!("the body is not this topic's: expected {field}, and no customer"))
        })?,
    )
}

pub async fn shopify(Call { services, mut request, .. }: OpenCall<'_>) -> Answer<Acknowledged> {
    let Services { backends, ledger, eraser, .. } = services;
    let secret =
        backends.settings.secrets.shopify.as_deref().ok_or_else(|| AppError::unset("SHOPIFY_API_SECRET"))?;
    let body = raw_body(backends, &mut request, ADMIN_BODY_BYTES).await?;
    // Shopify's newer event deliveries drop the prefix.
    let header = |name: &str| {
        request.headers.get(&format!("x-shopify-{name}")).or(request.headers.get(&format!("shopify-{name}")))
    };
    if !header("hmac-sha256").is_some_and(|signature| is_shopify_webhook(&body, signature, secret)) {
        return Err(AppError::new(
            401,
            "bad-signature",
            "X-Shopify-Hmac-Sha256: not the HMAC of this body under SHOPIFY_API_SECRET",
        ));
    }
    let done =
        |action, last_copy_expires_at| Ok(Acknowledged { success: True, action, last_copy_expires_at });
    let erasure = match header("topic").unwrap_or_default().trim().to_ascii_lowercase().as_str() {
        "app/uninstalled" => Erasure::Uninstall,
        "shop/redact" => Erasure::Redact,
        // Weir holds nothing about customers, and an error would only make Shopify retry.
        _ => return done(WebhookAction::None, None),
    };
    let shop = shop_in(&body, erasure)?;

    let now = backends.now();
    let delivery = header("webhook-id").map(|id| clip(id, 128));
    let seen = backends
        .db()
        .read_patiently(vec![Statement::new("SELECT 1 FROM webhook_deliveries WHERE id = ?1").bind(delivery)])
        .await?;
    if !Rows::of(&seen, 0).is_empty() {
        return done(WebhookAction::Repeat, None);
    }
    let remember = delivery.map(|id| {
        Statement::new("INSERT OR IGNORE INTO webhook_deliveries (id, at) VALUES (?1, ?2)").bind(id).bind(now)
    });
    // Shopify's time may be rounded down, and a reinstall takes longer than this.
    let before = header("triggered-at").and_then(parse_iso).map_or(NEVER, |at| at + SECOND);
    if erasure == Erasure::Redact {
        // Before D1 notes the delivery, so that Shopify's retry is not taken for a repeat.
        let unavailable = |_| {
            AppError::new(503, "meter-unavailable", "the Meter did not answer, so nothing in D1 was erased")
        };
        ledger.forget(&shop).await.map_err(unavailable)?;
    }
    let entry = match erasure {
        Erasure::Redact => Entry::of_shopify(Action::RedactShop, now).about("a shop", None),
        _ => Entry::of_shopify(Action::UninstallShop, now).about(shop.as_str(), Some(&shop)),
    };
    eraser.erase(&shop, erasure, before, Vec::from_iter(remember), entry).await?;
    match erasure {
        // Copies in KV and the Cache API cannot be listed, only retired. Purge markers go a day or two later.
        Erasure::Redact => done(WebhookAction::Erased, Some(Time(now + LONGEST_LIFE + 3 * DAY))),
        _ => done(WebhookAction::Uninstalled, None),
    }
}
