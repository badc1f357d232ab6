//! Moves settled buckets from the buffer to D1. A bucket is added and entered in the ledger in one
//! transaction, so a flush may overlap another, be repeated, or stop at any step.

use super::reporter::Reporter;
use crate::failure::Fault;
use crate::json;
use crate::purge::Purges;
use crate::settings::Plan;
use crate::sql::Statement;
use crate::stores::Backends;
use crate::time::{Millis, day_of};
use crate::usage::object::buffer::BUCKET_LIFE;
use crate::usage::protocol::{Call, ask};
use crate::usage::tally::Bucket;

const STATS_RETENTION_DAYS: u64 = 90;

/// What the buckets in `?1` hold and the ledger does not.
const UNCOUNTED_LINES: &str = "SELECT line.value ->> 'shop' AS shop, line.value ->> 'day' AS day,
      line.value ->> 'key' AS key, line.value ->> 'requests' AS requests, line.value ->> 'refused' AS refused,
      line.value ->> 'bytes' AS bytes, line.value ->> 'last_at' AS last_at
    FROM json_each(?1) AS each_bucket, json_each(each_bucket.value, '$.tally.lines') AS line
    WHERE each_bucket.key NOT IN (SELECT key FROM json_each(?1) CROSS JOIN ledger ON bucket = value ->> 'id')";
const UNCOUNTED_STATS: &str = "SELECT stat.value ->> 0 AS day, stat.value ->> 1 AS name, stat.value ->> 2 AS count
    FROM json_each(?1) AS each_bucket, json_each(each_bucket.value, '$.tally.stats') AS stat
    WHERE each_bucket.key NOT IN (SELECT key FROM json_each(?1) CROSS JOIN ledger ON bucket = value ->> 'id')";

/// Each round is one D1 query of up to 6,000 lines. The free plan has 50 queries and little CPU time.
fn most_rounds(plan: Plan) -> usize {
    if plan == Plan::Free { 4 } else { 200 }
}

/// Logs `usage-behind` if it has to leave some for a later run.
pub async fn flush(backends: &Backends, purges: &Purges, reporter: &Reporter) -> Result<(), Fault> {
    let mut rounds = 0;
    loop {
        let buckets: Vec<Bucket> = ask(backends, Call::Settle).await?;
        if buckets.is_empty() {
            return Ok(());
        }
        if purges.d1_is_nearly_spent() || rounds == most_rounds(backends.settings.plan) {
            let why = if purges.d1_is_nearly_spent() {
                "D1's daily row writes are nearly spent"
            } else {
                "there is more than one run can add"
            };
            backends.warn("usage-behind", &format!("usage waits in the buffer, for up to 7 days: {why}"));
            return Ok(());
        }
        backends.db().write(additions(&buckets, backends.now()).into()).await?;
        ask::<()>(backends, Call::Drop(buckets.into_iter().map(|bucket| bucket.id).collect())).await?;
        // A round can write an eighth of the free quota, so the buffer must count it before the next.
        drop(reporter.send_counters().await);
        rounds += 1;
    }
}

fn additions(buckets: &[Bucket], now: Millis) -> [Statement; 3] {
    let add_usage = format!(
            "INSERT INTO usage (shop, day, key, requests, refused, bytes, last_at)
             SELECT shop, day, key, sum(requests), sum(refused), sum(bytes), max(last_at) FROM ({UNCOUNTED_LINES})
             WHERE true GROUP BY shop, day, key
             ON CONFLICT (shop, day, key) DO UPDATE SET requests = requests + excluded.requests,
               refused = refused + excluded.refused, bytes = bytes + excluded.bytes, last_at = max(last_at, excluded.last_at)"
        );
    let add_stats = format!(
            "INSERT INTO daily_stats (day, name, count) SELECT day, name, sum(count) FROM ({UNCOUNTED_STATS})
             WHERE true GROUP BY day, name ON CONFLICT (day, name) DO UPDATE SET count = count + excluded.count"
        );
    let enter = "INSERT OR IGNORE INTO ledger (bucket, at) SELECT value, ?2 FROM json_each(?1)";
    let ids: Vec<&str> = buckets.iter().map(|bucket| &*bucket.id).collect();
    let buckets = json::to_string(&buckets);
    [
        Statement::new(add_usage).bind(&*buckets),
        Statement::new(add_stats).bind(buckets),
        Statement::new(enter).bind_json(&ids).bind(now),
    ]
}

/// Removes what is past its retention.
pub fn expiry(backends: &Backends) -> [Statement; 3] {
    let now = backends.now();
    let days_ago = |days| day_of(now).saturating_sub(days);
    [
        Statement::new("DELETE FROM ledger WHERE at < ?1").bind(now.saturating_sub(2 * BUCKET_LIFE)),
        Statement::new("DELETE FROM daily_stats WHERE day < ?1").bind(days_ago(STATS_RETENTION_DAYS)),
        // A day at a time, so that lowering the retention cannot spend the write quota at once.
        Statement::new("DELETE FROM usage WHERE day < ?1 AND day <= (SELECT min(day) + 1 FROM usage)")
            .bind(days_ago(backends.settings.usage_retention_days)),
    ]
}
