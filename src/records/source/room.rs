//! The memory for one load of a record, out of the isolate's ration.
//!
//! A value's size is known only when it arrives. So a load begins with no portion, and small values never
//! need one. A large one that finds the ration spent is left unread or dropped, and read when there is room.

use std::rc::Rc;

use crate::cache::Portion;
use crate::stores::Backends;
use crate::time::{Millis, SECOND};

/// The largest value that needs no portion.
pub const SMALL_VALUE: usize = 64 << 10;
/// A load may hold a value this many times: as the old copy, the new one, and on its way to D1 or KV.
const COPIES: usize = 3;
/// The largest portion. It is less than the ration, so that a huge row need not wait for an idle isolate.
const LARGEST_PORTION: usize = 16 << 20;
/// How long a load waits for room. It then goes ahead without, since its reader must get the record.
const PATIENCE: Millis = 20 * SECOND;

/// One load's portion of the ration. It is given back when the last clone is dropped.
#[derive(Clone)]
pub struct Room {
    backends: Rc<Backends>,
    portion: Rc<Portion>,
}

fn portion_for(size: usize) -> usize {
    if size <= SMALL_VALUE { 0 } else { size.saturating_mul(COPIES).min(LARGEST_PORTION) }
}

impl Room {
    /// Room for a small value.
    pub fn new(backends: &Rc<Backends>) -> Self {
        Self { backends: backends.clone(), portion: Rc::default() }
    }

    /// The largest value that fits as it is.
    pub fn size(&self) -> usize {
        SMALL_VALUE.max(self.portion.bytes() / COPIES)
    }

    /// Makes room for a value of this size if that takes no waiting, and says whether there is.
    pub fn try_fit(&self, size: usize) -> bool {
        let (ration, needed, now) = (&self.backends.ration, portion_for(size), self.backends.now());
        if needed <= self.portion.bytes() {
            return true;
        }
        // A value that has grown a little does not send its load to the back of the queue.
        if needed <= 2 * self.portion.bytes() {
            ration.take(&self.portion, needed, now);
            return true;
        }
        ration.try_take(&self.portion, needed, now)
    }

    /// Waits until there is room for a value of this size.
    pub async fn fit(&self, size: usize) {
        if self.try_fit(size) {
            return;
        }
        let (backends, since) = (&self.backends, self.backends.now());
        // Loads that kept their portions while they waited could be waiting for each other.
        backends.ration.take(&self.portion, 0, since);
        backends.wait_for(PATIENCE, || self.try_fit(size)).await;
        backends.note_wait("ration", since);
        if !self.try_fit(size) {
            backends.warn("ration-exceeded", "large records are asked for faster than they can be loaded");
            backends.ration.take(&self.portion, portion_for(size), backends.now());
        }
    }

    /// Reads from a store that gives a value whole. One that does not fit is dropped, and read again once it does.
    pub async fn read<T>(&self, read: impl AsyncFn() -> T, size_of: impl Fn(&T) -> usize) -> T {
        let first = read().await;
        let size = size_of(&first);
        if self.try_fit(size) {
            return first;
        }
        drop(first);
        self.fit(size).await;
        read().await
    }
}
