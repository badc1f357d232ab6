//! The day's KV writes, and the pace at which they are spent.
//!
//! Each page write adds to a debt, which drains at the rate that would spend what is left evenly
//! until midnight. While the debt is small, every page that has reached the floor is written. Past
//! that the bar rises with the debt, until the pages that clear it just keep the pace.

use serde::{Deserialize, Serialize};

use crate::gate::{Purpose, Refusal};
use crate::quota::BoundedCounts;
use crate::quota::table::kv::{
    FOR_RECORDS, FOR_SMALL_OWNERS, FOR_THE_EVENING, RECORDS_BESIDE_PAGES, RECORDS_OF_ONE_OWNER,
};
use crate::settings::Settings;
use crate::time::{DAY, HOUR, MINUTE, Millis, day_fraction, day_of};

/// So few writes are not worth pacing or sharing out.
const UNPACED_WRITES: f64 = 20.0;
/// The debt, as a share of the budget, up to which the floor is the only bar.
const GRACE: f64 = 0.05;
/// The further debt that doubles the bar. A write earns longer the earlier it is made, so
/// running some way ahead of the day is right.
const DOUBLING_DEBT: f64 = 0.5;
/// Within this share of its ceiling the bar climbs without limit, so that busy sites too end up
/// writing their best pages rather than their first.
const BRAKING: f64 = 0.03;
/// One or two visits say too little to choose between pages, whatever the floor.
const LOWEST_BAR: u32 = 3;
/// Further owners are shown as one.
const MOST_OWNERS: usize = 128;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Budget {
    pub day: u64,
    pub pages: u32,
    pub records: u32,
    pub page_owners: Owners,
    pub record_owners: Owners,
    /// Those that `record_owners` has no room to name.
    #[serde(default)]
    other_record_owners: BoundedCounts,
    debt: f64,
    debt_at: Millis,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Owners(pub Vec<(String, u32)>);

impl Owners {
    fn spent(&self, owner: &str) -> Option<u32> {
        self.0.iter().find(|(name, _)| name == owner).map(|(_, spent)| *spent)
    }

    pub fn largest(&self) -> &str {
        self.0.iter().max_by_key(|(_, spent)| *spent).map_or("", |(name, _)| name)
    }

    fn account<'a>(&self, owner: &'a str) -> &'a str {
        if self.0.len() < MOST_OWNERS || self.spent(owner).is_some() { owner } else { "(others)" }
    }

    fn add(&mut self, owner: &str) {
        let account = self.account(owner);
        match self.0.iter_mut().find(|(name, _)| name == account) {
            Some((_, spent)) => *spent += 1,
            None => self.0.push((account.to_owned(), 1)),
        }
    }
}

impl Budget {
    /// For when the stored spending cannot be read: it may all be gone.
    pub fn exhausted(now: Millis, settings: &Settings) -> Self {
        Self { day: day_of(now), pages: settings.kv_daily_writes, ..Self::default() }
    }

    /// The day never moves back, whatever the clock does.
    pub fn advance(&mut self, now: Millis, settings: &Settings) {
        if day_of(now) > self.day {
            *self = Self { day: day_of(now), ..Self::default() };
        }
        let left = f64::from(settings.kv_daily_writes.saturating_sub(self.pages + self.records));
        let elapsed =
            open_time_left(self.debt_at.max(self.day * DAY), settings) - open_time_left(now, settings);
        let drained = left * elapsed.max(0.0) / (elapsed + open_time_left(now, settings)).max(1.0);
        (self.debt, self.debt_at) = ((self.debt - drained).max(0.0), now.max(self.debt_at));
    }

    /// How many more writes fit once `held_back` of the budget is set aside for the rest of the day.
    fn headroom(&self, held_back: f64, now: Millis, settings: &Settings) -> f64 {
        // A permit from the day's last minute could be spent tomorrow.
        let is_open =
            settings.kv_write_hours >> (now % DAY / HOUR) & 1 == 1 && day_of(now + MINUTE) == self.day;
        let budget = f64::from(settings.kv_daily_writes);
        let day_left = open_time_left(now, settings) / open_time_left(0, settings);
        let reserve = ((budget - UNPACED_WRITES).max(0.0) * held_back * day_left).floor();
        if is_open && day_of(now) == self.day {
            budget - reserve - f64::from(self.pages + self.records)
        } else {
            0.0
        }
    }

    /// The score that `owner`'s pages need; `None` while none may be written.
    pub fn bar(&self, owner: &str, now: Millis, settings: &Settings) -> Option<f32> {
        let budget = f64::from(settings.kv_daily_writes);
        let grace = (GRACE * budget).max(UNPACED_WRITES);
        let spent = f64::from(self.page_owners.spent(self.page_owners.account(owner)).unwrap_or(0));
        let held_back = FOR_THE_EVENING + FOR_RECORDS + if spent >= grace { FOR_SMALL_OWNERS } else { 0.0 };
        let headroom = self.headroom(held_back, now, settings);
        if headroom < 1.0 {
            return None;
        }
        // An owner that has had less than an equal part answers for that much less of the debt.
        let equal_part = f64::from(self.pages.max(1)) / self.page_owners.0.len().max(1) as f64;
        let excess = self.debt * (spent / equal_part).min(1.0) - grace;
        if excess <= 0.0 {
            return Some(0.0);
        }
        let lowest = f64::from(settings.min_visits.max(LOWEST_BAR));
        Some(
            (lowest * (excess / budget / DOUBLING_DEBT).exp2() * (BRAKING * budget / headroom).max(1.0))
                as f32,
        )
    }

    /// Takes one write, or says why not. `worth` scales a page's score.
    pub fn spend(
        &mut self,
        owner: &str,
        purpose: Purpose,
        worth: f32,
        now: Millis,
        settings: &Settings,
    ) -> Result<(), Refusal> {
        match purpose {
            Purpose::Page { score, is_always_hot, .. } => {
                let bar = self.bar(owner, now, settings).ok_or(Refusal::Closed)?;
                if score * worth < bar && !is_always_hot {
                    return Err(Refusal::BelowBar(bar));
                }
                self.pages += 1;
                self.debt += 1.0;
                self.page_owners.add(owner);
            }
            Purpose::Record => {
                let share = |part: f64| (part * f64::from(settings.kv_daily_writes)).max(UNPACED_WRITES);
                let crowds_pages =
                    settings.pages.is_proxying() && f64::from(self.records) >= share(RECORDS_BESIDE_PAGES);
                if crowds_pages || self.headroom(FOR_THE_EVENING, now, settings) < 1.0 {
                    return Err(Refusal::Closed);
                }
                let spent =
                    self.record_owners.spent(owner).unwrap_or_else(|| self.other_record_owners.of(owner));
                if f64::from(spent) >= share(RECORDS_OF_ONE_OWNER) {
                    return Err(Refusal::ShareSpent);
                }
                self.records += 1;
                self.record_owners.add(owner);
                if self.record_owners.spent(owner).is_none() {
                    self.other_record_owners.add(owner, 1);
                }
            }
        }
        Ok(())
    }
}

/// The hours from `moment` until midnight in which KV may be written, in milliseconds.
fn open_time_left(moment: Millis, settings: &Settings) -> f64 {
    let hour = day_fraction(moment) * 24.0;
    let from_this_hour = settings.kv_write_hours >> hour as u32;
    (f64::from(from_this_hour.count_ones()) - f64::from(from_this_hour & 1) * hour.fract()) * HOUR as f64
}
