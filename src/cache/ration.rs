//! Bounds the bytes of all the pages and records that an isolate is taking into the cache at once.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};

use crate::time::{MINUTE, Millis, is_within};

const MOST_BYTES: usize = 24 << 20;
/// For how long a portion counts after it last grew. A request that the runtime cancels never drops its own.
const TERM: Millis = MINUTE;

/// The memory that an isolate allows for bodies on their way in.
#[derive(Default)]
pub struct Ration {
    portions: RefCell<Vec<Weak<Portion>>>,
}

/// One body's part of the ration, given back when it is dropped.
#[derive(Default)]
pub struct Portion {
    bytes: Cell<usize>,
    taken_at: Cell<Millis>,
}

impl Portion {
    /// How much of the ration it holds.
    pub fn bytes(&self) -> usize {
        self.bytes.get()
    }
}

impl Ration {
    /// Makes the portion this large if the others leave room, and says whether they do. One that is alone always fits.
    pub fn try_take(&self, portion: &Rc<Portion>, bytes: usize, now: Millis) -> bool {
        let others: usize = {
            let portions = self.portions.borrow();
            let live = portions.iter().filter_map(Weak::upgrade);
            let counted = live
                .filter(|other| !Rc::ptr_eq(other, portion) && is_within(other.taken_at.get(), TERM, now));
            counted.map(|other| other.bytes()).sum()
        };
        let fits = others + bytes <= MOST_BYTES.max(bytes);
        if fits {
            self.take(portion, bytes, now);
        }
        fits
    }

    /// Makes the portion this large, whether or not there is room.
    pub fn take(&self, portion: &Rc<Portion>, bytes: usize, now: Millis) {
        portion.bytes.set(bytes);
        portion.taken_at.set(now);
        let mut portions = self.portions.borrow_mut();
        portions.retain(|other| {
            other.upgrade().is_some_and(|other| {
                !Rc::ptr_eq(&other, portion) && is_within(other.taken_at.get(), TERM, now)
            })
        });
        portions.push(Rc::downgrade(portion));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_fits_alone_or_within_what_the_others_leave() {
        let ration = Ration::default();
        let fits = |portion: &Rc<Portion>, bytes| ration.try_take(portion, bytes, 0);
        let (first, second) = (Rc::default(), Rc::default());
        assert!(fits(&first, MOST_BYTES + 1));
        assert!(!fits(&second, 1));
        drop(first);
        assert!(fits(&second, MOST_BYTES - 1) && fits(&Rc::default(), 1) && !fits(&Rc::default(), 2));
    }

    #[test]
    fn a_portion_that_is_never_dropped_stops_counting() {
        let (ration, abandoned) = (Ration::default(), Rc::default());
        ration.take(&abandoned, MOST_BYTES, 0);
        assert_eq!([TERM - 1, TERM].map(|now| ration.try_take(&Rc::default(), 1, now)), [false, true]);
    }
}
