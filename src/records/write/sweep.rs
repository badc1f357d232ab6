//! Cron's daily pass over the records, a stretch in each run so that none reads the whole table. It
//! expires idle fetched rows, indexes tags, and applies old purge markers so that they can be pruned.

use crate::cache::LONGEST_LIFE;
use crate::failure::Fault;
use crate::json;
use crate::names::Tag;
use crate::purge::{Mode, log};
use crate::quota::{Resource, Use};
use crate::records::table::sweep::{Pass, Place};
use crate::records::table::{change, remove, sweep};
use crate::settings::{Collection, Settings};
use crate::sql::{Row, Rows, Statement};
use crate::stores::Backends;
use crate::time::{DAY, Millis, day_of};

/// A fetched row expires once it has been past its max age for this long with nobody asking for it.
const IDLE_LIFE: Millis = 90 * DAY;
/// Shares of D1's daily row writes, as divisors: the markers of a pass, the records of a stretch,
/// and the rows that a stretch's chores may write.
const MARKERS_SHARE: u64 = 20;
const STRETCH_SHARE: u64 = 200;
const CHORES_SHARE: u64 = 50;
/// A record, its name and its shop, and their indexes.
const ROWS_OF_AN_EXPIRY: u64 = 6;

struct Chore {
    place: Place,
    shop: Option<String>,
    aliases: u64,
    expires: bool,
    unindexed: Vec<Tag>,
}

impl Chore {
    fn from_row(row: &Row, settings: &Settings, idle_before: Millis) -> Option<Self> {
        let place = place_of(row, "collection", "id")?;
        let expires = row.number("is_idle") == Some(1)
            && may_expire(settings, &place.0, row.number("checked_at")?, idle_before);
        let unindexed = if expires { Vec::new() } else { row.json("unindexed")? };
        Some(Self { place, shop: row.string("shop"), aliases: row.number("aliases")?, expires, unindexed })
    }

    fn rows(&self) -> u64 {
        if self.expires { ROWS_OF_AN_EXPIRY + 2 * self.aliases } else { self.unindexed.len() as u64 }
    }
}

/// Without its source, a fetched row is the only copy. One of an undeclared collection cannot be read
/// at all, but a bad setting may be all that hides its collection.
fn may_expire(settings: &Settings, collection: &str, checked_at: Millis, idle_before: Millis) -> bool {
    match settings.collection(collection) {
        Some(collection) => {
            collection.has_source()
                && collection.problem.is_none()
                && checked_at + collection.max_age < idle_before
        }
        None => settings.problems.is_empty(),
    }
}

fn place_of(row: &Row, collection: &str, id: &str) -> Option<Place> {
    Some(Place(row.string(collection)?, row.string(id)?))
}

/// The pass to go on with, if any. A collection that turns write-through starts one at once.
fn due(last: Pass, today: u64, write_through: String) -> Option<Pass> {
    if last.after.is_some() {
        return Some(last);
    }
    let is_due = last.day < today || last.write_through != write_through;
    is_due.then(|| Pass {
        step: last.step,
        day: today,
        write_through,
        prune_up_to: None,
        after: Some(Place::default()),
    })
}

/// The `state` for `sweep`.
pub fn select_sweep() -> Statement {
    sweep::state()
}

