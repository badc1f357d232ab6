//! Requests that are counted as usage by their key's charge, ahead of their isolate's report.
//!
//! That lets the report wait for the isolate's next charge instead of costing a call, and yet no request is
//! lost with the isolate. The report, which also has the request's bytes, takes the advance's place.

use serde::{Deserialize, Serialize};

use crate::time::{HOUR, Millis, day_of};
use crate::usage::protocol::{Advance, Report, SIZED_LATE, UNSIZED};
use crate::usage::tally::{Line, Tally};

/// An advance that no report has covered by then goes on to D1 as it is.
const LIFE: Millis = HOUR;
/// Past this many, isolates report by their timers.
const MOST: usize = 256;

#[derive(Default, Serialize, Deserialize)]
pub struct Advances {
    /// Each with the time of its charge.
    open: Vec<(Advance, Millis)>,
    /// The reporters and numbers of the latest that went on to D1, for an isolate that never got its answer.
    expired: Vec<(String, u64)>,
}

fn tally_of<'a>(advances: impl Iterator<Item = &'a (Advance, Millis)>) -> Tally {
    let mut tally = Tally::default();
    for (Advance { shop, key, .. }, at) in advances {
        if let Some(line) = tally.line(day_of(*at), shop, key) {
            (line.requests, line.last_at) = (line.requests + 1, line.last_at.max(*at));
        }
        tally.add_stat(day_of(*at), UNSIZED.name(), 1);
    }
    tally
}

impl Advances {
    /// Says whether there was room.
    pub fn add(&mut self, advance: Advance, now: Millis) -> bool {
        let has_room = self.open.len() < MOST;
        self.open.extend(has_room.then_some((advance, now)));
        has_room
    }

    /// Says whether it was there.
    pub fn remove(&mut self, reporter: &str, number: u64) -> bool {
        self.open.extract_if(.., |(own, _)| own.number == number && own.reporter == reporter).count() > 0
    }

    pub fn as_tally(&self) -> Tally {
        tally_of(self.open.iter())
    }

    pub fn take_expired(&mut self, now: Millis) -> Tally {
        let expired = Vec::from_iter(self.open.extract_if(.., |(_, at)| *at + LIFE < now));
        self.expired.extend(expired.iter().map(|(advance, _)| (advance.reporter.clone(), advance.number)));
        self.expired.drain(..self.expired.len().saturating_sub(MOST));
        tally_of(expired.iter())
    }

    /// Drops the advances that the report covers. For one that has gone on to D1, the report loses that request instead.
    pub fn replace_by(&mut self, Report { reporter, tally, covers, .. }: &mut Report) {
        for cover in covers {
            if !self.remove(reporter, cover.number)
                && (cover.is_advanced || self.expired.contains(&(reporter.clone(), cover.number)))
                && let Some(Line { requests, day, .. }) =
                    tally.lines.iter_mut().find(|line| line.key == cover.key && line.requests > 0)
            {
                *requests -= 1;
                let day = *day;
                tally.add_stat(day, SIZED_LATE.name(), 1);
            }
        }
    }

    pub fn forget(&mut self, shop: &str) {
        self.open.retain(|(advance, _)| advance.shop != shop);
    }
}
