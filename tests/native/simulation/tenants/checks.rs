//! Reads a name, and holds the answer against the model.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use serde_json::Value;
use weir::http::{Request, Response};
use weir::time::{HOUR, Millis};

use super::model::{History, IDS, NAMES, Name, Record, State};
use crate::fakes::{Cluster, Isolate, Part, World, request};
use crate::simulation::weather::{is_unchecked, kind_of};
use crate::simulation::{Answers, weather};

pub struct Checker {
    world: Rc<World>,
    history: Rc<History>,
    collection: &'static str,
    has_r2: bool,
    pub answers: RefCell<Answers>,
}

struct Read {
    name: Name,
    is_foreign: bool,
    started_at: Millis,
    response: Response,
    body: Value,
}

impl Read {
    fn is(&self, label: &str) -> bool {
        self.response.headers.get("x-cache") == Some(label)
    }

    fn id(&self) -> Option<Name> {
        NAMES.into_iter().find(|id| self.body["id"] == *id)
    }
}

impl Checker {
    pub fn new(world: Rc<World>, history: Rc<History>, collection: &'static str, has_r2: bool) -> Self {
        Self { world, history, collection, has_r2, answers: RefCell::default() }
    }

    fn request(&self, name: Name, is_foreign: bool) -> Request {
        let origin = if is_foreign { "https://foreign.example" } else { "https://own.example" };
        request("GET", &format!("/api/records/{}/{name}", self.collection), &[("origin", origin)], "")
    }

    pub async fn read(&self, isolate: &Isolate, name: Name, is_foreign: bool) {
        let started_at = self.world.clock.now();
        if let Some(response) = weather::send(&self.world, isolate, self.request(name, is_foreign)).await {
            self.check(name, is_foreign, started_at, response).await;
        }
    }

    /// Gives the id of the record that was served.
    async fn check(
        &self,
        name: Name,
        is_foreign: bool,
        started_at: Millis,
        mut response: Response,
    ) -> Option<Name> {
        *self.answers.borrow_mut().entry(kind_of(&response)).or_default() += 1;
        let bytes = std::mem::take(&mut response.body).read(None, 1 << 20).await.unwrap();
        let read =
            Read { name, is_foreign, started_at, response, body: serde_json::from_slice(&bytes).unwrap() };
        let current = self.history.current(started_at);
        if let Err(broken) = self.judge(&read, &current) {
            let (status, headers) = (read.response.status, &read.response.headers);
            let label =
                ["x-cache", "x-cache-tier", "cache-status"].map(|name| headers.get(name).unwrap_or_default());
            panic!(
                "{broken}: {}/{name} at {started_at} gave {status} {label:?} {} in {current:?}",
                self.collection, read.body
            );
        }
        read.id()
    }

    fn troubled(&self, part: Part, read: &Read) -> bool {
        self.world.chaos.has_troubled(part, read.started_at)
    }

