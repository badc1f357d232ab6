use std::cell::RefCell;

use wasm_bindgen::prelude::*;
use worker::Env;
use worker::js_sys::{Array, JSON, Object};

use super::js::field;
use crate::failure::Fault;
use crate::settings::Vars;

const BINDINGS: [&str; 5] = ["KV", "DB", "GATE", "METER", "BLOBS"];

/// The newest `env`. Unlike streams and stubs, its bindings may be used by any request.
pub struct Bindings(RefCell<JsValue>);

impl Bindings {
    pub fn new(env: &Env) -> Self {
        Self(RefCell::new(JsValue::clone(env)))
    }

    /// Says whether `env` is another one than before.
    pub fn adopt(&self, env: &Env) -> bool {
        let env: &JsValue = env;
        let is_new = *self.0.borrow() != *env;
        if is_new {
            self.0.replace(env.clone());
        }
        is_new
    }

    pub fn get<T: JsCast>(&self, name: &str) -> Result<T, Fault> {
        let binding = field(&self.0.borrow(), name);
        if binding.is_object() {
            Ok(binding.unchecked_into())
        } else {
            Err(Fault::Failed(format!("the binding {name} is missing")))
        }
    }
}

pub fn is_hyperdrive(binding: &JsValue) -> bool {
    binding.is_object() && field(binding, "connect").is_function() && field(binding, "user").is_string()
}

pub fn vars(env: &Env) -> Vars {
    let read = |entry: JsValue| {
        let entry: Array = entry.unchecked_into();
        let name = entry.get(0).as_string().filter(|name| !BINDINGS.contains(&name.as_str()))?;
        // A Hyperdrive binding may have any name. It holds a password, and differs with each request.
        let value = Some(entry.get(1)).filter(|value| !is_hyperdrive(value))?;
        Some((name, value.as_string().or_else(|| JSON::stringify(&value).ok()?.as_string())?))
    };
    Object::entries(env.unchecked_ref::<Object>()).iter().filter_map(read).collect()
}
