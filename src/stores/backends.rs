//! The ports as the logic uses them: every call has a deadline, is counted against its quota, and
//! is logged if it fails. A store that hangs is left alone for a moment.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use bytes::Bytes;
use futures_channel::oneshot;
use futures_util::future::{Either, LocalBoxFuture, select};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::known_layers::KnownLayers;
use super::log_state::LogReader;
use crate::backoff::Backoff;
use crate::cache::{BoundedMap, Entry, LONGEST_LIFE, Ration, envelope};
use crate::failure::Fault;
use crate::ports::{ObjectClass, ObjectReply, Ports};
use crate::quota::Allowances;
use crate::settings::Settings;
use crate::stores::{Counter, Counters, Current, Started};
use crate::time::{MINUTE, Millis, SECOND, day_of};
use crate::watch::Signs;
use crate::{hashes, json, text};

const KV_PATIENCE: Millis = SECOND;
const EDGE_PATIENCE: Millis = SECOND / 2;
const OBJECT_PATIENCE: Millis = 3 * SECOND;
/// The name of the one `Meter` object that all isolates share. The others are named by public keys.
pub const SHARED_METER: &str = "usage";
/// KV refuses a shorter expiry.
const SHORTEST_KV_LIFE: Millis = MINUTE;
/// For how long a location keeps what it has read from KV, unless the reader says otherwise.
pub const KV_CACHE_TTL: Millis = MINUTE;

/// What every service of an isolate holds: the ports, the settings and the counters.
pub struct Backends {
    pub ports: Ports,
    pub settings: Settings,
    pub counters: Counters,
    pub current: Current,
    pub ration: Ration,
    pub allowances: Allowances,
    pub layers: KnownLayers,
    /// What this isolate has seen of trouble since its last report.
    pub signs: RefCell<Signs>,
    pub(super) log: Box<dyn LogReader>,
    kv: Breaker,
    edge: Breaker,
    pub(super) database: Breaker,
    /// By name, since each object is a server of its own. Gates have numbers, and Meters never do.
    objects: BoundedMap<Rc<Breaker>>,
    objects_spent_on: Cell<Option<u64>>,
}

/// Leaves a store alone for a moment after it has hung, so that it does not slow every request.
pub(super) struct Breaker {
    name: &'static str,
    pause: Millis,
    backoff: Cell<Backoff>,
    /// How many calls have been sent, and the latest of them that was answered.
    sent: Cell<u64>,
    answered: Cell<u64>,
    /// The day on which the store said that its quota is spent.
    spent_on: Cell<Option<u64>>,
}

impl Breaker {
    fn new(name: &'static str, pause: Millis) -> Self {
        Self {
            name,
            pause,
            backoff: Cell::default(),
            sent: Cell::new(0),
            answered: Cell::new(0),
            spent_on: Cell::new(None),
        }
    }
}

/// What a tier had under a key.
#[derive(Clone)]
pub enum Stored {
    Entry(Rc<Entry>),
    /// Nothing, or nothing readable.
    Absent,
    Unreachable,
}

impl Backends {
    pub fn new(ports: Ports, settings: Settings, log: impl LogReader + 'static) -> Self {
        Self {
            kv: Breaker::new("kv", 3 * SECOND),
            edge: Breaker::new("edge", 3 * SECOND),
            // Well inside the purge bound, so that a purge taken as D1 recovers still holds in time.
            database: Breaker::new("d1", (settings.tag_cache_ttl / 2).min(2 * SECOND)),
            objects: BoundedMap::new(1024),
            objects_spent_on: Cell::new(None),
            counters: Counters::default(),
            current: Current::default(),
            ration: Ration::default(),
            allowances: Allowances::new(settings.plan),
            layers: KnownLayers::default(),
            signs: RefCell::default(),
            log: Box::new(log),
            ports,
            settings,
        }
    }

    pub fn now(&self) -> Millis {
        self.ports.runtime.now()
    }

    pub fn spawn(&self, work: impl Future<Output = ()> + 'static) {
        self.ports.runtime.spawn(Box::pin(self.current.clone().run(self.current.branch(), Box::pin(work))));
    }

