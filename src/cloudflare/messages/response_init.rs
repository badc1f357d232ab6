//! The `ResponseInit` of an answer. Each field that crosses to JavaScript costs two calls into the
//! runtime, so one that was built for a similar answer is kept, and only what differs is set.

use std::cell::RefCell;

use wasm_bindgen::prelude::*;
use worker::js_sys::Object;
use worker::web_sys;
use xxhash_rust::xxh64::Xxh64;

use crate::cloudflare::js::object;
use crate::http::Headers;

/// Answers of one status with the same field names share a slot.
const SLOTS: usize = 32;

#[wasm_bindgen]
extern "C" {
    #[wasm_bindgen(js_name = Headers)]
    type Fields;

    #[wasm_bindgen(method, catch, js_class = "Headers")]
    fn set(this: &Fields, name: &JsValue, value: &str) -> Result<(), JsValue>;
}

struct Reusable {
    status: u16,
    headers: Headers,
    names: Vec<JsValue>,
    fields: Fields,
    init: Object,
}

thread_local! {
    static KEPT: RefCell<[Option<Reusable>; SLOTS]> = const { RefCell::new([const { None }; SLOTS]) };
}

/// A field that the runtime refuses is left out rather than failing the whole message.
pub fn headers_to_js(headers: &Headers) -> JsValue {
    let Ok(converted) = web_sys::Headers::new() else { return JsValue::UNDEFINED };
    for (name, value) in headers.iter() {
        drop(converted.append(name, value));
    }
    converted.into()
}

fn init_of(status: u16, fields: &JsValue) -> Object {
    if status == 200 {
        object(&[("headers", fields)])
    } else {
        object(&[("status", &status.into()), ("headers", fields)])
    }
}

pub fn init(status: u16, headers: &Headers) -> Object {
    init_of(status, &headers_to_js(headers))
}

impl Reusable {
    fn new(status: u16, headers: Headers) -> Self {
        let fields = headers_to_js(&headers);
        let names = headers.iter().map(|(name, _)| name.into()).collect();
        Self { init: init_of(status, &fields), fields: fields.unchecked_into(), status, headers, names }
    }

    /// Says whether its fields are now exactly `wanted`. If not, it is of no more use.
    fn change_to(&self, status: u16, wanted: &Headers) -> bool {
        let is_repeated = |name| wanted.iter().filter(|(other, _)| *other == name).count() > 1;
        let mut pairs = self.headers.iter().zip(wanted.iter()).zip(&self.names);
        self.status == status
            && self.names.len() == wanted.iter().count()
            && pairs.all(|(((old_name, old), (name, new)), js_name)| {
                old_name == name
                    && (old == new || (!is_repeated(name) && self.fields.set(js_name, new).is_ok()))
            })
    }
}

/// `build` must not keep what it is given. A `Response` copies it.
pub fn with_reused_init<T>(status: u16, headers: Headers, build: impl FnOnce(&Object) -> T) -> T {
    let mut shape = Xxh64::new(status.into());
    for (name, _) in headers.iter() {
        shape.update(name.as_bytes());
    }
    KEPT.with_borrow_mut(|kept| match kept.get_mut(shape.digest() as usize % SLOTS) {
        Some(Some(reusable)) if reusable.change_to(status, &headers) => {
            reusable.headers = headers;
            build(&reusable.init)
        }
        Some(slot) => build(&slot.insert(Reusable::new(status, headers)).init),
        None => build(&init(status, &headers)),
    })
}
