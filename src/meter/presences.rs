//! Every shop's presence, as the shared Meter keeps it: packed on shelves, and not in a row for each.

use serde::{Deserialize, Serialize};

use super::shelves::{Shelved, Shelves};
use crate::failure::Fault;
use crate::fleet::{Census, Counted, Pace, Presence, Status, shop_key};
use crate::ports::ObjectStorage;
use crate::time::{DAY, Millis};
use crate::watch::FailingShops;

/// A shop that has been silent for so long is forgotten.
const PRESENCE_LIFE: Millis = 400 * DAY;
/// Longer than any isolate holds a heartbeat.
const ERASURE_LIFE: Millis = 7 * DAY;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Kept {
    presence: Option<Presence>,
    pace: Pace,
    /// Heartbeats up to then belong to a shop that was erased, however late they are reported.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    erased_at: Option<Millis>,
}

impl Shelved for Kept {
    const ROWS: &str = "shops:1";
    /// They hold about 50,000 shops with their reports, and 90,000 without.
    const SHELVES: u64 = 16;

    fn life(&self) -> Millis {
        if self.presence.is_some() { PRESENCE_LIFE } else { ERASURE_LIFE }
    }

    fn shrink(&mut self) {
        self.presence.iter_mut().for_each(|presence| presence.report = None);
    }
}

/// By `shop_key`.
#[derive(Default, Serialize, Deserialize)]
pub struct Presences(Shelves<Kept>);

impl Presences {
    /// Takes in the heartbeats of one report, and tells `failing` what they change.
    pub fn merge(
        &mut self,
        reported: Vec<(String, Presence)>,
        failing: &mut FailingShops,
        storage: &dyn ObjectStorage,
        now: Millis,
    ) -> Result<(), Fault> {
        let mut changed = Vec::new();
        for (key, mut presence) in reported {
            let mut kept = self.0.get(&key, storage)?.cloned().unwrap_or_default();
            if kept.erased_at.is_some_and(|at| presence.seen_at <= at) {
                continue;
            }
            kept.pace.note(presence.seen_at);
            failing.note_report(kept.presence.as_ref().map(|earlier| earlier.seen_at), now);
            let was_failing = kept.presence.as_ref().and_then(Presence::failing_for).is_some();
            if let Some(mut earlier) = kept.presence.take() {
                earlier.merge(presence);
                presence = earlier;
            }
            match presence.failing_for() {
                Some(_) if was_failing => {}
                Some(client) => failing.note_began(&key, client, now),
                None => failing.note_ended(&key),
            }
            changed.push((key, Kept { presence: Some(presence), ..kept }));
        }
        self.0.set(changed, storage, now)
    }

    pub fn count(
        &mut self,
        census: Census,
        storage: &dyn ObjectStorage,
        now: Millis,
    ) -> Result<Counted, Fault> {
        let mut counted = Counted::default();
        for shop in census.shops {
            let kept = self.0.get(&shop_key(&shop.shop), storage)?;
            let (presence, pace) =
                kept.map_or((None, Pace::default()), |kept| (kept.presence.as_ref(), kept.pace));
            let status = Status::of(shop, presence, pace, now);
            counted.states.count(status.state);
            if counted.statuses.len() < census.most && census.only.is_none_or(|only| only == status.state) {
                counted.statuses.push(status);
            }
        }
        Ok(counted)
    }

    /// Says whether it was erased, rather than spared.
    pub fn erase(
        &mut self,
        key: &str,
        spared_from: Millis,
        storage: &dyn ObjectStorage,
        now: Millis,
    ) -> Result<bool, Fault> {
        let presence = self.0.get(key, storage)?.and_then(|kept| kept.presence.as_ref());
        if presence.is_some_and(|presence| presence.seen_at >= spared_from) {
            return Ok(false);
        }
        let erased = Kept { erased_at: Some(now.min(spared_from)), ..Kept::default() };
        self.0.overwrite(key, erased, storage, now).map(|()| true)
    }
}
