//! What must hold of the reserve once the faults are gone.

use serde_json::json;
use weir::cache::LONGEST_LIFE;
use weir::time::MINUTE;

use crate::fakes::{Cluster, admin, get, json, request};

/// The bytes of every copy. Row 0 is the checkpoint.
fn bytes_held(cluster: &Cluster) -> u64 {
    let objects = cluster.world.objects.borrow();
    let of_one = |rows: &crate::fakes::Storage| {
        rows.reserve.borrow().range(1..).map(|(_, row)| row.1.len() as u64).sum::<u64>()
    };
    objects.values().map(|object| of_one(&object.storage)).sum()
}

/// It is within its bound, and has recovered: a page that is warmed now is a hit everywhere.
pub fn check_at_rest(cluster: &Cluster, was_calm: bool) {
    let world = &cluster.world;
    let was_mid_deploy = world.is_mid_deploy.replace(false);
    let reserve = json(&cluster.send(0, admin("GET", "/cache/stats", "")))["stats"]["reserve"].clone();
    if was_calm {
        assert_eq!(reserve["bytes"], bytes_held(cluster), "the reserve's own count");
        assert!(reserve["bytes"].as_u64() <= reserve["limit"].as_u64(), "bounded: {reserve}");
    }
    if reserve["limit"] != 0 {
        // Warming pushes out no page that can be served.
        cluster.send(0, admin("POST", "/invalidate", r#"{"all":true,"mode":"soft"}"#));
        for isolate in 0..cluster.isolates.len() {
            // An isolate whose last query was lost may still believe that the objects' quota is nearly spent.
            cluster.send(isolate, get("/api/health"));
            // It now has a list that lacks the page.
            cluster.send(isolate, request("HEAD", "/page/last", &[], ""));
        }
        let warmed = json(
            &cluster.send(0, admin("POST", "/weir/warm", &json!({ "urls": ["/page/last"] }).to_string())),
        );
        assert_eq!(warmed["results"][0]["stored"], true, "{warmed}");
        world.clock.advance(2 * MINUTE);
        for isolate in 1..cluster.isolates.len() {
            assert_eq!(cluster.send(isolate, get("/page/last")).headers.get("x-cache-tier"), Some("reserve"));
        }
    }
    world.is_mid_deploy.set(was_mid_deploy);
}

/// After seven days, cron's runs leave nothing, not even a row that was damaged.
pub fn check_it_empties(cluster: &Cluster) {
    cluster.world.is_mid_deploy.set(false);
    cluster.world.clock.advance(LONGEST_LIFE);
    for _ in 0..3 {
        cluster.world.clock.advance(15 * MINUTE);
        cluster.cron();
    }
    let objects = cluster.world.objects.borrow();
    assert!(
        objects.values().all(|object| object.storage.reserve.borrow().range(1..).next().is_none()),
        "seven days"
    );
}
