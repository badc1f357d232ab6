//! Moves settled buckets from the buffer to D1. A bucket is added and entered in the ledger in one
//! transaction, so a flush may overlap another, be repeated, or stop at any step.

use std::collections::BTreeSet;

use super::reporter::Reporter;
use crate::failure::Fault;
use crate::json;
use crate::quota::Use;
use crate::settings::Plan;
use crate::sql::Statement;
use crate::stores::Backends;
use crate::time::{HOUR, Millis, NEVER, day_of};
use crate::usage::object::buffer::BUCKET_LIFE;
use crate::usage::protocol::{Call, ask};
use crate::usage::tally::{Bucket, Line};

const STATS_RETENTION_DAYS: u64 = 90;
/// Usage that has waited so long is no longer held to its own share.
const LONGEST_WAIT: Millis = 12 * HOUR;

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

/// How far a flush has come.
#[derive(Clone, Copy, PartialEq)]
pub enum Flushed {
    All,
    /// The rest waits for its share of D1's row writes, and will then take fewer.
    AsMuchAsIsDue,
    /// The rest is overdue and there are no rows for it, or it is more than one run can add.
    TooLittle,
}

/// `purpose` is what pays for usage that is not overdue. Logs `usage-behind` if it leaves any for a later run.
pub async fn flush(backends: &Backends, reporter: &Reporter, purpose: Use) -> Result<Flushed, Fault> {
    let behind = |why: &str, flushed| {
        backends.warn("usage-behind", &format!("usage waits in the buffer, for up to 7 days: {why}"));
        Ok(flushed)
    };
    let mut rounds = 0;
    loop {
        let (buckets, now): (Vec<Bucket>, _) = (ask(backends, Call::Settle).await?, backends.now());
        let Some(oldest) = buckets.first() else { return Ok(Flushed::All) };
        if rounds == most_rounds(backends.settings.plan) {
            return behind("there is more than one run can add", Flushed::TooLittle);
        }
        if rounds > 0 {
            // The report releases what was booked for the last round and not written.
            drop(reporter.send_counters().await);
        }
        let purpose = if oldest.opened_at() + LONGEST_WAIT < now { Use::Chore } else { purpose };
        match backends.db().write(purpose.rows(rows_of(&buckets)), additions(&buckets, now).into()).await {
            Err(Fault::Refused(_)) if purpose == Use::Usage => {
                return behind("D1 has no row writes to spare for it yet", Flushed::AsMuchAsIsDue);
            }
            Err(Fault::Refused(_)) => {
                return behind("D1 is nearly out of row writes or space", Flushed::TooLittle);
            }
            written => written?,
        };
        ask::<()>(backends, Call::Drop(buckets.into_iter().map(|bucket| bucket.id).collect())).await?;
        rounds += 1;
    }
}

/// The most that the buckets write. A line that D1 lacks is a row and one or two index entries.
fn rows_of(buckets: &[Bucket]) -> u64 {
    let tallies = || buckets.iter().map(|bucket| &bucket.tally);
    let lines = BTreeSet::from_iter(tallies().flat_map(|tally| &tally.lines).map(Line::place));
    let stats =
        BTreeSet::from_iter(tallies().flat_map(|tally| &tally.stats).map(|(day, name, _)| (day, name)));
    let of_lines: usize = lines.iter().map(|(_, _, key)| if key.is_empty() { 2 } else { 3 }).sum();
    (of_lines + stats.len() + buckets.len()) as u64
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

/// Removes what is past its retention, with at most so many `lines` of usage.
pub fn expiry(backends: &Backends, lines: u64) -> [Statement; 3] {
    let now = backends.now();
    let days_ago = |days| day_of(now).saturating_sub(days);
    [
        Statement::new("DELETE FROM ledger WHERE at < ?1").bind(now.saturating_sub(2 * BUCKET_LIFE)),
        // What says that a day's usage may be short stays as long as that usage.
        Statement::new("DELETE FROM daily_stats WHERE day < ?1 AND (day < ?2 OR name NOT LIKE 'usage.%')")
            .bind(days_ago(STATS_RETENTION_DAYS))
            .bind(days_ago(backends.settings.usage_retention_days)),
        // The oldest two days at a time, so that lowering the retention cannot spend the write quota at once.
        expired_usage("DELETE", backends, lines),
    ]
}

/// Gives the `count` of the usage rows that `expiry` deletes.
pub fn count_expired(backends: &Backends, lines: u64) -> Statement {
    expired_usage("SELECT count(*) AS count", backends, lines)
}

fn expired_usage(verb: &str, backends: &Backends, lines: u64) -> Statement {
    Statement::new(format!(
        "{verb} FROM usage WHERE (shop, day, key) IN (SELECT shop, day, key FROM usage
           WHERE day < ?1 AND day <= (SELECT min(day) + 1 FROM usage) ORDER BY day LIMIT ?2)"
    ))
    .bind(day_of(backends.now()).saturating_sub(backends.settings.usage_retention_days))
    .bind(lines.min(NEVER))
}
