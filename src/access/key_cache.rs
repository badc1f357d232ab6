//! Keys are held in memory until a purge retires them. They never go to KV.

use std::rc::Rc;

use super::{ApiKey, Denied, PublicKey};
use crate::cache::{BoundedMap, Seq};
use crate::names::HostPattern;
use crate::purge::{Purges, Restoring};
use crate::sql::{Rows, Statement};
use crate::stores::{Backends, Leases, Turn};
use crate::time::{Millis, SECOND, is_within};

/// A key, with the origins that its shop allows.
pub struct KnownKey {
    pub key: ApiKey,
    pub shop_origins: Vec<HostPattern>,
}

#[derive(Clone)]
enum Held {
    Known(Rc<KnownKey>, Seq),
    /// As of this time and purge. A restore may bring the key, and logs a purge as it begins.
    Unknown(Millis, Seq),
}

pub struct KeyCache {
    backends: Rc<Backends>,
    purges: Rc<Purges>,
    held: BoundedMap<Held>,
    lookups: Leases<()>,
}

impl KeyCache {
    pub fn new(backends: Rc<Backends>, purges: Rc<Purges>) -> Self {
        Self { backends, purges, held: BoundedMap::new(4096), lookups: Leases::new(2 * SECOND) }
    }

    /// Whether asking for this key is free of a lookup that a made-up key could cause.
    pub fn holds(&self, key: &PublicKey) -> bool {
        self.current(key).is_some()
    }

    /// Whether the purge log must be asked before a held key can be relied on.
    pub fn needs_d1(&self) -> bool {
        !self.held.is_empty() && !self.purges.is_within_bound()
    }

    pub fn last_known(&self, key: &PublicKey) -> Option<Rc<KnownKey>> {
        match self.current(key)? {
            Held::Known(known, _) => Some(known),
            Held::Unknown(..) => None,
        }
    }

    fn current(&self, key: &PublicKey) -> Option<Held> {
        self.held.get(key.as_str()).filter(|held| match held {
            Held::Known(..) => true,
            Held::Unknown(since, stamp) => {
                *stamp >= self.purges.head()
                    && is_within(*since, self.backends.settings.negative_ttl, self.backends.now())
            }
        })
    }

    pub async fn get(&self, key: &PublicKey) -> Result<Option<Rc<KnownKey>>, Denied> {
        if let Some(answer) = self.recall(key).await {
            return answer;
        }
        match self.lookups.join(key.as_str(), self.backends.now()) {
            Turn::Lead(_lease) => self.look_up(key).await,
            Turn::Follow(flight) => {
                flight.wait(&self.backends, "d1").await;
                match self.recall(key).await {
                    Some(answer) => answer,
                    None => self.look_up(key).await,
                }
            }
        }
    }

    async fn recall(&self, key: &PublicKey) -> Option<Result<Option<Rc<KnownKey>>, Denied>> {
        let Held::Known(known, stamp) = self.current(key)? else { return Some(Ok(None)) };
        let verdict = self.purges.verdict(&known.key.tags(), stamp).await;
        match verdict.covered {
            _ if !verdict.is_verified && known.key.revoked_at.is_none() => Some(Err(Denied::Unverifiable)),
            None => Some(Ok(Some(known))),
            Some(_) => None,
        }
    }

    async fn look_up(&self, key: &PublicKey) -> Result<Option<Rc<KnownKey>>, Denied> {
        let sql = "SELECT api_keys.*, coalesce(shops.allowed_origins, '[]') AS shop_origins
                   FROM api_keys LEFT JOIN shops USING (shop) WHERE public_key = ?1";
        let synced = self
            .purges
            .query(vec![Statement::new(sql).bind(key.as_str())])
            .await
            .map_err(|_| Denied::Unverifiable)?;
        let Some(row) = Rows::of(&synced.results, 0).first() else {
            if synced.restoring == Restoring::Essentials {
                return Err(Denied::Restoring("this key may not be back yet"));
            }
            self.held.set(key.as_str(), Held::Unknown(self.backends.now(), synced.head));
            return Ok(None);
        };
        let (key, shop_origins) =
            ApiKey::from_row(row).zip(row.json("shop_origins")).ok_or(Denied::Unverifiable)?;
        let known = Rc::new(KnownKey { key, shop_origins });
        self.held.set(known.key.public_key.as_str(), Held::Known(known.clone(), synced.head));
        Ok(Some(known))
    }
}
