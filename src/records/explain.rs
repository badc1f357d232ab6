//! What the explain route needs to know of a record. Stores nothing.

use std::rc::Rc;

use super::origin::{Answer, LargeValues};
use super::{OriginFailure, Records, Wanted};
use crate::cache::{Reason, Stored, Tier};
use crate::purge::Judged;

impl Records {
    /// Every tier's copy as it stands, without changing any. Says whether D1 answered.
    pub async fn copies(self: &Rc<Self>, wanted: &Wanted) -> (Vec<Judged>, bool) {
        let recorded = self.ask_d1(wanted).await;
        let in_kv = if let Stored::Entry(entry) = self.backends.kv_get(&wanted.key).await {
            Some(entry)
        } else {
            None
        };
        let mut copies = Vec::new();
        for (entry, tier) in [(self.memory.last_known(&wanted.key), Tier::Memory), (in_kv, Tier::Kv)] {
            if let Some(entry) = entry {
                copies.push(self.purges.judge(entry, tier).await);
            }
        }
        copies.extend(recorded.as_ref().ok().and_then(|recorded| self.copy_of_row(wanted, recorded)));
        (copies, recorded.is_ok())
    }

    /// Why the origin's answer would or would not be stored, without storing it.
    pub async fn probe_origin(&self, wanted: &Wanted) -> Result<Reason, OriginFailure> {
        Ok(match self.ask_origin(&wanted.collection, &wanted.name, None, LargeValues::Pass).await? {
            Answer::Gone => Reason::Missing,
            Answer::Passing(..) if self.backends.ports.blobs.is_none() => Reason::TooLarge,
            _ => Reason::Cold,
        })
    }
}
