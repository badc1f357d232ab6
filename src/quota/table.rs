//! Every way to spend a quota, in the order in which they give way.
//!
//! On the free plan a spent quota is an outage: with its row writes gone, D1 runs no query at all. So
//! nothing may take the last of any, and each use stops early enough to leave room for those above it.
//! On the paid plan going over only costs money, and only the shares of what visitors cause apply.

use serde::{Deserialize, Serialize};

use super::resource::Resource;
use crate::time::{Millis, day_fraction};

/// From this percentage of a quota on, it is nearly spent: health says so, and every write asks first.
pub const NEARLY_SPENT: u64 = 80;
/// From this percentage of its largest size on, the database takes nothing that makes it larger.
pub const DATABASE_FULL: u64 = 95;

/// How much a use matters, most first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// Keeps storefronts served. Reads and keys' limits need no row here: what the others leave is theirs.
    Serving,
    /// Undoes or ends something.
    WayBack,
    NewWork,
    /// Can wait, or be left out.
    Bookkeeping,
}

/// What a quota is spent on. `rule` says what each one is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Use {
    Notice,
    Override,
    Undo,
    Revocation,
    Purge,
    SitePurge,
    Change,
    PostgresChange,
    Listing,
    KvPermit,
    LongPurge,
    Fill,
    Refresh,
    VisitCount,
    ReserveWrite,
    Warming,
    FirstVisitCount,
    KeylessReport,
    HeartbeatReport,
    GuardReport,
    Timestamp,
    Usage,
    Chore,
    Census,
    FrequentCheck,
    RenewalAhead,
    OlderMarkers,
}

/// One row of the table.
pub struct Rule {
    pub rank: Rank,
    pub resources: &'static [Resource],
    /// How much of those quotas all uses together may have spent once this one is done.
    pub line: Share,
    /// A further bound on its own part of D1's row writes.
    pub share: Option<Share>,
    /// Whether any visitor can cause it, so that it must not keep one waiting or cost a call each time.
    pub is_by_visitors: bool,
}

impl Rule {
    /// Whether it has stopped by the time that its quota is nearly spent.
    pub fn gives_way_early(&self) -> bool {
        self.line.percent() <= NEARLY_SPENT
    }
}

/// A percentage of a quota.
#[derive(Clone, Copy)]
pub enum Share {
    Whole(u64),
    /// A fifth is there from midnight, and the rest comes evenly through the day.
    Paced(u64),
}

impl Share {
    /// What it comes to by the end of the day.
    pub fn percent(self) -> u64 {
        let (Self::Whole(percent) | Self::Paced(percent)) = self;
        percent
    }

    /// How much of `quota` it is by `now`.
    pub fn of(self, quota: u64, now: Millis) -> u64 {
        match self {
            Self::Whole(percent) => quota / 100 * percent,
            Self::Paced(percent) => ((quota / 100 * percent) as f64 * (0.2 + 0.8 * day_fraction(now))) as u64,
        }
    }
}

