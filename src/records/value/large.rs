//! Values in R2. An object is listed as an orphan before it is uploaded and whenever it is replaced,
//! so cron can remove the unused ones without ever listing the bucket.

use std::rc::Rc;

use super::{LARGEST_INLINE, LARGEST_VALUE, Value, ValueError, etag_of};
use crate::failure::Fault;
use crate::http::{Body, ByteStream, Headers, ReadFailure};
use crate::quota::Use;
use crate::settings::Collection;
use crate::sql::{Rows, Statement};
use crate::stores::Backends;
use crate::time::{HOUR, Millis, SECOND};

/// Far longer than an upload may take, or a retired copy be served.
const ORPHAN_GRACE: Millis = HOUR;
const ORPHANS_AT_ONCE: u64 = 500;
const R2_PATIENCE: Millis = 5 * SECOND;
/// The slowest upload that is waited for, in bytes a millisecond: about 2 Mbit/s.
const SLOWEST_UPLOAD: u64 = 250;

pub enum Received {
    Small(Value),
    /// The whole body, still unread.
    Large(Body),
}

/// Reads a body if it fits in D1, and no more of it than that if it does not.
pub async fn receive(
    collection: &Collection,
    headers: &Headers,
    mut body: Body,
) -> Result<Received, ValueError> {
    let declared = headers.plain_length();
    let start = match declared {
        Some(length) if length > LARGEST_INLINE as u64 => return Ok(Received::Large(body)),
        Some(_) => std::mem::take(&mut body),
        None => body.tee().map_err(|_| ValueError::CutShort)?,
    };
    match start.read(declared, LARGEST_INLINE).await {
        Ok(bytes) => Ok(Received::Small(Value::inline(
            collection,
            headers.get("content-type").unwrap_or_default(),
            bytes,
        )?)),
        Err(ReadFailure::TooLong) if declared.is_none() => Ok(Received::Large(body)),
        Err(_) => Err(ValueError::CutShort),
    }
}

pub struct LargeValues {
    backends: Rc<Backends>,
}

impl LargeValues {
    pub fn new(backends: Rc<Backends>) -> Self {
        Self { backends }
    }

    pub fn can_be_kept(&self) -> bool {
        self.backends.ports.blobs.is_some()
    }

    /// For a push: the value, in R2 if it is too large for D1.
    pub async fn take_value(
        &self,
        collection: &Collection,
        headers: &Headers,
        body: Body,
    ) -> Result<Value, ValueError> {
        let receiving = self.backends.within(30 * SECOND, Box::pin(receive(collection, headers, body)));
        match receiving.await.map_err(|_| ValueError::CutShort)?? {
            Received::Small(value) => Ok(value),
            Received::Large(_) if collection.has_upsert() => Err(ValueError::TooLargeToUpsert),
            Received::Large(body) => self.upload(Use::Change, collection, headers, body).await,
        }
    }

    pub async fn upload(
        &self,
        purpose: Use,
        collection: &Collection,
        headers: &Headers,
        body: Body,
    ) -> Result<Value, ValueError> {
        let declared = headers.plain_length();
        if declared.is_some_and(|length| length > LARGEST_VALUE) {
            return Err(ValueError::TooLarge);
        }
        let blobs = self.backends.ports.blobs.as_ref().ok_or(ValueError::NeedsBlobs)?;
        let content_type = Value::streamed_type(collection, headers.get("content-type").unwrap_or_default())?;
        if matches!(body, Body::Empty | Body::Socket(_)) {
            return Err(ValueError::CutShort);
        }

        let key = format!("values/{}", self.backends.random_hex::<16>().map_err(ValueError::Blobs)?);
        let announce = Statement::new("INSERT INTO orphans (blob, at) VALUES (?1, ?2)")
            .bind(&*key)
            .bind(self.backends.now());
        self.backends.db().write(purpose.rows(1), vec![announce]).await.map_err(ValueError::Blobs)?;
        let patience = R2_PATIENCE + declared.unwrap_or(LARGEST_VALUE) / SLOWEST_UPLOAD;
        let stored = self
            .backends
            .wait_on("r2", patience, blobs.put(&key, body, declared, LARGEST_VALUE))
            .await
            .flatten();
        let stored = self.noted(stored).map_err(ValueError::Blobs)?.ok_or(ValueError::TooLarge)?;
        let etag = etag_of(stored.digest.as_bytes());
        Ok(Value { content_type, etag, size: stored.size, body: Default::default(), blob: Some(key) })
    }

    pub async fn download(&self, key: &str) -> Result<Box<dyn ByteStream>, Fault> {
        let blobs = self.backends.ports.blobs.as_ref().ok_or_else(|| Fault::of("BLOBS is not bound"))?;
        let found = self.backends.wait_on("r2", R2_PATIENCE, blobs.get(key)).await.flatten();
        self.noted(found.and_then(|stream| stream.ok_or_else(|| Fault::of("the value's object is missing"))))
    }

    pub async fn is_there(&self, key: &str) -> Result<bool, Fault> {
        let blobs = self.backends.ports.blobs.as_ref().ok_or_else(|| Fault::of("BLOBS is not bound"))?;
        self.noted(self.backends.wait_on("r2", R2_PATIENCE, blobs.has(key)).await.flatten())
    }

    fn noted<T>(&self, result: Result<T, Fault>) -> Result<T, Fault> {
        result.inspect_err(|fault| self.backends.note_failure("r2", &fault.to_string()))
    }

    /// The row goes only after its object, so an interrupted run is simply repeated.
    pub async fn remove_orphans(&self) -> Result<(), Fault> {
        let Some(blobs) = &self.backends.ports.blobs else { return Ok(()) };
        let due = Statement::new("SELECT blob FROM orphans WHERE at < ?1 LIMIT ?2");
        let results = self
            .backends
            .db()
            .read_patiently(vec![
                due.bind(self.backends.now().saturating_sub(ORPHAN_GRACE)).bind(ORPHANS_AT_ONCE),
            ])
            .await?;
        let keys: Vec<String> = Rows::of(&results, 0).iter().filter_map(|row| row.string("blob")).collect();
        if !keys.is_empty() {
            self.noted(self.backends.wait_on("r2", R2_PATIENCE, blobs.delete(&keys)).await.flatten())?;
            let forget =
                Statement::new("DELETE FROM orphans WHERE blob IN (SELECT value FROM json_each(?1))");
            // It ranks with the deletes that it finishes: until these rows are gone, no later value is removed.
            let cost = Use::Purge.rows(keys.len() as u64);
            self.backends.db().write(cost, vec![forget.bind_json(&keys)]).await?;
        }
        Ok(())
    }
}
