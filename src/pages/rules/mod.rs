//! The caching rules, as pure functions: what may be stored, for how long, and for whom.

pub mod assets;
pub mod content;
pub mod decide;
pub mod directives;
pub mod freshness;
pub mod mentions;
pub mod nitro;
pub mod nonce;
pub mod variants;
