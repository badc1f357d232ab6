//! The stats' account of how slow the origins are.

use schemars::JsonSchema;
use serde::Serialize;

use crate::origins::{BANDS, Timing};
use crate::stores::Counter;

/// How long the origins took to begin their answers. A wait that timed out counts, and a long poll or an upload does not.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct OriginTime {
    pages: Answers,
    /// Of records' HTTP origins.
    records: Answers,
    /// The sum, over fresh hits on pages, of what the origin took for the copy that was served.
    saved_ms: u64,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "OriginAnswers")]
struct Answers {
    count: u64,
    total_ms: u64,
    /// The quickest first.
    bands: Vec<Band>,
}

/// The answers that took longer than the band before, and no longer than `upToMs`, which is null for the last.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "TimeBand")]
struct Band {
    up_to_ms: Option<u64>,
    count: u64,
}

impl OriginTime {
    /// `total` gives a counter's sum over the days in question.
    pub fn of(total: impl Fn(Counter) -> u64) -> Self {
        let answers = |timing: Timing| {
            let bands =
                BANDS.map(|(up_to_ms, name)| Band { up_to_ms, count: total(Counter(timing.0, name)) });
            Answers {
                count: bands.iter().map(|band| band.count).sum(),
                total_ms: total(timing.total()),
                bands: bands.into(),
            }
        };
        Self {
            pages: answers(Timing::PAGES),
            records: answers(Timing::RECORDS),
            saved_ms: total(Timing::SAVED),
        }
    }
}
