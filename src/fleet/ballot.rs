//! The guard's test of one release: do more shops fail with it than with the value that it replaces?
//!
//! A shop has one vote on a side, which is its latest heartbeat there. Shops' states are not used: they go by
//! the last three visitors, and a new value has had fewer, so it would look worse for that alone.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::presence::{Client, Trial};

/// The chance below which luck is ruled out. The test is run with every report, so it must be far below
/// the 1% of false alarms that a release may have in all.
const SIGNIFICANCE: f64 = 1.0 / 20_000.0;
/// Of more shops, a side keeps those with the lowest hashes, which is a fair sample.
const MOST_VOTES: usize = 1000;
const MOST_VOTES_OF_A_CLIENT: usize = 4;

/// A shop's latest heartbeat on one side. It is stored as an array.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(from = "(Client, u16, u8)", into = "(Client, u16, u8)")]
struct Vote {
    client: Client,
    /// How many reports have had a heartbeat of the shop.
    times: u16,
    has_failed: bool,
    /// Whether it is from before the release's share was last changed.
    is_earlier: bool,
}

impl From<(Client, u16, u8)> for Vote {
    fn from((client, times, flags): (Client, u16, u8)) -> Self {
        Self { client, times, has_failed: flags & 1 != 0, is_earlier: flags & 2 != 0 }
    }
}

impl From<Vote> for (Client, u16, u8) {
    fn from(vote: Vote) -> Self {
        (vote.client, vote.times, u8::from(vote.has_failed) | u8::from(vote.is_earlier) << 1)
    }
}

/// The shops that have voted on one side.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "GuardSide")]
pub struct Side {
    pub shops: u32,
    pub failing: u32,
}

/// The votes on a guarded release, and on the value that it replaces.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "GuardVotes")]
pub struct Tally {
    pub release: Side,
    pub old: Side,
}

/// The guard's word that a release of configs is to be taken back.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Verdict {
    pub layer: String,
    pub release: u64,
    pub tally: Tally,
}

impl Side {
    fn count(&mut self, vote: &Vote) {
        self.shops += 1;
        self.failing += u32::from(vote.has_failed);
    }

    fn without(self, other: Self) -> Self {
        Self { shops: self.shops - other.shops, failing: self.failing - other.failing }
    }
}

impl std::fmt::Display for Tally {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        let Self { release, old } = self;
        write!(
            formatter,
            "{} of {} shops reported an error with the release, and {} of {} with the old value",
            release.failing, release.shops, old.failing, old.shops
        )
    }
}

impl Tally {
    /// Fisher's exact test, one-sided: the chance that so many or more of the failing shops are in the release by luck.
    fn chance(self) -> f64 {
        let Self { release, old } = self;
        let ln_choose = |all: u32, some: u32| {
            (0..some).map(|step| (f64::from(all - step) / f64::from(step + 1)).ln()).sum::<f64>()
        };
        let mut ln_term = ln_choose(release.shops, release.failing) + ln_choose(old.shops, old.failing)
            - ln_choose(release.shops + old.shops, release.failing + old.failing);
        let mut chance = ln_term.exp();
        // Each further term moves one failing shop from the old value to the release.
        for moved in 0..old.failing.min(release.shops - release.failing) {
            let (within, outside) = (release.failing + moved, old.failing - moved);
            let more = f64::from(release.shops - within) * f64::from(outside);
            ln_term += (more / (f64::from(within + 1) * f64::from(old.shops - outside + 1))).ln();
            chance += ln_term.exp();
        }
        chance
    }
}

/// Each side's votes, by a hash of the shop.
#[derive(Default, Serialize, Deserialize)]
pub struct Ballot {
    release: BTreeMap<u32, Vote>,
    old: BTreeMap<u32, Vote>,
}

/// 32 bits of a `shop_key`.
fn voter(shop_key: &str) -> u32 {
    u64::from_str_radix(shop_key, 16).unwrap_or_default() as u32
}

impl Ballot {
    /// Takes a shop's vote: the latest in `trial` from a client that has not used up its own.
    pub fn cast(&mut self, shop_key: &str, is_in: bool, trial: &Trial) {
        let (shop, side) = (voter(shop_key), if is_in { &mut self.release } else { &mut self.old });
        let has_votes_left = |(client, _): &(Client, bool)| {
            side.iter().filter(|(own, vote)| **own != shop && vote.client == *client).count()
                < MOST_VOTES_OF_A_CLIENT
        };
        let Some((client, has_failed)) = trial.outcomes().rev().find(has_votes_left) else { return };
        let times = side.get(&shop).map_or(0, |vote| vote.times).saturating_add(1);
        side.insert(shop, Vote { client, times, has_failed, is_earlier: false });
        if side.len() > MOST_VOTES {
            side.pop_last();
        }
    }

    /// Whether the shop's vote, on either side, is from the latest client in `trial`.
    pub fn has_latest_of(&self, shop_key: &str, trial: &Trial) -> bool {
        let Some((client, _)) = trial.outcomes().next_back() else { return false };
        [&self.release, &self.old]
            .iter()
            .filter_map(|side| side.get(&voter(shop_key)))
            .any(|vote| vote.client == client)
    }

    /// Takes away a shop's vote on one side.
    pub fn withdraw(&mut self, shop_key: &str, is_in: bool) {
        if is_in { &mut self.release } else { &mut self.old }.remove(&voter(shop_key));
    }

