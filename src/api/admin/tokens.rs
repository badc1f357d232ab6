//! The routes that create, list and revoke tokens.

use schemars::JsonSchema;
use serde::Serialize;

use crate::access::tokens::admin as token_admin;
use crate::access::tokens::admin::NewToken;
use crate::access::{Scope, Token};
use crate::api::shared::body::request_body;
use crate::api::shared::call::Call;
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::input::{fields, next_page, parse_moment};
use crate::api::shared::reply::Typed;
use crate::api::shared::shapes;
use crate::api::shared::shapes::Time;
use crate::failure::Invalid;
use crate::json::Fields;
use crate::names::Shop;
use crate::time::{Millis, iso_time};

const MOST_SHOPS: usize = 100;

request_body! {
    /// A token to create.
    TokenFields {
        #[schemars(length(min = 1, max = 64))]
        name: String,
        #[schemars(length(min = 1))]
        scopes: Vec<Scope>,
        #[schemars(length(min = 1, max = MOST_SHOPS))]
        shops?: Option<Vec<Shop>>,
        expiresAt?: shapes::Moment,
    }
}

/// A token for the admin API.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "Token")]
pub struct ShownToken {
    id: String,
    name: String,
    scopes: Vec<Scope>,
    /// Null if it reaches every shop.
    shops: Option<Vec<String>>,
    created_at: Time,
    expires_at: Option<Time>,
    revoked_at: Option<Time>,
    last_used: Option<Time>,
    /// Only when it is created.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "String")]
    token: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct TokenPage {
    tokens: Vec<ShownToken>,
    /// The `after` of the next page, if there is one.
    next: Option<String>,
}

fn describe(token: Token) -> ShownToken {
    ShownToken {
        id: token.id,
        name: token.name,
        scopes: token.scopes,
        shops: token.shops.map(|shops| shops.iter().map(Shop::to_string).collect()),
        created_at: Time(token.created_at),
        expires_at: token.expires_at.map(Time),
        revoked_at: token.revoked_at.map(Time),
        last_used: token.last_used.map(Time),
        token: None,
    }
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

pub async fn create(mut call: Call<'_>) -> Answer<Typed<ShownToken>> {
    let new = new_token(&fields::<TokenFields>(&call.body().await?)?, call.backends().now())?;
    let (token, secret) = token_admin::create(call.backends(), new, &call.by).await?;
    Ok(Typed::json(201, &ShownToken { token: Some(secret.reveal().to_owned()), ..describe(token) }))
}

pub async fn list(call: Call<'_>) -> Answer<TokenPage> {
    let query = call.query()?;
    let limit = query.limit()?;
    let mut tokens =
        token_admin::list(call.backends(), query.after_number()?.unwrap_or(0), limit + 1).await?;
    let next = next_page(&mut tokens, limit, |(serial, _)| serial.to_string());
    Ok(TokenPage { tokens: tokens.into_iter().map(|(_, token)| describe(token)).collect(), next })
}

pub async fn revoke(call: Call<'_>) -> Answer<ShownToken> {
    let id = call.path.get(0).trim().to_ascii_lowercase();
    let token = token_admin::revoke(call.backends(), &id, &call.by, call.backends().now()).await?;
    token
        .map(describe)
        .ok_or_else(|| AppError::not_found("there is no such token; give its id, tok_…, from the list"))
}