    pub fn start<T: 'static>(&self, work: impl Future<Output = T> + 'static) -> Started<T> {
        let ((sender, result), task) = (oneshot::channel(), self.current.branch());
        let work = Box::pin(async move { drop(sender.send(work.await)) });
        self.ports.runtime.spawn(Box::pin(self.current.clone().run(task.clone(), work)));
        Started { result, task, current: self.current.clone() }
    }

    /// `within`, for a call that `Server-Timing` names as `part`.
    pub async fn wait_on<T>(
        &self,
        part: &'static str,
        deadline: Millis,
        call: impl Future<Output = T> + Unpin,
    ) -> Result<T, Fault> {
        let called_at = self.now();
        let result = self.within(deadline, call).await;
        self.note_wait(part, called_at);
        result
    }

    pub fn note_wait(&self, part: &'static str, since: Millis) {
        if let Some(task) = self.current.get() {
            task.waits.add(part, since, self.now());
        }
    }

    /// For a body that the current request has read or written whole.
    pub fn note_bytes(&self, bytes: usize) {
        if let Some(task) = self.current.get() {
            task.costs.bytes.update(|earlier| earlier.saturating_add(bytes));
        }
    }

    pub async fn within<T>(
        &self,
        deadline: Millis,
        work: impl Future<Output = T> + Unpin,
    ) -> Result<T, Fault> {
        match select(work, self.ports.runtime.sleep(deadline)).await {
            Either::Left((result, _)) => Ok(result),
            Either::Right(_) => Err(Fault::Timeout),
        }
    }

    /// Polls on this request's own timer until `is_done`, or for about `limit`.
    pub async fn wait_for(&self, limit: Millis, is_done: impl Fn() -> bool) {
        let mut waited = 0;
        while !is_done() && waited < limit {
            let nap = (waited / 4).clamp(2, 100);
            self.ports.runtime.sleep(nap).await;
            waited += nap;
        }
    }

    pub fn random_hex<const BYTES: usize>(&self) -> Result<String, Fault> {
        let mut bytes = [0; BYTES];
        self.ports.runtime.random(&mut bytes)?;
        Ok(hex::encode(bytes))
    }

    /// One JSON line. `detail` must hold no secret, token or query string.
    pub fn warn(&self, event: &str, detail: &str) {
        let line = serde_json::json!({ "level": "warn", "event": event, "detail": text::clip(detail, 500) });
        self.ports.runtime.log(&json::to_string(&line));
    }

    pub fn note_failure(&self, part: &'static str, detail: &str) {
        self.counters.add(Counter("errors", part), 1);
        self.warn(&format!("{part}-failed"), detail);
    }

    /// Makes a call. If it hangs, and no call that was sent after it has been answered, the store is left alone.
    pub(super) async fn attempt<T>(
        &self,
        breaker: &Breaker,
        deadline: Millis,
        call: LocalBoxFuture<'_, Result<T, Fault>>,
    ) -> Result<T, Fault> {
        let earlier = breaker.sent.get();
        let result = self.attempt_apart(breaker, deadline, call).await;
        if matches!(result, Err(Fault::Timeout)) && breaker.answered.get() <= earlier {
            breaker.backoff.set(Backoff::of(breaker.pause, self.now()));
        }
        result
    }

    /// `attempt`, for a call whose silence must not keep readers from the store.
    pub(super) async fn attempt_apart<T>(
        &self,
        breaker: &Breaker,
        deadline: Millis,
        call: LocalBoxFuture<'_, Result<T, Fault>>,
    ) -> Result<T, Fault> {
        let number = breaker.sent.get() + 1;
        breaker.sent.set(number);
        let result = self.wait_on(breaker.name, deadline, call).await.flatten();
        let fault = result.as_ref().err();
        if fault != Some(&Fault::Timeout) {
            breaker.answered.set(breaker.answered.get().max(number));
            breaker.backoff.take();
            breaker.spent_on.set(matches!(fault, Some(Fault::QuotaSpent(_))).then(|| day_of(self.now())));
        }
        // These are the caller's to handle, and no failure of the store's.
        if let Some(fault) =
            fault.filter(|fault| !matches!(fault, Fault::Aborted | Fault::BadValue(_) | Fault::UnknownCall))
        {
            self.note_failure(breaker.name, &fault.to_string());
        }
        result
    }

    /// Whether D1's last answer was that today's quota is spent.
    pub fn is_d1_spent(&self) -> bool {
        self.database.spent_on.get() == Some(day_of(self.now()))
    }

    /// The same of the last object to answer.
    pub fn are_objects_spent(&self) -> bool {
        self.objects_spent_on.get() == Some(day_of(self.now()))
    }

    pub(super) fn check_pause(&self, breaker: &Breaker) -> Result<(), Fault> {
        if breaker.backoff.get().holds(self.now()) { Err(Fault::Paused) } else { Ok(()) }
    }

    /// The answer may be one that this location got up to `cache_ttl` ago.
    pub async fn kv_get(&self, key: &str, cache_ttl: Millis) -> Stored {
        if self.check_pause(&self.kv).is_err() {
            return Stored::Unreachable;
        }
        self.counters.add(Counter::KV_READS, 1);
        self.open(key, self.attempt(&self.kv, KV_PATIENCE, self.ports.kv.get(key, cache_ttl / SECOND)).await)
    }

    /// Only for the holder of a permit from the Gate.
    pub async fn kv_put(&self, key: &str, entry: &Entry) -> Result<(), Fault> {
        let seconds = self.life_left(entry).max(SHORTEST_KV_LIFE) / SECOND;
        self.counters.add(Counter::KV_WRITES, 1);
        self.attempt(&self.kv, 10 * SECOND, self.ports.kv.put(key, envelope::seal(entry), seconds)).await
    }

    pub async fn edge_get(&self, host: &str, key: &str) -> Stored {
        if self.check_pause(&self.edge).is_err() {
            return Stored::Unreachable;
        }
        self.open(
            key,
            self.attempt(&self.edge, EDGE_PATIENCE, self.ports.edge.get(&edge_url(host, key))).await,
        )
    }

    pub async fn edge_put(&self, host: &str, key: &str, entry: &Entry) {
        let (url, seconds) = (edge_url(host, key), self.life_left(entry).div_ceil(SECOND));
        if self.check_pause(&self.edge).is_ok() {
            drop(
                self.attempt(
                    &self.edge,
                    5 * SECOND,
                    self.ports.edge.put(&url, envelope::seal(entry), seconds),
                )
                .await,
            );
        }
    }

    pub async fn edge_delete(&self, host: &str, key: &str) {
        drop(self.attempt(&self.edge, EDGE_PATIENCE, self.ports.edge.delete(&edge_url(host, key))).await);
    }

    /// An envelope made for another key is as good as none. A page's variants extend its key.
    pub fn open(&self, key: &str, read: Result<Option<Bytes>, Fault>) -> Stored {
        let Ok(envelope) = read else { return Stored::Unreachable };
        self.note_bytes(envelope.as_ref().map_or(0, Bytes::len));
        let base = key.split_once(' ').map_or(key, |(base, _)| base);
        match envelope.as_ref().and_then(envelope::open) {
            Some(entry) if entry.head.key == base || entry.head.key == key => Stored::Entry(Rc::new(entry)),
            _ => Stored::Absent,
        }
    }

    fn life_left(&self, entry: &Entry) -> Millis {
        let deadlines = &entry.head.deadlines;
        deadlines
            .keep_until
            .min(deadlines.fetched_at.max(self.now()) + LONGEST_LIFE)
            .saturating_sub(self.now())
    }

    pub async fn call<R: DeserializeOwned>(
        &self,
        class: ObjectClass,
        name: &str,
        message: &impl Serialize,
    ) -> Result<R, Fault> {
        let part = if class == ObjectClass::Gate { "gate" } else { "meter" };
        let reply = self.exchange(class, name, (part, name), json::to_string(message), None).await?;
        serde_json::from_str(&reply.message).map_err(Fault::of)
    }

    /// Calls a Gate with a page, or for one. A timeout of such a call must not pause its counts and permits.
    pub async fn call_reserve<R: DeserializeOwned>(
        &self,
        name: &str,
        message: &impl Serialize,
        attachment: Bytes,
    ) -> Result<(R, Bytes), Fault> {
        let (breaker, message) = (("reserve", &*format!("reserve {name}")), json::to_string(message));
        let reply = self.exchange(ObjectClass::Gate, name, breaker, message, Some(attachment)).await?;
        Ok((serde_json::from_str(&reply.message).map_err(Fault::of)?, reply.attachment))
    }

    /// Calls the shared Meter for an API key. A timeout of any other call must not lift that key's limits.
    pub async fn call_for_key<R: DeserializeOwned>(
        &self,
        key: &str,
        message: &impl Serialize,
    ) -> Result<R, Fault> {
        let message = json::to_string(message);
        let reply = self.exchange(ObjectClass::Meter, SHARED_METER, ("meter", key), message, None).await?;
        serde_json::from_str(&reply.message).map_err(Fault::of)
    }

    /// After a timeout, calls with the same `breaker_name` pause. `part` is their name in the stats.
    async fn exchange(
        &self,
        class: ObjectClass,
        name: &str,
        (part, breaker_name): (&'static str, &str),
        message: String,
        attachment: Option<Bytes>,
    ) -> Result<ObjectReply, Fault> {
        let breaker = &self.objects.get(breaker_name).unwrap_or_else(|| {
            let breaker = Rc::new(Breaker::new(part, 3 * SECOND));
            self.objects.set(breaker_name, breaker.clone());
            breaker
        });
        self.check_pause(breaker)?;
        self.counters.add(Counter::OBJECT_REQUESTS, 1);
        let reply = self
            .attempt(
                breaker,
                OBJECT_PATIENCE,
                self.ports.objects.call(class, name, self.settings.object_location, message, attachment),
            )
            .await;
        if !matches!(reply, Err(Fault::Timeout)) {
            self.objects_spent_on.set(breaker.spent_on.get());
        }
        let reply = reply?;
        self.counters.add(Counter::OBJECT_ROWS_WRITTEN, reply.rows_written);
        self.allowances.note_object_call(reply.rows_written, self.now());
        Ok(reply)
    }
}

fn edge_url(host: &str, key: &str) -> String {
    format!("https://{host}/{}", hashes::fingerprint(key))
}
