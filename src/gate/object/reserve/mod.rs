//! The reserve: pages that a Gate keeps in its own storage, one row each. To the Gate they are only bytes.

mod index;
mod room;

use std::cmp::Reverse;

use index::{Index, Item, hash_of};
use room::Bounds;

use crate::cache::LONGEST_LIFE;
use crate::failure::Fault;
use crate::gate::listing::{Listing, seconds};
use crate::gate::protocol::{News, Offer, ReserveSize, Wanted};
use crate::ports::ReserveTable;
use crate::settings::Settings;
use crate::time::Millis;

/// About 130 KB of text. An isolate that is further behind catches up over several calls.
const MOST_NEWS: usize = 4096;
/// The different lists of headers that copies may vary on. An isolate works out a key for each.
const MOST_VARIED: usize = 32;
/// The bytes of one such list.
const LONGEST_VARIED: usize = 512;
/// The copies among which one page looks for the least used.
const SAMPLE: usize = 64;
/// The rows that one page may push out, and that one of cron's calls may delete.
const MOST_LEAVING_FOR_A_PAGE: usize = 32;
const MOST_LEAVING_FOR_CRON: usize = 500;

/// One object's reserve. After an error, load it again: its memory may differ from its table.
pub struct Reserve(Index);

/// What a change to the reserve needs.
pub struct Context<'a> {
    pub table: &'a dyn ReserveTable,
    pub settings: &'a Settings,
    pub now: Millis,
    /// How much a page is used, by the hash of its key.
    pub score: &'a mut dyn FnMut(u64) -> f32,
}

impl Reserve {
    pub fn load(table: &dyn ReserveTable) -> Result<Self, Fault> {
        Index::load(table).map(Self)
    }

    /// What has changed since an isolate last heard.
    pub fn news(&self, heard_up_to: u64) -> News {
        let all = self.0.after(heard_up_to);
        let told = all.get(..MOST_NEWS).unwrap_or(all);
        let is_complete = told.len() == all.len();
        News {
            listing: Listing(told.iter().map(Item::listed).collect()),
            up_to: told.last().filter(|_| !is_complete).map_or(self.0.last(), |item| item.number),
            is_complete,
            varied: self.0.varied().to_vec(),
        }
    }

    /// The newest of the wanted copies, or else any other variant of their page.
    pub fn get(
        &self,
        wanted: &Wanted,
        table: &dyn ReserveTable,
        now: Millis,
    ) -> Result<Option<Vec<u8>>, Fault> {
        let of_page =
            self.0.copies().filter(|copy| copy.page == wanted.page && seconds(now) < copy.keep_until);
        let best = of_page.max_by_key(|copy| wanted.ids.contains(&copy.id));
        best.map_or(Ok(None), |copy| table.get(copy.number))
    }

    /// Stores a copy, unless a newer one is there. Gives the rows that it wrote, or `None` if there is no room for it.
    pub fn put(&mut self, offer: Offer, page: &[u8], context: Context) -> Result<Option<u64>, Fault> {
        let Context { table, settings, now, score } = context;
        let keep_until = seconds(offer.keep_until.min(offer.fetched_at.min(now) + LONGEST_LIFE));
        let copy = Item {
            // From the time, so that numbers rise even if the table was lost.
            number: now.max(self.0.last() + 1),
            id: offer.id,
            page: offer.page,
            stamp: offer.stamp,
            family: offer.family as u32,
            varied: hash_of(&offer.varied),
            bytes: page.len() as u32,
            fetched_at: seconds(offer.fetched_at),
            serve_until: seconds(offer.serve_until).min(keep_until),
            keep_until,
        };
        let is_newer =
            |old: &Item| old.id == copy.id && old.stamp >= copy.stamp && old.fetched_at > copy.fetched_at;
        if self.0.copies().any(is_newer) {
            return Ok(Some(0));
        }
        let varied = self.0.varied();
        let has_a_list =
            offer.varied.is_empty() || varied.len() < MOST_VARIED || varied.contains(&offer.varied);
        let others = settings.reserve_bytes_of_a_shard().checked_sub(copy.bytes.into());
        let Some(bytes) = others
            .filter(|_| has_a_list && offer.varied.concat().len() <= LONGEST_VARIED && !page.is_empty())
        else {
            return Ok(None);
        };

        // Warming pushes out no copy that can be served, or a run would undo itself.
        let is_spared = |old: &Item| {
            offer.warmed_after.is_some_and(|purge| old.stamp >= purge && seconds(now) < old.serve_until)
        };
        let gives_way = |old: &Item| match offer.warmed_after {
            Some(_) => !is_spared(old),
            None => offer.has_won || old.serve_until <= seconds(now),
        };
        let Some(replaced) =
            room::replaced_by(&copy, self.0.copies(), settings.pages.max_variants.into(), gives_way)
        else {
            return Ok(None);
        };
        let staying = self.0.copies().filter(|old| replaced.iter().all(|gone| gone.number != old.number));
        let bounds = Bounds {
            bytes,
            most_expired: 2,
            most_leaving: MOST_LEAVING_FOR_A_PAGE,
            spares: &is_spared,
            sample: SAMPLE,
        };
        let (evicted, has_room) = room::evict(staying.collect(), &bounds, seconds(now), score);
        if !has_room {
            return Ok(None);
        }
        let leaving = [replaced, evicted].concat();
        self.0.add(table, copy, offer, page, &leaving)?;
        let is_due = self.0.is_due();
        if is_due {
            self.0.save(table)?;
        }
        Ok(Some(1 + leaving.len() as u64 + u64::from(is_due)))
    }

    /// Deletes expired copies, and those that `RESERVE_BYTES` no longer has room for. Gives the rows that it wrote.
    pub fn tidy(&mut self, Context { table, settings, now, score }: Context) -> Result<u64, Fault> {
        let bounds = Bounds {
            bytes: settings.reserve_bytes_of_a_shard(),
            most_expired: MOST_LEAVING_FOR_CRON,
            most_leaving: MOST_LEAVING_FOR_CRON,
            spares: &|_| false,
            sample: 8 * MOST_LEAVING_FOR_CRON,
        };
        let (leaving, _) = room::evict(self.0.copies().collect(), &bounds, seconds(now), score);
        if leaving.is_empty() {
            return Ok(0);
        }
        self.0.remove(table, &leaving)?;
        self.0.save(table)?;
        Ok(leaving.len() as u64 + 1)
    }

    /// The URLs and scores of the most visited pages. Several pages have one URL if a cookie or header is part of their keys.
    pub fn hottest(
        &self,
        most: usize,
        Context { table, score, .. }: Context,
    ) -> Result<Vec<(String, f32)>, Fault> {
        let mut pages =
            Vec::from_iter(self.0.copies().map(|copy| (score(copy.page), copy.page, copy.number)));
        pages.retain(|(score, ..)| *score > 0.0);
        pages.sort_unstable_by_key(|&(score, page, _)| Reverse((score.to_bits(), page)));
        pages.dedup_by_key(|(_, page, _)| *page);
        let with_url = |&(score, _, number): &(f32, u64, u64)| {
            index::url_of(table, number).map(|url| Some((url?, score))).transpose()
        };
        pages.iter().take(most).filter_map(with_url).collect()
    }

    pub fn size(&self) -> ReserveSize {
        let copies = self.0.copies();
        ReserveSize {
            pages: copies.clone().count() as u64,
            bytes: copies.map(|copy| u64::from(copy.bytes)).sum(),
        }
    }
}
