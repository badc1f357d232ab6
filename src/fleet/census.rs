//! What the shared Meter is asked about shops, and how a shop's state is decided.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::edition::Edition;
use super::pace::Pace;
use super::presence::{AppReport, Presence};
use crate::failure::Invalid;
use crate::layers::{Layers, Stack, Subject};
use crate::names::Tag;
use crate::settings::CONFIG;
use crate::text;
use crate::time::{MINUTE, Millis};

/// No release knows these calls. An isolate passes `Shops` on as D1 wrote them, without parsing them.
#[derive(Serialize, Deserialize)]
pub enum Call<Shops = Vec<Enrolled>> {
    /// Gives `Counted`.
    Census(Census<Shops>),
    /// Erases the presence with this `shop_key`, and what isolates have yet to report of it.
    Erase(String),
}

/// Asks for the states of some shops.
#[derive(Serialize, Deserialize)]
pub struct Census<Shops = Vec<Enrolled>> {
    pub shops: Shops,
    /// The answer has the status of the first `most` shops, or of those in the state `only`.
    pub most: usize,
    pub only: Option<ShopState>,
    /// The outline of the configs' layers.
    #[serde(default)]
    pub layers: Layers,
    /// By shop, the editions of the few configs that have been merged for this census.
    #[serde(default)]
    pub merged: BTreeMap<String, Edition>,
}

/// A shop as D1 knows it. It is sent as an array.
#[derive(Deserialize)]
pub struct Enrolled {
    pub shop: String,
    /// `None` if it has no config, or one that is purged and may have changed at its source.
    pub served: Option<Edition>,
    pub recorded: Option<Recorded>,
    /// The tags that name its config's layers. `None` if that is not merged with any.
    #[serde(default)]
    pub layers: Option<Vec<Tag>>,
    /// The ETag in the heartbeat that D1 holds. D1 cannot tell whether that is a merged value's.
    #[serde(default)]
    pub recorded_etag: Option<String>,
}

impl Enrolled {
    /// Takes its config's layers into account.
    pub fn under(mut self, layers: &Layers, merged: Option<Edition>, now: Millis) -> Self {
        let Some(tags) = &self.layers else { return self };
        let stack = Stack::of(layers, Subject { collection: CONFIG, tags, owner: &self.shop }, now);
        if !stack.applied.is_empty() {
            self.served = self.served.map(|own| merged.unwrap_or_else(|| own.under(stack.mark(), None)));
        }
        self
    }
}

/// A heartbeat that D1 holds: from an earlier release, from a backup, or with a long report. It is sent as an array.
#[derive(Clone, Copy, Deserialize)]
pub struct Recorded {
    pub at: Millis,
    pub is_of_served: bool,
    pub has_error: bool,
    /// Whether it is there only for its long report, and the Meter has it or is about to.
    pub is_long_report: bool,
    /// Only from a backup that was made while the shop was silent.
    pub silent_from: Option<Millis>,
}

/// How a shop's storefronts are doing.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ShopState {
    /// They last applied the config that is served now.
    Live,
    /// They have not reported on it since it changed.
    Pending,
    /// They report an error with it.
    Failing,
    /// They used to report, and have stopped for longer than their own traffic explains.
    Silent,
    /// They have never reported.
    Never,
}

impl ShopState {
    pub fn parse(word: &str) -> Result<Self, Invalid> {
        use ShopState::{Failing, Live, Never, Pending, Silent};
        let words = [
            ("live", Live),
            ("pending", Pending),
            ("failing", Failing),
            ("silent", Silent),
            ("never", Never),
        ];
        text::one_of(word, &words)
    }
}

/// How many shops are in each state.
#[derive(Clone, Copy, Default, Serialize, Deserialize, JsonSchema)]
pub struct StateCounts {
    live: u64,
    pending: u64,
    failing: u64,
    silent: u64,
    never: u64,
}

impl StateCounts {
    pub fn count(&mut self, state: ShopState) {
        *match state {
            ShopState::Live => &mut self.live,
            ShopState::Pending => &mut self.pending,
            ShopState::Failing => &mut self.failing,
            ShopState::Silent => &mut self.silent,
            ShopState::Never => &mut self.never,
        } += 1;
    }

