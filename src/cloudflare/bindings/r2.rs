//! The R2 bucket that holds values too large for D1.

use async_trait::async_trait;
use wasm_bindgen::prelude::*;
use worker::js_sys::{Array, Promise, Uint8Array};

use crate::cloudflare::env::Bindings;
use crate::cloudflare::js::{awaited, fault, field};
use crate::cloudflare::messages::stream::JsStream;
use crate::failure::Fault;
use crate::http::{Body, ByteStream};
use crate::ports::{Blobs, StoredBlob};

/// R2 wants every part but the last to be of one size, and of at least this.
const PART_BYTES: u32 = 5 << 20;

#[wasm_bindgen]
extern "C" {
    type Bucket;

    #[wasm_bindgen(method, catch)]
    fn get(this: &Bucket, key: &str) -> Result<Promise, JsValue>;

    #[wasm_bindgen(method, catch)]
    fn head(this: &Bucket, key: &str) -> Result<Promise, JsValue>;

    #[wasm_bindgen(method, catch)]
    fn put(this: &Bucket, key: &str, body: &JsValue) -> Result<Promise, JsValue>;

    #[wasm_bindgen(method, catch)]
    fn delete(this: &Bucket, keys: &Array) -> Result<Promise, JsValue>;

    #[wasm_bindgen(method, catch, js_name = createMultipartUpload)]
    fn begin_upload(this: &Bucket, key: &str) -> Result<Promise, JsValue>;

    type Upload;

    #[wasm_bindgen(method, catch, js_name = uploadPart)]
    fn upload_part(this: &Upload, number: u32, body: &Blob) -> Result<Promise, JsValue>;

    #[wasm_bindgen(method, catch)]
    fn complete(this: &Upload, parts: &Array) -> Result<Promise, JsValue>;

    #[wasm_bindgen(method, catch)]
    fn abort(this: &Upload) -> Result<Promise, JsValue>;

    type Blob;

    #[wasm_bindgen(constructor, catch)]
    fn new(chunks: &Array) -> Result<Blob, JsValue>;
}

/// R2 takes a stream only if its length is known. Any other goes up in parts, one held at a time.
async fn upload_in_parts(
    upload: &Upload,
    mut body: Box<JsStream>,
    limit: u64,
) -> Result<Option<JsValue>, Fault> {
    let parts = Array::new();
    let send = async |chunks: &Array| {
        let part =
            awaited(upload.upload_part(parts.length() + 1, &Blob::new(chunks).map_err(fault)?)).await?;
        Ok::<_, Fault>(parts.push(&part))
    };
    let (mut chunks, mut held, mut total) = (Array::new(), 0, 0);
    while let Some(mut chunk) = body.next_chunk(usize::MAX).await? {
        total += u64::from(chunk.length());
        if total > limit {
            return Ok(None);
        }
        while held + chunk.length() > PART_BYTES {
            chunks.push(&chunk.subarray(0, PART_BYTES - held));
            chunk = chunk.subarray(PART_BYTES - held, chunk.length());
            send(&chunks).await?;
            (chunks, held) = (Array::new(), 0);
        }
        held += chunk.length();
        chunks.push(&chunk);
    }
    send(&chunks).await?;
    awaited(upload.complete(&parts)).await.map(Some)
}

#[async_trait(?Send)]
impl Blobs for Bindings {
    async fn get(&self, key: &str) -> Result<Option<Box<dyn ByteStream>>, Fault> {
        let found = awaited(Bindings::get::<Bucket>(self, "BLOBS")?.get(key)).await?;
        Ok(found.is_object().then(|| JsStream::boxed(field(&found, "body"))))
    }

    async fn has(&self, key: &str) -> Result<bool, Fault> {
        Ok(awaited(Bindings::get::<Bucket>(self, "BLOBS")?.head(key)).await?.is_object())
    }

    async fn put(
        &self,
        key: &str,
        body: Body,
        length: Option<u64>,
        limit: u64,
    ) -> Result<Option<StoredBlob>, Fault> {
        let bucket: Bucket = Bindings::get(self, "BLOBS")?;
        let stored = match body {
            Body::Bytes(bytes) => Some(awaited(bucket.put(key, &Uint8Array::from(&bytes[..]))).await?),
            Body::Stream(body) if length.is_some() => {
                Some(awaited(bucket.put(key, &JsStream::into_js(body))).await?)
            }
            Body::Stream(body) => {
                let body = JsStream::unbox(body).ok_or_else(|| Fault::of("not a stream of the runtime's"))?;
                let upload: Upload = awaited(bucket.begin_upload(key)).await?.unchecked_into();
                let stored = upload_in_parts(&upload, body, limit).await;
                if !matches!(stored, Ok(Some(_))) {
                    drop(awaited(upload.abort()).await);
                }
                stored?
            }
            Body::Empty | Body::Socket(_) => return Err(Fault::of("there is no body")),
        };
        Ok(stored.map(|object| StoredBlob {
            size: field(&object, "size").as_f64().unwrap_or(0.0) as u64,
            digest: field(&object, "etag").as_string().unwrap_or_else(|| key.to_owned()),
        }))
    }

    async fn delete(&self, keys: &[String]) -> Result<(), Fault> {
        awaited(Bindings::get::<Bucket>(self, "BLOBS")?.delete(&keys.iter().map(JsValue::from).collect()))
            .await
            .map(drop)
    }
}
