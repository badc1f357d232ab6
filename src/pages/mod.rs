//! The page cache in front of a site: memory, the Cache API, KV and the reserve, then the origin.

mod deploys;
pub mod error_page;
mod explain;
mod fill;
mod origin;
mod rules;
mod serve;
mod store;
mod visit;
mod warm;

pub use explain::PageReport;
pub use fill::filler::Unfilled;
pub use origin::probe::{Sample, sample, sample_by};
pub use origin::proxy::ProxyError;
pub use rules::assets::wants_page;
pub use serve::Pages;
pub use store::reserve::NotReserved;
pub use store::site_purges::SitePurges;
pub use visit::address::Address;
pub use warm::{Audience, NotWarmed, Warmed, Warmer};
