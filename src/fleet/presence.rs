//! What heartbeats have said of one shop. It has a fixed size, so no number of them can crowd out another shop's.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::edition::Edition;
use crate::hashes::hash64;
use crate::layers::Arm;
use crate::time::{DAY, Millis};

/// The latest so many clients decide whether a config works, so one alone never outweighs two.
const MOST_VOTES: usize = 3;
/// An error says nothing against a success that came this much later, since a quiet shop would stay failing long after its mend.
const ERROR_LIFE: Millis = DAY;

/// The name under which a shop's presence is sent and stored. A note of its erasure then does not name it.
pub fn shop_key(shop: &str) -> String {
    format!("{:016x}", hash64(shop))
}

/// Tells visitors apart by their networks, in too few bits to say who any of them is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Client(u16);

impl Client {
    /// Every visitor under `wrangler dev`, and none on Cloudflare.
    pub const LOCAL: Self = Self(0);

    /// Of an IPv6 address it takes the /48, since one subscriber may have that many.
    pub fn of(address: Option<IpAddr>) -> Self {
        let network = match address.filter(|address| !address.is_loopback()) {
            Some(IpAddr::V4(address)) => address.to_string(),
            Some(IpAddr::V6(address)) => (address.to_bits() >> 80).to_string(),
            None => return Self::LOCAL,
        };
        Self((hash64(&network) as u16).max(1))
    }
}

/// A heartbeat's body, as JSON.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AppReport {
    pub json: String,
    /// Whether it was too long to keep here, and has only some of its fields.
    pub is_cut: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Vote {
    client: Client,
    at: Millis,
    /// For an error: when it was last reported.
    failed_at: Option<Millis>,
}

/// How storefronts have fared with one edition of the config.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Trial {
    pub edition: Edition,
    /// When a storefront last reported on it.
    pub at: Millis,
    /// Oldest first, and one for each client.
    votes: Vec<Vote>,
    /// The latest error with it, and its time.
    pub error: Option<(String, Millis)>,
    /// The guarded releases that bear on it.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub arms: Vec<Arm>,
}

impl Trial {
    pub fn new(edition: Edition, client: Client, error: Option<String>, at: Millis) -> Self {
        let votes = vec![Vote { client, at, failed_at: error.as_ref().map(|_| at) }];
        Self { edition, at, votes, error: error.map(|text| (text, at)), arms: Vec::new() }
    }

    /// Each of the latest clients, and whether it reported an error. Oldest first.
    pub fn outcomes(&self) -> impl DoubleEndedIterator<Item = (Client, bool)> {
        self.votes.iter().map(|vote| (vote.client, vote.failed_at.is_some()))
    }

    /// The client whose error came last, if most votes are errors. In a tie the later vote decides.
    pub fn failing_for(&self) -> Option<Client> {
        let errors = || self.votes.iter().filter(|vote| vote.failed_at.is_some());
        let latest = usize::from(self.votes.last()?.failed_at.is_some());
        errors()
            .next_back()
            .filter(|_| 2 * errors().count() + latest > self.votes.len())
            .map(|vote| vote.client)
    }

    fn merge(&mut self, other: Self) {
        if !self.edition.looks_like(&other.edition) {
            if other.at >= self.at {
                *self = other;
            }
            return;
        }
        if other.at >= self.at {
            (self.edition, self.at, self.arms) = (other.edition, other.at, other.arms);
        }
        other.votes.into_iter().for_each(|vote| self.count(vote));
        self.error = self.error.take().into_iter().chain(other.error).max_by_key(|(_, at)| *at);
    }

    fn count(&mut self, vote: Vote) {
        if let Some(own) = self.votes.iter_mut().find(|own| own.client == vote.client) {
            // An error that is only repeated keeps its place, or a broken browser would always have the last word.
            if own.failed_at.is_some() && vote.failed_at.is_some() {
                own.failed_at = own.failed_at.max(vote.failed_at);
                return;
            }
            if own.failed_at.unwrap_or(own.at) > vote.failed_at.unwrap_or(vote.at) {
                return;
            }
        }
        let is_outlived = |own: &Vote| {
            vote.failed_at.is_none() && own.failed_at.is_some_and(|at| at + ERROR_LIFE < vote.at)
        };
        self.votes.retain(|own| own.client != vote.client && !is_outlived(own));
        self.votes.insert(self.votes.partition_point(|own| own.at <= vote.at), vote);
        self.votes.drain(..self.votes.len().saturating_sub(MOST_VOTES));
    }
}

