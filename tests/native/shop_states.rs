//! Heartbeats on their way to shops' states: none is lost, none is late, and none outlasts its shop.

use serde_json::{Value, json};
use weir::ports::ObjectClass;
use weir::time::{DAY, HOUR, MINUTE, SECOND};

use crate::fakes::{Cluster, MIDNIGHT, Part, Release, admin, get, json, request, webhook};

const PUSHED: [(&str, &str); 2] = [("CONFIG_ORIGIN_URL", ""), ("SHOPIFY_API_SECRET", "hush")];

fn shop(number: u64) -> String {
    format!("s{number}.test")
}

/// Shops that all have the same config, and its ETag.
fn fleet(isolates: usize, shops: u64) -> (Cluster, String) {
    let cluster = Cluster::new(isolates, &PUSHED, MIDNIGHT - 12 * HOUR, 1);
    for batch in Vec::from_iter(0..shops).chunks(100) {
        let records =
            Value::from_iter(batch.iter().map(|number| json!({ "id": shop(*number), "value": {} })));
        let push = admin("POST", "/records/config", &json!({ "records": records }).to_string());
        assert_eq!(cluster.send(0, push).status, 200);
    }
    cluster.world.clock.advance(DAY);
    let etag = cluster.send(0, get("/api/config?shop=s0.test")).headers.get("etag").unwrap().to_owned();
    (cluster, etag)
}

fn beat(cluster: &Cluster, isolate: usize, client: u64, report: Value) -> u16 {
    let address = format!("2001:db8:{client:x}::1");
    cluster
        .send(
            isolate,
            request("POST", "/api/heartbeat", &[("cf-connecting-ip", &address)], &report.to_string()),
        )
        .status
}

fn status(cluster: &Cluster, shop: &str) -> Value {
    json(&cluster.send(0, admin("GET", &format!("/weir/shops/{shop}"), "")))
}

fn counts(cluster: &Cluster) -> [u64; 5] {
    let fleet = json(&cluster.send(0, admin("GET", "/weir/fleet", "")));
    assert_eq!(fleet["complete"], true, "{fleet}");
    ["live", "pending", "failing", "silent", "never"].map(|state| fleet["states"][state].as_u64().unwrap())
}

fn is_stored(cluster: &Cluster, text: &str) -> bool {
    let objects = cluster.world.objects.borrow();
    objects["usage"].storage.rows.borrow().values().any(|row| String::from_utf8_lossy(row).contains(text))
}

#[test]
fn five_thousand_shops_are_known_within_a_minute_and_a_flood_crowds_out_none() {
    let (mut cluster, etag) = fleet(4, 5100);
    let world = cluster.world.clone();
    assert_eq!(counts(&cluster), [0, 0, 0, 0, 5100]);
    let (d1_rows, object_rows) = (world.database.0.total_changes(), world.object_rows_written());
    for step in 0..12_000 {
        let flood = json!({ "shop": shop(step % 5000), "version": step, "weir": { "etag": etag } });
        assert_eq!(beat(&cluster, 1 + step as usize % 3, 1, flood), 200);
        if step % 120 == 0 {
            let real = json!({ "shop": shop(5000 + step / 120), "weir": { "etag": etag, "error": "no" } });
            assert_eq!(beat(&cluster, 1, 2 + step, real), 200);
        }
        world.clock.advance(5);
    }
    world.clock.advance(30 * SECOND);
    (0..4).for_each(|isolate| cluster.restart(isolate, 0));
    world.clock.advance(30 * SECOND);
    assert_eq!(counts(&cluster), [5000, 0, 100, 0, 0]);
    assert_eq!(world.database.0.total_changes(), d1_rows);
    let rows = world.object_rows_written() - object_rows;
    assert!(rows < 1200, "{rows} rows for 12,100 heartbeats");

    for (state, expected) in [("failing", 100), ("live", 5000), ("silent", 0)] {
        let (mut found, mut after) = (Vec::new(), Some(String::new()));
        while let Some(name) = after {
            let page = json(
                &cluster.send(0, admin("GET", &format!("/shops?state={state}&limit=500&after={name}"), "")),
            );
            found.extend(page["shops"].as_array().unwrap().iter().map(|shop| shop["shop"].to_string()));
            after = page["next"].as_str().map(str::to_owned);
        }
        assert!(found.is_sorted_by(|one, next| one < next));
        assert_eq!(found.len(), expected, "{state}");
    }
}

