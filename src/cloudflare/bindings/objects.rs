//! The two Durable Objects, and calls to them. A call is a POST to the object's name; the reply's
//! first line is the number of rows that it wrote.

use std::cell::{Cell, RefCell};

use async_trait::async_trait;
use wasm_bindgen::prelude::*;
use worker::js_sys::{Object, Promise};
use worker::{DurableObject, Env, SqlStorage, SqlStorageValue, State, durable_object, web_sys};

use crate::cloudflare::env::Bindings;
use crate::cloudflare::js::{awaited, fault, object};
use crate::cloudflare::{env, runtime};
use crate::failure::Fault;
use crate::ports::{ObjectClass, ObjectReply, ObjectStorage, Objects};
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
    ) -> Result<ObjectReply, Fault> {
        let namespace: Namespace = self.get(if class == ObjectClass::Gate { "GATE" } else { "METER" })?;
        let options = object(&[("locationHint", &near.into())]);
        let stub = namespace.id_from_name(name).and_then(|id| namespace.get(&id, &options)).map_err(fault)?;
        let init = object(&[("method", &"POST".into()), ("body", &message.into())]);
        let response: web_sys::Response =
            awaited(stub.fetch(&format!("https://weir.invalid/{name}"), &init)).await?.unchecked_into();
        let text = awaited(response.text()).await?.as_string().unwrap_or_default();
        match text.split_once('\n').and_then(|(rows, message)| Some((rows.parse().ok()?, message))) {
            Some((rows_written, message)) if response.ok() => {
                Ok(ObjectReply { message: message.to_owned(), rows_written })
            }
            _ => Err(Fault::from_platform(text)),
        }
    }
}

/// The platform's text is kept, since only it tells a spent quota from any other failure.
fn storage_fault(error: worker::Error) -> Fault {
    Fault::from_platform(format!("the object's storage failed: {error}"))
}

struct Table {
    sql: SqlStorage,
    is_created: Cell<bool>,
    rows_written: Cell<u64>,
}

impl Table {
    fn run(&self, query: &str, key: &str, value: Option<&[u8]>) -> Result<worker::SqlCursor, Fault> {
        if !self.is_created.get() {
            self.sql.exec("CREATE TABLE IF NOT EXISTS state (key TEXT PRIMARY KEY, value BLOB NOT NULL) WITHOUT ROWID", None).map_err(storage_fault)?;
            self.is_created.set(true);
        }
        let params: Vec<SqlStorageValue> =
            [key.into()].into_iter().chain(value.map(|value| value.to_vec().into())).collect();
        let cursor = self.sql.exec(query, params).map_err(storage_fault)?;
        self.rows_written.set(self.rows_written.get() + cursor.rows_written() as u64);
        Ok(cursor)
    }
}

impl ObjectStorage for Table {
    fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Fault> {
        let row = self.run("SELECT value FROM state WHERE key = ?", key, None)?.raw().last().transpose();
        // A value of another type is there but unreadable, which is not the same as absent.
        let bytes = |row: Vec<SqlStorageValue>| {
            if let Some(SqlStorageValue::Blob(bytes)) = row.into_iter().next() { bytes } else { Vec::new() }
        };
        Ok(row.map_err(storage_fault)?.map(bytes))
    }

    fn put(&self, key: &str, value: &[u8]) -> Result<(), Fault> {
        self.run(
            "INSERT INTO state VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET value = excluded.value",
            key,
            Some(value),
        )
        .map(drop)
    }

    fn delete(&self, key: &str) -> Result<(), Fault> {
        self.run("DELETE FROM state WHERE key = ?", key, None).map(drop)
    }
}

/// What both objects are made of. `L` is the logic, loaded from storage when it is first needed.
struct Host<L> {
    table: Table,
    settings: Settings,
    logic: RefCell<Option<L>>,
}

impl<L> Host<L> {
    fn new(state: &State, env: &Env) -> Self {
        let table =
            Table { sql: state.storage().sql(), is_created: Cell::new(false), rows_written: Cell::new(0) };
        Self { table, settings: Settings::parse(&env::vars(env)), logic: RefCell::new(None) }
    }

    /// `handle` never awaits, so no two calls interleave, and its writes commit together.
    async fn serve(
        &self,
        request: worker::Request,
        load: impl FnOnce(&str) -> Result<L, Fault>,
        handle: impl FnOnce(&mut L, &str) -> Result<String, Fault>,
    ) -> worker::Result<worker::Response> {
        let message =
            awaited(request.inner().text()).await.ok().and_then(|text| text.as_string()).unwrap_or_default();
        let reply =
            self.logic.take().map_or_else(|| load(request.path().trim_start_matches('/')), Ok).and_then(
                |mut logic| {
                    let reply = handle(&mut logic, &message)?;
                    self.logic.replace(Some(logic));
                    Ok(reply)
                },
            );
        match reply {
            Ok(reply) => worker::Response::ok(format!("{}\n{reply}", self.table.rows_written.take())),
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
            .serve(request, load, |gate, message| gate.handle(message, table, settings, runtime::now()))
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
            .serve(request, load, |meter, message| meter.handle(message, table, settings, runtime::now()))
            .await
    }
}
