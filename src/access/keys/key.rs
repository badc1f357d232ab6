use crate::access::credentials::Credential;
use crate::failure::Invalid;
use crate::names::{HostPattern, Shop, Tag};
use crate::sql::Row;
use crate::text::quoted;
use crate::time::Millis;

/// `pk_` and 32 hex digits.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicKey(String);

impl PublicKey {
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        let key = text.trim().to_ascii_lowercase();
        match key.strip_prefix("pk_") {
            Some(digits) if digits.len() == 32 && digits.bytes().all(|byte| byte.is_ascii_hexdigit()) => {
                Ok(Self(key))
            }
            _ if key.starts_with("sk_") => {
                Err(Invalid::new("expected the public key, pk_…; the secret one is never sent"))
            }
            _ => Err(Invalid(format!("expected pk_ and 32 hex digits, got {}", quoted(text)))),
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

#[derive(Clone)]
pub struct ApiKey {
    pub public_key: PublicKey,
    pub shop: Shop,
    /// Opened only for the moment it takes to check a signature.
    pub sealed_secret: String,
    pub per_minute: u64,
    pub per_day: u64,
    pub allowed_origins: Vec<HostPattern>,
    pub created_at: Millis,
    pub expires_at: Option<Millis>,
    pub revoked_at: Option<Millis>,
    /// Rises with every edit or reset, which voids what isolates remember of its limits.
    pub revision: u64,
    pub last_used: Option<Millis>,
}

impl ApiKey {
    pub fn from_row(row: &Row) -> Option<Self> {
        Some(Self {
            public_key: PublicKey(row.string("public_key")?),
            shop: Shop::stored(row.text("shop")?),
            sealed_secret: row.string("sealed_secret")?,
            per_minute: row.number("per_minute")?,
            per_day: row.number("per_day")?,
            allowed_origins: row.json("allowed_origins")?,
            created_at: row.number("created_at")?,
            expires_at: row.number("expires_at"),
            revoked_at: row.number("revoked_at"),
            revision: row.number("revision")?,
            last_used: row.number("last_used"),
        })
    }
}

/// A key, with the origins that its shop allows.
pub struct KnownKey {
    pub key: ApiKey,
    pub shop_origins: Vec<HostPattern>,
}

impl Credential for KnownKey {
    const SELECT: &str = "SELECT api_keys.*, coalesce(shops.allowed_origins, '[]') AS shop_origins
        FROM api_keys LEFT JOIN shops USING (shop) WHERE public_key = ?1";

    fn from_row(row: &Row) -> Option<Self> {
        Some(Self { key: ApiKey::from_row(row)?, shop_origins: row.json("shop_origins")? })
    }

    fn tags(&self) -> Vec<Tag> {
        vec![Tag::key(self.key.public_key.as_str()), Tag::access(&self.key.shop)]
    }

    fn is_revoked(&self) -> bool {
        self.key.revoked_at.is_some()
    }
}
