//! The reserve: what it serves, what that costs in trips, calls and rows, and how it gives way.

use std::cell::{Cell, Ref};
use std::rc::Rc;

use serde_json::{Value, json};
use weir::http::{Request, Response};
use weir::ports::ObjectClass;
use weir::time::{DAY, HOUR, MINUTE, Millis, SECOND, day_of};

use crate::fakes::{Cluster, MIDNIGHT, Part, Release, Storage, admin, get, json, request, text, webhook};

const TRIP: Millis = 200;

/// Every page goes to the reserve at its first visit, and none to KV.
fn site(isolates: usize, vars: &[(&str, &str)]) -> Cluster {
    let vars = [&[("LOCAL_MIN_VISITS", "1"), ("KV_DAILY_WRITES", "0")], vars].concat();
    let cluster = Cluster::new(isolates, &vars, MIDNIGHT + HOUR, 1);
    cluster.world.chaos.far_trip.set(TRIP);
    cluster
}

fn serve(cluster: &Cluster, answer: impl Fn(&Request) -> Response + 'static) {
    *cluster.world.origin.borrow_mut() = Box::new(answer);
}

/// Such as "HIT reserve 1", with the far trips that it took. The work behind it has ended by the time that this does.
fn send(cluster: &Cluster, isolate: usize, request: Request) -> String {
    let sent_at = cluster.world.clock.now();
    let response = cluster.send(isolate, request);
    let trips = (cluster.world.clock.now() - sent_at + TRIP / 2) / TRIP;
    cluster.world.clock.advance(SECOND);
    let header = |name| response.headers.get(name).unwrap_or_default();
    format!("{} {} {trips}", header("x-cache"), header("x-cache-tier"))
}

fn visit(cluster: &Cluster, isolate: usize, target: &str) -> String {
    send(cluster, isolate, get(target))
}

fn gate(cluster: &Cluster) -> Ref<'_, Storage> {
    Ref::map(cluster.world.objects.borrow(), |objects| &objects["0"].storage)
}

/// Row 0 is the checkpoint.
fn copies(cluster: &Cluster) -> usize {
    gate(cluster).reserve.borrow().range(1..).count()
}

fn evict(cluster: &Cluster) {
    cluster.world.objects.borrow_mut().values_mut().for_each(|object| object.evict());
}

fn stats(cluster: &Cluster) -> Value {
    json(&cluster.send(0, admin("GET", "/cache/stats", "")))["stats"].take()
}

fn purge(cluster: &Cluster, order: Value) {
    assert_eq!(cluster.send(0, admin("POST", "/invalidate", &order.to_string())).status, 200);
    cluster.world.clock.advance(5 * SECOND);
}

/// Tells the account that other isolates have spent so many of the objects' requests, and lets isolate 0 hear of it.
fn spend(cluster: &Cluster, requests: u64) {
    let stats = json!([[day_of(cluster.world.clock.now()), "quota.objectRequests", requests]]);
    let report = json!({ "Report": { "reporter": requests.to_string(), "number": 1, "tally": { "lines": [], "stats": stats } } });
    cluster.world.call_object(ObjectClass::Meter, "usage", &report.to_string()).unwrap();
    cluster.send(0, admin("GET", "/cache/stats", ""));
}

#[test]
fn a_location_hears_of_a_page_with_its_next_miss_and_then_waits_for_one_trip_either_way() {
    let cluster = site(2, &[]);
    visit(&cluster, 1, "/first");
    assert_eq!(visit(&cluster, 0, "/page"), "MISS-CACHED origin 2");
    visit(&cluster, 0, "/unheard");
    assert_eq!(visit(&cluster, 1, "/unheard"), "MISS-CACHED origin 1");
    assert_eq!(visit(&cluster, 1, "/page"), "HIT reserve 1");
    assert_eq!(visit(&cluster, 1, "/page"), "HIT memory 0");
    assert_eq!(copies(&cluster), 3, "a page that two locations missed is stored once");
}

