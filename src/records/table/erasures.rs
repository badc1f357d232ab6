//! What a restore must not bring back. A shop or record is known by a digest, so that no erased name is kept.

use crate::cache::Seq;
use crate::hashes::fingerprint;
use crate::names::Shop;
use crate::purge::log::abort_if;
use crate::sql::Statement;
use crate::time::{DAY, Millis};

/// A backup that is older than this can bring a redacted shop back.
const MEMORY_OF_A_REDACTION: Millis = 366 * DAY;
/// At two row writes each.
const FORGOTTEN_A_DAY: u64 = 500;
const ERASURES_OF_DIGESTS: &str = "json_each(?1) CROSS JOIN erasures
    ON kind IN ('redact', 'delete', 'uninstall', 'record') AND digest = value";

/// Only a redaction is remembered for long. The others count while a restore is unfinished, since a later
/// merge is how they are undone.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    Redact,
    Delete,
    Uninstall,
    /// The deletion of one record.
    Record,
}

impl Kind {
    pub const ALL: [Self; 4] = [Self::Redact, Self::Delete, Self::Uninstall, Self::Record];

    pub fn name(self) -> &'static str {
        match self {
            Self::Redact => "redact",
            Self::Delete => "delete",
            Self::Uninstall => "uninstall",
            Self::Record => "record",
        }
    }
}

pub fn digest_of_shop(shop: &Shop) -> String {
    fingerprint(shop.as_str())
}

pub fn digest_of_record(collection: &str, id: &str) -> String {
    fingerprint([collection, "/", id].concat())
}

/// Follows the erasure's purge, whose number it takes. The erasure spared what dates from `before` on.
pub fn note(kind: Kind, digest: &str, before: Millis, now: Millis) -> Statement {
    let sql = "INSERT INTO erasures (kind, digest, spared_from, at, seq)
        SELECT ?1, ?2, ?3, ?4, head FROM purge_state WHERE ?1 = 'redact' OR restoring
        ON CONFLICT DO UPDATE SET spared_from = max(spared_from, excluded.spared_from), at = excluded.at, seq = excluded.seq";
    Statement::new(sql).bind(kind.name()).bind(digest).bind(before.min(now + 1)).bind(now)
}

pub fn select(digests: &[String]) -> Statement {
    Statement::new(format!("SELECT kind, digest, spared_from, at, seq FROM {ERASURES_OF_DIGESTS}"))
        .bind_json(&digests)
}

/// Gives a row if any of these has lost its records since the log's floor, which a restore raises as it begins.
pub fn ended_in_restore(digests: &[String]) -> Statement {
    let sql = format!(
        "SELECT 1 FROM {ERASURES_OF_DIGESTS} WHERE kind != 'uninstall' AND seq > (SELECT floor FROM purge_state)"
    );
    Statement::new(sql).bind_json(&digests)
}

/// Rolls the transaction back if any of these was erased after the purge `seen`.
pub fn expect_none_after(digests: &[String], seen: Seq) -> Statement {
    abort_if(&format!("EXISTS (SELECT 1 FROM {ERASURES_OF_DIGESTS} WHERE seq > ?2)"))
        .bind_json(&digests)
        .bind(seen)
}

/// For the end of a restore.
pub fn forget_all_but_redactions() -> Statement {
    Statement::new("DELETE FROM erasures WHERE kind IN ('delete', 'uninstall', 'record')")
}

pub fn expiry(now: Millis) -> Statement {
    let sql = "DELETE FROM erasures WHERE (kind, digest) IN (SELECT kind, digest FROM erasures WHERE at < ?1 LIMIT ?2)";
    Statement::new(sql).bind(now.saturating_sub(MEMORY_OF_A_REDACTION)).bind(FORGOTTEN_A_DAY)
}
