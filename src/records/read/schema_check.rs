//! Checks what a source gives against its collection's schema. A value that breaks it is a failure of the source's.

use super::recorded::Recorded;
use super::rules::from_source::AfterSource;
use super::wanted::Wanted;
use crate::layers::{SCHEMA, Violation};
use crate::records::layers::Own;
use crate::records::record::Record;
use crate::stores::Backends;
use crate::text::quoted;
use crate::watch::Checked;

/// What D1 holds already is in service, so refusing it again would gain nothing, and is not worth the validator's time.
fn is_known(record: &Record, recorded: &Recorded) -> bool {
    recorded.row().is_some_and(|row| row.record.is_same_as(record))
}

/// Where the record breaks the schema.
pub async fn refusals(
    backends: &Backends,
    wanted: &Wanted,
    record: &Record,
    recorded: &Recorded,
) -> Vec<Violation> {
    let layers = backends.last_layers().await.filter(|_| !is_known(record, recorded));
    layers
        .map(|layers| Own::of_record(&wanted.collection, record).refusals(&layers, backends.now()))
        .unwrap_or_default()
}

/// Whether the answer may be used. The log and health are told of one that may not, and the log of a missing layer.
pub async fn passes(backends: &Backends, wanted: &Wanted, next: &AfterSource, recorded: &Recorded) -> bool {
    let (record, refused) = match next {
        AfterSource::Keep(record, _) => (Some(record), refusals(backends, wanted, record, recorded).await),
        AfterSource::Gone(_) => (recorded.row().map(|row| &row.record), Vec::new()),
        AfterSource::Pass(..) | AfterSource::Undecided | AfterSource::Failed(_) => return true,
    };
    let Some(layers) = backends.layers.get() else { return true };
    let (collection, now) = (&wanted.collection, backends.now());
    let path = format!("{}/{}", collection.name, record.map_or(wanted.name.as_str(), |record| &record.id));

    let new = record.filter(|record| !is_known(record, recorded));
    for name in
        new.map(|record| Own::of_record(collection, record).stack(&layers, now).missing).unwrap_or_default()
    {
        backends.warn(
            "layer-missing",
            &format!("{path}: there is no layer {}, so it is served without it", quoted(name)),
        );
    }
    if let Some(first) = refused.first() {
        backends.warn("schema-violation", &format!("{path}: {first}"));
    }
    if layers.find(&collection.name, SCHEMA).is_some() {
        let shop = record.and_then(|record| record.shop.clone());
        backends.signs.borrow_mut().answers.add(Checked {
            record: path,
            shop,
            is_refused: !refused.is_empty(),
            at: now,
        });
    }
    refused.is_empty()
}
