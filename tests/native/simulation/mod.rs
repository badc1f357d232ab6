//! Random operations on several isolates, under random faults, checked as each one ends.
//!
//! `WEIR_SEED=n` replays one seed. `WEIR_OPERATIONS=n` sets how many operations each scenario runs.

mod layers;
mod outages;
mod postgres;
mod short_days;
mod storefronts;
mod tenants;
mod timeline;
mod traffic;
mod way_back;
mod weather;

use std::collections::BTreeMap;
use std::panic::catch_unwind;

use weather::OPERATIONS_PER_SEED;

/// How often each kind of answer was given.
type Answers = BTreeMap<String, u64>;

/// A simulation that never gave one of the `expected` answers would pass for the wrong reason.
fn run_seeds(run: fn(u64) -> Answers, expected: &[&str]) {
    let setting =
        |name| std::env::var(name).ok().map(|number| number.parse::<u64>().expect("a whole number"));
    let operations = setting("WEIR_OPERATIONS").unwrap_or(100_000);
    let seeds = setting("WEIR_SEED").map_or(0..operations / OPERATIONS_PER_SEED, |seed| seed..seed + 1);
    let (mut answers, mut failed) = (Answers::new(), Vec::new());
    for seed in seeds.clone() {
        let Ok(own) = catch_unwind(|| run(seed)) else {
            eprintln!("replay that with: WEIR_SEED={seed} npm run simulate");
            failed.push(seed);
            continue;
        };
        for (kind, count) in own {
            *answers.entry(kind).or_default() += count;
        }
    }
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    println!("seeds {seeds:?} passed, with these answers: {answers:?}");
    if seeds.count() > 50 {
        for kind in expected {
            assert!(answers.contains_key(*kind), "no answer was {kind}");
        }
    }
}

#[test]
fn keeps_its_promises_under_faults() {
    run_seeds(
        traffic::run,
        &[
            "HIT memory",
            "HIT edge",
            "HIT kv",
            "HIT reserve",
            "STALE reserve",
            "HIT d1",
            "STALE kv",
            "429",
            "503",
            "ruled out",
            "warmed",
        ],
    );
}

#[test]
fn keeps_each_name_with_its_record_under_faults() {
    let expected =
        ["HIT memory", "HIT kv", "HIT d1", "STALE d1", "MISS origin", "BYPASS origin", "403", "404", "503"];
    run_seeds(tenants::run, &expected);
}

#[test]
fn keeps_d1_in_line_with_postgres_under_faults() {
    let expected = [
        "HIT memory",
        "HIT d1",
        "MISS origin",
        "STALE d1",
        "404",
        "write 200",
        "write 409",
        "write 422",
        "write 503",
    ];
    run_seeds(postgres::run, &expected);
}

#[test]
fn keeps_the_way_back_open_under_faults() {
    let changes = [
        "rollback",
        "undone delete",
        "kept labels",
        "slow push",
        "limited token",
        "redaction",
        "restore",
        "merge",
    ];
    run_seeds(way_back::run, &[&changes[..], &["HIT memory", "MISS origin", "404", "restoring"]].concat());
}

#[test]
fn keeps_the_last_rows_for_the_way_back_under_faults() {
    let expected =
        ["push 200", "push 429", "rollback 200", "purge 200", "purge 200 widened", "purge 503", "key 429"];
    run_seeds(short_days::run, &expected);
}

#[test]
fn says_of_each_shop_only_what_its_storefronts_said_under_faults() {
    run_seeds(storefronts::run, &["live", "pending", "failing", "silent", "never"]);
}

#[test]
fn serves_each_shop_its_layers_under_faults() {
    let changes =
        ["PUT layers", "DELETE layers", "PATCH releases", "DELETE releases", "rollback", "preview", "422"];
    let guard = ["taken back by the guard", "clear evidence", "live"];
    let reads = ["HIT memory", "HIT kv", "STALE d1", "MISS origin", "503 in a restore", "200 in a restore"];
    run_seeds(layers::run, &[&changes[..], &guard, &reads].concat());
}

#[test]
fn keeps_a_site_up_and_honours_a_pause_under_faults() {
    let events = ["paused", "deploy noticed", "stood in after a 404"];
    run_seeds(
        outages::run,
        &[&events[..], &["HIT memory", "STALE memory", "STALE d1", "404", "410", "502"]].concat(),
    );
}

#[test]
fn a_seed_replays_exactly() {
    for run in [
        traffic::run,
        tenants::run,
        postgres::run,
        way_back::run,
        short_days::run,
        storefronts::run,
        layers::run,
        outages::run,
    ] {
        assert_eq!(run(7), run(7));
    }
}
