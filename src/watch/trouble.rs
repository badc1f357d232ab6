//! The kinds of trouble, and the words for each.

use serde::{Deserialize, Serialize};

use crate::quota::Resource;

/// Something that Weir depends on, and that its owner runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Dependency {
    PageOrigin,
    RecordOrigin,
    Postgres,
}

/// Something that leaves Weir serving, but needs a person.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Trouble {
    Failing(Dependency),
    /// It is nearly spent, or on course to run out today.
    Quota(Resource),
    DatabaseSize,
    WorkRefused,
    CronBehind,
    /// Many shops have begun to fail.
    ShopsFailing,
    /// A source gives values that break the schema.
    AnswersRefused,
    /// With the release's id, so that each has its own alert.
    ReleaseTakenBack(u64),
    /// The guard's verdict on it has yet to be carried out.
    ReleaseFailing(u64),
}

/// A trouble as it is now.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OpenTrouble {
    pub trouble: Trouble,
    /// Anyone may read this, so its words are all Weir's own.
    pub detail: String,
    /// What it is about, for the alert alone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub subject: Option<String>,
}

impl Dependency {
    pub(super) fn title(self) -> &'static str {
        match self {
            Self::PageOrigin => "the site's origin",
            Self::RecordOrigin => "the origin of configs or other records",
            Self::Postgres => "Postgres",
        }
    }
}

impl Trouble {
    /// Its name for programs.
    pub fn code(self) -> &'static str {
        match self {
            Self::Failing(Dependency::PageOrigin) => "page-origin-failing",
            Self::Failing(Dependency::RecordOrigin) => "record-origin-failing",
            Self::Failing(Dependency::Postgres) => "postgres-failing",
            Self::Quota(_) => "quota-low",
            Self::DatabaseSize => "database-filling",
            Self::WorkRefused => "work-refused",
            Self::CronBehind => "cron-behind",
            Self::ShopsFailing => "shops-failing",
            Self::AnswersRefused => "schema-violation",
            Self::ReleaseTakenBack(_) => "release-taken-back",
            Self::ReleaseFailing(_) => "release-failing",
        }
    }

    /// What to do about it.
    pub fn fix(self) -> &'static str {
        match self {
            Self::Failing(_) => "find the cause in its own log, or in Weir's: npx wrangler tail",
            Self::Quota(_) => "see what spends it with `weir stats`; on the paid plan, set PLAN to paid",
            Self::DatabaseSize => {
                "delete records, or lower HISTORY_REVISIONS or USAGE_RETENTION_DAYS; on the paid plan, set PLAN to paid"
            }
            Self::WorkRefused => {
                "send it again after 00:00 UTC, or undo a push now with `weir rollback`; on the paid plan, set PLAN to paid"
            }
            Self::CronBehind => {
                "check [triggers] in wrangler.toml, and look for cron-job-failed and usage-behind in the log"
            }
            Self::ShopsFailing => {
                "read their errors with `weir shops --state failing`, and undo a wrong push with `weir rollback`, or mend the config at its origin and purge it"
            }
            Self::AnswersRefused => {
                "list the records with `weir layers`, see where each breaks the schema with `weir explain`, and mend the value or the schema"
            }
            Self::ReleaseTakenBack(_) => {
                "find the layer with `weir layers`, and try the release's value on a shop of your own before you release it again"
            }
            Self::ReleaseFailing(_) => {
                "take it back with `weir release undo`, and look for release-not-taken-back in the log"
            }
        }
    }

    /// What is known once it is no longer found. `None` if it was news of one moment.
    pub(super) fn ending(self) -> Option<String> {
        Some(match self {
            Self::ReleaseTakenBack(_) => return None,
            Self::ReleaseFailing(_) => "the failing release has ended".to_owned(),
            Self::AnswersRefused => {
                "no source's latest answer in 6 hours is known to break the schema".to_owned()
            }
            Self::Failing(source) => format!("{} is no longer seen to fail", source.title()),
            Self::Quota(resource) => format!("today's {} are not running short", resource.title()),
            Self::DatabaseSize => "D1 has room again".to_owned(),
            Self::WorkRefused => "the quotas have been reset, and work is taken again".to_owned(),
            Self::CronBehind => "cron has caught up".to_owned(),
            Self::ShopsFailing => {
                "failing shops are no longer rising; `weir shops --state failing` lists any that still fail"
                    .to_owned()
            }
        })
    }
}
