//! What the scenario knows: every state that the layers have been in, and every value that each shop has been given.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use serde_json::{Value, json};
use weir::time::{Millis, NEVER, SECOND};

use super::model::{Change, Layer, Layers, Release};
use crate::fakes::World;
use crate::simulation::Answers;

pub const SHOPS: usize = 40;
/// The first so many are fetched, and the rest are pushed.
pub const FETCHED: usize = 3;
/// An isolate's clock is off by up to this.
const SKEW: Millis = 3 * SECOND;

/// A state of the layers, and the time by which it had ended.
pub struct Era {
    pub layers: Layers,
    pub until: Millis,
}

pub struct Fleet {
    pub world: Rc<World>,
    pub is_calm: bool,
    pub eras: RefCell<Vec<Era>>,
    /// The last row of `layers` that has been checked.
    serial: Cell<u64>,
    /// The change that is under way, and when it was sent.
    pub pending: RefCell<Option<(&'static str, Change, Millis)>>,
    /// One admin's operation runs at a time, so that the order of changes is known.
    pub is_busy: Cell<bool>,
    /// By shop, oldest first. The last is what a fetched shop's origin gives.
    pub owns: RefCell<Vec<Vec<Value>>>,
    /// Each shop's number with a value that its storefronts have said works.
    pub reported: RefCell<BTreeSet<(usize, String)>>,
    pub turns: Cell<u64>,
    pub answers: RefCell<Answers>,
}

pub fn name_of(shop: usize) -> String {
    format!("s{shop}.test")
}

impl Fleet {
    pub fn new(world: Rc<World>, is_calm: bool) -> Self {
        Self {
            world,
            is_calm,
            eras: vec![Era { layers: Layers::default(), until: NEVER }].into(),
            serial: 0.into(),
            pending: None.into(),
            is_busy: false.into(),
            owns: vec![vec![json!({ "own": 0, "names": ["basic"] })]; SHOPS].into(),
            reported: RefCell::default(),
            turns: 0.into(),
            answers: RefCell::default(),
        }
    }

    pub fn count(&self, kind: &str) {
        *self.answers.borrow_mut().entry(kind.to_owned()).or_default() += 1;
    }

    pub fn turn(&self) -> u64 {
        self.turns.replace(self.turns.get() + 1) + 1
    }

    /// Every moment that an isolate's clock may have shown in a stretch, as far as a timed release can tell.
    pub fn moments(&self, from: Millis, until: Millis) -> Vec<Millis> {
        let skew = if self.is_calm { 0 } else { SKEW };
        let eras = self.eras.borrow();
        let starts = eras
            .iter()
            .flat_map(|era| era.layers.0.values())
            .filter_map(|layer| Some(layer.release.as_ref()?.at));
        let moments = starts.filter(|at| (from - skew..=until + skew).contains(at)).chain([from - skew]);
        BTreeSet::from_iter(moments).into_iter().collect()
    }

    /// The layers as D1 has them. Each revision that is new must be what the model makes of the change that is
    /// under way, or the guard taking back a guarded release that breaks storefronts.
    pub fn layers(&self) -> Layers {
        let sql = format!(
            "SELECT json_array(serial, name, author, json(value), json(release)) FROM layers WHERE serial > {} ORDER BY serial",
            self.serial.get()
        );
        let mut layers = self.eras.borrow().last().unwrap().layers.clone();
        for row in self.world.database.texts(&sql) {
            let (serial, name, author, value, release): (u64, String, String, Option<Value>, Option<Value>) =
                serde_json::from_str(&row).unwrap();
            let release = release.map(|own| Release {
                value: serde_json::from_str(own["value"].as_str().unwrap()).unwrap(),
                percent: own["share"].as_u64().unwrap() / 100,
                at: own["starts_at"].as_u64().unwrap(),
                is_guarded: own["is_guarded"] == true,
            });
            let (before, after, now) = (layers.get(&name), Layer { value, release }, self.world.clock.now());
            if author == "guard" {
                let release = before.release.as_ref().unwrap();
                assert!(release.is_guarded && name != "override", "the guard may not touch {before:?}");
                assert_eq!(after, Layer { release: None, ..before.clone() }, "the guard only moves back");
                assert!(self.is_ever_bad(), "nothing has failed");
                self.count("taken back by the guard");
            } else {
                let (changed, change, sent_at) =
                    self.pending.borrow().clone().expect("a change is under way");
                let is_modelled = |at| before.after(&name, &change, at) == after;
                assert!(
                    changed == name && self.moments(sent_at, now).into_iter().any(is_modelled),
                    "{change:?}: {before:?} {after:?}"
                );
            }
            layers.0.insert(name, after);
            self.serial.set(serial);
            let mut eras = self.eras.borrow_mut();
            eras.last_mut().unwrap().until = now;
            eras.push(Era { layers: layers.clone(), until: NEVER });
        }
        layers
    }

    fn is_ever_bad(&self) -> bool {
        let is_bad = |layer: &Layer| {
            layer.value.iter().chain(layer.release.iter().map(|own| &own.value)).any(|own| own["bad"] == true)
        };
        self.eras.borrow().iter().any(|era| era.layers.0.values().any(is_bad))
    }
}
