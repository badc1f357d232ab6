//! The isolate's one `Weir`, and the events that it answers.

use std::cell::RefCell;
use std::rc::Rc;

use futures_util::FutureExt;
use wasm_bindgen::prelude::*;
use worker::js_sys::Promise;
use worker::wasm_bindgen_futures::future_to_promise;
use worker::worker_sys::Context;
use worker::{Env, web_sys};

use super::bindings::{edge, origin};
use super::env::Bindings;
use super::messages::{http, shortcut};
use super::{env, runtime};
use crate::app::Weir;
use crate::ports::Ports;
use crate::settings::{Settings, Vars};

struct Isolate {
    weir: Rc<Weir>,
    bindings: Rc<Bindings>,
    vars: Vars,
}

thread_local! {
    static ISOLATE: RefCell<Option<Isolate>> = const { RefCell::new(None) };
}

/// Cloudflare may keep an isolate across a deploy that changes only vars or secrets.
fn weir(env: &Env) -> Rc<Weir> {
    ISOLATE.with_borrow_mut(|isolate| {
        if let Some(current) =
            isolate.as_ref().filter(|current| !current.bindings.adopt(env) || current.vars == env::vars(env))
        {
            return current.weir.clone();
        }
        console_error_panic_hook_once();
        let (bindings, vars) = (Rc::new(Bindings::new(env)), env::vars(env));
        let ports = Ports {
            runtime: bindings.clone(),
            kv: bindings.clone(),
            edge: Rc::new(edge::Edge),
            database: bindings.clone(),
            blobs: bindings.get::<JsValue>("BLOBS").is_ok().then(|| bindings.clone() as _),
            objects: bindings.clone(),
            origin: Rc::new(origin::Internet),
            postgres: bindings.clone(),
        };
        isolate
            .insert(Isolate { weir: Rc::new(Weir::new(ports, Settings::parse(&vars))), bindings, vars })
            .weir
            .clone()
    })
}

/// Adds the stack trace to `worker`'s own hook, which is what has the instance reset after a panic.
fn console_error_panic_hook_once() {
    static ONCE: std::sync::Once = std::sync::Once::new();
    ONCE.call_once(|| {
        let recover = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |info| {
            console_error_panic_hook::hook(info);
            recover(info);
        }));
    });
}

pub fn repeat(url: &str, now: f64, request: &JsValue) -> Option<JsValue> {
    let found = ISOLATE.with_borrow(|isolate| isolate.as_ref()?.weir.shortcut(url, now as u64))?;
    shortcut::answer(&found, request)
}

/// A `Response`, or a promise of one if the request has to wait for anything.
pub fn answer(request: web_sys::Request, env: &Env, context: Context) -> JsValue {
    let (weir, context) = (weir(env), Rc::new(context));
    let mut answering = runtime::on_behalf_of(context.clone(), async move {
        match http::request_from_js(request) {
            Some(request) => http::response_to_js(weir.handle(request).await),
            None => http::unreadable_request(),
        }
    });
    if let Some(response) = runtime::as_of(runtime::now(), || (&mut answering).now_or_never()) {
        return response;
    }
    let promise = future_to_promise(async move { Ok(answering.await) });
    // It may be leading a fetch for other requests, so it goes on if its own client leaves.
    drop(context.wait_until(&promise));
    promise.into()
}

pub fn run_cron(env: &Env, context: Context) -> Promise {
    let weir = weir(env);
    future_to_promise(runtime::on_behalf_of(Rc::new(context), async move {
        weir.run_cron().await;
        Ok(JsValue::UNDEFINED)
    }))
}
