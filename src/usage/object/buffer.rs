//! The logic of the one `Meter` object that buffers usage. Reports go into the open bucket; a
//! settled bucket never changes, and stays until D1 has it.

use serde::{Deserialize, Serialize};

use crate::failure::Fault;
use crate::hashes::hash64;
use crate::json;
use crate::ports::ObjectStorage;
use crate::settings::{Plan, Settings};
use crate::stores::{Commonest, Counter};
use crate::time::{DAY, HOUR, Millis, SECOND, day_of};
use crate::usage::protocol::{BUCKETS_AT_ONCE, Booking, Call, NearlySpent, RELEASED_ROWS, Report};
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
/// The share of a free quota from which optional work is left out.
const NEARLY_SPENT_FROM: f64 = 0.8;
/// The share of D1's daily row writes past which pushes are refused.
const RESERVED_FROM: f64 = 0.9;
const BOOKED_ROWS: Counter = Counter("booking", "booked");
/// The quotas that can be nearly spent.
const WATCHED: [Counter; 6] = [
    Counter::D1_ROWS_READ,
    Counter::D1_ROWS_WRITTEN,
    Counter::OBJECT_REQUESTS,
    Counter::OBJECT_ROWS_WRITTEN,
    Counter::POSTGRES_STATEMENTS,
    RELEASED_ROWS,
];
const STATE_ROW: &str = "usage:1";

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
    /// Today's use of the quotas that can be spared.
    spent: Tally,
    /// Hashes of erased shops, and when.
    forgotten: Vec<(u64, Millis)>,
    /// A day, and the cookies that caused its bypasses. Visitors choose the names, so D1 gets none.
    #[serde(default)]
    cookies: (u64, Commonest),
}

fn read<T: serde::de::DeserializeOwned>(storage: &dyn ObjectStorage, key: &str) -> Result<Option<T>, Fault> {
    let row = storage.get(key)?.and_then(|row| String::from_utf8(row).ok());
    Ok(row.and_then(|row| serde_json::from_str(&row).ok()))
}

fn row_of(bucket: &str) -> String {
    format!("bucket:1:{bucket}")
}

impl Buffer {
    pub fn load(storage: &dyn ObjectStorage, now: Millis) -> Result<Self, Fault> {
        let is_new = storage.get(STATE_ROW)?.is_none();
        let unreadable = || Self { reporters_known_since: if is_new { 0 } else { now }, ..Self::default() };
        Ok(read(storage, STATE_ROW)?.unwrap_or_else(unreadable))
    }

    pub fn handle(
        &mut self,
        message: &str,
        storage: &dyn ObjectStorage,
        settings: &Settings,
        now: Millis,
    ) -> Result<String, Fault> {
        let mut unwanted = Vec::new();
        let reply = match serde_json::from_str(message).map_err(Fault::of)? {
            Call::Summarise { filter, except } => {
                return Ok(json::to_string(&self.summarise(&filter, &except, storage)?));
            }
            Call::Peek => {
                let mut buckets = self.oldest_settled(storage)?;
                buckets.push(self.open.clone());
                return Ok(json::to_string(&buckets));
            }
            Call::Report(report) => {
                self.accept(report, now);
                if self.open.tally.lines.len() >= MOST_LINES {
                    self.settle(storage, now)?;
                }
                json::to_string(&self.nearly_spent(settings, now))
            }
            Call::Settle => {
                if now.abs_diff(self.settled_at) >= SETTLE_PAUSE && !self.open.tally.is_empty() {
                    self.settle(storage, now)?;
                }
                unwanted = self.expire(now);
                json::to_string(&self.oldest_settled(storage)?)
            }
            Call::Drop(ids) => {
                self.settled.retain(|(id, _)| !ids.contains(id));
                unwanted = ids;
                "null".to_owned()
            }
            Call::Book(rows) => json::to_string(&self.book(rows, settings, now)),
            Call::Forget(shop) => {
                self.forget(&shop, storage, now)?;
                "null".to_owned()
            }
        };
        storage.put(STATE_ROW, json::to_string(self).as_bytes())?;
        unwanted.iter().try_for_each(|id| storage.delete(&row_of(id)))?;
        Ok(reply)
    }

    fn accept(&mut self, Report { reporter, number, retry_age, mut tally, cookies }: Report, now: Millis) {
        let last = self.reporters.iter().find(|(name, ..)| *name == reporter).map(|(_, number, _)| *number);
        // A retry from a reporter since forgotten may be a repeat. Losing it beats counting it twice.
        let may_be_forgotten =
            retry_age.is_some_and(|age| now.saturating_sub(age + 5 * SECOND) < self.reporters_known_since);
        if last.map_or(may_be_forgotten, |last| number <= last) {
            return;
        }
        self.reporters.retain(|(name, ..)| *name != reporter);
        self.reporters.push((reporter, number, now));
        if self.reporters.len() > MOST_REPORTERS {
            self.reporters_known_since = self.reporters.remove(0).2;
        }

        if self.cookies.0 != day_of(now) {
            self.cookies = (day_of(now), Commonest::default());
        }
        self.cookies.1.merge(cookies);
        self.forgotten.retain(|(_, at)| now < at + HOUR);
        let is_forgotten = |shop: &str, used_at| {
            self.forgotten.iter().any(|(hash, at)| used_at <= *at && *hash == hash64(shop))
        };
        tally.lines.retain(|line| !is_forgotten(&line.shop, line.last_at));
        self.spent.stats.retain(|(day, ..)| *day == day_of(now));
        for counter in WATCHED {
            self.spent.add_stat(day_of(now), counter.name(), tally.stat(day_of(now), &counter.name()));
        }
        tally.stats.retain(|(_, name, _)| *name != RELEASED_ROWS.name());
        self.add(tally, now);
    }

