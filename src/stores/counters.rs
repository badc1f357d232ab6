use std::cell::RefCell;
use std::collections::BTreeMap;

use super::rechecks::{LatestUnannounced, Recheck};
use crate::cache::Outcome;
use crate::http::Headers;
use crate::quota::Resource;
use crate::stores::{Commonest, MostMissed};

/// A daily statistic, stored as `group.name`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Counter(pub &'static str, pub &'static str);

impl Counter {
    pub const REQUESTS: Self = Self::of(Resource::Requests);
    pub const KV_READS: Self = Self::of(Resource::KvReads);
    pub const KV_WRITES: Self = Self::of(Resource::KvWrites);
    pub const D1_ROWS_READ: Self = Self::of(Resource::D1RowsRead);
    pub const D1_ROWS_WRITTEN: Self = Self::of(Resource::D1RowsWritten);
    pub const OBJECT_REQUESTS: Self = Self::of(Resource::ObjectRequests);
    pub const OBJECT_ROWS_WRITTEN: Self = Self::of(Resource::ObjectRowsWritten);
    pub const POSTGRES_STATEMENTS: Self = Self::of(Resource::PostgresStatements);

    pub const fn of(resource: Resource) -> Self {
        Self("quota", resource.name())
    }

    pub fn name(self) -> String {
        [self.0, ".", self.1].concat()
    }
}

/// Of one request.
const MOST_COOKIES: usize = 16;

/// What this isolate has counted since its last report.
#[derive(Default)]
pub struct Counters {
    /// There are few kinds, so a list is fastest.
    counts: RefCell<Vec<(Counter, u64)>>,
    /// The names of the cookies that made requests bypass the cache.
    cookies: RefCell<Commonest>,
    pub missed: RefCell<MostMissed>,
    /// By the names of their stats, which have a collection's in them.
    rechecks: RefCell<BTreeMap<String, u64>>,
    pub unannounced: RefCell<LatestUnannounced>,
}

impl Counters {
    pub fn add(&self, counter: Counter, amount: u64) {
        let mut counts = self.counts.borrow_mut();
        match counts.iter_mut().find(|(known, _)| *known == counter) {
            Some((_, count)) => *count += amount,
            None => counts.push((counter, amount)),
        }
    }

    pub fn add_answers(&self, outcome: &Outcome, answers: u64) {
        self.add(Counter("tier", outcome.tier.name()), answers);
        self.add(Counter("reason", outcome.reason.name()), answers);
    }

    /// Writes the outcome in a response's headers, and counts it.
    pub fn label(&self, headers: &mut Headers, outcome: Outcome) {
        outcome.write_to(headers);
        self.add_answers(&outcome, 1);
    }

    pub fn add_recheck(&self, recheck: Recheck, collection: &str) {
        *self.rechecks.borrow_mut().entry(recheck.stat(collection)).or_default() += 1;
    }

    /// Each count, under the name of its stat.
    pub fn take(&self) -> impl Iterator<Item = (String, u64)> {
        self.counts
            .take()
            .into_iter()
            .map(|(counter, count)| (counter.name(), count))
            .chain(self.rechecks.take())
    }

    pub fn add_cookies<'a>(&self, names: impl Iterator<Item = &'a str>) {
        for name in names.take(MOST_COOKIES) {
            self.cookies.borrow_mut().add(name, 1);
        }
    }

    pub fn take_cookies(&self) -> Commonest {
        self.cookies.take()
    }
}
