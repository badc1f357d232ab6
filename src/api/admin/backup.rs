//! The calls that `weir backup` and `weir restore` are made of.

use serde_json::json;

use crate::access::audit::{Action, Entry};
use crate::access::{Authority, KeyAdmin, PublicKey, audit};
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::input::{ADMIN_BODY_BYTES, Query, fields, refuse_compressed, text_body};
use crate::api::shared::routes::Matched;
use crate::failure::Invalid;
use crate::http::{Body, Request, Response};
use crate::json::Fields;
use crate::purge::Purges;
use crate::records::backup::{FORMAT, Outline, Part, Restorer};
use crate::records::{LargeValues, ValueError, backup};
use crate::sql::Value;
use crate::stores::{Backends, Restoring};
use crate::text::quoted;
use crate::time::{NEVER, iso_time, parse_iso};
use crate::usage::{Ledger, Reporter};
use crate::{json, text, usage};

/// Room for the largest value with every character escaped, and for the most tags.
const ROWS_BYTES: usize = 4 << 20;
/// Several rows travel in one of D1's parameters.
const SEVERAL_ROWS_BYTES: usize = 1 << 20;
const MOST_ROWS: usize = 1000;

fn part_of(matched: &Matched) -> Result<Part, AppError> {
    Part::parse(matched.param(0))
        .map_err(|invalid| AppError::not_found(&invalid.within("there is no such part").0))
}

fn backup_in(fields: &Fields) -> Result<String, Invalid> {
    fields.required("backup", |digest| {
        let is_digest = digest.len() == 64 && digest.bytes().all(|byte| byte.is_ascii_hexdigit());
        is_digest
            .then(|| digest.to_ascii_lowercase())
            .ok_or_else(|| Invalid::new("expected the file's SHA-256, in hex"))
    })
}

fn done_in(fields: &Fields) -> Result<u64, Invalid> {
    fields.number("done", 0, NEVER)?.ok_or_else(|| Invalid::new("done: required"))
}

pub async fn start(backends: &Backends, purges: &Purges, reporter: &Reporter, by: &Authority) -> Answer {
    // What is still in the buffer is backed up too, but a restore beside that same buffer would count it again.
    drop(reporter.send().await);
    drop(usage::flush(backends, purges, reporter).await);
    let now = backends.now();
    let entry = Entry::new(Action::Backup, by, now).about("all", None);
    let is_restoring = audit::commit(backends, Vec::new(), entry).await?.restoring != Restoring::No;
    let answer = json!({
        "success": true, "format": FORMAT, "parts": Part::IN_ORDER.map(Part::name), "startedAt": iso_time(now),
        "restoring": is_restoring,
    });
    Ok(Response::json(200, &answer))
}

pub async fn rows(backends: &Backends, ledger: &Ledger, request: &Request, matched: &Matched) -> Answer {
    #[derive(serde::Serialize)]
    struct Page {
        rows: Vec<backup::Fields>,
        next: Option<String>,
        complete: bool,
    }
    let dumped =
        backup::dump(backends, ledger, part_of(matched)?, Query::of(request, &["after"])?.after()).await?;
    Ok(Response::json(200, &Page { rows: dumped.rows, next: dumped.next, complete: dumped.is_complete }))
}

pub async fn value(large: &LargeValues, request: &Request) -> Answer {
    let query = Query::of(request, &["name"])?;
    let name = query.text("name").ok_or_else(|| Invalid::new("name: required"))?;
    let opened = backup::open_value(large, name).await;
    let stream = opened.map_err(|_| AppError::new(503, "r2-unavailable", "R2 did not answer"))?;
    let stream = stream.ok_or_else(|| AppError::not_found("R2 has no such value"))?;
    Ok(Response { body: Body::Stream(stream), ..Response::of(200, "application/octet-stream", "") }
        .with("content-security-policy", "sandbox"))
}

