//! The routes that create, list and change API keys.

use schemars::JsonSchema;
use serde::Serialize;

use super::shops::allowed_origins;
use crate::access::{ApiKey, KeyChanges, PublicKey};
use crate::api::shared::body::request_body;
use crate::api::shared::call::Call;
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::input::{fields, next_page, parse_moment};
use crate::api::shared::reply::Typed;
use crate::api::shared::shapes;
use crate::api::shared::shapes::{HIGHEST_LIMIT, Limit, Moment, Origins, Time, True};
use crate::failure::Invalid;
use crate::json::Fields;
use crate::names::{HostPattern, Shop};
use crate::text::whole_number;
use crate::time::NEVER;

request_body! {
    /// What can be changed of a key.
    KeyFields { rateLimitPerMinute?: Limit, rateLimitPerDay?: Limit, expiresAt?: Moment, allowedOrigins?: Origins }
}

request_body! {
    NewKey {
        shop: Shop, rateLimitPerMinute?: Limit, rateLimitPerDay?: Limit, expiresAt?: Moment, allowedOrigins?: Origins
    }
}

/// An API key.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Key {
    #[schemars(with = "shapes::PublicKey")]
    public_key: String,
    shop: String,
    rate_limit_per_minute: u64,
    rate_limit_per_day: u64,
    allowed_origins: Vec<HostPattern>,
    created_at: Time,
    expires_at: Option<Time>,
    revoked_at: Option<Time>,
    last_used: Option<Time>,
    /// Only when it is created.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "String")]
    secret_key: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct KeyPage {
    keys: Vec<Key>,
    /// The `after` of the next page, if there is one.
    next: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Reencrypted {
    success: True,
    reencrypted: usize,
    /// The keys whose secrets neither encryption secret opens.
    unreadable: Vec<String>,
    next: Option<u64>,
}

fn changes(fields: &Fields) -> Result<KeyChanges, Invalid> {
    Ok(KeyChanges {
        per_minute: fields.number("rateLimitPerMinute", 1, HIGHEST_LIMIT)?,
        per_day: fields.number("rateLimitPerDay", 1, HIGHEST_LIMIT)?,
        expires_at: fields
            .raw("expiresAt")
            .map(|_| fields.optional("expiresAt", parse_moment))
            .transpose()?,
        allowed_origins: allowed_origins(fields)?,
    })
}

fn describe(key: ApiKey) -> Key {
    Key {
        public_key: key.public_key.as_str().to_owned(),
        shop: key.shop.to_string(),
        rate_limit_per_minute: key.per_minute,
        rate_limit_per_day: key.per_day,
        allowed_origins: key.allowed_origins,
        created_at: Time(key.created_at),
        expires_at: key.expires_at.map(Time),
        revoked_at: key.revoked_at.map(Time),
        last_used: key.last_used.map(Time),
        secret_key: None,
    }
}

fn key_of(call: &Call) -> Result<PublicKey, AppError> {
    PublicKey::parse(call.path.get(0))
        .map_err(|invalid| AppError::not_found(&invalid.within("there is no such key").0))
}

pub async fn create(mut call: Call<'_>) -> Answer<Typed<Key>> {
    let body = call.body().await?;
    let fields = fields::<NewKey>(&body)?;
    let shop = fields.required("shop", Shop::parse)?;
    let (key, secret) = call.services.key_admin.create(&shop, changes(&fields)?, &call.by).await?;
    Ok(Typed::json(201, &Key { secret_key: Some(secret), ..describe(key) }))
}

pub async fn list(call: Call<'_>) -> Answer<KeyPage> {
    let query = call.query()?;
    let (shop, limit) = (query.optional("shop", Shop::parse)?, query.limit()?);
    let mut keys = call.services.key_admin.list(shop.as_ref(), query.after(), limit + 1).await?;
    let next = next_page(&mut keys, limit, |key| key.public_key.as_str().to_owned());
    let pending = call.services.ledger.last_uses(keys.iter().map(|key| key.shop.to_string()).collect()).await;
    let keys = keys.into_iter().map(|key| {
        let last_used = key.last_used.max(pending.of(key.shop.as_str(), Some(key.public_key.as_str())));
        describe(ApiKey { last_used, ..key })
    });
    Ok(KeyPage { keys: keys.collect(), next })
}

pub async fn patch(mut call: Call<'_>) -> Answer<Key> {
    let changes = changes(&fields::<KeyFields>(&call.body().await?)?)?;
    Ok(describe(call.services.key_admin.update(&key_of(&call)?, changes, &call.by).await?))
}

pub async fn revoke(call: Call<'_>) -> Answer<Key> {
    Ok(describe(call.services.key_admin.revoke(&key_of(&call)?, &call.by).await?))
}

pub async fn reset_limits(call: Call<'_>) -> Answer<Key> {
    Ok(describe(call.services.key_admin.reset_limits(&key_of(&call)?, &call.by).await?))
}

pub async fn reseal(call: Call<'_>) -> Answer<Reencrypted> {
    let after = call.query()?.optional("after", |word| whole_number(word, 0, NEVER))?;
    let done = call.services.key_admin.reseal(after.unwrap_or(0), &call.by).await?;
    let unreadable = done.unreadable.iter().map(|key| key.as_str().to_owned()).collect();
    Ok(Reencrypted { success: True, reencrypted: done.resealed, unreadable, next: done.next })
}