pub async fn sweep(backends: &Backends, state: Option<&Row>) -> Result<(), Fault> {
    let (settings, now) = (&backends.settings, backends.now());
    let (quota, idle_before) = (Resource::D1RowsWritten.daily(settings.plan), now.saturating_sub(IDLE_LIFE));
    let write_through = settings.collections_that(Collection::is_write_through);
    let last = state.and_then(pass_in).ok_or_else(|| Fault::of("the sweep's state cannot be read"))?;
    let is_new = last.after.is_none();
    let Some(mut pass) = due(last, day_of(now), json::to_string(&write_through)) else { return Ok(()) };
    let after = pass.after.clone().unwrap_or_default();

    let mut questions = vec![sweep::end_of_stretch(&after, quota / STRETCH_SHARE)];
    questions
        .extend(is_new.then(|| log::prunable(now.saturating_sub(LONGEST_LIFE + DAY), quota / MARKERS_SHARE)));
    let results = backends.db().read_patiently(questions).await?;
    if is_new {
        pass.prune_up_to = Rows::of(&results, 1).first().and_then(|row| row.number("up_to"));
    }
    let end = Rows::of(&results, 0).first();
    let mut last = end.and_then(|row| place_of(row, "collection", "id")).unwrap_or_else(|| after.clone());
    let mut has_more = end.and_then(|row| row.number("length")) == Some(quota / STRETCH_SHARE);

    let results =
        backends.db().read_patiently(vec![sweep::chores(&after, &last, idle_before, &write_through)]).await?;
    let (mut chores, mut rows) = (Vec::new(), 0);
    for chore in Rows::of(&results, 0).iter().filter_map(|row| Chore::from_row(row, settings, idle_before)) {
        rows += chore.rows();
        let place = chore.place.clone();
        chores.push(chore);
        if rows >= quota / CHORES_SHARE {
            (last, has_more) = (place, true);
            break;
        }
    }

    let next = Pass { after: has_more.then(|| last.clone()), ..pass };
    let mut statements = Vec::from(sweep::advance(&next));
    for chores in chores.chunk_by(|one, other| one.place.0 == other.place.0) {
        statements.extend(do_chores(chores, idle_before, now));
    }
    if let Some(up_to) = next.prune_up_to {
        // A collection that is refused for now may have a source once it is mended.
        let purgeable =
            settings.collections_that(|collection| collection.has_source() || collection.problem.is_some());
        statements.push(sweep::apply_markers(&after, &last, up_to, &purgeable));
        // The markers may cover every record of the stretch, and the last stretch also deletes them.
        rows += quota / STRETCH_SHARE;
        if !has_more {
            rows += 2 * quota / MARKERS_SHARE;
            statements.extend(log::prune(up_to));
        }
    }
    match backends.db().write(Use::Chore.rows(rows + 1), statements).await {
        // Another run or a reader got in first, and the next run takes the stretch as it is then.
        Err(Fault::Aborted) => Ok(()),
        committed => committed.map(drop),
    }
}

fn pass_in(state: &Row) -> Option<Pass> {
    Some(Pass {
        step: state.number("step")?,
        day: state.number("day")?,
        write_through: state.string("write_through")?,
        prune_up_to: state.number("prune_up_to"),
        after: place_of(state, "after_collection", "after_id"),
    })
}

/// For chores of one collection.
fn do_chores(chores: &[Chore], idle_before: Millis, now: Millis) -> Vec<Statement> {
    let collection = chores.first().map_or("", |chore| &chore.place.0);
    let expiring = || chores.iter().filter(|chore| chore.expires);
    let ids: Vec<&str> = expiring().map(|chore| &*chore.place.1).collect();
    let mut statements = Vec::new();
    if !ids.is_empty() {
        statements.push(sweep::expect_idle(collection, &ids, idle_before));
        statements.extend(remove::by_ids(collection, &ids, now));
        let shops: Vec<&str> = expiring().filter_map(|chore| chore.shop.as_deref()).collect();
        statements.push(sweep::remove_empty_shops(&shops, idle_before));
    }
    // A name that may now go to another record must not lead to an old copy of this one.
    let aliased: Vec<Tag> = expiring()
        .filter(|chore| chore.aliases > 0)
        .map(|chore| Tag::record(collection, &chore.place.1))
        .collect();
    if !aliased.is_empty() {
        statements.extend(log::purge(&aliased, Mode::Expire, now));
    }
    let unindexed: Vec<_> =
        chores.iter().flat_map(|chore| chore.unindexed.iter().map(|tag| (tag, &*chore.place.1))).collect();
    if !unindexed.is_empty() {
        statements.push(change::index_tags(collection, &unindexed));
    }
    statements
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pass_goes_on_to_its_end_and_the_next_begins_with_a_new_day_or_collection() {
        let ended = Pass { step: 4, day: 10, write_through: "[]".into(), prune_up_to: Some(3), after: None };
        let under_way = Pass { after: Some(Place("config".into(), "a.test".into())), ..ended.clone() };
        let begun = |day, write_through: &str| {
            Some(Pass {
                step: 4,
                day,
                write_through: write_through.into(),
                prune_up_to: None,
                after: Some(Place::default()),
            })
        };
        let cases = [
            (&ended, 10, "[]", None),
            (&ended, 11, "[]", begun(11, "[]")),
            (&ended, 10, "[\"a\"]", begun(10, "[\"a\"]")),
            (&under_way, 11, "[\"a\"]", Some(under_way.clone())),
        ];
        for (last, today, write_through, expected) in cases {
            assert_eq!(due(last.clone(), today, write_through.into()), expected);
        }
    }
}
