//! Tries from inside what only a deployment can show. The checks run one by one, so that each time is its own.

mod check;
mod framework;
mod origins;
mod postgres;
mod run;
mod site;
mod stores;
mod variation;

pub use run::run;
