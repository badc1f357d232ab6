//! What an isolate knows of the layers. They come with every answer of D1's, so they are as current as its purges are.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::log_state::{LogState, Restoring};
use crate::backoff::Backoff;
use crate::cache::Seq;
use crate::failure::Fault;
use crate::layers::{Layers, Vintage};
use crate::sql::Row;
use crate::time::Millis;

struct Known {
    layers: Rc<Layers>,
    /// The newest purge as of D1's last word on them, and when that was asked for. `None` for the Meter's copy.
    confirmed: Option<(Seq, Millis)>,
}

#[derive(Default)]
pub struct KnownLayers {
    known: RefCell<Option<Known>>,
    are_awaited: Cell<bool>,
    /// Holds after D1 was found to lack the table, so that not every query is sent twice.
    pub(super) unmigrated: Cell<Backoff>,
    /// Holds after the Meter has failed to give its copy.
    pub(super) meter_failed: Cell<Backoff>,
}

impl KnownLayers {
    /// `None` until D1 or the Meter has answered.
    pub fn get(&self) -> Option<Rc<Layers>> {
        self.known.borrow().as_ref().map(|known| known.layers.clone())
    }

    /// For a caller whom D1 has just answered.
    pub fn after_query(&self) -> Result<Rc<Layers>, Fault> {
        self.get().ok_or_else(|| Fault::of("the layers cannot be read"))
    }

    /// Whether a restore is bringing them back, so that D1 has only some.
    pub fn are_awaited(&self) -> bool {
        self.are_awaited.get()
    }

    /// `None` unless D1 has given them all.
    pub fn vintage(&self) -> Option<Vintage> {
        let known = self.known.borrow();
        let Known { layers, confirmed } = known.as_ref().filter(|_| !self.are_awaited())?;
        confirmed.map(|(_, seen_at)| Vintage { version: layers.version, seen_at })
    }

    /// Takes in an answer to `LogState::select`, which was given the version of `held`. Answers may come in any order.
    pub(super) fn absorb(&self, row: &Row, state: &LogState, held: Option<Rc<Layers>>, asked_at: Millis) {
        let mut known = self.known.borrow_mut();
        if known.as_ref().and_then(|known| known.confirmed).is_some_and(|(head, _)| head > state.head) {
            return;
        }
        // Before the migration there is no such column, and no layer.
        let version = row.number("layers_version");
        if version.is_some() {
            self.unmigrated.take();
        }
        let version = version.unwrap_or(0);
        let is_same = |layers: &Rc<Layers>| layers.version == version;
        let unchanged = known.take().map(|known| known.layers).filter(is_same).or(held.filter(is_same));
        let layers = unchanged.or_else(|| {
            let all = if version == 0 { Vec::new() } else { row.json("layers")? };
            Some(Rc::new(Layers { version, all }))
        });
        *known = layers.map(|layers| Known { layers, confirmed: Some((state.head, asked_at)) });
        self.are_awaited
            .set(state.restoring == Restoring::Essentials && row.number("layers_awaited") > Some(0));
    }

    /// Takes the Meter's copy, unless D1 has answered meanwhile.
    pub(super) fn fall_back_on(&self, layers: Layers) {
        self.known.borrow_mut().get_or_insert(Known { layers: Rc::new(layers), confirmed: None });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_that_a_later_one_overtook_changes_nothing() {
        let known = KnownLayers::default();
        for (head, version) in [(8_u64, 2), (7, 0)] {
            let numbers = [("head", head), ("floor", 0), ("layers_version", version)];
            let mut row = Row(Vec::from_iter(numbers.map(|(name, number)| (name.into(), number.into()))));
            row.0.push(("layers".into(), crate::sql::Value::Text("[]".into())));
            known.absorb(&row, &LogState::from_row(&row).unwrap(), None, 0);
        }
        assert_eq!(known.get().unwrap().version, 2);
    }
}
