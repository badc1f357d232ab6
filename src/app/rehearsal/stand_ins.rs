//! Ports that touch nothing outside themselves: stores in memory, an origin with set answers, and a clock that jumps.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::LocalBoxFuture;

use super::answers;
use crate::failure::Fault;
use crate::gate::Gate;
use crate::http::{Request, Response};
use crate::meter::Meter;
use crate::ports::postgres::PostgresFault;
use crate::ports::{
    Database, EdgeCache, Kv, ObjectClass, ObjectReply, ObjectStorage, Objects, Origin, Ports, Postgres,
    ReserveTable, Runtime, Session, Upstream,
};
use crate::settings::Settings;
use crate::sql::{Rows, Statement};
use crate::time::Millis;

/// What each call takes, so that the code which waits runs too.
const CALL_TIME: Millis = 10;
/// Far more than any act needs. Work that is still there after so many turns is left unfinished.
const MOST_TURNS: usize = 500;

type Values = RefCell<BTreeMap<String, Bytes>>;

/// Everything that the rehearsal's isolates share.
pub struct StandIns {
    settings: Settings,
    clock: Rc<Clock>,
    tasks: RefCell<Vec<LocalBoxFuture<'static, ()>>>,
    pub kv: Values,
    pub edge: Values,
    gate: Storage,
    meter: Storage,
    /// What the logic has logged, which is nothing if all went as in a real request.
    pub log: RefCell<Vec<String>>,
}

struct Clock {
    now: Cell<Millis>,
    next_timer: Cell<Millis>,
}

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl StandIns {
    pub fn new(settings: Settings, now: Millis) -> Rc<Self> {
        let (tasks, kv, edge, gate, meter, log) = Default::default();
        let clock = Rc::new(Clock { now: now.into(), next_timer: now.into() });
        Rc::new(Self { settings, clock, tasks, kv, edge, gate, meter, log })
    }

    pub fn ports(self: &Rc<Self>) -> Ports {
        Ports {
            runtime: self.clone(),
            kv: self.clone(),
            edge: self.clone(),
            database: self.clone(),
            blobs: None,
            objects: self.clone(),
            origin: self.clone(),
            postgres: self.clone(),
        }
    }

    /// Runs what has been spawned, and moves the clock on by `duration` whenever all of that waits.
    pub fn run_for(&self, duration: Millis) {
        let (woken, Clock { now, next_timer }) = (Arc::new(Woken::default()), &*self.clock);
        let (waker, end) = (Waker::from(woken.clone()), now.get() + duration);
        for _ in 0..MOST_TURNS {
            next_timer.set(end);
            let mut tasks = self.tasks.take();
            tasks.retain_mut(|task| task.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
            let has_more = woken.0.swap(false, Ordering::Relaxed) || !self.tasks.borrow().is_empty();
            self.tasks.borrow_mut().append(&mut tasks);
            if !has_more && now.replace(next_timer.get()) == end {
                return;
            }
        }
    }

    /// Drops unfinished work, which holds the ports that hold it.
    pub fn stop(&self) {
        drop(self.tasks.take());
    }

    async fn answer<T>(&self, work: impl FnOnce() -> Result<T, Fault>) -> Result<T, Fault> {
        self.sleep(CALL_TIME).await;
        work()
    }
}

impl Runtime for StandIns {
    fn now(&self) -> Millis {
        self.clock.now.get()
    }

    fn sleep(&self, duration: Millis) -> LocalBoxFuture<'static, ()> {
        let (clock, due) = (self.clock.clone(), self.now() + duration);
        Box::pin(poll_fn(move |_| {
            if clock.now.get() >= due {
                return Poll::Ready(());
            }
            clock.next_timer.update(|next| next.min(due));
            Poll::Pending
        }))
    }

    fn spawn(&self, work: LocalBoxFuture<'static, ()>) {
        self.tasks.borrow_mut().push(work);
    }

    /// Not random at all, but different at each moment.
    fn random(&self, bytes: &mut [u8]) -> Result<(), Fault> {
        bytes.iter_mut().zip(self.now().to_le_bytes()).for_each(|(byte, own)| *byte = own);
        Ok(())
    }

    fn log(&self, line: &str) {
        self.log.borrow_mut().push(line.to_owned());
    }

    fn is_bound(&self, _binding: &str) -> bool {
        true
    }
}

fn set(values: &Values, key: &str, value: Option<Bytes>) -> Result<(), Fault> {
    let mut values = values.borrow_mut();
    values.remove(key);
    values.extend(value.map(|value| (key.to_owned(), value)));
    Ok(())
}

