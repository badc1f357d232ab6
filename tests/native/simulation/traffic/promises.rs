//! What has been acknowledged so far, and the checks of each answer against it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use weir::cache::envelope;
use weir::gate::Digest;
use weir::hashes::hash64;
use weir::http::Response;
use weir::ports::ObjectClass;
use weir::time::{DAY, HOUR, MINUTE, Millis, SECOND};

use crate::fakes::{Cluster, MIDNIGHT, Part, World, admin, get, json};
use crate::simulation::weather::{PURGE_BOUND, STRAGGLING, is_unchecked, kind_of};

pub struct Limit {
    pub per_minute: usize,
    pub sent_at: Millis,
    pub acknowledged_at: Option<Millis>,
}

impl Limit {
    pub fn first(per_minute: usize) -> Self {
        Self { per_minute, sent_at: 0, acknowledged_at: Some(0) }
    }
}

#[derive(Default)]
pub struct Key {
    pub public_key: String,
    pub limits: RefCell<Vec<Limit>>,
    pub revoked_at: Cell<Option<Millis>>,
    /// When each admitted request started and ended.
    pub admitted: RefCell<Vec<(Millis, Millis)>>,
    /// Sent, and then cancelled or lost with its isolate.
    pub unanswered: Cell<u64>,
    /// Answered with 503, perhaps after they were charged.
    pub unavailable: Cell<u64>,
}

impl Key {
    /// Those that a request that started at this time may be held to.
    fn limits_from(&self, started_at: Millis) -> Vec<usize> {
        let limits = self.limits.borrow();
        let replaces = |newer: &Limit, older: &Limit| {
            older.acknowledged_at.unwrap_or(older.sent_at + STRAGGLING) < newer.sent_at
                && newer.acknowledged_at.is_some_and(|at| at + PURGE_BOUND < started_at)
        };
        let possible = limits.iter().filter(|limit| !limits.iter().any(|newer| replaces(newer, limit)));
        possible.map(|limit| limit.per_minute).collect()
    }
}

pub struct Read {
    pub name: &'static str,
    pub audience: String,
    pub visitor: String,
    pub key: Option<Rc<Key>>,
    pub started_at: Millis,
    pub was_in_d1: bool,
}

/// An acknowledged purge, push or delete: nothing older than `version` may be served after it.
struct Change {
    name: &'static str,
    version: u64,
    is_hard: bool,
    at: Millis,
}

pub struct Model {
    pub world: Rc<World>,
    /// Each name's version, and until when it must stay at that.
    versions: RefCell<BTreeMap<String, (u64, Millis)>>,
    changes: RefCell<Vec<Change>>,
    pub deletions: RefCell<Vec<(&'static str, u64)>>,
    pub keys: RefCell<Vec<Rc<Key>>>,
    pub answers: RefCell<BTreeMap<String, u64>>,
}

impl Model {
    pub fn new(world: Rc<World>) -> Rc<Self> {
        let (versions, changes, deletions, keys, answers) = Default::default();
        Rc::new(Self { world, versions, changes, deletions, keys, answers })
    }

    pub fn version_of(&self, name: &str) -> u64 {
        self.versions.borrow().get(name).map_or(0, |(version, _)| *version)
    }

    pub fn next_version(&self, name: &str) -> u64 {
        let mut versions = self.versions.borrow_mut();
        let (version, held_until) = versions.entry(name.to_owned()).or_default();
        *version += u64::from(self.world.clock.now() >= *held_until);
        *version
    }

    /// Keeps an origin from moving on while a push of its content may still land. A backend that
    /// pushed what its own origin no longer holds would be at fault, not Weir.
    pub fn hold_version(&self, name: &str) {
        if !name.starts_with("plans/") {
            self.versions.borrow_mut().entry(name.to_owned()).or_default().1 =
                self.world.clock.now() + 30 * SECOND;
        }
    }

    pub fn note_change(&self, name: &'static str, version: u64, is_hard: bool) {
        self.changes.borrow_mut().push(Change { name, version, is_hard, at: self.world.clock.now() });
    }

