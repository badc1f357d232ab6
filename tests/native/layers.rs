//! What layers cost, counted on the fakes.

use serde_json::json;
use weir::http::Response;
use weir::time::{HOUR, MINUTE, Millis, SECOND, iso_time};

use crate::fakes::{Cluster, MIDNIGHT, Part, admin, get, json, request, text};

const TRIP: Millis = 200;
const CONFIG: &str = "/api/config?shop=a.test";

fn put(cluster: &Cluster, layer: &str, value: &str) -> Response {
    cluster.send(0, admin("PUT", &format!("/weir/layers/config/{layer}"), value))
}

#[test]
fn no_change_of_a_layer_writes_over_20_rows_and_history_keeps_its_bounds() {
    let cluster = Cluster::new(1, &[], MIDNIGHT + HOUR, 1);
    let database = &cluster.world.database;
    database.count_indexes();
    // Enough for the audit log and both of history's bounds to push rows out.
    let most = (0..2100).map(|turn| {
        let before = database.0.total_changes();
        let name = if turn % 2 == 0 { "defaults".to_owned() } else { format!("plan{}", turn / 50) };
        assert_eq!(
            put(&cluster, &format!("{name}?percent=5"), &json!({ "turn": turn }).to_string()).status,
            200
        );
        database.0.total_changes() - before
    });
    assert!(most.max().unwrap() <= 14, "no more than is booked");
    let count = |filter| {
        database.texts(&format!("SELECT CAST(count(*) AS TEXT) FROM layers WHERE {filter}")).concat()
    };
    assert_eq!([count("name = 'defaults'"), count("name = 'plan0'"), count("is_current")], ["20", "1", "43"]);
}

