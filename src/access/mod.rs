//! Who is calling, what they may open, and how often.

pub mod audit;
mod caller;
mod denied;
mod flood;
mod ip_rules;
mod key;
mod key_admin;
mod key_cache;
mod limiter;
mod meter;
mod sealing;
pub mod signature;
mod token;
pub mod token_admin;
mod token_cache;
mod token_search;
mod windows;

pub use caller::{Access, Caller};
pub use denied::Denied;
pub use flood::{Flood, Ticket};
pub use ip_rules::IpRules;
pub use key::{ApiKey, PublicKey};
pub use key_admin::{KeyAdmin, KeyChanges, KeyError};
pub use limiter::{Limiter, Prepaid};
pub use meter::Meter;
pub use token::{Authority, ORIGIN, Scope, Token};
pub use token_search::holds_token;
pub use windows::Quota;