    pub fn note_new_share(&mut self) {
        self.old.values_mut().for_each(|vote| vote.is_earlier = true);
    }

    /// The old value's votes. Shops that join a release bring only fresh votes, so trouble that begins then
    /// would seem to be the release's. If the old value's own fresh votes are worse, only those count.
    fn votes_on_old(&self) -> impl Iterator<Item = &Vote> {
        let (mut all, mut fresh) = (Side::default(), Side::default());
        self.old.values().for_each(|vote| all.count(vote));
        self.old.values().filter(|vote| !vote.is_earlier).for_each(|vote| fresh.count(vote));
        let are_fresh_worse = fresh.failing * all.shops > all.failing * fresh.shops;
        self.old.values().filter(move |vote| !(are_fresh_worse && vote.is_earlier))
    }

    pub fn tally(&self) -> Tally {
        let mut tally = Tally::default();
        self.release.values().for_each(|vote| tally.release.count(vote));
        self.votes_on_old().for_each(|vote| tally.old.count(vote));
        tally
    }

    /// The tally, if it rules out luck, and would still without the votes of any one client.
    pub fn judge(&self) -> Option<Tally> {
        // Each time that the shops vote anew, luck has another chance. One client cannot move the median.
        let mut times = Vec::from_iter(self.release.values().chain(self.old.values()).map(|vote| vote.times));
        times.sort_unstable();
        let (tally, bar) = (self.tally(), SIGNIFICANCE / f64::from(*times.get(times.len() / 2)?));
        if tally.chance() >= bar {
            return None;
        }
        let mut by_client = BTreeMap::<Client, Tally>::new();
        self.release.values().for_each(|vote| by_client.entry(vote.client).or_default().release.count(vote));
        self.votes_on_old().for_each(|vote| by_client.entry(vote.client).or_default().old.count(vote));
        let without = |own: Tally| Tally {
            release: tally.release.without(own.release),
            old: tally.old.without(own.old),
        };
        let kinds = std::collections::BTreeSet::from_iter(by_client.into_values());
        kinds.into_iter().all(|own| without(own).chance() < bar).then_some(tally)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fleet::{Edition, shop_key};

    fn vote(ballot: &mut Ballot, shop: u32, is_in: bool, client: u32, has_failed: bool) {
        let client = Client::of(Some(std::net::Ipv4Addr::from_bits(0x0a00_0000 + client).into()));
        let trial = Trial::new(Edition::new("", "", None), client, has_failed.then(String::new), 0);
        ballot.cast(&shop_key(&format!("s{shop}.test")), is_in, &trial);
    }

    /// The first shops are in the release. Each has its own visitor.
    fn ballot(release: (u32, u32), old: (u32, u32)) -> Ballot {
        let mut ballot = Ballot::default();
        (0..release.0).for_each(|shop| vote(&mut ballot, shop, true, shop, shop < release.1));
        (0..old.0).for_each(|shop| vote(&mut ballot, 10_000 + shop, false, 10_000 + shop, shop < old.1));
        ballot
    }

    #[test]
    fn the_chance_is_fishers() {
        let chance = |a, b, c, d| {
            Tally { release: Side { shops: a, failing: b }, old: Side { shops: c, failing: d } }.chance()
        };
        // The lady tasting tea: three cups right of four, and all four.
        assert!((chance(4, 3, 4, 1) - 17.0 / 70.0).abs() < 1e-12);
        assert!((chance(4, 4, 4, 0) - 1.0 / 70.0).abs() < 1e-12);
        for sure in [chance(1000, 0, 1000, 1000), chance(9, 9, 0, 0), chance(0, 0, 9, 3)] {
            assert!((sure - 1.0).abs() < 1e-9, "{sure}");
        }
    }

    #[test]
    fn only_a_clear_excess_of_failing_shops_decides() {
        let cases = [
            ((10, 10), (10, 0), true),
            ((6, 6), (100, 10), true),
            ((3, 3), (100, 10), false),
            ((100, 14), (900, 90), false),
            ((100, 100), (100, 100), false),
            ((100, 0), (100, 100), false),
            ((100, 100), (0, 0), false),
            ((0, 0), (100, 0), false),
        ];
        for (release, old, expected) in cases {
            assert_eq!(ballot(release, old).judge().is_some(), expected, "{release:?} {old:?}");
        }
    }

    #[test]
    fn one_client_can_neither_condemn_a_release_nor_clear_it() {
        let mut good = ballot((0, 0), (900, 0));
        (0..100).for_each(|shop| vote(&mut good, shop, true, 77_777, true));
        assert_eq!((good.tally().release.shops, good.judge()), (4, None));

        let mut bad = ballot((20, 20), (100, 10));
        for _ in 0..1000 {
            (0..20).for_each(|shop| vote(&mut bad, shop, true, 77_777, false));
        }
        assert_eq!(bad.judge().unwrap().release, Side { shops: 20, failing: 16 });
    }

    #[test]
    fn trouble_that_begins_as_a_release_widens_is_not_its_fault() {
        let mut ballot = ballot((0, 0), (500, 0));
        ballot.note_new_share();
        for shop in 0..20 {
            vote(&mut ballot, shop, true, shop, true);
            vote(&mut ballot, 10_000 + shop, false, 10_000 + shop, true);
        }
        assert_eq!(ballot.judge(), None);
    }
}
