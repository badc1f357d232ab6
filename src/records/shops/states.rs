//! Finds shops' states. D1 says which shops there are and what each is served, and the shared Meter weighs that
//! against their heartbeats. So a push makes a shop `pending` at once, and writes nothing for it.

use std::collections::BTreeMap;
use std::rc::Rc;

use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_json::value::RawValue;

use super::list::{self, Query, ShopSummary};
use super::roll::{self, Stretch};
use crate::failure::Fault;
use crate::fleet::{Call, Census, Counted, Edition, Enrolled, ShopState, StateCounts, Status, shop_key};
use crate::layers::Layers;
use crate::names::Shop;
use crate::ports::ObjectClass;
use crate::quota::Use;
use crate::records::layers::{Merger, Own};
use crate::records::read::{Wanted, Waterfall};
use crate::records::table::row::record_in;
use crate::records::value::view::Content;
use crate::settings::{CONFIG, Collection};
use crate::sql::{self, Row, Rows};
use crate::stores::{Backends, SHARED_METER};
use crate::usage::Reporter;

/// The names that one search looks at, and those that one page of a state does.
const MOST_SEARCHED: u64 = 2000;
const MOST_FILTERED: u64 = 10_000;
/// About 400 KB of D1's answer, which may have 2 MB.
const LONGEST_STRETCH: u64 = 5000;
/// The free plan gives a request 50 queries.
const MOST_STRETCHES: usize = 30;
/// Only a merge shows that a change of a layer has left a shop's config as it was. That is done for up to a
/// usual page of shops, as far as the free plan's CPU time allows.
const MOST_MERGED: u64 = 101;
const MOST_BYTES_MERGED: u64 = 128 << 10;

/// Which store kept a state from being known.
pub enum StateError {
    Database(Fault),
    Meter,
}

impl From<Fault> for StateError {
    fn from(fault: Fault) -> Self {
        Self::Database(fault)
    }
}

/// A stretch of shops as D1 gave it.
struct Roll {
    /// An array of `Enrolled`.
    shops: Box<RawValue>,
    count: u64,
    /// The name to go on from, if there may be more.
    last: Option<String>,
    layers: Rc<Layers>,
}

impl Roll {
    fn enrolled(&self) -> Vec<Enrolled> {
        serde_json::from_str(self.shops.get()).unwrap_or_default()
    }
}

pub struct States {
    backends: Rc<Backends>,
    reporter: Rc<Reporter>,
    waterfall: Rc<Waterfall>,
    merger: Rc<Merger>,
}

impl States {
    pub fn new(
        backends: Rc<Backends>,
        reporter: Rc<Reporter>,
        waterfall: Rc<Waterfall>,
        merger: Rc<Merger>,
    ) -> Self {
        Self { backends, reporter, waterfall, merger }
    }

    fn config(&self) -> Result<&Rc<Collection>, Fault> {
        self.backends
            .settings
            .collection(CONFIG)
            .ok_or_else(|| Fault::of("there is no collection of configs"))
    }

    async fn roll(&self, stretch: Stretch<'_>) -> Result<Roll, Fault> {
        let has_layers = || self.backends.layers.get().is_some_and(|layers| layers.has_any(CONFIG));
        let ask = async |has_layers| {
            self.backends
                .db()
                .read_patiently(vec![roll::of_stretch(self.config()?, stretch, has_layers)])
                .await
        };
        let had_layers = has_layers();
        let mut results = ask(had_layers).await?;
        // The answer has brought the first news of any.
        if !had_layers && has_layers() {
            results = ask(true).await?;
        }
        let layers = self.backends.layers.after_query()?;
        let row = Rows::of(&results, 0).first();
        let shops = row.and_then(|row| RawValue::from_string(row.string("shops")?).ok());
        let shops = shops.ok_or_else(|| Fault::of("the list of shops cannot be read"))?;
        let count = row.and_then(|row| row.number("count")).unwrap_or(0);
        Ok(Roll { shops, count, last: row.and_then(|row| row.string("last")), layers })
    }

    /// The editions of a short roll's merged configs.
    async fn merged(&self, roll: &Roll) -> Result<BTreeMap<String, Edition>, Fault> {
        if roll.count > MOST_MERGED || !roll.layers.has_any(CONFIG) {
            return Ok(BTreeMap::new());
        }
        let (config, enrolled) = (self.config()?, roll.enrolled());
        let names = Vec::from_iter(enrolled.iter().map(|shop| &*shop.shop));
        let results =
            self.backends.db().read_patiently(vec![roll::configs(&names, MOST_BYTES_MERGED)]).await?;
        let (mut merged, mut bytes, now) = (BTreeMap::new(), 0, self.backends.now());
        for record in Rows::of(&results, 0).iter().filter_map(record_in) {
            let (own, content) = (Own::of_record(config, &record), Rc::new(Content::of_value(&record.value)));
            merged.insert(record.id.clone(), self.merger.edition(&roll.layers, config, own, content, now));
            bytes += record.value.size + own.stack(&roll.layers, now).bytes();
            if bytes >= MOST_BYTES_MERGED {
                break;
            }
        }
        Ok(merged)
    }

    /// This isolate's own heartbeats go first, so that the answer has them.
    async fn ask<R: DeserializeOwned>(&self, call: Call<&RawValue>) -> Result<R, Fault> {
        if self.reporter.has_heartbeats() {
            drop(self.reporter.send().await);
        }
        self.backends.call(ObjectClass::Meter, SHARED_METER, &call).await
    }

