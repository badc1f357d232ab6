//! Figures that both forms of the stats need: JSON, and Prometheus's text.

use crate::gate::GateStatus;
use crate::settings::{Quotas, Settings};
use crate::stores::Counter;

/// Day, name and count.
pub type Counts = [(u64, String, u64)];

/// Each quota's counter, its daily allowance, and the paid plan's price in dollars for a million more.
pub fn priced(quotas: &Quotas) -> [(Counter, u64, f64); 7] {
    [
        (Counter::REQUESTS, quotas.requests, 0.30),
        (Counter::KV_READS, quotas.kv_reads, 0.50),
        (Counter::KV_WRITES, quotas.kv_writes, 5.0),
        (Counter::D1_ROWS_READ, quotas.d1_rows_read, 0.001),
        (Counter::D1_ROWS_WRITTEN, quotas.d1_rows_written, 1.0),
        (Counter::OBJECT_REQUESTS, quotas.object_requests, 0.15),
        (Counter::OBJECT_ROWS_WRITTEN, quotas.object_rows_written, 1.0),
    ]
}

/// The daily allowances that this deployment draws on.
pub fn limits(quotas: &Quotas, settings: &Settings) -> Vec<(Counter, u64)> {
    let postgres = quotas.postgres_statements.filter(|_| settings.uses_postgres());
    let priced = priced(quotas).map(|(counter, limit, _)| (counter, limit));
    priced.into_iter().chain(postgres.map(|limit| (Counter::POSTGRES_STATEMENTS, limit))).collect()
}

/// The visits that a page needs for KV just now; `None` while none may be written.
pub fn threshold(gate: &GateStatus, settings: &Settings) -> Option<u32> {
    gate.bar.map(|bar| (bar.ceil() as u32).max(settings.min_visits))
}
