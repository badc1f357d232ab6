//! Reads add the buffer's buckets to D1's totals, so that they are current without a write.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::reporter::Reporter;
use crate::failure::Fault;
use crate::names::Shop;
use crate::quota::Use;
use crate::sql::{Row, Rows, Statement};
use crate::stores::{Backends, Commonest, Counter, MostMissed, Unannounced};
use crate::time::{Millis, day_of};
use crate::usage::protocol::{BUCKETS_AT_ONCE, Call, DOUBTS, DOUBTS_CLEARED, SIZED_LATE, UNSIZED, ask};
use crate::usage::summary::{Filter, Summary};
use crate::usage::tally::{Bucket, Line, Tally};

/// Last-used times live in the usage rows, so they cost no write of their own.
pub const LAST_USED_OF_KEY: &str = "(SELECT last_at FROM usage
    WHERE usage.key = api_keys.public_key AND usage.key != '' AND last_at > 0 ORDER BY day DESC LIMIT 1)";
pub const LAST_USED_OF_SHOP: &str = "(SELECT max(last_at) FROM usage WHERE usage.shop = shops.shop
    AND day = (SELECT day FROM usage WHERE usage.shop = shops.shop AND last_at > 0 ORDER BY day DESC LIMIT 1))";

/// A flush may take buckets between the buffer's answer and D1's, but hardly every time.
const MOST_ATTEMPTS: usize = 3;
/// Of the buffer's lines for the shops on one page of a list.
const MOST_LAST_USES: usize = 10_000;

pub struct Ledger {
    backends: Rc<Backends>,
    reporter: Rc<Reporter>,
}

/// What D1 has and what the buffer has, with nothing counted twice.
pub struct Totals {
    pub items: Vec<Line>,
    /// False if the buffer did not answer or holds more than it can add up, or if usage of these days may be lost.
    pub is_complete: bool,
    /// The requests of these days, of all shops, whose bytes have not been reported.
    pub requests_without_bytes: u64,
}

/// The daily counts of D1 and the buffer together, and what only the buffer keeps.
#[derive(Default)]
pub struct DailyStats {
    /// Day, name and count, in that order.
    pub counts: Vec<(u64, String, u64)>,
    /// False if the buffer did not answer, or holds more than it can add up.
    pub is_complete: bool,
    /// Those that caused today's bypasses.
    pub cookies: Commonest,
    /// Today's.
    pub missed: MostMissed,
    /// Newest first.
    pub unannounced: Vec<Unannounced>,
    /// When the oldest usage that cron could have added to D1 was ready for it.
    pub waiting_since: Option<Millis>,
}

/// By shop and key, the last use that D1 does not have yet.
pub struct LastUses(BTreeMap<String, Vec<(String, Millis)>>);

impl LastUses {
    /// Of one key, or of all the shop's reads.
    pub fn of(&self, shop: &str, key: Option<&str>) -> Option<Millis> {
        let uses = self.0.get(shop)?.iter().filter(|(own, _)| key.is_none_or(|key| key == own));
        uses.map(|(_, at)| *at).max()
    }
}

impl Ledger {
    pub fn new(backends: Rc<Backends>, reporter: Rc<Reporter>) -> Self {
        Self { backends, reporter }
    }

    pub async fn usage(&self, filter: &Filter) -> Result<Totals, Fault> {
        self.backends.check_room(Use::Listing)?;
        let (rows, mut summary) =
            self.read(vec![select_usage(filter), self.select_doubts(filter)], filter).await?;
        let mut doubts =
            Tally { stats: Rows::of(&rows, 1).iter().filter_map(stat_of).collect(), ..Tally::default() };
        doubts.merge(Tally { stats: std::mem::take(&mut summary.tally.stats), ..Tally::default() });
        let days = BTreeSet::from_iter(
            doubts
                .stats
                .iter()
                .map(|(day, ..)| *day)
                .filter(|day| (filter.from_day..=filter.to_day).contains(day)),
        );
        let open = |raised: Counter, cleared: Counter| -> u64 {
            days.iter()
                .map(|day| {
                    doubts.stat(*day, &raised.name()).saturating_sub(doubts.stat(*day, &cleared.name()))
                })
                .sum()
        };
        summary.tally.merge(Tally {
            lines: Rows::of(&rows, 0).iter().filter_map(line_of).collect(),
            ..Tally::default()
        });
        summary.tally.lines.truncate(filter.limit);
        Ok(Totals {
            items: summary.tally.lines,
            is_complete: summary.is_complete && open(DOUBTS, DOUBTS_CLEARED) == 0,
            requests_without_bytes: open(UNSIZED, SIZED_LATE),
        })
    }

    /// The stats that say whether the filter's days may be short. They are found day by day, so that no other is read.
    fn select_doubts(&self, filter: &Filter) -> Statement {
        let today = day_of(self.backends.now());
        let first =
            filter.from_day.max(today.saturating_sub(self.backends.settings.usage_retention_days + 1));
        let sql = "SELECT day, name, count FROM json_each(?1) CROSS JOIN daily_stats ON day = value AND name BETWEEN 'usage.' AND 'usage/'";
        Statement::new(sql).bind_json(&Vec::from_iter(first..=filter.to_day.min(today)))
    }

