//! The far round trips that each kind of request waits for, counted on the mock clock.

use serde_json::json;
use weir::http::{Request, Response};
use weir::time::{HOUR, MINUTE, Millis, SECOND};

use crate::fakes::{Cluster, MIDNIGHT, Part, admin, get, json, request, text};

const TRIP: Millis = 200;
/// Long enough for an isolate to have stopped renewing its tag cache, and no longer than `MEMORY_TTL`.
const IDLE: Millis = 40 * SECOND;
const CONFIG: &str = "/api/config?shop=a.test";

fn far_apart(isolates: usize, vars: &[(&str, &str)]) -> Cluster {
    let cluster = Cluster::new(isolates, vars, MIDNIGHT + HOUR, 1);
    cluster.world.chaos.far_trip.set(TRIP);
    cluster
}

fn header<'a>(response: &'a Response, name: &str) -> &'a str {
    response.headers.get(name).unwrap_or_default()
}

/// The answer and its trips. The work behind it has ended by the time that this does.
fn timed(cluster: &Cluster, isolate: usize, request: Request) -> (Response, u64) {
    let sent_at = cluster.world.clock.now();
    let response = cluster.send(isolate, request);
    let trips = (cluster.world.clock.now() - sent_at + TRIP / 2) / TRIP;
    cluster.world.clock.advance(2 * SECOND);
    (response, trips)
}

/// Such as "HIT kv 1".
fn visit(cluster: &Cluster, isolate: usize, target: &str) -> String {
    let (response, trips) = timed(cluster, isolate, get(target));
    format!("{} {} {trips}", header(&response, "x-cache"), header(&response, "x-cache-tier"))
}

fn store_in_kv(cluster: &Cluster, isolate: usize, target: &str) {
    let written = || cluster.world.kv.writes.borrow().values().sum::<u32>();
    let before = written();
    for _ in 0..3 {
        visit(cluster, isolate, target);
    }
    assert_eq!(written(), before + 1);
    cluster.world.clock.advance(MINUTE);
}

fn serve(cluster: &Cluster, answer: impl Fn() -> Response + 'static) {
    *cluster.world.origin.borrow_mut() = Box::new(move |_| answer());
}

#[test]
fn a_miss_waits_only_for_the_origin_once_its_location_has_the_digest() {
    let mut cluster = far_apart(2, &[]);
    store_in_kv(&cluster, 1, "/hot");
    assert_eq!(visit(&cluster, 0, "/first"), "MISS-NOT-HOT origin 2");
    cluster.world.clock.advance(IDLE);
    let reads = cluster.world.kv.reads.get();
    assert_eq!(visit(&cluster, 0, "/second"), "MISS-NOT-HOT origin 1");
    cluster.restart(0, 0);
    assert_eq!(visit(&cluster, 0, "/third"), "MISS-NOT-HOT origin 1");
    assert_eq!(cluster.world.kv.reads.get(), reads);
    assert_eq!(visit(&cluster, 0, "/hot"), "HIT kv 1");
}

#[test]
fn an_old_digest_costs_a_hit_and_never_gives_a_wrong_answer() {
    let cluster = far_apart(2, &[("MIN_VISITS_TO_CACHE", "1")]);
    visit(&cluster, 0, "/other");
    visit(&cluster, 1, "/new");
    assert_eq!(visit(&cluster, 0, "/new"), "MISS-CACHED origin 1");
    visit(&cluster, 1, "/newer");
    cluster.world.clock.advance(MINUTE);
    assert_eq!(visit(&cluster, 0, "/newer"), "HIT kv 1");
}

#[test]
fn the_digest_has_the_pages_that_were_stored_under_the_released_code() {
    let cluster = far_apart(2, &[]);
    let world = &cluster.world;
    store_in_kv(&cluster, 1, "/listed");
    world.is_mid_deploy.set(true);
    store_in_kv(&cluster, 1, "/by-a-released-isolate");
    world.is_mid_deploy.set(false);

    // As a released Gate leaves it: the list is not kept up, and the state has no word of it.
    let rows = || std::cell::RefMut::map(world.objects.borrow_mut(), |all| all.get_mut("0").unwrap());
    let list = rows().storage.rows.borrow()["stored-pages"].clone();
    store_in_kv(&cluster, 1, "/by-a-released-gate");
    rows().storage.rows.borrow_mut().insert("stored-pages".to_owned(), list);
    for row in rows().storage.rows.borrow_mut().values_mut() {
        if let Some(at) = row.windows(14).position(|window| window == b"has_listed_all") {
            row[at] = b'_';
        }
    }
    rows().evict();

    visit(&cluster, 0, "/first");
    assert_eq!(visit(&cluster, 0, "/second"), "MISS-NOT-HOT origin 1");
    for page in ["/listed", "/by-a-released-isolate", "/by-a-released-gate"] {
        assert_eq!(visit(&cluster, 0, page), "HIT kv 1", "{page}");
    }
}

