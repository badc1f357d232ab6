//! The page cache in front of a site: memory, the Cache API and KV, then the origin.

mod answer;
mod assets;
mod content;
mod cookies;
mod decide;
mod directives;
mod explain;
mod fetch;
mod fill;
mod freshness;
mod keep;
mod key;
mod language;
mod lookup;
mod nonce;
mod pending_purges;
mod places;
mod predictor;
mod probe;
mod proxy;
mod redirect_targets;
mod redirects;
mod rehost;
mod retired;
mod serve;
mod site_purges;
mod tiers;
mod variants;
mod visit;

pub use explain::PageReport;
pub use key::Address;
pub use probe::{Sample, sample};
pub use proxy::ProxyError;
pub use serve::Pages;
pub use site_purges::SitePurges;