    fn least_version(&self, name: &str, at: Millis, only_hard: bool) -> u64 {
        let changes = self.changes.borrow();
        let binding = changes.iter().filter(|change| {
            change.name == name && change.at + PURGE_BOUND < at && (change.is_hard || !only_hard)
        });
        binding.map(|change| change.version).max().unwrap_or(0)
    }

    pub fn is_in_d1(&self, name: &str) -> bool {
        let sql = "SELECT count(*) FROM records WHERE collection || '/' || id = ?1";
        self.world.database.0.prepare_cached(sql).unwrap().query_row([name], |row| row.get(0)).unwrap()
    }

    pub fn check_read(&self, read: &Read, response: &Response) {
        *self.answers.borrow_mut().entry(kind_of(response)).or_default() += 1;
        let about = format!(
            "{} at {} gave {} {:?} {}",
            read.name,
            read.started_at,
            response.status,
            response.headers,
            json(response)
        );
        read.key.iter().for_each(|key| self.check_key(key, read, response, &about));
        if response.status == 200 {
            self.check_value(read, response, &about)
        } else {
            self.check_error(read, response, &about)
        }
    }

    fn troubled(&self, part: Part, read: &Read) -> bool {
        self.world.chaos.has_troubled(part, read.started_at)
    }

    fn check_value(&self, read: &Read, response: &Response, about: &str) {
        let body = json(response);
        assert!(body["name"] == read.name && body["audience"] == *read.audience, "crossing: {about}");
        assert!(
            response.headers.get("set-cookie").is_none_or(|cookie| cookie == read.visitor),
            "crossing: {about}"
        );
        assert!(
            !read.name.starts_with("config/") || body.get("ipBlocking").is_none(),
            "private field: {about}"
        );

        let is_stale = response.headers.get("x-cache") == Some("STALE");
        let is_excused = (is_stale || is_unchecked(response)) && self.troubled(Part::D1, read);
        assert!(
            is_excused
                || body["version"].as_u64() >= Some(self.least_version(read.name, read.started_at, is_stale)),
            "purge: {about}"
        );
    }

    fn check_error(&self, read: &Read, response: &Response, about: &str) {
        let is_pushed_only = read.name.starts_with("plans/");
        let least = self.least_version(read.name, read.started_at, false);
        let is_honest = match (response.status, json(response)["code"].as_str()) {
            (404, _) => {
                is_pushed_only
                    && (least == 0
                        || self.troubled(Part::D1, read)
                        || self
                            .deletions
                            .borrow()
                            .iter()
                            .any(|deletion| deletion.0 == read.name && deletion.1 >= least))
            }
            (401 | 429, _) => read.key.is_some(),
            (_, Some("contended")) => self.troubled(Part::D1, read),
            (_, Some("meter-unavailable")) => self.troubled(Part::Meter, read),
            (_, Some("d1-unavailable" | "key-unverifiable")) => {
                self.troubled(Part::D1, read) && (is_pushed_only || read.key.is_some())
            }
            _ => {
                let is_known =
                    read.name == "config/steady.test" && read.was_in_d1 && !self.troubled(Part::D1, read);
                self.troubled(Part::Origin, read) && !is_known
            }
        };
        assert!(is_honest, "never fatal, and no push lost: {about}");
    }

    fn check_key(&self, key: &Key, read: &Read, response: &Response, about: &str) {
        key.unanswered.set(key.unanswered.get() - 1);
        key.unavailable.update(|count| count + u64::from(response.status == 503));
        if !response.headers.has("x-ratelimit-limit") || response.status == 429 {
            return assert_ne!(response.status, 200, "let in without its limit: {about}");
        }
        assert!(response.status != 200 || read.name == "config/a.test", "crossing: {about}");
        assert!(
            key.revoked_at.get().is_none_or(|at| read.started_at <= at + PURGE_BOUND),
            "revoked: {about}"
        );
        let (mut admitted, now) = (key.admitted.borrow_mut(), self.world.clock.now());
        admitted.push((read.started_at, now));
        let limit = response.headers.get("x-ratelimit-limit").unwrap().parse().unwrap();
        assert!(key.limits_from(read.started_at).contains(&limit), "an edited limit: {about}");
        // Any request that overlaps this one may have been let in after it.
        let overlapping = admitted.iter().filter(|(_, ended_at)| *ended_at >= read.started_at);
        let limits = key.limits_from(overlapping.map(|(started_at, _)| *started_at).min().unwrap());
        let in_window = admitted.iter().filter(|(started_at, _)| started_at + MINUTE > now).count();
        assert!(Some(in_window) <= limits.into_iter().max(), "limit: {about}");
    }

