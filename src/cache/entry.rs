use std::any::Any;
use std::cell::OnceCell;
use std::rc::Rc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::http::Headers;
use crate::names::{HostPattern, Shop, Tag};
use crate::time::{DAY, Millis};

/// A purge's place in the log.
pub type Seq = u64;

/// No copy stays in KV or the Cache API for longer, so older purge markers can be pruned.
pub const LONGEST_LIFE: Millis = 7 * DAY;

/// A cached record or page, the same in every tier.
#[derive(Clone)]
pub struct Entry {
    pub head: Head,
    pub body: Bytes,
    /// What a reader has worked out from the body, kept so that it is done once. Never stored.
    pub derived: Rc<OnceCell<Rc<dyn Any>>>,
}

impl Entry {
    pub fn new(head: Head, body: Bytes) -> Self {
        Self { head, body, derived: Rc::default() }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Head {
    pub key: String,
    pub tags: Vec<Tag>,
    /// The newest purge known before the fill began. Any later purge of a tag covers the entry.
    pub stamp: Seq,
    pub deadlines: Deadlines,
    pub status: u16,
    /// A page's headers. For a record, its content type and the origin's validators.
    pub headers: Headers,
    pub etag: String,
    pub variant: Option<Variant>,
    pub record: Option<RecordHead>,
    /// How long the origin took to begin a page's answer. Zero if that is not known.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub fetch_time: Millis,
}

fn is_zero(time: &Millis) -> bool {
    *time == 0
}

impl Head {
    /// The request headers that a page varies on.
    pub fn varied(&self) -> &[String] {
        self.variant.as_ref().map_or(&[], |variant| &variant.names)
    }
}

/// Moments, never durations, so that copying to another tier cannot extend one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Deadlines {
    pub fetched_at: Millis,
    /// When its age was zero.
    pub born_at: Millis,
    pub fresh_until: Millis,
    /// Until then it may be served while it is refreshed.
    pub stale_until: Millis,
    /// Until then it may stand in for an origin that fails.
    pub fallback_until: Millis,
    /// Until then it is worth storing, if only for its validators.
    pub keep_until: Millis,
}

impl Deadlines {
    /// For how long it was fresh when it was fetched.
    pub fn lifetime(&self) -> Millis {
        self.fresh_until.saturating_sub(self.fetched_at)
    }

    /// Makes it fresh for at most `longest`, and stale for at most as long again.
    pub fn cap(&mut self, longest: Millis) {
        let grace = self.stale_until.saturating_sub(self.fresh_until);
        self.fresh_until = self.fresh_until.min(self.fetched_at + longest);
        self.stale_until = self.fresh_until + grace.min(longest);
    }
}

/// Which of a URL's pages this is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Variant {
    /// The request headers that the origin varies on.
    pub names: Vec<String>,
    /// A digest of their values.
    pub values: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RecordHead {
    pub id: String,
    pub shop: Option<Shop>,
    pub aliases: Vec<String>,
    pub size: u64,
    /// The R2 key of a body too large to travel with the entry.
    pub blob: Option<String>,
    pub pushed: bool,
    pub allowed_origins: AllowedOrigins,
    /// Never stored: only a recorded copy leaves its isolate.
    #[serde(skip)]
    pub backing: Backing,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum AllowedOrigins {
    /// The shop's list. An empty one sets no limit.
    Listed(Vec<HostPattern>),
    /// D1 did not answer, and no earlier copy had the list.
    Unknown,
}

/// How a record's copy stands to D1.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Backing {
    /// D1 holds the same, so the purge log says when the copy ends.
    #[default]
    Recorded,
    /// D1 could not take it, and at `seen_at` held the row `beside`, or none. Not every push is in the
    /// purge log, so the copy holds only while D1 is seen to have that still.
    Unrecorded { beside: Option<Revision>, seen_at: Millis },
    /// D1 did not answer, and is asked again with every read.
    Unchecked,
}

/// One of these changes with every write to a row that a late fill must not undo.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Revision {
    pub stamp: Seq,
    pub pushed_at: Option<Millis>,
}
