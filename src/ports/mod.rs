//! What the logic needs from the platform. `cloudflare` implements these, and so do the tests' fakes.

pub mod postgres;

use std::rc::Rc;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use postgres::{Command, Done, PostgresFault};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::failure::Fault;
use crate::http::{Body, ByteStream, Request, Response};
use crate::sql::{Rows, Statement};
use crate::time::Millis;

#[derive(Clone)]
pub struct Ports {
    pub runtime: Rc<dyn Runtime>,
    pub kv: Rc<dyn Kv>,
    pub edge: Rc<dyn EdgeCache>,
    pub database: Rc<dyn Database>,
    pub blobs: Option<Rc<dyn Blobs>>,
    pub objects: Rc<dyn Objects>,
    pub origin: Rc<dyn Origin>,
    pub postgres: Rc<dyn Postgres>,
}

pub trait Runtime {
    fn now(&self) -> Millis;
    fn sleep(&self, duration: Millis) -> LocalBoxFuture<'static, ()>;
    /// Runs `work` as part of the current request, and lets it outlast the response.
    fn spawn(&self, work: LocalBoxFuture<'static, ()>);
    fn random(&self, bytes: &mut [u8]) -> Result<(), Fault>;
    fn log(&self, line: &str);
    fn is_bound(&self, binding: &str) -> bool;
}

/// There is no delete and no list: purges retire copies, and expiry removes them.
#[async_trait(?Send)]
pub trait Kv {
    /// The location keeps the answer, and gives it to readers who allow its age in `cache_seconds`.
    async fn get(&self, key: &str, cache_seconds: u64) -> Result<Option<Bytes>, Fault>;
    async fn put(&self, key: &str, value: Bytes, seconds: u64) -> Result<(), Fault>;
}

/// The cache of one location.
#[async_trait(?Send)]
pub trait EdgeCache {
    async fn get(&self, url: &str) -> Result<Option<Bytes>, Fault>;
    async fn put(&self, url: &str, value: Bytes, seconds: u64) -> Result<(), Fault>;
    async fn delete(&self, url: &str) -> Result<(), Fault>;
}

#[async_trait(?Send)]
pub trait Database {
    /// Runs the statements in order as one transaction on the primary.
    async fn batch(&self, statements: &[Statement]) -> Result<Vec<Rows>, Fault>;
}

pub struct StoredBlob {
    pub size: u64,
    /// Equal for equal content that was uploaded the same way.
    pub digest: String,
}

#[async_trait(?Send)]
pub trait Blobs {
    async fn get(&self, key: &str) -> Result<Option<Box<dyn ByteStream>>, Fault>;
    async fn has(&self, key: &str) -> Result<bool, Fault>;
    /// Stores nothing and gives `None` if the body turns out longer than `limit`.
    async fn put(
        &self,
        key: &str,
        body: Body,
        length: Option<u64>,
        limit: u64,
    ) -> Result<Option<StoredBlob>, Fault>;
    async fn delete(&self, keys: &[String]) -> Result<(), Fault>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum ObjectClass {
    Gate,
    Meter,
}

pub struct ObjectReply {
    pub message: String,
    pub attachment: Bytes,
    pub rows_written: u64,
}

#[async_trait(?Send)]
pub trait Objects {
    /// An object that does not exist yet is created in the region `near`, or else near the caller.
    /// Only a call with an `attachment`, which may be empty, gets one back.
    async fn call(
        &self,
        class: ObjectClass,
        name: &str,
        near: Option<&str>,
        message: String,
        attachment: Option<Bytes>,
    ) -> Result<ObjectReply, Fault>;
}

/// A Durable Object's own storage. Its reply is held back until what it wrote is durable.
pub trait ObjectStorage {
    fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Fault>;
    fn put(&self, key: &str, value: &[u8]) -> Result<(), Fault>;
    fn delete(&self, key: &str) -> Result<(), Fault>;
    fn reserve(&self) -> &dyn ReserveTable;
}

/// Numbered rows in an object's storage, each a small label and a large value. They lie apart from its other
/// rows, which SQLite would find more slowly among them.
pub trait ReserveTable {
    fn get(&self, number: u64) -> Result<Option<Vec<u8>>, Fault>;
    fn put(&self, number: u64, label: &[u8], value: &[u8]) -> Result<(), Fault>;
    fn delete(&self, number: u64) -> Result<(), Fault>;
    /// The numbers and labels of the first rows after this one, in order.
    fn labels_after(&self, number: u64, most: u32) -> Result<Vec<(u64, Vec<u8>)>, Fault>;
}

impl dyn ObjectStorage + '_ {
    /// A row that cannot be read is as good as none.
    pub fn get_json<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>, Fault> {
        let row = self.get(key)?.and_then(|row| String::from_utf8(row).ok());
        Ok(row.and_then(|row| serde_json::from_str(&row).ok()))
    }

    pub fn put_json(&self, key: &str, value: &impl Serialize) -> Result<(), Fault> {
        self.put(key, crate::json::to_string(value).as_bytes())
    }
}

/// Whether the CDN's own cache, which no purge of Weir's reaches, may answer a fetch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Upstream {
    MayCache,
    Uncached,
}

#[async_trait(?Send)]
pub trait Origin {
    /// Follows no redirect. A body in exactly `gzip` or `br` reads as plain bytes, and is sent on
    /// in whichever of those codings the headers of the outgoing response name.
    async fn fetch(&self, request: Request, upstream: Upstream) -> Result<Response, Fault>;
}

#[async_trait(?Send)]
pub trait Postgres {
    async fn connect(&self, binding: &str) -> Result<Box<dyn Session>, PostgresFault>;
}

/// One connection, which belongs to the request that made it. Dropping it cuts it.
#[async_trait(?Send)]
pub trait Session {
    /// Sends the commands together, and gives the result of each.
    async fn run(&mut self, commands: &[Command]) -> Vec<Result<Done, PostgresFault>>;
    /// Cancels a `run` that was given up on, and says goodbye. An open transaction is rolled back.
    async fn close(self: Box<Self>);
}
