//! Changes on their way to Postgres, and what their rows must be like before and after.

use std::rc::Rc;

use crate::access::audit::Action;
use crate::access::{Authority, Denied};
use crate::names::Shop;
use crate::ports::postgres::Done;
use crate::records::name::Name;
use crate::records::record::Record;
use crate::records::source::postgres::{Cause, Failure, Found, ROOM_FOR_LABELS, Step, Talk, is_call};
use crate::records::value::encoded_twice::ENCODED_TWICE;
use crate::records::value::{LARGEST_INLINE, encoded_twice};
use crate::records::write::d1::plan::Survey;
use crate::records::write::error::PushError;
use crate::records::write::request::Conditions;
use crate::records::write::schema_check;
use crate::settings::{Collection, Queries};
use crate::stores::Backends;
use crate::text::quoted;
use crate::time::Millis;

/// On top of `ORIGIN_TIMEOUT`, for each row.
const PATIENCE_FOR_A_ROW: Millis = 10;
/// What the rows of one batch may take when they are read, beyond twice what was pushed.
const BYTES_OF_A_BATCH: usize = 8 << 20;

pub struct Change<'a> {
    pub id: &'a str,
    /// `None` to delete it.
    pub value: Option<&'a str>,
    pub shop: Option<&'a Shop>,
    /// The record as it was pushed, which has the labels that its row may lack.
    pub pushed: Option<&'a Record>,
    pub conditions: &'a Conditions,
}

/// Changes to one collection, all by the same statement.
pub struct Batch<'a> {
    pub collection: &'a Rc<Collection>,
    pub queries: &'a Queries,
    pub sql: &'a str,
    pub changes: Vec<Change<'a>>,
    pub by: &'a Authority,
    pub action: Action,
}

impl Batch<'_> {
    /// Whether the rows must be looked at to know whose they are.
    pub fn is_limited(&self) -> bool {
        self.by.shops().is_some() && !self.collection.is_config()
    }

    /// Whether what is written depends on the rows as they are.
    pub fn is_guarded(&self) -> bool {
        self.is_limited() || self.changes.iter().any(|change| change.conditions.are_on_content())
    }

    pub fn steps(&self) -> Vec<Step<'_>> {
        let writes = self.changes.iter().map(|change| Step::write(self.sql, change.id, change.value));
        writes.chain([Step::finish_writes()]).collect()
    }

    pub fn ids(&self) -> Vec<&str> {
        self.changes.iter().map(|change| change.id).collect()
    }

    pub fn patience(&self, backends: &Backends) -> Millis {
        backends.settings.origin_timeout + PATIENCE_FOR_A_ROW * self.changes.len() as u64
    }

    /// What the query gives for each id.
    pub async fn read(&self, talk: &mut Talk<'_>) -> Result<Vec<Found>, Failure> {
        self.read_but(talk, &[]).await
    }

    /// The same, but the ids in `unreadable` are not asked about.
    pub async fn read_but(&self, talk: &mut Talk<'_>, unreadable: &[&str]) -> Result<Vec<Found>, Failure> {
        let share = BYTES_OF_A_BATCH / self.changes.len().max(1);
        let most_bytes = |change: &Change| {
            (LARGEST_INLINE + ROOM_FOR_LABELS).min(share + 2 * change.value.map_or(0, str::len))
        };
        let is_asked = |change: &&Change| !unreadable.contains(&change.id);
        let steps = self
            .changes
            .iter()
            .filter(is_asked)
            .map(|change| Step::read(self.queries, change.id, most_bytes(change)));
        let mut done = talk.run(&Vec::from_iter(steps)).await?.into_iter();
        let found = |change: &Change| match is_asked(&change).then(|| done.next()).flatten() {
            Some(done) => Found::of(self.collection, &Name::stored(change.id), done, LARGEST_INLINE),
            None => Found::Unusable("the query could not read it"),
        };
        Ok(self.changes.iter().map(found).collect())
    }

    /// Where the row does not say whose it is, D1 must, and that has been checked.
    fn check_reach(&self, id: &str, row: &Found, is_owned_in_d1: bool) -> Result<(), Denied> {
        match row.record() {
            _ if !self.is_limited() => Ok(()),
            Some(record) if record.shop.is_none() && is_owned_in_d1 => Ok(()),
            record => self.by.check_reach(record.and_then(|record| record.shop.as_ref()), id),
        }
    }

    pub fn check_before(&self, rows: &[Found], survey: &Survey) -> Result<(), PushError> {
        for (Change { id, value, conditions, .. }, row) in self.changes.iter().zip(rows) {
            match row {
                // A repeated delete has what it asked for, whatever its conditions.
                Found::NoRow if value.is_none() => {}
                Found::NoRow => conditions.check_content(id, None)?,
                _ => {
                    self.check_reach(id, row, survey.rows.contains_key(*id))?;
                    conditions
                        .check_content(id, Some(row.record().map_or("", |record| &record.value.etag)))?;
                }
            }
        }
        Ok(())
    }

    /// A push must leave a row that can be served, and that is still the token's: the value may name another shop.
    pub fn check_after(&self, rows: &[Found], written: &[Done]) -> Result<(), PushError> {
        for ((Change { id, .. }, row), written) in self.changes.iter().zip(rows).zip(written) {
            self.check_reach(id, row, true)?;
            let why = match row {
                Found::Record(row) if encoded_twice::hides_anything(self.collection, &row.value.body) => {
                    ENCODED_TWICE
                }
                Found::Record(_) => continue,
                Found::NoRow if written.rows > 0 || is_call(self.sql) => continue,
                Found::NoRow => "the upsert changed no row, and the query finds none",
                Found::Large(_) | Found::TooLarge => {
                    "as Postgres gives it, it is over 1 MiB, or too large for its batch"
                }
                Found::Unusable(why) => why,
            };
            return Err(PushError::RowRefused(format!(
                "{} could not be served, so nothing was changed: {why}",
                quoted(id)
            )));
        }
        Ok(())
    }

    /// It is the rows that would be served, and not what was pushed.
    pub fn check_schema(&self, backends: &Backends, rows: &[Found]) -> Result<(), PushError> {
        let served = self.changes.iter().zip(rows).filter_map(|(change, row)| {
            Some(row.record()?.clone().inheriting(self.collection, change.pushed?))
        });
        schema_check::admit(backends, self.collection, Vec::from_iter(served).iter(), self.action)
    }

    pub fn error_of(&self, failure: &Failure) -> PushError {
        match (failure.cause(), failure.server_error()) {
            (cause, _) if failure.may_have_committed => PushError::InDoubt(cause),
            _ if failure.is_conflict() => PushError::Contended,
            (Cause::Data, Some(error)) => {
                let change = failure.step.and_then(|(_, place)| self.changes.get(place));
                let refused = change.map_or_else(|| "the change".to_owned(), |change| quoted(change.id));
                PushError::RowRefused(format!(
                    "Postgres refused {refused}, and nothing was changed: {}",
                    error.message
                ))
            }
            (cause @ (Cause::BadSql | Cause::Forbidden), Some(error)) => {
                PushError::Postgres(cause, format!(": {}", error.message))
            }
            (cause, _) => PushError::Postgres(cause, String::new()),
        }
    }
}
