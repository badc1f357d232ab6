//! What one request has cost so far, its background work included, and what its answer has waited for.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::Rc;

use futures_channel::oneshot;
use futures_util::FutureExt;

use crate::time::Millis;

/// The platform limits these for each invocation.
#[derive(Default)]
pub struct Costs {
    pub queries: Cell<u32>,
    /// Of bodies that were read or written whole. They stand for CPU time, which a Worker cannot read.
    pub bytes: Cell<usize>,
}

#[derive(Clone, Copy)]
struct Wait {
    part: &'static str,
    total: Millis,
    /// The latest stretch without a break.
    from: Millis,
    until: Millis,
}

/// For each store, in the order in which they first answered. Calls side by side count once.
#[derive(Default)]
pub struct Waits(RefCell<Vec<Wait>>);

impl Waits {
    pub fn add(&self, part: &'static str, from: Millis, until: Millis) {
        let (mut waits, total) = (self.0.borrow_mut(), until.saturating_sub(from));
        match waits.iter_mut().find(|wait| wait.part == part) {
            Some(wait) if from <= wait.until && until >= wait.from => {
                wait.total += wait.from.saturating_sub(from) + until.saturating_sub(wait.until);
                (wait.from, wait.until) = (wait.from.min(from), wait.until.max(until));
            }
            Some(wait) => *wait = Wait { part, total: wait.total + total, from, until },
            None => waits.push(Wait { part, total, from, until }),
        }
    }

    /// As `Server-Timing` has them.
    pub fn to_header(&self) -> Option<String> {
        let waits = self.0.borrow();
        let metrics = waits.iter().map(|Wait { part, total, .. }| format!("{part};dur={total}"));
        (!waits.is_empty()).then(|| Vec::from_iter(metrics).join(", "))
    }
}

/// A request's own work, or one piece of its background work.
#[derive(Default)]
pub struct Task {
    pub costs: Rc<Costs>,
    pub waits: Waits,
}

/// The task that is being polled.
#[derive(Clone, Default)]
pub struct Current(Rc<RefCell<Option<Rc<Task>>>>);

impl Current {
    pub fn get(&self) -> Option<Rc<Task>> {
        self.0.borrow().clone()
    }

    /// A task whose costs are the current request's, and whose waits are not.
    pub fn branch(&self) -> Rc<Task> {
        let costs = self.get().map(|task| task.costs.clone()).unwrap_or_default();
        Rc::new(Task { costs, waits: Waits::default() })
    }

    /// Not an `async fn`, whose future would hold `work` twice over.
    pub fn run<T>(
        self,
        task: Rc<Task>,
        mut work: impl Future<Output = T> + Unpin,
    ) -> impl Future<Output = T> {
        poll_fn(move |context| {
            let outer = self.0.replace(Some(task.clone()));
            let poll = work.poll_unpin(context);
            self.0.replace(outer);
            poll
        })
    }
}

/// Work that finishes whether or not it is awaited. Only the request that started it may await it.
pub struct Started<T> {
    pub(super) result: oneshot::Receiver<T>,
    pub(super) task: Rc<Task>,
    pub(super) current: Current,
}

impl<T> Started<T> {
    /// What the work has waited for, its request has now waited for too.
    pub async fn finish(self) -> Option<T> {
        let result = self.result.await.ok();
        if let Some(awaiting) = self.current.get() {
            for Wait { part, total, until, .. } in self.task.waits.0.take() {
                awaiting.waits.add(part, until.saturating_sub(total), until);
            }
        }
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn calls_side_by_side_count_once_and_calls_in_turn_add_up() {
        let waits = Waits::default();
        for (part, from, until) in [("edge", 50, 100), ("edge", 0, 300), ("d1", 0, 200), ("d1", 400, 600)] {
            waits.add(part, from, until);
        }
        assert_eq!(waits.to_header().unwrap(), "edge;dur=300, d1;dur=400");
    }
}
