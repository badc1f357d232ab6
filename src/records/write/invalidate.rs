//! Logs a purge, for records and pages alike. Records of write-through collections are fetched
//! before it is logged and exempted from it, so that no reader ever finds them purged.

use std::rc::Rc;

use futures_util::future::join_all;

use crate::access::audit;
use crate::access::audit::Entry;
use crate::cache::Seq;
use crate::failure::Fault;
use crate::names::{Shop, Tag};
use crate::purge::{Mode, log};
use crate::records::name::Name;
use crate::records::read::{Refetched, Wanted, Waterfall};
use crate::records::table::{change, select};
use crate::settings::{CONFIG, Collection, Plan, Settings};
use crate::sql::Rows;
use crate::stores::Backends;

pub struct Invalidated {
    pub purge: Seq,
    pub refetched: usize,
    /// Records of write-through collections that the next read has to fetch after all.
    pub left_to_readers: usize,
}

pub struct Purge {
    pub tags: Vec<Tag>,
    pub shops: Vec<Shop>,
    /// Each by any of its names.
    pub records: Vec<Wanted>,
    pub mode: Mode,
    pub entry: Entry,
}

/// Each takes up to three of the invocation's D1 queries: 50 on the free plan, 1,000 on the paid one.
fn most_refetches(settings: &Settings) -> usize {
    if settings.plan == Plan::Free { 15 } else { 200 }
}

pub async fn invalidate(
    backends: &Backends,
    waterfall: &Rc<Waterfall>,
    purge: Purge,
) -> Result<Invalidated, Fault> {
    let Purge { mut tags, shops, records: mut due, mode, entry } = purge;
    let (tagged, tagged_count) = write_through_records(backends, &tags, &shops).await?;
    // A shop may be named by an alias of its config.
    tags.extend(shops.iter().flat_map(|shop| [Tag::shop(shop.as_str()), Tag::record(CONFIG, shop.as_str())]));
    tags.extend(due.iter().map(|wanted| Tag::record(&wanted.collection.name, wanted.name.as_str())));
    due.retain(|wanted| {
        wanted.collection.is_write_through() && tagged.iter().all(|other| other.key != wanted.key)
    });
    let total = tagged_count + due.len();
    due.extend(tagged);
    due.truncate(most_refetches(&backends.settings));

    let results = join_all(due.iter().map(|wanted| waterfall.refetch(wanted))).await;
    let refetched = results.iter().filter(|result| !matches!(result, Refetched::Unsettled)).count();
    let mut current = Vec::new();
    for (wanted, result) in due.iter().zip(&results) {
        if let Refetched::Current { id, etag } = result {
            current.push([&*wanted.collection.name, id, etag]);
        }
    }
    let mut statements = Vec::new();
    if !current.is_empty() {
        statements.push(change::exempt(&current));
    }
    statements.extend(log::purge(&tags, mode, backends.now()));
    let purge = audit::commit(backends, statements, entry).await?.head;
    Ok(Invalidated { purge, refetched, left_to_readers: total.saturating_sub(refetched) })
}

/// The most recently checked of them, and how many there are.
async fn write_through_records(
    backends: &Backends,
    tags: &[Tag],
    shops: &[Shop],
) -> Result<(Vec<Wanted>, usize), Fault> {
    let settings = &backends.settings;
    let collections = settings.collections_that(Collection::is_write_through);
    let reaches_records = |tag: &Tag| tag.user_name().is_some() || *tag == Tag::everything();
    if collections.is_empty() || (shops.is_empty() && !tags.iter().any(reaches_records)) {
        return Ok((Vec::new(), 0));
    }
    let statement = select::covered(&collections, tags, shops, most_refetches(settings) as u64);
    let results = backends.db().read_patiently(vec![statement]).await?;
    let rows = Rows::of(&results, 0);
    let wanted = rows.iter().filter_map(|row| {
        Some(Wanted::new(
            settings,
            settings.collection(row.text("collection")?)?,
            Name::stored(row.text("id")?),
        ))
    });
    Ok((wanted.collect(), rows.first().and_then(|row| row.number("total")).unwrap_or(0) as usize))
}
