//! On the free plan one call charges a key and carries its isolate's report.

use serde_json::Value;
use weir::time::{DAY, HOUR, MINUTE, SECOND};

use crate::fakes::{Cluster, MIDNIGHT, Release, admin, get, json, request};

/// The path of a read with a new key of the shop.
fn keyed(cluster: &Cluster, shop: &str, per_day: u64) -> String {
    let given = serde_json::json!({ "shop": shop, "rateLimitPerDay": per_day }).to_string();
    format!(
        "/api/config?shop={shop}&key={}",
        json(&cluster.send(0, admin("POST", "/keys", &given)))["publicKey"].as_str().unwrap()
    )
}

/// The requests and bytes of all lines, and the requests whose bytes are not in.
fn usage(cluster: &Cluster) -> [u64; 3] {
    let usage = json(&cluster.send(0, admin("GET", "/usage?limit=1000", "")));
    assert_eq!(usage["complete"], true);
    let sum = |field| {
        usage["usage"].as_array().unwrap().iter().filter_map(|line: &Value| line[field].as_u64()).sum()
    };
    [sum("requests"), sum("bytes"), usage["requestsWithoutBytes"].as_u64().unwrap()]
}

/// Half an hour at the fleet's pace on isolates 1 to 30: 1,400 reads of 2 bytes, and 700 heartbeats. Gives the calls.
fn busy_half_hour(cluster: &Cluster) -> u64 {
    let world = &cluster.world;
    let paths = Vec::from_iter((0..300).map(|shop| keyed(cluster, &format!("s{shop}.test"), 10_000)));
    let before = world.object_calls.get();
    for step in 0..2100 {
        let (isolate, shop) = (1 + world.chaos.below(30) as usize, world.chaos.below(300) as usize);
        let sent = match step % 3 {
            0 => request("POST", "/api/heartbeat", &[], &format!(r#"{{"shop":"s{shop}.test"}}"#)),
            _ => get(&paths[shop]),
        };
        assert_eq!(cluster.send(isolate, sent).status, 200);
        world.clock.advance(864);
    }
    world.clock.advance(MINUTE);
    world.object_calls.get() - before
}

fn fleet() -> Cluster {
    Cluster::new(31, &[("KV_DAILY_WRITES", "0")], MIDNIGHT + 12 * HOUR, 1)
}

#[test]
fn a_busy_fleet_makes_fewer_calls_than_requests_and_loses_no_request_with_its_isolates() {
    let mut cluster = fleet();
    let calls = busy_half_hour(&cluster);
    assert!(calls <= 2100 * 9 / 10, "{calls} calls");
    let [requests, bytes, unsized_requests] = usage(&cluster);
    assert_eq!((requests, bytes + 2 * unsized_requests), (1400, 2800));
    assert!((1..=30).contains(&unsized_requests), "each isolate's last read");

    (0..31).for_each(|isolate| cluster.restart(isolate, 0));
    cluster.world.clock.advance(2 * HOUR);
    cluster.cron();
    assert_eq!(usage(&cluster), [1400, bytes, unsized_requests]);
    let in_d1: u64 =
        cluster.world.database.0.query_row("SELECT sum(requests) FROM usage", [], |row| row.get(0)).unwrap();
    assert_eq!(in_d1, 1400);
}

#[test]
fn a_report_that_comes_after_its_requests_have_gone_to_d1_adds_only_their_bytes() {
    let cluster = fleet();
    busy_half_hour(&cluster);
    cluster.world.clock.advance(2 * HOUR);
    cluster.cron();
    (1..=30).for_each(|isolate| drop(cluster.send(isolate, get("/api/client.js"))));
    cluster.world.clock.advance(MINUTE);
    assert_eq!(usage(&cluster), [1400, 2800, 0]);
}

#[test]
fn windows_hold_when_their_keys_are_shelved_and_the_meter_loses_its_memory() {
    let cluster = Cluster::new(2, &[], MIDNIGHT + HOUR, 1);
    let paths = Vec::from_iter((0..400).map(|shop| keyed(&cluster, &format!("s{shop}.test"), 2)));
    let round = |isolate| {
        cluster.world.clock.advance(30 * SECOND);
        let mut statuses = Vec::from_iter(paths.iter().map(|path| cluster.send(isolate, get(path)).status));
        statuses.dedup();
        statuses
    };
    assert_eq!([round(0), round(1), round(0)], [[200], [200], [429]]);
    assert!(cluster.world.objects.borrow()["usage"].storage.rows_written.get() < 1200 * 12 / 10);
    cluster.world.clock.advance(DAY);
    assert_eq!(round(1), [200]);
}

#[test]
fn what_a_key_spent_under_a_release_still_counts_after_the_deploy() {
    for release in Release::ALL {
        let cluster = Cluster::new(2, &[], MIDNIGHT + HOUR, 1);
        cluster.world.deploy_over(Some(release));
        let path = keyed(&cluster, "a.test", 3);
        assert_eq!([0, 1].map(|isolate| cluster.send(isolate, get(&path)).status), [200, 200]);
        cluster.world.clock.advance(MINUTE);
        // A release saves the shared Meter's row without the fields that it does not know.
        let mut objects = cluster.world.objects.borrow_mut();
        let meter = objects.get_mut("usage").unwrap();
        let mut state: Value = serde_json::from_slice(&meter.storage.rows.borrow()["usage:1"]).unwrap();
        state.as_object_mut().unwrap().remove("keys");
        meter.storage.rows.borrow_mut().insert("usage:1".to_owned(), state.to_string().into_bytes());
        meter.evict();
        drop(objects);

        cluster.world.deploy_over(None);
        assert_eq!([0, 1].map(|isolate| cluster.send(isolate, get(&path)).status), [200, 429], "{release:?}");
    }
}

#[test]
fn a_request_that_is_charged_ahead_and_then_refused_is_not_counted_though_its_isolate_dies() {
    let mut cluster = Cluster::new(2, &[], MIDNIGHT + HOUR, 1);
    cluster.world.chaos.far_trip.set(100);
    let path = keyed(&cluster, "a.test", 100);
    assert_eq!(cluster.send(1, get(&path)).status, 200);
    let (_, key) = path.split_once("key=").unwrap();
    assert_eq!(cluster.send(0, admin("DELETE", &format!("/keys/{key}"), "")).status, 200);
    cluster.world.clock.advance(2 * MINUTE);
    assert_eq!(cluster.send(1, get(&path)).status, 401);
    cluster.world.clock.advance(SECOND);
    cluster.restart(1, 0);
    assert_eq!(usage(&cluster), [1, 2, 0]);
}

#[test]
fn a_read_that_fails_after_it_was_let_in_is_counted_by_its_report() {
    for plan in ["free", "paid"] {
        let cluster = Cluster::new(
            1,
            &[("PLAN", plan), ("COLLECTIONS", r#"{"notes":{"private_fields":"/a"}}"#)],
            MIDNIGHT + HOUR,
            1,
        );
        let pushed = r#"{"records":[{"id":"1","shop":"a.test","base64":"aGk=","contentType":"text/plain"}]}"#;
        assert_eq!(cluster.send(0, admin("POST", "/records/notes", pushed)).status, 200);
        let path = keyed(&cluster, "a.test", 100).replace("/config?", "/records/notes/1?");
        assert_eq!(cluster.send(0, get(&path)).status, 403);
        assert_eq!(usage(&cluster), [1, 0, 0], "{plan}");
    }
}