#[test]
fn a_revision_that_has_just_been_replaced_is_kept_however_old() {
    let cluster = Cluster::new(1, &[], MIDNIGHT + HOUR, 1);
    put(&cluster, "defaults", r#"{"good":true}"#);
    (0..600).for_each(|turn| drop(put(&cluster, "pro", &json!({ "turn": turn }).to_string())));
    put(&cluster, "defaults", r#"{"good":false}"#);
    put(&cluster, "override", "{}");
    let rollback = admin("POST", "/weir/layer-history/config/defaults", r#"{"revision":1}"#);
    assert_eq!(cluster.send(0, rollback).status, 200);
}

#[test]
fn rollbacks_too_keep_the_layers_within_what_d1_can_give_at_once() {
    let cluster = Cluster::new(1, &[], MIDNIGHT + HOUR, 1);
    let large = json!({ "a": "x".repeat(65_000) }).to_string();
    for value in (0..20).flat_map(|layer| [(layer, &*large), (layer, "{}")]) {
        assert_eq!(put(&cluster, &format!("l{}", value.0), value.1).status, 200);
    }
    let roll_back = |layer| {
        cluster
            .send(0, admin("POST", &format!("/weir/layer-history/config/l{layer}"), r#"{"revision":1}"#))
            .status
    };
    assert_eq!((0..20).map(roll_back).filter(|status| *status == 200).count(), 12);
    assert_eq!(put(&cluster, "override", &large).status, 200);
}

#[test]
fn a_meter_that_missed_every_change_is_not_believed_against_a_record_that_names_a_layer() {
    let mut cluster = Cluster::new(1, &[], MIDNIGHT + HOUR, 1);
    let world = cluster.world.clone();
    *world.origin.borrow_mut() =
        Box::new(|_| Response::of(200, "application/json", "{}").with("x-cache-layers", "pro"));
    world.chaos.set_rate(Part::Meter, 1.0);
    assert_eq!(put(&cluster, "pro", r#"{"v":1}"#).status, 200);
    cluster.restart(0, 0);
    world.clock.advance(MINUTE);
    world.objects.borrow_mut().clear();
    world.chaos.set_rate(Part::Meter, 0.0);
    world.chaos.lost_queries.set(100);
    assert_eq!(cluster.send(0, get(CONFIG)).status, 503);
}

#[test]
fn a_read_with_layers_waits_for_as_many_trips_as_one_without() {
    let trips = |has_layers: bool| {
        let mut cluster = Cluster::new(2, &[], MIDNIGHT + HOUR, 1);
        let world = cluster.world.clone();
        *world.origin.borrow_mut() = Box::new(move |_| {
            Response::of(200, "application/json", "{}")
                .with("x-cache-layers", if has_layers { "pro" } else { "" })
        });
        let change = |cluster: &Cluster, value: u32| {
            if has_layers {
                assert_eq!(put(cluster, "pro", &json!({ "v": value }).to_string()).status, 200);
                assert_eq!(
                    cluster.send(0, admin("PUT", "/weir/schemas/config", r#"{"required":["v"]}"#)).status,
                    200
                );
            }
            // More purges than a new isolate learns of, so that a copy's tags have to be looked up.
            let tags = Vec::from_iter((0..40).map(|tag| format!("t{tag}")));
            cluster.send(0, admin("POST", "/invalidate", &json!({ "tags": tags }).to_string()));
            world.clock.advance(MINUTE);
        };
        let visit = |cluster: &Cluster, value: u32| {
            let sent_at = world.clock.now();
            let answer = cluster.send(1, get(CONFIG));
            let trips = (world.clock.now() - sent_at + TRIP / 2) / TRIP;
            assert_eq!(json(&answer)["v"].as_u64(), has_layers.then_some(value.into()));
            world.clock.advance(2 * SECOND);
            format!("{} {trips}", answer.headers.get("x-cache-tier").unwrap())
        };
        world.chaos.far_trip.set(TRIP);
        change(&cluster, 1);
        let mut seen = vec![visit(&cluster, 1), visit(&cluster, 1)];
        change(&cluster, 2);
        seen.push(visit(&cluster, 2));
        cluster.restart(1, 0);
        seen.push(visit(&cluster, 2));
        seen
    };
    assert_eq!(trips(true), trips(false));
    assert_eq!(trips(true)[1..], ["memory 0", "memory 1", "kv 1"]);
}

#[test]
fn a_repeated_answer_ends_as_a_timed_release_starts() {
    let cluster = Cluster::new(1, &[], MIDNIGHT + HOUR, 1);
    let (clock, weir) = (&cluster.world.clock, &cluster.isolates[0].weir);
    let starts_at = clock.now() + 500;
    put(&cluster, &format!("defaults?at={}", iso_time(starts_at)), r#"{"sale":true}"#);
    (0..3).for_each(|_| drop(cluster.send(0, get(CONFIG))));
    let url = format!("https://shop.test{CONFIG}");
    assert_eq!(weir.shortcut(&url, starts_at - 1).unwrap().body, "{}");
    assert!(weir.shortcut(&url, starts_at).is_none());
    clock.advance(500);
    assert_eq!(text(&cluster.send(0, get(CONFIG))), r#"{"sale":true}"#);
}

/// Beyond a page of shops, nothing is merged to find their states.
#[test]
fn a_large_fleets_states_go_by_each_shops_own_layers() {
    let cluster = Cluster::new(1, &[("CONFIG_ORIGIN_URL", "")], MIDNIGHT + HOUR, 1);
    let record = |shop: u32| json!({ "id": format!("s{shop}.test"), "value": {}, "layers": [if shop < 50 { "pro" } else { "free" }] });
    let mut records = Vec::from_iter((0..149).map(record));
    records.push(json!({ "id": "s149.test", "value": [1], "layers": ["pro"] }));
    cluster.send(0, admin("POST", "/records/config", &json!({ "records": records }).to_string()));
    put(&cluster, "pro", r#"{"v":1}"#);
    for shop in 0..150 {
        let etag = cluster
            .send(0, get(&format!("/api/config?shop=s{shop}.test")))
            .headers
            .get("etag")
            .map(str::to_owned);
        let body = json!({ "shop": format!("s{shop}.test"), "weir": { "etag": etag } });
        cluster.send(0, request("POST", "/api/heartbeat", &[], &body.to_string()));
    }
    let pending = |layer: &str, value: &str| {
        assert_eq!(put(&cluster, layer, value).status, 200);
        let states = &json(&cluster.send(0, admin("GET", "/weir/fleet", "")))["states"];
        assert_eq!(states["live"].as_u64().unwrap() + states["pending"].as_u64().unwrap(), 150);
        states["pending"].as_u64().unwrap()
    };
    assert_eq!(pending("pro", "{ \"v\": 1 }\n"), 0, "only its layout has changed");
    assert_eq!(pending("defaults", r#"{"ipBlocking":{"blockedIps":["192.0.2.1"]}}"#), 0, "it is private");
    assert_eq!(pending("pro", r#"{"v":2}"#), 50);
    assert_eq!(pending("pro", r#"{"v":1}"#), 0);
    let in_release = (0..149).filter(|shop| {
        weir::layers::Share::parse("20").unwrap().includes("override", &format!("s{shop}.test"))
    });
    assert_eq!(pending("override?percent=20", r#"{"on":false}"#), in_release.count() as u64);
}
