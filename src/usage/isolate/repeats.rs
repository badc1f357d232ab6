use std::cell::Cell;

use crate::time::Millis;

/// Keyless memory hits of one record within about a second, counted as cheaply as can be. The
/// reporter collects them, and closes the count as it does.
pub struct Repeats {
    pub(super) shop: String,
    pub(super) at: Millis,
    body_bytes: u64,
    answers: Cell<u64>,
    with_body: Cell<u64>,
    is_open: Cell<bool>,
}

impl Repeats {
    pub(super) fn new(shop: &str, body_bytes: u64, at: Millis) -> Self {
        Self {
            shop: shop.to_owned(),
            at,
            body_bytes,
            answers: Cell::new(0),
            with_body: Cell::new(0),
            is_open: Cell::new(true),
        }
    }

    pub fn is_open(&self) -> bool {
        self.is_open.get()
    }

    pub fn count(&self, has_body: bool) {
        self.answers.set(self.answers.get() + 1);
        if has_body {
            self.with_body.set(self.with_body.get() + 1);
        }
    }

    /// Gives the answers and their bytes.
    pub(super) fn close(&self) -> (u64, u64) {
        self.is_open.set(false);
        (self.answers.get(), self.with_body.get() * self.body_bytes)
    }
}
