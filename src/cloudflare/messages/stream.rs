//! A JavaScript `ReadableStream` as a body, which is copied into Wasm only if it is read.

use std::any::Any;

use async_trait::async_trait;
use wasm_bindgen::prelude::*;
use worker::js_sys::{Array, Object, Promise, Uint8Array};

use crate::cloudflare::js::{awaited, fault, object};
use crate::failure::Fault;
use crate::http::ByteStream;
use crate::time::Millis;

const CHUNK_BYTES: u32 = 64 << 10;
/// How much of a stream is watched for silence. Watching costs CPU time for each chunk, and passing on does not.
const WATCHED_BYTES: u32 = 8 << 20;

// A read gives a few KiB, and a turn through Wasm for each is most of what storing a page costs. Not
// `readAtLeast`: on one branch of a tee, it would hold back the visitor's branch too.
#[wasm_bindgen(inline_js = "export async function readChunk(reader, size) {
    let buffer = new ArrayBuffer(size), length = 0, isDone = false;
    while (length < size && !isDone) {
        const { value, done } = await reader.read(new Uint8Array(buffer, length));
        buffer = value.buffer;
        length += value.length;
        isDone = done;
    }
    return new Uint8Array(buffer, 0, length);
}")]
extern "C" {
    /// Gives fewer than `size` bytes only at the stream's end.
    #[wasm_bindgen(catch, js_name = readChunk)]
    fn read_chunk(reader: &Source, size: u32) -> Result<Promise, JsValue>;
}

// In JavaScript, since the runtime reads a visitor's stream after the request's Rust code has ended.
// Time that the visitor takes to accept a chunk is no silence of the origin's.
#[wasm_bindgen(inline_js = "export function failingIfSilent(source, patience, length, watchedBytes) {
    const { readable, writable } = length === undefined ? new IdentityTransformStream() : new FixedLengthStream(length);
    const reader = source.getReader({ mode: 'byob' }), writer = writable.getWriter();
    let timer, waitingSince, hasFailed = false;
    const fail = (error) => {
        hasFailed = true;
        writer.abort(error).catch(() => {});
        reader.cancel(error).catch(() => {});
    };
    const check = () => {
        const left = patience - (waitingSince === undefined ? 0 : Date.now() - waitingSince);
        if (left > 0) timer = setTimeout(check, left);
        else fail(new Error('the origin went silent in the middle of a body'));
    };
    const pump = async () => {
        let buffer = new ArrayBuffer(65536);
        for (let total = 0; total < watchedBytes; ) {
            waitingSince = Date.now();
            const { value, done } = await reader.read(new Uint8Array(buffer));
            waitingSince = undefined;
            if (hasFailed) return;
            if (done) return writer.close();
            total += value.length;
            buffer = value.buffer;
            await writer.write(value.slice());
        }
        clearTimeout(timer);
        reader.releaseLock();
        writer.releaseLock();
        await source.pipeTo(writable);
    };
    check();
    pump().catch(fail).finally(() => clearTimeout(timer));
    return readable;
}")]
extern "C" {
    #[wasm_bindgen(catch, js_name = failingIfSilent)]
    fn failing_if_silent(
        source: &Source,
        patience: f64,
        length: Option<f64>,
        watched_bytes: u32,
    ) -> Result<Source, JsValue>;
}

#[wasm_bindgen]
extern "C" {
    type Source;

    #[wasm_bindgen(method, catch, js_name = getReader)]
    fn reader(this: &Source, options: &Object) -> Result<Source, JsValue>;

    #[wasm_bindgen(method, catch)]
    fn tee(this: &Source) -> Result<Array, JsValue>;

    #[wasm_bindgen(method, catch)]
    fn cancel(this: &Source) -> Result<Source, JsValue>;

    #[wasm_bindgen(method, js_name = catch)]
    fn on_rejection(this: &Source, handler: &JsValue);

    #[wasm_bindgen(thread_local_v2, js_name = Boolean)]
    static IGNORE: JsValue;
}

pub fn ignore_rejection(promise: JsValue) {
    IGNORE.with(|ignore| promise.unchecked_ref::<Source>().on_rejection(ignore));
}

/// A `ReadableStream`, or once it has been read from, its reader.
pub struct JsStream {
    source: Option<Source>,
    is_reading: bool,
    cancels_on_drop: bool,
}

impl JsStream {
    pub fn boxed(stream: JsValue) -> Box<dyn ByteStream> {
        Box::new(Self { source: Some(stream.unchecked_into()), is_reading: false, cancels_on_drop: true })
    }

    /// Cancelling a request's body would close the connection before its refusal is sent.
    pub fn of_request(stream: JsValue) -> Box<dyn ByteStream> {
        Box::new(Self { source: Some(stream.unchecked_into()), is_reading: false, cancels_on_drop: false })
    }

    pub fn unbox(stream: Box<dyn ByteStream>) -> Option<Box<Self>> {
        (stream as Box<dyn Any>).downcast().ok()
    }

    /// Hands the stream back to the runtime, which then moves its bytes by itself.
    pub fn into_js(stream: Box<dyn ByteStream>) -> JsValue {
        Self::unbox(stream).and_then(|mut stream| stream.source.take()).map_or(JsValue::NULL, Into::into)
    }

    pub async fn next_chunk(&mut self, enough: usize) -> Result<Option<Uint8Array>, Fault> {
        let size = CHUNK_BYTES.min(enough as u32);
        let Some(source) = &mut self.source else { return Ok(None) };
        if !std::mem::replace(&mut self.is_reading, true) {
            *source = source.reader(&object(&[("mode", &"byob".into())])).map_err(fault)?;
        }
        let chunk: Uint8Array = awaited(read_chunk(source, size)).await?.unchecked_into();
        if chunk.length() < size {
            self.source = None;
        }
        Ok(Some(chunk).filter(|chunk| chunk.length() > 0))
    }
}

#[async_trait(?Send)]
impl ByteStream for JsStream {
    async fn read_into(&mut self, buffer: &mut Vec<u8>, enough: usize) -> Result<bool, Fault> {
        let Some(chunk) = self.next_chunk(enough).await? else { return Ok(false) };
        buffer.append(&mut chunk.to_vec());
        Ok(true)
    }

    fn tee(&mut self) -> Result<Box<dyn ByteStream>, Fault> {
        let branches =
            self.source.as_ref().ok_or_else(|| Fault::of("the stream has ended"))?.tee().map_err(fault)?;
        self.source = Some(branches.get(0).unchecked_into());
        Ok(Self::boxed(branches.get(1)))
    }

    fn fail_if_silent(&mut self, patience: Millis, length: Option<u64>) -> Result<(), Fault> {
        if let Some(source) = &mut self.source {
            let length = length.map(|length| length as f64);
            *source = failing_if_silent(source, patience as f64, length, WATCHED_BYTES).map_err(fault)?;
        }
        Ok(())
    }
}

/// An unread branch of a tee would otherwise buffer the whole body.
impl Drop for JsStream {
    fn drop(&mut self) {
        if let Some(Ok(cancelling)) =
            self.source.take().filter(|_| self.cancels_on_drop).map(|source| source.cancel())
        {
            ignore_rejection(cancelling.into());
        }
    }
}
