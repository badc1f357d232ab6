//! Replays a trace through the real logic against the tests' fakes, and prints JSON for `bench/run.js`.
//!
//!     replay <trace file, or a number of requests to generate>                  prints the trace
//!     replay <trace> <locations>[:<requests>] <edge: true | false> [SETTING=value ...]
//!                                                                               replays it, or so many over a day
//!     replay <trace> trips <set-up as JSON> [SETTING=value ...]                 counts far trips
//!     replay steered <set-up as JSON> [SETTING=value ...]                       obeys orders on stdin
//!     replay guard <worker | ballot> <set-up as JSON> <first seed> <count>      plays guarded releases

#[expect(dead_code, unused_imports, reason = "the tests use more of the fakes than a replay does")]
#[path = "../../tests/native/fakes/mod.rs"]
mod fakes;
#[path = "../../tests/native/guarded_fleet.rs"]
mod guarded_fleet;
mod log_line;
mod steered;
mod trace;
mod trips;

use std::process::ExitCode;

use fakes::{Cluster, request};
use serde_json::{Value, json};
use trace::Trace;
use weir::settings::Settings;
use weir::time::{MINUTE, day_of};

const SEED: u64 = 1;

fn replay(trace: &Trace, locations: usize, has_edge: bool, vars: &[(&str, &str)]) -> Value {
    // The site's own paths must not be taken for Weir's routes.
    let vars = [&[("API_PREFIX", "/weir-api")], vars].concat();
    let cluster = Cluster::new(locations, &vars, trace.visits[0].at, SEED);
    let world = &cluster.world;
    world.has_edge.set(has_edge);
    *world.origin.borrow_mut() = Box::new(|_| weir::http::Response::of(200, "text/html", "page"));
    for visit in &trace.visits {
        world.clock.advance(visit.at.saturating_sub(world.clock.now()));
        cluster.send(
            world.chaos.below(locations as u64) as usize,
            request("GET", &visit.url, &[("cf-connecting-ip", &visit.client)], ""),
        );
    }
    world.clock.advance(MINUTE);
    json!({
        "share": 1.0 - world.origin_calls.get() as f64 / trace.visits.len() as f64,
        "kvWrites": world.kv.writes.borrow().values().max().unwrap_or(&0),
        "objectRequests": world.object_calls.get(),
        "objectRowsWritten": world.object_rows_written(),
    })
}

fn parse_settings(settings: &[String]) -> Result<Vec<(&str, &str)>, String> {
    let vars: Vec<(&str, &str)> = settings
        .iter()
        .map(|setting| setting.split_once('=').ok_or(format!("expected NAME=value, got {setting}")))
        .collect::<Result<_, _>>()?;
    if let Some(problem) =
        Settings::parse(&vars.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect())
            .problems
            .first()
    {
        return Err(problem.to_string());
    }
    Ok(vars)
}

fn run(args: &[String]) -> Result<Value, String> {
    let (source, rest) = args.split_first().ok_or("give a trace file, or a number of requests")?;
    if let ("steered", [setup, settings @ ..]) = (source.as_str(), rest) {
        let setup = serde_json::from_str(setup).map_err(|error| format!("the set-up: {error}"))?;
        return steered::obey(setup, &parse_settings(settings)?, SEED).map(|()| Value::Null);
    }
    if let ("guard", [level, setup, first, count]) = (source.as_str(), rest) {
        let setup = serde_json::from_str(setup).map_err(|error| format!("the set-up: {error}"))?;
        let (first, count): (u64, u64) =
            first.parse().ok().zip(count.parse().ok()).ok_or("the seeds must be numbers")?;
        let play = if level == "ballot" { guarded_fleet::play_ballot } else { guarded_fleet::play };
        return Ok(json!(Vec::from_iter((first..first + count).map(|seed| play(setup, seed)))));
    }
    let trace = match source.parse() {
        Ok(requests @ 2..) => trace::generate(requests, SEED),
        _ => std::fs::read(source)
            .map_err(|error| error.to_string())
            .and_then(trace::parse)
            .map_err(|cause| format!("{source}: {cause}"))?,
    };
    let [mode, option, settings @ ..] = rest else {
        let visits: Vec<Value> =
            trace.visits.iter().map(|visit| json!([visit.at, visit.url, visit.client])).collect();
        let days = day_of(trace.visits[visits.len() - 1].at) - day_of(trace.visits[0].at) + 1;
        return Ok(
            json!({ "visits": visits, "days": days, "notPages": trace.not_pages, "unreadable": trace.unreadable }),
        );
    };
    let vars = parse_settings(settings)?;
    if mode == "trips" {
        let setup = serde_json::from_str(option).map_err(|error| format!("the set-up: {error}"))?;
        return Ok(trips::measure(&trace, &setup, &vars, SEED));
    }
    let (locations, trace) = match mode.split_once(':') {
        Some((locations, first)) => {
            (locations, trace.first_over_a_day(first.parse().map_err(|_| "the requests must be a number")?))
        }
        None => (mode.as_str(), trace),
    };
    let locations =
        locations.parse().ok().filter(|count| *count > 0).ok_or("the locations must be a number from 1")?;
    Ok(replay(&trace, locations, option == "true", &vars))
}

fn main() -> ExitCode {
    match run(&std::env::args().skip(1).collect::<Vec<_>>()) {
        Ok(result) => {
            println!("{result}");
            ExitCode::SUCCESS
        }
        Err(cause) => {
            eprintln!("{cause}");
            ExitCode::FAILURE
        }
    }
}
