//! Puts a backup's layers and schemas back, with their history. One that has a history here is left as it is,
//! so that a merge never brings back a release that was taken back, or an override that was lifted.

use super::error::RestoreError;
use super::part::{Batch, Fields, Part, ROWS_OF_A_ROW};
use super::run::Run;
use crate::failure::Invalid;
use crate::json;
use crate::layers::{self, Layer, Layers, Leeway};
use crate::records::layers::table::{self, Revision};
use crate::sql::{Row, Rows, Statement};
use crate::stores::Backends;

/// Tells every isolate how many rows of layers are still to come.
pub fn await_rows(rows: u64) -> Statement {
    Statement::new("UPDATE purge_state SET layers_awaited = ?1 WHERE layers_awaited != ?1").bind(rows)
}

/// Every isolate reads these values without checking them again.
fn is_sound(layer: &Layer) -> bool {
    let is_json = |value: &layers::Document| json::parse(value.text().as_bytes()).is_ok();
    (layer.is_schema() || layers::parse_name(&layer.name).is_ok_and(|name| name == layer.name))
        && layer.documents().all(|value| is_json(value) && (value.is_object() || layer.is_schema()))
}

pub async fn restore(backends: &Backends, run: &Run, rows: &[Row]) -> Result<Batch, RestoreError> {
    let read = |(index, row): (usize, &Row)| {
        let revision = Revision::from_row(row).filter(|own| is_sound(&own.layer));
        revision.ok_or_else(|| Invalid(format!("rows[{index}]: not a layer as a backup has them")))
    };
    let offered = rows.iter().enumerate().map(read).collect::<Result<Vec<_>, _>>()?;
    let keys = Vec::from_iter(
        offered.iter().map(|Revision { layer, at, .. }| (&layer.collection, &layer.name, layer.revision, at)),
    );
    let compare = "SELECT
        EXISTS (SELECT 1 FROM layers WHERE collection = given.value ->> 0 AND name = given.value ->> 1
            AND revision = given.value ->> 2 AND at = given.value ->> 3 AND is_current) AS is_in_force,
        EXISTS (SELECT 1 FROM layers WHERE collection = given.value ->> 0 AND name = given.value ->> 1
            AND restored_in IS NOT ?2 AND (is_current OR restored_in IS NULL)) AS has_other_history
        FROM json_each(?1) AS given ORDER BY given.key";
    let results =
        backends.db().read_patiently(vec![Statement::new(compare).bind_json(&keys).bind(run.number)]).await?;
    let mut in_force = Layers::clone(&*backends.layers.after_query()?);

    let (mut batch, mut due, version) = (Batch::default(), Vec::new(), in_force.version);
    for ((row, Revision { layer, .. }), here) in rows.iter().zip(&offered).zip(Rows::of(&results, 0)) {
        let (is_current, name) =
            (row.number("is_current") == Some(1), format!("{}/{}", layer.collection, layer.name));
        if here.number("has_other_history") != Some(0) {
            if is_current && here.number("is_in_force") == Some(0) {
                batch.skip(Part::Layers, Some(name), "it has a history of its own here, and stays as it is");
            }
            continue;
        }
        if is_current {
            // With the most leeway, so that all that one deployment can hold fits an empty one.
            let with_it = in_force.with(layer.clone());
            if let Err(too_much) = with_it.check_bounds(&in_force, Leeway::Override) {
                batch.skip(Part::Layers, Some(name), too_much.0);
                continue;
            }
            in_force = with_it;
        }
        due.push(Fields::from_iter(row.0.iter().cloned()));
    }
    let insert = "INSERT INTO layers (collection, name, revision, is_current, at, author, action, note, value, release, restored_in)
        SELECT value ->> 'collection', value ->> 'name', value ->> 'revision', value ->> 'is_current', value ->> 'at', value ->> 'author',
            value ->> 'action', value ->> 'note', value ->> 'value', value ->> 'release', ?2
        FROM json_each(?1) WHERE true ON CONFLICT DO NOTHING";
    // A layer that changed while it was backed up has two rows that say they are current.
    let replace = "UPDATE layers SET is_current = 0 WHERE is_current = 1 AND EXISTS (SELECT 1 FROM layers AS later
        WHERE later.collection = layers.collection AND later.name = layers.name AND later.revision > layers.revision)";
    let count_off =
        "UPDATE purge_state SET layers_awaited = max(layers_awaited - ?1, 0) WHERE layers_awaited";
    batch.statements = vec![
        table::expect_version(version),
        Statement::new(insert).bind_json(&due).bind(run.number),
        Statement::new(replace),
        Statement::new(count_off).bind(rows.len() as u64),
        table::announce(backends.now()),
    ];
    (batch.added, batch.rows) = (due.len() as u64, ROWS_OF_A_ROW * due.len() as u64);
    Ok(batch)
}
