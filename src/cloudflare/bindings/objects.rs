//! The two Durable Objects, and calls to them. A call is a POST to the object's name; the reply's
//! first line is the number of rows that it wrote. In either direction, an attachment follows the message's line.

use std::cell::RefCell;

use async_trait::async_trait;
use bytes::Bytes;
use wasm_bindgen::prelude::*;
use worker::js_sys::{Object, Promise, Uint8Array};
use worker::{DurableObject, Env, State, durable_object, web_sys};

use super::kv::bytes_of;
use super::storage::Storage;
use crate::cloudflare::env::Bindings;
use crate::cloudflare::js::{awaited, fault, object};
use crate::cloudflare::{env, runtime};
use crate::failure::Fault;
use crate::ports::{ObjectClass, ObjectReply, Objects};
use crate::settings::Settings;
use crate::{gate, meter};

#[wasm_bindgen]
extern "C" {
    type Namespace;

    #[wasm_bindgen(method, catch, js_name = idFromName)]
    fn id_from_name(this: &Namespace, name: &str) -> Result<JsValue, JsValue>;

    #[wasm_bindgen(method, catch)]
    fn get(this: &Namespace, id: &JsValue, options: &Object) -> Result<Stub, JsValue>;

    type Stub;

    #[wasm_bindgen(method, catch)]
    fn fetch(this: &Stub, url: &str, init: &Object) -> Result<Promise, JsValue>;
}

#[async_trait(?Send)]
impl Objects for Bindings {
    async fn call(
        &self,
        class: ObjectClass,
        name: &str,
        near: Option<&str>,
        message: String,
        attachment: Option<Bytes>,
    ) -> Result<ObjectReply, Fault> {
        let namespace: Namespace = self.get(if class == ObjectClass::Gate { "GATE" } else { "METER" })?;
        let options = object(&[("locationHint", &near.into())]);
        let stub = namespace.id_from_name(name).and_then(|id| namespace.get(&id, &options)).map_err(fault)?;
        let body: JsValue = match attachment.as_deref() {
            None | Some([]) => message.into(),
            Some(attachment) => Uint8Array::from(&*[message.as_bytes(), b"\n", attachment].concat()).into(),
        };
        let init = object(&[("method", &"POST".into()), ("body", &body)]);
        let response: web_sys::Response =
            awaited(stub.fetch(&format!("https://weir.invalid/{name}"), &init)).await?.unchecked_into();
        let whole = match attachment {
            Some(_) => bytes_of(&awaited(response.array_buffer()).await?),
            None => awaited(response.text()).await?.as_string().unwrap_or_default().into(),
        };
        let (rows, rest) = first_line(&whole);
        match rows.parse() {
            Ok(rows_written) if response.ok() => {
                let (message, attachment) = first_line(&rest);
                Ok(ObjectReply { message, attachment, rows_written })
            }
            _ => Err(Fault::from_platform(String::from_utf8_lossy(&whole).into_owned())),
        }
    }
}

/// A body's first line, and what follows it. JSON as Weir writes it has no line break.
fn first_line(body: &Bytes) -> (String, Bytes) {
    let end = memchr::memchr(b'\n', body).unwrap_or(body.len());
    (String::from_utf8_lossy(&body.slice(..end)).into_owned(), body.slice(body.len().min(end + 1)..))
}

/// What both objects are made of. `L` is the logic, loaded from storage when it is first needed.
struct Host<L> {
    table: Storage,
    settings: Settings,
    logic: RefCell<Option<L>>,
}

impl<L> Host<L> {
    fn new(state: &State, env: &Env) -> Self {
        let table = Storage::new(state.storage().sql());
        Self { table, settings: Settings::parse(&env::vars(env)), logic: RefCell::new(None) }
    }

    /// `handle` never awaits, so no two calls interleave, and its writes commit together.
    async fn serve(
        &self,
        request: worker::Request,
        load: impl FnOnce(&str) -> Result<L, Fault>,
        handle: impl FnOnce(&mut L, &str, &[u8]) -> Result<(String, Vec<u8>), Fault>,
    ) -> worker::Result<worker::Response> {
        let body =
            awaited(request.inner().array_buffer()).await.map(|body| bytes_of(&body)).unwrap_or_default();
        let (message, attachment) = first_line(&body);
        let reply =
            self.logic.take().map_or_else(|| load(request.path().trim_start_matches('/')), Ok).and_then(
                |mut logic| {
                    let reply = handle(&mut logic, &message, &attachment)?;
                    self.logic.replace(Some(logic));
                    Ok(reply)
                },
            );
        match reply {
            Ok((reply, attachment)) => {
                let mut body = format!("{}\n{reply}", self.table.take_rows_written()).into_bytes();
                if !attachment.is_empty() {
                    body.push(b'\n');
                    body.extend(attachment);
                }
                worker::Response::from_bytes(body)
            }
            Err(fault) => worker::Response::error(fault.to_string(), 500),
        }
    }
}

#[durable_object(fetch)]
pub struct Gate(Host<gate::Gate>);

impl DurableObject for Gate {
    fn new(state: State, env: Env) -> Self {
        Self(Host::new(&state, &env))
    }

    async fn fetch(&self, request: worker::Request) -> worker::Result<worker::Response> {
        let Host { table, settings, .. } = &self.0;
        let load = |_: &str| gate::Gate::load(table, settings, runtime::now());
        self.0
            .serve(request, load, |gate, message, attachment| {
                gate.handle(message, attachment, table, settings, runtime::now())
            })
            .await
    }
}

#[durable_object(fetch)]
pub struct Meter(Host<meter::Meter>);

impl DurableObject for Meter {
    fn new(state: State, env: Env) -> Self {
        Self(Host::new(&state, &env))
    }

    async fn fetch(&self, request: worker::Request) -> worker::Result<worker::Response> {
        let Host { table, settings, .. } = &self.0;
        let load = |name: &str| meter::Meter::load(name, table, runtime::now());
        self.0
            .serve(request, load, |meter, message, _| {
                Ok((meter.handle(message, table, settings, runtime::now())?, Vec::new()))
            })
            .await
    }
}
