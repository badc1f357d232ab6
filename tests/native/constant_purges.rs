//! A tag that is purged once a second, in front of a source that takes longer than that.

use std::cell::RefCell;
use std::rc::Rc;

use weir::http::Response;
use weir::time::{HOUR, MINUTE, Millis, SECOND};

use crate::fakes::{Cluster, MIDNIGHT, admin, get, text};

const SOURCE_TIME: Millis = 1200;
const CONFIG: &str = "/api/config?shop=a.test";
const ROW: &str = "/api/records/rows/a";

/// Its origin's answers have the tag `rows`, as Postgres's do, and hold the time at which it was asked.
fn cluster() -> Cluster {
    let vars = [("COLLECTIONS", r#"{"rows": {"query": "QUERY $1"}}"#), ("MIN_VISITS_TO_CACHE", "1")];
    let cluster = Cluster::new(1, &vars, MIDNIGHT + HOUR, 1);
    let clock = cluster.world.clock.clone();
    *cluster.world.origin.borrow_mut() = Box::new(move |request| {
        let kind = if request.url.path() == "/page" { "text/html" } else { "application/json" };
        Response::of(200, kind, clock.now().to_string()).with("surrogate-key", "rows")
    });
    cluster.world.postgres.set("a", Some(0), 0);
    cluster.world.chaos.origin_time.set(SOURCE_TIME);
    cluster
}

/// Sends 30 reads, 300 ms apart, while the purges go on. Gives each one's start, duration and answer.
fn read_under_purges(cluster: &Cluster, target: &'static str, mode: &str) -> Vec<(Millis, Millis, Response)> {
    let (world, answers) = (&cluster.world, Rc::new(RefCell::new(Vec::new())));
    for tick in 0..200 {
        let now = world.clock.now();
        if world.postgres.row("a").is_some() {
            world.postgres.set("a", Some(now), now);
        }
        if tick % 10 == 0 {
            let purge = format!(r#"{{"tags": ["rows"], "mode": "{mode}"}}"#);
            assert_eq!(cluster.send(0, admin("POST", "/invalidate", &purge)).status, 200);
        }
        if tick % 3 == 0 && tick < 90 {
            let (weir, clock, answers) =
                (cluster.isolates[0].weir.clone(), world.clock.clone(), answers.clone());
            world.clock.spawn(async move {
                let response = weir.handle(get(target)).await;
                answers.borrow_mut().push((now, clock.now() - now, response));
            });
        }
        world.clock.advance(100);
    }
    assert_eq!(answers.borrow().len(), 30);
    answers.take()
}

fn assert_two_fetches_at_most(took: Millis) {
    assert!(took <= 2 * SOURCE_TIME + SECOND / 4, "a read took {took} ms");
}

fn assert_each_gets_a_later_value(cluster: &Cluster, target: &'static str, mode: &str) {
    for (came_at, took, response) in read_under_purges(cluster, target, mode) {
        assert_eq!(response.status, 200, "{target} {mode}: {}", text(&response));
        assert!(
            text(&response).parse::<Millis>().unwrap() >= came_at,
            "{target} {mode}: from before its read"
        );
        assert_two_fetches_at_most(took);
    }
}

#[test]
fn each_reader_gets_a_record_that_was_fetched_after_it_came_and_none_is_stored() {
    for (target, mode) in [(CONFIG, "hard"), (CONFIG, "expire"), (ROW, "hard"), (ROW, "expire")] {
        let cluster = cluster();
        assert_each_gets_a_later_value(&cluster, target, mode);
        let rows: u64 =
            cluster.world.database.0.query_row("SELECT count(*) FROM records", [], |row| row.get(0)).unwrap();
        assert_eq!((rows, cluster.world.kv.versions.borrow().len()), (0, 0));
        assert_eq!(cluster.send(0, get(target)).headers.get("x-cache"), Some("MISS"));
    }
}

#[test]
fn a_record_that_its_source_has_dropped_is_a_404_though_d1_cannot_be_told() {
    for (target, was_in_d1) in [(CONFIG, true), (CONFIG, false), (ROW, true), (ROW, false)] {
        let cluster = cluster();
        if was_in_d1 {
            assert_eq!(cluster.send(0, get(target)).status, 200);
            cluster.world.clock.advance(MINUTE);
        }
        *cluster.world.origin.borrow_mut() = Box::new(|_| Response::of(404, "application/json", "{}"));
        cluster.world.postgres.set("a", None, 0);
        for (_, took, response) in read_under_purges(&cluster, target, "hard") {
            assert_eq!(response.status, 404, "{target}: {}", text(&response));
            assert_two_fetches_at_most(took);
        }
    }
}

#[test]
fn an_alias_that_its_source_has_dropped_is_a_404_though_d1_cannot_be_told() {
    let cluster = cluster();
    cluster.world.postgres.labels.borrow_mut().insert("a".into(), r#""weir_aliases":"old""#.into());
    assert_eq!(cluster.send(0, get(ROW)).status, 200);
    cluster.world.postgres.labels.take();
    for (_, _, response) in read_under_purges(&cluster, "/api/records/rows/old", "hard") {
        assert_eq!(response.status, 404, "{}", text(&response));
    }
}

#[test]
fn visitors_share_a_page_that_was_fetched_after_they_came() {
    let cluster = cluster();
    assert_each_gets_a_later_value(&cluster, "/page", "hard");
    assert!(cluster.world.origin_calls.get() <= 9, "{} fetches", cluster.world.origin_calls.get());
    assert_eq!(cluster.send(0, get("/page")).headers.get("x-cache-tier"), Some("origin"));
}
