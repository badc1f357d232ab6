//! The shares of the daily row writes that visitors can cause. The rest is left for purges, pushes and usage.

use serde::{Deserialize, Serialize};

use crate::quota::BoundedCounts;
use crate::settings::Settings;
use crate::time::{Millis, day_fraction};

/// Of D1's: for timestamps alone, and for timestamps and fills together.
const FOR_TIMESTAMPS: f64 = 0.4;
const FOR_FILLS: f64 = 0.55;
/// Of D1's: for the purges that sites ask for, and the part of that for one host among several.
const FOR_SITE_PURGES: f64 = 0.15;
const OF_ONE_HOST: f64 = 0.5;
/// Of the objects': for saving visit counts.
const FOR_COUNTS: f64 = 0.45;
/// How much of a paced share is there from midnight; the rest comes through the day.
const FROM_THE_START: f64 = 0.2;

fn paced(quota: u64, share: f64, now: Millis) -> u64 {
    (quota as f64 * share * (FROM_THE_START + (1.0 - FROM_THE_START) * day_fraction(now))) as u64
}

/// How many of its own rows one shard may have written by now.
pub fn for_counts(settings: &Settings, now: Millis) -> u64 {
    paced(settings.plan.quotas().object_rows_written / settings.gate_shards, FOR_COUNTS, now)
}

/// How many of D1's rows reads may have written by now.
pub fn for_reads(is_fill: bool, settings: &Settings, now: Millis) -> u64 {
    let quota = settings.plan.quotas().d1_rows_written;
    if is_fill { (quota as f64 * FOR_FILLS) as u64 } else { paced(quota, FOR_TIMESTAMPS, now) }
}

/// What sites' purges have had today.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct SitePurgeRows {
    granted: u64,
    by_host: BoundedCounts,
}

impl SitePurgeRows {
    pub fn grant(&mut self, host: Option<&str>, wanted: u64, settings: &Settings, now: Millis) -> bool {
        let so_far = |share| paced(settings.plan.quotas().d1_rows_written, share, now);
        // A host's last purge may cross its line, or a large one would never fit in the morning.
        let has_had_its_part = host
            .is_some_and(|host| u64::from(self.by_host.of(host)) >= so_far(FOR_SITE_PURGES * OF_ONE_HOST));
        if has_had_its_part || self.granted.saturating_add(wanted) > so_far(FOR_SITE_PURGES) {
            return false;
        }
        self.granted += wanted;
        if let Some(host) = host {
            self.by_host.add(host, wanted as u32);
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::HOUR;

    #[test]
    fn sites_purges_are_paced_and_one_host_gets_about_half() {
        let (settings, mut rows) = (Settings::parse(&Vec::new()), SitePurgeRows::default());
        // At midnight the share has 3,000 rows.
        let cases = [
            ("a.test", 3001, 0, false),
            ("a.test", 2000, 0, true),
            ("a.test", 1, 0, false),
            ("b.test", 1001, 0, false),
            ("b.test", 900, 0, true),
            ("a.test", 1000, 12 * HOUR, true),
        ];
        for case @ (host, wanted, now, expected) in cases {
            assert_eq!(rows.grant(Some(host), wanted, &settings, now), expected, "{case:?}");
        }
    }
}
