//! Works out the troubles from all isolates' signs, and from the account of the quotas.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::failing_shops::FailingShops;
use super::guard::Guard;
use super::refused_answers::CheckedAnswers;
use super::signs::{IN_A_ROW, Outcomes, Signs};
use super::trouble::{Dependency, OpenTrouble, Trouble};
use crate::fleet::shop_key;
use crate::quota::table::NEARLY_SPENT;
use crate::quota::{Pressure, Resource, largest_database};
use crate::settings::Plan;
use crate::time::{DAY, HOUR, MINUTE, Millis, day_of, iso_time};

/// A source that has answered since its last failure is taken to be back after this long, however few calls it gets.
const CALM: Millis = 2 * MINUTE;
/// Nothing is said of a source that nobody has called for this long.
const MEMORY_OF_A_FAILURE: Millis = 6 * HOUR;
/// A quota that is on course to run out stays so until its pace would leave this much of it, so that it does not flicker.
const BACK_ON_COURSE: f64 = 0.9;
/// Four of cron's runs.
const CRON_IS_LATE: Millis = HOUR;
/// A run may be about to begin when cron is first found late, as after the clock has been stepped.
const CRON_GRACE: Millis = 10 * MINUTE;
const UNFINISHED_RUNS: u32 = 2;
/// Usage may wait for half of this so as to take fewer rows.
const USAGE_IS_LATE: Millis = DAY;

/// What the object knows besides the signs.
pub struct Facts<'a> {
    pub plan: Plan,
    pub spent: &'a Pressure,
    /// When the oldest usage that D1 lacks was ready for it.
    pub usage_waiting_since: Option<Millis>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Calls {
    outcomes: Outcomes,
    failed_at: Millis,
    is_failing: bool,
}

impl Calls {
    /// Whether the last failure is still a sign of how things stand.
    fn is_recent(&self, now: Millis) -> bool {
        now <= self.failed_at + if self.outcomes.failures(1) == 0 { CALM } else { MEMORY_OF_A_FAILURE }
    }

    fn add(&mut self, newer: Outcomes, now: Millis) {
        if !self.is_recent(now) {
            *self = Self::default();
        }
        self.outcomes.append(newer);
        if newer.failures(Outcomes::MOST) > 0 {
            self.failed_at = now;
        }
        let (latest, all) = (self.outcomes.failures(IN_A_ROW), self.outcomes.failures(Outcomes::MOST));
        self.is_failing =
            latest == IN_A_ROW || (latest > 0 && (self.is_failing || 2 * all >= Outcomes::MOST));
    }
}

/// The last time that a quota's spending had grown by a whole percent.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Growth {
    percent: u64,
    at: Millis,
    was_fast: bool,
}

impl Growth {
    /// Whether it still grows by 1% an hour. An import that is over says nothing of the day's pace.
    fn goes_on(&mut self, percent: u64, now: Millis) -> bool {
        if day_of(self.at) != day_of(now) {
            *self = Self { at: day_of(now) * DAY, ..Self::default() };
        }
        if percent > self.percent {
            let was_fast = (percent - self.percent) * HOUR >= now.saturating_sub(self.at);
            *self = Self { percent, at: now, was_fast };
        }
        self.was_fast && now <= self.at + HOUR
    }
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Watch {
    pub shops: FailingShops,
    pub guard: Guard,
    pub answers: CheckedAnswers,
    sources: BTreeMap<Dependency, Calls>,
    /// A day, and how many requests were refused on it.
    refusals: (u64, u64),
    database_bytes: u64,
    /// When cron last ran, or else when the watch began.
    cron_seen_at: Option<Millis>,
    cron_late_since: Option<Millis>,
    unfinished_runs: u32,
    short_quotas: Vec<Resource>,
    growth: BTreeMap<Resource, Growth>,
}

impl Watch {
    pub fn add(&mut self, signs: Signs, now: Millis) {
        for (source, outcomes) in signs.sources {
            self.sources.entry(source).or_default().add(outcomes, now);
        }
        self.answers.merge(signs.answers);
        let earlier = if self.refusals.0 == day_of(now) { self.refusals.1 } else { 0 };
        self.refusals = (day_of(now), earlier + signs.refusals);
        self.database_bytes = signs.database_bytes.unwrap_or(self.database_bytes);
        if let Some(has_finished) = signs.cron_finished {
            self.cron_seen_at = Some(now);
            self.unfinished_runs = if has_finished { 0 } else { self.unfinished_runs.saturating_add(1) };
        }
    }

