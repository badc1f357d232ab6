//! A collection in Postgres: pushes, batches and deletes that race, and changes made there and then purged.
//! Once a write is acknowledged, no fresh answer may be older than it.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use weir::http::{Request, Response};
use weir::time::{MINUTE, Millis};

use super::weather::PURGE_BOUND;
use super::{Answers, weather};
use crate::fakes::{Isolate, Part, World, admin, get, text};

const COLLECTIONS: &str =
    r#"{"rows": {"query": "QUERY $1", "upsert": "UPSERT $1 $2", "delete": "REMOVE $1", "max_age": 600}}"#;
const IDS: [&str; 4] = ["a", "b", "c", "versioned"];

struct Scenario {
    world: Rc<World>,
    /// Each value is new, and is its own version.
    last_value: Cell<u64>,
    /// By id: when a write was acknowledged, and the place among the id's commits that it is at or after.
    acknowledged: RefCell<BTreeMap<&'static str, Vec<(Millis, usize)>>>,
    /// The values of acknowledged pushes that named a shop.
    labelled: RefCell<BTreeSet<u64>>,
    answers: RefCell<Answers>,
}

pub fn run(seed: u64) -> Answers {
    let vars = [("COLLECTIONS", COLLECTIONS), ("UNKNOWN_LOOKUPS_PER_MINUTE", "0"), ("ORIGIN_TIMEOUT", "14")];
    let mut cluster = weather::cluster(seed, &vars);
    let world = cluster.world.clone();
    for id in IDS {
        world.postgres.set(id, None, 0);
    }
    let (last_value, acknowledged, labelled, answers) = Default::default();
    let scenario = Rc::new(Scenario { world: world.clone(), last_value, acknowledged, labelled, answers });
    weather::run(&mut cluster, seed, |isolate| {
        let (own, scenario, id) = (isolate.clone(), scenario.clone(), world.chaos.pick(&IDS));
        let choice = world.chaos.below(100);
        isolate.spawn(async move {
            match choice {
                0..10 => scenario.push(&own, id).await,
                10..12 => scenario.push_batch(&own).await,
                12..14 if id != "versioned" => scenario.delete(&own, id).await,
                14..16 if id != "versioned" => scenario.change_and_purge(&own, id).await,
                _ => scenario.read(&own, id).await,
            }
        });
    });
    let values = Vec::from_iter(world.postgres.commits.borrow()["versioned"].iter().map(|(_, value)| *value));
    assert!(values.is_sorted(), "a lower version replaced a higher one: {values:?}");
    scenario.answers.take()
}

impl Scenario {
    fn new_value(&self) -> u64 {
        self.last_value.update(|value| value + 1);
        self.last_value.get()
    }

    fn place_of(&self, id: &str, value: u64) -> Option<usize> {
        self.world.postgres.commits.borrow()[id].iter().position(|(_, own)| *own == Some(value))
    }

    fn acknowledge(&self, id: &'static str, place: usize) {
        self.acknowledged.borrow_mut().entry(id).or_default().push((self.world.clock.now(), place));
    }

    async fn write(&self, isolate: &Isolate, request: Request) -> Option<Response> {
        let response = weather::send_within(&self.world, isolate, request, 3 * MINUTE).await?;
        *self.answers.borrow_mut().entry(format!("write {}", response.status)).or_default() += 1;
        Some(response)
    }

    fn settle(&self, id: &'static str, value: u64, response: &Response) {
        let place = self.place_of(id, value);
        if response.status < 300 {
            self.acknowledge(id, place.expect("an acknowledged push is in Postgres"));
        } else if response.status < 500 || text(response).contains("nothing was changed") {
            assert_eq!(place, None, "{id} was refused, but has {value}: {}", text(response));
        }
    }

    async fn push(&self, isolate: &Isolate, id: &'static str) {
        let value = self.new_value();
        let version = if id == "versioned" { format!("&version={value}") } else { String::new() };
        let request =
            admin("PUT", &format!("/records/rows/{id}?shop=s{value}.test{version}"), &value.to_string());
        if let Some(response) = self.write(isolate, request).await {
            self.settle(id, value, &response);
            self.labelled.borrow_mut().extend((response.status < 300).then_some(value));
        }
    }

