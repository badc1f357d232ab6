//! Creating, listing and revoking tokens.

use super::token::{Authority, Scope, Token, TokenSecret};
use crate::access::audit;
use crate::access::audit::{Action, Entry};
use crate::access::credentials::Credential;
use crate::failure::Fault;
use crate::json;
use crate::names::{Shop, Tag};
use crate::purge::{Mode, log};
use crate::quota::Use;
use crate::sql::{Rows, Statement};
use crate::stores::Backends;
use crate::time::Millis;

pub struct NewToken {
    pub name: String,
    pub scopes: Vec<Scope>,
    pub shops: Option<Vec<Shop>>,
    pub expires_at: Option<Millis>,
}

pub async fn create(
    backends: &Backends,
    NewToken { name, scopes, shops, expires_at }: NewToken,
    by: &Authority,
) -> Result<(Token, TokenSecret), Fault> {
    let (id, now) = (format!("tok_{}", backends.random_hex::<8>()?), backends.now());
    let secret = TokenSecret::of(&backends.random_hex::<32>()?);
    let insert = "INSERT INTO tokens (id, hash, name, scopes, shops, created_at, expires_at) VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)";
    let insert = Statement::new(insert).bind(&*id).bind(secret.hash()).bind(&*name).bind_json(&scopes);
    let mut statements = vec![
        insert.bind(shops.as_ref().map(json::to_string)).bind(now).bind(expires_at),
        index_shops(&[&id]),
    ];
    // The flood guard loads new names once the log has moved on.
    statements.extend(log::purge(&[], Mode::Hard, now));
    let rows = audit::ROWS_OF_A_CHANGE + shops.as_ref().map_or(0, Vec::len) as u64;
    audit::commit(
        backends,
        Use::Change.rows(rows),
        statements,
        Entry::new(Action::CreateToken, by, now).about(&id, None),
    )
    .await?;
    Ok((
        Token { id, name, scopes, shops, created_at: now, expires_at, revoked_at: None, last_used: None },
        secret,
    ))
}

pub fn index_shops(ids: &[&str]) -> Statement {
    let sql = "INSERT OR IGNORE INTO token_shops (shop, token) SELECT listed.value, tokens.id FROM json_each(?1) AS given
        CROSS JOIN tokens ON tokens.id = given.value CROSS JOIN json_each(shops) AS listed";
    Statement::new(sql).bind_json(&ids)
}

/// `None` if there is no such token.
pub async fn revoke(
    backends: &Backends,
    id: &str,
    by: &Authority,
    now: Millis,
) -> Result<Option<Token>, Fault> {
    let revoke = "UPDATE tokens SET revoked_at = coalesce(revoked_at, ?2) WHERE id = ?1 RETURNING *";
    let mut statements = vec![
        Statement::new(revoke).bind(id).bind(now),
        log::abort_if("NOT EXISTS (SELECT 1 FROM tokens WHERE tokens.id = ?1)").bind(id),
    ];
    statements.extend(log::purge(&[Tag::token(id)], Mode::Hard, now));
    match audit::commit(
        backends,
        Use::Revocation.rows(audit::ROWS_OF_A_CHANGE),
        statements,
        Entry::new(Action::RevokeToken, by, now).about(id, None),
    )
    .await
    {
        Err(Fault::Aborted) => Ok(None),
        committed => Ok(Rows::of(&committed?.results, 0).first().and_then(Token::from_row)),
    }
}

/// In the order in which they were made, each with its serial.
pub async fn list(backends: &Backends, after: u64, limit: u64) -> Result<Vec<(u64, Token)>, Fault> {
    let select = Statement::new("SELECT * FROM tokens WHERE serial > ?1 ORDER BY serial LIMIT ?2");
    let results = backends.db().read_patiently(vec![select.bind(after).bind(limit)]).await?;
    Ok(Rows::of(&results, 0)
        .iter()
        .filter_map(|row| row.number("serial").zip(Token::from_row(row)))
        .collect())
}

/// Takes a shop off the tokens from before `before`. One that named no other then reaches none.
pub fn forget_shop(shop: &Shop, before: Millis) -> [Statement; 2] {
    let statements = [
        "UPDATE tokens SET shops = (SELECT json_group_array(value) FROM json_each(shops) WHERE value != ?1)
         WHERE id IN (SELECT token FROM token_shops WHERE shop = ?1) AND created_at < ?2",
        "DELETE FROM token_shops WHERE shop = ?1 AND (SELECT created_at FROM tokens WHERE id = token) < ?2",
    ];
    statements.map(|sql| Statement::new(sql).bind(shop.as_str()).bind(before))
}
