//! Bounds the bytes of all the bodies that an isolate is reading for the cache at once.

use std::cell::Cell;

use bytes::Bytes;

use crate::http::{Body, ReadFailure};

const MOST_BYTES: usize = 24 << 20;

#[derive(Default)]
pub struct Ration {
    in_use: Cell<usize>,
}

/// One body's part of the ration, given back when it is dropped.
struct Share<'a> {
    ration: &'a Ration,
    bytes: usize,
}

impl Share<'_> {
    /// Says whether the ration holds. A body that is alone always fits.
    fn grow_to(&mut self, bytes: usize) -> bool {
        let in_use = self.ration.in_use.get() - self.bytes + bytes;
        self.ration.in_use.set(in_use);
        self.bytes = bytes;
        in_use <= MOST_BYTES.max(bytes)
    }
}

impl Drop for Share<'_> {
    fn drop(&mut self) {
        self.grow_to(0);
    }
}

impl Ration {
    pub async fn read(&self, body: Body, declared: Option<u64>, limit: usize) -> Result<Bytes, ReadFailure> {
        let mut share = Share { ration: self, bytes: 0 };
        body.read_while(declared, limit, |bytes| share.grow_to(bytes)).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_fits_alone_or_within_what_the_others_leave() {
        let ration = Ration::default();
        let share = || Share { ration: &ration, bytes: 0 };
        let (mut first, mut second) = (share(), share());
        assert!(first.grow_to(MOST_BYTES + 1));
        assert!(!second.grow_to(1));
        drop(first);
        assert!(second.grow_to(MOST_BYTES - 1) && share().grow_to(1) && !share().grow_to(2));
    }
}