    /// Forgets what it holds of the shop with this `shop_key`.
    pub fn forget(&mut self, key: &str) {
        self.shops.note_ended(key);
        self.guard.forget(key);
        self.answers.forget(|shop| shop_key(shop) == key);
    }

    /// The troubles as they are now.
    pub fn findings(&mut self, facts: &Facts, now: Millis) -> Vec<OpenTrouble> {
        let mut found = Vec::from_iter(
            self.sources
                .iter()
                .map(|(source, calls)| (Trouble::Failing(*source), failing(*source, calls, now))),
        );
        let short = Resource::ALL.map(|resource| (resource, self.short(resource, facts, now)));
        self.short_quotas =
            short.iter().filter(|(_, detail)| detail.is_some()).map(|(resource, _)| *resource).collect();
        found.extend(short.map(|(resource, detail)| (Trouble::Quota(resource), detail)));
        found.push((Trouble::DatabaseSize, self.filling(facts.plan)));
        found.push((Trouble::WorkRefused, self.refused(now)));
        found.push((Trouble::CronBehind, self.behind(facts, now)));
        found.push((Trouble::ShopsFailing, self.shops.rise(now)));
        found.push((Trouble::AnswersRefused, self.answers.trouble(now)));
        found
            .into_iter()
            .filter_map(|(trouble, detail)| Some(OpenTrouble { trouble, detail: detail?, subject: None }))
            .chain(self.guard.findings(now))
            .collect()
    }

    fn short(
        &mut self,
        resource: Resource,
        Facts { plan, spent, .. }: &Facts,
        now: Millis,
    ) -> Option<String> {
        // KV's writes are meant to be spent up to KV_DAILY_WRITES, and the Gate keeps them to that.
        if *plan != Plan::Free || resource == Resource::KvWrites {
            return None;
        }
        let percent = |amount: u64| amount.saturating_mul(100) / resource.daily(*plan);
        let (used, taken, title) =
            (percent(spent.spent(resource)), percent(spent.taken(resource)), resource.title());
        let goes_on =
            self.growth.entry(resource).or_default().goes_on(percent(spent.unbounded(resource)), now);
        let by_midnight = spent.by_midnight(resource, now).filter(|_| goes_on).unwrap_or(0.0);
        let line = if self.short_quotas.contains(&resource) { BACK_ON_COURSE } else { 1.0 };
        if taken >= NEARLY_SPENT && taken > used {
            Some(format!(
                "{used}% of today's {title} are spent, and {}% are kept for rolling back today's pushes",
                taken - used
            ))
        } else if taken >= NEARLY_SPENT {
            Some(format!("{used}% of today's {title} are spent"))
        } else {
            (by_midnight > line).then(|| {
                format!(
                    "{used}% of today's {title} are spent, and at that pace the day would need {:.0}%",
                    by_midnight * 100.0
                )
            })
        }
    }

    fn filling(&self, plan: Plan) -> Option<String> {
        let (bytes, largest) = (self.database_bytes, largest_database(plan));
        (bytes >= largest / 100 * NEARLY_SPENT)
            .then(|| format!("D1 holds {} of its {} MB", bytes / 1_000_000, largest / 1_000_000))
    }

    fn refused(&self, now: Millis) -> Option<String> {
        let (day, count) = self.refusals;
        (day == day_of(now) && count > 0).then(|| {
            format!("work has been refused today so that a quota does not run out (requests refused so far: {count})")
        })
    }

