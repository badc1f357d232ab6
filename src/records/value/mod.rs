//! A record's content, cleaned in the same way whether it was pushed or fetched.

pub mod encoded_twice;
pub mod large;
pub mod private;
pub mod rounded_integers;
pub mod view;

use bytes::Bytes;

use crate::failure::{Fault, Invalid};
use crate::hashes::fingerprint;
use crate::json;
use crate::settings::Collection;
use crate::text::{clip, to_utf8};

/// What D1 holds in a row, with room for Base64 inside its 2 MB.
pub const LARGEST_INLINE: usize = 1 << 20;
pub const LARGEST_VALUE: u64 = 32 << 20;
pub const JSON: &str = "application/json";

#[derive(Debug, thiserror::Error)]
pub enum ValueError {
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error(
        "the value is over 1 MiB, the most that D1 holds. To store up to 32 MiB, create an R2 bucket and bind it as BLOBS in wrangler.toml"
    )]
    NeedsBlobs,
    #[error("the value is over the limit of 32 MiB")]
    TooLarge,
    #[error("the value is over 1 MiB, the most that is pushed to Postgres")]
    TooLargeToUpsert,
    #[error("the body was cut short")]
    CutShort,
    #[error("the value could not be stored in R2: {0}")]
    Blobs(Fault),
}

#[derive(Clone)]
pub struct Value {
    pub content_type: String,
    pub etag: String,
    pub size: u64,
    /// Empty if it is in R2.
    pub body: Bytes,
    pub blob: Option<String>,
}

pub fn is_json(content_type: &str) -> bool {
    let media_type = content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
    media_type.ends_with("/json") || media_type.ends_with("+json")
}

/// What `curl -d` and PowerShell send when they are told nothing.
fn is_unlabelled(content_type: &str) -> bool {
    content_type.is_empty()
        || content_type.to_ascii_lowercase().starts_with("application/x-www-form-urlencoded")
}

pub fn check_content_type(text: &str) -> Result<String, Invalid> {
    let is_valid = text.len() <= 200 && text.bytes().all(|byte| (b' '..=b'~').contains(&byte));
    is_valid
        .then(|| text.trim().to_owned())
        .ok_or_else(|| Invalid::new("content type: expected up to 200 printable ASCII characters"))
}

impl Value {
    /// JSON becomes UTF-8 without a byte-order mark, and is otherwise untouched, as is everything else.
    pub fn inline(collection: &Collection, content_type: &str, bytes: Bytes) -> Result<Self, Invalid> {
        let content_type = check_content_type(content_type)?;
        let as_json = || {
            to_utf8(bytes.clone(), &content_type).and_then(|text| json::parse(&text).map(drop).map(|()| text))
        };
        let (content_type, body) = if collection.is_config() {
            (JSON.to_owned(), as_json()?)
        } else if is_json(&content_type) {
            (
                clip(&content_type, content_type.find(';').unwrap_or(usize::MAX)).trim().to_ascii_lowercase(),
                as_json()?,
            )
        } else if is_unlabelled(&content_type) {
            as_json().map_or_else(|_| (opaque_type(""), bytes.clone()), |text| (JSON.to_owned(), text))
        } else {
            (content_type, bytes)
        };
        if body.len() > LARGEST_INLINE {
            return Err(Invalid::new("over 1 MiB once it is UTF-8"));
        }
        Ok(Self { content_type, etag: etag_of(&body), size: body.len() as u64, body, blob: None })
    }

    /// For one whose body is passed on, or is yet to go to R2.
    pub fn unread(content_type: String, size: u64) -> Self {
        Self { content_type, etag: String::new(), size, body: Bytes::new(), blob: None }
    }

    /// A value that is streamed is never parsed, so a config is taken at its word.
    pub fn streamed_type(collection: &Collection, content_type: &str) -> Result<String, Invalid> {
        let content_type = check_content_type(content_type)?;
        if collection.is_config() && !is_json(&content_type) {
            return Err(Invalid::new("a config over 1 MiB must be sent as application/json"));
        }
        Ok(opaque_type(&content_type))
    }
}

fn opaque_type(content_type: &str) -> String {
    if is_unlabelled(content_type) { "application/octet-stream" } else { content_type }.to_owned()
}

pub fn etag_of(body: &[u8]) -> String {
    format!("\"{}\"", fingerprint(body))
}
