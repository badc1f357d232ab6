//! The minutes after a deploy, when today's code meets a release's objects, isolates and copies.

use serde_json::Value;
use weir::cache::envelope;
use weir::http::Response;
use weir::ports::ObjectClass;
use weir::time::{HOUR, MINUTE, day_of};

use crate::fakes::{Cluster, MIDNIGHT, Release, admin, get, json, request};

/// Makes the calls that both releases know, with one side of each on `release`, and checks what they did.
fn use_every_object(release: Release) -> Cluster {
    let cluster =
        Cluster::new(2, &[("METER_FAIL_CLOSED", "true"), ("SHOPIFY_API_SECRET", "hush")], MIDNIGHT + HOUR, 1);
    cluster.world.deploy_over(Some(release));
    let created =
        json(&cluster.send(0, admin("POST", "/keys", r#"{"shop":"a.test","rateLimitPerMinute":2}"#)));
    let key = created["publicKey"].as_str().unwrap();
    let read = |isolate| cluster.send(isolate, get(&format!("/api/config?shop=a.test&key={key}"))).status;
    assert_eq!([read(0), read(1), read(0)], [200, 200, 429]);
    assert_eq!(cluster.send(0, admin("POST", &format!("/keys/{key}/reset-limits"), "")).status, 200);
    assert_eq!(read(0), 200);
    for isolate in [0, 1, 0] {
        cluster.send(isolate, get("/page"));
    }
    cluster.world.clock.advance(2 * MINUTE);
    assert_eq!(cluster.send(1, get("/page")).headers.get("x-cache-tier"), Some("kv"));

    let usage = || json(&cluster.send(0, admin("GET", "/usage", "")))["usage"][0]["requests"].clone();
    assert_eq!(usage(), 3);
    cluster.cron();
    let in_d1: u64 =
        cluster.world.database.0.query_row("SELECT requests FROM usage", [], |row| row.get(0)).unwrap();
    assert_eq!((in_d1, usage()), (3, 3.into()));
    assert_eq!(cluster.send(0, crate::fakes::webhook("shop/redact", "a.test", None)).status, 200);

    let stats = json(&cluster.send(0, admin("GET", "/cache/stats", "")))["stats"].take();
    assert_eq!(stats["kvWrites"]["used"], 2);
    assert_eq!(stats["unavailable"], serde_json::json!([]));
    cluster
}

#[test]
fn every_call_to_an_object_works_while_one_side_runs_the_first_release() {
    let cluster = use_every_object(Release::First);
    let logs = cluster.world.logs.borrow();
    assert!(
        logs.iter().all(|line| line.contains("Summarise")),
        "only a call with a fallback may be refused: {logs:?}"
    );
}

#[test]
fn no_call_is_refused_while_one_side_runs_the_second_release() {
    let cluster = use_every_object(Release::Second);
    let world = &cluster.world;

    // A large push books its rows in the usage buffer.
    let records =
        Value::from_iter((0..100).map(|id| serde_json::json!({ "id": format!("{id}.test"), "value": id })));
    let batch = serde_json::json!({ "records": records }).to_string();
    assert_eq!(cluster.send(0, admin("POST", "/records/config", &batch)).status, 200);

    // A site's purge asks the Gate for its rows.
    let tagged = || Response::of(200, "text/html", "page").with("cache-tag", "news");
    *world.origin.borrow_mut() = Box::new(move |request| match &*request.method {
        "POST" => Response::empty(204).with("cache-group-invalidation", r#""news""#),
        _ => tagged(),
    });
    let tier = || cluster.send(0, get("/news")).headers.get("x-cache-tier").unwrap().to_owned();
    assert_eq!([(); 4].map(|()| tier()), ["origin", "origin", "origin", "memory"]);
    cluster.send(0, request("POST", "/edit", &[], ""));
    assert_eq!(tier(), "origin");

    // The buffer keeps the cookies that caused bypasses.
    cluster.send(0, request("GET", "/page", &[("cookie", "member=1")], ""));
    world.clock.advance(MINUTE);
    let stats = json(&cluster.send(0, admin("GET", "/cache/stats", "")))["stats"].take();
    assert_eq!(stats["bypassCookies"], serde_json::json!([{ "name": "member", "requests": 1 }]));
    assert_eq!(*world.logs.borrow(), Vec::<String>::new());
}

#[test]
fn a_deletion_says_that_it_may_have_left_heartbeats_and_a_repeat_takes_them() {
    let cluster = Cluster::new(1, &[], MIDNIGHT + HOUR, 1);
    let push = || assert!(cluster.send(0, admin("PUT", "/records/config/a.test", "{}")).status < 300);
    let delete = || assert!(cluster.send(0, admin("DELETE", "/shops/a.test", "")).status < 300);
    push();
    cluster.world.deploy_over(Some(Release::Second));
    assert_eq!(cluster.send(0, request("POST", "/api/heartbeat", &[], r#"{"shop":"a.test"}"#)).status, 200);
    delete();
    let logs = cluster.world.logs.take();
    assert_eq!(logs.iter().filter(|line| line.contains("heartbeats-left")).count(), 1, "{logs:?}");

    cluster.world.deploy_over(None);
    delete();
    push();
    assert_eq!(json(&cluster.send(0, admin("GET", "/weir/shops/a.test", "")))["state"], "never");
}

#[test]
fn a_page_that_was_stored_with_an_unread_tag_header_is_purged_by_that_tag() {
    let mut cluster = Cluster::new(1, &[("MIN_VISITS_TO_CACHE", "1")], MIDNIGHT, 1);
    let world = cluster.world.clone();
    world.has_edge.set(false);
    *world.origin.borrow_mut() = Box::new(|_| Response::of(200, "text/html", "page").with("xkey", "sale"));
    cluster.send(0, get("/page"));
    world.clock.advance(MINUTE);
    for stored in world.kv.versions.borrow_mut().values_mut().flatten() {
        let mut entry = envelope::open(&stored.value).unwrap();
        entry.head.tags.retain(|tag| tag.user_name().is_none());
        stored.value = envelope::seal(&entry);
    }
    cluster.restart(0, 0);
    let tier = || cluster.send(0, get("/page")).headers.get("x-cache-tier").unwrap().to_owned();
    assert_eq!(tier(), "kv");
    cluster.send(0, admin("POST", "/invalidate", r#"{"tags":["sale"]}"#));
    assert_eq!(tier(), "origin");
}

#[test]
fn the_days_spending_outlasts_a_deploy_in_either_direction() {
    let cluster = Cluster::new(1, &[], MIDNIGHT + HOUR, 1);
    let (world, spent) =
        (&cluster.world, serde_json::json!([day_of(MIDNIGHT), "quota.d1RowsWritten", 90_000]));
    let report = serde_json::json!({ "Report": { "reporter": "others", "number": 1, "tally": { "lines": [], "stats": [spent] } } });
    world.call_object(ObjectClass::Meter, "usage", &report.to_string()).unwrap();
    let mut objects = world.objects.borrow_mut();
    let meter = objects.get_mut("usage").unwrap();
    let mut state: Value = serde_json::from_slice(&meter.storage.rows.borrow()["usage:1"]).unwrap();
    assert!(state["spent"]["stats"].as_array().unwrap().contains(&spent), "a release reads it here");

    state
        .as_object_mut()
        .unwrap()
        .retain(|field, _| !["account", "keys", "watch", "outbox"].contains(&&**field));
    meter.storage.rows.borrow_mut().insert("usage:1".to_owned(), state.to_string().into_bytes());
    meter.evict();
    drop(objects);
    assert_eq!(cluster.send(0, admin("POST", "/keys", r#"{"shop":"a.test"}"#)).status, 429);
}

#[test]
fn a_releases_meter_books_nothing_so_its_receipts_do_not_give_an_isolate_its_room_again() {
    let cluster = Cluster::new(1, &[], MIDNIGHT + HOUR, 1);
    cluster.world.deploy_over(Some(Release::First));
    cluster.world.database.count_indexes();
    let is_taken = |batch: &u64| {
        let records =
            (0..500).map(|id| serde_json::json!({ "id": format!("s{batch}-{id}.test"), "value": 1 }));
        let body = serde_json::json!({ "records": Vec::from_iter(records) }).to_string();
        cluster.world.clock.advance(MINUTE);
        cluster.send(0, admin("POST", "/records/config", &body)).status == 200
    };
    let batches = (0..10).take_while(is_taken).count();
    let written = cluster.world.database.0.total_changes();
    assert!((15_000..=20_000).contains(&written), "{batches} batches wrote {written} rows");
}