    /// The Gate's digest names every page that KV can serve.
    fn check_digest(&self) {
        let count = r#"{"Count":{"owner":"","visits":[],"wants_digest":true}}"#;
        let reply = self.world.call_object(ObjectClass::Gate, "0", count).unwrap().message;
        let reply: serde_json::Value = serde_json::from_str(&reply).unwrap();
        let digest = Digest::from(reply["digest"].as_str().unwrap().to_owned());
        for stored in self.world.kv.versions.borrow().values().filter_map(|versions| versions.last()) {
            let head = envelope::open(&stored.value).unwrap().head;
            let can_be_served = head.record.is_none() && self.world.clock.now() < head.deadlines.stale_until;
            assert!(!can_be_served || !digest.rules_out(hash64(&head.key) as u32), "digest: {}", head.key);
        }
    }

    /// With the faults gone: every acknowledged change is served, and no usage is counted twice.
    pub fn check_at_rest(&self, cluster: &Cluster, was_calm: bool) {
        if was_calm {
            self.world.is_mid_deploy.set(false);
            self.check_digest();
        }
        for name in ["config/steady.test", "config/a.test", "plans/1", "plans/2", "teams/1"] {
            let started_at = self.world.clock.now();
            let read = Read {
                name,
                audience: String::new(),
                visitor: String::new(),
                key: None,
                started_at,
                was_in_d1: false,
            };
            self.check_read(&read, &cluster.send(0, get(&format!("/api/records/{name}"))));
        }
        (0..cluster.isolates.len())
            .for_each(|isolate| drop(cluster.send(isolate, admin("GET", "/usage", ""))));
        self.world.clock.advance(2 * HOUR);
        (0..3).for_each(|_| cluster.cron());
        let usage = json(&cluster.send(0, admin("GET", "/usage?from=2030-01-01", "")));
        if was_calm {
            let cancelled: u64 = self.keys.borrow().iter().map(|key| key.unanswered.get()).sum();
            assert!(
                usage["requestsWithoutBytes"].as_u64() <= Some(cancelled),
                "bytes are missing with no fault"
            );
            // A week without cron drops what waits for it.
            assert!(
                usage["complete"] == true || self.world.clock.now() > MIDNIGHT + 7 * DAY,
                "in doubt with no fault"
            );
        }
        let stats = json(&cluster.send(0, admin("GET", "/cache/stats", "")));
        for cookie in stats["stats"]["bypassCookies"].as_array().unwrap() {
            assert_eq!(cookie["name"], "visitor", "only the name of a cookie that bypasses");
        }
        for key in self.keys.borrow().iter() {
            let sql = "SELECT coalesce(sum(requests), 0) FROM usage WHERE key = ?1";
            let counted: u64 =
                self.world.database.0.query_row(sql, [&key.public_key], |row| row.get(0)).unwrap();
            let admitted = key.admitted.borrow().len() as u64;
            // A request that was charged and then failed stays counted if its isolate dies, and the answer owns to that.
            let by_charge_alone = key.unavailable.get().min(usage["requestsWithoutBytes"].as_u64().unwrap());
            assert!(
                counted <= admitted + key.unanswered.get() + by_charge_alone,
                "usage: {counted} counted of {admitted} admitted"
            );
            assert!(
                !was_calm || counted >= admitted,
                "usage: only {counted} counted of {admitted} admitted, with no fault"
            );
        }
    }
}
