//! A token: what it may do, and to which shops.

use std::rc::Rc;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::access::Denied;
use crate::access::credentials::Credential;
use crate::failure::Invalid;
use crate::names::{Shop, Tag};
use crate::sql::Row;
use crate::text::{one_of, quoted};
use crate::time::Millis;

/// Who else can be the author of a change. No token can have one of these names.
pub const ADMIN: &str = "admin";
pub const SHOPIFY: &str = "shopify";
pub const ORIGIN: &str = "origin";
/// Not among the reserved names, since a released Weir let tokens have it. An entry of the guard's has no token id.
pub const GUARD: &str = "guard";
const RESERVED_NAMES: [&str; 3] = [ADMIN, SHOPIFY, ORIGIN];
const LONGEST_NAME: usize = 64;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, schemars::JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Scope {
    Purge,
    /// Records, with their private fields and history.
    Read,
    /// Pushing, deleting and rolling back records.
    Write,
    /// Stats, usage, shops and the explain route.
    Stats,
}

impl Scope {
    pub const ALL: [Self; 4] = [Self::Purge, Self::Read, Self::Write, Self::Stats];

    pub fn parse(word: &str) -> Result<Self, Invalid> {
        one_of(word, &Self::ALL.map(|scope| (scope.name(), scope)))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Purge => "purge",
            Self::Read => "read",
            Self::Write => "write",
            Self::Stats => "stats",
        }
    }
}

/// `wt_` and 64 hex digits. It is known by its shape, so that none is ever sent on to a site.
pub struct TokenSecret(String);

impl TokenSecret {
    pub const LENGTH: usize = 67;

    pub fn of(digits: &str) -> Self {
        Self(format!("wt_{digits}"))
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (prefix, digits) = text.split_at_checked(3)?;
        let is_token = prefix.eq_ignore_ascii_case("wt_")
            && text.len() == Self::LENGTH
            && digits.bytes().all(|byte| byte.is_ascii_hexdigit());
        is_token.then(|| Self(text.to_ascii_lowercase()))
    }

    /// All that is stored. With 256 random bits behind it, it needs no salt.
    pub fn hash(&self) -> String {
        hex::encode(Sha256::digest(&self.0))
    }

    pub fn reveal(self) -> String {
        self.0
    }
}

pub struct Token {
    pub id: String,
    pub name: String,
    pub scopes: Vec<Scope>,
    /// `None` if it is not limited to any.
    pub shops: Option<Vec<Shop>>,
    pub created_at: Millis,
    pub expires_at: Option<Millis>,
    pub revoked_at: Option<Millis>,
    pub last_used: Option<Millis>,
}

impl Token {
    pub fn parse_name(text: &str) -> Result<String, Invalid> {
        let name = text.trim();
        if name.is_empty() || name.chars().count() > LONGEST_NAME || name.contains(char::is_control) {
            return Err(Invalid(format!(
                "expected 1 to {LONGEST_NAME} characters on one line, got {}",
                quoted(text)
            )));
        }
        if RESERVED_NAMES.iter().any(|reserved| reserved.eq_ignore_ascii_case(name)) {
            return Err(Invalid(format!(
                "{} means something else in history and the audit log",
                quoted(name)
            )));
        }
        Ok(name.to_owned())
    }
}

impl Credential for Token {
    const SELECT: &str = "SELECT * FROM tokens WHERE hash = ?1";

    /// A redaction takes its shop off the token, and purges only that shop's tags.
    fn tags(&self) -> Vec<Tag> {
        self.shops.iter().flatten().map(Tag::access).chain([Tag::token(&self.id)]).collect()
    }

    fn is_revoked(&self) -> bool {
        self.revoked_at.is_some()
    }

    fn from_row(row: &Row) -> Option<Self> {
        // A list that cannot be read must not pass for no limit.
        let shops = if row.text("shops").is_some() { Some(row.json("shops")?) } else { None };
        Some(Self {
            id: row.string("id")?,
            name: row.string("name")?,
            scopes: row.json("scopes")?,
            shops,
            created_at: row.number("created_at")?,
            expires_at: row.number("expires_at"),
            revoked_at: row.number("revoked_at"),
            last_used: row.number("last_used"),
        })
    }
}

/// Whose bearer token a request has.
#[derive(Clone)]
pub enum Authority {
    Admin,
    Token(Rc<Token>),
    /// It has none, and is a `PURGE` from an address in `PURGE_FROM`.
    ListedAddress,
}

impl Authority {
    pub fn token(&self) -> Option<&Token> {
        if let Self::Token(token) = self { Some(token) } else { None }
    }

    pub fn name(&self) -> &str {
        match self {
            Self::Admin => ADMIN,
            Self::Token(token) => &token.name,
            Self::ListedAddress => "PURGE_FROM",
        }
    }

    /// The shops that it is limited to, if it is.
    pub fn shops(&self) -> Option<&[Shop]> {
        self.token()?.shops.as_deref()
    }

    /// With no `scope`, only the admin token will do.
    pub fn check_scope(&self, scope: Option<Scope>) -> Result<(), Denied> {
        match (self.token(), scope) {
            (Some(_), None) => Err(Denied::AdminOnly),
            (Some(token), Some(scope)) if !token.scopes.contains(&scope) => {
                Err(Denied::OutsideScope(scope.name()))
            }
            _ => Ok(()),
        }
    }

    /// What belongs to no shop is outside every limit.
    pub fn reaches(&self, owner: Option<&Shop>) -> bool {
        self.shops().is_none_or(|shops| owner.is_some_and(|owner| shops.contains(owner)))
    }

    pub fn check_reach(&self, owner: Option<&Shop>, name: &str) -> Result<(), Denied> {
        if self.reaches(owner) { Ok(()) } else { Err(Denied::outside_shops(name)) }
    }

    /// `why` ends the sentence "the token is limited to shops, and".
    pub fn check_unlimited(&self, why: &str) -> Result<(), Denied> {
        if self.shops().is_none() { Ok(()) } else { Err(Denied::OutsideShops(why.to_owned())) }
    }
}