    /// While an acknowledged push's row stands, no other push's labels may be on it.
    fn check_labels(&self, id: &str) {
        let Some(value) = self.world.postgres.row(id).filter(|value| self.labelled.borrow().contains(value))
        else {
            return;
        };
        let select = "SELECT shop FROM records WHERE id = ?1";
        let shop = self.world.database.0.query_row(select, [id], |row| row.get::<_, String>(0)).ok();
        assert_eq!(shop, Some(format!("s{value}.test")), "the shop of {id}");
    }

    async fn push_batch(&self, isolate: &Isolate) {
        let value = self.new_value();
        let second = if self.world.chaos.one_in(3) { "\"refused\"".to_owned() } else { value.to_string() };
        let body =
            format!(r#"{{"records": [{{"id": "b", "value": {second}}}, {{"id": "a", "value": {value}}}]}}"#);
        let response = self.write(isolate, admin("POST", "/records/rows", &body)).await;
        assert_eq!(self.place_of("a", value).is_some(), self.place_of("b", value).is_some(), "half a batch");
        if let Some(response) = response {
            self.settle("a", value, &response);
            self.settle("b", value, &response);
        }
    }

    async fn delete(&self, isolate: &Isolate, id: &'static str) {
        let earlier = self.world.postgres.commits.borrow()[id].len();
        let response = self.write(isolate, admin("DELETE", &format!("/records/rows/{id}"), "")).await;
        if response.is_some_and(|response| response.status == 200) {
            let since = self.world.postgres.commits.borrow()[id][earlier..]
                .iter()
                .position(|(_, value)| value.is_none());
            self.acknowledge(id, earlier + since.expect("an acknowledged delete is in Postgres"));
        }
    }

    async fn change_and_purge(&self, isolate: &Isolate, id: &'static str) {
        // A purge by tag reaches only what has a row.
        let is_by_tag = self.world.chaos.one_in(2) && self.world.postgres.row(id).is_some();
        if self.world.postgres.is_locked(id) {
            return;
        }
        let value = self.new_value();
        self.world.postgres.set(id, Some(value), self.world.clock.now());
        let body = if is_by_tag {
            r#"{"tags": ["rows"]}"#.to_owned()
        } else {
            format!(r#"{{"records": ["rows/{id}"]}}"#)
        };
        if self
            .write(isolate, admin("POST", "/invalidate", &body))
            .await
            .is_some_and(|response| response.status == 200)
        {
            self.acknowledge(id, self.place_of(id, value).unwrap());
        }
    }

    async fn read(&self, isolate: &Isolate, id: &'static str) {
        self.check_labels(id);
        let began_at = self.world.clock.now();
        let Some(response) =
            weather::send(&self.world, isolate, get(&format!("/api/records/rows/{id}"))).await
        else {
            return;
        };
        *self.answers.borrow_mut().entry(weather::kind_of(&response)).or_default() += 1;
        let given = match response.status {
            200 => Some(text(&response).parse::<u64>().unwrap()),
            404 => None,
            _ => return,
        };
        let commits = self.world.postgres.commits.borrow();
        let place = commits[id]
            .iter()
            .rposition(|(_, value)| *value == given)
            .expect("a value that was never committed");
        let is_excused = response.headers.get("x-cache") == Some("STALE")
            || weather::is_unchecked(&response)
            || self.world.chaos.has_troubled(Part::D1, began_at - PURGE_BOUND);
        let acknowledged = self.acknowledged.borrow();
        let owed = acknowledged.get(id).into_iter().flatten().filter(|(at, _)| at + PURGE_BOUND < began_at);
        let owed = owed.map(|(_, place)| *place).max().unwrap_or(0);
        assert!(
            is_excused || place >= owed,
            "{id} gave {given:?} at {began_at}, after commit {owed} of {:?}",
            commits[id]
        );
    }
}
