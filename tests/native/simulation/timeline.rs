//! A model's states in the order in which they held, and which of them a read may see.

use std::cell::RefCell;

use weir::time::Millis;

use super::weather::PURGE_BOUND;

pub type Name = &'static str;

struct Change<State> {
    state: State,
    /// The records whose earlier values may not even be served as stale.
    firm: Vec<Name>,
    acknowledged_at: Option<Millis>,
}

/// The backend makes one change at a time, so its states are in a line.
pub struct Timeline<State>(RefCell<Vec<Change<State>>>);

impl<State: Default> Default for Timeline<State> {
    fn default() -> Self {
        Self(vec![Change { state: State::default(), firm: Vec::new(), acknowledged_at: Some(0) }].into())
    }
}

impl<State: Clone> Timeline<State> {
    pub fn latest(&self) -> State {
        self.0.borrow().last().unwrap().state.clone()
    }

    pub fn begin(&self, state: State, firm: &[Name]) {
        self.0.borrow_mut().push(Change { state, firm: firm.to_vec(), acknowledged_at: None });
    }

    pub fn acknowledge(&self, now: Millis) {
        self.0.borrow_mut().last_mut().unwrap().acknowledged_at = Some(now);
    }

    /// The states that a read that started at this time may see as fresh.
    pub fn current(&self, started_at: Millis) -> Vec<State> {
        self.since(started_at, |_| true)
    }

    /// Those from which it may see this record as stale.
    pub fn bearable(&self, started_at: Millis, id: Name) -> Vec<State> {
        self.since(started_at, |change| change.firm.contains(&id))
    }

    pub fn all(&self) -> Vec<State> {
        self.since(0, |_| false)
    }

    fn since(&self, started_at: Millis, counts: impl Fn(&Change<State>) -> bool) -> Vec<State> {
        let changes = self.0.borrow();
        let binds = |change: &Change<State>| {
            counts(change) && change.acknowledged_at.is_some_and(|at| at + PURGE_BOUND < started_at)
        };
        changes[changes.iter().rposition(binds).unwrap_or(0)..]
            .iter()
            .map(|change| change.state.clone())
            .collect()
    }
}
