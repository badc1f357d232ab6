//! D1, as the `Database` port.

use async_trait::async_trait;
use wasm_bindgen::prelude::*;
use worker::js_sys::{Array, Object};
use worker::worker_sys::D1Database;

use crate::cloudflare::env::Bindings;
use crate::cloudflare::js::{awaited, fault, field};
use crate::failure::Fault;
use crate::ports::Database;
use crate::sql::{Row, Rows, Statement, Value};

fn to_js(value: &Value) -> JsValue {
    match value {
        Value::Null => JsValue::NULL,
        // D1 refuses a BigInt.
        Value::Number(number) => (*number as f64).into(),
        Value::Text(text) => text.into(),
    }
}

fn from_js(value: &JsValue) -> Value {
    let number = value.as_f64().filter(|number| *number >= 0.0).map(|number| Value::Number(number as u64));
    number.or_else(|| value.as_string().map(Value::Text)).unwrap_or(Value::Null)
}

fn read_row(row: JsValue) -> Row {
    let columns = Object::entries(row.unchecked_ref::<Object>());
    let column = |entry: JsValue| {
        let entry: Array = entry.unchecked_into();
        (entry.get(0).as_string().unwrap_or_default(), from_js(&entry.get(1)))
    };
    Row(columns.iter().map(column).collect())
}

fn read_result(result: JsValue) -> Rows {
    let meta = field(&result, "meta");
    let count = |name| field(&meta, name).as_f64().unwrap_or(0.0) as u64;
    let rows = field(&result, "results").dyn_into::<Array>().map(|rows| rows.iter().map(read_row).collect());
    Rows {
        rows: rows.unwrap_or_default(),
        read: count("rows_read"),
        written: count("rows_written"),
        database_bytes: field(&meta, "size_after").as_f64().map(|bytes| bytes as u64),
    }
}

/// No session is used, so every batch goes to the primary even with read replication on.
#[async_trait(?Send)]
impl Database for Bindings {
    async fn batch(&self, statements: &[Statement]) -> Result<Vec<Rows>, Fault> {
        let database: D1Database = self.get("DB")?;
        let prepared = Array::new();
        for Statement { sql, params } in statements {
            let statement = database
                .prepare(sql)
                .and_then(|statement| statement.bind(params.iter().map(to_js).collect()));
            prepared.push(&statement.map_err(fault)?.into());
        }
        let results: Array = awaited(database.batch(prepared))
            .await?
            .dyn_into()
            .map_err(|_| Fault::of("D1 gave no results"))?;
        Ok(results.iter().map(read_result).collect())
    }
}
