//! An isolate keeps its tag cache current after a request, within bounds, and gives that up first.

use serde_json::json;
use weir::http::Response;
use weir::ports::ObjectClass;
use weir::time::{DAY, HOUR, MINUTE, Millis, SECOND, day_of};

use crate::fakes::{Cluster, MIDNIGHT, admin, get, text};

const CONFIG: &str = "/api/config?shop=a.test";

fn holding_a_config(vars: &[(&str, &str)]) -> Cluster {
    let cluster = Cluster::new(2, &[&[("MEMORY_TTL", "1h")], vars].concat(), MIDNIGHT + HOUR, 1);
    cluster.send(1, admin("PUT", "/records/config/a.test", "1"));
    cluster.send(0, get(CONFIG));
    cluster.world.clock.advance(MINUTE);
    cluster
}

/// The queries in each of the `spans` that follow a request.
fn queries_after<const N: usize>(cluster: &Cluster, target: &str, spans: [Millis; N]) -> [u64; N] {
    cluster.send(0, get(target));
    cluster.world.clock.advance(0);
    spans.map(|span| {
        let before = cluster.world.queries.get();
        cluster.world.clock.advance(span);
        cluster.world.queries.get() - before
    })
}

#[test]
fn the_next_visitor_does_not_wait_for_d1_and_a_purge_still_holds_in_5_s() {
    let cluster = holding_a_config(&[]);
    cluster.send(0, get(CONFIG));
    cluster.world.clock.advance(25 * SECOND);
    cluster.world.chaos.far_trip.set(200);
    let sent_at = cluster.world.clock.now();
    cluster.send(0, get(CONFIG));
    assert_eq!(cluster.world.clock.now(), sent_at);
    cluster.send(1, admin("PUT", "/records/config/a.test", "2"));
    cluster.world.clock.advance(5 * SECOND);
    assert_eq!(text(&cluster.send(0, get(CONFIG))), "2");
}

#[test]
fn it_ends_inside_the_time_and_the_queries_that_an_invocation_has() {
    for (bound, expected) in [("5", 7), ("1", 7), ("20", 1), ("60", 0), ("0", 0)] {
        let cluster = holding_a_config(&[("TAG_CACHE_TTL", bound)]);
        assert_eq!(queries_after(&cluster, CONFIG, [26 * SECOND, HOUR]), [expected, 0], "{bound}");
    }
}

#[test]
fn a_busy_isolate_renews_no_more_often_than_a_quiet_one() {
    let cluster = holding_a_config(&[]);
    let queries: u64 = (0..700).map(|_| queries_after(&cluster, CONFIG, [100])[0]).sum();
    assert!(queries <= 20, "{queries} in 70 s");
}

#[test]
fn a_request_that_was_heavy_or_not_for_the_cache_does_not_take_it_up() {
    for (plan, target, expected) in
        [("free", "/small", 7), ("free", "/large", 0), ("paid", "/large", 7), ("free", "/api/client.js", 0)]
    {
        let cluster = holding_a_config(&[("PLAN", plan), ("LOCAL_MIN_VISITS", "1")]);
        *cluster.world.origin.borrow_mut() = Box::new(|request| {
            Response::of(200, "text/html", vec![0; if request.url.path() == "/large" { 200_000 } else { 10 }])
        });
        assert_eq!(queries_after(&cluster, target, [MINUTE]), [expected], "{plan} {target}");
    }
}

#[test]
fn it_is_shed_from_half_of_d1s_row_reads_until_midnight() {
    let cluster = holding_a_config(&[]);
    let stats = [json!([day_of(MIDNIGHT), "quota.d1RowsRead", 2_500_000])];
    let report =
        json!({ "Report": { "reporter": "others", "number": 1, "tally": { "lines": [], "stats": stats } } });
    cluster.world.call_object(ObjectClass::Meter, "usage", &report.to_string()).unwrap();
    queries_after(&cluster, CONFIG, [MINUTE]);
    assert_eq!(queries_after(&cluster, CONFIG, [DAY]), [0]);
    assert_eq!(queries_after(&cluster, CONFIG, [MINUTE]), [7]);
}

#[test]
fn a_slow_d1_is_left_alone_for_a_minute() {
    let cluster = holding_a_config(&[]);
    cluster.world.chaos.far_trip.set(1500);
    assert_eq!(queries_after(&cluster, CONFIG, [30 * SECOND]), [2], "one renewal, sent again after a second");
    cluster.world.chaos.far_trip.set(0);
    assert_eq!(queries_after(&cluster, CONFIG, [MINUTE]), [0]);
    assert_eq!(queries_after(&cluster, CONFIG, [MINUTE]), [7]);
}
