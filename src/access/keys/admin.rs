//! Creating and changing keys. Every change logs a purge in its own transaction.

use std::rc::Rc;

use super::sealing;
use super::sealing::NONCE_BYTES;
use crate::access::audit::{Action, Entry};
use crate::access::limits::meters;
use crate::access::{ApiKey, Authority, PublicKey, audit};
use crate::failure::Fault;
use crate::json;
use crate::names::{HostPattern, Shop, Tag};
use crate::purge::{Mode, log};
use crate::quota::Use;
use crate::sql::{Rows, Statement};
use crate::stores::Backends;
use crate::time::Millis;
use crate::usage::LAST_USED_OF_KEY;

const DEFAULT_PER_MINUTE: u64 = 60;
const DEFAULT_PER_DAY: u64 = 10_000;
/// As many as can be opened and sealed again inside the free plan's CPU time.
const RESEALED_AT_ONCE: u64 = 100;

#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("there is no such key")]
    Unknown,
    #[error("KEY_ENCRYPTION_SECRET is not set")]
    NoEncryptionSecret,
    #[error(transparent)]
    Database(#[from] Fault),
    #[error("the key's Meter did not answer, so its counters may not have been reset")]
    Meter,
}

/// `None` leaves a field as it is, or at its default.
#[derive(Default)]
pub struct KeyChanges {
    pub per_minute: Option<u64>,
    pub per_day: Option<u64>,
    pub expires_at: Option<Option<Millis>>,
    pub allowed_origins: Option<Vec<HostPattern>>,
}

pub struct Resealed {
    pub resealed: usize,
    pub unreadable: Vec<PublicKey>,
    pub next: Option<u64>,
}

pub struct KeyAdmin {
    backends: Rc<Backends>,
}

impl KeyAdmin {
    pub fn new(backends: Rc<Backends>) -> Self {
        Self { backends }
    }

    fn seal(&self, key: &PublicKey, secret: &str) -> Result<String, KeyError> {
        let encryption_secret =
            self.backends.settings.secrets.key_encryption.as_deref().ok_or(KeyError::NoEncryptionSecret)?;
        let mut nonce = [0; NONCE_BYTES];
        self.backends.ports.runtime.random(&mut nonce)?;
        Ok(sealing::seal(encryption_secret, nonce, key, secret)
            .ok_or_else(|| Fault::of("the secret could not be sealed"))?)
    }

