//! The Gate object's logic. It runs one call at a time, and may lose its memory between any two.

use bytes::Buf;
use serde::{Deserialize, Serialize};

use super::budget::Budget;
use super::popularity::{HALF_LIFE, Popularity, Slot, decayed};
use super::reserve::{self, Reserve};
use super::stored_pages::StoredPages;
use crate::cache::LONGEST_LIFE;
use crate::failure::Fault;
use crate::gate::protocol::{CLOSED_BAR, Count, Counted, Offer, Visits};
use crate::gate::{Call, GateStatus, HotPage, Permit, Purpose, Refusal, Standing};
use crate::json;
use crate::ports::ObjectStorage;
use crate::quota::Resource;
use crate::quota::table::SAVED_COUNTS;
use crate::settings::Settings;
use crate::time::{MINUTE, Millis, SECOND};

const STATE_ROW: &str = "state";
const STATE_VERSION: u8 = 1;
/// KV may hide a write for a minute or more. A copy still missing after this was never written.
const KV_LAG: Millis = 2 * MINUTE;
/// KV takes one write a second for each key, and slots keep their times in whole seconds.
const KEY_PAUSE: Millis = 2 * SECOND;
/// A record that changes more often than this is better served from D1.
const MOST_RECORD_WRITES: u8 = 12;
const HOTTEST_PAGES: usize = 20;

#[derive(Clone, Default, Serialize, Deserialize)]
struct State {
    budget: Budget,
    /// Unused. The releases cannot read a state without it, and would then write nothing to KV for the day.
    d1_rows_granted: u64,
    /// Release 0.1.0 lists no pages, and drops this field whenever it saves.
    #[serde(default)]
    has_listed_all: bool,
    /// Today's, for counts and permits.
    own_rows_written: u64,
    #[serde(default)]
    reserve_rows_written: u64,
    saved_at: Millis,
    hottest: Vec<HotPage>,
}

#[derive(Default)]
pub struct Gate {
    state: State,
    popularity: Popularity,
    /// These two are read from storage when they are first needed.
    stored_pages: Option<StoredPages>,
    reserve: Option<Reserve>,
}

struct Context<'a> {
    storage: &'a dyn ObjectStorage,
    settings: &'a Settings,
    now: Millis,
}

impl Gate {
    /// The state row is a version byte, the length of its JSON, the JSON, and the recent slots.
    pub fn load(storage: &dyn ObjectStorage, settings: &Settings, now: Millis) -> Result<Self, Fault> {
        let read = |row: &[u8]| {
            let mut rest = row.strip_prefix(&[STATE_VERSION])?;
            let length = rest.try_get_u32_le().ok()?;
            let (state, recent) = rest.split_at_checked(length as usize)?;
            let state = serde_json::from_str(std::str::from_utf8(state).ok()?).ok()?;
            Some(Self { state, popularity: Popularity::with_recent(recent), ..Self::default() })
        };
        let with_budget = |budget| Self { state: State { budget, ..State::default() }, ..Self::default() };
        Ok(match storage.get(STATE_ROW)? {
            Some(row) => read(&row).unwrap_or_else(|| with_budget(Budget::exhausted(now, settings))),
            None => with_budget(Budget::default()),
        })
    }

    /// Gives the reply and its attachment. After an error, load the Gate again: its memory may be ahead of its storage.
    pub fn handle(
        &mut self,
        message: &str,
        attachment: &[u8],
        storage: &dyn ObjectStorage,
        settings: &Settings,
        now: Millis,
    ) -> Result<(String, Vec<u8>), Fault> {
        let context = Context { storage, settings, now };
        let day = self.state.budget.day;
        self.state.budget.advance(now, settings);
        if self.state.budget.day != day {
            (self.state.own_rows_written, self.state.reserve_rows_written) = (0, 0);
        }
        let reply = match serde_json::from_str(message).map_err(Fault::of)? {
            Call::Count(count) => return self.answer_count(count, None, &context),
            Call::Put(count, offer) => return self.answer_count(count, Some((offer, attachment)), &context),
            Call::Tidy => {
                self.state.reserve_rows_written += self.with_reserve(&context, Reserve::tidy)?;
                json::to_string(&())
            }
            Call::Hottest(most) => {
                json::to_string(&self.with_reserve(&context, |reserve, with| reserve.hottest(most, with))?)
            }
            Call::Permit(permit) => json::to_string(&self.permit(&permit, &context)?),
            Call::Status { owner, page } => {
                json::to_string(&self.status(owner.as_deref(), page, &context)?)
            }
        };
        Ok((reply, Vec::new()))
    }

