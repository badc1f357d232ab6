//! The erasures that a batch of a backup's rows must respect, since they came after the backup was made.

use std::collections::HashMap;

use super::part::{Batch, Part};
use super::run::Run;
use crate::cache::Seq;
use crate::failure::Fault;
use crate::names::Shop;
use crate::records::table::erasures;
use crate::records::table::erasures::{Kind, digest_of_record, digest_of_shop};
use crate::sql::{Row, Rows, Statement};
use crate::stores::Backends;
use crate::time::{Millis, NEVER, SECOND};

/// More than two isolates' clocks differ by.
const CLOCK_DOUBT: Millis = 10 * SECOND;

/// The two times that decide whether an erasure takes a row. It does if the row is earlier in both.
#[derive(Clone, Copy)]
pub struct Dates {
    /// When the backend last asked for it, as by a push. A webhook that comes late spares what was asked for since.
    pub wanted_at: Millis,
    pub written_at: Millis,
}

impl From<Millis> for Dates {
    fn from(at: Millis) -> Self {
        Self { wanted_at: at, written_at: at }
    }
}

pub struct Erased {
    /// By kind and digest.
    reach: HashMap<(Kind, String), Dates>,
    digests: Vec<String>,
    seen: Seq,
}

/// The shop that a row belongs to. A revision from before its record had a shop may name that as its `owner`.
pub fn shop_of(row: &Row) -> Option<Shop> {
    row.text("shop").or(row.text("owner")).map(Shop::stored)
}

/// The shops that a token is limited to.
pub fn shops_of(token: &Row) -> Option<Vec<Shop>> {
    token.json("shops")
}

impl Erased {
    pub async fn among(backends: &Backends, run: &Run, part: Part, rows: &[Row]) -> Result<Self, Fault> {
        let shops =
            rows.iter().flat_map(|row| shop_of(row).into_iter().chain(shops_of(row).unwrap_or_default()));
        let records = rows.iter().filter(|_| part == Part::Records);
        let records =
            records.filter_map(|row| Some(digest_of_record(row.text("collection")?, row.text("id")?)));
        let mut digests = Vec::from_iter(shops.map(|shop| digest_of_shop(&shop)).chain(records));
        digests.sort_unstable();
        digests.dedup();
        let synced = backends.db().read_patiently(vec![erasures::select(&digests)]).await?;
        let found = Rows::of(&synced.results, 0).iter().filter_map(|row| {
            let kind = Kind::ALL.into_iter().find(|kind| row.text("kind") == Some(kind.name()))?;
            let reach = reach_of(run, row.number("spared_from")?, row.number("at")?, row.number("seq"))?;
            Some(((kind, row.string("digest")?), reach))
        });
        Ok(Self { reach: found.collect(), digests, seen: synced.head })
    }

    /// Rolls the transaction back if another erasure has come since.
    pub fn guard(&self) -> Statement {
        erasures::expect_none_after(&self.digests, self.seen)
    }

    /// Whether such an erasure of the shop took a row.
    pub fn took(&self, kind: Kind, shop: Option<&Shop>, row: Dates) -> bool {
        let shop = shop.filter(|_| !self.reach.is_empty());
        let reach = shop.and_then(|shop| self.reach.get(&(kind, digest_of_shop(shop))));
        reach.is_some_and(|reach| row.wanted_at < reach.wanted_at && row.written_at < reach.written_at)
    }

    /// The redaction or deletion of the shop that took it, if one did.
    pub fn with_shop(&self, shop: Option<&Shop>, row: Dates) -> Option<Kind> {
        [Kind::Redact, Kind::Delete].into_iter().find(|kind| self.took(*kind, shop, row))
    }

    pub fn has_record(&self, collection: &str, id: &str) -> bool {
        !self.reach.is_empty() && self.reach.contains_key(&(Kind::Record, digest_of_record(collection, id)))
    }
}

/// Up to when an erasure takes this backup's rows. `None` if it came before the backup, which then shows it already.
fn reach_of(run: &Run, spared_from: Millis, at: Millis, seq: Option<Seq>) -> Option<Dates> {
    if seq.zip(run.number).is_some_and(|(seq, number)| seq > number) {
        // It came during the run, and so after all of the backup, whatever the clock said where that was made.
        let wanted_at = if spared_from >= run.started_at { NEVER } else { spared_from };
        return Some(Dates { wanted_at, written_at: NEVER });
    }
    let written_at = at + CLOCK_DOUBT;
    (written_at >= run.made_at).then_some(Dates { wanted_at: spared_from, written_at })
}

/// Lists a row that went with its shop.
pub fn skip(batch: &mut Batch, part: Part, kind: Kind, name: String) {
    match kind {
        Kind::Redact => batch.skip(part, None, "its shop has been redacted"),
        _ => batch.skip(part, Some(name), "its shop was deleted while the restore was unfinished"),
    }
}
