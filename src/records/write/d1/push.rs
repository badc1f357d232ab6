//! Pushing and deleting in D1. A batch is judged against what D1 holds, then applied as one transaction
//! that rolls back if any of those judgements has stopped being true.

use std::rc::Rc;

use super::cost;
use super::plan::{Applied, Effect, Plan, Survey, plan};
use super::survey::{Depth, survey, survey_of};
use crate::access::audit::{Action, Entry};
use crate::access::{Authority, Denied, audit};
use crate::failure::Fault;
use crate::names::{Shop, Tag};
use crate::purge::{Mode, log};
use crate::quota::Cost;
use crate::records::name::Name;
use crate::records::record::Record;
use crate::records::table::change::Writing;
use crate::records::table::guard::Expectation;
use crate::records::table::history::{Keeping, NewRevision};
use crate::records::table::row::Provenance;
use crate::records::table::{change, erasures, guard, history, remove, select, trim};
use crate::records::value::large::LargeValues;
use crate::records::write::error::PushError;
use crate::records::write::reach::{Reach, WHOSE_IS_UNKNOWN};
use crate::records::write::request::{Conditions, Push};
use crate::records::write::unsaid_labels::Said;
use crate::records::write::{schema_check, unsaid_labels};
use crate::settings::Collection;
use crate::sql::{Rows, Statement};
use crate::stores::{Backends, Restoring};
use crate::time::{DAY, Millis};

/// A rollback means that another push got in first, and the next look usually settles the matter.
pub const MOST_ATTEMPTS: usize = 4;
/// Longer than any sender keeps retrying.
const TOMBSTONE_LIFE: Millis = 30 * DAY;
/// What Shopify gives an app to erase a shop's data.
const TIME_TO_REDACT: Millis = 30 * DAY;
/// At three row writes each.
const TOMBSTONES_A_DAY: u64 = 2000;
const UNJUDGEABLE: &str = "the record that the condition is about may not be back yet";

pub struct D1Writer {
    backends: Rc<Backends>,
    large: Rc<LargeValues>,
    reach: Rc<Reach>,
}

pub struct Transaction {
    pub statements: Vec<Statement>,
    pub entry: Entry,
    pub cost: Cost<'static>,
}

impl D1Writer {
    pub fn new(backends: Rc<Backends>, large: Rc<LargeValues>, reach: Rc<Reach>) -> Self {
        Self { backends, large, reach }
    }

    /// All or nothing. Gives what happened to each record, in order.
    pub async fn push(
        &self,
        collection: &Rc<Collection>,
        pushes: &[Push],
        by: &Authority,
        action: Action,
    ) -> Result<Vec<Applied>, PushError> {
        let mut said = None;
        for attempt in 0..MOST_ATTEMPTS {
            let mut survey = survey_of(&self.backends, &collection.name, pushes).await?;
            let is_unjudgeable =
                |push: &Push| push.conditions.are_on_content() && !survey.rows.contains_key(&push.record.id);
            if survey.restoring == Restoring::Essentials && pushes.iter().any(is_unjudgeable) {
                return Err(Denied::Restoring(UNJUDGEABLE).into());
            }
            if let ([push], None) = (pushes, &said)
                && unsaid_labels::need_source(collection, push, &survey)
            {
                said = Some(self.reach.labels_at_source(collection, &push.record.id).await);
            }
            let settled =
                unsaid_labels::settle(collection, pushes, &survey, said.as_ref().unwrap_or(&Said::Nothing));
            let reach = self.admit(collection, &settled, &survey, by, attempt == 0).await?;
            unsaid_labels::check_shops(pushes, &settled)?;
            schema_check::admit(&self.backends, collection, settled.iter().map(|push| &push.record), action)?;
            self.note_lost_objects(pushes, &mut survey).await;
            let plan = plan(collection, &settled, &survey)?;
            let Transaction { statements, entry, cost } =
                self.transaction(collection, &plan, &survey, by, action);
            let guards = reach.into_iter().chain(unsaid_labels::guard(collection, pushes, &survey));
            let statements = guards.chain(statements).collect();
            match audit::commit(&self.backends, cost, statements, entry).await {
                Ok(_) => return Ok(plan.applied),
                Err(Fault::Aborted) => {}
                Err(fault) => return Err(fault.into()),
            }
        }
        Err(PushError::Contended)
    }

    /// Checks that the pushes are within the token's reach, and gives the statement that holds a transaction
    /// to that. With `asks_source`, new names are checked there too.
    pub async fn admit(
        &self,
        collection: &Rc<Collection>,
        pushes: &[Push],
        survey: &Survey,
        by: &Authority,
        asks_source: bool,
    ) -> Result<Option<Statement>, PushError> {
        for Push { record, .. } in pushes {
            by.check_reach(record.shop.as_ref(), &record.id)?;
        }
        let names = Vec::from_iter(pushes.iter().flat_map(Push::chosen_names));
        let guard = self.reach.guard(collection, &names, by).await?;
        if asks_source {
            let new = names.iter().copied().filter(|name| !survey.owners.contains_key(*name));
            self.reach.check_new_names(collection, &Vec::from_iter(new), survey.restoring, by).await?;
        }
        Ok(guard)
    }