/// One heartbeat of a shop, or any number of them merged.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Presence {
    pub seen_at: Millis,
    /// Of the last heartbeat.
    pub report: Option<AppReport>,
    /// Of the edition that was last reported on while it was served. A browser that still has an
    /// older one shows that the script runs, and nothing about what is served.
    pub trial: Option<Trial>,
    /// Whether D1 was asked, and still had the shop. Otherwise it may have been erased a moment before.
    pub is_confirmed: bool,
}

impl Presence {
    /// Reports arrive in any order, so all of this goes by the heartbeats' own times.
    pub fn merge(&mut self, other: Self) {
        if other.seen_at >= self.seen_at {
            (self.seen_at, self.report, self.is_confirmed) =
                (other.seen_at, other.report, other.is_confirmed);
        }
        match (&mut self.trial, other.trial) {
            (Some(trial), Some(other)) => trial.merge(other),
            (trial @ None, other) => *trial = other,
            (Some(_), None) => {}
        }
    }

    pub fn failing_for(&self) -> Option<Client> {
        self.trial.as_ref()?.failing_for()
    }

    /// Whether the guard counts it.
    pub fn is_a_vote(&self) -> bool {
        self.trial.as_ref().is_some_and(|trial| !trial.arms.is_empty())
    }

    pub fn failing_edition(&self) -> Option<&Edition> {
        self.failing_for().and(self.trial.as_ref()).map(|trial| &trial.edition)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each word is a client's letter, a capital if it failed, and then the edition if that is not 1.
    fn heartbeats(words: &str, step: Millis) -> Vec<Presence> {
        let heartbeat = |(place, word): (usize, &str)| {
            let (letter, at) = (word.as_bytes()[0], place as u64 * step);
            let edition = Edition::new(word.get(1..2).unwrap_or("1"), "", None);
            let error = letter.is_ascii_uppercase().then(|| word.to_owned());
            let trial = Trial::new(edition, Client(letter.to_ascii_lowercase().into()), error, at);
            Presence { seen_at: at, report: None, trial: Some(trial), is_confirmed: true }
        };
        words.split(' ').enumerate().map(heartbeat).collect()
    }

    fn merged(presences: impl IntoIterator<Item = Presence>) -> Presence {
        let merge = |mut all: Presence, next| {
            all.merge(next);
            all
        };
        presences.into_iter().reduce(merge).unwrap()
    }

    #[test]
    fn the_latest_three_clients_decide_however_their_heartbeats_are_grouped() {
        let cases = [
            ("a", false),
            ("A", true),
            ("a A", true),
            ("A a", false),
            ("b A", true),
            ("A b", false),
            ("A b A A A", false),
            ("b A b A", false),
            ("b c A", false),
            ("A b c d A", false),
            ("b c d A E", true),
            ("A B x x x x", true),
            ("A B C x y", false),
            ("a b c D2", true),
            ("A B C d2", false),
            ("a b C2 D2 e2", true),
        ];
        for (words, is_failing) in cases {
            let all = heartbeats(words, 1);
            for first_report in 1..=all.len() {
                let reports = all.chunks(first_report).map(|report| merged(report.to_vec()));
                assert_eq!(merged(reports).failing_for().is_some(), is_failing, "{words} {first_report}");
            }
        }
    }

    #[test]
    fn a_report_that_comes_late_undoes_nothing_newer() {
        for (words, is_failing) in
            [("A b", false), ("A a", false), ("a A", true), ("A b2", false), ("a B2", true)]
        {
            let presence = merged(heartbeats(words, 1).into_iter().rev());
            assert_eq!((presence.failing_for().is_some(), presence.seen_at), (is_failing, 1), "{words}");
        }
    }

    #[test]
    fn one_subscribers_addresses_are_one_client() {
        let client = |address: &str| Client::of(address.parse().ok());
        assert_eq!(client("2001:db8:1:1::1"), client("2001:db8:1:ff00::2"));
        assert_ne!(client("2001:db8:1::1"), client("2001:db8:2::1"));
        assert_eq!(["::1", "127.0.0.1", ""].map(client), [Client::LOCAL; 3]);
    }

    #[test]
    fn on_a_quiet_shop_earlier_successes_count_and_errors_from_days_ago_do_not() {
        assert!(merged(heartbeats("b c A", 2 * DAY)).failing_for().is_none());
        assert!(merged(heartbeats("b c A D", 2 * DAY)).failing_for().is_some());
        assert!(merged(heartbeats("B C a", 2 * DAY)).failing_for().is_none());
        assert!(merged(heartbeats("B C B C B C a", DAY / 3)).failing_for().is_some(), "they go on");
    }
}
