//! What a batch of pushes changes, as a pure function of what D1 holds.

use std::collections::{HashMap, HashSet};

use serde::Serialize;

use crate::access::Denied;
use crate::cache::Seq;
use crate::failure::{Fault, Invalid};
use crate::names::Tag;
use crate::purge::Mode;
use crate::records::encoded_twice::{self, ENCODED_TWICE};
use crate::records::name::Name;
use crate::records::postgres::Cause;
use crate::records::record::{Labels, Record};
use crate::records::source::OriginFailure;
use crate::records::table::guard::Expectation;
use crate::records::table::{StoredRecord, change};
use crate::records::value::Value;
use crate::settings::Collection;
use crate::text::quoted;
use crate::time::Millis;
use crate::usage::NoAllowance;

#[derive(Clone, Default)]
pub struct Conditions {
    /// The ETags of `If-Match`, or `*`. Empty for no condition.
    pub if_match: Vec<String>,
    /// `If-None-Match: *`.
    pub must_be_new: bool,
    pub version: Option<u64>,
}

impl Conditions {
    /// Whether they ask about the value that is there.
    pub fn are_on_content(&self) -> bool {
        self.must_be_new || !self.if_match.is_empty()
    }

    /// `present` is the ETag of that value, if there is one.
    pub fn check_content(&self, id: &str, present: Option<&str>) -> Result<(), PushError> {
        let matches = |given: &String| {
            present.is_some_and(|etag| given == "*" || given.trim_start_matches("W/") == etag)
        };
        if !self.if_match.is_empty() && !self.if_match.iter().any(matches) {
            return Err(PushError::PreconditionFailed(format!(
                "If-Match: {} has changed, or does not exist; read it with the admin token for its ETag",
                quoted(id)
            )));
        }
        if self.must_be_new && present.is_some() {
            return Err(PushError::PreconditionFailed(format!("If-None-Match: {} exists", quoted(id))));
        }
        Ok(())
    }
}

pub struct Push {
    pub record: Record,
    pub conditions: Conditions,
    /// The purge that covered it when it was exported.
    pub purged: Option<Mode>,
}

impl Push {
    pub fn new(
        collection: &Collection,
        id: &Name,
        value: Value,
        labels: Labels,
        conditions: Conditions,
    ) -> Result<Self, Invalid> {
        if collection.is_config() && labels.shop.as_ref().is_some_and(|shop| shop.as_str() != id.as_str()) {
            return Err(Invalid::new("shop: a config belongs to the shop that is its id"));
        }
        if encoded_twice::hides_anything(collection, &value.body) {
            return Err(Invalid(format!("value: {ENCODED_TWICE}")));
        }
        Ok(Self {
            record: Record {
                pushed: true,
                version: conditions.version,
                ..Record::new(collection, id, value, labels)
            },
            conditions,
            purged: None,
        })
    }

    /// As an export gave it. A fetched copy may be of any age, so it comes back only to stand in for its source.
    pub fn as_exported(mut self, was_fetched: bool, purged: Option<Mode>) -> Self {
        self.record.pushed = !was_fetched;
        self.purged = if was_fetched { purged.max(Some(Mode::Expire)) } else { purged };
        self
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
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
    pub warning: Option<String>,
}

impl From<Effect> for Applied {
    fn from(effect: Effect) -> Self {
        Self { effect, alias_taken_from: None, etag: None, warning: None }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum PushError {
    #[error("{0}")]
    Repeated(String),
    #[error("{0}")]
    AliasTaken(String),
    #[error("{0}")]
    Outdated(String),
    #[error("{0}")]
    PreconditionFailed(String),
    #[error("other writes to the same records keep getting in first")]
    Contended,
    #[error(transparent)]
    Denied(#[from] Denied),
    /// It could not say whose a new name is.
    #[error(transparent)]
    Origin(#[from] OriginFailure),
    #[error(transparent)]
    NoAllowance(#[from] NoAllowance),
    #[error(transparent)]
    Database(#[from] Fault),
    #[error(transparent)]
    Invalid(#[from] Invalid),
    /// With Postgres's own message.
    #[error("{0}")]
    RowRefused(String),
    /// With Postgres's own message, if it is about the SQL.
    #[error("nothing was changed: {0}{1}")]
    Postgres(Cause, String),
    #[error(
        "it is not known whether Postgres has committed the change: {0}. It is safe to repeat the request"
    )]
    InDoubt(Cause),
    #[error(
        "Postgres has committed the change, but D1 could not be brought in line, so readers may still get the old \
         value or labels. It is safe to repeat the request"
    )]
    OnlyInPostgres,
}

impl PushError {
    pub fn outdated(id: &str, current: u64, given: u64) -> Self {
        Self::Outdated(format!("version: {} is at {current} already, so {given} is not applied", quoted(id)))
    }
}

/// What D1 holds under the ids and aliases of a batch.
#[derive(Default)]
pub struct Survey {
    pub rows: HashMap<String, StoredRecord>,
    pub deleted_versions: HashMap<String, u64>,
    /// From name to id.
    pub owners: HashMap<String, String>,
    /// The ids of rows whose object in R2 is not known to be there.
    pub lost: HashSet<String>,
    /// The newest purge at the time.
    pub head: Seq,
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
    for push @ Push { record, conditions, purged } in pushes {
        if survey.skips(push) {
            plan.applied.push(Effect::Skipped.into());
            continue;
        }
        let mut expectation = survey.check(&record.id, &record.value.etag, conditions)?;
        expectation.is_pinned |= !record.pushed;
        let row = survey.rows.get(&record.id);
        let new_aliases: Vec<&String> =
            record.aliases.iter().filter(|alias| survey.owners.get(*alias) != Some(&record.id)).collect();
        let same = row.filter(|row| {
            row.record.is_same_as(record) && new_aliases.is_empty() && !survey.lost.contains(&record.id)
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
        plan.applied.push(Applied { alias_taken_from, ..effect.into() });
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
        for (alias, id) in
            pushes.iter().flat_map(|push| push.record.aliases.iter().map(|alias| (alias, &push.record.id)))
        {
            // A record in this batch gives up the aliases that it no longer lists.
            let stored_owner =
                self.owners.get(alias).map(String::as_str).filter(|owner| claims.get(owner) != Some(owner));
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
                let (record, cache_version) = (Record { pushed, ..push(value, None).record }, String::new());
                let row = StoredRecord {
                    record,
                    stamp: 1,
                    checked_at: 1,
                    cache_version,
                    purged: None,
                    pushed_at: None,
                    wanted_at: None,
                };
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
