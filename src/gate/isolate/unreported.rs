//! The visits that an isolate has seen and the Gate has not. Hits ride along with the next miss.

use std::cell::{Cell, RefCell};
use std::net::IpAddr;

use xxhash_rust::xxh64::xxh64;

use crate::gate::protocol::{NO_CLIENT, Visits};
use crate::hashes::hash64;
use crate::text::clip;
use crate::time::{MINUTE, Millis, is_within};

/// With no miss, they go once they are of this many pages, or this old.
const DUE_AT_PAGES: usize = 64;
const DUE_AFTER: Millis = 5 * MINUTE;
const MOST_PAGES: usize = 4 * DUE_AT_PAGES;
const LONGEST_LABEL: usize = 160;

#[derive(Default)]
pub struct Unreported {
    /// With each page's key.
    visits: RefCell<Vec<(String, Visits)>>,
    reported_at: Cell<Option<Millis>>,
}

impl Unreported {
    pub fn add(&self, key: &str, label: &str, count: u32, client: Option<IpAddr>) {
        let client = client.filter(is_public).map_or(NO_CLIENT, client_hash);
        let mut all = self.visits.borrow_mut();
        if let Some((_, visits)) = all.iter_mut().find(|(known, _)| known == key) {
            visits.count = visits.count.saturating_add(count);
            if visits.client != client {
                visits.client = NO_CLIENT;
            }
        } else if all.len() < MOST_PAGES {
            let label = clip(label, LONGEST_LABEL).to_owned();
            all.push((key.to_owned(), Visits { page: hash64(key), label, count, client }));
        }
    }

    /// The time runs from the last report, or else from when this was first asked.
    pub fn are_due(&self, now: Millis) -> bool {
        let since = self.reported_at.get().unwrap_or(now);
        self.reported_at.set(Some(since));
        self.visits.borrow().len() >= DUE_AT_PAGES || !is_within(since, DUE_AFTER, now)
    }

    pub fn note_report(&self, now: Millis) {
        self.reported_at.set(Some(now));
    }

    /// The keys and visits of the pages whose hashes are wanted.
    pub fn take(&self, is_wanted: impl Fn(u64) -> bool) -> (Vec<String>, Vec<Visits>) {
        self.visits.borrow_mut().extract_if(.., |(_, visits)| is_wanted(visits.page)).unzip()
    }
}

fn client_hash(address: IpAddr) -> u16 {
    let address = match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    };
    (xxh64(&address.octets(), 0) as u16).max(NO_CLIENT + 1)
}

/// Behind a local proxy every visitor has the same private address, which says nothing of who they are.
fn is_public(address: &IpAddr) -> bool {
    !address.is_loopback()
        && !matches!(address, IpAddr::V4(v4) if v4.is_private())
        && !address.is_unspecified()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_has_a_client_only_if_all_its_visits_came_from_one_public_address() {
        let cases = [
            (["203.0.113.7", "203.0.113.7"], true),
            (["203.0.113.7", "203.0.113.8"], false),
            (["10.0.0.1", "10.0.0.1"], false),
        ];
        for (addresses, has_client) in cases {
            let unreported = Unreported::default();
            for address in addresses {
                unreported.add("page", "", 1, address.parse().ok());
            }
            let (_, visits) = unreported.take(|_| true);
            assert_eq!((visits[0].count, visits[0].client != NO_CLIENT), (2, has_client), "{addresses:?}");
        }
    }

    #[test]
    fn they_are_due_by_age_or_number_and_bounded() {
        let unreported = Unreported::default();
        assert_eq!(
            [7, 6 + DUE_AFTER, 7 + DUE_AFTER].map(|now| unreported.are_due(now)),
            [false, false, true]
        );
        for page in 0..2 * MOST_PAGES {
            unreported.add(&page.to_string(), "", 1, None);
        }
        assert!(unreported.are_due(7));
        assert_eq!(unreported.take(|_| true).0.len(), MOST_PAGES);
    }
}
