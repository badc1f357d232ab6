//! The route that lists the audit log.

use schemars::JsonSchema;
use serde::Serialize;

use crate::access::audit;
use crate::access::audit::{Kind, Logged};
use crate::api::shared::call::Call;
use crate::api::shared::error::Answer;
use crate::api::shared::input::next_page;
use crate::api::shared::shapes::Time;
use crate::time::NEVER;

/// One change that an admin, a token or Shopify made.
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct AuditEntry {
    at: Time,
    by: String,
    token_id: Option<String>,
    action: String,
    /// What it was about. A long list is cut short.
    subjects: Vec<String>,
    count: u64,
}

#[derive(Serialize, JsonSchema)]
pub struct AuditPage {
    entries: Vec<AuditEntry>,
    /// The `after` of the next page, if there is one.
    next: Option<String>,
}

pub async fn list(call: Call<'_>) -> Answer<AuditPage> {
    let query = call.query()?;
    let kinds = query.optional("kind", Kind::parse)?.map_or(Kind::ALL.to_vec(), |kind| vec![kind]);
    let limit = query.limit()?;
    let mut entries =
        audit::list(call.backends(), &kinds, query.after_number()?.unwrap_or(NEVER), limit + 1).await?;
    let next = next_page(&mut entries, limit, |entry| entry.serial.to_string());
    let entries = entries.into_iter().map(|Logged { at, author, token, action, subjects, count, .. }| {
        AuditEntry { at: Time(at), by: author, token_id: token, action, subjects, count }
    });
    Ok(AuditPage { entries: entries.collect(), next })
}
