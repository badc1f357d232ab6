//! Tokens are held in memory until a purge retires them, as keys are.

use std::rc::Rc;

use super::Denied;
use super::tokens::token::Token;
use crate::cache::{BoundedMap, Seq};
use crate::gate::{Need, RowAllowance};
use crate::purge::{Purges, Restoring};
use crate::sql::{Rows, Statement};
use crate::stores::Backends;
use crate::time::{MINUTE, Millis, is_within};

/// How exact a token's last-used time is.
const USE_GRAIN: Millis = 5 * MINUTE;

#[derive(Clone)]
struct Held {
    token: Rc<Token>,
    stamp: Seq,
    use_noted_at: Option<Millis>,
}

pub struct TokenCache {
    backends: Rc<Backends>,
    purges: Rc<Purges>,
    rows: Rc<RowAllowance>,
    /// By their hashes.
    held: BoundedMap<Held>,
}

impl TokenCache {
    pub fn new(backends: Rc<Backends>, purges: Rc<Purges>, rows: Rc<RowAllowance>) -> Self {
        Self { backends, purges, rows, held: BoundedMap::new(1024) }
    }

    pub fn holds(&self, hash: &str) -> bool {
        self.held.get(hash).is_some()
    }

    pub async fn get(&self, hash: &str) -> Result<Option<Rc<Token>>, Denied> {
        if let Some(Held { token, stamp, .. }) = self.held.get(hash) {
            let verdict = self.purges.verdict(&token.tags(), stamp).await;
            if !verdict.is_verified {
                return Err(Denied::TokenUnverifiable);
            }
            if verdict.covered.is_none() {
                return Ok(Some(token));
            }
        }
        let select = Statement::new("SELECT * FROM tokens WHERE hash = ?1").bind(hash);
        let synced = self.purges.query(vec![select]).await.map_err(|_| Denied::TokenUnverifiable)?;
        let Some(row) = Rows::of(&synced.results, 0).first() else {
            self.held.remove(hash);
            return match synced.restoring {
                Restoring::Essentials => Err(Denied::Restoring("this token may not be back yet")),
                _ => Ok(None),
            };
        };
        let token = Rc::new(Token::from_row(row).ok_or(Denied::TokenUnverifiable)?);
        self.held.set(hash, Held { token: token.clone(), stamp: synced.head, use_noted_at: token.last_used });
        Ok(Some(token))
    }

    pub async fn note_use(&self, hash: &str) {
        let now = self.backends.now();
        let is_due = |held: &Held| !held.use_noted_at.is_some_and(|at| is_within(at, USE_GRAIN, now));
        let Some(held) = self.held.get(hash).filter(is_due) else { return };
        self.held.set(hash, Held { use_noted_at: Some(now), ..held });
        if self.rows.take(1, Need::Timestamp).await {
            let sql =
                "UPDATE tokens SET last_used = ?2 WHERE hash = ?1 AND coalesce(last_used, 0) <= ?2 - ?3";
            drop(self.purges.query(vec![Statement::new(sql).bind(hash).bind(now).bind(USE_GRAIN)]).await);
        }
    }
}
