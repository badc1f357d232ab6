//! Where pages are kept, and what retires them besides the purge log.

pub mod kv;
pub mod lookup;
pub mod pending_purges;
pub mod places;
pub mod recent;
pub mod reserve;
pub mod retired;
pub mod shared_tier;
pub mod site_purges;
pub mod tiers;
pub mod withdrawals;
