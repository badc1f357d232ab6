use std::any::Any;

use async_trait::async_trait;
use wasm_bindgen::prelude::*;
use worker::js_sys::{Array, Object, Promise, Uint8Array};

use super::js::{awaited, fault, object};
use crate::failure::Fault;
use crate::http::ByteStream;

const CHUNK_BYTES: u32 = 64 << 10;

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
