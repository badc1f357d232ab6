//! One request does the work and the others take its result.
//!
//! A request must never await another's future or channel: workerd cancels it as hung. So followers
//! poll plain data on their own timers, and a lease expires, since a cancelled leader never lets go.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use crate::stores::Backends;
use crate::time::{Millis, is_within};

/// Past this many at once, further leaders work without a lease.
const MOST_LEASES: usize = 2048;

pub struct Leases<T> {
    flights: Rc<RefCell<HashMap<String, Rc<Flight<T>>>>>,
    term: Millis,
}

pub struct Flight<T> {
    started_at: Millis,
    term: Millis,
    followers: Cell<u32>,
    is_over: Cell<bool>,
    result: RefCell<Option<T>>,
}

pub enum Turn<T> {
    Lead(Lease<T>),
    Follow(Rc<Flight<T>>),
}

/// Dropping it without a result sends the followers off to work for themselves.
pub struct Lease<T> {
    flights: Rc<RefCell<HashMap<String, Rc<Flight<T>>>>>,
    key: String,
    flight: Rc<Flight<T>>,
}

impl<T> Leases<T> {
    pub fn new(term: Millis) -> Self {
        Self { flights: Rc::default(), term }
    }

    /// The work that someone is at, if anyone is.
    pub fn under_way(&self, key: &str, now: Millis) -> Option<Rc<Flight<T>>> {
        self.flights.borrow().get(key).filter(|flight| flight.is_live(now)).cloned()
    }

    pub fn join(&self, key: &str, now: Millis) -> Turn<T> {
        if let Some(flight) = self.under_way(key, now) {
            return Turn::Follow(flight);
        }
        let mut flights = self.flights.borrow_mut();
        if flights.len() >= MOST_LEASES {
            flights.retain(|_, flight| flight.is_live(now));
        }
        let flight = Rc::new(Flight {
            started_at: now,
            term: self.term,
            followers: Cell::new(0),
            is_over: Cell::new(false),
            result: RefCell::new(None),
        });
        if flights.len() < MOST_LEASES {
            flights.insert(key.to_owned(), flight.clone());
        }
        Turn::Lead(Lease { flights: self.flights.clone(), key: key.to_owned(), flight })
    }

    /// The lease, unless someone else is at this work already.
    pub fn try_lead(&self, key: &str, now: Millis) -> Option<Lease<T>> {
        match self.join(key, now) {
            Turn::Lead(lease) => Some(lease),
            Turn::Follow(_) => None,
        }
    }
}

impl<T> Flight<T> {
    pub fn started_at(&self) -> Millis {
        self.started_at
    }

    fn is_live(&self, now: Millis) -> bool {
        !self.is_over.get() && is_within(self.started_at, self.term, now)
    }
}

impl<T: Clone> Flight<T> {
    /// `None` if the leader had nothing to share, or its lease ran out. `part` is what the leader waits for.
    pub async fn wait(&self, backends: &Backends, part: &'static str) -> Option<T> {
        self.followers.set(self.followers.get() + 1);
        let came_at = backends.now();
        backends.wait_for(self.term, || !self.is_live(backends.now())).await;
        backends.note_wait(part, came_at);
        self.result.borrow().clone()
    }
}

impl<T> Lease<T> {
    pub fn followers(&self) -> u32 {
        self.flight.followers.get()
    }

    pub fn share(self, result: T) {
        *self.flight.result.borrow_mut() = Some(result);
    }
}

impl<T> Drop for Lease<T> {
    fn drop(&mut self) {
        self.flight.is_over.set(true);
        let mut flights = self.flights.borrow_mut();
        if flights.get(&self.key).is_some_and(|flight| Rc::ptr_eq(flight, &self.flight)) {
            flights.remove(&self.key);
        }
    }
}
