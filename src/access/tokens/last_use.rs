//! Notes in D1 when each token was last used.

use std::rc::Rc;

use super::token::Token;
use crate::cache::ExpiringMap;
use crate::quota::Use;
use crate::sql::Statement;
use crate::stores::Backends;
use crate::time::{MINUTE, Millis, is_within};

/// How exact the time is.
const GRAIN: Millis = 5 * MINUTE;

pub struct LastUses {
    backends: Rc<Backends>,
    /// The ids of the tokens whose use this isolate has noted lately.
    noted: ExpiringMap,
}

impl LastUses {
    pub fn new(backends: Rc<Backends>) -> Self {
        Self { backends, noted: ExpiringMap::new(1024, GRAIN) }
    }

    pub async fn note(&self, token: &Token) {
        let now = self.backends.now();
        if self.noted.has(&token.id, now) || token.last_used.is_some_and(|at| is_within(at, GRAIN, now)) {
            return;
        }
        self.noted.set(&token.id, (), now);
        let sql = "UPDATE tokens SET last_used = ?2 WHERE id = ?1 AND coalesce(last_used, 0) <= ?2 - ?3";
        let update = Statement::new(sql).bind(&*token.id).bind(now).bind(GRAIN);
        drop(self.backends.db().write(Use::Timestamp.rows(1), vec![update]).await);
    }
}
