use serde_json::{Value, json};

use super::shops::allowed_origins;
use crate::access::{ApiKey, Authority, KeyAdmin, KeyChanges, PublicKey};
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::input::{ADMIN_BODY_BYTES, Query, fields, next_page, parse_moment, text_body};
use crate::api::shared::routes::Matched;
use crate::failure::Invalid;
use crate::http::{Request, Response};
use crate::json::Fields;
use crate::names::Shop;
use crate::stores::Backends;
use crate::text::whole_number;
use crate::time::{NEVER, iso_time};
use crate::usage::Ledger;

const HIGHEST_LIMIT: u64 = 1_000_000_000_000;
const CHANGEABLE: [&str; 4] = ["rateLimitPerMinute", "rateLimitPerDay", "expiresAt", "allowedOrigins"];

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

fn describe(key: &ApiKey, secret: Option<String>) -> Value {
    let mut described = json!({
        "publicKey": key.public_key.as_str(),
        "shop": key.shop,
        "rateLimitPerMinute": key.per_minute,
        "rateLimitPerDay": key.per_day,
        "allowedOrigins": key.allowed_origins,
        "createdAt": iso_time(key.created_at),
        "expiresAt": key.expires_at.map(iso_time),
        "revokedAt": key.revoked_at.map(iso_time),
        "lastUsed": key.last_used.map(iso_time),
    });
    if let Some((fields, secret)) = described.as_object_mut().zip(secret) {
        fields.insert("secretKey".to_owned(), secret.into());
    }
    described
}

fn key_of(matched: &Matched) -> Result<PublicKey, AppError> {
    PublicKey::parse(matched.param(0))
        .map_err(|invalid| AppError::not_found(&invalid.within("there is no such key").0))
}

pub async fn create(backends: &Backends, keys: &KeyAdmin, mut request: Request, by: &Authority) -> Answer {
    let body = text_body(backends, &mut request, ADMIN_BODY_BYTES).await?;
    let fields = fields(&body, &[&["shop"][..], &CHANGEABLE].concat())?;
    let (key, secret) = keys.create(&fields.required("shop", Shop::parse)?, changes(&fields)?, by).await?;
    Ok(Response::json(201, &describe(&key, Some(secret))))
}

pub async fn list(keys: &KeyAdmin, ledger: &Ledger, request: &Request) -> Answer {
    let query = Query::of(request, &["shop", "after", "limit"])?;
    let (shop, limit) = (query.optional("shop", Shop::parse)?, query.limit(100, 1000)?);
    let mut keys = keys.list(shop.as_ref(), query.after(), limit + 1).await?;
    let next = next_page(&mut keys, limit, |key| key.public_key.as_str().to_owned());
    let pending = ledger.last_uses(keys.iter().map(|key| key.shop.to_string()).collect()).await;
    let keys = keys.into_iter().map(|key| {
        let last_used = key.last_used.max(pending.of(key.shop.as_str(), Some(key.public_key.as_str())));
        describe(&ApiKey { last_used, ..key }, None)
    });
    Ok(Response::json(200, &json!({ "keys": keys.collect::<Vec<_>>(), "next": next })))
}

pub async fn patch(
    backends: &Backends,
    keys: &KeyAdmin,
    mut request: Request,
    matched: &Matched,
    by: &Authority,
) -> Answer {
    let body = text_body(backends, &mut request, ADMIN_BODY_BYTES).await?;
    let changes = changes(&fields(&body, &CHANGEABLE)?)?;
    Ok(Response::json(200, &describe(&keys.update(&key_of(matched)?, changes, by).await?, None)))
}

pub async fn revoke(keys: &KeyAdmin, matched: &Matched, by: &Authority) -> Answer {
    Ok(Response::json(200, &describe(&keys.revoke(&key_of(matched)?, by).await?, None)))
}

pub async fn reset_limits(keys: &KeyAdmin, matched: &Matched, by: &Authority) -> Answer {
    Ok(Response::json(200, &describe(&keys.reset_limits(&key_of(matched)?, by).await?, None)))
}

pub async fn reseal(keys: &KeyAdmin, request: &Request, by: &Authority) -> Answer {
    let after = Query::of(request, &["after"])?.optional("after", |word| whole_number(word, 0, NEVER))?;
    let done = keys.reseal(after.unwrap_or(0), by).await?;
    let unreadable: Vec<&str> = done.unreadable.iter().map(PublicKey::as_str).collect();
    Ok(Response::json(
        200,
        &json!({ "success": true, "reencrypted": done.resealed, "unreadable": unreadable, "next": done.next }),
    ))
}
