//! Holds reads, history and D1's contents against the model.

use weir::hashes::fingerprint;
use weir::time::Millis;

use super::backend::{Backend, SKEW};
use super::model::{ALIASES, IDS, MAX_AGE, Name, Source, State};
use crate::fakes::{Isolate, Part, admin, get, json, text};
use crate::simulation::weather;
use crate::simulation::weather::{PURGE_BOUND, is_unchecked, kind_of};

#[derive(Debug)]
pub struct Revision {
    pub number: u64,
    pub value: u64,
    pub is_current: bool,
}

pub async fn read(backend: &Backend, isolate: &Isolate, name: Name) {
    let (world, started_at) = (&backend.world, backend.world.clock.now());
    let Some(response) = weather::send(world, isolate, get(&format!("/api/records/things/{name}"))).await
    else {
        return;
    };
    let is_restoring = json(&response)["code"] == "restoring";
    backend.count(&if is_restoring { "restoring".to_owned() } else { kind_of(&response) });
    if started_at < backend.judged_from.get()
        || is_unchecked(&response)
        || world.chaos.has_troubled(Part::D1, started_at - PURGE_BOUND)
    {
        return;
    }
    let current = backend.timeline.current(started_at);
    let is_stale = response.headers.get("x-cache") == Some("STALE");
    let broken = match response.status {
        200 => judge_value(backend, name, text(&response).parse().unwrap(), is_stale, started_at, &current),
        404 => {
            // Weir knows a source's alias only once it has fetched the record.
            let is_awaited =
                |state: &State| state.awaited.as_ref().is_some_and(|awaited| awaited.contains(name));
            let is_missing = |state: &State| state.holder(name).is_none() && !is_awaited(state);
            (!backend.source.gives(name) && !current.iter().any(is_missing)).then_some("a record was lost")
        }
        _ if is_restoring => {
            current.iter().all(|state| state.awaited.is_none()).then_some("no restore is unfinished")
        }
        _ => None,
    };
    if let Some(broken) = broken {
        panic!(
            "{broken}: {name} at {started_at} gave {} {} in {current:?}",
            kind_of(&response),
            text(&response)
        );
    }
}

fn judge_value(
    backend: &Backend,
    name: Name,
    number: u64,
    is_stale: bool,
    started_at: Millis,
    current: &[State],
) -> Option<&'static str> {
    let value = backend.values.borrow()[&number];
    // A push keeps an alias that it could not ask the source about, until the record is next checked.
    let is_unasked = backend.source.gives(name)
        && backend.world.chaos.has_troubled(Part::Origin, started_at - MAX_AGE - SKEW);
    if value.redacted_at.is_some_and(|at| at + PURGE_BOUND < started_at) {
        Some("a redacted value was served")
    } else if is_stale {
        None
    } else if !is_unasked && current.iter().all(|state| state.holder(name) != Some(value.id)) {
        Some("a name gave another record, or a removed one")
    } else {
        let is_current =
            |state: &State| state.records.get(value.id).is_some_and(|record| record.value == number);
        // Until its delete lands, a pushed record outlives its origin's 404 with the last value that D1 took.
        let outlives_origin = backend.source == Source::Http
            && current.iter().any(|state| !state.records.contains_key(value.id));
        (!outlives_origin && !current.iter().any(is_current)).then_some("an old value was served as fresh")
    }
}

/// Newest first, without deletions.
pub async fn history(backend: &Backend, id: Name) -> Vec<Revision> {
    let listed = backend.ask(|| admin("GET", &format!("/weir/history/things/{id}"), "")).await;
    let values = backend.values.borrow();
    let own = Vec::from_iter(
        values
            .iter()
            .filter(|(_, value)| value.id == id)
            .map(|(number, _)| (format!("\"{}\"", fingerprint(number.to_string())), *number)),
    );
    let revision = |listed: &serde_json::Value| Revision {
        number: listed["revision"].as_u64().unwrap(),
        value: own
            .iter()
            .find(|(etag, _)| listed["etag"] == *etag)
            .expect("a history has another record's value")
            .1,
        is_current: listed["current"] == true,
    };
    listed["revisions"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|listed| listed["deleted"] == false)
        .map(revision)
        .collect()
}

fn stored_values(backend: &Backend) -> Vec<u64> {
    let mut select = backend
        .world
        .database
        .0
        .prepare("SELECT body FROM records UNION SELECT body FROM revisions")
        .unwrap();
    select
        .query_map([], |row| row.get::<_, String>(0))
        .unwrap()
        .filter_map(|body| body.unwrap().parse().ok())
        .collect()
}

pub fn nothing_redacted_is_stored(backend: &Backend) {
    for number in stored_values(backend) {
        let value = backend.values.borrow()[&number];
        assert!(value.redacted_at.is_none(), "a redacted value is stored: {number}, {value:?}");
    }
}

/// Each pushed record is its shop's.
pub async fn shops(backend: &Backend) {
    let listed = backend.ask(|| admin("GET", "/records/things?values=false", "")).await;
    for (id, record) in backend.timeline.latest().records.iter().filter(|(_, record)| record.is_pushed) {
        let shop = listed["records"]
            .as_array()
            .unwrap()
            .iter()
            .find(|listed| listed["id"] == *id)
            .map(|listed| &listed["shop"]);
        assert!(
            shop.is_some_and(|shop| shop == record.shop),
            "a record has changed hands: {id} is {shop:?}'s, in {record:?}"
        );
    }
}

/// With no change under way.
pub async fn everything(backend: &Backend) {
    let (world, state) = (&backend.world, backend.timeline.latest());
    world.clock.sleep(PURGE_BOUND + SKEW + 1).await;
    for name in IDS.into_iter().chain(ALIASES) {
        read(backend, &backend.isolate(), name).await;
    }
    shops(backend).await;
    nothing_redacted_is_stored(backend);
    let stored = stored_values(backend);
    for (number, value) in backend.values.borrow().iter().filter(|(_, value)| value.is_owed) {
        assert!(stored.contains(number), "a value is in no revision: {number}, {value:?}");
    }
    for id in IDS.into_iter().filter(|_| backend.source == Source::Postgres) {
        assert_eq!(
            world.postgres.row(id),
            state.records.get(id).map(|record| record.value),
            "Postgres's row {id}"
        );
    }
    let uncounted = "SELECT bytes - (SELECT coalesce(sum(bytes), 0) FROM revisions) FROM history_size";
    assert_eq!(world.database.0.query_row(uncounted, [], |row| row.get(0)), Ok(0), "history's bytes");
}
