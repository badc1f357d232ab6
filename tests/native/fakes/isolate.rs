//! One isolate's ports into the fake world.

use std::cell::Cell;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use weir::failure::Fault;
use weir::http::{Body, ByteStream, Request, Response};
use weir::ports::{
    Blobs, Database, EdgeCache, Kv, ObjectClass, ObjectReply, Objects, Origin, Runtime, StoredBlob, Upstream,
};
use weir::sql::{Rows, Statement};
use weir::time::{MINUTE, Millis, SECOND};

use super::stream::Chunk;
use super::{Part, World, Written};

pub struct Link {
    pub world: Rc<World>,
    pub location: usize,
    pub skew: i64,
    pub is_alive: Rc<Cell<bool>>,
}

impl Link {
    async fn call<T: 'static>(
        &self,
        part: Part,
        action: impl FnOnce(&World, usize) -> Result<T, Fault> + 'static,
    ) -> Result<T, Fault> {
        let (world, location) = (self.world.clone(), self.location);
        self.world.chaos.call(part, part != Part::Edge, move || action(&world, location)).await
    }
}

impl Runtime for Link {
    fn now(&self) -> Millis {
        self.world.clock.now().saturating_add_signed(self.skew)
    }

    fn sleep(&self, duration: Millis) -> LocalBoxFuture<'static, ()> {
        Box::pin(self.world.clock.sleep(duration))
    }

    /// Work ends with its isolate.
    fn spawn(&self, mut work: LocalBoxFuture<'static, ()>) {
        let is_alive = self.is_alive.clone();
        self.world.clock.spawn(poll_fn(move |waker| {
            if is_alive.get() { work.as_mut().poll(waker) } else { Poll::Ready(()) }
        }));
    }

    fn random(&self, bytes: &mut [u8]) -> Result<(), Fault> {
        self.world.chaos.random.borrow_mut().fill(bytes);
        Ok(())
    }

    fn log(&self, line: &str) {
        self.world.logs.borrow_mut().push(line.to_owned());
    }

    fn is_bound(&self, _binding: &str) -> bool {
        true
    }
}

#[async_trait(?Send)]
impl Kv for Link {
    async fn get(&self, key: &str, cache_seconds: u64) -> Result<Option<Bytes>, Fault> {
        let (key, world, location) = (key.to_owned(), self.world.clone(), self.location);
        let cached_at = world.kv.cache(&key, location, world.clock.now(), cache_seconds * SECOND);
        // The usual minute is part of the lag that every read has.
        let as_of = cached_at.filter(|_| cache_seconds * SECOND > MINUTE);
        let read = move || Ok(world.kv.get(&key, location, as_of, world.clock.now()));
        self.world.chaos.call(Part::Kv, cached_at.is_none(), read).await
    }

    async fn put(&self, key: &str, value: Bytes, seconds: u64) -> Result<(), Fault> {
        let key = key.to_owned();
        self.call(Part::Kv, move |world, location| {
            let at = world.clock.now();
            world.kv.put(&key, Written { value, at, expires_at: at + seconds * SECOND, location })
        })
        .await
    }
}

#[async_trait(?Send)]
impl EdgeCache for Link {
    async fn get(&self, url: &str) -> Result<Option<Bytes>, Fault> {
        let url = url.to_owned();
        self.call(Part::Edge, move |world, location| {
            Ok(world
                .edge
                .borrow()
                .get(&(location, url))
                .filter(|(_, until)| world.clock.now() < *until)
                .map(|(value, _)| value.clone()))
        })
        .await
    }

    async fn put(&self, url: &str, value: Bytes, seconds: u64) -> Result<(), Fault> {
        let url = url.to_owned();
        self.call(Part::Edge, move |world, location| {
            if world.has_edge.get() {
                world
                    .edge
                    .borrow_mut()
                    .insert((location, url), (value, world.clock.now() + seconds * SECOND));
            }
            Ok(())
        })
        .await
    }

    async fn delete(&self, url: &str) -> Result<(), Fault> {
        let url = url.to_owned();
        self.call(Part::Edge, move |world, location| Ok(world.edge.borrow_mut().remove(&(location, url))))
            .await
            .map(drop)
    }
}

#[async_trait(?Send)]
impl Database for Link {
    async fn batch(&self, statements: &[Statement]) -> Result<Vec<Rows>, Fault> {
        let statements = statements.to_vec();
        self.world.queries.update(|queries| queries + 1);
        let lost = &self.world.chaos.lost_queries;
        if lost.replace(lost.get().saturating_sub(1)) > 0 {
            return std::future::pending().await;
        }
        self.call(Part::D1, move |world, _| world.database.batch(&statements)).await
    }
}

#[async_trait(?Send)]
impl Objects for Link {
    async fn call(
        &self,
        class: ObjectClass,
        name: &str,
        _near: Option<&str>,
        message: String,
        attachment: Option<Bytes>,
    ) -> Result<ObjectReply, Fault> {
        let part = match class {
            ObjectClass::Gate if attachment.is_some() => Part::Reserve,
            ObjectClass::Gate => Part::Gate,
            ObjectClass::Meter => Part::Meter,
        };
        let (name, attachment) = (name.to_owned(), attachment.unwrap_or_default());
        Link::call(self, part, move |world, _| world.call_with(class, &name, &message, &attachment)).await
    }
}

#[async_trait(?Send)]
impl Origin for Link {
    async fn fetch(&self, request: Request, _upstream: Upstream) -> Result<Response, Fault> {
        self.call(Part::Origin, move |world, _| {
            world.origin_calls.set(world.origin_calls.get() + 1);
            Ok(world.origin.borrow()(&request))
        })
        .await
    }
}

#[async_trait(?Send)]
impl Blobs for Link {
    async fn get(&self, key: &str) -> Result<Option<Box<dyn ByteStream>>, Fault> {
        let key = key.to_owned();
        let found = self.call(Part::R2, move |world, _| Ok(world.blobs.borrow().get(&key).cloned())).await?;
        Ok(found.map(|bytes| Box::new(Chunk(Some(bytes))) as _))
    }

    async fn has(&self, key: &str) -> Result<bool, Fault> {
        let key = key.to_owned();
        self.call(Part::R2, move |world, _| Ok(world.blobs.borrow().contains_key(&key))).await
    }

    async fn put(
        &self,
        key: &str,
        body: Body,
        _length: Option<u64>,
        limit: u64,
    ) -> Result<Option<StoredBlob>, Fault> {
        let (key, bytes) = (key.to_owned(), body.read(None, limit as usize).await.unwrap());
        let stored = StoredBlob { size: bytes.len() as u64, digest: weir::hashes::fingerprint(&bytes) };
        self.call(Part::R2, move |world, _| Ok(world.blobs.borrow_mut().insert(key, bytes))).await?;
        Ok(Some(stored))
    }

    async fn delete(&self, keys: &[String]) -> Result<(), Fault> {
        let keys = keys.to_vec();
        self.call(Part::R2, move |world, _| {
            world.blobs.borrow_mut().retain(|key, _| !keys.contains(key));
            Ok(())
        })
        .await
    }
}
