//! Puts a backup's revisions back, each under its own number and below those that were made here.
//! Two histories of one record are never mixed, since a rollback would then bring back the wrong value.

use std::collections::HashMap;

use super::erased;
use super::erased::{Dates, Erased};
use super::part::{Batch, Part, ROWS_OF_A_ROW};
use super::run::Run;
use crate::access::ORIGIN;
use crate::failure::{Fault, Invalid};
use crate::names::Shop;
use crate::records::table::history::NewRevision;
use crate::records::table::{history, trim};
use crate::sql::{Row, Rows, Statement};
use crate::stores::Backends;

/// A revision that a backup has, and its collection.
#[derive(Clone)]
pub struct Offered {
    pub collection: String,
    pub revision: NewRevision,
    /// The shop that it goes with.
    pub owner: Option<Shop>,
}

/// What becomes of it.
#[derive(Clone, Copy, PartialEq)]
pub enum Fate {
    Added,
    ThereAlready,
    /// It is from after its record was taken for the backup, which is how that record was restored.
    LaterThanRecord,
    OtherHistory,
    BeyondBound,
}

impl Offered {
    /// `None` unless it is a row of the part `history`.
    fn read(row: &Row) -> Option<Self> {
        let (at, encoding) = (row.number("at")?, row.string("encoding")?);
        let is_push = row.text("author") != Some(ORIGIN) && encoding != "deleted";
        let revision = NewRevision {
            id: row.string("id")?,
            revision: Some(row.number("revision")?),
            at,
            author: row.string("author"),
            shop: row.text("shop").map(Shop::stored),
            etag: row.string("etag"),
            content_type: row.string("content_type")?,
            size: row.number("size")?,
            encoding,
            tags: row.string("tags")?,
            aliases: row.string("aliases")?,
            origin_labels: row.number("origin_labels"),
            pushed_at: row.number("pushed_at").unwrap_or(if is_push { at } else { 0 }),
            rollback_of: row.number("rollback_of"),
            body: row.string("body")?,
        };
        Some(Self { collection: row.string("collection")?, revision, owner: erased::shop_of(row) })
    }

    pub fn read_all(rows: &[Row]) -> Result<Vec<Self>, Invalid> {
        let read = |(index, row)| {
            Self::read(row)
                .ok_or_else(|| Invalid(format!("rows[{index}]: not a revision as a backup has them")))
        };
        rows.iter().enumerate().map(read).collect()
    }

    fn name(&self) -> String {
        format!("{}/{}", self.collection, self.revision.id)
    }
}

pub async fn restore(
    backends: &Backends,
    run: &Run,
    erased: &Erased,
    offered: &[Offered],
) -> Result<Batch, Fault> {
    let (mut batch, mut due) = (Batch::default(), Vec::new());
    for each in offered {
        let dates = Dates { wanted_at: each.revision.pushed_at, written_at: each.revision.at };
        match erased.with_shop(each.owner.as_ref(), dates) {
            Some(kind) => erased::skip(&mut batch, Part::History, kind, each.name()),
            None => due.push(each.clone()),
        }
    }
    for (each, fate) in due.iter().zip(offer(backends, run, &due, &mut batch).await?) {
        let reason = match fate {
            Fate::Added | Fate::ThereAlready | Fate::LaterThanRecord => {
                batch.added += u64::from(fate == Fate::Added);
                continue;
            }
            Fate::OtherHistory => "the record has a history of its own here",
            Fate::BeyondBound => "it is older than those that HISTORY_REVISIONS keeps",
        };
        batch.skip(Part::History, Some(each.name()), reason);
    }
    Ok(batch)
}

/// Adds to `batch` the revisions that can go in, and gives the fate of each.
pub async fn offer(
    backends: &Backends,
    run: &Run,
    offered: &[Offered],
    batch: &mut Batch,
) -> Result<Vec<Fate>, Fault> {
    if offered.is_empty() {
        return Ok(Vec::new());
    }
    let results = backends
        .db()
        .read_patiently(vec![compare(offered, run, backends.settings.history_revisions)])
        .await?;
    let found = HashMap::<_, _>::from_iter(
        Rows::of(&results, 0).iter().map(|row| (row.number("place"), row.text("fate"))),
    );
    let fates =
        Vec::from_iter((0..offered.len() as u64).map(
            |place| match found.get(&Some(place)).copied().flatten() {
                Some("added") => Fate::Added,
                Some("there") => Fate::ThereAlready,
                Some("later") => Fate::LaterThanRecord,
                Some("beyond") => Fate::BeyondBound,
                _ => Fate::OtherHistory,
            },
        ));
    let mut added = Vec::from_iter(
        offered.iter().zip(&fates).filter(|(_, fate)| **fate == Fate::Added).map(|(each, _)| each.clone()),
    );
    added.sort_by(|one, other| one.collection.cmp(&other.collection));
    for each in &mut added {
        // So that any redaction from now on takes it, whatever the clock said where the backup was made.
        each.revision.pushed_at = each.revision.pushed_at.min(run.started_at);
    }
    for added in added.chunk_by(|one, other| one.collection == other.collection) {
        let collection = added.first().map_or("", |first| &first.collection);
        let mut ids = Vec::from_iter(added.iter().map(|each| &*each.revision.id));
        ids.sort_unstable();
        ids.dedup();
        batch
            .statements
            .extend(history::add(collection, &Vec::from_iter(added.iter().map(|each| &each.revision))));
        batch.statements.extend(trim::to_bounds(collection, &ids, &backends.settings));
    }
    batch.rows += ROWS_OF_A_ROW * added.len() as u64;
    Ok(fates)
}

/// Gives the `fate` of the revision at each `place`.
fn compare(offered: &[Offered], run: &Run, kept: u64) -> Statement {
    let siblings = "FROM revisions AS kept WHERE kept.collection = value ->> 0 AND kept.id = value ->> 1";
    let sql = format!(
        "SELECT given.key AS place, CASE
           WHEN records.revision = value ->> 2 AND records.revised_at = value ->> 3 AND records.etag = value ->> 4 THEN 'there'
           WHEN EXISTS (SELECT 1 {siblings} AND kept.revision = value ->> 2 AND kept.at = value ->> 3 AND kept.etag IS value ->> 4) THEN 'there'
           WHEN records.revision <= value ->> 2 THEN iif(records.restored_in = ?3, 'later', 'other')
           WHEN EXISTS (SELECT 1 {siblings} AND kept.revision <= value ->> 2
             AND (kept.revision = value ->> 2 OR kept.is_own OR +kept.serial <= ?2)) THEN 'other'
           WHEN (records.revision NOT NULL) + (SELECT count(*) {siblings} AND kept.revision > value ->> 2) >= ?4 THEN 'beyond'
           ELSE 'added' END AS fate
         FROM json_each(?1) AS given LEFT JOIN records ON records.collection = value ->> 0 AND records.id = value ->> 1"
    );
    let given = offered.iter().map(|Offered { collection, revision: own, .. }| {
        (collection, &own.id, own.revision, own.at, &own.etag)
    });
    Statement::new(sql).bind_json(&Vec::from_iter(given)).bind(run.own_revisions).bind(run.number).bind(kept)
}
