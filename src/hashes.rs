use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

/// Leaves room for a prefix and a variant inside KV's 512-byte keys.
const LONGEST_NAME: usize = 256;

/// 128 bits of SHA-256 in hex: enough that nobody can craft a collision with a given text.
pub fn fingerprint(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(Sha256::digest(bytes).first_chunk::<16>().unwrap_or(&[0; 16]))
}

pub fn hash64(text: &str) -> u64 {
    u64::from_le_bytes(*Sha256::digest(text).first_chunk().unwrap_or(&[0; 8]))
}

/// Bounds a name's length while keeping different names apart.
pub fn shorten(name: String) -> String {
    if name.len() <= LONGEST_NAME {
        return name;
    }
    format!("{}#{}", crate::text::clip(&name, LONGEST_NAME - 40), fingerprint(&name))
}

/// Compares digests, so that the time taken tells nothing of a secret's content or length.
pub fn secrets_match(given: &str, expected: &str) -> bool {
    Sha256::digest(given).ct_eq(&Sha256::digest(expected)).into()
}
