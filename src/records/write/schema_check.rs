//! Checks pushes against their collection's schema.

use super::error::PushError;
use crate::access::audit::Action;
use crate::records::layers::Own;
use crate::records::record::Record;
use crate::settings::Collection;
use crate::stores::Backends;

/// After so many broken records, the rest of a batch is not looked at.
const MOST_BROKEN: usize = 100;

/// Call after a query, which has made the isolate's layers current. A rollback is let through: the way back
/// must work whatever the schema has become.
pub fn admit<'a>(
    backends: &Backends,
    collection: &Collection,
    records: impl Iterator<Item = &'a Record>,
    action: Action,
) -> Result<(), PushError> {
    if action == Action::Rollback {
        return Ok(());
    }
    let (layers, now) = (backends.layers.after_query()?, backends.now());
    let check = |record: &Record| {
        let refusals = Own::of_record(collection, record).refusals(&layers, now);
        (!refusals.is_empty()).then(|| (Some(record.id.clone()), refusals))
    };
    let broken = Vec::from_iter(records.filter_map(check).take(MOST_BROKEN));
    if broken.is_empty() { Ok(()) } else { Err(PushError::BreaksSchema(broken)) }
}
