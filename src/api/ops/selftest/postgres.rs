//! The checks of Postgres.

use super::check::{Check, timed};
use crate::records::postgres::health::{collections, describe};
use crate::records::postgres::{Cause, Client};
use crate::stores::Backends;

/// The same checks as health makes, but with Postgres's error texts, which only the admin may see.
pub async fn checks(backends: &Backends, client: &Client) -> Vec<Check> {
    let mut checks = Vec::new();
    for (collection, queries) in collections(&backends.settings) {
        let (result, ms) = timed(backends, client.check(queries)).await;
        let check = match result {
            Ok(()) => Check::ok("postgres", format!("it accepts the SQL of {}", collection.name)),
            Err(failure) => {
                let (summary, cause) = (describe(collection, queries, &failure), failure.cause());
                let is_all = matches!(cause, Cause::Unbound | Cause::Slow);
                let detail = if is_all { summary } else { format!("{summary}: {}", failure.fault) };
                Check::failed("postgres", detail, cause.mend())
            }
        };
        checks.push(check.took(ms));
    }
    checks
}
