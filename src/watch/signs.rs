//! What one isolate has seen that may be trouble. It holds counts and records' names, and nothing of any value.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::refused_answers::CheckedAnswers;
use super::trouble::{Dependency, Trouble};

/// So many failures in a row mean that a source is failing, and so many answers that it is back.
pub(super) const IN_A_ROW: u32 = 3;

/// How a source's latest calls ended, in order.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Outcomes {
    /// A set bit is a failure, and the lowest is the newest.
    bits: u32,
    count: u32,
}

impl Outcomes {
    pub const MOST: u32 = 20;

    pub fn append(&mut self, newer: Self) {
        let bits = self.bits.checked_shl(newer.count).unwrap_or(0) | newer.bits;
        *self = Self {
            bits: bits & ((1 << Self::MOST) - 1),
            count: self.count.saturating_add(newer.count).min(Self::MOST),
        };
    }

    pub fn count(self) -> u32 {
        self.count
    }

    /// The failures among the `newest` calls.
    pub fn failures(self, newest: u32) -> u32 {
        (self.bits & ((1 << newest.min(Self::MOST)) - 1)).count_ones()
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Signs {
    pub sources: BTreeMap<Dependency, Outcomes>,
    /// The admin's requests that were refused to keep a quota.
    pub refusals: u64,
    /// Whether cron's last run here finished all its jobs.
    pub cron_finished: Option<bool>,
    pub database_bytes: Option<u64>,
    pub answers: CheckedAnswers,
}

impl Signs {
    pub fn note_call(&mut self, source: Dependency, has_failed: bool) {
        self.sources.entry(source).or_default().append(Outcomes { bits: has_failed.into(), count: 1 });
    }

    /// The troubles that these signs show by themselves. A source that fails now and then is none.
    pub fn troubles(&self) -> impl Iterator<Item = Trouble> {
        let failing = self.sources.iter().filter(|(_, outcomes)| outcomes.failures(IN_A_ROW) == IN_A_ROW);
        let refused = (self.refusals > 0).then_some(Trouble::WorkRefused);
        failing
            .map(|(source, _)| Trouble::Failing(*source))
            .chain(refused)
            .chain(self.answers.refused().next().map(|_| Trouble::AnswersRefused))
    }
}
