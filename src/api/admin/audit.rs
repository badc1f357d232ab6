use serde_json::json;

use crate::access::audit;
use crate::access::audit::Kind;
use crate::api::shared::error::Answer;
use crate::api::shared::input::{Query, next_page};
use crate::http::{Request, Response};
use crate::stores::Backends;
use crate::time::{NEVER, iso_time};

pub async fn list(backends: &Backends, request: &Request) -> Answer {
    let query = Query::of(request, &["kind", "after", "limit"])?;
    let kinds = query.optional("kind", Kind::parse)?.map_or(Kind::ALL.to_vec(), |kind| vec![kind]);
    let limit = query.limit(100, 500)?;
    let mut entries =
        audit::list(backends, &kinds, query.after_number()?.unwrap_or(NEVER), limit + 1).await?;
    let next = next_page(&mut entries, limit, |entry| entry.serial.to_string());
    let entries = entries.iter().map(|entry| {
        json!({
            "at": iso_time(entry.at), "by": entry.author, "tokenId": entry.token,
            "action": entry.action, "subjects": entry.subjects, "count": entry.count,
        })
    });
    Ok(Response::json(200, &json!({ "entries": Vec::from_iter(entries), "next": next })))
}
