//! Figures that both forms of the stats need: JSON, and Prometheus's text.

use crate::gate::GateStatus;
use crate::quota::Resource;
use crate::settings::{Plan, Settings};
use crate::stores::Counter;

/// Day, name and count.
pub type Counts = [(u64, String, u64)];

/// The quotas that this deployment draws on, and what a day on `plan` may use of each.
pub fn limits(plan: Plan, settings: &Settings) -> Vec<(Counter, u64)> {
    let is_used = |resource: &Resource| {
        *resource != Resource::PostgresStatements || (plan == Plan::Free && settings.uses_postgres())
    };
    Resource::ALL
        .into_iter()
        .filter(is_used)
        .map(|resource| (Counter::of(resource), resource.daily(plan)))
        .collect()
}

/// The visits that a page needs for KV just now; `None` while none may be written.
pub fn threshold(gate: &GateStatus, settings: &Settings) -> Option<u32> {
    gate.bar.map(|bar| (bar.ceil() as u32).max(settings.min_visits))
}