    pub fn transaction(
        &self,
        collection: &Collection,
        plan: &Plan,
        survey: &Survey,
        by: &Authority,
        action: Action,
    ) -> Transaction {
        let (now, settings) = (self.backends.now(), &self.backends.settings);
        let mut entry = Entry::new(action, by, now);
        for (Push { record, .. }, _) in plan.changed.iter().filter(|(_, effect)| *effect != Effect::Unchanged)
        {
            entry.add(&format!("{}/{}", collection.name, record.id), record.shop.as_ref());
        }
        let cost = cost::of_push(collection, plan, survey, action, settings.keeps_history(), now);
        Transaction { statements: self.statements(collection, plan, survey, by), entry, cost }
    }

    /// The same value again must mend a row whose object is gone.
    async fn note_lost_objects(&self, pushes: &[Push], survey: &mut Survey) {
        for Push { record, .. } in pushes {
            let stored = survey.rows.get(&record.id).map(|row| &row.record.value);
            if let Some(key) = stored
                .filter(|stored| stored.etag == record.value.etag)
                .and_then(|stored| stored.blob.as_ref())
                && self.large.is_there(key).await != Ok(true)
            {
                survey.lost.insert(record.id.clone());
            }
        }
    }

    fn statements(
        &self,
        collection: &Collection,
        plan: &Plan,
        survey: &Survey,
        by: &Authority,
    ) -> Vec<Statement> {
        let (name, settings, now) = (&*collection.name, &self.backends.settings, self.backends.now());
        let ids_where = |holds: &dyn Fn(&Push, Effect) -> bool| {
            Vec::from_iter(
                plan.changed
                    .iter()
                    .filter(|(push, effect)| holds(push, *effect))
                    .map(|(push, _)| &*push.record.id),
            )
        };
        let mut statements = vec![guard::expect(name, &plan.expectations)];
        // The purge of an alias that the source gives has its holder checked again, unless a push gave it there.
        let contested = plan.changed.iter().filter(|(push, _)| survey.new_aliases(push).next().is_some());
        let contested = Vec::from_iter(contested.flat_map(|(push, _)| push.record.claims_by_source()));
        if !contested.is_empty() {
            statements.push(change::exempt_holders(name, &contested));
        }
        if !plan.purged.is_empty() {
            statements.extend(log::purge(&plan.purged, Mode::Expire, now));
        }
        if !plan.confirmed.is_empty() {
            statements.push(change::confirm(name, &plan.confirmed, now));
        }
        if plan.changed.is_empty() {
            return statements;
        }

        let is_revision = |push: &Push, effect| {
            self.backends.settings.keeps_history() && push.record.pushed && effect != Effect::Unchanged
        };
        let revised =
            Provenance { revised_at: Some(now), revised_by: Some(by.name()), ..Provenance::default() };
        let written = Vec::from_iter(plan.changed.iter().map(|(push, effect)| {
            (
                &push.record,
                if is_revision(push, *effect) {
                    Provenance { rollback_of: push.rollback_of, ..revised }
                } else {
                    Provenance::default()
                },
            )
        }));
        // New ones too, since another push may create them first.
        let replacing = ids_where(&is_revision);
        if !replacing.is_empty() {
            statements.push(history::keep_present(name, &replacing, Keeping::before_push(collection)));
            let replaced = plan.changed.iter().filter_map(|(push, _)| push.replaced.as_ref());
            statements.extend(add_replaced(collection, replaced, survey, now));
        }
        let cache_version = &settings.cache_version;
        statements.extend(change::write(&written, Writing { collection, is_push: true, cache_version, now }));
        // A source's aliases may have to wait, but every other name must be had at once.
        let claims = written.iter().flat_map(|(record, _)| {
            record.claims().take(if record.origin_labels.aliases { 1 } else { usize::MAX })
        });
        let claims = Vec::from_iter(claims);
        statements.push(guard::expect_names(name, &claims));
        if !replacing.is_empty() {
            statements.extend(trim::to_bounds(name, &replacing, settings));
        }

        let revived = ids_where(&|Push { record, .. }, effect| {
            effect == Effect::Created
                && record.version.is_none()
                && survey.deleted_versions.contains_key(&record.id)
        });
        if !revived.is_empty() {
            statements.push(change::resume_versions(name, &revived));
        }
        for mode in Mode::STRONGEST_FIRST {
            let ids = ids_where(&|push, _| push.purged == Some(mode));
            if !ids.is_empty() {
                statements.push(change::mark_purged(name, &ids, mode));
            }
        }
        statements
    }