    fn judge(&self, read: &Read, current: &[State]) -> Result<(), &'static str> {
        let without_d1 = self.troubled(Part::D1, read);
        let (holds, promise) = match read.response.status {
            200 => return self.judge_value(read, current),
            403 => {
                let is_any_limited = current.iter().any(|state| !state.limited.is_empty());
                (read.is_foreign && (is_any_limited || without_d1), "an allowed origin was refused")
            }
            503 if read.body["code"] == "restoring" => {
                (current.iter().any(|state| state.is_restoring), "no restore was unfinished")
            }
            404 => {
                let is_excused = without_d1 && (read.is("HIT") || is_unchecked(&read.response));
                // The origin may lose a fetched record just before the push that replaces it lands.
                let is_ever = |holds: fn(&Record) -> bool| {
                    current.iter().filter_map(|state| state.records.get(read.name)).any(holds)
                };
                let is_between =
                    is_ever(|record| !record.is_pushed) && is_ever(|record| !record.is_at_origin);
                // And it may take an alias away just before a push makes that an id.
                let holders = BTreeSet::from_iter(current.iter().map(|state| state.holder(read.name)));
                let is_between = is_between || (holders.len() > 1 && holders.contains(&Some(read.name)));
                (
                    is_excused || is_between || current.iter().any(|state| state.holder(read.name).is_none()),
                    "a record was lost",
                )
            }
            _ => {
                let is_safe =
                    |state: &State| state.holder(read.name).is_some_and(|id| state.records[id].is_safe);
                let needs_origin = !current.iter().all(is_safe) && self.troubled(Part::Origin, read);
                // An erased shop's objects go at once, while its copies may last until the purge bound.
                let is_being_erased = read.body["code"] == "r2-unavailable" && current.len() > 1;
                (
                    without_d1 || needs_origin || is_being_erased || self.troubled(Part::R2, read),
                    "an error had no cause",
                )
            }
        };
        if holds { Ok(()) } else { Err(promise) }
    }

    fn judge_value(&self, read: &Read, current: &[State]) -> Result<(), &'static str> {
        let (Some(id), Some(version)) = (read.id(), read.body["version"].as_u64()) else {
            return Err("not a record");
        };
        let has_name = |state: &State| id == read.name || state.records[id].aliases.contains(read.name);
        let had_it = |states: Vec<State>| {
            states.iter().any(|state| state.has(id, version).is_some() && has_name(state))
        };
        let without_d1 = self.troubled(Part::D1, read);
        if without_d1 && (read.is("STALE") || is_unchecked(&read.response)) {
            let was_ever_its =
                self.history.all().iter().any(|state| state.records.contains_key(id) && has_name(state));
            return if was_ever_its { Ok(()) } else { Err("a name gave a record that never had it") };
        }

        // An origin's answer that D1 could not be asked about is not a copy, and is checked with the next read.
        let is_blind = without_d1 && read.response.headers.get("x-cache-tier") == Some("origin");
        if read.is_foreign && !is_blind && current.iter().all(|state| state.limited.contains(id)) {
            return Err("a foreign origin was let in");
        }
        if read.is("STALE") {
            if current.iter().all(|state| state.holder(read.name).is_some_and(|holder| holder != id)) {
                return Err("a name gave another record, as stale");
            }
            // While a push is refused, the origin has its value and D1 still the aliases from before it.
            let is_mid_push = current.iter().any(|state| state.has(id, version).is_some())
                && current.iter().any(|state| state.records.contains_key(id) && has_name(state));
            let is_bearable = is_mid_push || had_it(self.history.bearable(read.started_at, id));
            return if is_bearable { Ok(()) } else { Err("a replaced or erased value was served as stale") };
        }
        if !current.iter().any(|state| state.candidates(read.name).contains(&id)) {
            let exists = current.iter().any(|state| state.records.contains_key(id));
            return Err(if exists { "a name gave another record" } else { "a removed record was served" });
        }
        // An origin's 404 leaves a pushed record as D1 has it, which may be any value since the push.
        let is_dropped =
            current.iter().any(|state| !state.records.get(id).is_some_and(|record| record.is_at_origin));
        let is_current = |record: &Record| {
            record.version == version
                || (is_dropped
                    && record.is_pushed
                    && (record.pushed_version..record.version).contains(&version))
        };
        if current.iter().filter_map(|state| state.records.get(id)).any(is_current) {
            Ok(())
        } else {
            Err("an old value was served as fresh")
        }
    }

    /// With the faults gone, once every id has been read: each name gives its record, and R2 holds
    /// exactly what D1 points to.
    pub fn check_at_rest(self: &Rc<Self>, cluster: &Cluster) {
        let (clock, state) = (&self.world.clock, self.history.latest());
        let read = |name| {
            let (this, started_at) = (self.clone(), clock.now());
            let response = cluster.send(0, self.request(name, false));
            let id = clock.block_on(async move { this.check(name, false, started_at, response).await });
            clock.advance(HOUR / 3);
            id
        };
        for name in IDS.into_iter().chain(NAMES) {
            read(name);
        }
        for name in NAMES {
            // A value that passes through is in no row, so it has no aliases.
            let is_kept = |id: &Name| *id == name || self.has_r2 || !state.records[id].is_large;
            let candidates = Vec::from_iter(state.candidates(name).into_iter().filter(is_kept));
            let served = read(name);
            assert!(
                served.map_or(candidates.is_empty(), |id| candidates.contains(&id)),
                "at rest: {name} gave {served:?} in {state:?}"
            );
        }
        let uncounted = "SELECT bytes - (SELECT coalesce(sum(bytes), 0) FROM revisions) FROM history_size";
        assert_eq!(
            self.world.database.0.query_row(uncounted, [], |row| row.get(0)),
            Ok(0),
            "history's bytes"
        );
        clock.advance(2 * HOUR);
        // A push that is repeated through a long outage leaves more orphans than one run removes.
        let objects = self.world.blobs.borrow().len();
        for _ in 0..=objects / 500 {
            cluster.cron();
        }
        let mut statement =
            self.world.database.0.prepare("SELECT body FROM records WHERE encoding = 'blob'").unwrap();
        let in_use: BTreeSet<String> = statement.query_map([], |row| row.get(0)).unwrap().flatten().collect();
        assert_eq!(in_use, self.world.blobs.borrow().keys().cloned().collect(), "R2 at rest");
    }
}
