//! What an isolate does for the shared Meter, which cannot reach D1: it brings it the layers, and takes back the
//! releases that its guard has found failing. Any isolate will do, so nothing is lost with one that dies.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use futures_util::future::LocalBoxFuture;

use crate::backoff::Backoff;
use crate::fleet::Verdict;
use crate::layers::{Layers, Vintage};
use crate::stores::Backends;
use crate::time::{Millis, SECOND};

/// Between two tries to take a release back, so that a D1 that is down does not hold up every report.
const RETRY_PAUSE: Millis = 10 * SECOND;

/// Takes a release back in D1. The code that changes layers is on a higher floor than this.
pub type TakeBack = fn(Rc<Backends>, Verdict) -> LocalBoxFuture<'static, ()>;

pub struct Errands {
    backends: Rc<Backends>,
    take_back: TakeBack,
    is_meter_behind: Cell<bool>,
    verdicts: RefCell<Vec<Verdict>>,
    tried: Cell<Backoff>,
}

impl Errands {
    pub fn new(backends: Rc<Backends>, take_back: TakeBack) -> Self {
        let (is_meter_behind, verdicts, tried) = Default::default();
        Self { backends, take_back, is_meter_behind, verdicts, tried }
    }

    pub fn are_due(&self) -> bool {
        self.is_meter_behind.get()
            || (!self.verdicts.borrow().is_empty() && !self.tried.get().holds(self.backends.now()))
    }

    /// Notes that this isolate has changed the layers.
    pub fn note_change(&self) {
        self.is_meter_behind.set(true);
    }

    /// Takes in a receipt's part, and says whether the Meter's layers are behind this isolate's.
    pub fn hear(&self, theirs: Option<Vintage>, verdicts: Vec<Verdict>) -> bool {
        let is_behind =
            self.backends.layers.vintage().zip(theirs).is_some_and(|(own, theirs)| own.supersedes(theirs));
        self.is_meter_behind.set(is_behind);
        self.verdicts.replace(verdicts);
        is_behind
    }

    /// For a report that is being made.
    pub fn layers_for_meter(&self) -> Option<(Vintage, Layers)> {
        let known = Some(&self.backends.layers).filter(|_| self.is_meter_behind.take())?;
        known.vintage().zip(known.get().map(|layers| Layers::clone(&layers)))
    }

    pub async fn carry_out_verdicts(&self) {
        let now = self.backends.now();
        if self.verdicts.borrow().is_empty() || self.tried.get().holds(now) {
            return;
        }
        self.tried.set(Backoff::of(RETRY_PAUSE, now));
        let version = || self.backends.layers.get().map(|layers| layers.version);
        let earlier = version();
        for verdict in self.verdicts.take() {
            (self.take_back)(self.backends.clone(), verdict).await;
        }
        // The Meter announces a release as taken back once it sees it gone.
        self.is_meter_behind.update(|is_behind| is_behind || version() != earlier);
    }
}
