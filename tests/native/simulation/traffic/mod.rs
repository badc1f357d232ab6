//! Pages, configs and keys, with racing pushes and purges.

mod operations;
mod promises;
mod reserve;
mod site;

use promises::Model;

use super::{Answers, weather};

const VARS: &[(&str, &str)] = &[
    ("MIN_VISITS_TO_CACHE", "2"),
    ("SITE_PRESET", "django"),
    ("CACHE_TTL", "1d"),
    ("METER_FAIL_CLOSED", "true"),
    // A seed's jumps in time can add up to more than the default.
    ("USAGE_RETENTION_DAYS", "3650"),
    (
        "COLLECTIONS",
        r#"{"plans": {}, "teams": {"origin": "https://origin.test/teams/{id}", "strategy": "write-through"}}"#,
    ),
];

/// A roomy reserve, one with room for a few pages, one that takes every page, and one on several shards.
const RESERVES: [&[(&str, &str)]; 6] = [
    &[],
    &[("RESERVE_BYTES", "2000")],
    &[("LOCAL_MIN_VISITS", "1"), ("RESERVE_BYTES", "20000")],
    &[("LOCAL_MIN_VISITS", "1"), ("GATE_SHARDS", "3")],
    &[("KV_DAILY_WRITES", "0"), ("MEMORY_BYTES", "0")],
    &[("RESERVE_BYTES", "0")],
];

pub fn run(seed: u64) -> Answers {
    let mut cluster = weather::cluster(seed, &[VARS, RESERVES[seed as usize % RESERVES.len()]].concat());
    let model = Model::new(cluster.world.clone());
    site::serve(&cluster.world, &model);
    weather::run(&mut cluster, seed, |isolate| operations::start_one(isolate, &model));
    reserve::check_at_rest(&cluster, weather::is_calm(seed));
    model.check_at_rest(&cluster, weather::is_calm(seed));
    reserve::check_it_empties(&cluster);
    model.answers.take()
}