#[test]
fn a_page_that_the_digest_leaves_out_still_stands_in_for_a_failing_origin() {
    let cluster = far_apart(2, &[]);
    let policy = "max-age=600, stale-if-error=86400";
    serve(&cluster, move || Response::of(200, "text/html", "page").with("cache-control", policy));
    store_in_kv(&cluster, 1, "/page");
    cluster.world.clock.advance(20 * MINUTE);
    visit(&cluster, 0, "/first");
    serve(&cluster, || Response::empty(503));
    let (response, _) = timed(&cluster, 0, get("/page"));
    assert_eq!((text(&response), header(&response, "x-cache-tier")), ("page", "kv"));
    assert_eq!(header(&response, "server-timing"), "edge;dur=0, origin;dur=200, kv;dur=200, reserve;dur=200");
}

#[test]
fn a_fill_with_an_old_stamp_is_stored_only_once_it_is_known_to_be_newer_than_the_purge() {
    let cluster = far_apart(2, &[("LOCAL_MIN_VISITS", "1")]);
    visit(&cluster, 0, "/first");
    cluster.world.clock.advance(IDLE);
    cluster.send(1, admin("POST", "/invalidate", r#"{"all":true}"#));
    let calls = cluster.world.origin_calls.get();
    assert_eq!(visit(&cluster, 0, "/page"), "MISS-CACHED origin 1");
    assert_eq!(visit(&cluster, 0, "/page"), "HIT memory 0");
    assert_eq!(cluster.world.origin_calls.get(), calls + 2);
}

#[test]
fn a_copy_past_memory_ttl_is_served_at_once_and_checked_behind() {
    let cluster = far_apart(1, &[("LOCAL_MIN_VISITS", "1"), ("MEMORY_TTL", "10"), ("RESERVE_BYTES", "0")]);
    cluster.world.has_edge.set(false);
    serve(&cluster, || Response::of(200, "text/html", "1"));
    cluster.send(0, admin("PUT", "/records/config/a.test", "1"));
    for target in ["/page", CONFIG] {
        visit(&cluster, 0, target);
    }
    // Neither change is announced by a purge.
    serve(&cluster, || Response::of(200, "text/html", "2"));
    cluster.world.database.0.execute("UPDATE records SET body = '2', etag = '\"2\"'", []).unwrap();
    cluster.world.clock.advance(10 * SECOND);
    for target in ["/page", CONFIG] {
        let answers = [(); 2].map(|()| timed(&cluster, 0, get(target)));
        let answers = answers.each_ref().map(|(response, trips)| (text(response), *trips));
        assert_eq!(answers, [("1", 0), ("2", 0)], "{target}");
    }
}

#[test]
fn a_new_isolate_starts_from_its_locations_kv_cache_and_asks_d1_meanwhile() {
    let mut cluster = far_apart(2, &[]);
    cluster.send(1, admin("PUT", "/records/config/a.test", "1"));
    store_in_kv(&cluster, 1, CONFIG);
    assert_eq!(visit(&cluster, 0, CONFIG), "HIT kv 1");
    cluster.world.clock.advance(2 * MINUTE);
    cluster.restart(0, 0);
    assert_eq!(visit(&cluster, 0, "/first"), "MISS-NOT-HOT origin 2");
    visit(&cluster, 0, "/api/config?shop=b.test");
    assert_eq!(visit(&cluster, 0, CONFIG), "HIT kv 0");

    cluster.send(1, admin("PUT", "/records/config/a.test", "2"));
    cluster.restart(0, 0);
    assert_eq!(text(&cluster.send(0, get(CONFIG))), "2");
}

#[test]
fn a_location_that_keeps_an_old_answer_of_kvs_does_not_write_the_record_again() {
    let mut cluster = far_apart(2, &[]);
    visit(&cluster, 0, CONFIG);
    cluster.world.clock.advance(2 * MINUTE);
    let sources = [(); 2].map(|()| {
        cluster.restart(0, 0);
        cluster.world.kv.versions.borrow_mut().values_mut().flatten().for_each(|stored| stored.location = 1);
        header(&timed(&cluster, 0, get(CONFIG)).0, "x-cache-tier").to_owned()
    });
    assert_eq!(sources, ["d1", "kv"]);
    assert_eq!(cluster.world.kv.writes.borrow().values().sum::<u32>(), 1);
}

#[test]
fn a_copy_from_before_an_isolates_start_needs_no_lookup_of_its_own() {
    let mut cluster = far_apart(2, &[("LOCAL_MIN_VISITS", "1")]);
    let pages = ["/a", "/b", "/c", "/d"];
    for page in pages {
        visit(&cluster, 0, page);
    }
    let purge = |tags: usize| {
        let tags = Vec::from_iter((0..tags).map(|tag| tag.to_string()));
        admin("POST", "/invalidate", &json!({ "tags": tags }).to_string())
    };
    cluster.send(1, purge(10));
    cluster.restart(0, 0);
    assert_eq!(pages.map(|page| visit(&cluster, 0, page))[1..], ["HIT edge 0"; 3], "in the first query");

    cluster.send(1, purge(100));
    cluster.restart(0, 0);
    assert_eq!(pages[..2].iter().map(|page| visit(&cluster, 0, page)).collect::<Vec<_>>(), ["HIT edge 1"; 2]);
    cluster.world.clock.advance(20 * SECOND);
    visit(&cluster, 0, "/a");
    assert_eq!([visit(&cluster, 0, "/c"), visit(&cluster, 0, "/d")], ["HIT edge 0"; 2], "read behind");
}

fn create_key(cluster: &Cluster, per_minute: u32) -> String {
    let fields = json!({ "shop": "a.test", "rateLimitPerMinute": per_minute }).to_string();
    json(&cluster.send(0, admin("POST", "/keys", &fields)))["publicKey"].as_str().unwrap().to_owned()
}

#[test]
fn a_keyed_read_of_what_is_held_waits_for_d1_and_the_meter_side_by_side() {
    let cluster = far_apart(1, &[]);
    let target = format!("{CONFIG}&key={}", create_key(&cluster, 100));
    visit(&cluster, 0, &target);
    cluster.world.clock.advance(IDLE);
    let (response, trips) = timed(&cluster, 0, get(&target));
    assert_eq!((trips, header(&response, "server-timing")), (1, "d1;dur=200, meter;dur=200"));
    assert_eq!(header(&response, "x-ratelimit-remaining"), "98");
}

#[test]
fn a_keyed_read_that_has_paid_ahead_and_is_then_refused_gets_its_payment_back() {
    let cluster = far_apart(2, &[]);
    let target = format!("{CONFIG}&key={}", create_key(&cluster, 2));
    let from = |origin| timed(&cluster, 0, request("GET", &target, &[("origin", origin)], "")).0;
    assert_eq!(from("https://old.test").status, 200);
    cluster.world.clock.advance(IDLE);
    cluster.send(1, admin("PATCH", "/shops/a.test", r#"{"allowedOrigins":["https://new.test"]}"#));
    let refused = from("https://old.test");
    assert_eq!((refused.status, header(&refused, "server-timing")), (403, ""));
    assert_eq!([from("https://new.test").status, from("https://new.test").status], [200, 429]);
}

#[test]
fn server_timing_names_what_an_answer_waited_for_after_the_origins_own() {
    let cluster = far_apart(1, &[("LOCAL_MIN_VISITS", "1")]);
    serve(&cluster, || Response::of(200, "text/html", "page").with("server-timing", "render;dur=7"));
    let timing = || {
        let (response, _) = timed(&cluster, 0, get("/page"));
        Vec::from_iter(response.headers.list("server-timing")).join(" ")
    };
    assert_eq!(timing(), "render;dur=7 edge;dur=0 kv;dur=200 d1;dur=200 reserve;dur=200 origin;dur=200");
    assert_eq!(timing(), "render;dur=7");
    cluster.world.clock.advance(IDLE);
    cluster.world.chaos.set_rate(Part::Kv, 1.0);
    assert_eq!(timing(), "render;dur=7 d1;dur=200");
}

/// Isolate 0 has the digest, and KV a page that can only stand in.
fn with_a_fallback_in_kv() -> Cluster {
    let cluster = far_apart(2, &[("LOCAL_MIN_VISITS", "1")]);
    serve(&cluster, || Response::of(200, "text/html", "page").with("cache-control", "max-age=600"));
    store_in_kv(&cluster, 1, "/page");
    cluster.world.clock.advance(20 * MINUTE);
    visit(&cluster, 0, "/first");
    cluster
}

#[test]
fn a_failure_with_a_lifetime_is_not_stored_over_a_copy_that_the_digest_leaves_out() {
    let cluster = with_a_fallback_in_kv();
    serve(&cluster, || Response::of(503, "text/html", "down").with("cache-control", "max-age=300"));
    assert_eq!([(); 2].map(|()| timed(&cluster, 0, get("/page")).0.status), [200, 200]);
}

#[test]
fn a_page_that_is_gone_does_not_come_back_from_a_copy_that_the_digest_leaves_out() {
    for (gone, stands_in_for) in [(410, 0), (404, 10 * MINUTE)] {
        let cluster = with_a_fallback_in_kv();
        let answer_to = |status| {
            serve(&cluster, move || Response::empty(status));
            timed(&cluster, 0, get("/page")).0.status
        };
        assert_eq!(answer_to(gone), gone);
        assert_eq!(answer_to(500), if stands_in_for > 0 { 200 } else { 500 });
        cluster.world.clock.advance(stands_in_for);
        assert_eq!(answer_to(500), 500);
    }
}

#[test]
fn with_several_shards_a_miss_still_has_the_digest() {
    let cluster = far_apart(1, &[("GATE_SHARDS", "8")]);
    for page in 0..60 {
        visit(&cluster, 0, &format!("/{page}"));
        cluster.world.clock.advance(14 * SECOND);
    }
    assert_eq!(cluster.world.kv.reads.get(), 1);
}

#[test]
fn an_expired_page_is_revalidated_while_d1_is_asked_and_not_at_all_after_a_purge() {
    let cluster = far_apart(2, &[("LOCAL_MIN_VISITS", "1")]);
    let with_body = |body: &'static str| {
        *cluster.world.origin.borrow_mut() = Box::new(move |request| {
            let is_asked = request.headers.has("if-none-match");
            let response = if is_asked { Response::empty(304) } else { Response::of(200, "text/html", body) };
            response.with("etag", "\"coarse\"").with("cache-control", "max-age=30")
        });
    };
    let after_idling = || {
        cluster.world.clock.advance(IDLE);
        let (response, trips) = timed(&cluster, 0, get("/page"));
        (text(&response).to_owned(), trips)
    };
    with_body("old");
    after_idling();
    with_body("new");
    assert_eq!(after_idling(), ("old".to_owned(), 1));
    cluster.world.clock.advance(IDLE);
    cluster.send(1, admin("POST", "/invalidate", r#"{"urls":["/page"]}"#));
    assert_eq!(after_idling().0, "new");
}

#[test]
fn a_page_past_memory_ttl_that_nothing_confirms_is_served_once_more() {
    let cluster = far_apart(1, &[("LOCAL_MIN_VISITS", "1"), ("RESERVE_BYTES", "0")]);
    cluster.world.has_edge.set(false);
    visit(&cluster, 0, "/page");
    serve(&cluster, || Response::empty(403));
    cluster.world.clock.advance(MINUTE);
    assert_eq!([(); 2].map(|()| timed(&cluster, 0, get("/page")).0.status), [200, 403]);
}

#[test]
fn keyed_reads_at_once_on_an_idle_isolate_each_wait_for_one_trip() {
    let cluster = far_apart(1, &[]);
    let target = format!("{CONFIG}&key={}", create_key(&cluster, 100));
    visit(&cluster, 0, &target);
    cluster.world.clock.advance(IDLE);
    let (weir, sent_at) = (cluster.isolates[0].weir.clone(), cluster.world.clock.now());
    let reads =
        async move { futures_util::future::join_all([(); 3].map(|()| weir.handle(get(&target)))).await };
    assert!(cluster.world.clock.block_on(reads).iter().all(|response| response.status == 200));
    assert!(cluster.world.clock.now() - sent_at < TRIP * 3 / 2);
}

#[test]
fn a_refusal_beside_a_payment_that_is_refunded_does_not_outlast_it() {
    let cluster = far_apart(2, &[]);
    let created = json(&cluster.send(0, admin("POST", "/keys", r#"{"shop":"a.test","rateLimitPerDay":2}"#)));
    let target = format!("{CONFIG}&key={}", created["publicKey"].as_str().unwrap());
    let from = |origin| request("GET", &target, &[("origin", origin)], "");
    timed(&cluster, 0, from("https://old.test"));
    cluster.world.clock.advance(IDLE);
    cluster.send(1, admin("PATCH", "/shops/a.test", r#"{"allowedOrigins":["https://new.test"]}"#));
    timed(&cluster, 1, request("GET", CONFIG, &[("origin", "https://new.test")], ""));

    let (weir, refused) = (cluster.isolates[0].weir.clone(), from("https://old.test"));
    let clock = cluster.world.clock.clone();
    cluster.isolates[0].spawn(async move {
        clock.sleep(TRIP / 2).await;
        assert_eq!(weir.handle(refused).await.status, 403);
    });
    assert_eq!(cluster.send(1, from("https://new.test")).status, 429);
    cluster.world.clock.advance(20 * SECOND);
    assert_eq!(cluster.send(1, from("https://new.test")).status, 200);
}
