//! The guard: a ballot for each guarded release, and the verdicts that isolates are to carry out.

use serde::{Deserialize, Serialize};

use super::trouble::{OpenTrouble, Trouble};
use crate::fleet::{Ballot, Tally, Trial, Verdict};
use crate::layers::{Layers, Share};
use crate::settings::CONFIG;
use crate::time::{HOUR, MINUTE, Millis, iso_time};

/// A verdict that is this old has not been carried out at the first try.
const OVERDUE: Millis = 2 * MINUTE;
/// For so long health says that a release was taken back.
const NEWS_LIFE: Millis = HOUR;
const MOST_NEWS: usize = 8;

#[derive(Serialize, Deserialize)]
struct Guarded {
    layer: String,
    release: u64,
    /// Of the release's value.
    etag: String,
    share: Share,
    ballot: Ballot,
    /// Once it is reached it stands, until the release is over.
    verdict: Option<(Tally, Millis)>,
    #[serde(skip)]
    has_new_votes: bool,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Guard {
    guarded: Vec<Guarded>,
    /// The latest verdicts whose releases are gone, and when that was learned.
    taken_back: Vec<(Verdict, Millis)>,
}

impl Guarded {
    fn verdict(&self) -> Option<Verdict> {
        self.verdict.map(|(tally, _)| Verdict { layer: self.layer.clone(), release: self.release, tally })
    }
}

impl Guard {
    /// Opens a ballot for each guarded release that is new, and closes those of the releases that are over.
    pub fn follow(&mut self, layers: &Layers, now: Millis) {
        let mut earlier = std::mem::take(&mut self.guarded);
        for (layer, release) in layers.of(CONFIG).filter_map(|layer| Some((layer, layer.guarded_release()?)))
        {
            let known = earlier.extract_if(.., |own| own.release == release.id).next();
            let mut guarded = known.unwrap_or_else(|| Guarded {
                layer: layer.name.clone(),
                release: release.id,
                etag: release.value.etag(),
                share: release.share,
                ballot: Ballot::default(),
                verdict: None,
                has_new_votes: false,
            });
            if std::mem::replace(&mut guarded.share, release.share) != release.share {
                guarded.ballot.note_new_share();
            }
            self.guarded.push(guarded);
        }
        // Its owner may have completed it, or started it again, before the verdict was carried out.
        let is_served = |own: &Guarded| {
            layers
                .find(CONFIG, &own.layer)
                .is_some_and(|layer| layer.documents().any(|value| value.etag() == own.etag))
        };
        self.taken_back.extend(
            earlier.iter().filter(|own| !is_served(own)).filter_map(|own| Some((own.verdict()?, now))),
        );
        self.taken_back.drain(..self.taken_back.len().saturating_sub(MOST_NEWS));
    }

    /// Counts what a shop has just reported. `known` is what had been reported of it before. If that is the later
    /// of the two, this one counts only if that one did not, as when its client had no vote left.
    pub fn note(&mut self, shop_key: &str, trial: &Trial, known: Option<&Trial>) {
        for guarded in &mut self.guarded {
            let Some(arm) = trial.arms.iter().find(|arm| arm.release == guarded.release) else { continue };
            if known.is_some_and(|known| known.at > trial.at && guarded.ballot.has_latest_of(shop_key, known))
            {
                continue;
            }
            if guarded.share < Share::ALL {
                guarded.ballot.withdraw(shop_key, !arm.is_in);
            } else if let Some(old) = known
                .filter(|known| !known.arms.contains(arm) && known.edition.mark() == arm.old_mark.as_ref())
            {
                // No shop is left on the old value, so each one's last word on it has to stand for that side.
                guarded.ballot.cast(shop_key, false, old);
            }
            guarded.ballot.cast(shop_key, arm.is_in, trial);
            guarded.has_new_votes = true;
        }
    }

    pub fn forget(&mut self, shop_key: &str) {
        for Guarded { ballot, .. } in &mut self.guarded {
            [true, false].into_iter().for_each(|is_in| ballot.withdraw(shop_key, is_in));
        }
    }

    /// The releases that are to be taken back.
    pub fn verdicts(&mut self, now: Millis) -> Vec<Verdict> {
        for guarded in self.guarded.iter_mut().filter(|own| own.has_new_votes && own.verdict.is_none()) {
            (guarded.verdict, guarded.has_new_votes) =
                (guarded.ballot.judge().map(|tally| (tally, now)), false);
        }
        self.guarded.iter().filter_map(Guarded::verdict).collect()
    }

    /// Each release's id, and its votes so far.
    pub fn tallies(&self) -> Vec<(u64, Tally)> {
        self.guarded.iter().map(|own| (own.release, own.ballot.tally())).collect()
    }

    pub(super) fn findings(&mut self, now: Millis) -> Vec<OpenTrouble> {
        self.taken_back.retain(|(_, at)| now < at + NEWS_LIFE);
        let finding = |trouble, detail, layer: &str| OpenTrouble {
            trouble,
            detail,
            subject: Some(format!("the layer {layer}")),
        };
        let done = self.taken_back.iter().map(|(Verdict { layer, release, tally }, at)| {
            let detail = format!("a guarded release was taken back at {}: {tally}", iso_time(*at));
            finding(Trouble::ReleaseTakenBack(*release), detail, layer)
        });
        let overdue = self.guarded.iter().filter_map(|own| {
            let (tally, _) = own.verdict.filter(|(_, at)| now >= at + OVERDUE)?;
            let detail =
                format!("a guarded release is failing, and Weir has not been able to take it back: {tally}");
            Some(finding(Trouble::ReleaseFailing(own.release), detail, &own.layer))
        });
        done.chain(overdue).collect()
    }
}
