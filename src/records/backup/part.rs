//! The parts of a backup, and what restoring a batch of their rows comes to.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::failure::Invalid;
use crate::sql::{Statement, Value};
use crate::text::one_of;

pub const FORMAT: u64 = 1;

/// One row of a backup.
pub type Fields = BTreeMap<String, Value>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Shops,
    Keys,
    Tokens,
    /// Those that were pushed.
    Records,
    /// The versions of deleted records.
    Versions,
    History,
    Usage,
    /// Digests of the shops that were redacted.
    Redactions,
    /// Every kept revision of the layers and schemas.
    Layers,
}

impl Part {
    /// The order in which a backup takes them. Shops come first, so that no restored record is ever served without
    /// its allowed origins. Versions, history and redactions follow the records, and so have what became of those
    /// that were replaced or erased while the backup ran. Layers follow them too, and so have all that they name.
    pub const IN_ORDER: [Self; 9] = [
        Self::Shops,
        Self::Keys,
        Self::Tokens,
        Self::Records,
        Self::Versions,
        Self::History,
        Self::Usage,
        Self::Layers,
        Self::Redactions,
    ];

    /// Whether restoring it can be left until tomorrow.
    pub fn can_wait(self) -> bool {
        matches!(self, Self::History | Self::Usage)
    }

    pub fn parse(word: &str) -> Result<Self, Invalid> {
        one_of(word, &Self::IN_ORDER.map(|part| (part.name(), part)))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Shops => "shops",
            Self::Keys => "keys",
            Self::Tokens => "tokens",
            Self::Records => "records",
            Self::Versions => "versions",
            Self::History => "history",
            Self::Usage => "usage",
            Self::Redactions => "redactions",
            Self::Layers => "layers",
        }
    }
}

/// Something in a backup that was not restored as it is there.
#[derive(Serialize, schemars::JsonSchema)]
pub struct Skipped {
    #[schemars(with = "Part")]
    part: &'static str,
    /// Null for a redacted shop's row, whose name is not to be repeated.
    name: Option<String>,
    reason: String,
}

/// What D1 writes for a row and its indexes, in any part but the records.
pub const ROWS_OF_A_ROW: u64 = 3;

/// What a batch of rows comes to.
#[derive(Default)]
pub struct Batch {
    pub statements: Vec<Statement>,
    /// About how many they write.
    pub rows: u64,
    /// How many of the batch's own were lacking. Versions, usage and redactions are not counted.
    pub added: u64,
    pub skipped: Vec<Skipped>,
    pub warnings: Vec<String>,
}

impl Batch {
    pub fn skip(&mut self, part: Part, name: Option<String>, reason: impl Into<String>) {
        self.skipped.push(Skipped { part: part.name(), name, reason: reason.into() });
    }
}
