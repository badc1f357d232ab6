//! Postgres through a Hyperdrive binding. Only unnamed statements are used, which any pool can carry.

use std::error::Error;
use std::pin::pin;

use async_trait::async_trait;
use bytes::BytesMut;
use futures_util::FutureExt;
use futures_util::future::{Either, Fuse, FusedFuture, join_all, select};
use tokio_postgres::config::SslMode;
use tokio_postgres::tls::NoTlsStream;
use tokio_postgres::types::{Format, IsNull, ToSql, Type, to_sql_checked};
use tokio_postgres::{Client, Config, Connection, NoTls};
use wasm_bindgen::JsValue;
use worker::{Socket, worker_sys};

use super::socket::{Closer, KeptOpen, open};
use crate::cloudflare::env::{Bindings, is_hyperdrive};
use crate::cloudflare::js::field;
use crate::ports::postgres::{Command, Done, PostgresFault, ServerError, Typing};
use crate::ports::{Postgres, Session};

struct Wire {
    client: Client,
    /// It moves the bytes, and so is polled beside every call.
    connection: Fuse<Connection<Socket, NoTlsStream>>,
    hyperdrive: worker_sys::Hyperdrive,
    is_running: bool,
    closer: Closer,
}

#[async_trait(?Send)]
impl Postgres for Bindings {
    async fn connect(&self, binding: &str) -> Result<Box<dyn Session>, PostgresFault> {
        let hyperdrive = self.get::<worker_sys::Hyperdrive>(binding).ok();
        let hyperdrive = hyperdrive.filter(|found| is_hyperdrive(found)).ok_or(PostgresFault::Unbound)?;
        let text = |name| field(hyperdrive.as_ref() as &JsValue, name).as_string().unwrap_or_default();
        let mut config = Config::new();
        // The way from the Worker to Hyperdrive is Cloudflare's own. Hyperdrive encrypts the rest.
        config
            .user(text("user"))
            .password(text("password"))
            .dbname(text("database"))
            .ssl_mode(SslMode::Disable);
        config.application_name("weir");
        let (socket, closer) = open(&hyperdrive)?;
        let (client, connection) = config.connect_raw(socket, NoTls).await.map_err(fault_of)?;
        Ok(Box::new(Wire { client, connection: connection.fuse(), hyperdrive, is_running: false, closer }))
    }
}

#[async_trait(?Send)]
impl Session for Wire {
    async fn run(&mut self, commands: &[Command]) -> Vec<Result<Done, PostgresFault>> {
        self.is_running = true;
        let mut running = pin!(join_all(commands.iter().map(|command| execute(&self.client, command))));
        let results = match select(&mut running, &mut self.connection).await {
            Either::Left((results, _)) => results,
            // With the connection gone, what has no answer yet fails at once.
            Either::Right(_) => running.await,
        };
        self.is_running = false;
        results
    }

    async fn close(self: Box<Self>) {
        let Self { client, connection, hyperdrive, is_running, closer } = *self;
        if is_running {
            // Postgres would not notice that its client has left until the statement ends.
            if let Ok((socket, _closer)) = open(&hyperdrive) {
                drop(client.cancel_token().cancel_query_raw(KeptOpen(socket), NoTls).await);
            }
            return;
        }
        drop(client);
        if !connection.is_terminated() {
            drop(connection.await);
        }
        drop(closer);
    }
}

async fn execute(client: &Client, command: &Command) -> Result<Done, PostgresFault> {
    let declared = if command.typing == Typing::Text { Type::TEXT } else { Type::UNKNOWN };
    let values = Vec::from_iter(command.params.iter().map(|param| AsText(param.as_deref())));
    let params = Vec::from_iter(values.iter().map(|value| (value as &(dyn ToSql + Sync), declared.clone())));
    if !command.gives_text {
        let rows = client.execute_typed(&command.sql, &params).await.map_err(fault_of)?;
        return Ok(Done { rows, text: None });
    }
    let row = client.query_typed_one(&command.sql, &params).await.map_err(fault_of)?;
    Ok(Done { rows: 1, text: row.try_get(0).map_err(fault_of)? })
}

/// A parameter in the text format, which Postgres can read as any type.
#[derive(Debug)]
struct AsText<'a>(Option<&'a str>);

impl ToSql for AsText<'_> {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn Error + Sync + Send>> {
        let Some(text) = self.0 else { return Ok(IsNull::Yes) };
        out.extend_from_slice(text.as_bytes());
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        Format::Text
    }

    to_sql_checked!();
}

fn fault_of(error: tokio_postgres::Error) -> PostgresFault {
    match (error.as_db_error(), error.source()) {
        (Some(own), _) => PostgresFault::Server(ServerError {
            code: own.code().code().to_owned(),
            message: own.message().to_owned(),
            context: own.where_().unwrap_or_default().to_owned(),
        }),
        (None, Some(cause)) => PostgresFault::Broken(format!("{error}: {cause}")),
        (None, None) => PostgresFault::Broken(error.to_string()),
    }
}