    fn spent_today(&self, counter: Counter, now: Millis) -> u64 {
        self.spent.stat(day_of(now), &counter.name())
    }

    fn d1_rows_spent(&self, now: Millis) -> u64 {
        let unreported =
            self.spent_today(BOOKED_ROWS, now).saturating_sub(self.spent_today(RELEASED_ROWS, now));
        self.spent_today(Counter::D1_ROWS_WRITTEN, now) + unreported
    }

    fn book(&mut self, rows: u64, settings: &Settings, now: Millis) -> Booking {
        let ceiling = (settings.plan.quotas().d1_rows_written as f64 * RESERVED_FROM) as u64;
        let left = ceiling.saturating_sub(self.d1_rows_spent(now));
        if rows > left {
            return Booking::Refused { left };
        }
        self.spent.add_stat(day_of(now), BOOKED_ROWS.name(), rows);
        Booking::Made
    }

    fn add(&mut self, tally: Tally, now: Millis) {
        if self.open.id.is_empty() {
            self.buckets_opened += 1;
            self.open.id = format!("{now}-{}", self.buckets_opened);
        }
        self.open.tally.merge(tally);
    }

    fn note_dropped(&mut self, buckets: usize, now: Millis) {
        let stats = vec![(day_of(now), Counter("errors", "usage-dropped").name(), buckets as u64)];
        self.add(Tally { stats, ..Tally::default() }, now);
    }

    fn summarise(
        &self,
        filter: &Filter,
        except: &[String],
        storage: &dyn ObjectStorage,
    ) -> Result<Summary, Fault> {
        let mut summary = Summary {
            is_complete: self.settled.len() <= MOST_SUMMARISED,
            waiting_since: self.settled.first().map(|(_, at)| *at),
            cookies: self.cookies.clone(),
            ..Summary::default()
        };
        for (id, _) in self.settled.iter().take(MOST_SUMMARISED).filter(|(id, _)| !except.contains(id)) {
            summary.add(read(storage, &row_of(id))?.unwrap_or_default(), filter);
        }
        summary.add(self.open.clone(), filter);
        Ok(summary)
    }

    /// On the paid plan, going past an allowance costs money but breaks nothing.
    fn nearly_spent(&self, settings: &Settings, now: Millis) -> NearlySpent {
        let quotas = settings.plan.quotas();
        let is_near = |spent: u64, quota: u64| {
            settings.plan == Plan::Free && spent as f64 >= quota as f64 * NEARLY_SPENT_FROM
        };
        NearlySpent {
            d1: is_near(self.d1_rows_spent(now), quotas.d1_rows_written),
            objects: is_near(self.spent_today(Counter::OBJECT_REQUESTS, now), quotas.object_requests)
                || is_near(self.spent_today(Counter::OBJECT_ROWS_WRITTEN, now), quotas.object_rows_written),
            postgres: (quotas.postgres_statements)
                .is_some_and(|quota| is_near(self.spent_today(Counter::POSTGRES_STATEMENTS, now), quota)),
            d1_reads: Some(match settings.plan {
                Plan::Free => self.spent_today(Counter::D1_ROWS_READ, now) / (quotas.d1_rows_read / 100),
                Plan::Paid => 0,
            }),
        }
    }

    fn settle(&mut self, storage: &dyn ObjectStorage, now: Millis) -> Result<(), Fault> {
        let bucket = std::mem::take(&mut self.open);
        storage.put(&row_of(&bucket.id), json::to_string(&bucket).as_bytes())?;
        self.settled.push((bucket.id, now));
        self.settled_at = now;
        if self.settled.len() > MOST_BUCKETS {
            storage.delete(&row_of(&self.settled.remove(0).0))?;
            self.note_dropped(1, now);
        }
        Ok(())
    }

    fn expire(&mut self, now: Millis) -> Vec<String> {
        let expired: Vec<String> =
            self.settled.extract_if(.., |(_, at)| *at + BUCKET_LIFE < now).map(|(id, _)| id).collect();
        if !expired.is_empty() {
            self.note_dropped(expired.len(), now);
        }
        expired
    }

    /// A bucket that cannot be read comes back empty, so that the flush drops it.
    fn oldest_settled(&self, storage: &dyn ObjectStorage) -> Result<Vec<Bucket>, Fault> {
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

    fn forget(&mut self, shop: &str, storage: &dyn ObjectStorage, now: Millis) -> Result<(), Fault> {
        self.forgotten.push((hash64(shop), now));
        self.open.tally.lines.retain(|line| line.shop != shop);
        for (id, _) in &self.settled {
            let mut bucket: Bucket = read(storage, &row_of(id))?.unwrap_or_default();
            if bucket.tally.lines.extract_if(.., |line| line.shop == shop).count() > 0 {
                storage.put(&row_of(id), json::to_string(&bucket).as_bytes())?;
            }
        }
        Ok(())
    }
}
