//! Reads add the buffer's buckets to D1's totals, so that they are current without a write.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::reporter::Reporter;
use crate::failure::Fault;
use crate::names::Shop;
use crate::sql::{Row, Rows, Statement};
use crate::stores::{Backends, Commonest};
use crate::time::{Millis, day_of};
use crate::usage::protocol::{BUCKETS_AT_ONCE, Call, ask};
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
pub struct Totals<T> {
    pub items: Vec<T>,
    /// False if the buffer did not answer, or holds more than it can add up.
    pub is_complete: bool,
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

    pub async fn usage(&self, filter: &Filter) -> Result<Totals<Line>, Fault> {
        let (rows, mut summary) = self.read(select_usage(filter), filter).await?;
        summary.tally.merge(Tally { lines: rows.iter().filter_map(line_of).collect(), ..Tally::default() });
        summary.tally.lines.truncate(filter.limit);
        Ok(Totals {
            items: summary.tally.lines,
            is_complete: summary.is_complete,
            waiting_since: summary.waiting_since,
        })
    }

    /// Day, name and count, from `from_day` on, in that order; and the cookies that caused today's bypasses.
    pub async fn stats(&self, from_day: u64) -> Result<(Totals<(u64, String, u64)>, Commonest), Fault> {
        let select =
            Statement::new("SELECT day, name, count FROM daily_stats WHERE day >= ?1").bind(from_day);
        let (rows, summary) = self.read(select, &Filter::default()).await?;
        let in_d1 = rows
            .iter()
            .filter_map(|row| Some((row.number("day")?, row.string("name")?, row.number("count")?)));
        let mut sums = BTreeMap::new();
        for (day, name, count) in in_d1.chain(summary.tally.stats).filter(|(day, ..)| *day >= from_day) {
            *sums.entry((day, name)).or_default() += count;
        }
        let items = sums.into_iter().map(|((day, name), count)| (day, name, count)).collect();
        let (day, cookies) = summary.cookies;
        let cookies = if day == day_of(self.backends.now()) { cookies } else { Commonest::default() };
        Ok((
            Totals { items, is_complete: summary.is_complete, waiting_since: summary.waiting_since },
            cookies,
        ))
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

    /// Removes a shop's usage from the buffer.
    pub async fn forget(&self, shop: &Shop) -> Result<(), Fault> {
        drop(self.reporter.send().await);
        ask(&self.backends, Call::Forget(shop.to_string())).await
    }

    /// The rows of `select`, and the summary of what they lack, this isolate's own tally included.
    async fn read(&self, select: Statement, filter: &Filter) -> Result<(Vec<Row>, Summary), Fault> {
        drop(self.reporter.send().await);
        let (mut in_d1, mut rows) = (Vec::new(), Vec::new());
        for _ in 0..MOST_ATTEMPTS {
            let summary = self.summary(filter, &in_d1).await;
            let entered =
                Statement::new("SELECT bucket FROM json_each(?1) CROSS JOIN ledger ON bucket = value");
            let mut results = self
                .backends
                .db()
                .read_patiently(vec![select.clone(), entered.bind_json(&summary.buckets)])
                .await?
                .results;
            let entered = results.pop().unwrap_or_default().rows;
            rows = results.pop().map(|Rows { rows, .. }| rows).unwrap_or_default();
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