    pub fn add(&mut self, other: Self) {
        self.live += other.live;
        self.pending += other.pending;
        self.failing += other.failing;
        self.silent += other.silent;
        self.never += other.never;
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Counted {
    pub states: StateCounts,
    pub statuses: Vec<Status>,
}

/// A shop's state, and what is behind it.
#[derive(Serialize, Deserialize)]
pub struct Status {
    pub shop: String,
    pub state: ShopState,
    pub seen_at: Option<Millis>,
    /// When it is or will be `Silent`, if no heartbeat comes.
    pub silent_from: Option<Millis>,
    /// `None` leaves it to the heartbeat that D1 holds.
    pub report: Option<AppReport>,
    /// Whether the last heartbeat was about the config that is served now.
    pub is_report_of_served: bool,
    /// The latest with that config, and its time.
    pub error: Option<(String, Millis)>,
}

impl Status {
    pub fn of(shop: Enrolled, presence: Option<&Presence>, pace: Pace, now: Millis) -> Self {
        let Enrolled { shop, served, recorded, recorded_etag, .. } = shop;
        // D1's takes the place of the Meter's only if an earlier release has been running since.
        let presence = presence.filter(|own| {
            recorded.is_none_or(|in_d1| in_d1.is_long_report || in_d1.at <= own.seen_at + MINUTE)
        });
        let trial = presence.and_then(|presence| presence.trial.as_ref());
        let trial =
            trial.filter(|trial| served.as_ref().is_some_and(|served| served.looks_like(&trial.edition)));
        let is_of_served = |in_d1: &Recorded| match (&served, &recorded_etag) {
            (Some(served), _) if !served.is_layered() => in_d1.is_of_served,
            (Some(served), Some(etag)) => {
                served.is_served_as(etag) || trial.is_some_and(|trial| trial.edition.is_served_as(etag))
            }
            _ => false,
        };
        let recorded = recorded.map(|in_d1| Recorded { is_of_served: is_of_served(&in_d1), ..in_d1 });
        let (seen_at, has_failed) = match presence {
            Some(presence) => (Some(presence.seen_at), trial.map(|trial| trial.failing_for().is_some())),
            None => (
                recorded.map(|in_d1| in_d1.at),
                recorded.filter(|in_d1| in_d1.is_of_served).map(|in_d1| in_d1.has_error),
            ),
        };
        let known_silent = recorded.and_then(|in_d1| in_d1.silent_from).filter(|from| Some(*from) > seen_at);
        let silent_from = known_silent
            .filter(|_| presence.is_none())
            .or(seen_at.map(|at| at.saturating_add(pace.allowance())));
        let state = match (silent_from, has_failed) {
            (None, _) => ShopState::Never,
            (Some(from), _) if now >= from => ShopState::Silent,
            (_, None) => ShopState::Pending,
            (_, Some(true)) => ShopState::Failing,
            (_, Some(false)) => ShopState::Live,
        };
        let report = presence.and_then(|presence| presence.report.clone());
        let is_d1s_needed = report.as_ref().is_none_or(|report| report.is_cut);
        let is_report_of_served = presence
            .is_none_or(|own| trial.is_some_and(|trial| trial.at == own.seen_at))
            && (!is_d1s_needed || recorded.is_some_and(|in_d1| in_d1.is_of_served));
        let error = trial.and_then(|trial| trial.error.clone());
        Self { shop, state, seen_at, silent_from, report, is_report_of_served, error }
    }
}

#[cfg(test)]
mod tests {
    use super::ShopState::{Failing, Live, Never, Pending, Silent};
    use super::*;
    use crate::fleet::{Client, Trial};
    use crate::time::{DAY, HOUR};

    #[test]
    fn a_state_goes_by_the_later_of_the_meters_and_d1s_heartbeats() {
        let edition = |name| Edition::new(name, "", None);
        let heard = |name: Option<&'static str>, error: Option<&str>| {
            let trial = name.map(|name| Trial::new(edition(name), Client::LOCAL, error.map(Into::into), DAY));
            Some(Presence { seen_at: DAY, report: None, trial, is_confirmed: true })
        };
        let in_d1 = |at, is_of_served, has_error| {
            Some(Recorded { at, is_of_served, has_error, is_long_report: false, silent_from: None })
        };
        let long_report =
            in_d1(DAY + HOUR, true, false).map(|in_d1| Recorded { is_long_report: true, ..in_d1 });
        let cases = [
            (Some("1"), None, None, 2, Never),
            (Some("1"), heard(Some("1"), None), None, 2, Live),
            (Some("1"), heard(Some("1"), Some("x")), None, 2, Failing),
            (Some("2"), heard(Some("1"), Some("x")), None, 2, Pending),
            (None, heard(Some("1"), None), None, 2, Pending),
            (Some("1"), heard(None, None), None, 2, Pending),
            (Some("1"), heard(Some("1"), Some("x")), None, 8, Silent),
            (Some("2"), heard(Some("1"), None), None, 8, Silent),
            (Some("1"), None, in_d1(DAY, true, false), 2, Live),
            (Some("1"), None, in_d1(DAY, true, true), 2, Failing),
            (Some("1"), None, in_d1(DAY, false, true), 2, Pending),
            (None, None, in_d1(DAY, true, false), 2, Pending),
            (Some("1"), None, in_d1(DAY, true, false), 8, Silent),
            (Some("1"), heard(Some("1"), None), in_d1(DAY, true, true), 2, Live),
            (Some("1"), heard(Some("1"), Some("x")), in_d1(DAY + HOUR, true, false), 2, Live),
            (Some("1"), heard(Some("1"), Some("x")), long_report, 2, Failing),
        ];
        for (index, (served, presence, recorded, day, state)) in cases.into_iter().enumerate() {
            let shop = Enrolled {
                shop: String::new(),
                served: served.map(edition),
                recorded,
                layers: None,
                recorded_etag: None,
            };
            assert_eq!(
                Status::of(shop, presence.as_ref(), Pace::default(), day * DAY).state,
                state,
                "case {index}"
            );
        }
    }
}