#[test]
fn a_location_without_a_list_asks_beside_kv_and_a_new_isolate_takes_its_locations_list() {
    let mut cluster = site(2, &[]);
    ["/a", "/b"].into_iter().for_each(|page| drop(visit(&cluster, 0, page)));
    assert_eq!(visit(&cluster, 1, "/a"), "HIT reserve 1");
    cluster.restart(1, 0);
    assert_eq!(visit(&cluster, 1, "/other"), "MISS-CACHED origin 1");
    cluster.restart(1, 0);
    assert_eq!(visit(&cluster, 1, "/b"), "HIT reserve 1");
}

#[test]
fn by_default_it_takes_a_page_at_its_third_visit_and_every_visit_counts_once() {
    let mut cluster = site(4, &[("LOCAL_MIN_VISITS", "3")]);
    for (isolate, expected) in [(0, 0), (1, 0), (2, 1)] {
        let response = cluster.send(isolate, get("/page"));
        cluster.world.clock.advance(SECOND);
        assert_eq!(response.headers.get("x-visit-count"), Some(&*(isolate + 1).to_string()));
        assert_eq!(copies(&cluster), expected);
    }
    assert_eq!(visit(&cluster, 3, "/page"), "HIT reserve 1");
    cluster.send(0, admin("GET", "/cache/explain?url=/page", ""));
    cluster.restart(3, 0);
    send(&cluster, 3, request("HEAD", "/other", &[], ""));
    visit(&cluster, 3, "/last");
    assert_eq!(
        stats(&cluster)["hottestPages"],
        json!([{ "url": "shop.test/page", "visits": 4 }, { "url": "shop.test/last", "visits": 1 }])
    );
}

#[test]
fn a_page_takes_one_call_and_one_row_and_its_hit_one_call_however_many_come_at_once() {
    let cluster = site(2, &[]);
    visit(&cluster, 0, "/first");
    cluster.world.clock.advance(30 * SECOND);
    let costs = || (cluster.world.object_calls.get(), gate(&cluster).rows_written.get());
    let before = costs();
    visit(&cluster, 0, "/page");
    assert_eq!(costs(), (before.0 + 2, before.1 + 2), "the count and the page");

    cluster.world.clock.advance(30 * SECOND);
    let (weir, before) = (cluster.isolates[1].weir.clone(), costs());
    let visits =
        async move { futures_util::future::join_all([(); 20].map(|()| weir.handle(get("/page")))).await };
    let answers = cluster.world.clock.block_on(visits);
    assert!(answers.iter().all(|answer| answer.headers.get("x-cache-tier") == Some("reserve")));
    assert_eq!(costs().0, before.0 + 1);
}

#[test]
fn it_is_compressed() {
    let cluster = site(2, &[]);
    let page = String::from_iter(
        (0..3000).map(|id| format!("<li class=\"product\"><a href=\"/p/{id}\">Fern</a></li>")),
    );
    let body = page.clone();
    serve(&cluster, move |_| Response::of(200, "text/html", body.clone()));
    visit(&cluster, 0, "/page");
    assert!(stats(&cluster)["reserve"]["bytes"].as_u64().unwrap() < page.len() as u64 / 4);
    let response = cluster.send(1, get("/page"));
    assert_eq!((response.headers.get("x-cache-tier"), text(&response)), (Some("reserve"), &*page));
}

#[test]
fn each_variant_is_one_trip_away_and_one_that_it_lacks_costs_none() {
    let mut cluster = site(2, &[("MAX_VARIANTS", "2")]);
    serve(&cluster, |request| {
        let language = request.headers.get("accept-language").unwrap_or_default().to_owned();
        Response::of(200, "text/html", language).with("vary", "Accept-Language")
    });
    let speaking = |language| request("GET", "/page", &[("accept-language", language)], "");
    ["de", "fr"].into_iter().for_each(|language| drop(send(&cluster, 0, speaking(language))));
    visit(&cluster, 1, "/first");
    for language in ["de", "fr"] {
        assert_eq!(send(&cluster, 1, speaking(language)), "HIT reserve 1");
        assert_eq!(text(&cluster.send(1, speaking(language))), language);
    }
    let before = copies(&cluster);
    assert!(send(&cluster, 1, speaking("it")).ends_with("origin 1"));
    assert_eq!(copies(&cluster), before);
    cluster.restart(1, 0);
    cluster.world.edge.borrow_mut().clear();
    visit(&cluster, 1, "/first");
    assert_eq!(send(&cluster, 1, speaking("de")), "HIT reserve 1", "a rare variant pushes none out");
}

