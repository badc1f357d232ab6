//! Every shop's presence, as the shared Meter keeps it: packed on shelves, and not in a row for each.

use serde::{Deserialize, Serialize};

use super::shelves::{Shelved, Shelves};
use crate::failure::Fault;
use crate::fleet::{Census, Counted, Pace, Presence, ShopState, Status, shop_key};
use crate::ports::ObjectStorage;
use crate::time::{DAY, HOUR, Millis};
use crate::watch::{FailingShops, Watch};

/// A shop that has been silent for so long is forgotten.
const PRESENCE_LIFE: Millis = 400 * DAY;
/// Longer than any isolate holds a heartbeat.
const ERASURE_LIFE: Millis = 7 * DAY;
/// For so long after an erasure, an isolate that has not heard from D1 may still take the shop to be there.
const UNCONFIRMED_DOUBT: Millis = HOUR;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Kept {
    presence: Option<Presence>,
    pace: Pace,
    /// When it began to fail with the edition that it last reported on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    failing_since: Option<Millis>,
    /// Heartbeats up to then belong to a shop that was erased, however late they are reported.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    erased_at: Option<Millis>,
}

impl Shelved for Kept {
    const ROWS: &str = "shops:1";
    /// They hold about 35,000 shops with reports of 200 bytes.
    const SHELVES: u64 = 16;

    fn life(&self) -> Millis {
        if self.presence.is_some() { PRESENCE_LIFE } else { ERASURE_LIFE }
    }

    /// The longest reports go first, so that a client who sends long ones does not cost other shops theirs.
    fn shrink(&mut self, halvings: u32) {
        let longest = 1000_usize.checked_shr(halvings).unwrap_or(0);
        self.presence
            .iter_mut()
            .for_each(|presence| drop(presence.report.take_if(|report| report.json.len() > longest)));
    }
}

/// By `shop_key`.
#[derive(Default, Serialize, Deserialize)]
pub struct Presences(Shelves<Kept>);

impl Presences {
    /// Takes in the heartbeats of one report, and tells the watch what they change.
    pub fn merge(
        &mut self,
        reported: Vec<(String, Presence)>,
        Watch { shops: failing, guard, .. }: &mut Watch,
        storage: &dyn ObjectStorage,
        now: Millis,
    ) -> Result<(), Fault> {
        let mut changed = Vec::new();
        for (key, mut presence) in reported {
            let mut kept = self.0.get(&key, storage)?.cloned().unwrap_or_default();
            let doubt = if presence.is_confirmed || kept.presence.is_some() { 0 } else { UNCONFIRMED_DOUBT };
            if kept.erased_at.is_some_and(|at| presence.seen_at <= at + doubt) {
                continue;
            }
            kept.pace.note(presence.seen_at);
            failing.note_report(kept.presence.as_ref().map(|earlier| earlier.seen_at), now);
            if let Some(trial) = &presence.trial {
                let earlier = kept.presence.as_ref().and_then(|earlier| earlier.trial.as_ref());
                guard.note(&key, trial, earlier);
            }
            let is_about_served = presence.trial.is_some();
            let failed_with = kept.presence.as_ref().and_then(Presence::failing_edition).cloned();
            if let Some(mut earlier) = kept.presence.take() {
                earlier.merge(presence);
                presence = earlier;
            }
            let goes_on =
                failed_with.zip(presence.failing_edition()).is_some_and(|(old, new)| old.looks_like(new));
            kept.failing_since =
                presence.failing_for().map(|_| kept.failing_since.filter(|_| goes_on).unwrap_or(now));
            match presence.failing_for().zip(kept.failing_since) {
                // A browser that still has a config which was rolled back says nothing of the one that is served.
                Some(_) if !is_about_served => {}
                Some((client, since)) => failing.note_failing(&key, client, since, now),
                None => failing.note_ended(&key),
            }
            changed.push((key, Kept { presence: Some(presence), ..kept }));
        }
        self.0.set(changed, storage, now)
    }

    /// Also tells `failing` of shops that no longer are, as after a rollback, which no heartbeat may say for days.
    pub fn count(
        &mut self,
        mut census: Census,
        failing: &mut FailingShops,
        storage: &dyn ObjectStorage,
        now: Millis,
    ) -> Result<Counted, Fault> {
        let mut counted = Counted::default();
        for shop in census.shops {
            let key = shop_key(&shop.shop);
            let kept = self.0.get(&key, storage)?;
            let (presence, pace) =
                kept.map_or((None, Pace::default()), |kept| (kept.presence.as_ref(), kept.pace));
            let merged = census.merged.remove(&shop.shop);
            let status = Status::of(shop.under(&census.layers, merged, now), presence, pace, now);
            counted.states.count(status.state);
            if status.state != ShopState::Failing {
                failing.note_ended(&key);
            }
            if counted.statuses.len() < census.most && census.only.is_none_or(|only| only == status.state) {
                counted.statuses.push(status);
            }
        }
        Ok(counted)
    }

    pub fn erase(
        &mut self,
        key: &str,
        watch: &mut Watch,
        storage: &dyn ObjectStorage,
        now: Millis,
    ) -> Result<(), Fault> {
        watch.forget(key);
        self.0.overwrite(key, Kept { erased_at: Some(now), ..Kept::default() }, storage, now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fleet::{AppReport, Client, Edition, Trial};
    use crate::json;

    /// `SHELVES` and docs/fleet.md give the shops that fit, by these sizes.
    #[test]
    fn a_live_shop_takes_700_bytes_and_a_long_report_is_the_first_to_go() {
        let now = 1_900_000_000_000;
        let heartbeat = |client: u8, report_bytes: usize| {
            let edition = Edition::new("0123456789ab", "mark", Some("0123456789ab"));
            let trial = Trial::new(edition, Client::of(Some([192, 0, 2, client].into())), None, now);
            let report = AppReport { json: "x".repeat(report_bytes), is_cut: false };
            Presence { seen_at: now, report: Some(report), trial: Some(trial), is_confirmed: true }
        };
        let sizes = |report_bytes| {
            let mut presence = heartbeat(0, 0);
            (1..3).for_each(|client| presence.merge(heartbeat(client, report_bytes)));
            let mut kept = Kept { presence: Some(presence), ..Kept::default() };
            kept.pace.note(now);
            [0, 3].map(|halvings| {
                kept.shrink(halvings);
                json::to_string(&(shop_key(""), &kept, now)).len().div_ceil(100) * 100
            })
        };
        assert_eq!([sizes(200), sizes(1500)], [[700, 500], [500, 500]]);
    }
}