    /// A reserve that fails is loaded afresh next time, and leaves the counts and the budget as they are.
    fn with_reserve<R>(
        &mut self,
        &Context { storage, settings, now }: &Context,
        work: impl FnOnce(&mut Reserve, reserve::Context) -> Result<R, Fault>,
    ) -> Result<R, Fault> {
        let table = storage.reserve();
        let mut reserve = self.reserve.take().map_or_else(|| Reserve::load(table), Ok)?;
        let score = &mut |page| {
            self.popularity.get(page, storage, settings.counter_ttl, now).map_or(0.0, |slot| slot.score(now))
        };
        let result = work(&mut reserve, reserve::Context { table, settings, now, score })?;
        self.reserve = Some(reserve);
        Ok(result)
    }

    /// Counts visits, and does what else the call carries: it may read or store a page, and ask for the digest and the news.
    fn answer_count(
        &mut self,
        Count { owner, visits, wants_digest, heard_up_to, wanted }: Count,
        offered: Option<(Offer, &[u8])>,
        context: &Context,
    ) -> Result<(String, Vec<u8>), Fault> {
        let (mut page, mut stored) = (None, None);
        let reserve = heard_up_to.map(|heard_up_to| {
            self.with_reserve(context, |reserve, with| {
                if let Some(wanted) = wanted {
                    page = reserve.get(&wanted, with.table, with.now)?;
                }
                if let Some((offer, bytes)) = offered {
                    stored = Some(reserve.put(offer, bytes, with)?);
                }
                Ok(reserve.news(heard_up_to))
            })
        });
        self.state.reserve_rows_written += stored.flatten().unwrap_or(0);
        let digest = if wants_digest { self.stored_pages(context)?.digest(context.now) } else { None };
        let counted = Counted {
            standings: self.count(visits, page.is_some() || stored.is_some(), context)?,
            bar: self.state.budget.bar(&owner, context.now, context.settings).unwrap_or(CLOSED_BAR),
            digest,
            reserve: reserve.map(|news| news.map_err(|fault| fault.to_string())),
            is_full: stored == Some(None),
        };
        Ok((json::to_string(&counted), page.unwrap_or_default()))
    }

    fn slot(&mut self, key: u64, context: &Context) -> Result<Slot, Fault> {
        self.popularity.get(key, context.storage, context.settings.counter_ttl, context.now)
    }

    fn count(
        &mut self,
        visits: Vec<Visits>,
        is_reserved: bool,
        context: &Context,
    ) -> Result<Vec<Standing>, Fault> {
        if visits.is_empty() {
            return Ok(Vec::new());
        }
        let mut standings = Vec::new();
        for Visits { page, label, count, client } in visits {
            let mut slot = self.slot(page, context)?;
            slot.visit(count, client, context.now);
            self.popularity.set(page, slot);
            standings.push(standing(&slot, context.now));
            self.rank(HotPage {
                page,
                label,
                visits: slot.visits,
                score: slot.score(context.now),
                seen_at: context.now,
            });
        }
        // Counts are saved with every call while the quota allows, and otherwise now and then. Visits to a page that
        // is in the reserve matter less, so for them the reserve's own rows count as spent too.
        let quota = Resource::ObjectRowsWritten.daily(context.settings.plan) / context.settings.gate_shards;
        let room = SAVED_COUNTS.of(quota, context.now).saturating_sub(self.state.own_rows_written);
        self.state.own_rows_written += self.popularity.shelve(context.storage, room > 0, context.now)?;
        let taken = if is_reserved { self.state.reserve_rows_written } else { 0 };
        if room > taken || context.now.abs_diff(self.state.saved_at) > MINUTE {
            self.save(context)?;
        }
        Ok(standings)
    }

    /// Permits that were given without a listing are found among the counts.
    fn stored_pages(&mut self, context: &Context) -> Result<&mut StoredPages, Fault> {
        if self.stored_pages.is_none() {
            self.stored_pages = StoredPages::load(context.storage)?;
        }
        if self.stored_pages.is_none() || !self.state.has_listed_all {
            let pages = self.stored_pages.get_or_insert_default();
            for (key, written_at) in self.popularity.written(context.storage)? {
                if context.now < written_at + LONGEST_LIFE {
                    pages.add(key, written_at + LONGEST_LIFE);
                }
            }
            pages.save(context.storage, context.now)?;
            self.state.has_listed_all = true;
            self.save(context)?;
        }
        Ok(self.stored_pages.get_or_insert_default())
    }

