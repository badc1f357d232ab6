use serde_json::{Value, json};

use crate::access::tokens::admin as token_admin;
use crate::access::tokens::admin::NewToken;
use crate::access::{Authority, Scope, Token};
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::input::{ADMIN_BODY_BYTES, Query, fields, next_page, parse_moment, text_body};
use crate::api::shared::routes::Matched;
use crate::failure::Invalid;
use crate::http::{Request, Response};
use crate::json::Fields;
use crate::names::Shop;
use crate::stores::Backends;
use crate::time::{Millis, iso_time};

const MOST_SHOPS: usize = 100;

fn describe(token: &Token) -> Value {
    json!({
        "id": token.id,
        "name": token.name,
        "scopes": token.scopes,
        "shops": token.shops,
        "createdAt": iso_time(token.created_at),
        "expiresAt": token.expires_at.map(iso_time),
        "revokedAt": token.revoked_at.map(iso_time),
        "lastUsed": token.last_used.map(iso_time),
    })
}

fn new_token(fields: &Fields, now: Millis) -> Result<NewToken, Invalid> {
    let name = fields.required("name", Token::parse_name)?;
    let mut scopes = fields.list("scopes", 16, Scope::parse)?;
    if scopes.is_empty() {
        return Err(Invalid(format!(
            "scopes: required, as any of {}",
            Scope::ALL.map(Scope::name).join(", ")
        )));
    }
    scopes.sort_unstable();
    scopes.dedup();
    let mut shops = fields.list("shops", MOST_SHOPS, Shop::parse)?;
    shops.sort_by(|one, other| one.as_str().cmp(other.as_str()));
    shops.dedup();
    // A list that came out empty by mistake must not give a token for every shop.
    if shops.is_empty() && fields.raw("shops").is_some_and(|shops| shops.get() != "null") {
        return Err(Invalid::new("shops: empty; for a token that reaches every shop, leave it out"));
    }
    let expires_at = fields.optional("expiresAt", parse_moment)?;
    if let Some(past) = expires_at.filter(|at| *at <= now) {
        return Err(Invalid(format!("expiresAt: {} has passed", iso_time(past))));
    }
    Ok(NewToken { name, scopes, shops: Some(shops).filter(|shops| !shops.is_empty()), expires_at })
}

pub async fn create(backends: &Backends, mut request: Request, by: &Authority) -> Answer {
    let body = text_body(backends, &mut request, ADMIN_BODY_BYTES).await?;
    let new = new_token(&fields(&body, &["name", "scopes", "shops", "expiresAt"])?, backends.now())?;
    let (token, secret) = token_admin::create(backends, new, by).await?;
    let mut described = describe(&token);
    if let Some(fields) = described.as_object_mut() {
        fields.insert("token".to_owned(), secret.reveal().into());
    }
    Ok(Response::json(201, &described))
}

pub async fn list(backends: &Backends, request: &Request) -> Answer {
    let query = Query::of(request, &["after", "limit"])?;
    let limit = query.limit(100, 1000)?;
    let mut tokens = token_admin::list(backends, query.after_number()?.unwrap_or(0), limit + 1).await?;
    let next = next_page(&mut tokens, limit, |(serial, _)| serial.to_string());
    let tokens = Vec::from_iter(tokens.iter().map(|(_, token)| describe(token)));
    Ok(Response::json(200, &json!({ "tokens": tokens, "next": next })))
}

pub async fn revoke(backends: &Backends, matched: &Matched, by: &Authority) -> Answer {
    let id = matched.param(0).trim().to_ascii_lowercase();
    let token = token_admin::revoke(backends, &id, by, backends.now()).await?;
    let token = token
        .ok_or_else(|| AppError::not_found("there is no such token; give its id, tok_…, from the list"))?;
    Ok(Response::json(200, &describe(&token)))
}
