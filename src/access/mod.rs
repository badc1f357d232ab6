//! Who is calling, what they may open, and how often.

pub mod audit;
mod caller;
mod credentials;
mod denied;
mod flood;
mod ip_rules;
mod keys;
pub mod limits;
pub mod signature;
pub mod tokens;

pub use caller::{Access, Caller};
pub use denied::Denied;
pub use flood::{Flood, Ticket};
pub use ip_rules::IpRules;
pub use keys::admin::{KeyAdmin, KeyChanges, KeyError};
pub use keys::key::{ApiKey, PublicKey};
pub use limits::isolate::{Limiter, Passed, Prepaid};
pub use limits::windows::RateLimit;
pub use tokens::search::holds_token;
pub use tokens::token::{Authority, ORIGIN, Scope, Token};
