//! What a batch of pushes changes, as a pure function of what D1 holds.

use std::collections::{HashMap, HashSet};

use serde::Serialize;

use crate::cache::Seq;
use crate::names::Tag;
use crate::purge::Mode;
use crate::records::record::Record;
use crate::records::table::guard::Expectation;
use crate::records::table::{StoredRecord, change};
use crate::records::write::error::PushError;
use crate::records::write::request::{Conditions, Push};
use crate::settings::Collection;
use crate::stores::Restoring;
use crate::text::quoted;
use crate::time::Millis;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, schemars::JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Effect {
    Created,
    Updated,
    Unchanged,
    Skipped,
}

pub struct Applied {
    pub effect: Effect,
    /// The record that had this id as an alias, and has lost it.
    pub alias_taken_from: Option<String>,
    /// Of the value as Postgres gives it back.
    pub etag: Option<String>,
    pub warnings: Vec<String>,
    /// The record as it was settled, with the labels that it kept.
    pub record: Option<Record>,
}

impl From<Effect> for Applied {
    fn from(effect: Effect) -> Self {
        Self { effect, alias_taken_from: None, etag: None, warnings: Vec::new(), record: None }
    }
}

/// What D1 holds under the ids and aliases of a batch.
#[derive(Default)]
pub struct Survey {
    pub rows: HashMap<String, StoredRecord>,
    pub deleted_versions: HashMap<String, u64>,
    /// The ids that have a tombstone, with a version or without.
    pub deleted: HashSet<String>,
    /// From name to id.
    pub owners: HashMap<String, String>,
    /// The ids of rows whose object in R2 is not known to be there.
    pub lost: HashSet<String>,
    /// By id, what `guard::expect_labels` compares. Empty unless the rows' purges were asked for.
    pub label_states: HashMap<String, String>,
    /// The newest purge at the time.
    pub head: Seq,
    pub restoring: Restoring,
}

#[derive(Default)]
pub struct Plan<'a> {
    pub expectations: Vec<Expectation<'a>>,
    pub purged: Vec<Tag>,
    /// Records to write whole.
    pub changed: Vec<(&'a Push, Effect)>,
    /// Records that only need a note of the push.
    pub confirmed: Vec<&'a Record>,
    pub applied: Vec<Applied>,
    /// About how many rows D1 will count as written, and rather more than fewer.
    pub rows: u64,
}

pub fn plan<'a>(collection: &Collection, pushes: &'a [Push], survey: &Survey) -> Result<Plan<'a>, PushError> {
    survey.check_aliases(&Vec::from_iter(pushes.iter().filter(|push| !survey.skips(push))))?;
    let mut plan = Plan::default();
    for push @ Push { record, conditions, purged, .. } in pushes {
        if survey.skips(push) {
            plan.applied.push(Effect::Skipped.into());
            continue;
        }
        let mut expectation = survey.check(&record.id, &record.value.etag, conditions)?;
        expectation.is_pinned |= !record.pushed;
        let row = survey.rows.get(&record.id);
        let new_aliases = Vec::from_iter(survey.new_aliases(push));
        let same = row.filter(|row| {
            row.record.is_same_as(record)
                && new_aliases.is_empty()
                && push.replaced.is_none()
                && !survey.lost.contains(&record.id)
        });
        let effect = match (row, same) {
            (None, _) => Effect::Created,
            (_, None) => Effect::Updated,
            _ => Effect::Unchanged,
        };
        match same.filter(|row| row.record.pushed) {
            // Its copies stay valid, so no purge is logged, and KV needs no new one.
            Some(_) if purged.is_none() => {
                expectation.is_pinned = true;
                plan.confirmed.push(record);
                plan.rows += 1;
            }
            // A purged value is no news of the record, and must not make it fresh.
            Some(row) if record.version <= row.record.version => expectation.is_pinned = true,
            _ => {
                plan.changed.push((push, effect));
                plan.rows += change::rows_to_write(collection, record, row.map(|row| &row.record));
                let names = [&record.id].into_iter().chain(new_aliases);
                plan.purged.extend(names.map(|name| Tag::record(&collection.name, name)));
            }
        }
        plan.expectations.push(expectation);
        let alias_taken_from = survey.owners.get(&record.id).filter(|owner| **owner != record.id).cloned();
        let (warnings, record) = (push.warnings.clone(), Some(record.clone()));
        plan.applied.push(Applied { alias_taken_from, warnings, record, ..effect.into() });
    }
    if !plan.changed.is_empty() {
        plan.rows += change::ROWS_OF_A_BATCH;
    }
    Ok(plan)
}

