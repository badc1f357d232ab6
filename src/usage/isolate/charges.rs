//! An isolate's side of the advances: which of its charges may have counted a request in the buffer, so
//! that the report which has that request can say so.

use crate::usage::protocol::Cover;

/// Only a cancelled request leaves one open for long.
const MOST_OPEN: usize = 1024;

#[derive(Default)]
pub struct Charges {
    made: u64,
    /// Those whose requests are not in the tally yet, oldest first.
    open: Vec<Cover>,
    covered: Vec<Cover>,
}

impl Charges {
    /// Gives the charge's number.
    pub fn open(&mut self, key: &str) -> u64 {
        self.made += 1;
        if self.open.len() >= MOST_OPEN {
            self.open.remove(0);
        }
        self.open.push(Cover { number: self.made, key: key.to_owned(), is_advanced: false });
        self.made
    }

    /// Notes whether the buffer counted the request. A charge that got no answer is left as it is.
    pub fn close(&mut self, number: u64, is_advanced: bool) {
        for charges in [&mut self.open, &mut self.covered] {
            charges.retain(|charge| is_advanced || charge.number != number);
        }
        self.open
            .iter_mut()
            .filter(|charge| charge.number == number)
            .for_each(|charge| charge.is_advanced = true);
    }

    /// For a request of `key` that goes into the tally. Says whether the buffer has counted it already.
    pub fn cover(&mut self, key: &str) -> bool {
        let charge = self.take_oldest(key);
        let is_advanced = charge.as_ref().is_some_and(|charge| charge.is_advanced);
        charge.into_iter().for_each(|charge| self.add_cover(charge));
        is_advanced
    }

    /// A key's open charges are all alike, so it does not matter which of them was whose.
    pub fn take_oldest(&mut self, key: &str) -> Option<Cover> {
        self.open.iter().position(|charge| charge.key == key).map(|place| self.open.remove(place))
    }

    pub fn add_cover(&mut self, cover: Cover) {
        self.covered.extend((self.covered.len() < MOST_OPEN).then_some(cover));
    }

    pub fn made(&self) -> u64 {
        self.made
    }

    pub fn take_covers(&mut self) -> Vec<Cover> {
        std::mem::take(&mut self.covered)
    }
}
