//! The platform's quotas, and who may spend how much of them. Nothing here does I/O.
//!
//! `table` ranks all spending. One object keeps the day's `Account`, and gives each isolate a copy of
//! it as a `Pressure`. An isolate's `Allowances` decide by that copy, and say when the object must be asked.

mod account;
mod allowances;
mod bounded_counts;
mod cost;
mod pressure;
mod resource;
mod tab;
pub mod table;

pub use account::{Account, Ask, Booking, Call, Spending};
pub use allowances::{Allowance, Allowances, Next};
pub use bounded_counts::BoundedCounts;
pub use cost::Cost;
pub use pressure::{NearlySpentDays, Pressure};
pub use resource::{Resource, largest_database};
pub use table::Use;
