//! Logs a purge, for records and pages alike. Records of write-through collections are fetched
//! before it is logged and exempted from it, so that no reader ever finds them purged.

use std::rc::Rc;

use futures_util::future::join_all;

use crate::access::audit;
use crate::access::audit::Entry;
use crate::cache::Seq;
use crate::failure::Fault;
use crate::names::{Shop, Tag};
use crate::purge::widening::{self, Choice, Names};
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
    /// What it covers beyond what was named, because D1 was short of row writes.
    pub widened_to: Vec<String>,
    /// The first few records that D1 has nothing of, each as its collection and name, and such shops, with no collection.
    pub unknown: Vec<(Option<String>, String)>,
}

pub struct Purge {
    pub names: Names,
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
    let Purge { mut names, shops, records: mut due, mode, entry } = purge;
    let records =
        due.iter().map(|wanted| (Some(wanted.collection.name.clone()), wanted.name.as_str().to_owned()));
    let named = Vec::from_iter(shops.iter().map(|shop| (None, shop.to_string())).chain(records));
    let (tagged, tagged_count) = write_through_records(backends, &names.others, &shops).await?;
    // A shop may be named by an alias of its config.
    names
        .others
        .extend(shops.iter().flat_map(|shop| [Tag::shop(shop.as_str()), Tag::record(CONFIG, shop.as_str())]));
    names.others.extend(due.iter().map(|wanted| Tag::record(&wanted.collection.name, wanted.name.as_str())));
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
    let mut refusal = Fault::Paused;
    for Choice { purpose, tags, wider } in widening::choices(names) {
        let widened_to = Vec::from_iter(wider.iter().map(Tag::describe));
        let mut statements = Vec::from_iter((!current.is_empty()).then(|| change::exempt(&current)));
        statements.extend(log::purge(&tags, mode, backends.now()));
        let of_unknown = statements.len();
        statements.extend((!named.is_empty()).then(|| select::unknown(&named)));
        let cost = purpose.rows(log::rows_of(&tags) + current.len() as u64 + audit::ROWS_OF_AN_ENTRY);
        match audit::commit(backends, cost, statements, entry.clone().widened(!wider.is_empty())).await {
            Err(fault @ Fault::Refused(_)) => refusal = fault,
            committed => {
                let (committed, left_to_readers) = (committed?, total.saturating_sub(refetched));
                let places = Rows::of(&committed, of_unknown).iter().filter_map(|row| row.number("place"));
                let unknown = places.filter_map(|place| named.get(place as usize).cloned()).collect();
                return Ok(Invalidated {
                    purge: committed.head,
                    refetched,
                    left_to_readers,
                    widened_to,
                    unknown,
                });
            }
        }
    }
    Err(refusal)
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