    async fn census(&self, roll: &Roll, most: usize, only: Option<ShopState>) -> Result<Counted, StateError> {
        if roll.shops.get() == "[]" {
            return Ok(Counted::default());
        }
        let (layers, merged) =
            (Layers::clone(&self.merger.outline(&roll.layers, self.config()?)), self.merged(roll).await?);
        self.ask(Call::Census(Census { shops: &roll.shops, most, only, layers, merged }))
            .await
            .map_err(|_| StateError::Meter)
    }

    /// How many of these shops, or of all, are in each state, and whether every one was counted.
    pub async fn count(
        &self,
        among: Option<&[Shop]>,
        purpose: Use,
    ) -> Result<(StateCounts, bool), StateError> {
        self.backends.check_room(purpose)?;
        let (mut states, mut after) = (StateCounts::default(), String::new());
        for _ in 0..MOST_STRETCHES {
            let roll =
                self.roll(Stretch { among, after: &after, length: LONGEST_STRETCH, search: "" }).await?;
            states.add(self.census(&roll, 0, None).await?.states);
            let Some(last) = roll.last else { return Ok((states, true)) };
            after = last;
        }
        Ok((states, false))
    }

    /// One shop, if D1 has it. A config that has been purged is fetched first, to see whether it has changed.
    pub async fn one(&self, shop: &Shop) -> Result<Option<ShopSummary>, StateError> {
        let (config, stretch) = (self.config()?, Stretch::of(std::slice::from_ref(shop)));
        let mut roll = self.roll(stretch).await?;
        if config.has_source() && roll.enrolled().iter().any(|shop| shop.served.is_none()) {
            let wanted = Wanted::new(&self.backends.settings, config, shop.clone().into());
            drop(self.waterfall.read(&Wanted { may_write_kv: false, ..wanted }).await);
            roll = self.roll(stretch).await?;
        }
        let statuses = self.census(&roll, 1, None).await?.statuses;
        Ok(list::summarise(&self.backends, &names_of(&statuses), &statuses).await?.pop())
    }

    /// A page of shops, and the name to go on from. A search or a state looks at only so many names, so a page
    /// that is not the last can be short. Without the Meter, only a page of any state can be had.
    pub async fn page(&self, query: Query<'_>) -> Result<(Vec<ShopSummary>, Option<String>), StateError> {
        let Query { among, search, state, limit, .. } = query;
        let is_census = state.is_some() && among.is_none();
        self.backends.check_room(if is_census { Use::Census } else { Use::Listing })?;
        let (mut names, mut statuses, mut after) = (Vec::new(), Vec::new(), query.after.to_owned());
        let (most, mut looked_at) = (limit as usize + 1, 0);
        let mut length = if search.is_empty() { limit + 1 } else { MOST_SEARCHED };
        let last = loop {
            let roll = self.roll(Stretch { among, after: &after, length, search }).await?;
            match self.census(&roll, most - names.len(), state).await {
                Ok(counted) => {
                    names.extend(names_of(&counted.statuses));
                    statuses.extend(counted.statuses);
                }
                Err(_) if state.is_none() => names.extend(roll.enrolled().into_iter().map(|shop| shop.shop)),
                Err(error) => return Err(error),
            }
            looked_at += length;
            match roll.last {
                // A rare state takes ever longer stretches, and a common one reads little more than its page.
                Some(last) if state.is_some() && names.len() < most && looked_at < MOST_FILTERED => {
                    (after, length) = (last, (4 * length).min(LONGEST_STRETCH));
                }
                last => break last,
            }
        };
        let has_more = names.len() >= most;
        names.truncate(limit as usize);
        let next = if has_more { names.last().cloned() } else { last };
        Ok((list::summarise(&self.backends, &names, &statuses).await?, next))
    }

    /// For each of these rows of `shops`, the columns that say how it was last heard from. The report has an error
    /// only if the shop is failing, since a restored shop's state goes by that one report.
    pub async fn last_heartbeats(
        &self,
        rows: &[Row],
    ) -> Result<Vec<Option<[(&str, sql::Value); 3]>>, StateError> {
        let shops = Vec::from_iter(rows.iter().filter_map(|row| row.text("shop")).map(Shop::stored));
        let statuses = self.census(&self.roll(Stretch::of(&shops)).await?, shops.len(), None).await?.statuses;
        let of_row = |row: &Row| {
            let status = statuses.iter().find(|status| Some(&*status.shop) == row.text("shop"))?;
            let mut report = list::last_report(status, row);
            if let (Some((text, _)), Some(Value::Object(weir))) =
                (&status.error, report.as_mut().and_then(|report| report.get_mut("weir")))
            {
                weir.insert(
                    "error".to_owned(),
                    (status.state == ShopState::Failing).then(|| text.clone()).into(),
                );
            }
            Some([
                ("last_seen", status.seen_at?.into()),
                ("report", report.map(|report| report.to_string()).into()),
                ("silent_from", status.silent_from.filter(|_| status.state == ShopState::Silent).into()),
            ])
        };
        Ok(rows.iter().map(of_row).collect())
    }

    /// Erases a shop's heartbeats.
    pub async fn erase(&self, shop: &Shop) -> Result<(), Fault> {
        self.ask(Call::Erase(shop_key(shop.as_str()))).await
    }
}

fn names_of(statuses: &[Status]) -> Vec<String> {
    statuses.iter().map(|status| status.shop.clone()).collect()
}
