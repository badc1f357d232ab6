//! Asks D1 what it holds under some ids and aliases, so that a write can be planned.

use super::plan::Survey;
use crate::failure::Fault;
use crate::records::table::{StoredRecord, select};
use crate::records::write::request::Push;
use crate::records::write::unsaid_labels;
use crate::sql::Rows;
use crate::stores::{Backends, Synced};

/// How much is asked about each row.
#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    Rows,
    /// Also the purge that covers it, and the state of its labels. That costs more row reads.
    WithPurges,
}

impl Depth {
    pub fn needed_by(pushes: &[Push]) -> Self {
        if pushes.iter().any(unsaid_labels::depend_on_row) { Self::WithPurges } else { Self::Rows }
    }
}

pub async fn survey(
    backends: &Backends,
    collection: &str,
    ids: &[&str],
    aliases: &[&str],
    depth: Depth,
) -> Result<Survey, Fault> {
    let statements = vec![
        select::by_ids(collection, ids, depth == Depth::WithPurges),
        select::owners(collection, aliases),
    ];
    let Synced { results, head, restoring } = backends.db().read_patiently(statements).await?;
    let (by_id, by_alias) = (Rows::of(&results, 0), Rows::of(&results, 1));
    Ok(Survey {
        rows: by_id.iter().filter_map(|row| row.string("given").zip(StoredRecord::from_row(row))).collect(),
        deleted_versions: by_id
            .iter()
            .filter_map(|row| row.string("given").zip(row.number("deleted_version")))
            .collect(),
        deleted: by_id.iter().filter_map(|row| row.number("deleted_at").and(row.string("given"))).collect(),
        owners: by_id
            .iter()
            .chain(by_alias)
            .filter_map(|row| row.string("given").zip(row.string("owner")))
            .collect(),
        label_states: by_id
            .iter()
            .filter_map(|row| row.string("given").zip(row.string("label_state")))
            .collect(),
        head,
        restoring,
        ..Survey::default()
    })
}

pub async fn survey_of(backends: &Backends, collection: &str, pushes: &[Push]) -> Result<Survey, Fault> {
    let ids = Vec::from_iter(pushes.iter().map(|push| &*push.record.id));
    let aliases = Vec::from_iter(pushes.iter().flat_map(|push| &push.record.aliases).map(String::as_str));
    survey(backends, collection, &ids, &aliases, Depth::needed_by(pushes)).await
}
