//! The app behind Weir. It makes one change at a time, and repeats each call until it is answered.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use weir::http::{Request, Response};
use weir::time::{HOUR, MINUTE, Millis, SECOND};

use super::model::{IDS, Name, Record, Source, State, Value, alias_for, first_shop};
use crate::fakes::{Isolate, Part, World, json, text};
use crate::simulation::timeline::Timeline;
use crate::simulation::weather::STRAGGLING;
use crate::simulation::{Answers, weather};

/// More than any two isolates' clocks differ by.
pub const SKEW: Millis = 7 * SECOND;

pub struct Backend {
    pub world: Rc<World>,
    pub source: Source,
    /// Whether its pushes have their value as their version.
    pub has_versions: bool,
    pub timeline: Timeline<State>,
    pub values: RefCell<BTreeMap<u64, Value>>,
    /// By id: the shop of a pushed record that was deleted, and when.
    pub former_shops: RefCell<BTreeMap<Name, (Name, Millis)>>,
    /// By shop, when it was last redacted.
    pub redactions: RefCell<BTreeMap<Name, Millis>>,
    /// While D1 is being replaced nothing is promised, so reads that start before this are not judged.
    pub judged_from: Cell<Millis>,
    pub answers: RefCell<Answers>,
    /// The isolate that the change under way goes through.
    via: RefCell<Option<Isolate>>,
}

impl Backend {
    pub fn start(world: Rc<World>, source: Source) -> Rc<Self> {
        let (timeline, values, former_shops, redactions, judged_from, answers, via) = Default::default();
        let has_versions = world.chaos.one_in(2);
        let this = Rc::new(Self {
            world,
            source,
            has_versions,
            timeline,
            values,
            former_shops,
            redactions,
            judged_from,
            answers,
            via,
        });
        let own = this.clone();
        *this.world.origin.borrow_mut() = Box::new(move |request| own.answer_as_origin(request));
        this
    }

    fn answer_as_origin(&self, request: &Request) -> Response {
        if self.world.chaos.strikes(Part::Origin) {
            return Response::empty(503);
        }
        let (state, name) = (self.timeline.latest(), request.url.path().rsplit('/').next().unwrap());
        let Some((id, record)) = state.records.get_key_value(name) else { return Response::empty(404) };
        Response::of(200, "application/json", record.value.to_string())
            .with("x-cache-shop", record.shop)
            .with("x-cache-alias", self.alias_at_source(id, record))
    }

    fn alias_at_source(&self, id: Name, record: &Record) -> &'static str {
        if record.has_alias && self.source.gives(alias_for(id)) { alias_for(id) } else { "" }
    }

    pub fn is_busy(&self) -> bool {
        self.via.borrow().is_some()
    }

    pub fn start_unless_busy(self: &Rc<Self>, isolate: Isolate, work: impl AsyncFnOnce(&Self) + 'static) {
        if self.is_busy() {
            return;
        }
        self.via.replace(Some(isolate));
        let this = self.clone();
        self.world.clock.spawn(async move {
            work(&this).await;
            this.via.take();
        });
    }

    pub fn isolate(&self) -> Isolate {
        self.via.borrow().clone().unwrap()
    }

    pub fn count(&self, kind: &str) {
        *self.answers.borrow_mut().entry(kind.to_owned()).or_default() += 1;
    }

    pub fn new_value(&self, id: Name, shop: Name) -> u64 {
        let mut values = self.values.borrow_mut();
        let number = values.len() as u64 + 1;
        values.insert(number, Value { id, shop, is_owed: false, redacted_at: None });
        number
    }

    pub fn owe(&self, value: u64) {
        self.values.borrow_mut().get_mut(&value).unwrap().is_owed = true;
    }

    /// A push that changes nothing keeps no revision, as when a reader has fetched its value from the source first.
    pub fn owe_pushed(&self, value: u64, answer: &serde_json::Value) {
        if self.source == Source::None || answer["result"] != "unchanged" {
            self.owe(value);
        }
    }

    /// After an attempt that may yet take effect, it waits until that can no longer happen.
    pub async fn call(&self, request: impl Fn() -> Request) -> Response {
        let mut pause = STRAGGLING;
        loop {
            match weather::send_within(&self.world, &self.isolate(), request(), 5 * MINUTE).await {
                Some(response) if response.status != 429 && response.status < 500 => return response,
                _ => self.world.clock.sleep(pause).await,
            }
            pause = (pause * 5 / 4).min(6 * HOUR);
        }
    }

    pub async fn expect(
        &self,
        statuses: &[u16],
        promise: &str,
        request: impl Fn() -> Request,
    ) -> serde_json::Value {
        let (response, Request { method, url, .. }) = (self.call(&request).await, request());
        assert!(
            statuses.contains(&response.status),
            "{promise}: {method} {url} gave {} {}",
            response.status,
            text(&response)
        );
        json(&response)
    }

    pub async fn ask(&self, request: impl Fn() -> Request) -> serde_json::Value {
        self.expect(&[200, 201], "a call was refused", request).await
    }

    /// Makes `state` the truth, by a call that has Weir change its source too if it writes to one.
    pub async fn commit(&self, state: State, request: impl Fn() -> Request) -> serde_json::Value {
        self.begin(state);
        let answer = self.ask(request).await;
        self.timeline.acknowledge(self.world.clock.now());
        answer
    }

    pub fn begin(&self, state: State) {
        for id in IDS {
            let alias = state.records.get(id).map_or("", |record| self.alias_at_source(id, record));
            let labels = format!(r#""weir_shop":"{}","weir_aliases":"{alias}""#, first_shop(id));
            self.world.postgres.labels.borrow_mut().insert(id.to_owned(), labels);
        }
        self.timeline.begin(state, &[]);
    }

    /// The same as `commit`, but the backend changes Postgres's rows itself.
    pub async fn commit_by_hand(&self, state: State, request: impl Fn() -> Request) -> serde_json::Value {
        let table = &self.world.postgres;
        while IDS.iter().any(|id| table.is_locked(id)) {
            self.world.clock.sleep(SECOND).await;
        }
        for id in IDS {
            table.set(id, state.records.get(id).map(|record| record.value), self.world.clock.now());
        }
        self.commit(state, request).await
    }
}
