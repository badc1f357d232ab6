//! One call that D1 loses is not an outage, and must not cost the purge promise.

use std::pin::pin;

use futures_util::future::select;
use weir::http::Response;
use weir::time::{HOUR, MINUTE, SECOND};

use crate::fakes::{Cluster, MIDNIGHT, admin, get, request, text};

const CONFIG: &str = "/api/config?shop=a.test";

/// The second isolate holds a config that has just been changed and purged, and has long been idle.
fn just_purged() -> Cluster {
    let cluster = Cluster::new(2, &[("CONFIG_MAX_AGE", "1d")], MIDNIGHT + HOUR, 1);
    cluster.send(1, get(CONFIG));
    cluster.world.clock.advance(MINUTE / 2 + SECOND);
    *cluster.world.origin.borrow_mut() = Box::new(|_| Response::of(200, "application/json", "2"));
    cluster.send(0, admin("POST", "/invalidate", r#"{"shops":["a.test"]}"#));
    cluster
}

#[test]
fn the_late_timeout_of_a_lost_push_does_not_keep_readers_from_d1() {
    let cluster = just_purged();
    cluster.world.chaos.lost_queries.set(1);
    assert_eq!(cluster.send(1, admin("PUT", "/records/config/b.test", "1")).status, 503);
    cluster.world.clock.advance(300);
    assert_eq!(text(&cluster.send(1, get(CONFIG))), "2");
}

#[test]
fn a_read_whose_own_query_is_lost_asks_again_and_only_a_second_loss_is_an_outage() {
    for (lost, expected) in [(1, "2"), (2, "{}")] {
        let cluster = just_purged();
        cluster.world.clock.advance(6 * SECOND);
        cluster.world.chaos.lost_queries.set(lost);
        assert_eq!(text(&cluster.send(1, get(CONFIG))), expected, "{lost} lost");
    }
}

#[test]
fn a_sites_purge_whose_request_is_cancelled_does_not_hold_up_the_next() {
    let cluster = Cluster::new(1, &[], MIDNIGHT + HOUR, 1);
    let world = &cluster.world;
    *world.origin.borrow_mut() = Box::new(|request| {
        Response::empty(204).with("cache-group-invalidation", format!("\"{}\"", &request.url.path()[1..]))
    });
    world.chaos.far_trip.set(100);
    let (weir, clock) = (cluster.isolates[0].weir.clone(), world.clock.clone());
    world.clock.spawn(async move {
        select(pin!(weir.handle(request("POST", "/first", &[], ""))), pin!(clock.sleep(120))).await;
    });
    world.clock.advance(200);
    assert_eq!(cluster.send(0, request("POST", "/second", &[], "")).status, 204);
    world.clock.advance(2 * SECOND);
    let sql = "SELECT count(*) FROM purges WHERE tag IN ('tag:first', 'tag:second')";
    assert_eq!(world.database.0.query_row(sql, [], |row| row.get(0)), Ok(2));
}
