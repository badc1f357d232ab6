//! The usage that D1 does not have yet. Reports go into the open bucket; a
//! settled bucket never changes, and stays until D1 has it.

use serde::{Deserialize, Serialize};

use super::advances::Advances;
use crate::failure::Fault;
use crate::hashes::hash64;
use crate::ports::ObjectStorage;
use crate::stores::{Commonest, Counter, LatestUnannounced, MostMissed, Unannounced};
use crate::time::{DAY, HOUR, Millis, SECOND, day_of};
use crate::usage::protocol::{Advance, BUCKETS_AT_ONCE, DOUBTS, Report};
use crate::usage::summary::{Filter, Summary};
use crate::usage::tally::{Bucket, Tally};

/// Shorter than the ledger's memory, so that no bucket outlives the proof that it was counted.
pub const BUCKET_LIFE: Millis = 7 * DAY;
/// The open bucket is rewritten with every report, so it is kept small.
pub const MOST_LINES: usize = 500;
const MOST_BUCKETS: usize = 4096;
/// Half of what fits in one D1 parameter. The largest bucket fits alone.
const BYTES_AT_ONCE: usize = 1 << 20;
/// A summary holds up every report while it is made, so it reads about 250,000 lines at most.
const MOST_SUMMARISED: usize = 512;
/// Each flush writes the last-used times, and those are written no more often than this.
const SETTLE_PAUSE: Millis = 30 * SECOND;
const MOST_REPORTERS: usize = 512;

/// The part of the shared Meter's state row that is about usage.
#[derive(Default, Serialize, Deserialize)]
pub struct Buffer {
    open: Bucket,
    /// Ids and times, oldest first. Each bucket has its own row.
    settled: Vec<(String, Millis)>,
    settled_at: Millis,
    buckets_opened: u64,
    /// Each isolate's last report and its time, oldest first.
    reporters: Vec<(String, u64, Millis)>,
    reporters_known_since: Millis,
    /// Hashes of erased shops, and when.
    forgotten: Vec<(u64, Millis)>,
    /// A day, and the cookies that caused its bypasses. Visitors choose the names, so D1 gets none.
    #[serde(default)]
    cookies: (u64, Commonest),
    /// Of the same day, and kept from D1 for the same reason.
    #[serde(default)]
    missed: MostMissed,
    #[serde(default)]
    unannounced: LatestUnannounced,
    #[serde(default)]
    advances: Advances,
}

fn row_of(bucket: &str) -> String {
    format!("bucket:1:{bucket}")
}

impl Buffer {
    /// For when the state row cannot be read. What it held is lost, and any retry may be a repeat.
    pub fn after_loss(now: Millis) -> Self {
        let mut buffer = Self { reporters_known_since: now, ..Self::default() };
        buffer.doubt(day_of(now), now);
        buffer
    }

    fn last_report_of(&self, reporter: &str) -> Option<u64> {
        self.reporters.iter().find(|(name, ..)| name == reporter).map(|(_, number, _)| *number)
    }

    /// Whether a report has not been taken before. A retry from a reporter since forgotten may be a repeat,
    /// and losing it beats counting it twice.
    pub fn is_new(&mut self, report: &Report, now: Millis) -> bool {
        if let Some(last) = self.last_report_of(&report.reporter) {
            return report.number > last;
        }
        let may_be_repeat = report
            .retry_age
            .is_some_and(|age| now.saturating_sub(age + 5 * SECOND) < self.reporters_known_since);
        if let Some(line) = report.tally.lines.first().filter(|_| may_be_repeat) {
            self.doubt(line.day, now);
        }
        !may_be_repeat
    }

    /// Takes a new report.
    pub fn accept(
        &mut self,
        mut report: Report,
        storage: &dyn ObjectStorage,
        now: Millis,
    ) -> Result<(), Fault> {
        self.advances.replace_by(&mut report);
        let Report { reporter, number, mut tally, cookies, mut missed, unannounced, .. } = report;
        self.reporters.retain(|(name, ..)| *name != reporter);
        self.reporters.push((reporter, number, now));
        if self.reporters.len() > MOST_REPORTERS {
            self.reporters_known_since = self.reporters.remove(0).2;
        }

        if self.cookies.0 != day_of(now) {
            (self.cookies, self.missed) = ((day_of(now), Commonest::default()), MostMissed::default());
        }
        self.cookies.1.merge(cookies);
        self.forgotten.retain(|(_, at)| now < at + HOUR);
        missed.forget(|name| self.forgotten.iter().any(|(hash, _)| *hash == hash64(name)));
        self.missed.merge(missed);
        let is_forgotten = |shop: &str, used_at| {
            self.forgotten.iter().any(|(hash, at)| used_at <= *at && *hash == hash64(shop))
        };
        tally.lines.retain(|line| !is_forgotten(&line.shop, line.last_at));
        let is_wanted =
            |change: &Unannounced| !change.shop.as_ref().is_some_and(|shop| is_forgotten(shop, change.at));
        unannounced.0.into_iter().filter(is_wanted).for_each(|change| self.unannounced.add(change));
        self.add(tally, now);
        if self.open.tally.lines.len() >= MOST_LINES { self.settle(storage, now) } else { Ok(()) }
    }

    /// Counts a request ahead of its report, unless a report that may have it has overtaken the charge. Says whether it did.
    pub fn advance(&mut self, advance: Advance, now: Millis) -> bool {
        self.last_report_of(&advance.reporter).is_some_and(|last| last <= advance.after_report)
            && self.advances.add(advance, now)
    }

