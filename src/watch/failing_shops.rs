//! Notices when many shops begin to fail within a short time, as after a wrong push or a broken script.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::fleet::Client;
use crate::time::{HOUR, Millis};

/// A rise is one in this many of the shops that report in an hour, within these bounds. A large fleet
/// always has a few whose only recent visitor had a broken browser.
const ONE_IN: u64 = 20;
const FEWEST: u64 = 3;
const ALWAYS_ENOUGH: u64 = 25;
/// The shops that are remembered, in all and on one client's word.
const MOST_SHOPS: usize = 200;
const MOST_OF_A_CLIENT: usize = ALWAYS_ENOUGH as usize;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct FailingShops {
    /// By `shop_key`, those that have begun to fail in the last hour: when, and for whom.
    began: BTreeMap<String, (Millis, Client)>,
    /// An hour of the clock, and how many shops have reported in it and in the one before.
    reporting: (u64, u64, u64),
}

impl FailingShops {
    /// Counts a shop that reports now, and did so last at `last_seen_at`.
    pub fn note_report(&mut self, last_seen_at: Option<Millis>, now: Millis) {
        let (hour, (counted_hour, count, _)) = (now / HOUR, self.reporting);
        if hour > counted_hour {
            self.reporting = (hour, 0, if hour == counted_hour + 1 { count } else { 0 });
        }
        self.reporting.1 += u64::from(last_seen_at.is_none_or(|at| at / HOUR < hour));
    }

    /// Notes a heartbeat of a shop that has been failing `since`, most lately for `client`.
    pub fn note_failing(&mut self, key: &str, client: Client, since: Millis, now: Millis) {
        let others_of =
            |client| self.began.iter().filter(|(own, (_, by))| *own != key && *by == client).count();
        // A shop goes to the client that has fewer, so that one who visits them all does not hide the other visitors.
        let most = self.began.get(key).map_or(MOST_OF_A_CLIENT, |(_, earlier)| others_of(*earlier) + 1);
        if now >= since + HOUR || others_of(client) >= most {
            return;
        }
        self.began.insert(key.to_owned(), (since, client));
        if self.began.len() > MOST_SHOPS {
            let oldest = self.began.iter().min_by_key(|(_, (at, _))| *at).map(|(key, _)| key.clone());
            self.began.remove(&oldest.unwrap_or_default());
        }
    }

    pub fn note_ended(&mut self, key: &str) {
        self.began.remove(key);
    }

    /// How many shops it remembers.
    pub fn count(&self) -> usize {
        self.began.len()
    }

    /// Words the rise, if there is one. Anyone can send a heartbeat, so one client counts for at most half of it.
    pub(super) fn rise(&mut self, now: Millis) -> Option<String> {
        self.began.retain(|_, (at, _)| now < *at + HOUR);
        let mut by_client = BTreeMap::<_, u64>::new();
        self.began.values().for_each(|(_, client)| *by_client.entry(*client).or_default() += 1);
        let enough = (self.reporting.1.max(self.reporting.2) / ONE_IN).clamp(FEWEST, ALWAYS_ENOUGH);
        let weight = |(client, shops): (Client, u64)| {
            if client == Client::LOCAL { shops } else { shops.min(enough / 2) }
        };
        let count = self.count();
        (by_client.into_iter().map(weight).sum::<u64>() >= enough).then(|| {
            format!("at least {count} shops' storefronts have begun to report an error with their config in the last hour")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_that_visits_every_shop_first_or_last_does_not_hide_a_rise() {
        for rounds in [[true, false], [false, true]] {
            let mut shops = FailingShops::default();
            for (is_monitor, shop) in
                rounds.into_iter().flat_map(|round| (1..=5).map(move |shop| (round, shop)))
            {
                let client = Client::of(Some([192, 0, 2, if is_monitor { 0 } else { shop }].into()));
                shops.note_failing(&shop.to_string(), client, HOUR, HOUR);
            }
            assert!(shops.rise(HOUR).is_some(), "{rounds:?}");
        }
    }

    #[test]
    fn a_rise_is_measured_by_the_shops_that_report_and_no_client_decides_it() {
        let cases = [
            (10, 2, 2, false),
            (10, 3, 3, true),
            (10, 10, 2, false),
            (300, 14, 14, false),
            (300, 15, 15, true),
            (5000, 25, 25, true),
        ];
        for case @ (reporting, failing, clients, is_rise) in cases {
            let mut shops = FailingShops::default();
            (0..reporting).for_each(|_| shops.note_report(None, HOUR));
            (0..1000).for_each(|_| shops.note_report(Some(HOUR), HOUR));
            for shop in 0..failing {
                let client = Client::of(Some([192, 0, 2, shop % clients].into()));
                shops.note_failing(&shop.to_string(), client, HOUR, HOUR);
            }
            assert_eq!(shops.rise(HOUR).is_some(), is_rise, "{case:?}");
            assert_eq!(shops.rise(2 * HOUR), None);
        }
    }
}