    /// The counts from `from_day` on.
    pub async fn stats(&self, from_day: u64) -> Result<DailyStats, Fault> {
        let select =
            Statement::new("SELECT day, name, count FROM daily_stats WHERE day >= ?1").bind(from_day);
        let (rows, summary) = self.read(vec![select], &Filter::default()).await?;
        let in_d1 = Rows::of(&rows, 0).iter().filter_map(stat_of);
        let mut counts = BTreeMap::new();
        for (day, name, count) in in_d1.chain(summary.tally.stats).filter(|(day, ..)| *day >= from_day) {
            *counts.entry((day, name)).or_default() += count;
        }
        let (day, cookies) = summary.cookies;
        let (cookies, missed) =
            if day == day_of(self.backends.now()) { (cookies, summary.missed) } else { Default::default() };
        Ok(DailyStats {
            counts: counts.into_iter().map(|((day, name), count)| (day, name, count)).collect(),
            is_complete: summary.is_complete,
            waiting_since: summary.waiting_since,
            cookies,
            missed,
            unannounced: summary.unannounced.0,
        })
    }

    pub async fn last_uses(&self, mut shops: Vec<String>) -> LastUses {
        let mut uses = BTreeMap::<_, Vec<_>>::new();
        if !shops.is_empty() {
            drop(self.reporter.send().await);
            shops.sort_unstable();
            let filter = Filter { shops, to_day: u64::MAX, limit: MOST_LAST_USES, ..Filter::default() };
            for line in
                self.summary(&filter, &[]).await.tally.lines.into_iter().filter(|line| line.last_at > 0)
            {
                uses.entry(line.shop).or_default().push((line.key, line.last_at));
            }
        }
        LastUses(uses)
    }

    /// Removes a shop's usage and heartbeats from the shared Meter.
    pub async fn forget(&self, shop: &Shop) -> Result<(), Fault> {
        drop(self.reporter.send().await);
        ask(&self.backends, Call::Forget(shop.to_string())).await
    }

    /// The results of `selects`, and the summary of what they lack, this isolate's own tally included.
    async fn read(&self, selects: Vec<Statement>, filter: &Filter) -> Result<(Vec<Rows>, Summary), Fault> {
        drop(self.reporter.send().await);
        let (mut in_d1, mut rows) = (Vec::new(), Vec::new());
        for _ in 0..MOST_ATTEMPTS {
            let summary = self.summary(filter, &in_d1).await;
            let entered =
                Statement::new("SELECT bucket FROM json_each(?1) CROSS JOIN ledger ON bucket = value");
            let mut results = self
                .backends
                .db()
                .read_patiently(
                    selects.iter().cloned().chain([entered.bind_json(&summary.buckets)]).collect(),
                )
                .await?
                .results;
            let entered = results.pop().unwrap_or_default().rows;
            rows = results;
            if entered.is_empty() {
                return Ok((rows, summary));
            }
            in_d1.extend(entered.iter().filter_map(|row| row.string("bucket")));
        }
        Ok((rows, Summary::default()))
    }

    /// Empty, and not complete, if the buffer does not answer.
    async fn summary(&self, filter: &Filter, except: &[String]) -> Summary {
        let call = Call::Summarise { filter: filter.clone(), except: except.to_vec() };
        if let Ok(summary) = ask(&self.backends, call).await {
            return summary;
        }
        // Just after a deploy the buffer may still run release 0.1.0, which only shows its oldest buckets.
        let Ok(buckets) = ask::<Vec<Bucket>>(&self.backends, Call::Peek).await else {
            return Summary::default();
        };
        let mut summary = Summary { is_complete: buckets.len() <= BUCKETS_AT_ONCE, ..Summary::default() };
        for bucket in buckets.into_iter().filter(|bucket| !except.contains(&bucket.id)) {
            summary.add(bucket, filter);
        }
        summary
    }
}

/// For a filter of at most one shop. Each form has an index that gives the lines in their order.
fn select_usage(filter: &Filter) -> Statement {
    let sql = match (&filter.key, filter.shops.first()) {
        (Some(_), _) => {
            "SELECT * FROM usage WHERE key = ?6 AND key != '' AND shop = coalesce(?7, shop)
               AND day BETWEEN ?1 AND ?4 AND (day, shop, key) >= (?1, ?2, ?3) ORDER BY day LIMIT ?5"
        }
        (None, Some(_)) => {
            "SELECT * FROM usage WHERE shop = ?7 AND day BETWEEN ?1 AND ?4 AND (+day, +shop, +key) >= (?1, ?2, ?3)
             ORDER BY day, key LIMIT ?5"
        }
        (None, None) => {
            "SELECT * FROM usage WHERE ?7 IS NULL AND (day, shop, key) >= (?1, ?2, ?3) AND day <= ?4
             ORDER BY day, shop, key LIMIT ?5"
        }
    };
    // Nothing sorts between a key and that key with the lowest character after it.
    let first = filter.after.clone().map(|(day, shop, key)| (day, shop, key + "\u{1}"));
    let (day, shop, key) = first.unwrap_or_default().max((filter.from_day, String::new(), String::new()));
    Statement::new(sql)
        .bind(day)
        .bind(shop)
        .bind(key)
        .bind(filter.to_day)
        .bind(filter.limit as u64)
        .bind(filter.key.as_deref())
        .bind(filter.shops.first().map(String::as_str))
}

fn stat_of(row: &Row) -> Option<(u64, String, u64)> {
    Some((row.number("day")?, row.string("name")?, row.number("count")?))
}

fn line_of(row: &Row) -> Option<Line> {
    Some(Line {
        day: row.number("day")?,
        shop: row.string("shop")?,
        key: row.string("key")?,
        requests: row.number("requests")?,
        refused: row.number("refused")?,
        bytes: row.number("bytes")?,
        last_at: row.number("last_at")?,
    })
}
