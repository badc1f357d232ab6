//! A key's secret at rest: `v1.`, then a nonce and the AES-256-GCM ciphertext in hex. The public key
//! is the associated data, so a sealed secret opens only in its own row.

use aes_gcm::aead::{Aead, Payload};
use aes_gcm::{Aes256Gcm, KeyInit};

use crate::access::PublicKey;
use crate::access::signature::hmac_sha256;
use crate::settings::Secrets;

pub const NONCE_BYTES: usize = 12;

fn cipher(encryption_secret: &str) -> Aes256Gcm {
    Aes256Gcm::new(&hmac_sha256(encryption_secret, b"weir key secrets v1").into())
}

pub fn seal(
    encryption_secret: &str,
    nonce: [u8; NONCE_BYTES],
    key: &PublicKey,
    secret: &str,
) -> Option<String> {
    let payload = Payload { msg: secret.as_bytes(), aad: key.as_str().as_bytes() };
    let ciphertext = cipher(encryption_secret).encrypt(&nonce.into(), payload).ok()?;
    Some(format!("v1.{}{}", hex::encode(nonce), hex::encode(ciphertext)))
}

pub fn open(encryption_secret: Option<&str>, key: &PublicKey, sealed: &str) -> Option<String> {
    let bytes = hex::decode(sealed.strip_prefix("v1.")?).ok()?;
    let (nonce, ciphertext) = bytes.split_first_chunk::<NONCE_BYTES>()?;
    let payload = Payload { msg: ciphertext, aad: key.as_str().as_bytes() };
    String::from_utf8(cipher(encryption_secret?).decrypt(nonce.into(), payload).ok()?).ok()
}

/// With the current encryption secret, or during a rotation, the previous one.
pub fn open_with_either(secrets: &Secrets, key: &PublicKey, sealed: &str) -> Option<String> {
    [&secrets.key_encryption, &secrets.previous_key_encryption]
        .into_iter()
        .find_map(|secret| open(secret.as_deref(), key, sealed))
}
