//! Says whether a collection's max age can be raised, or its backend forgets to purge.

use super::check::Check;
use crate::api::ops::rechecks::{self, DAYS, Rechecks};
use crate::settings::CONFIG;
use crate::stores::Backends;
use crate::time::day_of;
use crate::usage::Ledger;

const NAME: &str = "max-age";

pub async fn checks(backends: &Backends, ledger: &Ledger) -> Vec<Check> {
    let now = backends.now();
    // Without the buffer the latest changes are unknown, and other checks say that it is down.
    let stats =
        ledger.stats(day_of(now).saturating_sub(DAYS - 1)).await.ok().filter(|stats| stats.is_complete);
    stats
        .iter()
        .flat_map(|stats| rechecks::by_collection(stats, &backends.settings, now))
        .filter_map(advice)
        .collect()
}

fn advice(
    Rechecks { collection, count, avoidable, found_changes, latest_changes, after_purges, .. }: Rechecks,
) -> Option<Check> {
    let seen = format!(
        "{collection}: in the last {DAYS} days, {found_changes} of {count} re-checks found a change that no purge had announced"
    );
    if found_changes > 0 {
        let latest = Vec::from_iter(latest_changes.iter().map(|change| &*change.record)).join(", ");
        let named = if latest.is_empty() {
            String::new()
        } else {
            format!(". Your backend forgot to purge these: {latest}")
        };
        let fix = "purge a record as soon as each change to it is committed, and keep the max age as it is until this stops";
        return Some(Check::warning(NAME, seen + &named, fix));
    }
    let unproven = if after_purges == 0 {
        ". No purge of one has been seen either, so first try that a change is purged"
    } else {
        ""
    };
    let fix = match &*collection {
        CONFIG => "set CONFIG_MAX_AGE = \"1d\" under [vars] in wrangler.toml",
        _ => "set max_age = \"1d\" for the collection in wrangler.toml",
    };
    (avoidable > 0).then(|| {
        Check::warning(
            NAME,
            format!("{seen}. Raise its max age to a day, and save {avoidable} of those fetches{unproven}"),
            fix,
        )
    })
}