    pub fn withdraw(&mut self, reporter: &str, number: u64) {
        self.advances.remove(reporter, number);
    }

    /// Settles the open bucket, and gives the ids of those that have waited too long.
    pub fn settle_for_cron(
        &mut self,
        storage: &dyn ObjectStorage,
        now: Millis,
    ) -> Result<Vec<String>, Fault> {
        let unreported = self.advances.take_expired(now);
        if !unreported.is_empty() {
            self.add(unreported, now);
        }
        if now.abs_diff(self.settled_at) >= SETTLE_PAUSE && !self.open.tally.is_empty() {
            self.settle(storage, now)?;
        }
        let expired = Vec::from_iter(self.settled.extract_if(.., |(_, at)| *at + BUCKET_LIFE < now));
        for (_, at) in &expired {
            self.note_dropped(*at, now);
        }
        Ok(expired.into_iter().map(|(id, _)| id).collect())
    }

    /// Takes buckets off the list. Their rows are deleted only once that is saved.
    pub fn unlist(&mut self, ids: &[String]) {
        self.settled.retain(|(id, _)| !ids.contains(id));
    }

    pub fn delete_buckets(ids: &[String], storage: &dyn ObjectStorage) -> Result<(), Fault> {
        ids.iter().try_for_each(|id| storage.delete(&row_of(id)))
    }

    /// When the oldest bucket that waits for D1 was settled.
    pub fn waiting_since(&self) -> Option<Millis> {
        self.settled.first().map(|(_, at)| *at)
    }

    pub fn peek(&self, storage: &dyn ObjectStorage) -> Result<Vec<Bucket>, Fault> {
        Ok(self.oldest_settled(storage)?.into_iter().chain([self.open.clone()]).collect())
    }

    fn add(&mut self, tally: Tally, now: Millis) {
        if self.open.id.is_empty() {
            self.buckets_opened += 1;
            self.open.id = format!("{now}-{}", self.buckets_opened);
        }
        self.open.tally.merge(tally);
    }

    /// Notes that a day's usage may be short.
    fn doubt(&mut self, day: u64, now: Millis) {
        self.add(Tally { stats: vec![(day, DOUBTS.name(), 1)], ..Tally::default() }, now);
    }

    /// For a bucket that is given up. One from just after midnight has lines of the day before.
    fn note_dropped(&mut self, settled_at: Millis, now: Millis) {
        self.doubt(day_of(settled_at), now);
        self.doubt(day_of(settled_at.saturating_sub(HOUR)), now);
        self.open.tally.add_stat(day_of(now), Counter("errors", "usage-dropped").name(), 1);
    }

    pub fn summarise(
        &self,
        filter: &Filter,
        except: &[String],
        storage: &dyn ObjectStorage,
    ) -> Result<Summary, Fault> {
        let mut summary = Summary {
            is_complete: self.settled.len() <= MOST_SUMMARISED,
            waiting_since: self.waiting_since(),
            cookies: self.cookies.clone(),
            missed: self.missed.clone(),
            unannounced: self.unannounced.clone(),
            ..Summary::default()
        };
        for (id, _) in self.settled.iter().take(MOST_SUMMARISED).filter(|(id, _)| !except.contains(id)) {
            summary.add(storage.get_json(&row_of(id))?.unwrap_or_default(), filter);
        }
        summary.add(self.open.clone(), filter);
        summary.add_tally(self.advances.as_tally(), filter);
        Ok(summary)
    }

    fn settle(&mut self, storage: &dyn ObjectStorage, now: Millis) -> Result<(), Fault> {
        let bucket = std::mem::take(&mut self.open);
        storage.put_json(&row_of(&bucket.id), &bucket)?;
        self.settled.push((bucket.id, now));
        self.settled_at = now;
        if self.settled.len() > MOST_BUCKETS {
            let (id, settled_at) = self.settled.remove(0);
            storage.delete(&row_of(&id))?;
            self.note_dropped(settled_at, now);
        }
        Ok(())
    }

    /// A bucket that cannot be read comes back empty, so that the flush drops it.
    pub fn oldest_settled(&self, storage: &dyn ObjectStorage) -> Result<Vec<Bucket>, Fault> {
        let (mut buckets, mut bytes) = (Vec::new(), 0);
        for (id, _) in self.settled.iter().take(BUCKETS_AT_ONCE) {
            let row = storage.get(&row_of(id))?.unwrap_or_default();
            bytes += row.len();
            if bytes > BYTES_AT_ONCE && !buckets.is_empty() {
                break;
            }
            buckets.push(
                serde_json::from_slice(&row)
                    .unwrap_or_else(|_| Bucket { id: id.clone(), ..Bucket::default() }),
            );
        }
        Ok(buckets)
    }

    pub fn forget(&mut self, shop: &str, storage: &dyn ObjectStorage, now: Millis) -> Result<(), Fault> {
        self.advances.forget(shop);
        self.missed.forget(|name| name == shop);
        self.unannounced.0.retain(|change| change.shop.as_deref() != Some(shop));
        self.forgotten.push((hash64(shop), now));
        self.open.tally.lines.retain(|line| line.shop != shop);
        for (id, _) in &self.settled {
            let mut bucket: Bucket = storage.get_json(&row_of(id))?.unwrap_or_default();
            if bucket.tally.lines.extract_if(.., |line| line.shop == shop).count() > 0 {
                storage.put_json(&row_of(id), &bucket)?;
            }
        }
        Ok(())
    }
}