pub async fn start_restore(
    backends: &Backends,
    restorer: &Restorer,
    mut request: Request,
    by: &Authority,
) -> Answer {
    let body = text_body(backends, &mut request, ADMIN_BODY_BYTES).await?;
    let fields = fields(
        &body,
        &[
            "backup",
            "format",
            "merge",
            "collections",
            "hasLargeValues",
            "createdAt",
            "neededRows",
            "highestRevision",
        ],
    )?;
    let is_set = |name| fields.optional(name, text::boolean).map(|given| given == Some(true));
    if fields.number("format", 1, NEVER)? != Some(FORMAT) {
        return Err(Invalid(format!("format: this release restores format {FORMAT}")).into());
    }
    if is_set("hasLargeValues")? && backends.ports.blobs.is_none() {
        let detail =
            "the backup has values over 1 MiB. Create an R2 bucket and bind it as BLOBS in wrangler.toml";
        return Err(AppError::new(413, "too-large", detail));
    }
    let collections = fields.list("collections", MOST_ROWS, |name| Ok(name.to_owned()))?;
    let undeclared = collections.iter().filter(|name| backends.settings.collection(name).is_none());
    let warnings = undeclared.map(|name| {
        format!("the records of {} cannot be read until it is declared under COLLECTIONS", quoted(name))
    });

    let outline = Outline {
        made_at: fields.optional("createdAt", |time| {
            parse_iso(time).ok_or_else(|| Invalid::new("expected an RFC 3339 time"))
        })?,
        needed: fields.number("neededRows", 0, NEVER)?,
        highest_revision: fields.number("highestRevision", 0, NEVER)?,
    };
    let progress = restorer.start(&backup_in(&fields)?, is_set("merge")?, outline, by).await?;
    let scale = backends.settings.plan.batch_scale();
    let answer = json!({
        "success": true, "done": progress.done, "finished": progress.is_finished,
        "batchRows": 50 * scale, "batchBytes": (64 << 10) * scale, "warnings": Vec::from_iter(warnings),
    });
    Ok(Response::json(200, &answer))
}

pub async fn abandon_restore(restorer: &Restorer, by: &Authority) -> Answer {
    Ok(Response::json(200, &json!({ "success": true, "abandoned": restorer.abandon(by).await? })))
}

pub async fn restore_value(restorer: &Restorer, mut request: Request) -> Answer {
    refuse_compressed(&request)?;
    let body = std::mem::take(&mut request.body);
    let name = restorer.take_value(&request.headers, body).await?.ok_or(ValueError::CutShort)?;
    Ok(Response::json(200, &json!({ "success": true, "name": name })))
}

fn key_warning(keys: &KeyAdmin, row: &backup::Fields) -> Option<&'static str> {
    let (Value::Text(key), Value::Text(sealed)) = (row.get("public_key")?, row.get("sealed_secret")?) else {
        return None;
    };
    (!keys.can_open(&PublicKey::parse(key).ok()?, sealed)).then_some(
        "signed URLs will fail, since keys were sealed under another KEY_ENCRYPTION_SECRET. \
         Set that one as KEY_ENCRYPTION_SECRET_PREVIOUS, and re-encrypt the keys",
    )
}

pub async fn restore_rows(
    backends: &Backends,
    restorer: &Restorer,
    keys: &KeyAdmin,
    mut request: Request,
    matched: &Matched,
) -> Answer {
    let part = part_of(matched)?;
    let body = text_body(backends, &mut request, ROWS_BYTES).await?;
    let fields = Fields::of(json::parse_any_depth(&body)?, &["backup", "done", "rows"])?;
    let rows =
        fields.raw("rows").and_then(|rows| serde_json::from_str::<Vec<backup::Fields>>(rows.get()).ok());
    let rows = rows.ok_or_else(|| Invalid::new("rows: required, as a backup has them"))?;
    if rows.len() > MOST_ROWS || (rows.len() > 1 && body.len() > SEVERAL_ROWS_BYTES) {
        return Err(AppError::new(
            413,
            "too-large",
            format!("rows: at most {MOST_ROWS} and 1 MiB, or else just one"),
        ));
    }
    let about_keys = rows.first().and_then(|row| key_warning(keys, row));
    let (earlier, count) = (done_in(&fields)?, rows.len() as u64);
    let batch = restorer.take(&backup_in(&fields)?, earlier, part, rows).await?;
    let warnings = Vec::from_iter(about_keys.into_iter().chain(batch.warnings.iter().map(String::as_str)));
    let answer = json!({
        "success": true, "done": earlier + count, "warnings": warnings, "added": batch.added, "skipped": batch.skipped,
    });
    Ok(Response::json(200, &answer))
}

pub async fn finish_restore(
    backends: &Backends,
    restorer: &Restorer,
    mut request: Request,
    by: &Authority,
) -> Answer {
    let body = text_body(backends, &mut request, ADMIN_BODY_BYTES).await?;
    let fields = fields(&body, &["backup", "done"])?;
    restorer.finish(&backup_in(&fields)?, done_in(&fields)?, by).await?;
    Ok(Response::json(200, &json!({ "success": true })))
}
