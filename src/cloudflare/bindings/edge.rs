//! The Cache API, which each location has for itself.

use async_trait::async_trait;
use bytes::Bytes;
use wasm_bindgen::prelude::*;
use worker::js_sys::Promise;
use worker::web_sys;

use super::kv::bytes_of;
use crate::cloudflare::js::{awaited, fault, object};
use crate::cloudflare::messages::http;
use crate::failure::Fault;
use crate::ports::EdgeCache;

#[wasm_bindgen]
extern "C" {
    type Caches;

    #[wasm_bindgen(method, catch)]
    fn open(this: &Caches, name: &str) -> Result<Promise, JsValue>;

    #[wasm_bindgen(thread_local_v2, js_name = caches)]
    static CACHES: Caches;

    type Cache;

    #[wasm_bindgen(method, catch, js_name = match)]
    fn find(this: &Cache, url: &str) -> Result<Promise, JsValue>;

    #[wasm_bindgen(method, catch)]
    fn put(this: &Cache, url: &str, response: &JsValue) -> Result<Promise, JsValue>;

    #[wasm_bindgen(method, catch)]
    fn delete(this: &Cache, url: &str) -> Result<Promise, JsValue>;
}

pub struct Edge;

/// A cache of Weir's own: `fetch` fills the default one, so an origin could plant an envelope there.
async fn cache() -> Result<Cache, Fault> {
    Ok(awaited(CACHES.with(|caches| caches.open("weir"))).await?.unchecked_into())
}

#[async_trait(?Send)]
impl EdgeCache for Edge {
    async fn get(&self, url: &str) -> Result<Option<Bytes>, Fault> {
        let found = awaited(cache().await?.find(url)).await?;
        if !found.is_object() {
            return Ok(None);
        }
        Ok(Some(bytes_of(&awaited(found.unchecked_into::<web_sys::Response>().array_buffer()).await?)))
    }

    async fn put(&self, url: &str, value: Bytes, seconds: u64) -> Result<(), Fault> {
        let headers = object(&[("cache-control", &format!("max-age={seconds}").into())]);
        let response =
            http::NewResponse::of_bytes(&value, &object(&[("headers", &headers)])).map_err(fault)?;
        awaited(cache().await?.put(url, &response)).await.map(drop)
    }

    async fn delete(&self, url: &str) -> Result<(), Fault> {
        awaited(cache().await?.delete(url)).await.map(drop)
    }
}
