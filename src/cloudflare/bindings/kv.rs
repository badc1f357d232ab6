//! The KV namespace.

use async_trait::async_trait;
use bytes::Bytes;
use wasm_bindgen::prelude::*;
use worker::js_sys::{Object, Promise, Uint8Array};

use crate::cloudflare::env::Bindings;
use crate::cloudflare::js::{awaited, object};
use crate::failure::Fault;
use crate::ports::Kv;

#[wasm_bindgen]
extern "C" {
    type KvNamespace;

    #[wasm_bindgen(method, catch)]
    fn get(this: &KvNamespace, key: &str, options: &Object) -> Result<Promise, JsValue>;

    #[wasm_bindgen(method, catch)]
    fn put(this: &KvNamespace, key: &str, value: &Uint8Array, options: &Object) -> Result<Promise, JsValue>;
}

pub fn bytes_of(buffer: &JsValue) -> Bytes {
    Uint8Array::new(buffer).to_vec().into()
}

#[async_trait(?Send)]
impl Kv for Bindings {
    async fn get(&self, key: &str, cache_seconds: u64) -> Result<Option<Bytes>, Fault> {
        let options =
            object(&[("type", &"arrayBuffer".into()), ("cacheTtl", &(cache_seconds as f64).into())]);
        let value = awaited(Bindings::get::<KvNamespace>(self, "KV")?.get(key, &options)).await?;
        Ok(value.is_object().then(|| bytes_of(&value)))
    }

    async fn put(&self, key: &str, value: Bytes, seconds: u64) -> Result<(), Fault> {
        let options = object(&[("expirationTtl", &(seconds as f64).into())]);
        awaited(Bindings::get::<KvNamespace>(self, "KV")?.put(key, &Uint8Array::from(&*value), &options))
            .await
            .map(drop)
    }
}
