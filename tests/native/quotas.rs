//! Optional work stops before D1's and the objects' daily quotas do.

use serde_json::json;
use weir::http::Response;
use weir::ports::ObjectClass;
use weir::time::{DAY, HOUR, MINUTE, SECOND, day_of};

use crate::fakes::{Cluster, MIDNIGHT, admin, get, json, request};

/// Sends a heartbeat whose report is too long for the Meter. Says whether it was written to D1.
fn beat(cluster: &Cluster, isolate: usize, shop: &str) -> bool {
    let report = json!({ "shop": shop, "notes": "x".repeat(2000) });
    cluster.send(isolate, request("POST", "/api/heartbeat", &[], &report.to_string()));
    let sql = "SELECT coalesce(last_seen, 0) FROM shops WHERE shop = ?1";
    cluster.world.database.0.query_row(sql, [shop], |row| row.get::<_, u64>(0)).unwrap()
        == cluster.world.clock.now()
}

#[test]
fn long_reports_stop_at_their_daily_cap_and_leave_room_for_purges_and_fills() {
    let cluster = Cluster::new(2, &[], MIDNIGHT + 12 * HOUR - 6 * MINUTE, 1);
    assert!(beat(&cluster, 0, "b.test"));
    cluster.world.clock.advance(6 * MINUTE);
    assert_eq!(
        [24_000, 23_999].map(|rows| cluster.world.book("Timestamp", rows)),
        [false, true],
        "half a day's pace of 40% of the quota, less that heartbeat"
    );
    cluster.send(1, get("/api/health"));
    cluster.send(0, admin("PUT", "/records/config/b.test", "{}"));
    assert!(!beat(&cluster, 1, "b.test"));
    assert_eq!(cluster.send(1, admin("POST", "/invalidate", r#"{"all":true}"#)).status, 200);
    cluster.send(1, get("/api/config?shop=c.test"));
    assert_eq!(cluster.send(0, get("/api/config?shop=c.test")).headers.get("x-cache-tier"), Some("d1"));
    cluster.world.clock.advance(12 * HOUR);
    assert!(beat(&cluster, 1, "b.test"));
}

#[test]
fn the_stats_tell_fills_that_have_had_their_share_from_a_quota_that_is_nearly_spent() {
    let cluster = Cluster::new(1, &[], MIDNIGHT + HOUR, 1);
    let shedding_after = |purpose, rows| {
        assert!(cluster.world.book(purpose, rows));
        let stats = json(&cluster.send(0, admin("GET", "/cache/stats", "")));
        ["fills", "d1"].map(|name| stats["stats"]["shedding"][name] == true)
    };
    assert_eq!(shedding_after("Fill", 54_000), [false, false]);
    assert_eq!(shedding_after("Fill", 995), [true, false]);
    assert_eq!(shedding_after("Change", 25_005), [true, true]);
}

#[test]
fn a_keys_limits_are_reset_as_long_as_purges_go_on_and_a_refusal_resets_nothing() {
    for (spent, expected) in [(92_000, [200, 200]), (96_000, [429, 429])] {
        let cluster = Cluster::new(2, &[], MIDNIGHT + HOUR, 1);
        let made = json(&cluster.send(0, admin("POST", "/keys", r#"{"shop":"a.test","rateLimitPerDay":1}"#)));
        let key = made["publicKey"].as_str().unwrap();
        let read = |isolate| cluster.send(isolate, get(&format!("/api/config?shop=a.test&key={key}"))).status;
        assert_eq!(read(0), 200);
        assert!(cluster.world.book("Revocation", spent));
        cluster.send(0, get("/api/health"));
        let reset = cluster.send(0, admin("POST", &format!("/keys/{key}/reset-limits"), ""));
        assert_eq!([reset.status, read(1)], expected, "at {spent}");
    }
}

#[test]
fn near_a_quota_every_isolate_sheds_optional_work_until_midnight() {
    let mut cluster = Cluster::new(2, &[], MIDNIGHT + HOUR, 1);
    assert!(beat(&cluster, 0, "a.test"));
    let stats =
        ["quota.d1RowsWritten", "quota.objectRequests"].map(|name| json!([day_of(MIDNIGHT), name, 80_000]));
    let report =
        json!({ "Report": { "reporter": "others", "number": 1, "tally": { "lines": [], "stats": stats } } });
    cluster.world.call_object(ObjectClass::Meter, "usage", &report.to_string()).unwrap();
    cluster.world.clock.advance(6 * MINUTE);

    cluster.restart(1, 0);
    let world = cluster.world.clone();
    let before = (world.database.0.total_changes(), world.object_calls.get());
    let answers: Vec<_> =
        (0..3).map(|_| cluster.send(1, get("/page")).headers.get("x-cache").unwrap().to_owned()).collect();
    assert_eq!(answers, ["MISS-NOT-HOT", "MISS-NOT-HOT", "MISS-CACHED"], "counted in the isolate instead");
    world.clock.advance(30 * SECOND);
    assert_eq!(
        (world.database.0.total_changes(), world.object_calls.get()),
        (before.0, before.1 + 1),
        "only the KV permit"
    );
    assert!(!beat(&cluster, 1, "a.test"));
    assert_eq!(cluster.send(1, admin("PUT", "/records/config/a.test", "1")).status, 200);

    world.clock.advance(DAY);
    assert!(beat(&cluster, 1, "a.test"));
}

#[test]
fn once_records_have_had_their_share_of_kv_an_isolate_asks_the_gate_once_an_hour() {
    let cluster = Cluster::new(1, &[("KV_DAILY_WRITES", "20")], MIDNIGHT, 1);
    let world = &cluster.world;
    let asks_in = |hours: u64| {
        let asked_at = || world.objects.borrow().get("0").map(|gate| gate.called_at);
        let asks = (0..60 * hours).filter(|_| {
            let before = asked_at();
            cluster.send(0, get(&format!("/api/config?shop=s{}.test", world.clock.now())));
            world.clock.advance(MINUTE);
            asked_at() != before
        });
        asks.count()
    };
    asks_in(18);
    assert_eq!(asks_in(6), 6);
    assert!(asks_in(1) > 10, "the next day begins afresh");
}

#[test]
fn a_steady_isolate_reports_once_in_20_seconds() {
    let cluster = Cluster::new(1, &[], MIDNIGHT, 1);
    for _ in 0..3600 {
        cluster.send(0, get("/api/client.js"));
        cluster.world.clock.advance(SECOND);
    }
    assert!(
        (175..=190).contains(&cluster.world.object_calls.get()),
        "{} reports",
        cluster.world.object_calls.get()
    );
}

#[test]
fn a_config_that_the_origin_has_dropped_stays_404_while_writes_are_shed() {
    // Past 90% not even its purge is written, so each isolate finds out for itself, and remembers.
    for (rows_written, isolates) in [(80_000, 0..3), (95_000, 0..1)] {
        let cluster = Cluster::new(3, &[], MIDNIGHT + HOUR, 1);
        let (world, path) = (cluster.world.clone(), "/api/config?shop=a.test");
        (0..3).for_each(|isolate| drop(cluster.send(isolate, get(path))));
        spend_rows(&cluster, rows_written);
        *world.origin.borrow_mut() = Box::new(|_| Response::empty(404));
        world.clock.advance(6 * MINUTE);
        assert_eq!(cluster.send(0, get(path)).headers.get("x-cache"), Some("STALE"));

        for _ in 0..5 {
            world.clock.advance(2 * MINUTE);
            assert!(
                isolates.clone().all(|isolate| cluster.send(isolate, get(path)).status == 404),
                "at {rows_written}"
            );
        }
        let rows: u64 =
            world.database.0.query_row("SELECT count(*) FROM records", [], |row| row.get(0)).unwrap();
        assert_eq!(rows, 1, "its removal is shed");
        *world.origin.borrow_mut() = Box::new(|_| Response::of(200, "application/json", "{}"));
        world.clock.advance(2 * MINUTE);
        assert_eq!(cluster.send(0, get(path)).status, 200, "the same config may come back");
    }
}

/// Three isolates hold a config whose max age has passed. `answer` gives what one of them serves while the origin says `status`.
fn with_an_old_config() -> (Cluster, impl Fn(&Cluster, usize, u16) -> u16) {
    let cluster = Cluster::new(3, &[], MIDNIGHT + HOUR, 1);
    let answer = |cluster: &Cluster, isolate, status| {
        *cluster.world.origin.borrow_mut() =
            Box::new(move |_| Response::of(status, "application/json", "{}"));
        cluster.world.clock.advance(70 * SECOND);
        cluster.send(isolate, get("/api/config?shop=a.test"));
        cluster.world.clock.advance(SECOND);
        cluster.send(isolate, get("/api/config?shop=a.test")).status
    };
    (0..3).for_each(|isolate| assert_eq!(answer(&cluster, isolate, 200), 200));
    cluster.world.clock.advance(6 * MINUTE);
    (cluster, answer)
}

fn spend_rows(cluster: &Cluster, rows_written: u64) {
    let (world, day) = (&cluster.world, day_of(MIDNIGHT));
    let tally = json!({ "lines": [], "stats": [[day, "quota.d1RowsWritten", rows_written]] });
    let report = json!({ "Report": { "reporter": "others", "number": 1, "tally": tally } });
    world.call_object(ObjectClass::Meter, "usage", &report.to_string()).unwrap();
    world.database.0.execute("UPDATE purge_state SET d1_scarce_day = ?1", [day]).unwrap();
}

#[test]
fn a_404_leaves_a_config_to_stand_in_though_its_mark_is_shed() {
    for rows_written in [80_000, 95_000] {
        let (cluster, answer) = with_an_old_config();
        spend_rows(&cluster, rows_written);
        let answers = [404, 502, 404, 502].map(|status| answer(&cluster, 0, status));
        assert_eq!(answers, [404, 200, 404, 200], "at {rows_written}");
        assert_eq!(answer(&cluster, 1, 502), 200, "at {rows_written}");
        cluster.world.clock.advance(10 * MINUTE);
        assert_eq!(answer(&cluster, 0, 502), 502, "at {rows_written}");

        cluster.world.clock.advance(DAY);
        assert_eq!(
            [(1, 200), (0, 502)].map(|(isolate, status)| answer(&cluster, isolate, status)),
            [200, 200]
        );
    }
}

#[test]
fn a_410_stays_final_after_a_404_though_nothing_can_be_written() {
    let (cluster, answer) = with_an_old_config();
    spend_rows(&cluster, 95_000);
    assert_eq!([410, 404, 502].map(|status| answer(&cluster, 0, status)), [404, 404, 502]);
}

#[test]
fn a_404s_mark_is_taken_back_though_fills_are_shed() {
    let (cluster, answer) = with_an_old_config();
    assert_eq!(answer(&cluster, 0, 404), 404);
    spend_rows(&cluster, 85_000);
    assert_eq!(answer(&cluster, 0, 200), 200);
    cluster.world.clock.advance(DAY);
    cluster.cron();
    let export = json(&cluster.send(1, admin("GET", "/records/config", "")));
    assert_eq!(export["records"].as_array().unwrap().len(), 1);
}
