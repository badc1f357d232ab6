//! The guard on a fleet. `npm run bench -- --only guard` measures it at full size.

use serde_json::json;
use weir::time::{HOUR, MINUTE, SECOND};

use crate::fakes::{Cluster, MIDNIGHT, Part, admin, get, json, request};
use crate::guarded_fleet::{Setup, play, play_ballot};

const SMALL: Setup = Setup {
    shops: 400,
    visits_a_day: 12_000,
    hours: 6,
    percent: 25,
    is_background_by_shop: false,
    breaks: 0.0,
};

#[test]
fn a_release_that_breaks_every_shop_reaches_few() {
    for seed in 0..3 {
        let outcome = play(Setup { breaks: 1.0, ..SMALL }, seed);
        assert!(outcome.taken_back_after.is_some() && outcome.reached <= 20, "{seed}: {}", outcome.reached);
    }
}

#[test]
fn under_one_in_a_hundred_good_releases_is_taken_back() {
    for is_background_by_shop in [true, false] {
        let setup = Setup { is_background_by_shop, ..SMALL };
        let alarms = (0..300).filter(|seed| play_ballot(setup, *seed).taken_back_after.is_some()).count();
        assert!(alarms < 3, "{alarms} of 300");
        assert_eq!(play(setup, 1).taken_back_after, None);
    }
}