#[async_trait(?Send)]
impl Kv for StandIns {
    async fn get(&self, key: &str, _cache_seconds: u64) -> Result<Option<Bytes>, Fault> {
        self.answer(|| Ok(self.kv.borrow().get(key).cloned())).await
    }

    async fn put(&self, key: &str, value: Bytes, _seconds: u64) -> Result<(), Fault> {
        self.answer(|| set(&self.kv, key, Some(value))).await
    }
}

#[async_trait(?Send)]
impl EdgeCache for StandIns {
    async fn get(&self, url: &str) -> Result<Option<Bytes>, Fault> {
        self.answer(|| Ok(self.edge.borrow().get(url).cloned())).await
    }

    async fn put(&self, url: &str, value: Bytes, _seconds: u64) -> Result<(), Fault> {
        self.answer(|| set(&self.edge, url, Some(value))).await
    }

    async fn delete(&self, url: &str) -> Result<(), Fault> {
        set(&self.edge, url, None)
    }
}

#[async_trait(?Send)]
impl Database for StandIns {
    async fn batch(&self, statements: &[Statement]) -> Result<Vec<Rows>, Fault> {
        self.answer(|| Ok(statements.iter().map(|statement| answers::of_d1(statement, self.now())).collect()))
            .await
    }
}

#[async_trait(?Send)]
impl Origin for StandIns {
    async fn fetch(&self, request: Request, _upstream: Upstream) -> Result<Response, Fault> {
        self.answer(|| Ok(answers::of_origin(&request, self.now()))).await
    }
}

#[async_trait(?Send)]
impl Postgres for StandIns {
    async fn connect(&self, _binding: &str) -> Result<Box<dyn Session>, PostgresFault> {
        std::future::pending().await
    }
}

/// The objects' own logic answers, and is loaded for each call, as it is after it has been idle.
#[async_trait(?Send)]
impl Objects for StandIns {
    async fn call(
        &self,
        class: ObjectClass,
        name: &str,
        _near: Option<&str>,
        message: String,
        attachment: Option<Bytes>,
    ) -> Result<ObjectReply, Fault> {
        self.sleep(CALL_TIME).await;
        let (settings, now, attachment) = (&self.settings, self.now(), attachment.unwrap_or_default());
        let (message, attachment) = match class {
            ObjectClass::Gate => Gate::load(&self.gate, settings, now)?.handle(
                &message,
                &attachment,
                &self.gate,
                settings,
                now,
            )?,
            ObjectClass::Meter => (
                Meter::load(name, &self.meter, now)?.handle(&message, &self.meter, settings, now)?,
                Vec::new(),
            ),
        };
        Ok(ObjectReply { message, attachment: attachment.into(), rows_written: 1 })
    }
}

/// A number, a label and a value.
type ReserveRow = (u64, Vec<u8>, Vec<u8>);

#[derive(Default)]
struct Storage {
    rows: Values,
    reserve: RefCell<Vec<ReserveRow>>,
}

impl ObjectStorage for Storage {
    fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Fault> {
        Ok(self.rows.borrow().get(key).map(|row| row.to_vec()))
    }

    fn put(&self, key: &str, value: &[u8]) -> Result<(), Fault> {
        set(&self.rows, key, Some(Bytes::copy_from_slice(value)))
    }

    fn delete(&self, key: &str) -> Result<(), Fault> {
        set(&self.rows, key, None)
    }

    fn reserve(&self) -> &dyn ReserveTable {
        self
    }
}

impl ReserveTable for Storage {
    fn get(&self, number: u64) -> Result<Option<Vec<u8>>, Fault> {
        Ok(self.reserve.borrow().iter().rfind(|row| row.0 == number).map(|row| row.2.clone()))
    }

    fn put(&self, number: u64, label: &[u8], value: &[u8]) -> Result<(), Fault> {
        self.reserve.borrow_mut().push((number, label.to_vec(), value.to_vec()));
        Ok(())
    }

    fn delete(&self, number: u64) -> Result<(), Fault> {
        self.reserve.borrow_mut().retain(|row| row.0 != number);
        Ok(())
    }

    fn labels_after(&self, number: u64, _most: u32) -> Result<Vec<(u64, Vec<u8>)>, Fault> {
        Ok(self
            .reserve
            .borrow()
            .iter()
            .filter(|row| row.0 > number)
            .map(|row| (row.0, row.1.clone()))
            .collect())
    }
}