impl Use {
    #[rustfmt::skip]
    pub fn rule(self) -> Rule {
        use Rank::{Bookkeeping, NewWork, Serving, WayBack};
        use Share::{Paced, Whole};
        const D1: &[Resource] = &[Resource::D1RowsWritten, Resource::D1RowsRead];
        const D1_READS: &[Resource] = &[Resource::D1RowsRead];
        const OBJECTS: &[Resource] = &[Resource::ObjectRequests, Resource::ObjectRowsWritten];
        const WARMING: &[Resource] = &[Resource::ObjectRequests, Resource::ObjectRowsWritten, Resource::Requests];
        const POSTGRES: &[Resource] = &[Resource::PostgresStatements];
        const VISITORS: bool = true;
        const ADMIN: bool = false;
        let (rank, resources, line, share, is_by_visitors) = match self {
            // Telling the other isolates of trouble, such as a quota that they must now spare.
            Self::Notice =>         (Serving,     D1,       Whole(99), Some(Paced(2)),  VISITORS),
            // Any change of the layer `override`, which is the kill switch, and pausing or resuming page caching.
            Self::Override =>       (WayBack,     D1,       Whole(99), None,            ADMIN),
            // Rolling back one of today's pushes, with the rows that have been held for that since; or a layer or release.
            Self::Undo =>           (WayBack,     D1,       Whole(98), None,            ADMIN),
            // Revoking a key or token, ending a restore, and a purge that cannot be made shorter.
            Self::Revocation =>     (WayBack,     D1,       Whole(97), None,            ADMIN),
            // Any other purge or rollback, taking back a 404's mark on a record, deleting a record or a shop, and resetting a key's limits.
            Self::Purge =>          (WayBack,     D1,       Whole(95), None,            ADMIN),
            // A purge that an origin causes: with a header, by dropping a record or page, or by a deploy.
            Self::SitePurge =>      (WayBack,     D1,       Whole(92), Some(Paced(15)), VISITORS),
            // Pushes, restores, and making or editing keys, tokens and shops.
            Self::Change =>         (NewWork,     D1,       Whole(90), None,            ADMIN),
            Self::PostgresChange => (NewWork,     POSTGRES, Whole(90), None,            ADMIN),
            // Lists, exports and backups.
            Self::Listing =>        (NewWork,     D1_READS, Whole(90), None,            ADMIN),
            Self::KvPermit =>       (NewWork,     OBJECTS,  Whole(90), None,            VISITORS),
            // A purge of many names, each of them exactly. Without room it is made wider, and so shorter.
            Self::LongPurge =>      (NewWork,     D1,       Whole(85), None,            ADMIN),
            // Recording what a source gave. The visitor is served either way.
            Self::Fill =>           (NewWork,     D1,       Whole(80), Some(Whole(55)), VISITORS),
            // Asking Postgres again for a record that is only past its max age.
            Self::Refresh =>        (Bookkeeping, POSTGRES, Whole(80), None,            VISITORS),
            // Counting a page's visits across isolates, and reading the reserve with the same call.
            Self::VisitCount =>     (Bookkeeping, OBJECTS,  Whole(80), None,            VISITORS),
            // Storing a page in the reserve, or deleting one. The pace keeps a crawl from taking the day by morning.
            Self::ReserveWrite =>   (Bookkeeping, OBJECTS,  Paced(78), None,            VISITORS),
            // Fetching pages into the reserve before any visitor asks for them.
            Self::Warming =>        (Bookkeeping, WARMING,  Paced(70), None,            ADMIN),
            // Counting at once the first visit to a page that is stored anyway. Without room, the count goes with the page.
            Self::FirstVisitCount => (Bookkeeping, OBJECTS, Paced(50), None,            VISITORS),
            // Reporting within 20 s counts that have no API key among them.
            Self::KeylessReport =>  (Bookkeeping, OBJECTS,  Whole(80), None,            VISITORS),
            // Reporting within a minute an error that the guard counts, whatever the pace.
            Self::GuardReport =>    (WayBack,     OBJECTS,  Whole(97), None,            VISITORS),
            // Reporting heartbeats within a minute, where other counts would wait. The pace keeps the rest of the day for API keys.
            Self::HeartbeatReport => (Bookkeeping, OBJECTS, Paced(95), None,            VISITORS),
            // When a token was last used, or a record checked for the first time in 12 hours; a heartbeat's long report.
            Self::Timestamp =>      (Bookkeeping, D1,       Whole(78), Some(Paced(40)), VISITORS),
            // Moving usage to D1. Lines that wait for this share are added up, and so take fewer rows.
            Self::Usage =>          (Bookkeeping, D1,       Whole(75), Some(Paced(25)), ADMIN),
            // Cron's cleaning, usage that has waited for 12 hours, and a backup's history.
            Self::Chore =>          (Bookkeeping, D1,       Whole(75), None,            ADMIN),
            // Finding the state of every shop. A monitor that polls it must leave the reads that all the above need.
            Self::Census =>         (Bookkeeping, D1_READS, Paced(70), None,            ADMIN),
            // A record's other checks. Without the row, another isolate asks the origin once more.
            // They would take every row by morning, so their line is paced too.
            Self::FrequentCheck =>  (Bookkeeping, D1,       Paced(60), Some(Paced(40)), VISITORS),
            // Asking D1 about purges before the next visitor comes, and about old ones.
            Self::RenewalAhead =>   (Bookkeeping, D1_READS, Whole(50), None,            VISITORS),
            Self::OlderMarkers =>   (Bookkeeping, D1_READS, Whole(25), None,            VISITORS),
        };
        Rule { rank, resources, line, share, is_by_visitors }
    }

    /// Whether it may take the rows that are held for undoing today's pushes.
    pub fn may_take_undo_rows(self) -> bool {
        matches!(self, Self::Notice | Self::Override | Self::Undo)
    }

    /// Whether it makes the database larger by more than a few bytes.
    pub fn fills_database(self) -> bool {
        matches!(self, Self::Change | Self::LongPurge | Self::Fill | Self::Usage)
    }
}

/// The part of `Use::SitePurge`'s share that one host among several may have.
pub const SITE_PURGES_OF_ONE_HOST: f64 = 0.5;
/// The objects' row writes that the Gate may spend on saving its counts with every call.
pub const SAVED_COUNTS: Share = Share::Paced(45);
/// The percentage of the objects' requests up to whose pace isolates report what a later call could carry.
pub const PROMPT_REPORTS: u64 = 60;

/// Parts of `KV_DAILY_WRITES`. The Gate gives a permit for each write, and so applies these itself.
pub mod kv {
    /// Shares held back at midnight, and released evenly through the day.
    pub const FOR_THE_EVENING: f64 = 0.2;
    pub const FOR_RECORDS: f64 = 0.1;
    pub const FOR_SMALL_OWNERS: f64 = 0.05;
    /// Records have D1 behind them, so they may not take all from pages, nor one shop from the others.
    pub const RECORDS_BESIDE_PAGES: f64 = 0.5;
    pub const RECORDS_OF_ONE_OWNER: f64 = 0.1;
}