impl Survey {
    /// Checks the conditions. A repeat of the stored version passes if `etag` shows the same content.
    pub fn check<'a>(
        &self,
        id: &'a str,
        etag: &'a str,
        conditions: &Conditions,
    ) -> Result<Expectation<'a>, PushError> {
        let row = self.rows.get(id);
        let stored = row.map(|row| &row.record);
        conditions.check_content(id, stored.map(|stored| &*stored.value.etag))?;
        let current =
            stored.and_then(|stored| stored.version).or_else(|| self.deleted_versions.get(id).copied());
        let is_repeat = stored.is_some_and(|stored| stored.value.etag == etag);
        if let Some((given, current)) = conditions
            .version
            .zip(current)
            .filter(|(given, current)| given < current || (given == current && !is_repeat))
        {
            return Err(PushError::outdated(id, current, given));
        }
        let is_pinned = conditions.are_on_content();
        Ok(Expectation { id, is_pinned, stamp: row.map(|row| row.stamp), version: conditions.version, etag })
    }

    /// The aliases that a push adds. One that is kept, or is the source's, is not new if the row has it or waits for it.
    pub fn new_aliases<'a>(&self, Push { record, kept, .. }: &'a Push) -> impl Iterator<Item = &'a String> {
        let row = self.rows.get(&record.id).filter(|_| kept.aliases || record.origin_labels.aliases);
        record.aliases.iter().filter(move |alias| {
            self.owners.get(*alias) != Some(&record.id)
                && row.is_none_or(|row| !row.record.aliases.contains(alias))
        })
    }

    pub fn pushed_at(&self, id: &str) -> Option<Millis> {
        self.rows.get(id)?.pushed_at
    }

    /// A fetched copy gives way to whatever has or had one of its names, and is of no use once purged hard.
    fn skips(&self, Push { record, purged, .. }: &Push) -> bool {
        let is_taken = self.deleted_versions.contains_key(&record.id)
            || record.names().any(|name| self.owners.contains_key(name));
        !record.pushed && (is_taken || *purged == Some(Mode::Hard))
    }

    fn check_aliases(&self, pushes: &[&Push]) -> Result<(), PushError> {
        let mut claims: HashMap<&str, &str> = HashMap::new();
        for Push { record, .. } in pushes {
            if claims.insert(&record.id, &record.id).is_some() {
                return Err(PushError::Repeated(format!("id: {} is in the batch twice", quoted(&record.id))));
            }
        }
        for (alias, Record { id, origin_labels, .. }) in
            pushes.iter().flat_map(|push| push.record.aliases.iter().map(|alias| (alias, &push.record)))
        {
            // A record in this batch gives up the aliases that it no longer lists, and a source's alias can wait.
            let stored_owner =
                self.owners.get(alias).map(String::as_str).filter(|owner| claims.get(owner) != Some(owner));
            let stored_owner = stored_owner.filter(|_| !origin_labels.aliases);
            if let Some(owner) = claims.insert(alias, id).or(stored_owner) {
                let (alias, id, owner) = (quoted(alias), quoted(id), quoted(owner));
                return Err(PushError::AliasTaken(format!(
                    "aliases: {id} cannot have {alias}, which is a name of {owner}"
                )));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::records::{Labels, Name, Value};
    use crate::settings::Settings;

    #[test]
    fn only_a_change_is_written_and_purged_and_an_export_brings_back_no_more_than_it_held() {
        let declared = r#"{"fetched": {"origin": "https://origin.test/{id}"}, "pushed": {}}"#;
        let settings = Settings::parse(&vec![("COLLECTIONS".to_owned(), declared.to_owned())]);
        let (plain, purged, copy) = ((false, None), (false, Some(Mode::Hard)), (true, None));
        // The collection, the stored value and whether it was pushed, and the push; and what is done.
        #[rustfmt::skip]
        let cases = [
            ("fetched", None, ("1", None, plain), "Created: write, purge a"),
            ("fetched", Some(("1", true)), ("1", None, plain), "Unchanged: confirm"),
            ("pushed", Some(("1", true)), ("1", None, plain), "Unchanged: confirm"),
            ("fetched", Some(("1", false)), ("1", None, plain), "Unchanged: write, purge a"),
            ("fetched", Some(("1", true)), ("2", None, plain), "Updated: write, purge a"),
            ("fetched", Some(("1", true)), ("1", Some("x"), plain), "Updated: write, purge a, purge x"),
            ("fetched", Some(("1", true)), ("1", None, purged), "Unchanged: "),
            ("fetched", None, ("1", None, purged), "Created: write, purge a"),
            ("fetched", None, ("1", None, copy), "Created: write, purge a"),
            ("pushed", None, ("1", None, copy), "Created: write, purge a"),
            ("fetched", Some(("2", true)), ("1", None, copy), "Skipped: "),
            ("fetched", Some(("2", false)), ("1", None, copy), "Skipped: "),
            ("fetched", None, ("1", None, (true, Some(Mode::Hard))), "Skipped: "),
        ];
        for (index, (collection, stored, (value, alias, exported), expected)) in cases.into_iter().enumerate()
        {
            let collection = settings.collection(collection).unwrap();
            let push = |value: &'static str, alias: Option<&str>| {
                let labels =
                    Labels { aliases: Vec::from_iter(alias.map(str::to_owned)), ..Labels::default() };
                let value = Value::inline(collection, "", value.into()).unwrap();
                Push::new(collection, &Name::stored("a"), value, labels, Conditions::default()).unwrap()
            };
            let mut survey = Survey::default();
            if let Some((value, pushed)) = stored {
                let row = StoredRecord::of(Record { pushed, ..push(value, None).record });
                survey.rows.insert("a".to_owned(), row);
                survey.owners.insert("a".to_owned(), "a".to_owned());
            }
            let pushes = [push(value, alias).as_exported(exported.0, exported.1)];
            let plan = plan(collection, &pushes, &survey).unwrap();
            let steps = (plan.confirmed.iter().map(|_| "confirm".to_owned()))
                .chain(plan.changed.iter().map(|_| "write".to_owned()))
                .chain(
                    plan.purged
                        .iter()
                        .map(|tag| format!("purge {}", tag.as_str().rsplit('/').next().unwrap())),
                );
            assert_eq!(
                format!("{:?}: {}", plan.applied[0].effect, Vec::from_iter(steps).join(", ")),
                expected,
                "case {index}"
            );
        }
    }
}