/// 40 shops on a value that works.
fn fleet() -> Cluster {
    let cluster = Cluster::new(2, &[("CONFIG_ORIGIN_URL", "")], MIDNIGHT + HOUR, 1);
    let records = Vec::from_iter((0..40).map(|shop| json!({ "id": format!("s{shop}.test"), "value": {} })));
    change(&cluster, "POST", "/records/config", &json!({ "records": records }).to_string());
    change(&cluster, "PUT", "/weir/layers/config/defaults", r#"{"bad":false}"#);
    cluster
}

fn change(cluster: &Cluster, method: &str, path: &str, body: &str) {
    assert_eq!(cluster.send(0, admin(method, path, body)).status, 200);
    cluster.world.clock.advance(6 * SECOND);
}

fn visit_all(cluster: &Cluster) {
    visit(cluster, 0..40, None);
}

/// A `liar` is one address that reports no error for any shop, through the other isolate.
fn visit(cluster: &Cluster, shops: std::ops::Range<u32>, liar: Option<&str>) {
    let isolate = usize::from(liar.is_none());
    for shop in shops {
        let read = cluster.send(isolate, get(&format!("/api/config?shop=s{shop}.test")));
        let error = (json(&read)["bad"] == true && liar.is_none()).then_some("TypeError");
        let body = json!({ "shop": format!("s{shop}.test"), "weir": { "etag": read.headers.get("etag"), "error": error } });
        let from = liar.map_or(format!("192.0.2.{shop}"), str::to_owned);
        cluster.send(
            isolate,
            request("POST", "/api/heartbeat", &[("cf-connecting-ip", &from)], &body.to_string()),
        );
    }
}

fn is_taken_back(cluster: &Cluster) -> bool {
    cluster.world.database.texts("SELECT author FROM layers WHERE is_current AND release IS NULL")
        == ["guard"]
}

/// Those that are about a release.
fn troubles(cluster: &Cluster) -> Vec<String> {
    let health = json(&cluster.send(0, get("/api/health")));
    health["notes"]
        .as_array()
        .unwrap()
        .iter()
        .filter_map(|note| Some(note["trouble"].as_str()?.to_owned()))
        .filter(|trouble| trouble.starts_with("release-"))
        .collect()
}

const RELEASE: &str = "/weir/layers/config/defaults?percent=50&guard=true";

#[test]
fn a_release_to_all_is_judged_against_what_each_shop_said_before() {
    let cluster = fleet();
    visit_all(&cluster);
    change(&cluster, "PUT", "/weir/layers/config/defaults?guard=true", r#"{"bad":true}"#);
    visit_all(&cluster);
    cluster.world.clock.advance(MINUTE);
    assert!(is_taken_back(&cluster));
}

#[test]
fn what_shops_said_of_an_earlier_bad_value_does_not_stand_for_the_old_one() {
    let cluster = fleet();
    visit_all(&cluster);
    change(&cluster, "PUT", "/weir/layers/config/defaults", r#"{"bad":true}"#);
    visit(&cluster, 0..25, None);
    change(&cluster, "POST", "/weir/layer-history/config/defaults", r#"{"revision":1}"#);
    change(&cluster, "PUT", "/weir/layers/config/defaults?guard=true", r#"{"bad":true,"try":2}"#);
    visit_all(&cluster);
    cluster.world.clock.advance(MINUTE);
    let notes = cluster.world.database.texts("SELECT note FROM layers WHERE author = 'guard'");
    assert!(notes[0].ends_with("0 of 15 with the old value"), "{notes:?}");
}

#[test]
fn a_client_whose_later_heartbeats_arrive_first_hides_no_other_votes() {
    for have_voted in [false, true] {
        let cluster = fleet();
        change(&cluster, "PUT", &RELEASE.replace("50", "1"), r#"{"bad":true}"#);
        if have_voted {
            visit_all(&cluster);
            cluster.world.clock.advance(MINUTE);
        }
        change(&cluster, "PATCH", "/weir/releases/config/defaults", r#"{"percent":50}"#);
        visit_all(&cluster);
        cluster.world.clock.advance(10);
        visit(&cluster, 0..40, Some("203.0.113.7"));
        cluster.send(0, admin("GET", "/weir/layers/config", ""));
        cluster.world.clock.advance(MINUTE);
        assert!(is_taken_back(&cluster), "{have_voted}");
    }
}

#[test]
fn a_report_that_comes_late_replaces_no_later_vote() {
    let cluster = fleet();
    change(&cluster, "PUT", RELEASE, r#"{"bad":true}"#);
    let is_in =
        |shop: &u32| json(&cluster.send(0, get(&format!("/api/config?shop=s{shop}.test"))))["bad"] == true;
    let shop = (0..40).find(is_in).unwrap();
    cluster.world.clock.advance(MINUTE);
    visit(&cluster, shop..shop + 1, Some("203.0.113.7"));
    cluster.world.clock.advance(10);
    visit(&cluster, shop..shop + 1, None);
    cluster.send(1, admin("GET", "/weir/layers/config", ""));
    cluster.world.clock.advance(MINUTE);
    let layers = json(&cluster.send(0, admin("GET", "/weir/layers/config", "")));
    assert_eq!(layers["layers"][0]["release"]["votes"]["release"], json!({ "shops": 1, "failing": 1 }));
}

#[test]
fn votes_count_though_the_meter_missed_the_start_of_the_release() {
    let mut cluster = fleet();
    cluster.world.chaos.set_rate(Part::Meter, 1.0);
    let started = cluster.send(0, admin("PUT", RELEASE, r#"{"bad":true}"#));
    assert!(json(&started)["warnings"][0].as_str().unwrap().contains("the Meter did not answer"));
    cluster.restart(0, 0);
    cluster.world.clock.advance(MINUTE);
    cluster.world.chaos.set_rate(Part::Meter, 0.0);
    visit_all(&cluster);
    cluster.world.clock.advance(MINUTE);
    assert!(is_taken_back(&cluster));
}

#[test]
fn a_verdict_that_d1_cannot_take_is_told_of_and_carried_out_later() {
    let cluster = fleet();
    change(&cluster, "PUT", RELEASE, r#"{"bad":true}"#);
    let refuse =
        "CREATE TRIGGER refuse BEFORE INSERT ON layers BEGIN SELECT raise(ABORT, 'constraint failed'); END";
    cluster.world.database.0.execute_batch(refuse).unwrap();
    visit_all(&cluster);
    cluster.world.clock.advance(3 * MINUTE);
    assert_eq!((troubles(&cluster), is_taken_back(&cluster)), (vec!["release-failing".to_owned()], false));

    cluster.world.database.0.execute_batch("DROP TRIGGER refuse").unwrap();
    cluster.world.clock.advance(MINUTE);
    cluster.send(1, get("/api/config?shop=s1.test"));
    cluster.world.clock.advance(MINUTE);
    assert_eq!((troubles(&cluster), is_taken_back(&cluster)), (vec!["release-taken-back".to_owned()], true));
}

#[test]
fn errors_reach_the_guard_while_other_heartbeats_wait_for_the_objects_quota() {
    let cluster = fleet();
    change(&cluster, "PUT", RELEASE, r#"{"bad":true}"#);
    let stats = [(weir::time::day_of(MIDNIGHT), "quota.objectRequests", 90_000)];
    let report =
        json!({ "Report": { "reporter": "others", "number": 1, "tally": { "lines": [], "stats": stats } } });
    cluster.world.call_object(weir::ports::ObjectClass::Meter, "usage", &report.to_string()).unwrap();
    cluster.send(1, get("/api/health"));
    cluster.world.clock.advance(MINUTE);
    visit_all(&cluster);
    cluster.world.clock.advance(MINUTE);
    assert!(is_taken_back(&cluster));
}
