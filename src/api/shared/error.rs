//! The one error type, and its RFC 9457 form. A store's own words are logged where they occur, and
//! never reach a client.

use schemars::JsonSchema;
use serde::Serialize;

use crate::access::{Denied, KeyError, RateLimit};
use crate::cache::{Outcome, Reason, Status};
use crate::failure::{Fault, Invalid, NoRoom};
use crate::http::{Headers, Response};
use crate::json;
use crate::layers::Violation;
use crate::pages::ProxyError;
use crate::records::backup::RestoreError;
use crate::records::layers::Unlayered;
use crate::records::layers::change::ChangeError;
use crate::records::postgres::Cause;
use crate::records::write::PushError;
use crate::records::{OriginFailure, ReadError, ValueError};
use crate::stores::Backends;
use crate::text::quoted;
use crate::time::{HOUR, MINUTE, Millis, SECOND, iso_time, until_midnight};

/// What a handler returns.
pub type Answer<R = Response> = Result<R, AppError>;

/// An error's body, as RFC 9457 has it.
#[derive(Serialize, JsonSchema)]
pub struct Problem {
    r#type: &'static str,
    title: &'static str,
    status: u16,
    /// Names the error for programs.
    code: &'static str,
    detail: String,
    /// With `schema-violation`: each fault, up to 200.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    errors: Vec<Located>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "RecordViolation")]
struct Located {
    /// The record's. Absent for a layer.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "String")]
    id: Option<String>,
    #[serde(flatten)]
    violation: Violation,
}

/// The violations that an error lists, and those that its `detail` words.
const MOST_VIOLATIONS: usize = 200;
const MOST_WORDED: usize = 5;

/// The one thing more that an error may need.
enum Extra {
    Header(&'static str, String),
    /// `Retry-After`, until this moment.
    RetryAt(Millis),
    /// For its body.
    Violations(Vec<Located>),
}

/// Any error that a client is told of.
pub struct AppError {
    status: u16,
    code: &'static str,
    detail: String,
    extra: Option<Extra>,
    quota: Option<RateLimit>,
    /// How the cache was involved, for `X-Cache` and the stats.
    pub outcome: Option<Outcome>,
}

impl AppError {
    pub fn new(status: u16, code: &'static str, detail: impl std::fmt::Display) -> Self {
        Self { status, code, detail: detail.to_string(), extra: None, quota: None, outcome: None }
    }

    pub fn not_found(detail: &str) -> Self {
        Self::new(404, "not-found", detail)
    }

    pub fn wrong_method(allowed: &str) -> Self {
        Self::new(405, "method-not-allowed", format!("this route takes {allowed}"))
            .with("allow", allowed.to_owned())
    }

    pub fn unset(secret: &'static str) -> Self {
        Denied::SecretUnset(secret).into()
    }

    fn with(self, name: &'static str, value: String) -> Self {
        Self { extra: Some(Extra::Header(name, value)), ..self }
    }

    fn retry_after(self, wait: Millis) -> Self {
        self.with("retry-after", whole_seconds(wait))
    }

    fn restoring(detail: impl std::fmt::Display) -> Self {
        Self::new(503, "restoring", detail).retry_after(MINUTE)
    }

    fn origin(is_timeout: bool, detail: impl std::fmt::Display) -> Self {
        let (status, code) = if is_timeout { (504, "origin-timeout") } else { (502, "origin-failed") };
        Self {
            outcome: Some(Outcome::from_origin(Status::Miss, Reason::OriginError)),
            ..Self::new(status, code, detail)
        }
    }

    fn breaks_schema(summary: &str, broken: Vec<(Option<String>, Vec<Violation>)>) -> Self {
        let errors = broken.into_iter().flat_map(|(id, all)| {
            all.into_iter().map(move |violation| Located { id: id.clone(), violation })
        });
        let mut errors = Vec::from_iter(errors);
        let worded = errors.iter().take(MOST_WORDED).map(|Located { id, violation }| match id {
            Some(id) => format!("{} at {violation}", quoted(id)),
            None => violation.to_string(),
        });
        let more = errors
            .len()
            .checked_sub(MOST_WORDED)
            .filter(|more| *more > 0)
            .map(|more| format!("and {more} more"));
        let detail = format!("{summary}: {}", Vec::from_iter(worded.chain(more)).join("; "));
        errors.truncate(MOST_VIOLATIONS);
        Self { extra: Some(Extra::Violations(errors)), ..Self::new(422, "schema-violation", detail) }
    }

