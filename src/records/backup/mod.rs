//! Backups, a page of rows at a time. A row's fields are part of the backup format, whatever becomes of D1's columns.

mod dump;
mod erased;
mod error;
mod layers;
mod part;
mod placement;
mod plain;
mod records;
mod restore;
mod revisions;
mod run;

pub use dump::{Dumped, dump, open_value};
pub use error::RestoreError;
pub use part::{FORMAT, Fields, Part, Skipped};
pub use restore::{Progress, Restorer};
pub use run::Outline;
