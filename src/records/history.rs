//! A record's revisions, as the admin sees them.

use super::labels::{LabelKinds, Labels};
use super::name::Name;
use super::table::{history, row, select, trim};
use super::value::Value;
use crate::failure::Fault;
use crate::names::{Shop, Tag};
use crate::quota::Use;
use crate::settings::Collection;
use crate::sql::{Row, Rows, Statement};
use crate::stores::{Backends, Restoring};
use crate::time::Millis;

/// The revisions that one run of cron looks at.
const STRETCH: u64 = 250;

pub struct Revision {
    pub number: u64,
    pub at: Millis,
    /// `None` for a value that was pushed before there was history.
    pub author: Option<String>,
    /// Whether it is the record's value now.
    pub is_current: bool,
    /// The revision that it brought back, if it is a rollback.
    pub rollback_of: Option<u64>,
    pub labels: Labels,
    /// Those of its labels that came from the source.
    pub origin_labels: LabelKinds,
    pub content: Content,
}

pub enum Content {
    /// In a list, its body is left out.
    Kept(Value),
    /// It was in R2, so only its ETag and size are known.
    Large(Value),
    Deleted,
}

impl Revision {
    fn from_row(row: &Row) -> Option<Self> {
        let content = match row.text("encoding")? {
            "deleted" => Content::Deleted,
            "blob" => Content::Large(row::value_in(row)?),
            _ => Content::Kept(row::value_in(row)?),
        };
        let labels = Labels::stored(
            row.text("shop").map(Shop::stored),
            &row.json::<Vec<Tag>>("tags")?,
            row.json("aliases")?,
        );
        Some(Self {
            number: row.number("number")?,
            at: row.number("at")?,
            author: row.string("author"),
            is_current: row.number("is_current")? == 1,
            rollback_of: row.number("rollback_of"),
            labels,
            origin_labels: LabelKinds::from_bits(row.number("origin_labels")?),
            content,
        })
    }
}

pub struct History {
    /// Newest first.
    pub revisions: Vec<Revision>,
    /// Whether a restore is unfinished, so that some may not be back yet.
    pub is_restoring: bool,
}

/// With a `number`, only that revision, whole.
pub async fn revisions(
    backends: &Backends,
    collection: &Collection,
    id: &Name,
    number: Option<u64>,
) -> Result<History, Fault> {
    let select = history::select(&collection.name, id.as_str(), number, backends.settings.history_revisions);
    let results = backends.db().read_patiently(vec![select, Restoring::select()]).await?;
    Ok(History {
        revisions: Rows::of(&results, 0).iter().filter_map(Revision::from_row).collect(),
        is_restoring: !Rows::of(&results, 1).is_empty(),
    })
}

/// Takes out of `aliases` those that another record has now, and gives them.
pub async fn drop_taken(
    backends: &Backends,
    collection: &Collection,
    id: &Name,
    aliases: &mut Vec<String>,
) -> Result<Vec<String>, Fault> {
    let names = Vec::from_iter(aliases.iter().map(String::as_str));
    let results = backends.db().read_patiently(vec![select::owners(&collection.name, &names)]).await?;
    let others = Rows::of(&results, 0).iter().filter(|row| row.text("owner") != Some(id.as_str()));
    let taken = Vec::from_iter(others.filter_map(|row| row.string("given")));
    aliases.retain(|alias| !taken.contains(alias));
    Ok(taken)
}

/// Cron's job: once `HISTORY_REVISIONS` has changed, deletes the revisions beyond it, a stretch in each run.
pub async fn apply_bound(backends: &Backends, progress: Option<&Row>) -> Result<(), Fault> {
    let kept = backends.settings.history_revisions;
    // A setting that cannot be read stands at its default, which may be lower than was meant.
    if backends.settings.problems.iter().any(|problem| problem.0.starts_with("HISTORY_REVISIONS")) {
        return Ok(());
    }
    let after = match progress.filter(|row| row.number("trimmed_to") == Some(kept)) {
        Some(row) => row.number("trimmed_through"),
        None => Some(0),
    };
    let Some(after) = after else { return Ok(()) };
    let length = STRETCH * backends.settings.plan.batch_scale();
    let results = backends.db().read_patiently(vec![trim::stretch(after, length, kept)]).await?;
    let stretch = Rows::of(&results, 0);
    let excess = stretch.iter().filter(|row| row.number("is_in_excess") == Some(1));
    let excess = Vec::from_iter(excess.filter_map(|row| row.number("serial")));
    let through =
        stretch.last().filter(|_| stretch.len() as u64 == length).and_then(|row| row.number("serial"));
    let cost = Use::Chore.rows(1 + history::ROWS_OF_A_REVISION * excess.len() as u64);
    backends.db().write(cost, trim::advance(&excess, kept, through)).await.map(drop)
}

/// The `progress` for `apply_bound`.
pub fn select_progress() -> Statement {
    trim::progress()
}
