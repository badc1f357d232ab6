//! The usage flush with 10,000 active shops.

use serde_json::{Value, json};
use weir::ports::ObjectClass;
use weir::time::{DAY, HOUR, MINUTE, day_of};

use crate::fakes::{Cluster, MIDNIGHT, admin, get, json};

const SHOPS: u64 = 10_000;

/// One request for each shop, reported as isolates would; then the next cron run.
fn quarter_hour(cluster: &Cluster) {
    let now = cluster.world.clock.now();
    for first in (0..SHOPS).step_by(500) {
        let line = |shop| json!({ "day": day_of(now), "shop": format!("s{shop:05}.test"), "key": "", "requests": 1, "refused": 0, "bytes": 1, "last_at": now });
        let tally = json!({ "lines": Vec::from_iter((first..first + 500).map(line)), "stats": [] });
        let report = json!({ "Report": { "reporter": "others", "number": now + first, "tally": tally } });
        cluster.world.call_object(ObjectClass::Meter, "usage", &report.to_string()).unwrap();
    }
    cluster.world.clock.advance(15 * MINUTE);
    cluster.cron();
}

fn in_d1(cluster: &Cluster) -> u64 {
    cluster
        .world
        .database
        .0
        .query_row("SELECT coalesce(sum(requests), 0) FROM usage", [], |row| row.get(0))
        .unwrap()
}

fn stats(cluster: &Cluster) -> Value {
    json(&cluster.send(0, admin("GET", "/cache/stats", "")))["stats"].take()
}

fn says_it_is_behind(cluster: &Cluster) -> [bool; 2] {
    let is_logged = cluster.world.logs.take().iter().any(|line| line.contains("usage-behind"));
    let waiting_since = stats(cluster)["usageWaitingSince"].take();
    [is_logged, waiting_since.is_string()]
}

#[test]
fn on_the_paid_plan_every_run_keeps_up() {
    let cluster = Cluster::new(1, &[("PLAN", "paid")], MIDNIGHT + HOUR, 1);
    for run in 1..=3 {
        quarter_hour(&cluster);
        assert_eq!(in_d1(&cluster), run * SHOPS);
    }
    assert_eq!(says_it_is_behind(&cluster), [false, false]);
}

#[test]
fn on_the_free_plan_it_leaves_the_day_to_other_work_says_so_and_loses_nothing() {
    let cluster = Cluster::new(1, &[], MIDNIGHT + HOUR, 1);
    (0..11).for_each(|_| quarter_hour(&cluster));
    assert_eq!((in_d1(&cluster), says_it_is_behind(&cluster)), (0, [true, true]));
    let usage = json(&cluster.send(0, admin("GET", "/usage?shop=s09999.test", "")));
    assert_eq!((&usage["usage"][0]["requests"], &usage["complete"]), (&json!(11), &json!(true)));

    let cron_until = |moment| {
        while cluster.world.clock.now() < moment {
            cluster.world.clock.advance(15 * MINUTE);
            cluster.cron();
        }
    };
    cron_until(MIDNIGHT + 13 * HOUR);
    assert!((6000..=16_000).contains(&in_d1(&cluster)), "its share of half a day: {}", in_d1(&cluster));
    cron_until(MIDNIGHT + DAY - HOUR);
    assert!((60_000..75_000).contains(&cluster.world.database.0.total_changes()), "overdue, up to its line");
    cron_until(MIDNIGHT + DAY + HOUR);
    assert_eq!((in_d1(&cluster), stats(&cluster)["usageWaitingSince"].is_null()), (11 * SHOPS, true));
}

#[test]
fn an_isolate_that_serves_many_shops_in_turn_does_not_report_without_a_break() {
    let cluster = Cluster::new(1, &[("PLAN", "paid"), ("KV_DAILY_WRITES", "0")], MIDNIGHT, 1);
    let read_all = || {
        for shop in 0..600 {
            cluster.send(0, get(&format!("/api/config?shop=s{shop}.test")));
        }
        cluster.world.clock.advance(100);
    };
    read_all();
    let before = cluster.world.object_calls.get();
    (0..40).for_each(|_| read_all());
    assert!(cluster.world.object_calls.get() - before <= 3);
    let usage = json(&cluster.send(0, admin("GET", "/usage?shop=s599.test", "")));
    assert_eq!(usage["usage"][0]["requests"], 41);
}

#[test]
fn more_expired_usage_than_a_day_can_delete_goes_over_several_and_holds_up_no_other_expiry() {
    // The plan, the rows that the first day has spent already, and the thousands of lines left after each day.
    for (plan, spent, expected) in [("free", 0, [16, 2]), ("free", 58_000, [29, 15]), ("paid", 0, [0, 0])] {
        let cluster = Cluster::new(1, &[("PLAN", plan)], MIDNIGHT + HOUR, 1);
        assert!(cluster.world.book("Change", spent));
        let database = &cluster.world.database.0;
        let old =
            "WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 30000)
            INSERT INTO usage SELECT 's' || n, n % 2, '', 1, 0, 0, 0 FROM numbers;
            INSERT INTO webhook_deliveries (id, at) VALUES ('old', 0)";
        database.execute_batch(old).unwrap();
        let left = [0, DAY].map(|wait| {
            cluster.world.clock.advance(wait);
            cluster.cron();
            let deliveries =
                database.query_row("SELECT count(*) FROM webhook_deliveries", [], |row| row.get(0));
            assert_eq!(deliveries, Ok(0), "{plan}");
            in_d1(&cluster).div_ceil(1000)
        });
        assert_eq!(left, expected, "{plan} {spent}");
    }
}
