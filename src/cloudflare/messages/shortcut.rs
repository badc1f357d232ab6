//! Answers from a `Shortcut` with two calls out of Wasm: one to look at the request, one to build the response.

use wasm_bindgen::prelude::*;
use worker::js_sys::Object;

use super::http::NewResponse;
use super::response_init::init;
use crate::api::Shortcut;

#[wasm_bindgen(inline_js = "export function wishOf({ method, headers }, etag) {
    if (method !== 'GET' || headers.has('authorization') || headers.has('x-api-key')) return 0;
    const condition = headers.get('if-none-match');
    return condition === null ? 200 : condition === etag ? 304 : 0;
}")]
extern "C" {
    /// The status that the shortcut may answer with, or 0.
    #[wasm_bindgen(js_name = wishOf)]
    fn wish_of(request: &JsValue, etag: &JsValue) -> u16;
}

struct Prepared {
    etag: JsValue,
    whole: Object,
    unchanged: std::cell::OnceCell<Object>,
}

pub fn answer(shortcut: &Shortcut, request: &JsValue) -> Option<JsValue> {
    let Shortcut { headers, body, repeats, prepared, .. } = shortcut;
    let prepare = || Prepared {
        etag: headers.get("etag").into(),
        whole: init(200, headers),
        unchanged: Default::default(),
    };
    let prepared: &Prepared = prepared.get_or_init(|| Box::new(prepare())).downcast_ref()?;
    let unchanged = || {
        let mut headers = headers.clone();
        headers.remove("content-type");
        init(304, &headers)
    };
    let wish = wish_of(request, &prepared.etag);
    let response = match wish {
        200 => NewResponse::of_bytes(body, &prepared.whole).ok()?,
        304 => NewResponse::of(&JsValue::NULL, prepared.unchanged.get_or_init(unchanged)).ok()?,
        _ => return None,
    };
    repeats.count(wish == 200);
    Some(response.into())
}
