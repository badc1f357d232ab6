//! Layers as plainly as they can be written. It shares no code with the Worker's.

use std::collections::BTreeMap;

use serde_json::Value;
use sha2::{Digest, Sha256};
use weir::time::Millis;

#[derive(Clone, Debug, PartialEq)]
pub struct Release {
    pub value: Value,
    pub percent: u64,
    pub at: Millis,
    pub is_guarded: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Layer {
    pub value: Option<Value>,
    pub release: Option<Release>,
}

#[derive(Clone, Debug)]
pub enum Change {
    Put(Value),
    Start(Release),
    Resize(u64),
    TakeBack,
    RollBack(Option<Value>),
    Delete,
}

/// By name. The schema is among them.
#[derive(Clone, Debug, Default)]
pub struct Layers(pub BTreeMap<String, Layer>);

pub fn is_in_share(layer: &str, shop: &str, percent: u64) -> bool {
    let hash = u64::from_le_bytes(Sha256::digest(format!("{layer}/{shop}"))[..8].try_into().unwrap());
    hash % 10_000 < percent * 100
}

fn merge(below: &mut Value, above: &Value) {
    match (below, above) {
        (Value::Object(below), Value::Object(above)) => {
            above.iter().for_each(|(key, value)| merge(below.entry(key).or_insert(Value::Null), value));
        }
        (below, above) => *below = above.clone(),
    }
}

impl Layer {
    fn whole_release(&self, now: Millis) -> Option<&Release> {
        self.release.as_ref().filter(|release| release.percent == 100 && release.at <= now)
    }

    pub fn in_force(&self, now: Millis) -> Option<Value> {
        self.whole_release(now)
            .filter(|release| !release.is_guarded)
            .map(|release| release.value.clone())
            .or(self.value.clone())
    }

    pub fn after(&self, name: &str, change: &Change, now: Millis) -> Self {
        let (value, release) = match change.clone() {
            Change::Put(value) => (
                Some(value),
                self.release.clone().filter(|_| name != "override" && self.whole_release(now).is_none()),
            ),
            Change::Start(release) => (self.in_force(now), Some(release)),
            Change::Resize(percent) => match self.release.clone() {
                Some(release) if percent == 100 && release.at <= now => (Some(release.value), None),
                release => (self.value.clone(), release.map(|release| Release { percent, ..release })),
            },
            Change::TakeBack => (self.value.clone(), None),
            Change::RollBack(value) => (value, None),
            Change::Delete => (None, None),
        };
        Self { value, release }
    }
}

impl Layers {
    pub fn get(&self, name: &str) -> Layer {
        self.0.get(name).cloned().unwrap_or_default()
    }

    pub fn has_schema(&self) -> bool {
        self.get("$schema").value.is_some()
    }

    /// The whole value of a shop that has `own`, and names the layers in its field `names`.
    pub fn whole(&self, shop: &str, own: &Value, now: Millis) -> Value {
        let of = |name: &str| {
            let Layer { value, release } = self.get(name);
            release
                .filter(|own| own.at <= now && is_in_share(name, shop, own.percent))
                .map(|own| own.value)
                .or(value)
        };
        let named = own["names"].as_array().unwrap().iter().map(|name| name.as_str().unwrap());
        let below = ["defaults"].into_iter().chain(named).filter_map(of);
        let mut whole = Value::Null;
        below.chain([own.clone()]).chain(of("override")).for_each(|value| merge(&mut whole, &value));
        whole
    }

    pub fn public(&self, shop: &str, own: &Value, now: Millis) -> Value {
        let mut whole = self.whole(shop, own, now);
        whole.as_object_mut().unwrap().remove("ipBlocking");
        whole
    }
}
