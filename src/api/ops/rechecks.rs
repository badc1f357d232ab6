//! The evidence on each collection's max age, for the stats and the self-test.

use schemars::JsonSchema;
use serde::Serialize;

use crate::api::shared::shapes::Time;
use crate::settings::Settings;
use crate::stores::Recheck;
use crate::time::{DAY, Millis, SECOND, day_of};
use crate::usage::DailyStats;

/// Long enough to see changes, and short enough that a backend which is mended is soon cleared.
pub const DAYS: u64 = 7;

/// A collection's re-checks in the last 7 days: the fetches that only its max age caused.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Rechecks {
    pub collection: String,
    /// In seconds.
    pub max_age: u64,
    pub count: u64,
    /// Those that a max age of a day would have spared. It errs on the low side.
    pub avoidable: u64,
    /// Those that found a change which no purge had announced.
    pub found_changes: u64,
    /// The latest records with such a change.
    pub latest_changes: Vec<ChangeFound>,
    /// The fetches that purges caused, which are no re-checks.
    pub after_purges: u64,
}

#[derive(Serialize, JsonSchema)]
pub struct ChangeFound {
    /// `collection/id`.
    pub record: String,
    at: Time,
}

pub fn by_collection(stats: &DailyStats, settings: &Settings, now: Millis) -> Vec<Rechecks> {
    let is_recent = |day: u64| day + DAYS > day_of(now);
    let each = settings.collections.iter().map(|collection| {
        let sum = |kind: Recheck| -> u64 {
            let stat = kind.stat(&collection.name);
            stats
                .counts
                .iter()
                .filter(|(day, name, _)| is_recent(*day) && *name == stat)
                .map(|(.., count)| count)
                .sum()
        };
        let own = stats.unannounced.iter().filter(|change| {
            is_recent(day_of(change.at))
                && change.record.split_once('/').is_some_and(|(name, _)| name == collection.name)
        });
        Rechecks {
            collection: collection.name.clone(),
            max_age: collection.max_age / SECOND,
            count: sum(Recheck::FirstToday) + sum(Recheck::AgainToday) + sum(Recheck::FoundChange),
            avoidable: if collection.max_age < DAY { sum(Recheck::AgainToday) } else { 0 },
            found_changes: sum(Recheck::FoundChange),
            latest_changes: own
                .map(|change| ChangeFound { record: change.record.clone(), at: Time(change.at) })
                .collect(),
            after_purges: sum(Recheck::AfterPurge),
        }
    });
    each.filter(|rechecks| rechecks.count + rechecks.after_purges > 0).collect()
}
