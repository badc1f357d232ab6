//! An isolate's count of one kind of rows, since its last report.

/// Rows that are booked and not used stay in hand for the next write, until a report releases them.
#[derive(Clone, Copy, Default)]
pub struct Tab {
    booked: u64,
    used: u64,
    under_way: u64,
    unheard: u64,
}

impl Tab {
    /// The rows that no booking would cover, with `more` of them taken.
    pub fn unbooked(self, more: u64) -> u64 {
        (self.used + self.under_way + more).saturating_sub(self.booked)
    }

    /// The unbooked rows that have gone into a report which has had no answer.
    pub fn unheard(self) -> u64 {
        self.unheard
    }

    /// All the rows that the account may not know of, with `more` of them taken.
    pub fn uncounted(self, more: u64) -> u64 {
        self.unbooked(more) + self.unheard
    }

    pub fn book(&mut self, rows: u64) {
        self.booked += rows;
    }

    pub fn begin(&mut self, rows: u64) {
        self.under_way += rows;
    }

    /// Ends a write that began with `rows`. If it is not known what it `used`, its booking is never released.
    pub fn end(&mut self, rows: u64, used: Option<u64>) {
        self.under_way = self.under_way.saturating_sub(rows);
        match used {
            Some(used) => self.used += used,
            None => self.booked = self.booked.saturating_sub(rows),
        }
    }

    /// For a report: gives the rows that were used, and those whose booking is over. Only writes under way keep theirs.
    pub fn close(&mut self) -> (u64, u64) {
        self.unheard += self.unbooked(0);
        let released = self.booked.saturating_sub(self.under_way);
        self.booked -= released;
        (std::mem::take(&mut self.used), released)
    }

    /// The account has answered the report.
    pub fn confirm(&mut self) {
        self.unheard = 0;
    }
}
