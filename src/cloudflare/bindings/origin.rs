//! `fetch`, for origins and the alert webhook.

use async_trait::async_trait;
use wasm_bindgen::prelude::*;
use worker::js_sys::{Object, Promise};
use worker::web_sys::AbortController;

use crate::cloudflare::js::{awaited, fault, object};
use crate::cloudflare::messages::http;
use crate::cloudflare::messages::response_init::headers_to_js;
use crate::cloudflare::messages::stream::JsStream;
use crate::cloudflare::runtime;
use crate::failure::Fault;
use crate::http::{Body, Headers, Request, Response};
use crate::ports::{Origin, Upstream};

#[wasm_bindgen]
extern "C" {
    #[wasm_bindgen(catch, js_name = fetch)]
    fn global_fetch(url: &str, init: &Object) -> Result<Promise, JsValue>;

    #[wasm_bindgen(js_name = DecompressionStream)]
    type Decompression;

    #[wasm_bindgen(constructor, catch, js_class = "DecompressionStream")]
    fn new(format: &str) -> Result<Decompression, JsValue>;

    type Piped;

    #[wasm_bindgen(method, catch, js_name = pipeThrough)]
    fn pipe_through(this: &Piped, transform: &Decompression) -> Result<JsValue, JsValue>;
}

pub struct Internet;

/// A fetch that is given up must free its connection: an invocation has only six.
struct AbortOnDrop(Option<AbortController>);

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        if let Some(controller) = &self.0 {
            controller.abort();
        }
    }
}

#[async_trait(?Send)]
impl Origin for Internet {
    async fn fetch(&self, request: Request, upstream: Upstream) -> Result<Response, Fault> {
        // The entry module starts a read again if the task queue is dead, and the origin must see it only once.
        runtime::go_through_queue().await;
        let controller = AbortController::new().map_err(fault)?;
        let body = match request.body {
            Body::Stream(stream) => JsStream::into_js(stream),
            Body::Bytes(bytes) => worker::js_sys::Uint8Array::from(&*bytes).into(),
            Body::Empty | Body::Socket(_) => JsValue::NULL,
        };
        let init = object(&[
            ("method", &request.method.into()),
            ("headers", &headers_to_js(&request.headers)),
            ("body", &body),
            ("redirect", &"manual".into()),
            ("signal", &controller.signal()),
            ("cf", &if upstream == Upstream::Uncached { past_the_zones_cache() } else { JsValue::UNDEFINED }),
        ]);
        let mut guard = AbortOnDrop(Some(controller));
        let response = awaited(global_fetch(request.url.as_str(), &init)).await?;
        guard.0 = None;
        decode_unasked(http::response_from_js(response.unchecked_ref()), &request.headers)
    }
}

/// What the runtime makes of `cache: "no-store"`. That also sends `Cache-Control` and `Pragma`, for
/// which some origins ignore `If-None-Match`.
fn past_the_zones_cache() -> JsValue {
    object(&[("cacheTtl", &(-1).into()), ("cacheLevel", &"bypass".into())]).into()
}

/// The runtime decodes only `gzip` and `br`, spelt just so. Some origins send others unasked.
fn decode_unasked(mut response: Response, asked: &Headers) -> Result<Response, Fault> {
    let coding = response.headers.get("content-encoding").unwrap_or_default();
    let format = match coding.to_ascii_lowercase().as_str() {
        _ if coding == "gzip"
            || response.status == 206
            || asked.list("accept-encoding").any(|offer| offer == coding) =>
        {
            return Ok(response);
        }
        "gzip" | "x-gzip" => "gzip",
        "deflate" => "deflate",
        _ => return Ok(response),
    };
    response.headers.mark_decoded();
    if let Body::Stream(stream) = response.body {
        let decoded = JsStream::into_js(stream)
            .unchecked_into::<Piped>()
            .pipe_through(&Decompression::new(format).map_err(fault)?);
        response.body = Body::Stream(JsStream::boxed(decoded.map_err(fault)?));
    }
    Ok(response)
}
