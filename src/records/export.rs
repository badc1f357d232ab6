//! Lists a collection in the order of its ids.

use super::name::Name;
use super::record::Record;
use super::table::{StoredRecord, select};
use crate::failure::Fault;
use crate::names::Shop;
use crate::settings::Collection;
use crate::sql::Rows;
use crate::stores::Backends;

/// With Base64 and one more value on top, a page still fits a batch.
const PAGE_BYTES: u64 = 3 << 20;

/// A page ends with the record that takes it to either bound.
#[derive(Clone, Copy)]
pub struct PageSize {
    pub records: u64,
    pub bytes: u64,
    /// The bytes that each record counts for besides its own.
    pub for_each: u64,
}

impl PageSize {
    pub fn of_export(records: u64) -> Self {
        Self { records, bytes: PAGE_BYTES, for_each: 0 }
    }
}

/// The records after the id `after`, and the id to go on from if there are more. With `shops`, only theirs.
pub async fn list(
    backends: &Backends,
    collection: &Collection,
    shops: Option<&[Shop]>,
    after: &str,
    size: PageSize,
    with_values: bool,
) -> Result<(Vec<StoredRecord>, Option<String>), Fault> {
    let results =
        backends.db().list(vec![select::sizes(&collection.name, shops, after, size.records + 1)]).await?;
    let candidates = Rows::of(&results, 0);
    let (mut bytes, mut ids) = (0, Vec::new());
    for row in candidates.iter().take(size.records as usize) {
        if bytes >= size.bytes {
            break;
        }
        let value_bytes = row.number("value_bytes").filter(|_| with_values);
        bytes += size.for_each + row.number("label_bytes").unwrap_or(0) + value_bytes.unwrap_or(0);
        ids.extend(row.text("id"));
    }
    let Some(last) = ids.last().map(ToString::to_string) else { return Ok((Vec::new(), None)) };

    let page = backends.db().list(vec![select::for_export(&collection.name, &ids, with_values)]).await?;
    let records = Rows::of(&page, 0).iter().filter_map(|row| {
        let mut stored = StoredRecord::from_row(row).filter(|stored| {
            shops.is_none_or(|shops| shops.iter().any(|shop| Some(shop) == stored.record.shop.as_ref()))
        })?;
        // The only copy is never purged, only the copies of it.
        stored.purged = stored.purged.filter(|_| collection.has_source());
        Some(stored)
    });
    let has_more = candidates.last().and_then(|row| row.text("id")) != Some(&last);
    Ok((records.collect(), has_more.then_some(last)))
}

/// A record without its value's body.
pub async fn outline(
    backends: &Backends,
    collection: &Collection,
    id: &Name,
) -> Result<Option<Record>, Fault> {
    let results =
        backends.db().list(vec![select::for_export(&collection.name, &[id.as_str()], false)]).await?;
    Ok(Rows::of(&results, 0).first().and_then(StoredRecord::from_row).map(|stored| stored.record))
}