#[test]
fn a_410_ends_a_variant_that_only_the_reserve_has() {
    let cluster = site(3, &[]);
    serve(&cluster, |_| Response::of(200, "text/html", "page").with("vary", "Accept-Language"));
    let speaking = |language| request("GET", "/page", &[("accept-language", language)], "");
    send(&cluster, 0, speaking("de"));
    visit(&cluster, 1, "/first");
    serve(&cluster, |_| Response::empty(410));
    send(&cluster, 1, speaking("fr"));
    cluster.world.clock.advance(5 * SECOND);
    assert_eq!(cluster.send(2, speaking("de")).status, 410);
}

#[test]
fn a_page_that_is_gone_or_private_ends_although_the_isolate_has_not_heard_of_its_copy() {
    let private = || Response::of(200, "text/html", "mine").with("cache-control", "private");
    let ends: [fn() -> Response; 2] = [|| Response::empty(410), private];
    for (method, end) in ["GET", "HEAD"].into_iter().flat_map(|method| ends.map(|end| (method, end))) {
        let cluster = site(3, &[]);
        visit(&cluster, 1, "/first");
        visit(&cluster, 0, "/page");
        serve(&cluster, move |_| end());
        // The origin answers long before the Gate.
        cluster.world.chaos.origin_time.set(1);
        send(&cluster, 1, request(method, "/page", &[], ""));
        cluster.world.clock.advance(6 * SECOND);
        assert_eq!(cluster.send(2, get("/page")).headers.get("x-cache-tier"), Some("origin"), "{method}");
    }
}

#[test]
fn a_visit_counts_once_although_its_variant_takes_a_second_read() {
    let cluster = site(2, &[]);
    serve(&cluster, |_| Response::of(200, "text/html", "page").with("vary", "Accept-Language"));
    let speaking = |language| request("GET", "/page", &[("accept-language", language)], "");
    ["de", "fr"].into_iter().for_each(|language| drop(send(&cluster, 0, speaking(language))));
    assert_eq!(send(&cluster, 1, speaking("de")), "HIT reserve 2");
    assert_eq!(stats(&cluster)["hottestPages"][0]["visits"], 3);
}

#[test]
fn a_location_that_had_the_page_knows_that_a_purge_of_its_tag_covers_the_reserves_copy() {
    let cluster = site(1, &[]);
    serve(&cluster, |_| Response::of(200, "text/html", "page").with("cache-groups", "\"t\""));
    visit(&cluster, 0, "/page");
    purge(&cluster, json!({ "tags": ["t"] }));
    assert_eq!(visit(&cluster, 0, "/page"), "MISS-CACHED origin 1");
}

