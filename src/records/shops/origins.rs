//! Sets the origins that may read a shop's records.

use crate::access::audit::{Action, Entry};
use crate::access::{Authority, audit};
use crate::failure::Fault;
use crate::names::{HostPattern, Shop, Tag};
use crate::purge::{Mode, log};
use crate::quota::Use;
use crate::sql::Statement;
use crate::stores::Backends;
use crate::time::Millis;

/// The shop need not be known yet, so that its list can be in place before its first read.
pub async fn allow_origins(
    backends: &Backends,
    shop: &Shop,
    origins: &[HostPattern],
    by: &Authority,
    now: Millis,
) -> Result<(), Fault> {
    let upsert = "INSERT INTO shops (shop, allowed_origins, origins_at) VALUES (?1, ?2, ?3)
        ON CONFLICT (shop) DO UPDATE SET allowed_origins = ?2, origins_at = ?3";
    let mut statements = vec![Statement::new(upsert).bind(shop.as_str()).bind_json(&origins).bind(now)];
    statements.extend(log::purge(&[Tag::access(shop)], Mode::Expire, now));
    let entry = Entry::new(Action::EditShop, by, now).about(shop.as_str(), Some(shop));
    audit::commit(backends, Use::Change.rows(audit::ROWS_OF_A_CHANGE), statements, entry).await.map(drop)
}