    fn list(&mut self, permit: &Permit, context: &Context) -> Result<(), Fault> {
        let (page, life) = permit.listing.unwrap_or((permit.key, LONGEST_LIFE));
        let pages = self.stored_pages(context)?;
        pages.add(page, context.now + life.min(LONGEST_LIFE));
        pages.save(context.storage, context.now)?;
        self.state.own_rows_written += 1;
        Ok(())
    }

    fn rank(&mut self, visited: HotPage) {
        let hottest = &mut self.state.hottest;
        hottest.retain(|hot| hot.page != visited.page);
        let place = hottest
            .iter()
            .take_while(|hot| decayed(hot.score, hot.seen_at, visited.seen_at) >= visited.score)
            .count();
        hottest.insert(place, visited);
        hottest.truncate(HOTTEST_PAGES);
    }

    fn permit(&mut self, permit: &Permit, context: &Context) -> Result<Option<Refusal>, Fault> {
        let mut slot = self.slot(permit.key, context)?;
        let since_written = slot.since_written(context.now);
        let is_retired = permit.retired_by > slot.written_stamp;
        let is_expected = slot.is_stored(context.now) && !is_retired;
        if since_written < KEY_PAUSE || (is_expected && !(permit.is_lost && since_written > KV_LAG)) {
            return Ok(Some(Refusal::Stored));
        }
        if is_expected && since_written <= KV_LAG + permit.answer_age {
            return Ok(Some(Refusal::LookAgain));
        }
        let family = match permit.purpose {
            Purpose::Record if slot.writes >= MOST_RECORD_WRITES => return Ok(Some(Refusal::ShareSpent)),
            Purpose::Page { variant_of: Some(key), .. } if slot.writes == 0 => {
                Some((key, self.slot(key, context)?))
            }
            _ => None,
        };
        if family.is_some_and(|(_, family)| {
            family.variant_writes.saturating_add(1) >= context.settings.pages.max_variants
        }) {
            return Ok(Some(Refusal::ShareSpent));
        }
        // A copy that expires soon, or keeps being purged, has less time to repay its write.
        let worth = (permit.life as f32 / HALF_LIFE as f32).min(1.0) / (1.0 + f32::from(slot.writes));
        if let Err(refusal) =
            self.state.budget.spend(&permit.owner, permit.purpose, worth, context.now, context.settings)
        {
            return Ok(Some(refusal));
        }
        if matches!(permit.purpose, Purpose::Page { .. }) {
            self.list(permit, context)?;
        }
        slot.mark_written(permit.stamp, permit.life, context.now);
        self.popularity.set(permit.key, slot);
        if let Some((key, mut family)) = family {
            family.variant_writes += 1;
            self.popularity.set(key, family);
        }
        self.state.own_rows_written += self.popularity.shelve(context.storage, true, context.now)?;
        self.save(context)?;
        Ok(None)
    }

    fn status(
        &mut self,
        owner: Option<&str>,
        page: Option<u64>,
        context: &Context,
    ) -> Result<GateStatus, Fault> {
        let slot = page.map(|page| self.slot(page, context)).transpose()?.unwrap_or_default();
        let reserve = self.with_reserve(context, |reserve, _| Ok(reserve.size())).ok();
        let State { budget, hottest, .. } = &self.state;
        let is_counted =
            |hot: &&HotPage| context.now.saturating_sub(hot.seen_at) <= context.settings.counter_ttl;
        Ok(GateStatus {
            pages_written: budget.pages,
            records_written: budget.records,
            written_by_owner: [&budget.page_owners, &budget.record_owners]
                .iter()
                .flat_map(|owners| owners.0.clone())
                .collect(),
            bar: budget.bar(owner.unwrap_or(budget.page_owners.largest()), context.now, context.settings),
            hottest: hottest.iter().filter(is_counted).cloned().collect(),
            page: standing(&slot, context.now),
            reserve,
        })
    }

    fn save(&mut self, context: &Context) -> Result<(), Fault> {
        self.state.own_rows_written += 1;
        self.state.saved_at = context.now;
        let state = json::to_string(&self.state);
        let mut row = [&[STATE_VERSION], &(state.len() as u32).to_le_bytes()[..], state.as_bytes()].concat();
        self.popularity.write_recent(&mut row);
        context.storage.put(STATE_ROW, &row)
    }
}

fn standing(slot: &Slot, now: Millis) -> Standing {
    Standing { visits: slot.visits, score: slot.score(now), is_stored: slot.is_stored(now) }
}