    fn behind(&mut self, facts: &Facts, now: Millis) -> Option<String> {
        let seen_at = *self.cron_seen_at.get_or_insert(now);
        let late = if now > seen_at + CRON_IS_LATE {
            Some(format!("cron has not run since {}", iso_time(seen_at)))
        } else {
            let since = facts.usage_waiting_since.filter(|since| now > since + USAGE_IS_LATE);
            since.map(|since| {
                format!("usage from {} has yet to reach D1, and is dropped after 7 days", iso_time(since))
            })
        };
        self.cron_late_since = late.as_ref().map(|_| self.cron_late_since.unwrap_or(now));
        match self.unfinished_runs {
            runs @ UNFINISHED_RUNS.. => Some(format!("cron's last {runs} runs have not finished their jobs")),
            _ => late.filter(|_| self.cron_late_since.is_some_and(|since| now >= since + CRON_GRACE)),
        }
    }
}

fn failing(
    source: Dependency,
    calls @ Calls { outcomes, failed_at, is_failing }: &Calls,
    now: Millis,
) -> Option<String> {
    let failures = outcomes.failures(Outcomes::MOST);
    (*is_failing && calls.is_recent(now)).then(|| {
        format!(
            "{} has failed {failures} of its last {} calls, the latest by {}",
            source.title(),
            outcomes.count(),
            iso_time(*failed_at)
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn troubles(watch: &mut Watch, spent: &Pressure, now: Millis) -> Vec<Trouble> {
        let facts = Facts { plan: Plan::Free, spent, usage_waiting_since: None };
        let found = watch.findings(&facts, now).into_iter().map(|finding| finding.trouble);
        found.filter(|trouble| *trouble != Trouble::CronBehind).collect()
    }

    #[test]
    fn a_source_is_failing_after_three_in_a_row_or_half_of_twenty() {
        let cases = [
            ("xx", 0, false),
            ("xxx", 0, true),
            ("xxx ..", 0, true),
            ("xxx ...", 0, false),
            (".......xxx", 5 * HOUR, true),
            ("xxx", 7 * HOUR, false),
            ("x..x..x..x..x..x..x.", 0, false),
            ("x.x.x.x.x.x.x.x.x.x.", 0, true),
            ("xxxxxxxxxxxxxxxxxxxxxxxx.", 0, true),
            ("xxxxxxxxxxxxxxxxxxxxxxxx.", 3 * MINUTE, false),
            ("xxxxxxxxxxxxxxxxxxxxxxxx...", 0, false),
        ];
        for (calls, later, is_failing) in cases {
            let mut watch = Watch::default();
            for report in calls.split(' ') {
                let mut signs = Signs::default();
                report.chars().for_each(|call| signs.note_call(Dependency::Postgres, call == 'x'));
                watch.add(signs, DAY);
            }
            assert_eq!(
                !troubles(&mut watch, &Pressure::default(), DAY + later).is_empty(),
                is_failing,
                "{calls} {later}"
            );
        }
    }

    #[test]
    fn a_quota_is_short_at_four_fifths_or_on_course_to_run_out_and_does_not_flicker() {
        let mut watch = Watch::default();
        let cases = [
            (20, 1, false),
            // An import, which is then over.
            (40, 2, true),
            (40, 4, false),
            (41, 5, false),
            (49, 12, false),
            (51, 12, true),
            (51, 13, true),
            (52, 14, false),
            (79, 23, false),
            (80, 23, true),
        ];
        for (percent, hour, is_short) in cases {
            let spent =
                Pressure { spent: [(Resource::Requests, percent * 1000)].into(), ..Pressure::default() };
            let expected = Vec::from_iter(is_short.then_some(Trouble::Quota(Resource::Requests)));
            assert_eq!(troubles(&mut watch, &spent, hour * HOUR), expected, "{percent}% at {hour}:00");
        }
    }
}
