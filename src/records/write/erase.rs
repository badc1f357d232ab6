//! Ending a shop: by the admin, or because Shopify says so.

use std::rc::Rc;

use crate::access::audit::Entry;
use crate::access::tokens::admin as token_admin;
use crate::access::{KeyAdmin, PublicKey, audit};
use crate::failure::Fault;
use crate::names::{Shop, Tag};
use crate::purge::{Mode, log};
use crate::quota::Use;
use crate::records::shops::States;
use crate::records::table::{change, erasures, remove, trim};
use crate::records::value::large::LargeValues;
use crate::sql::{Rows, Statement};
use crate::stores::Backends;
use crate::time::{Millis, NEVER, day_of};

/// Leaves most of an invocation's subrequests for other work. A Meter left behind holds only counts.
const MOST_METERS_CLEARED: usize = 30;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Erasure {
    /// Purges what is cached and revokes the keys.
    Uninstall,
    /// Deletes the records, their history, the keys and the shop. Usage stays, for billing, and so do the versions.
    Delete,
    /// Deletes the usage and the versions too, and takes the shop's name off tokens and the audit log.
    Redact,
}

pub struct Eraser {
    backends: Rc<Backends>,
    keys: Rc<KeyAdmin>,
    states: Rc<States>,
    large: Rc<LargeValues>,
}

impl Eraser {
    pub fn new(
        backends: Rc<Backends>,
        keys: Rc<KeyAdmin>,
        states: Rc<States>,
        large: Rc<LargeValues>,
    ) -> Self {
        Self { backends, keys, states, large }
    }

    /// About how many rows D1 will count as written. A shop can have more records than a day has rows.
    async fn rows_to_erase(&self, shop: &Shop, erasure: Erasure) -> Result<u64, Fault> {
        let sql = "SELECT 3 * (SELECT count(*) FROM api_keys WHERE shop = ?1)
            + (SELECT coalesce(sum(iif(?2, 6 + 2 * json_array_length(aliases), pushed)), 0) FROM records WHERE shop = ?1)
            + iif(?2, 3 * (SELECT count(*) FROM revisions WHERE shop = ?1), 0)
            + iif(?3, 3 * (SELECT count(*) FROM usage WHERE shop = ?1), 0) AS rows";
        let count = Statement::new(sql)
            .bind(shop.as_str())
            .bind(erasure != Erasure::Uninstall)
            .bind(erasure == Erasure::Redact);
        let counted = self.backends.db().read_patiently(vec![count]).await?;
        Ok(2 * audit::ROWS_OF_A_CHANGE
            + Rows::of(&counted, 0).first().and_then(|row| row.number("rows")).unwrap_or(0))
    }

    /// Spares keys, pushes and allowed origins from `before` on: a webhook can arrive after the shop has come back.
    /// `first` runs in the same transaction.
    pub async fn erase(
        &self,
        shop: &Shop,
        erasure: Erasure,
        before: Millis,
        first: Vec<Statement>,
        entry: Entry,
    ) -> Result<(), Fault> {
        let (rows, now) = (self.rows_to_erase(shop, erasure).await?, self.backends.now());
        let of_shop = |sql: &'static str, moment: u64| Statement::new(sql).bind(shop.as_str()).bind(moment);
        let mut statements = first;
        statements.push(change::exempt_pushed(shop, before));
        statements.extend(log::purge(&[Tag::shop(shop.as_str()), Tag::access(shop)], Mode::Hard, now));
        let kind = match erasure {
            Erasure::Uninstall => erasures::Kind::Uninstall,
            Erasure::Delete => erasures::Kind::Delete,
            Erasure::Redact => erasures::Kind::Redact,
        };
        statements.push(erasures::note(kind, &erasures::digest_of_shop(shop), before, now));
        if erasure == Erasure::Uninstall {
            let revoke = "UPDATE api_keys SET revoked_at = ?3 WHERE shop = ?1 AND created_at < ?2 AND revoked_at IS NULL";
            statements.push(of_shop(revoke, before).bind(now));
            return audit::commit(&self.backends, Use::Purge.rows(rows), statements, entry).await.map(drop);
        }

        if erasure == Erasure::Delete {
            statements.push(remove::tombstones_for_shop(shop, now));
        }
        statements.extend(trim::forget_shop(shop, before));
        statements.extend(remove::of_shop(shop, before));
        let deleted_keys = statements.len();
        statements.push(of_shop(
            "DELETE FROM api_keys WHERE shop = ?1 AND created_at < ?2 RETURNING public_key",
            before,
        ));
        let delete_shop = "DELETE FROM shops WHERE shop = ?1 AND coalesce(origins_at, 0) < ?2
            AND NOT EXISTS (SELECT 1 FROM api_keys WHERE shop = ?1) AND NOT EXISTS (SELECT 1 FROM records WHERE shop = ?1)
            RETURNING shop";
        let deleted_shop = statements.len();
        statements.push(of_shop(delete_shop, before));
        if erasure == Erasure::Redact {
            let delete_usage = "DELETE FROM usage WHERE shop = ?1 AND (day < ?2 OR NOT EXISTS (SELECT 1 FROM shops WHERE shop = ?1))";
            statements.push(of_shop(delete_usage, day_of(before)));
            let forget_heartbeat = "UPDATE shops SET last_seen = NULL, report = NULL, fingerprint = NULL, silent_from = NULL WHERE shop = ?1";
            statements.push(Statement::new(forget_heartbeat).bind(shop.as_str()));
            statements.push(remove::forget_tombstones(shop, before));
            statements.push(audit::forget_shop(shop, before));
            statements.extend(token_admin::forget_shop(shop, before));
        }
        let synced = audit::commit(&self.backends, Use::Purge.rows(rows), statements, entry).await?;
        // With `NEVER` nothing is spared, so a repeat reaches heartbeats that the first try left.
        if (before == NEVER || !Rows::of(&synced.results, deleted_shop).is_empty())
            && let Err(fault) = self.states.erase(shop).await
            // A Meter that still runs a release has none, and none is on its way: Shopify redacts a shop two
            // days after its uninstall.
            && !(erasure == Erasure::Redact && matches!(fault, Fault::UnknownCall))
        {
            self.backends.warn(
                "heartbeats-left",
                &format!("a deleted shop's heartbeats were not erased from the Meter: {fault}"),
            );
        }
        // Cron repeats this if it fails.
        drop(self.large.remove_orphans().await);
        let keys = Rows::of(&synced.results, deleted_keys).iter();
        for key in
            keys.filter_map(|row| PublicKey::parse(row.text("public_key")?).ok()).take(MOST_METERS_CLEARED)
        {
            drop(self.keys.clear_counters(&key).await);
        }
        Ok(())
    }
}
