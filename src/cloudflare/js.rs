//! JavaScript's values, errors and promises.

use wasm_bindgen::prelude::*;
use worker::js_sys::{Error, Object, Promise, Reflect};
use worker::wasm_bindgen_futures::JsFuture;

use crate::failure::Fault;

pub fn fault(error: JsValue) -> Fault {
    let message = error.dyn_ref::<Error>().and_then(|error| error.message().as_string());
    Fault::from_platform(
        message.or_else(|| error.as_string()).unwrap_or_else(|| "an error without a message".to_owned()),
    )
}

/// Awaits a call that may throw as well as reject.
pub async fn awaited(call: Result<Promise, JsValue>) -> Result<JsValue, Fault> {
    JsFuture::from(call.map_err(fault)?).await.map_err(fault)
}

pub fn object(fields: &[(&str, &JsValue)]) -> Object {
    let object = Object::new();
    for (name, value) in fields {
        drop(Reflect::set(&object, &JsValue::from_str(name), value));
    }
    object
}

pub fn field(object: &JsValue, name: &str) -> JsValue {
    Reflect::get(object, &JsValue::from_str(name)).unwrap_or_default()
}
