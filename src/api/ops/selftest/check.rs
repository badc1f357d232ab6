//! The result of one check.

use std::fmt::Display;

use schemars::JsonSchema;
use serde::Serialize;

use crate::stores::Backends;
use crate::time::Millis;

/// How a check went.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Ok,
    /// Weir works, but less well than it could.
    Warning,
    Failed,
    Skipped,
}

/// One thing that the self-test tried.
#[derive(Serialize, JsonSchema)]
pub struct Check {
    name: &'static str,
    pub result: Verdict,
    /// How long it took, if it was timed.
    ms: Option<Millis>,
    detail: String,
    fix: Option<&'static str>,
}

impl Check {
    pub fn ok(name: &'static str, detail: impl Display) -> Self {
        Self { name, result: Verdict::Ok, ms: None, detail: detail.to_string(), fix: None }
    }

    pub fn skipped(name: &'static str, detail: impl Display) -> Self {
        Self { result: Verdict::Skipped, ..Self::ok(name, detail) }
    }

    pub fn warning(name: &'static str, detail: impl Display, fix: &'static str) -> Self {
        Self { result: Verdict::Warning, fix: Some(fix), ..Self::ok(name, detail) }
    }

    pub fn failed(name: &'static str, detail: impl Display, fix: &'static str) -> Self {
        Self { result: Verdict::Failed, ..Self::warning(name, detail, fix) }
    }

    pub fn took(self, ms: Millis) -> Self {
        Self { ms: Some(ms), ..self }
    }
}

/// The work's result, and how long it took.
pub async fn timed<T>(backends: &Backends, work: impl Future<Output = T>) -> (T, Millis) {
    let started_at = backends.now();
    let result = work.await;
    (result, backends.now().saturating_sub(started_at))
}