#[test]
fn heartbeats_are_kept_when_d1_has_no_rows_left_for_them_or_does_not_answer() {
    let (cluster, etag) = fleet(2, 2);
    assert!(cluster.world.book("Purge", 94_000));
    cluster.send(1, get("/api/health"));
    cluster.send(1, get("/api/config?shop=s1.test"));
    assert_eq!(beat(&cluster, 1, 1, json!({ "shop": "s0.test", "weir": { "etag": etag } })), 200);
    cluster.world.chaos.set_rate(Part::D1, 1.0);
    assert_eq!(beat(&cluster, 1, 1, json!({ "shop": "s1.test", "weir": { "etag": etag } })), 200);
    cluster.world.chaos.set_rate(Part::D1, 0.0);
    cluster.world.clock.advance(MINUTE);
    assert_eq!(counts(&cluster), [2, 0, 0, 0, 0]);
}

#[test]
fn a_backlog_from_an_outage_of_the_meter_or_from_a_deploy_arrives_with_the_next_request() {
    for is_deploy in [false, true] {
        let (cluster, etag) = fleet(2, 1600);
        let world = &cluster.world;
        world.deploy_over(is_deploy.then_some(Release::First));
        world.chaos.set_rate(Part::Meter, if is_deploy { 0.0 } else { 1.0 });
        for number in 0..1600 {
            assert_eq!(
                beat(&cluster, 1, number, json!({ "shop": shop(number), "weir": { "etag": etag } })),
                200
            );
        }
        world.clock.advance(MINUTE);
        let page = json(&cluster.send(0, admin("GET", "/shops?limit=2", "")));
        assert_eq!(
            json!([page["complete"], page["shops"][1]["state"], page["next"]]),
            json!([false, null, "s1.test"])
        );
        for path in ["/weir/fleet", "/weir/shops/s0.test", "/shops?state=never"] {
            assert_eq!(json(&cluster.send(0, admin("GET", path, "")))["code"], "meter-unavailable", "{path}");
        }
        world.deploy_over(None);
        world.chaos.set_rate(Part::Meter, 0.0);
        world.clock.advance(MINUTE);
        cluster.send(1, get("/api/client.js"));
        world.clock.advance(MINUTE);
        assert_eq!(counts(&cluster), [1600, 0, 0, 0, 0], "{is_deploy}");
    }
}

#[test]
fn a_shop_is_silent_by_its_own_traffic() {
    let (cluster, etag) = fleet(1, 2);
    let states = || ["s0.test", "s1.test"].map(|shop| status(&cluster, shop)["state"].clone());
    for step in 0..=3 * 144 {
        let shops = if step % 144 == 0 { 2 } else { 1 };
        for number in 0..shops {
            beat(&cluster, 0, step, json!({ "shop": shop(number), "weir": { "etag": etag } }));
        }
        cluster.world.clock.advance(10 * MINUTE);
    }
    assert_eq!(states(), ["live", "live"]);
    cluster.world.clock.advance(HOUR);
    assert_eq!(states(), ["silent", "live"]);
    cluster.world.clock.advance(3 * DAY);
    assert_eq!(states(), ["silent", "silent"]);
    beat(&cluster, 0, 1, json!({ "shop": "s0.test", "weir": { "etag": etag } }));
    assert_eq!(states(), ["live", "silent"]);
}

#[test]
fn redaction_and_deletion_leave_nothing_on_a_shelf_or_on_its_way_and_spare_other_shops() {
    for erasure in [webhook("shop/redact", "s0.test", None), admin("DELETE", "/shops/s0.test", "")] {
        let (cluster, etag) = fleet(2, 1000);
        let world = &cluster.world;
        let secret =
            json!({ "shop": "s0.test", "note": "of-s0", "weir": { "etag": etag, "error": "of-s0" } });
        beat(&cluster, 1, 1, secret.clone());
        world.clock.advance(MINUTE);
        (1..1000).for_each(|number| assert_eq!(beat(&cluster, 1, 1, json!({ "shop": shop(number) })), 200));
        world.clock.advance(MINUTE);
        assert!(
            !String::from_utf8_lossy(&world.objects.borrow()["usage"].storage.rows.borrow()["usage:1"])
                .contains("of-s0")
        );
        assert!(is_stored(&cluster, "of-s0"), "it is on a shelf");

        beat(&cluster, 1, 1, secret.clone());
        assert_eq!(cluster.send(0, erasure).status, 200);
        assert_eq!(beat(&cluster, 1, 1, secret), 404, "though this isolate still holds the config");
        world.clock.advance(MINUTE);
        assert!(!is_stored(&cluster, "of-s0"));
        assert_eq!(status(&cluster, "s0.test")["code"], "not-found");
        cluster.send(0, admin("PUT", "/records/config/s0.test", "{}"));
        assert_eq!(counts(&cluster), [999, 0, 0, 0, 1]);
        beat(&cluster, 0, 1, json!({ "shop": "s0.test" }));
        assert_eq!(counts(&cluster), [1000, 0, 0, 0, 0]);
    }
}

