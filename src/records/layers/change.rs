//! Changes a layer, a release or a schema in D1. Each change is one transaction, with its revision and its audit entry.

use std::rc::Rc;

use super::table::{self, Credit};
use crate::access::audit::{Action, Entry};
use crate::access::{Authority, audit};
use crate::failure::{Fault, Invalid};
use crate::fleet::Verdict;
use crate::layers::{Change, Decided, Layer, Layers, Leeway, SCHEMA, Step, Violation};
use crate::quota::Use;
use crate::records::write::{Conditions, MOST_ATTEMPTS, PushError};
use crate::settings::CONFIG;
use crate::sql::Rows;
use crate::stores::Backends;

/// A change, and who asks for it.
pub struct Request<'a> {
    pub collection: &'a str,
    pub name: &'a str,
    pub change: Change,
    pub conditions: Conditions,
    /// `None` for the guard.
    pub by: Option<&'a Authority>,
    /// For history.
    pub note: Option<String>,
}

/// The layer after a change that was taken.
pub struct Changed {
    pub layer: Layer,
    /// `None` if it was so already.
    pub step: Option<Step>,
    pub warnings: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum ChangeError {
    #[error(
        "the layer has no release. It may have become the layer's value, or have been taken back: see the layer's history"
    )]
    NoRelease,
    #[error("nothing was changed, since {0}")]
    TooMuch(Invalid),
    #[error(transparent)]
    Write(#[from] PushError),
}

impl From<Fault> for ChangeError {
    fn from(fault: Fault) -> Self {
        Self::Write(fault.into())
    }
}

/// The layers as D1 has them now.
pub async fn current(backends: &Backends) -> Result<Rc<Layers>, Fault> {
    backends.db().read_patiently(Vec::new()).await?;
    backends.layers.after_query()
}

/// The kill switch and the ways back go on when other writes are refused.
fn purpose(layer: &Layer, step: Step) -> Use {
    match step {
        _ if layer.is_override() => Use::Override,
        Step::TakeBack | Step::Narrow | Step::Rollback => Use::Undo,
        Step::Delete => Use::Purge,
        Step::Put | Step::Release | Step::Widen | Step::Complete => Use::Change,
    }
}

/// Where a new value breaks the schema by itself, or a new schema is broken by the layers.
fn violations(after: &Layers, layer: &Layer, earlier: &Layer) -> Vec<Violation> {
    let Some(Ok(schema)) = after.schema(&layer.collection) else { return Vec::new() };
    if layer.is_schema() {
        let values =
            after.of(&layer.collection).flat_map(|own| own.documents().map(move |value| (own, value)));
        return values.flat_map(|(own, value)| own.violations(value, &schema)).collect();
    }
    let new = layer.documents().filter(|value| earlier.documents().all(|known| known != *value));
    new.flat_map(|value| layer.violations(value, &schema)).collect()
}

pub async fn apply(backends: &Backends, request: Request<'_>) -> Result<Changed, ChangeError> {
    let Request { collection, name, change, conditions, by, note } = request;
    for _ in 0..MOST_ATTEMPTS {
        let (before, now) = (current(backends).await?, backends.now());
        let present =
            before.find(collection, name).cloned().unwrap_or_else(|| Layer::blank(collection, name));
        conditions.check_content(name, present.in_force(now).map(|value| value.etag()).as_deref())?;

        let change = change.clone().with_release_id(now.max(before.version + 1));
        let Decided { mut layer, step, warning } =
            change.apply(&present, now).ok_or(ChangeError::NoRelease)?;
        let mut warnings = Vec::from_iter(warning);
        let Some(step) = step else { return Ok(Changed { layer, step, warnings }) };

        let (after, purpose) = (before.with(layer.clone()), purpose(&layer, step));
        let broken = violations(&after, &layer, &present);
        let leeway = match purpose {
            Use::Change => Leeway::None,
            Use::Override => Leeway::Override,
            _ => Leeway::WayBack,
        };
        after.check_bounds(&before, leeway).map_err(ChangeError::TooMuch)?;
        if purpose == Use::Change && !broken.is_empty() && !layer.is_schema() {
            return Err(PushError::BreaksSchema(vec![(None, broken)]).into());
        }
        warnings.extend(broken.iter().map(|violation| format!("against the schema: {violation}")));

        let action = if name == SCHEMA { Action::Schema(step) } else { Action::Layer(step) };
        let entry = by.map_or_else(|| Entry::of_guard(action, now), |by| Entry::new(action, by, now));
        let credit = Credit { step, author: entry.author(), note: note.as_deref(), at: now };
        let statements = [vec![table::expect_version(before.version)], table::write(&layer, credit)].concat();
        let subject = if layer.is_schema() { collection.to_owned() } else { format!("{collection}/{name}") };
        let cost = purpose.rows(table::ROWS_OF_A_CHANGE + audit::ROWS_OF_AN_ENTRY);
        match audit::commit(backends, cost, statements, entry.about(&subject, None)).await {
            Err(Fault::Aborted) => {}
            committed => {
                let revision = Rows::of_last(&committed?).first().and_then(|row| row.number("revision"));
                layer.revision = revision.unwrap_or_default();
                return Ok(Changed { layer, step: Some(step), warnings });
            }
        }
    }
    Err(PushError::Contended.into())
}

/// Does what the guard has decided, unless that release is over. It can change nothing else.
pub async fn take_back(backends: Rc<Backends>, Verdict { layer, release, tally }: Verdict) {
    let (change, note) = (Change::TakeBack(Some(release)), Some(tally.to_string()));
    let request = Request {
        collection: CONFIG,
        name: &layer,
        change,
        conditions: Conditions::default(),
        by: None,
        note,
    };
    match apply(&backends, request).await {
        Ok(Changed { step: None, .. }) => {}
        Ok(_) => backends.warn("release-taken-back", &format!("{CONFIG}/{layer}: {tally}")),
        Err(error) => backends.warn("release-not-taken-back", &format!("{CONFIG}/{layer}: {error}")),
    }
}
