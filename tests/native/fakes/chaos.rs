//! Seeded delays and failures around every call that leaves an isolate.

use std::cell::{Cell, RefCell};
use std::future::pending;
use std::rc::Rc;

use futures_channel::oneshot;
use weir::failure::Fault;
use weir::time::Millis;

use super::Clock;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Kv,
    Edge,
    D1,
    Gate,
    Meter,
    Origin,
    R2,
    /// The calls to a Gate that read or write a page.
    Reserve,
}

pub const PARTS: [Part; 8] =
    [Part::Kv, Part::Edge, Part::D1, Part::Gate, Part::Meter, Part::Origin, Part::R2, Part::Reserve];

pub struct Chaos {
    clock: Rc<Clock>,
    pub random: RefCell<fastrand::Rng>,
    /// The longest ordinary delay, each way. With none, calls are answered on the spot.
    pub latency: Cell<Millis>,
    /// What a far call takes there and back, in place of `latency`, if it is not zero.
    pub far_trip: Cell<Millis>,
    /// What the origin or Postgres takes to answer as of a call's arrival, if it is not zero.
    pub origin_time: Cell<Millis>,
    /// So many of the next calls to D1 are never answered.
    pub lost_queries: Cell<u32>,
    /// By part, the share of calls that go wrong.
    rates: [Cell<f64>; PARTS.len()],
    /// By part, until when a call that went wrong may still be felt.
    felt_until: [Cell<Millis>; PARTS.len()],
}

impl Chaos {
    pub fn new(clock: Rc<Clock>, seed: u64) -> Self {
        Self {
            clock,
            random: fastrand::Rng::with_seed(seed).into(),
            latency: 0.into(),
            far_trip: 0.into(),
            origin_time: 0.into(),
            lost_queries: 0.into(),
            rates: Default::default(),
            felt_until: Default::default(),
        }
    }

    pub fn below(&self, limit: u64) -> u64 {
        self.random.borrow_mut().u64(..limit.max(1))
    }

    pub fn one_in(&self, cases: u64) -> bool {
        self.below(cases) == 0
    }

    pub fn pick<T: Copy>(&self, options: &[T]) -> T {
        options[self.below(options.len() as u64) as usize]
    }

    pub fn set_rate(&self, part: Part, rate: f64) {
        self.rates[part as usize].set(rate);
    }

    pub fn has_troubled(&self, part: Part, since: Millis) -> bool {
        self.felt_until[part as usize].get() >= since
    }

    /// Says whether this call goes wrong.
    pub fn strikes(&self, part: Part) -> bool {
        let strikes = self.random.borrow_mut().f64() < self.rates[part as usize].get();
        if strikes {
            // The longest deadline, and the longest pause or back-off after it.
            let felt_for = match part {
                Part::Origin => 75_000,
                Part::R2 | Part::Reserve => 15_000,
                _ => 8_000,
            };
            self.felt_until[part as usize].set(self.clock.now() + felt_for);
        }
        strikes
    }

    /// `action` runs apart from its caller, so it may take effect after the caller has given up.
    pub async fn call<T: 'static>(
        &self,
        part: Part,
        is_far: bool,
        action: impl FnOnce() -> Result<T, Fault> + 'static,
    ) -> Result<T, Fault> {
        let trouble = self.strikes(part).then(|| self.below(6));
        let latency = self.latency.get();
        let far_trip = if is_far { self.far_trip.get() } else { 0 };
        let origin_time = if part == Part::Origin { self.origin_time.get() } else { 0 };
        if trouble.is_none() && latency == 0 && far_trip == 0 && origin_time == 0 {
            return action();
        }
        let (there, back) = match trouble {
            Some(0) => return Err(Fault::of("injected failure")),
            Some(1) => return pending().await,
            Some(2) => (self.below(12_000), 0),
            Some(3) => (0, self.below(12_000)),
            None if origin_time > 0 => (0, origin_time),
            None if far_trip > 0 => (far_trip / 2, far_trip / 2),
            // Slow but inside its timeout, so that fills are often open across a purge.
            None if part == Part::Origin && self.below(3) == 0 => (self.below(latency), self.below(8000)),
            _ => (self.below(latency), self.below(latency)),
        };
        let (reply, replied) = oneshot::channel();
        let clock = self.clock.clone();
        self.clock.spawn(async move {
            clock.sleep(there).await;
            let result = action();
            clock.sleep(back).await;
            drop(reply.send(result));
        });
        match (replied.await, trouble) {
            (_, Some(4)) => Err(Fault::of("injected failure after it took effect")),
            (Ok(result), None | Some(2 | 3)) => result,
            _ => pending().await,
        }
    }
}
