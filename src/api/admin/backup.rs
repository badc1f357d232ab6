//! The calls that `weir backup` and `weir restore` are made of.

use schemars::JsonSchema;
use serde::Serialize;

use crate::access::audit::{Action, Entry};
use crate::access::{KeyAdmin, PublicKey, audit};
use crate::api::shared::body::request_body;
use crate::api::shared::call::Call;
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::input::{RequestBody, fields, refuse_compressed};
use crate::api::shared::reply::{DONE, Done};
use crate::api::shared::services::Services;
use crate::api::shared::shapes::{BackupDigest, BackupRows, Time, True};
use crate::failure::Invalid;
use crate::http::{Body, Response};
use crate::json::Fields;
use crate::quota::Use;
use crate::records::backup::{FORMAT, Outline, Part, Skipped};
use crate::records::{ValueError, backup};
use crate::sql::Value;
use crate::stores::Restoring;
use crate::text::quoted;
use crate::time::{NEVER, parse_iso};
use crate::{json, text, usage};

/// Room for the largest value with every character escaped, and for the most tags.
const ROWS_BYTES: usize = 4 << 20;
/// Several rows travel in one of D1's parameters.
const SEVERAL_ROWS_BYTES: usize = 1 << 20;
const MOST_ROWS: usize = 1000;

request_body! {
    /// What a backup's file says of itself.
    RestoreStart {
        backup: BackupDigest,
        #[schemars(extend("const" = FORMAT))]
        format: u64,
        merge?: bool,
        collections?: Vec<String>,
        hasLargeValues?: bool,
        /// When the backup began.
        createdAt?: Time,
        /// How many of the first rows are all that storefronts need.
        neededRows?: u64,
        highestRevision?: u64,
        /// How many of the very first rows are layers. No record is served until they are in.
        layerRows?: u64,
    }
}

request_body! {
    RestoreRows { backup: BackupDigest, done: u64, rows: BackupRows }
}

request_body! {
    RestoreEnd { backup: BackupDigest, done: u64 }
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BackupStarted {
    success: True,
    format: u64,
    #[schemars(with = "Vec<Part>")]
    parts: Vec<&'static str>,
    started_at: Time,
    /// A restore is unfinished, so the backup lacks the rest.
    restoring: bool,
}

#[derive(Serialize, JsonSchema)]
pub struct BackupPage {
    #[schemars(with = "BackupRows")]
    rows: Vec<backup::Fields>,
    /// The `after` of the next page, if there is one.
    next: Option<String>,
    /// False if usage that is still buffered could not be read.
    complete: bool,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RestoreStarted {
    success: True,
    /// How many rows are in.
    done: u64,
    finished: bool,
    batch_rows: u64,
    batch_bytes: u64,
    warnings: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct RestoreAbandoned {
    success: True,
    /// Whether a restore was unfinished.
    abandoned: bool,
}

#[derive(Serialize, JsonSchema)]
pub struct ValueRestored {
    success: True,
    name: String,
}

#[derive(Serialize, JsonSchema)]
pub struct RowsRestored {
    success: True,
    done: u64,
    warnings: Vec<String>,
    /// How many were lacking. 0 for versions, usage and redactions.
    added: u64,
    skipped: Vec<Skipped>,
}

fn part_of(call: &Call) -> Result<Part, AppError> {
    Part::parse(call.path.get(0))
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

pub async fn start(call: Call<'_>) -> Answer<BackupStarted> {
    let Services { backends, reporter, .. } = call.services;
    // Flush usage first. A backup includes what is still buffered, which a restore beside that buffer would count twice.
    drop(reporter.send().await);
    drop(usage::flush(backends, reporter, Use::Chore).await);
    // The report releases what the flush booked and did not write.
    drop(reporter.send_counters().await);
    let now = backends.now();
    let entry = Entry::new(Action::Backup, &call.by, now).about("all", None);
    let is_restoring =
        audit::commit(backends, Use::Purge.rows(audit::ROWS_OF_A_CHANGE), Vec::new(), entry).await?.restoring
            != Restoring::No;
    let parts = Part::IN_ORDER.map(Part::name).to_vec();
    Ok(BackupStarted { success: True, format: FORMAT, parts, started_at: Time(now), restoring: is_restoring })
}

pub async fn rows(call: Call<'_>) -> Answer<BackupPage> {
    let dumped = backup::dump(
        call.backends(),
        &call.services.ledger,
        &call.services.states,
        part_of(&call)?,
        call.query()?.after(),
    )
    .await?;
    Ok(BackupPage { rows: dumped.rows, next: dumped.next, complete: dumped.is_complete })
}

pub async fn value(call: Call<'_>) -> Answer {
    let query = call.query()?;
    let name = query.text("name").ok_or_else(|| Invalid::new("name: required"))?;
    let opened = backup::open_value(&call.services.large, name).await;
    let stream = opened.map_err(|_| AppError::new(503, "r2-unavailable", "R2 did not answer"))?;
    let stream = stream.ok_or_else(|| AppError::not_found("R2 has no such value"))?;
    Ok(Response { body: Body::Stream(stream), ..Response::of(200, "application/octet-stream", "") }
        .with("content-security-policy", "sandbox"))
}

pub async fn start_restore(mut call: Call<'_>) -> Answer<RestoreStarted> {
    let (backends, body) = (call.backends(), call.body().await?);
    let fields = fields::<RestoreStart>(&body)?;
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
        layer_rows: fields.number("layerRows", 0, NEVER)?.unwrap_or(0),
    };
    let progress =
        call.services.restorer.start(&backup_in(&fields)?, is_set("merge")?, outline, &call.by).await?;
    let scale = backends.settings.plan.batch_scale();
    Ok(RestoreStarted {
        success: True,
        done: progress.done,
        finished: progress.is_finished,
        batch_rows: 50 * scale,
        batch_bytes: (64 << 10) * scale,
        warnings: warnings.collect(),
    })
}

pub async fn abandon_restore(call: Call<'_>) -> Answer<RestoreAbandoned> {
    Ok(RestoreAbandoned { success: True, abandoned: call.services.restorer.abandon(&call.by).await? })
}

pub async fn restore_value(Call { services, request, .. }: Call<'_>) -> Answer<ValueRestored> {
    refuse_compressed(&request)?;
    let name =
        services.restorer.take_value(&request.headers, request.body).await?.ok_or(ValueError::CutShort)?;
    Ok(ValueRestored { success: True, name })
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

pub async fn restore_rows(mut call: Call<'_>) -> Answer<RowsRestored> {
    let (part, body) = (part_of(&call)?, call.body_up_to(ROWS_BYTES).await?);
    let fields = Fields::of(json::parse_any_depth(&body)?, RestoreRows::FIELDS)?;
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
    let about_keys = rows.first().and_then(|row| key_warning(&call.services.key_admin, row));
    let (earlier, count) = (done_in(&fields)?, rows.len() as u64);
    let batch = call.services.restorer.take(&backup_in(&fields)?, earlier, part, rows).await?;
    let warnings = about_keys.map(str::to_owned).into_iter().chain(batch.warnings).collect();
    Ok(RowsRestored {
        success: True,
        done: earlier + count,
        warnings,
        added: batch.added,
        skipped: batch.skipped,
    })
}

pub async fn finish_restore(mut call: Call<'_>) -> Answer<Done> {
    let body = call.body().await?;
    let fields = fields::<RestoreEnd>(&body)?;
    call.services.restorer.finish(&backup_in(&fields)?, done_in(&fields)?, &call.by).await?;
    Ok(DONE)
}
