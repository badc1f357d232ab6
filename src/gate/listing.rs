//! What the Gate tells isolates of the copies in its reserve, so that they ask only for those.

use base64::prelude::{BASE64_STANDARD, Engine};
use bytemuck::{Pod, Zeroable};
use serde::{Deserialize, Serialize};

use crate::cache::Seq;
use crate::time::{Millis, SECOND};

/// The most copies in one object's reserve. Its index of them has to fit in a row of 2 MB.
pub const MOST_COPIES: usize = 32_768;

/// A moment in whole seconds, which keeps a long list small.
pub type Seconds = u32;

/// Rounded down.
pub fn seconds(moment: Millis) -> Seconds {
    Seconds::try_from(moment / SECOND).unwrap_or(Seconds::MAX)
}

/// One copy. With both times zero, it says that the copy is gone. It is sent as it lies in memory.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Listed {
    pub stamp: Seq,
    /// The low halves of the hashes of its page's key, and of its own.
    pub page: u32,
    pub id: u32,
    pub serve_until: Seconds,
    pub keep_until: Seconds,
}

/// Copies, of which a later one replaces an earlier with the same id.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(into = "String", from = "String")]
pub struct Listing(pub Vec<Listed>);

impl Listing {
    pub fn from_bytes(bytes: &[u8]) -> Self {
        Self(bytemuck::pod_collect_to_vec(bytes))
    }

    pub fn as_bytes(&self) -> &[u8] {
        bytemuck::cast_slice(&self.0)
    }
}

impl From<Listing> for String {
    fn from(listing: Listing) -> Self {
        BASE64_STANDARD.encode(listing.as_bytes())
    }
}

impl From<String> for Listing {
    fn from(text: String) -> Self {
        Self::from_bytes(&BASE64_STANDARD.decode(text).unwrap_or_default())
    }
}