    /// Gives the key and its secret.
    pub async fn create(
        &self,
        shop: &Shop,
        changes: KeyChanges,
        by: &Authority,
    ) -> Result<(ApiKey, String), KeyError> {
        let key =
            PublicKey::parse(&format!("pk_{}", self.backends.random_hex::<16>()?)).map_err(Fault::of)?;
        let secret = format!("sk_{}", self.backends.random_hex::<32>()?);
        let insert = Statement::new(
            "INSERT INTO api_keys (public_key, shop, sealed_secret, per_minute, per_day, allowed_origins, created_at, expires_at, revision)
             VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, 1)",
        )
        .bind(key.as_str())
        .bind(shop.as_str())
        .bind(self.seal(&key, &secret)?)
        .bind(changes.per_minute.unwrap_or(DEFAULT_PER_MINUTE))
        .bind(changes.per_day.unwrap_or(DEFAULT_PER_DAY))
        .bind_json(&changes.allowed_origins.unwrap_or_default())
        .bind(self.backends.now())
        .bind(changes.expires_at.flatten());
        let add_shop = Statement::new("INSERT OR IGNORE INTO shops (shop) VALUES (?1)").bind(shop.as_str());
        Ok((self.apply(&key, vec![insert, add_shop], Action::CreateKey, by).await?, secret))
    }

    pub async fn update(
        &self,
        key: &PublicKey,
        changes: KeyChanges,
        by: &Authority,
    ) -> Result<ApiKey, KeyError> {
        self.change(key, changes, Action::EditKey, by).await
    }

    async fn change(
        &self,
        key: &PublicKey,
        changes: KeyChanges,
        action: Action,
        by: &Authority,
    ) -> Result<ApiKey, KeyError> {
        let update = Statement::new(
            "UPDATE api_keys SET per_minute = coalesce(?2, per_minute), per_day = coalesce(?3, per_day),
               allowed_origins = coalesce(?4, allowed_origins), expires_at = iif(?5, ?6, expires_at), revision = revision + 1
             WHERE public_key = ?1",
        )
        .bind(key.as_str())
        .bind(changes.per_minute)
        .bind(changes.per_day)
        .bind(changes.allowed_origins.as_ref().map(json::to_string))
        .bind(changes.expires_at.is_some())
        .bind(changes.expires_at.flatten());
        self.apply(key, vec![update], action, by).await
    }

    pub async fn revoke(&self, key: &PublicKey, by: &Authority) -> Result<ApiKey, KeyError> {
        let sql = "UPDATE api_keys SET revoked_at = ?2 WHERE public_key = ?1 AND revoked_at IS NULL";
        self.apply(
            key,
            vec![Statement::new(sql).bind(key.as_str()).bind(self.backends.now())],
            Action::RevokeKey,
            by,
        )
        .await
    }

    pub async fn reset_limits(&self, key: &PublicKey, by: &Authority) -> Result<ApiKey, KeyError> {
        // Room is made first, so that a refusal leaves the counters as they are. It ranks with purges, since
        // it lets a storefront that is shut out back in.
        let room = self.backends.allow(Use::Purge.rows(audit::ROWS_OF_A_CHANGE)).await?;
        let reset = async {
            self.clear_counters(key).await?;
            self.change(key, KeyChanges::default(), Action::ResetKey, by).await
        }
        .await;
        room.release();
        reset
    }

    pub async fn clear_counters(&self, key: &PublicKey) -> Result<(), KeyError> {
        meters::reset(&self.backends, key).await.map_err(|_| KeyError::Meter)
    }

    async fn apply(
        &self,
        key: &PublicKey,
        mut statements: Vec<Statement>,
        action: Action,
        by: &Authority,
    ) -> Result<ApiKey, KeyError> {
        statements.push(
            log::abort_if("NOT EXISTS (SELECT 1 FROM api_keys WHERE public_key = ?1)").bind(key.as_str()),
        );
        statements.extend(log::purge(&[Tag::key(key.as_str())], Mode::Hard, self.backends.now()));
        statements.push(select("public_key = ?1").bind(key.as_str()));
        let entry = Entry::new(action, by, self.backends.now()).about(key.as_str(), None);
        let cost = match action {
            Action::RevokeKey => Use::Revocation.rows(audit::ROWS_OF_A_CHANGE),
            Action::ResetKey => Use::Purge.rows(audit::ROWS_OF_A_CHANGE).owed(),
            _ => Use::Change.rows(audit::ROWS_OF_A_CHANGE),
        };
        match audit::commit(&self.backends, cost, statements, entry).await {
            Ok(synced) => {
                Rows::of_last(&synced.results).first().and_then(ApiKey::from_row).ok_or(KeyError::Unknown)
            }
            Err(Fault::Aborted) => Err(KeyError::Unknown),
            Err(fault) => Err(fault.into()),
        }
    }

    /// In the order of their public keys.
    pub async fn list(&self, shop: Option<&Shop>, after: &str, limit: u64) -> Result<Vec<ApiKey>, Fault> {
        let by_shop = if shop.is_some() { "shop = ?1" } else { "?1 IS NULL" };
        let statement = select(&format!("{by_shop} AND public_key > ?2 ORDER BY public_key LIMIT ?3"));
        let results = self
            .backends
            .db()
            .list(vec![statement.bind(shop.map(Shop::as_str)).bind(after).bind(limit)])
            .await?;
        Ok(Rows::of(&results, 0).iter().filter_map(ApiKey::from_row).collect())
    }

    /// Whether either encryption secret opens a key's sealed secret.
    pub fn can_open(&self, key: &PublicKey, sealed: &str) -> bool {
        sealing::open_with_either(&self.backends.settings.secrets, key, sealed).is_some()
    }

    /// Moves one page of secrets from the previous encryption secret to the current one.
    pub async fn reseal(&self, after: u64, by: &Authority) -> Result<Resealed, KeyError> {
        let secrets = &self.backends.settings.secrets;
        let page = Statement::new("SELECT * FROM api_keys WHERE serial > ?1 ORDER BY serial LIMIT ?2");
        let results =
            self.backends.db().read_patiently(vec![page.bind(after).bind(RESEALED_AT_ONCE)]).await?;
        let rows = Rows::of(&results, 0);
        let (mut changed, mut tags, mut unreadable) = (Vec::new(), Vec::new(), Vec::new());
        for key in rows.iter().filter_map(ApiKey::from_row) {
            let open = |secret: &Option<String>| {
                sealing::open(secret.as_deref(), &key.public_key, &key.sealed_secret)
            };
            match (open(&secrets.key_encryption), open(&secrets.previous_key_encryption)) {
                (Some(_), _) => {}
                (None, Some(secret)) => {
                    changed.push([key.public_key.as_str().to_owned(), self.seal(&key.public_key, &secret)?]);
                    tags.push(Tag::key(key.public_key.as_str()));
                }
                (None, None) => unreadable.push(key.public_key),
            }
        }
        if !changed.is_empty() {
            let update = "UPDATE api_keys SET sealed_secret = value ->> 1 FROM json_each(?1) WHERE public_key = value ->> 0";
            let mut statements = vec![Statement::new(update).bind_json(&changed)];
            statements.extend(log::purge(&tags, Mode::Hard, self.backends.now()));
            let mut entry = Entry::new(Action::ResealKeys, by, self.backends.now());
            for [key, _] in &changed {
                entry.add(key, None);
            }
            audit::commit(
                &self.backends,
                Use::Change.rows(audit::ROWS_OF_A_CHANGE + 3 * changed.len() as u64),
                statements,
                entry,
            )
            .await?;
        }
        let next = rows
            .last()
            .filter(|_| rows.len() as u64 == RESEALED_AT_ONCE)
            .and_then(|row| row.number("serial"));
        Ok(Resealed { resealed: changed.len(), unreadable, next })
    }
}

fn select(condition: &str) -> Statement {
    Statement::new(format!("SELECT *, {LAST_USED_OF_KEY} AS last_used FROM api_keys WHERE {condition}"))
}
