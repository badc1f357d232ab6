//! A push as it was asked for: the record, and the conditions on it.

use super::error::PushError;
use crate::failure::Invalid;
use crate::purge::Mode;
use crate::records::labels::{LabelKinds, Labels};
use crate::records::name::Name;
use crate::records::record::Record;
use crate::records::value::encoded_twice::ENCODED_TWICE;
use crate::records::value::{Value, encoded_twice};
use crate::settings::Collection;
use crate::text::quoted;

#[derive(Clone, Default)]
pub struct Conditions {
    /// The ETags of `If-Match`, or `*`. Empty for no condition.
    pub if_match: Vec<String>,
    /// `If-None-Match: *`.
    pub must_be_new: bool,
    pub version: Option<u64>,
}

impl Conditions {
    /// Whether they ask about the value that is there.
    pub fn are_on_content(&self) -> bool {
        self.must_be_new || !self.if_match.is_empty()
    }

    /// `present` is the ETag of that value, if there is one.
    pub fn check_content(&self, id: &str, present: Option<&str>) -> Result<(), PushError> {
        let matches = |given: &String| {
            present.is_some_and(|etag| given == "*" || given.trim_start_matches("W/") == etag)
        };
        if !self.if_match.is_empty() && !self.if_match.iter().any(matches) {
            return Err(PushError::PreconditionFailed(format!(
                "If-Match: {} has changed, or does not exist; read it with the admin token for its ETag",
                quoted(id)
            )));
        }
        if self.must_be_new && present.is_some() {
            return Err(PushError::PreconditionFailed(format!("If-None-Match: {} exists", quoted(id))));
        }
        Ok(())
    }
}

#[derive(Clone)]
pub struct Push {
    pub record: Record,
    pub conditions: Conditions,
    /// The purge that covered it when it was exported.
    pub purged: Option<Mode>,
    /// The labels that it leaves as they are when it is applied.
    pub kept: LabelKinds,
    /// The revision that it brings back.
    pub rollback_of: Option<u64>,
    /// Set once its aliases are known not to be the caller's own choice, so that no token's reach limits them.
    pub has_vouched_aliases: bool,
    /// The row that it replaced in Postgres, if that had another value.
    pub replaced: Option<Record>,
    pub warnings: Vec<String>,
}

impl Push {
    pub fn new(
        collection: &Collection,
        id: &Name,
        value: Value,
        labels: Labels,
        conditions: Conditions,
    ) -> Result<Self, Invalid> {
        if collection.is_config() && labels.shop.as_ref().is_some_and(|shop| shop.as_str() != id.as_str()) {
            return Err(Invalid::new("shop: a config belongs to the shop that is its id"));
        }
        if encoded_twice::hides_anything(collection, &value.body) {
            return Err(Invalid(format!("value: {ENCODED_TWICE}")));
        }
        let record = Record {
            pushed: true,
            version: conditions.version,
            ..Record::new(collection, id, value, labels)
        };
        Ok(Self { conditions, ..Self::of(record) })
    }

    /// With no conditions.
    pub(super) fn of(record: Record) -> Self {
        Self {
            record,
            conditions: Conditions::default(),
            purged: None,
            kept: LabelKinds::NONE,
            rollback_of: None,
            has_vouched_aliases: false,
            replaced: None,
            warnings: Vec::new(),
        }
    }

    /// For a record that is written again: these of its labels came from its source, and stay the source's.
    pub fn with_origin_labels(mut self, collection: &Collection, kinds: LabelKinds) -> Self {
        if kinds.any() {
            let labels = self.record.labels();
            self.record = self.record.pushed_with(collection, labels, kinds);
        }
        self
    }

    /// The names that the caller asks for, which must be within its reach.
    pub(super) fn chosen_names(&self) -> impl Iterator<Item = &str> {
        self.record.names().take(if self.has_vouched_aliases { 1 } else { usize::MAX })
    }

    /// As an export gave it. A fetched copy may be of any age, so it comes back only to stand in for its source.
    pub fn as_exported(mut self, was_fetched: bool, purged: Option<Mode>) -> Self {
        self.record.pushed = !was_fetched;
        self.purged = if was_fetched { purged.max(Some(Mode::Expire)) } else { purged };
        self
    }
}