    pub fn with_quota(self, quota: Option<RateLimit>) -> Self {
        Self { quota, ..self }
    }

    /// Names the cause and its end, if this is a store's failure and the store has said that its day is spent.
    pub fn with_cause(self, backends: &Backends) -> Self {
        let spent = match self.code {
            "d1-unavailable" | "key-unverifiable" | "token-unverifiable" if backends.is_d1_spent() => "D1's",
            "meter-unavailable" if backends.are_objects_spent() => "the Durable Objects'",
            _ => return self,
        };
        let resets_at = backends.now() + until_midnight(backends.now());
        let detail = format!("{spent} daily quota is spent until {}: {}", iso_time(resets_at), self.detail);
        Self { detail, extra: Some(Extra::RetryAt(resets_at)), ..self }
    }

    /// Whether the request was refused so that a quota does not run out.
    pub fn is_for_a_quota(&self) -> bool {
        self.code == "quota-reserved"
    }

    /// For a purge, which is a 503 whatever kept it from being recorded.
    pub fn unavailable(self) -> Self {
        Self { status: 503, ..self }
    }

    pub fn detail(&self) -> &str {
        &self.detail
    }

    pub fn is_on_our_side(&self) -> bool {
        self.status >= 500
    }

    pub fn is_not_found(&self) -> bool {
        self.status == 404
    }

