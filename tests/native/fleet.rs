//! A stretch of the fleet's day, which `npm run bench -- --only fleet` measures whole.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::json;
use weir::quota::Resource;
use weir::settings::Plan;
use weir::sql::Statement;
use weir::time::{DAY, HOUR, MINUTE};

use crate::fakes::{Cluster, MIDNIGHT, Sqlite, admin, get, json, request};

const REQUESTS_IN_AN_HOUR: u64 = 100_000 / 24;

/// The fleet's first hour, when nothing is cached: 5,000 shops with a long tail and a key each, on 30 isolates.
/// D1's row writes are not held to a pace, since a shop's first read records it for good.
#[test]
fn a_keyed_hour_keeps_to_the_pace_of_kvs_and_the_objects_quotas_and_its_account_is_exact() {
    let cluster = Cluster::new(31, &[], MIDNIGHT - 12 * HOUR, 1);
    let (world, mut random) = (&cluster.world, fastrand::Rng::with_seed(22));
    world.database.count_indexes();
    let mut arrivals = Vec::from_iter((0..REQUESTS_IN_AN_HOUR).map(|index| {
        let shop = format!("s{}.test", 5001_f64.powf(random.f64()) as u32);
        (MIDNIGHT + random.u64(..HOUR), random.usize(1..=30), shop, index % 3 != 2)
    }));
    arrivals.sort();
    let mut keys = BTreeMap::new();
    for (_, _, shop, _) in &arrivals {
        keys.entry(shop).or_insert_with(|| {
            let made = cluster.send(0, admin("POST", "/keys", &format!(r#"{{"shop":"{shop}"}}"#)));
            json(&made)["publicKey"].as_str().unwrap().to_owned()
        });
    }
    world.clock.advance(MIDNIGHT - world.clock.now());

    // Nor are KV's permits, each a call and a row: this hour takes most of the day's.
    let permits = || world.kv.writes.borrow().values().map(|writes| u64::from(*writes)).sum::<u64>();
    let counts = || {
        [world.kv.reads.get(), world.object_calls.get() - permits(), world.object_rows_written() - permits()]
    };
    let (before, rows_before, mut cron_at) = (counts(), world.database.0.total_changes(), MIDNIGHT);
    for (at, isolate, shop, is_read) in &arrivals {
        world.clock.advance(at.saturating_sub(world.clock.now()));
        if *at >= cron_at {
            cluster.cron();
            cron_at += 15 * MINUTE;
        }
        let sent = match is_read {
            true => get(&format!("/api/config?shop={shop}&key={}", keys[shop])),
            false => request("POST", "/api/heartbeat", &[], &format!(r#"{{"shop":"{shop}"}}"#)),
        };
        assert_eq!(cluster.send(*isolate, sent).status, 200);
    }
    let limits =
        [(Resource::KvReads, 100), (Resource::ObjectRequests, 90), (Resource::ObjectRowsWritten, 90)];
    for ((resource, percent), (after, before)) in limits.into_iter().zip(counts().into_iter().zip(before)) {
        let in_a_day = (after - before) * (DAY / HOUR);
        assert!(in_a_day <= resource.daily(Plan::Free) * percent / 100, "{resource:?}: {in_a_day} a day");
    }

    world.clock.advance(MINUTE);
    let beating = BTreeSet::from_iter(arrivals.iter().filter(|arrival| !arrival.3).map(|arrival| &arrival.2));
    assert_eq!(json(&cluster.send(0, admin("GET", "/weir/fleet", "")))["states"]["live"], beating.len());

    // Each isolate's last counts wait for its next request.
    world.clock.advance(15 * MINUTE);
    (1..=30).for_each(|isolate| drop(cluster.send(isolate, get("/api/client.js"))));
    world.clock.advance(MINUTE);
    let stats = json(&cluster.send(0, admin("GET", "/cache/stats", "")));
    let written = world.database.0.total_changes() - rows_before;
    assert_eq!(stats["stats"]["quotas"]["d1RowsWritten"]["used"], written);
}

/// `docs/quotas.md` gives these figures.
#[test]
fn a_free_day_changes_4400_records_and_takes_them_all_back() {
    let cluster = Cluster::new(1, &[("CONFIG_ORIGIN_URL", "")], MIDNIGHT - 12 * HOUR, 1);
    let (world, shop) = (&cluster.world, |number: u64| format!("s{number}.test"));
    world.database.count_indexes();
    let push = |hundred: u64, value: u64| {
        let records =
            (100 * hundred..100 * (hundred + 1)).map(|number| json!({ "id": shop(number), "value": value }));
        let batch = json!({ "records": Vec::from_iter(records) }).to_string();
        let status = cluster.send(0, admin("POST", "/records/config", &batch)).status;
        world.clock.advance(MINUTE);
        status == 200
    };
    assert!((0..50).all(|hundred| push(hundred, 1)));
    world.clock.advance(DAY);

    let before = world.database.0.total_changes();
    let written = || world.database.0.total_changes() - before;
    let changed = 100 * (0..50).take_while(|hundred| push(*hundred, 2)).count() as u64;
    assert_eq!((changed, written() / changed), (4400, 7));
    for number in 0..changed {
        let undo = admin("POST", &format!("/weir/history/config/{}", shop(number)), r#"{"revision":1}"#);
        assert_eq!(cluster.send(0, undo).status, 200, "{number}");
    }
    assert!(written() < 90_000, "{} rows", written());
}

#[test]
fn the_fake_counts_index_entries_as_d1_does() {
    let database = Sqlite::migrated();
    database.count_indexes();
    let cases = [
        ("INSERT INTO usage VALUES ('a', 1, '', 1, 0, 0, 0)", 2),
        ("INSERT INTO usage VALUES ('a', 1, 'key', 1, 0, 0, 0)", 3),
        ("INSERT INTO usage VALUES ('a', 1, 'key', 1, 0, 0, 0) ON CONFLICT DO UPDATE SET requests = 2", 1),
        ("UPDATE usage SET day = 2 WHERE key = 'key'", 3),
        ("DELETE FROM usage WHERE shop = 'a'", 2),
        ("INSERT INTO names (collection, name, id) VALUES ('c', 'a', 'a'), ('c', 'B', 'a')", 6),
    ];
    for (sql, rows) in cases {
        assert_eq!(database.batch(&[Statement::new(sql)]).unwrap()[0].written, rows, "{sql}");
    }
}
