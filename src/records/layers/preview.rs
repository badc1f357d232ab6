//! Says what some changes to a collection's layers and schema would do to its records, a page at a time. Stores nothing.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Serialize;

use super::change::{self, ChangeError};
use super::own::Own;
use crate::layers::{Change, Difference, Document, Layer, Layers, Violation};
use crate::records::export::{self, PageSize};
use crate::records::record::Record;
use crate::settings::Collection;
use crate::stores::Backends;
use crate::time::Millis;

/// What one page may merge and check within the free plan's CPU time. A record counts with its layers.
const RECORDS_OF_A_PAGE: u64 = 50;
const BYTES_OF_A_PAGE: u64 = 64 << 10;
const MOST_SAMPLES: usize = 3;
const MOST_DIFFERENCES: usize = 20;
const MOST_VIOLATIONS: usize = 5;

/// What the changes would do to one page of records.
#[derive(Default, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Preview {
    /// How many records were looked at. One that has never been pushed or fetched is not among them.
    records: u64,
    /// How many of them would be served another value.
    changed: u64,
    /// How many are not merged, since they are no JSON object or are over 1 MiB.
    unmerged: u64,
    /// By layer, how many of them name it, whether or not it exists.
    named: BTreeMap<String, u64>,
    /// The first few that change.
    samples: Vec<Sample>,
    /// All that would break the schema.
    broken: Vec<Broken>,
    /// The `after` of the next page, if there is one.
    next: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "PreviewSample")]
struct Sample {
    id: String,
    differences: Vec<Difference>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "BrokenRecord")]
struct Broken {
    id: String,
    /// False if it has each of these violations already.
    is_new: bool,
    violations: Vec<Violation>,
}

/// `changes` are by their layers' names. A timed release is judged as of its start.
pub async fn preview(
    backends: &Backends,
    collection: &Collection,
    changes: Vec<(String, Change)>,
    after_id: &str,
) -> Result<Preview, ChangeError> {
    let (before, now) = (change::current(backends).await?, backends.now());
    let (mut after, mut moment) = (Layers::clone(&before), now);
    for (name, change) in changes {
        let present = after
            .find(&collection.name, &name)
            .cloned()
            .unwrap_or_else(|| Layer::blank(&collection.name, &name));
        let layer = change.apply(&present, now).ok_or(ChangeError::NoRelease)?.layer;
        let changed_release = layer.release.as_ref().filter(|_| layer.release != present.release);
        moment = moment.max(changed_release.map_or(0, |release| release.starts_at));
        after = after.with(layer);
    }

    let scale = backends.settings.plan.batch_scale();
    let largest = |layer: &Layer| layer.documents().map(|value| value.text().len() as u64).max().unwrap_or(0);
    // A record seldom has more than the defaults, a plan and the override.
    let mut sizes = Vec::from_iter(after.of(&collection.name).map(largest));
    sizes.sort_unstable();
    let for_each = sizes.iter().rev().take(3).sum();
    let size = PageSize { records: RECORDS_OF_A_PAGE * scale, bytes: BYTES_OF_A_PAGE * scale, for_each };
    let (page, next) = export::list(backends, collection, None, after_id, size, true).await?;

    let mut preview = Preview { next, ..Preview::default() };
    for stored in &page {
        preview.add(collection, &stored.record, [&before, &after], moment);
    }
    Ok(preview)
}

impl Preview {
    fn add(
        &mut self,
        collection: &Collection,
        record: &Record,
        [before, after]: [&Layers; 2],
        moment: Millis,
    ) {
        let (own, id) = (Own::of_record(collection, record), || record.id.clone());
        self.records += 1;
        own.named().for_each(|name| *self.named.entry(name.to_owned()).or_default() += 1);
        self.unmerged += u64::from(own.why_unmerged().is_some());

        let [old, new] = [before, after].map(|layers| own.stack(layers, moment));
        if let Some(document) = own.document().filter(|_| !old.has_values_of(&new)) {
            let [old, new] = [old, new].map(|stack| Document::new(stack.merge(&document)));
            let is_sample = self.samples.len() < MOST_SAMPLES;
            let differences = old.differences(&new, if is_sample { MOST_DIFFERENCES } else { 1 });
            if !differences.is_empty() {
                self.changed += 1;
                self.samples.extend(is_sample.then(|| Sample { id: id(), differences }));
            }
        }

        let mut violations = own.violations(after, moment);
        if !violations.is_empty() {
            let known = own.violations(before, moment);
            // One that was only the override's is new once the record has it by itself.
            let is_known = |each: &Violation| {
                known.iter().any(|own| own.is_like(each) && (own.refuses_record() || !each.refuses_record()))
            };
            violations.sort_by_key(is_known);
            violations.truncate(MOST_VIOLATIONS);
            self.broken.push(Broken { id: id(), is_new: !violations.iter().all(is_known), violations });
        }
    }
}
