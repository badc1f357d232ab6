//! Weir: an edge cache for shop configs and pages. `docs/architecture.md` has the map.

#![cfg_attr(
    not(test),
    deny(
        clippy::unwrap_used,
        clippy::expect_used,
        clippy::indexing_slicing,
        clippy::panic,
        clippy::string_slice
    )
)]

pub mod access;
pub mod api;
pub mod app;
pub mod backoff;
pub mod cache;
#[cfg(target_arch = "wasm32")]
mod cloudflare;
pub mod failure;
pub mod fleet;
pub mod gate;
pub mod hashes;
pub mod http;
pub mod json;
pub mod layers;
pub mod meter;
pub mod names;
pub mod origins;
pub mod pages;
pub mod ports;
pub mod purge;
pub mod quota;
pub mod records;
pub mod settings;
pub mod sql;
pub mod stores;
pub mod text;
pub mod time;
pub mod usage;
pub mod watch;

// Makes cargo rebuild when the build's hash of the sources changes. By files' times alone, it would take
// another checkout's Wasm for this one's, where the two share a target folder.
const _: Option<&str> = option_env!("WEIR_SOURCES");

#[cfg(target_arch = "wasm32")]
mod events {
    use wasm_bindgen::prelude::*;
    use worker::worker_sys::Context;
    use worker::{Env, js_sys, web_sys};

    use crate::cloudflare;

    /// Queues a task, and gives how many such tasks have run. Gives nothing if the instance is unfit to run any.
    #[wasm_bindgen]
    pub fn pulse() -> Option<u32> {
        cloudflare::pulse()
    }

    /// Plays the usual events against stand-ins, so that their code is compiled.
    #[wasm_bindgen]
    pub fn rehearse_logic() {
        crate::app::rehearse();
    }

    /// Tried before `fetch`, by the entry module. Gives a `Response`, nothing, or `false` if the instance is unfit.
    #[wasm_bindgen]
    pub fn repeat(url: &JsValue, now: f64, request: &JsValue) -> JsValue {
        if cloudflare::was_cut_off() {
            return JsValue::FALSE;
        }
        // Not a `&str`: that is copied in before a crashed instance is replaced, and so into the wrong one.
        url.as_string().and_then(|url| cloudflare::repeat(&url, now, request)).unwrap_or(JsValue::UNDEFINED)
    }

    /// Not `#[event(fetch)]`, which always gives a promise: a memory hit is answered without one.
    #[wasm_bindgen]
    pub fn fetch(request: web_sys::Request, env: Env, context: Context) -> JsValue {
        cloudflare::answer(request, &env, context)
    }

    #[wasm_bindgen]
    pub fn scheduled(_event: JsValue, env: Env, context: Context) -> js_sys::Promise {
        cloudflare::run_cron(&env, context)
    }
}