    pub fn into_response(self, now: Millis) -> Response {
        let Self { status, code, detail, mut extra, quota, .. } = self;
        let errors = if let Some(Extra::Violations(errors)) = &mut extra {
            std::mem::take(errors)
        } else {
            Vec::new()
        };
        let problem = Problem { r#type: "about:blank", title: title(status), status, code, detail, errors };
        let mut response = Response::of(status, "application/problem+json", json::to_string(&problem))
            .with("cache-control", "no-store");
        match extra {
            Some(Extra::Header(name, value)) => response.headers.set(name, value),
            Some(Extra::RetryAt(at)) => {
                response.headers.set("retry-after", whole_seconds(at.saturating_sub(now)))
            }
            Some(Extra::Violations(_)) | None => {}
        }
        write_quota(quota, &mut response.headers, now);
        response
    }
}

/// Sets the `X-RateLimit` headers, if the caller has a key's limit.
pub fn write_quota(quota: Option<RateLimit>, headers: &mut Headers, now: Millis) {
    if let Some(RateLimit { limit, remaining, reset_in }) = quota {
        headers.set("x-ratelimit-limit", limit.to_string());
        headers.set("x-ratelimit-remaining", remaining.to_string());
        headers.set("x-ratelimit-reset", (now + reset_in).div_ceil(SECOND).to_string());
    }
}

fn whole_seconds(wait: Millis) -> String {
    wait.div_ceil(SECOND).max(1).to_string()
}

fn title(status: u16) -> &'static str {
    match status {
        400 => "Bad Request",
        401 => "Unauthorized",
        403 => "Forbidden",
        404 => "Not Found",
        405 => "Method Not Allowed",
        409 => "Conflict",
        412 => "Precondition Failed",
        413 => "Content Too Large",
        421 => "Misdirected Request",
        422 => "Unprocessable Content",
        429 => "Too Many Requests",
        502 => "Bad Gateway",
        504 => "Gateway Timeout",
        508 => "Loop Detected",
        _ => "Service Unavailable",
    }
}

impl From<Invalid> for AppError {
    fn from(invalid: Invalid) -> Self {
        Self::new(400, "invalid-request", invalid)
    }
}

/// Outside the modules that expect others, a fault is D1's.
impl From<Fault> for AppError {
    fn from(fault: Fault) -> Self {
        let unavailable = |detail| Self::new(503, "d1-unavailable", detail);
        match fault {
            Fault::Refused(NoRoom::Reserved { resets_at, .. }) => {
                Self { extra: Some(Extra::RetryAt(resets_at)), ..Self::new(429, "quota-reserved", fault) }
            }
            Fault::Refused(NoRoom::Unknown) => Self::new(503, "meter-unavailable", fault).retry_after(SECOND),
            Fault::Refused(NoRoom::DatabaseFull { .. }) => Self::new(503, "d1-full", fault).retry_after(HOUR),
            Fault::DatabaseFull(_) => {
                let detail = "D1 is full, so nothing was recorded. Delete records, or lower HISTORY_REVISIONS or USAGE_RETENTION_DAYS";
                Self::new(503, "d1-full", detail).retry_after(HOUR)
            }
            Fault::Unmigrated(_) => unavailable(
                "D1's tables are missing or out of date; run: npx wrangler d1 migrations apply DB --remote (or --local)",
            )
            .retry_after(SECOND),
            Fault::QuotaSpent(_) => unavailable("nothing was recorded").retry_after(SECOND),
            _ => unavailable("D1 did not confirm the request; it is safe to repeat it").retry_after(SECOND),
        }
    }
}

impl From<Denied> for AppError {
    fn from(denied: Denied) -> Self {
        let unauthorized = |code, scheme: &str| {
            Self::new(401, code, &denied).with("www-authenticate", format!("{scheme} realm=\"weir\""))
        };
        match denied {
            Denied::SecretUnset(_) | Denied::SealedOtherwise => Self::new(503, "secret-not-set", &denied),
            Denied::NotAdmin => unauthorized("admin-token-required", "Bearer"),
            Denied::TokenUnknown => unauthorized("token-unknown", "Bearer"),
            Denied::TokenRevoked => unauthorized("token-revoked", "Bearer"),
            Denied::TokenExpired => unauthorized("token-expired", "Bearer"),
            Denied::TokenUnverifiable => Self::new(503, "token-unverifiable", &denied).retry_after(SECOND),
            Denied::AdminOnly | Denied::OutsideScope(_) => Self::new(403, "outside-scope", &denied),
            Denied::OutsideShops(_) => Self::new(403, "outside-shops", &denied),
            Denied::KeyMissing => unauthorized("key-required", "ApiKey"),
            Denied::KeyMalformed(_) | Denied::KeyUnknown => unauthorized("key-unknown", "ApiKey"),
            Denied::KeyRevoked => unauthorized("key-revoked", "ApiKey"),
            Denied::KeyExpired => unauthorized("key-expired", "ApiKey"),
            Denied::WrongShop => unauthorized("wrong-shop", "ApiKey"),
            Denied::BadSignature(_) => Self::new(403, "bad-signature", &denied),
            Denied::BadOrigin => Self::new(403, "origin-not-allowed", &denied),
            Denied::Unverifiable => Self::new(503, "key-unverifiable", &denied).retry_after(SECOND),
            Denied::MeterDown => Self::new(503, "meter-unavailable", &denied).retry_after(SECOND),
            Denied::Restoring(_) => Self::restoring(&denied),
            Denied::Flooding(wait) => Self::new(429, "too-many-unknown", &denied).retry_after(wait),
            Denied::OverLimit(quota) => Self {
                quota: Some(quota),
                ..Self::new(429, "rate-limited", &denied).retry_after(quota.reset_in)
            },
        }
    }
}

impl From<KeyError> for AppError {
    fn from(error: KeyError) -> Self {
        match error {
            KeyError::Unknown => Self::new(404, "not-found", error),
            KeyError::NoEncryptionSecret => Self::unset("KEY_ENCRYPTION_SECRET"),
            KeyError::Database(fault) => fault.into(),
            KeyError::Meter => Self::new(503, "meter-unavailable", error),
        }
    }
}

impl From<ReadError> for AppError {
    fn from(error: ReadError) -> Self {
        match &error {
            ReadError::NotFound(outcome, _) => {
                Self { outcome: Some(*outcome), ..Self::new(404, "not-found", &error) }
            }
            ReadError::Origin(failure) => Self::origin(matches!(failure, OriginFailure::Timeout), failure),
            ReadError::Database => Self::new(503, "d1-unavailable", error).retry_after(SECOND),
            ReadError::Blobs => Self::new(503, "r2-unavailable", error).retry_after(SECOND),
            ReadError::Overtaken(_) => Self::new(503, "contended", error).retry_after(SECOND),
            ReadError::Restoring => Self::restoring(error),
            ReadError::BadSetting(_) => Self::new(503, "bad-setting", error),
        }
    }
}

impl From<PushError> for AppError {
    fn from(error: PushError) -> Self {
        match error {
            PushError::Repeated(_) => Self::new(400, "invalid-request", error),
            PushError::AliasTaken(_) => Self::new(409, "alias-taken", error),
            PushError::Outdated(_) => Self::new(409, "version-outdated", error),
            PushError::PreconditionFailed(_) => Self::new(412, "precondition-failed", error),
            PushError::NotRestorable(_) => Self::new(409, "not-restorable", error),
            PushError::BreaksSchema(ref broken) => Self::breaks_schema(&error.to_string(), broken.clone()),
            PushError::Contended => Self::new(503, "contended", error).retry_after(SECOND),
            PushError::Denied(denied) => denied.into(),
            PushError::Origin(failure) => {
                let detail =
                    format!("nothing was changed, since the origin must say whose a new name is: {failure}");
                Self { outcome: None, ..Self::origin(matches!(failure, OriginFailure::Timeout), detail) }
            }
            PushError::Database(fault) => fault.into(),
            PushError::Invalid(invalid) => invalid.into(),
            PushError::RowRefused(_) => Self::new(422, "row-refused", error),
            PushError::Postgres(cause, _) | PushError::InDoubt(cause) => {
                Self { outcome: None, ..Self::origin(cause == Cause::Slow, error) }
            }
            PushError::OnlyInPostgres => Self::new(503, "d1-unavailable", error).retry_after(SECOND),
        }
    }
}

impl From<Unlayered> for AppError {
    fn from(error: Unlayered) -> Self {
        match error {
            Unlayered::Unknown => Self::new(503, "d1-unavailable", error).retry_after(SECOND),
            Unlayered::Restoring => Self::new(503, "restoring", error).retry_after(SECOND),
        }
    }
}

impl From<ChangeError> for AppError {
    fn from(error: ChangeError) -> Self {
        match error {
            ChangeError::NoRelease => Self::new(404, "not-found", error),
            ChangeError::TooMuch(_) => Self::new(413, "too-large", error),
            ChangeError::Write(error) => error.into(),
        }
    }
}

impl From<RestoreError> for AppError {
    fn from(error: RestoreError) -> Self {
        match error {
            RestoreError::NotEmpty => Self::new(409, "not-empty", error),
            RestoreError::NotStarted | RestoreError::OutOfStep(_) => {
                Self::new(409, "restore-out-of-step", error)
            }
            RestoreError::Invalid(invalid) => invalid.into(),
            RestoreError::Write(error) => error.into(),
            RestoreError::RecordsMayFollow(ref refusal) => {
                Self { detail: error.to_string(), ..Fault::Refused(refusal.clone()).into() }
            }
            RestoreError::Value(error) => error.into(),
            RestoreError::Database(fault) => fault.into(),
        }
    }
}

impl From<ValueError> for AppError {
    fn from(error: ValueError) -> Self {
        match error {
            ValueError::Invalid(invalid) => invalid.within("the body").into(),
            ValueError::CutShort => Self::new(400, "invalid-request", error),
            ValueError::NeedsBlobs | ValueError::TooLarge | ValueError::TooLargeToUpsert => {
                Self::new(413, "too-large", error)
            }
            ValueError::Blobs(
                fault @ (Fault::Refused(_) | Fault::QuotaSpent(_) | Fault::DatabaseFull(_)),
            ) => fault.into(),
            ValueError::Blobs(_) => Self::new(
                503,
                "r2-unavailable",
                "the value could not be stored; it is safe to repeat the request",
            ),
        }
    }
}

impl From<ProxyError> for AppError {
    fn from(error: ProxyError) -> Self {
        match error {
            ProxyError::NoOrigin => Self::new(404, "not-found", error),
            ProxyError::BadSetting(_) => Self::new(503, "bad-setting", error),
            ProxyError::HostNotListed(_) => Self::new(421, "host-not-listed", error),
            ProxyError::Loop => Self::new(508, "loop-detected", error),
            ProxyError::Origin(Fault::Timeout) => Self::origin(true, OriginFailure::Timeout),
            ProxyError::Cloudflare(page) => Self::origin(false, page),
            ProxyError::Origin(_) => Self::origin(false, OriginFailure::Unreachable),
        }
    }
}
