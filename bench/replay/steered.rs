//! A simulated cluster that `bench/fleet` steers as it does workerd: one order on each line of stdin, and
//! its answer on a line of stdout.

use serde::Deserialize;
use serde_json::{Value, json};
use weir::http::Response;
use weir::time::Millis;

use crate::fakes::{Cluster, admin, request, text};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Setup {
    isolates: usize,
    start_at: Millis,
    /// What the origin gives for every shop.
    config: String,
}

/// A storefront's request.
#[derive(Deserialize)]
struct Visit {
    at: Millis,
    isolate: usize,
    client: String,
    path: String,
    /// With one, it is a POST.
    body: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
enum Order {
    MoveTo(Millis),
    Visit(Vec<Visit>),
    /// A method, a path under the API, and a body.
    Admin(String, String, String),
    Cron,
    /// A query of D1 that gives one number, and is not counted.
    Number(String),
    /// What has been used so far.
    Counts,
}

pub fn obey(setup: Setup, vars: &[(&str, &str)], seed: u64) -> Result<(), String> {
    let cluster = Cluster::new(setup.isolates, vars, setup.start_at, seed);
    cluster.world.database.count_indexes();
    *cluster.world.origin.borrow_mut() =
        Box::new(move |_| Response::of(200, "application/json", setup.config.clone()));
    for line in std::io::stdin().lines().map_while(Result::ok) {
        let order = serde_json::from_str(&line).map_err(|error| format!("an order: {error}"))?;
        println!("{}", carry_out(&cluster, order)?);
    }
    Ok(())
}

fn carry_out(cluster: &Cluster, order: Order) -> Result<Value, String> {
    let world = &cluster.world;
    let move_to = |at: Millis| world.clock.advance(at.saturating_sub(world.clock.now()));
    let send = |Visit { at, isolate, client, path, body }| {
        move_to(at);
        let (method, body) = body.map_or(("GET", String::new()), |body| ("POST", body));
        let response = cluster.send(isolate, request(method, &path, &[("cf-connecting-ip", &client)], &body));
        json!({ "status": response.status, "cache": response.headers.get("x-cache"), "bytes": text(&response).len() })
    };
    Ok(match order {
        Order::MoveTo(at) => {
            move_to(at);
            Value::Null
        }
        Order::Visit(visits) => visits.into_iter().map(send).collect(),
        Order::Admin(method, path, body) => {
            let response = cluster.send(0, admin(&method, &path, &body));
            json!({ "status": response.status, "text": text(&response) })
        }
        Order::Cron => {
            cluster.cron();
            Value::Null
        }
        Order::Number(query) => {
            let number = world.database.0.query_row(&query, [], |row| row.get::<_, Option<f64>>(0));
            number.map_err(|error| format!("{query}: {error}"))?.into()
        }
        Order::Counts => json!({
            "kvReads": world.kv.reads.get(),
            "kvWrites": world.kv.writes.borrow().values().sum::<u32>(),
            "d1Queries": world.queries.get(),
            "d1RowsWritten": world.database.0.total_changes(),
            "objectRequests": world.object_calls.get(),
            "objectRowsWritten": world.object_rows_written(),
            "originFetches": world.origin_calls.get(),
        }),
    })
}