    /// Says whether there was such a record.
    pub async fn delete(
        &self,
        collection: &Collection,
        id: &Name,
        conditions: &Conditions,
        by: &Authority,
    ) -> Result<bool, PushError> {
        let (name, id) = (&*collection.name, id.as_str());
        if collection.is_config() {
            by.check_reach(Some(&Shop::stored(id)), id)?;
        }
        for _ in 0..MOST_ATTEMPTS {
            let survey = survey(&self.backends, name, &[id], &[], Depth::Rows).await?;
            let guard = self.reach.guard(collection, &[id], by).await?;
            if !survey.rows.contains_key(id) {
                // Nothing says whose the name is, so a limited token may neither purge it nor set its version.
                let is_out_of_reach = by.shops().is_some() && !collection.is_config();
                let has_condition = conditions.are_on_content() || conditions.version.is_some();
                match survey.restoring {
                    Restoring::Essentials if is_out_of_reach => {
                        return Err(Denied::Restoring(WHOSE_IS_UNKNOWN).into());
                    }
                    Restoring::Essentials if has_condition => {
                        return Err(Denied::Restoring(UNJUDGEABLE).into());
                    }
                    _ if is_out_of_reach => return Ok(false),
                    _ => {}
                }
            }
            let (deletion, entry) = self.deletion(collection, id, conditions, None, &survey, by)?;
            let cost = cost::of_delete(collection, survey.rows.get(id));
            let first = select::by_ids(name, &[id], false);
            let statements = [first].into_iter().chain(guard).chain(deletion).collect();
            match audit::commit(&self.backends, cost, statements, entry).await {
                Err(Fault::Aborted) => {}
                committed => {
                    return Ok(Rows::of(&committed?.results, 0).iter().any(|row| row.text("id").is_some()));
                }
            }
        }
        Err(PushError::Contended)
    }

    /// `replaced` is the row that Postgres had.
    pub fn deletion(
        &self,
        collection: &Collection,
        id: &str,
        conditions: &Conditions,
        replaced: Option<&Record>,
        survey: &Survey,
        by: &Authority,
    ) -> Result<(Vec<Statement>, Entry), PushError> {
        let (name, now) = (&*collection.name, self.backends.now());
        let (row, mut entry) = (survey.rows.get(id), Entry::new(Action::Delete, by, now));
        let expectation = match row {
            Some(row) => survey.check(id, &row.record.value.etag, conditions)?,
            // A repeat finds the record gone, which is what it asked for, whatever its conditions.
            None => Expectation { id, is_pinned: true, stamp: None, version: None, etag: "" },
        };
        let mut statements = vec![
            guard::expect(name, &[expectation]),
            remove::tombstones(name, &[(id, conditions.version, None)], now),
        ];
        statements.extend(log::purge(&[Tag::record(name, id)], Mode::Hard, now));
        statements.push(erasures::note(
            erasures::Kind::Record,
            &erasures::digest_of_record(name, id),
            now,
            now,
        ));
        if let Some(row) = row {
            entry.add(&format!("{name}/{id}"), row.record.shop.as_ref());
        }
        // With no row in D1, history may still end with one that Postgres had.
        let keeping = Keeping::before_delete(collection);
        let is_revision =
            (row.is_some() || keeping == Keeping::OnlyPushed) && self.backends.settings.keeps_history();
        if is_revision {
            statements.push(history::keep_present(name, &[id], keeping));
            statements.extend(add_replaced(collection, replaced.into_iter(), survey, now));
            statements.push(history::note_deletion(name, id, by.name(), now));
        }
        statements.extend(remove::by_ids(name, &[id], now));
        if is_revision {
            statements.extend(trim::to_bounds(name, &[id], &self.backends.settings));
        }
        let shop = replaced.or(row.map(|row| &row.record)).and_then(|record| record.shop.as_ref());
        statements.extend(shop.map(|shop| forget_if_redacted(name, id, shop, now)).into_iter().flatten());
        Ok((statements, entry))
    }
}

/// Ends each record's history with the row that Postgres had, which takes from D1 the labels that only D1 has.
pub fn add_replaced<'a>(
    collection: &Collection,
    rows: impl Iterator<Item = &'a Record>,
    survey: &Survey,
    now: Millis,
) -> Vec<Statement> {
    let revision = |row: &Record| match survey.rows.get(&row.id).filter(|held| held.record.pushed) {
        Some(held) => {
            NewRevision::from_source(&row.clone().inheriting(collection, &held.record), now, held.pushed_at)
        }
        None => NewRevision::from_source(row, now, None),
    };
    history::add(&collection.name, &Vec::from_iter(&Vec::from_iter(rows.map(revision))))
}

/// Follows a delete. A backend that clears out a redacted shop's rows must not put them back in history by that.
pub fn forget_if_redacted(collection: &str, id: &str, shop: &Shop, now: Millis) -> [Statement; 2] {
    trim::forget_record_of_redacted(collection, id, shop, now.saturating_sub(TIME_TO_REDACT))
}

/// Forgets old deletions and redactions.
pub fn expiry(now: Millis) -> [Statement; 2] {
    [remove::old_tombstones(now.saturating_sub(TOMBSTONE_LIFE), TOMBSTONES_A_DAY), erasures::expiry(now)]
}