#[test]
fn warming_waits_for_a_slow_reserve_writes_nothing_to_kv_and_stops_at_a_429() {
    let cluster = site(1, &[("KV_DAILY_WRITES", "900"), ("ALWAYS_HOT_PATHS", "/a")]);
    cluster.world.chaos.far_trip.set(1200);
    serve(&cluster, |request| {
        Response::of(if request.url.path() == "/busy" { 429 } else { 200 }, "text/html", "page")
    });
    let answer = json(&cluster.send(0, admin("POST", "/weir/warm", r#"{"urls":["/a","/b","/busy","/c"]}"#)));
    let reasons = [0, 1, 2, 3].map(|place| answer["results"][place]["reason"].as_str().unwrap());
    assert_eq!(reasons, ["fetched", "fetched", "origin-error", "not-tried"]);
    assert_eq!((cluster.world.origin_calls.get(), cluster.world.kv.writes.borrow().len()), (3, 0));
}

#[test]
fn a_purged_copy_is_not_served_nor_waited_for_and_the_next_fill_replaces_it() {
    let cluster = site(3, &[]);
    let version = Rc::new(Cell::new(1));
    let now = version.clone();
    serve(&cluster, move |_| {
        Response::of(200, "text/html", now.get().to_string()).with("cache-groups", "\"t\"")
    });
    ["/by-url", "/by-tag"].into_iter().for_each(|page| drop(visit(&cluster, 0, page)));
    visit(&cluster, 1, "/first");
    version.set(2);
    purge(&cluster, json!({ "urls": ["/by-url"], "tags": ["t"] }));
    assert_eq!(visit(&cluster, 1, "/by-url"), "MISS-CACHED origin 1");
    assert_eq!(visit(&cluster, 1, "/by-tag"), "MISS-CACHED origin 2", "only the copy says which tags it has");
    for page in ["/by-url", "/by-tag"] {
        let response = cluster.send(2, get(page));
        assert_eq!((response.headers.get("x-cache-tier"), text(&response)), (Some("reserve"), "2"));
    }
    assert_eq!(copies(&cluster), 3);
}

#[test]
fn a_hit_is_one_trip_although_kv_has_only_a_purged_copy_and_kv_comes_first() {
    let cluster = site(3, &[("KV_DAILY_WRITES", "1"), ("MIN_VISITS_TO_CACHE", "1")]);
    visit(&cluster, 0, "/page");
    cluster.world.clock.advance(MINUTE);
    assert_eq!(visit(&cluster, 1, "/page"), "HIT kv 1");
    purge(&cluster, json!({ "urls": ["/page"] }));
    visit(&cluster, 0, "/page");
    visit(&cluster, 2, "/first");
    assert_eq!(visit(&cluster, 2, "/page"), "HIT reserve 1");
}

#[test]
fn hits_in_the_reserve_earn_a_page_its_place_in_kv() {
    let cluster = site(3, &[("KV_DAILY_WRITES", "900")]);
    let written = || cluster.world.kv.writes.borrow().values().sum::<u32>();
    assert_eq!([0, 1, 2].map(|isolate| (visit(&cluster, isolate, "/page"), written()).1), [0, 0, 1]);
}

#[test]
fn answers_that_are_never_stored_cost_no_call_to_it() {
    let cluster = site(1, &[]);
    serve(&cluster, |_| Response::of(200, "text/html", "cart").with("cache-control", "private"));
    visit(&cluster, 0, "/cart");
    let called_at = cluster.world.objects.borrow()["0"].called_at;
    assert_eq!([(); 3].map(|()| visit(&cluster, 0, "/cart")), ["BYPASS origin 1"; 3]);
    assert_eq!((cluster.world.objects.borrow()["0"].called_at, copies(&cluster)), (called_at, 0));
}

#[test]
fn an_expired_copy_stands_in_for_a_failing_origin() {
    let cluster = site(2, &[]);
    serve(&cluster, |_| Response::of(200, "text/html", "page").with("cache-control", "max-age=600"));
    visit(&cluster, 0, "/page");
    cluster.world.clock.advance(HOUR);
    visit(&cluster, 1, "/first");
    serve(&cluster, |_| Response::empty(503));
    assert_eq!(visit(&cluster, 1, "/page"), "STALE reserve 2");
}

#[test]
fn when_it_is_full_the_least_used_page_leaves_and_locations_hear_of_that() {
    let probe = site(1, &[]);
    visit(&probe, 0, "/0");
    let limit = stats(&probe)["reserve"]["bytes"].as_u64().unwrap() * 7 / 2;
    let cluster = site(3, &[("RESERVE_BYTES", &limit.to_string())]);
    for page in ["/0", "/1", "/2", "/0", "/2"] {
        visit(&cluster, 0, page);
    }
    assert_eq!(visit(&cluster, 1, "/0"), "HIT reserve 1");
    visit(&cluster, 0, "/3");
    evict(&cluster);
    assert_eq!((copies(&cluster), stats(&cluster)["reserve"]["pages"].clone()), (3, json!(3)));
    assert_eq!(visit(&cluster, 1, "/2"), "HIT reserve 1");
    assert_eq!(visit(&cluster, 1, "/1"), "MISS-CACHED origin 1");
    assert!(stats(&cluster)["reserve"]["bytes"].as_u64().unwrap() <= limit);

    let warm = || {
        json(&cluster.send(0, admin("POST", "/weir/warm", r#"{"urls":["/4"]}"#)))["results"][0]["reason"]
            .take()
    };
    assert_eq!(warm(), "reserve-full", "warming pushes out no page that can be served");
    cluster.world.clock.advance(2 * HOUR);
    assert_eq!(warm(), "reserve-full");
    purge(&cluster, json!({ "all": true }));
    assert_eq!(warm(), "fetched");
}

#[test]
fn nothing_is_served_or_kept_past_seven_days() {
    let cluster = site(3, &[]);
    serve(&cluster, |_| Response::of(200, "text/html", "page").with("cache-control", "max-age=31536000"));
    visit(&cluster, 0, "/page");
    cluster.world.clock.advance(7 * DAY - MINUTE);
    assert_eq!(visit(&cluster, 1, "/page"), "HIT reserve 1");
    cluster.world.clock.advance(MINUTE);
    assert_eq!(send(&cluster, 2, request("HEAD", "/page", &[], "")), "BYPASS origin 2");
    cluster.cron();
    assert_eq!(copies(&cluster), 0);
}

#[test]
fn a_copy_that_was_replaced_twice_stays_gone_when_the_object_wakes() {
    let cluster = site(1, &[]);
    (0..20).for_each(|page| drop(visit(&cluster, 0, &format!("/{page}"))));
    for _ in 0..2 {
        purge(&cluster, json!({ "urls": ["/0"] }));
        visit(&cluster, 0, "/0");
    }
    evict(&cluster);
    assert_eq!(stats(&cluster)["reserve"]["pages"], 20);
}

#[test]
fn a_long_list_comes_in_parts_and_an_object_that_wakes_reads_few_rows() {
    let cluster = site(2, &[("PLAN", "paid")]);
    cluster.world.chaos.far_trip.set(0);
    for page in 0..5000 {
        cluster.send(0, get(&format!("/{page}")));
        cluster.world.clock.advance(10);
    }
    cluster.world.chaos.far_trip.set(TRIP);
    evict(&cluster);
    let before = gate(&cluster).labels_read.get();
    assert_eq!(["/4999", "/4998", "/0"].map(|page| visit(&cluster, 1, page)), ["HIT reserve 1"; 3]);
    assert_eq!(visit(&cluster, 1, "/other"), "MISS-CACHED origin 1");
    assert!(gate(&cluster).labels_read.get() - before < 30);

    gate(&cluster).reserve.borrow_mut().get_mut(&0).unwrap().1.truncate(100);
    evict(&cluster);
    assert_eq!(
        stats(&cluster)["reserve"]["pages"],
        5001,
        "a broken checkpoint is made again from the labels"
    );
    evict(&cluster);
    let before = gate(&cluster).labels_read.get();
    stats(&cluster);
    assert_eq!(gate(&cluster).labels_read.get(), before, "and only once");
}

#[test]
fn a_slow_broken_or_damaged_reserve_is_skipped_and_delays_no_permit() {
    let troubles: [fn(&Cluster); 3] = [
        |cluster| cluster.world.chaos.set_rate(Part::Reserve, 1.0),
        |cluster| gate(cluster).is_reserve_broken.set(true),
        |cluster| gate(cluster).reserve.borrow_mut().values_mut().for_each(|(_, page)| page.truncate(50)),
    ];
    for trouble in troubles {
        let cluster =
            site(2, &[("KV_DAILY_WRITES", "900"), ("MIN_VISITS_TO_CACHE", "2"), ("LOCAL_MIN_VISITS", "2")]);
        cluster.send(0, admin("POST", "/weir/warm", r#"{"urls":["/held"]}"#));
        trouble(&cluster);
        assert_eq!(cluster.send(1, get("/held")).headers.get("x-cache-tier"), Some("origin"));
        for page in 0..10 {
            let seen = [0, 0].map(|isolate| visit(&cluster, isolate, &format!("/{page}")));
            assert_eq!(seen, ["MISS-NOT-HOT origin 1", "MISS-CACHED origin 1"]);
            assert_eq!(cluster.world.kv.writes.borrow().values().sum::<u32>(), page + 1);
        }
    }
}

#[test]
fn it_gives_way_before_kvs_permits_and_a_first_visits_count_goes_with_its_page() {
    let cluster = site(2, &[("KV_DAILY_WRITES", "900"), ("MIN_VISITS_TO_CACHE", "2")]);
    cluster.world.clock.advance(11 * HOUR);
    let calls_for = |page| {
        cluster.world.clock.advance(30 * SECOND);
        let before = cluster.world.object_calls.get();
        visit(&cluster, 0, page);
        cluster.world.object_calls.get() - before
    };
    visit(&cluster, 0, "/first");
    assert_eq!(calls_for("/calm"), 2);
    // By noon the three lines are at 30,000, 42,000 and 46,800.
    spend(&cluster, 31_000);
    assert_eq!((calls_for("/busy"), copies(&cluster)), (1, 3));
    assert!(
        stats(&cluster)["hottestPages"]
            .as_array()
            .unwrap()
            .contains(&json!({ "url": "shop.test/busy", "visits": 1 }))
    );
    spend(&cluster, 12_000);
    let refused = cluster.send(0, admin("POST", "/weir/warm", r#"{"urls":["/warm"]}"#));
    assert_eq!((refused.status, stats(&cluster)["shedding"]["reserve"].clone()), (429, json!(false)));
    spend(&cluster, 5_000);
    ["/short", "/short"].into_iter().for_each(|page| drop(visit(&cluster, 0, page)));
    assert_eq!((copies(&cluster), stats(&cluster)["shedding"]["reserve"].clone()), (3, json!(true)));
    assert_eq!(cluster.world.kv.writes.borrow().values().sum::<u32>(), 1);
    assert_eq!(visit(&cluster, 1, "/calm"), "HIT reserve 1");
}

#[test]
fn a_new_isolate_learns_from_its_location_that_the_objects_are_to_be_spared() {
    let mut cluster = site(1, &[]);
    let today = day_of(cluster.world.clock.now());
    cluster.world.database.0.execute("UPDATE purge_state SET objects_scarce_day = ?1", [today]).unwrap();
    for page in 0..10 {
        cluster.restart(0, 0);
        visit(&cluster, 0, &format!("/{page}"));
        cluster.world.clock.advance(5 * MINUTE);
    }
    assert_eq!(cluster.world.object_calls.get(), 1);
}

#[test]
fn it_spreads_over_the_shards() {
    let cluster = site(2, &[("GATE_SHARDS", "4")]);
    let pages = Vec::from_iter((0..40).map(|page| format!("/{page}")));
    pages.iter().for_each(|page| drop(visit(&cluster, 0, page)));
    assert!(pages.iter().all(|page| visit(&cluster, 1, page) == "HIT reserve 1"));
    let holding = cluster
        .world
        .objects
        .borrow()
        .values()
        .filter(|gate| !gate.storage.reserve.borrow().is_empty())
        .count();
    assert_eq!((holding, stats(&cluster)["reserve"]["pages"].clone()), (4, json!(40)));
}

#[test]
fn a_released_gate_is_sent_no_page_and_makes_no_miss_wait() {
    for release in Release::ALL {
        let cluster = site(2, &[]);
        cluster.world.deploy_over(Some(release));
        visit(&cluster, 0, "/first");
        assert_eq!(stats(&cluster)["reserve"]["pages"], Value::Null);
        if release == Release::Second {
            assert_eq!(visit(&cluster, 0, "/second"), "MISS-CACHED origin 1");
        }
        assert_eq!((copies(&cluster), cluster.world.logs.borrow().len()), (0, 0));
        cluster.world.deploy_over(None);
        visit(&cluster, 0, "/third");
        assert_eq!(visit(&cluster, 1, "/third"), "HIT reserve 1");
    }
}

#[test]
fn the_stats_have_the_most_missed_pages_the_origins_time_and_what_hits_saved() {
    let cluster = site(2, &[]);
    cluster.world.chaos.origin_time.set(700);
    serve(&cluster, |request| match request.url.path() {
        "/cart" => Response::of(200, "text/html", "cart").with("cache-control", "private"),
        "/app.js" => Response::of(200, "text/javascript", "1"),
        _ => Response::of(200, "text/html", "{}"),
    });
    for (isolate, target) in
        [(0, "/page"), (1, "/page"), (1, "/page"), (0, "/cart"), (1, "/cart"), (1, "/app.js")]
    {
        visit(&cluster, isolate, target);
    }
    send(&cluster, 0, request("GET", "/mine?secret", &[("cookie", "session=1")], ""));
    visit(&cluster, 0, "/api/config?shop=a.test");
    cluster.world.clock.advance(MINUTE);
    let today = stats(&cluster);
    let missed = json!([
        { "url": "shop.test/cart", "misses": 2, "reason": "private" },
        { "url": "shop.test/page", "misses": 1, "reason": "not-held" },
    ]);
    assert_eq!(today["mostMissedPages"], missed);
    let time = &today["today"]["originTime"];
    assert_eq!([&time["pages"]["count"], &time["pages"]["totalMs"], &time["savedMs"]], [5, 3500, 1400]);
    assert_eq!(time["pages"]["bands"][2], json!({ "upToMs": 1000, "count": 5 }));
    assert_eq!([&time["records"]["count"], &time["records"]["totalMs"]], [1, 700]);
    cluster.world.clock.advance(DAY);
    let later = stats(&cluster);
    assert_eq!((&later["mostMissedPages"], &later["last30Days"]["originTime"]), (&json!([]), time));
}

#[test]
fn the_most_missed_pages_have_those_that_got_no_answer_and_no_private_query_or_erased_shop() {
    let cluster = site(2, &[("ORIGIN_TIMEOUT", "1"), ("SHOPIFY_API_SECRET", "hush")]);
    serve(&cluster, |_| Response::of(200, "text/html", "mine").with("cache-control", "private"));
    for target in ["/reset?token=1", "/reset?token=2", "/api/config?shop=a.test", "https://a.test/cart"] {
        visit(&cluster, 0, target);
    }
    cluster.world.chaos.origin_time.set(2 * SECOND);
    visit(&cluster, 0, "/slow");
    cluster.send(0, admin("PUT", "/records/config/a.test", "{}"));
    cluster.world.clock.advance(MINUTE);
    // Its report is still to come.
    cluster.world.chaos.origin_time.set(0);
    cluster.send(1, get("https://a.test/account"));
    assert_eq!(cluster.send(0, webhook("shop/redact", "a.test", None)).status, 200);
    cluster.world.clock.advance(MINUTE);
    let missed = json!([
        { "url": "shop.test/reset?…", "misses": 2, "reason": "private" },
        { "url": "shop.test/slow", "misses": 1, "reason": "origin-error" },
    ]);
    assert_eq!(stats(&cluster)["mostMissedPages"], missed);
}

#[test]
fn warming_stops_at_its_line_between_two_reports() {
    let cluster = site(1, &[]);
    cluster.world.chaos.far_trip.set(0);
    // At 01:00 the line is at 16,333.
    spend(&cluster, 16_200);
    let warm = |page| {
        cluster.send(0, admin("POST", "/weir/warm", &json!({ "urls": [format!("/{page}")] }).to_string()))
    };
    let stored = (0..200).take_while(|page| warm(*page).status == 200).count();
    assert!((55..70).contains(&stored), "{stored}");
}
