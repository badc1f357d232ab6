use serde_json::{Value, json};

use crate::access::Authority;
use crate::access::audit::{Action, Entry};
use crate::api::shared::error::Answer;
use crate::api::shared::input::{ADMIN_BODY_BYTES, Query, fields, text_body};
use crate::api::shared::routes::Matched;
use crate::failure::Invalid;
use crate::http::{Request, Response};
use crate::json::Fields;
use crate::names::{HostPattern, Shop};
use crate::records::shops;
use crate::records::write::{Eraser, Erasure};
use crate::stores::Backends;
use crate::time::{NEVER, iso_time};
use crate::usage::Ledger;

const MOST_ORIGINS: usize = 100;

/// `None` if the field is left out; `null` clears the list.
pub fn allowed_origins(fields: &Fields) -> Result<Option<Vec<HostPattern>>, Invalid> {
    fields
        .raw("allowedOrigins")
        .map(|_| fields.list("allowedOrigins", MOST_ORIGINS, HostPattern::parse))
        .transpose()
}

fn shop_of(matched: &Matched) -> Result<Shop, Invalid> {
    Shop::parse(matched.param(0)).map_err(|invalid| invalid.within("shop"))
}

pub async fn list(backends: &Backends, ledger: &Ledger, request: &Request, by: &Authority) -> Answer {
    let query = Query::of(request, &["search", "after", "limit"])?;
    let search = query.text("search").unwrap_or_default();
    let search = Shop::parse(search).map_or_else(|_| search.trim().to_lowercase(), |shop| shop.to_string());
    let (shops, next) = shops::list(backends, by, &search, query.after(), query.limit(100, 500)?).await?;
    let pending = ledger.last_uses(shops.iter().map(|summary| summary.shop.clone()).collect()).await;
    let shops = shops.into_iter().map(|summary| {
        json!({
            "lastUsed": summary.last_used.max(pending.of(&summary.shop, None)).map(iso_time),
            "shop": summary.shop,
            "lastSeen": summary.last_seen.map(iso_time),
            "report": summary.report,
            "hasConfig": summary.has_config,
            "differs": !summary.drift.is_empty(),
            "drift": summary.drift,
            "skippedIpRules": summary.skipped_ip_rules,
            "allowedOrigins": summary.allowed_origins,
        })
    });
    Ok(Response::json(200, &json!({ "shops": shops.collect::<Vec<Value>>(), "next": next })))
}

pub async fn patch(backends: &Backends, mut request: Request, matched: &Matched, by: &Authority) -> Answer {
    let shop = shop_of(matched)?;
    let body = text_body(backends, &mut request, ADMIN_BODY_BYTES).await?;
    let origins = allowed_origins(&fields(&body, &["allowedOrigins"])?)?
        .ok_or_else(|| Invalid::new("allowedOrigins: required"))?;
    shops::allow_origins(backends, &shop, &origins, by, backends.now()).await?;
    Ok(Response::json(200, &json!({ "success": true, "shop": shop, "allowedOrigins": origins })))
}

pub async fn delete(backends: &Backends, eraser: &Eraser, matched: &Matched, by: &Authority) -> Answer {
    let shop = shop_of(matched)?;
    let entry = Entry::new(Action::DeleteShop, by, backends.now()).about(shop.as_str(), Some(&shop));
    eraser.erase(&shop, Erasure::Delete, NEVER, Vec::new(), entry).await?;
    Ok(Response::json(200, &json!({ "success": true })))
}
