use super::RateLimit;
use crate::failure::Invalid;
use crate::text::quoted;
use crate::time::Millis;

#[derive(Debug, thiserror::Error)]
pub enum Denied {
    #[error("the secret {0} is not set; set it with: npx wrangler secret put {0}")]
    SecretUnset(&'static str),
    #[error(
        "the key was made under another KEY_ENCRYPTION_SECRET; set that one as KEY_ENCRYPTION_SECRET_PREVIOUS"
    )]
    SealedOtherwise,
    #[error("this needs the admin token, as Authorization: Bearer")]
    NotAdmin,
    #[error("the token is unknown")]
    TokenUnknown,
    #[error("the token is revoked")]
    TokenRevoked,
    #[error("the token has expired")]
    TokenExpired,
    #[error("the token cannot be checked while D1 does not answer")]
    TokenUnverifiable,
    #[error("this needs ADMIN_TOKEN; no scope opens it")]
    AdminOnly,
    #[error("this needs a token with the scope {0}")]
    OutsideScope(&'static str),
    #[error("the token is limited to shops, and {0}")]
    OutsideShops(String),
    #[error("this collection needs an API key, as ?key= or X-API-Key")]
    KeyMissing,
    #[error("key: {0}")]
    KeyMalformed(Invalid),
    #[error("key: unknown")]
    KeyUnknown,
    #[error("key: revoked")]
    KeyRevoked,
    #[error("key: expired")]
    KeyExpired,
    #[error("the key or signature belongs to another shop than this record")]
    WrongShop,
    #[error("{0}")]
    BadSignature(&'static str),
    #[error("the request's Origin or Referer is not among the allowed origins")]
    BadOrigin,
    #[error("the key cannot be checked while D1 does not answer")]
    Unverifiable,
    #[error("the key's limit of {} requests is used up", .0.limit)]
    OverLimit(RateLimit),
    #[error("the key's limits cannot be checked, and METER_FAIL_CLOSED is set")]
    MeterDown,
    #[error("a restore is unfinished, and {0}")]
    Restoring(&'static str),
    #[error("too many requests for shops, records, keys or tokens that do not exist")]
    Flooding(Millis),
}

impl Denied {
    /// It is the same whether the name is another shop's or nobody's.
    pub fn outside_shops(name: &str) -> Self {
        Self::OutsideShops(format!("{} does not belong to one of them", quoted(name)))
    }
}