#[test]
fn a_redaction_is_refused_without_the_meter_and_erases_heartbeats_even_if_a_release_takes_it() {
    let (cluster, _) = fleet(1, 1);
    let world = &cluster.world;
    beat(&cluster, 0, 1, json!({ "shop": "s0.test", "note": "of-s0" }));
    world.clock.advance(MINUTE);
    assert!(is_stored(&cluster, "of-s0"));
    // All that an isolate of a release says to the Meter.
    world.call_object(ObjectClass::Meter, "usage", r#"{"Forget":"s0.test"}"#).unwrap();
    assert!(!is_stored(&cluster, "of-s0"));
    world.chaos.set_rate(Part::Meter, 1.0);
    assert_eq!(cluster.send(0, webhook("shop/redact", "s0.test", None)).status, 503);
}

#[test]
fn a_flood_asks_d1_little_and_does_not_bring_back_a_shop_that_has_just_been_erased() {
    let (cluster, etag) = fleet(2, 1);
    let (world, report) =
        (&cluster.world, json!({ "shop": "s0.test", "note": "of-s0", "weir": { "etag": etag } }));
    let queries = world.queries.get();
    (0..500).for_each(|_| assert_eq!(beat(&cluster, 1, 1, report.clone()), 200));
    assert!(world.queries.get() - queries <= 15, "{}", world.queries.get() - queries);
    assert_eq!(cluster.send(0, admin("DELETE", "/shops/s0.test", "")).status, 200);
    world.clock.advance(1);
    assert_eq!(beat(&cluster, 1, 1, report), 200, "this isolate has yet to hear of it");
    world.clock.advance(MINUTE);
    assert!(!is_stored(&cluster, "of-s0"));
}

#[test]
fn one_clients_flood_does_not_keep_anothers_heartbeat_from_being_judged_by_d1() {
    let (cluster, _) = fleet(2, 2);
    cluster.send(1, get("/api/config?shop=s1.test"));
    (0..500).for_each(|_| {
        assert_eq!(beat(&cluster, 1, 1, json!({ "shop": "s0.test", "weir": { "etag": "x" } })), 200)
    });
    let pushed = json(&cluster.send(0, admin("PUT", "/records/config/s1.test", "[]")));
    beat(&cluster, 1, 2, json!({ "shop": "s1.test", "weir": { "etag": pushed["etag"], "error": "no" } }));
    cluster.world.clock.advance(MINUTE);
    assert_eq!(status(&cluster, "s1.test")["state"], "failing");
}

#[test]
fn counting_the_fleet_is_paced_and_one_shop_can_still_be_asked_for() {
    let (cluster, _) = fleet(1, 1);
    let today = weir::time::day_of(cluster.world.clock.now());
    let tally = json!({ "lines": [], "stats": [[today, "quota.d1RowsRead", 2_250_000]] });
    let report = json!({ "Report": { "reporter": "others", "number": 1, "tally": tally } });
    cluster.world.call_object(ObjectClass::Meter, "usage", &report.to_string()).unwrap();
    let statuses = || {
        cluster.send(0, get("/api/health"));
        let paths = ["/weir/fleet", "/shops?state=live", "/shops", "/weir/shops/s0.test"];
        paths.map(|path| cluster.send(0, admin("GET", path, "")).status)
    };
    assert_eq!(statuses(), [429, 429, 200, 200], "45% by noon");
    cluster.world.clock.advance(3 * HOUR);
    assert_eq!(statuses(), [200; 4]);
}
