//! The self-test: it tries each store and origin from inside the Worker. Checks run one by one, so that each is timed alone.

mod alert;
mod check;
mod forms;
mod framework;
mod max_age;
mod origins;
mod postgres;
mod run;
mod site;
mod stores;
mod variation;

#[cfg(not(target_arch = "wasm32"))]
pub use run::Subject;
pub use run::run;
