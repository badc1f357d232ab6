//! How answers show a layer's value and its release.

use schemars::JsonSchema;
use serde::Serialize;

use crate::api::shared::shapes::Time;
use crate::fleet::Tally;
use crate::http::Response;
use crate::layers::{Document, Release};
use crate::records::JSON;
use crate::time::Millis;

/// A layer's next value on its way out.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Release")]
pub struct ReleaseShown {
    /// The share of the shops that get it.
    percent: f64,
    /// When it starts or started. Null if that was at once.
    at: Option<Time>,
    started: bool,
    guard: bool,
    /// Of its value.
    etag: String,
    /// In a list, for a guarded release: the shops that have reported on each side. Absent if the Meter did not answer.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Tally")]
    pub votes: Option<Tally>,
}

impl ReleaseShown {
    pub fn of(release: &Release, now: Millis) -> Self {
        Self {
            percent: release.share.percent(),
            at: Some(release.starts_at).filter(|at| *at > 0).map(Time),
            started: release.has_started(now),
            guard: release.is_guarded,
            etag: release.value.etag(),
            votes: None,
        }
    }
}

/// A value, byte for byte as it was given.
pub fn as_response(value: &Document) -> Response {
    Response::of(200, JSON, value.text().to_owned())
        .with("etag", value.etag())
        .with("content-security-policy", "sandbox")
}
