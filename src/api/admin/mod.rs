//! The routes that change or list records, layers, shops, keys and tokens, and those that purge.

pub mod audit;
pub mod backup;
pub mod batch;
pub mod history;
pub mod invalidate;
pub mod keys;
pub mod layers;
pub mod pause;
pub mod purge_names;
pub mod records;
pub mod shops;
pub mod tokens;
pub mod tool_purges;
pub mod undo;
pub mod warm;
