//! The layers that apply to one record at one moment, and what they make of its value.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh64::xxh64;

use super::document::Document;
use super::layer::{DEFAULTS, Layer, OVERRIDE, is_for_all};
use super::merge::{self, Given};
use super::schema::{Schema, Violation};
use super::set::Layers;
use crate::names::Tag;
use crate::time::Millis;

/// What decides a record's layers.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub collection: &'a str,
    /// Among them are the names of its own layers, in their order.
    pub tags: &'a [Tag],
    /// What a release's share goes by: its shop, or with none, its id.
    pub owner: &'a str,
}

impl<'a> Subject<'a> {
    pub fn named(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.tags.iter().filter_map(Tag::layer_name).filter(|name| !is_for_all(name))
    }
}

/// The side of a guarded release that a shop is on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Arm {
    pub release: u64,
    pub is_in: bool,
    /// The `Stack::mark` that the shop has without the release.
    pub old_mark: Option<String>,
}

/// One layer's value for a record.
pub struct Applied<'a> {
    pub name: &'a str,
    pub value: &'a Document,
    /// Whether that is its release's value.
    pub is_release: bool,
}

#[derive(Default)]
pub struct Stack<'a> {
    /// The lowest first. The record's own value lies above all but the override.
    pub applied: Vec<Applied<'a>>,
    /// The layers that the record names, and that have no value for it.
    pub missing: Vec<&'a str>,
    /// Those of its layers that have a guarded release out, whether or not the record gets it.
    guarded: Vec<&'a Layer>,
}

impl<'a> Stack<'a> {
    pub fn of(
        layers: &'a Layers,
        subject @ Subject { collection, owner, .. }: Subject<'a>,
        now: Millis,
    ) -> Self {
        let mut stack = Self::default();
        for name in [DEFAULTS].into_iter().chain(subject.named()).chain([OVERRIDE]) {
            match layers.find(collection, name).and_then(|layer| stack.choose(layer, owner, now)) {
                Some(applied) => stack.applied.push(applied),
                None if is_for_all(name) => {}
                None => stack.missing.push(name),
            }
        }
        stack
    }

    fn choose(&mut self, layer: &'a Layer, owner: &str, now: Millis) -> Option<Applied<'a>> {
        let started = layer.release.as_ref().filter(|release| release.has_started(now));
        let own = started.filter(|release| release.share.includes(&layer.name, owner));
        self.guarded.extend(started.is_some_and(|release| release.is_guarded).then_some(layer));
        let value = own.map(|release| &release.value).or(layer.value.as_ref())?;
        Some(Applied { name: &layer.name, value, is_release: own.is_some() })
    }

    /// How much a merge reads of the layers.
    pub fn bytes(&self) -> u64 {
        self.applied.iter().map(|each| each.value.text().len() as u64).sum()
    }

    /// Whether both make the same of any record.
    pub fn has_values_of(&self, other: &Self) -> bool {
        let values =
            |stack: &'_ Self| Vec::from_iter(stack.applied.iter().map(|each| (each.name, each.value)));
        values(self) == values(other)
    }

    fn around<'b>(&'b self, own: &'b Document) -> Vec<Given<'b>> {
        let mut given = Vec::from_iter(
            self.applied.iter().map(|each| Given { layer: Some(each.name), value: each.value }),
        );
        let below = self.applied.iter().take_while(|each| each.name != OVERRIDE).count();
        given.insert(below, Given { layer: None, value: own });
        // Only an object is merged.
        given.retain(|each| each.layer.is_none() || own.is_object());
        given
    }

    /// The whole value, as compact JSON.
    pub fn merge(&self, own: &Document) -> String {
        written(&self.around(own))
    }

    /// One field of that.
    pub fn merge_field(&self, own: &Document, name: &str) -> Option<String> {
        Some(merge::field(&self.around(own), name))
            .filter(|given| !given.is_empty())
            .map(|given| written(&given))
    }

    /// The pointers of the whole value's first `most` fields, each with its layer. The record's own have none.
    pub fn givers<'b>(&'b self, own: &'b Document, most: usize) -> Vec<(String, Option<&'b str>)> {
        let mut found = Vec::new();
        merge::list_givers(&self.around(own), "", most, &mut found);
        found
    }

    /// A few characters that change with the layers' values. `None` if those are all empty.
    pub fn mark(&self) -> Option<String> {
        mark_of(self.applied.iter().map(|each| (each.name, each.value)))
    }

    /// The record's side of each guarded release.
    pub fn arms(&self) -> Vec<Arm> {
        let arm = |layer: &&Layer| {
            let release = layer.release.as_ref()?;
            let is_in = self.applied.iter().any(|each| each.name == layer.name && each.is_release);
            let without = self.applied.iter().filter_map(|each| {
                Some((each.name, if each.name == layer.name { layer.value.as_ref()? } else { each.value }))
            });
            Some(Arm { release: release.id, is_in, old_mark: mark_of(without) })
        };
        self.guarded.iter().filter_map(arm).collect()
    }

    /// Where the whole value breaks the schema, or would once the override is lifted.
    pub fn violations(&self, own: &Document, schema: &Schema) -> Vec<Violation> {
        let given = self.around(own);
        let whole = blamed(&given, schema);
        let [below @ .., Given { layer: Some(OVERRIDE), .. }] = &given[..] else { return whole };
        // A field that only the override supplies is not missed, since the record is served with it.
        let mut found = blamed(below, schema);
        found.retain(|each| {
            merge::giver(below, &each.pointer).is_some() || whole.iter().any(|own| own.is_like(each))
        });
        let added = whole.into_iter().filter(|each| !found.iter().any(|own| own.is_like(each)));
        let added = Vec::from_iter(added.map(|each| Violation { is_of_override: true, ..each }));
        [found, added].concat()
    }
}

fn mark_of<'a>(values: impl Iterator<Item = (&'a str, &'a Document)>) -> Option<String> {
    let values = values.filter(|(_, value)| value.text() != "{}");
    let text = String::from_iter(
        values.flat_map(|(name, value)| [value.text(), if name == OVERRIDE { "!" } else { "," }]),
    );
    (!text.is_empty()).then(|| format!("{:08x}", xxh64(text.as_bytes(), 0) as u32))
}

impl Layer {
    /// Where a value of this layer breaks the schema by itself, whichever record it is merged with.
    pub fn violations(&self, value: &Document, schema: &Schema) -> Vec<Violation> {
        let found = blamed(&[Given { layer: Some(&self.name), value }], schema);
        found.into_iter().filter(|each| each.is_certain).collect()
    }
}

fn written(given: &[Given]) -> String {
    let mut text = String::new();
    merge::write(given, &mut text);
    text
}

/// The merged value's violations, each with the layer that gave the field.
fn blamed(given: &[Given], schema: &Schema) -> Vec<Violation> {
    let blame = |each: Violation| {
        // An object may be many layers' work.
        let giver =
            merge::giver(given, &each.pointer).filter(|giver| each.is_certain || !giver.value.is_object());
        Violation { layer: giver.and_then(|giver| giver.layer).map(str::to_owned), ..each }
    };
    schema.violations(&written(given)).into_iter().map(blame).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const SCHEMA: &str = r#"{"type":"object","required":["on"],"additionalProperties":false,
        "properties":{"on":{"type":"boolean"},"limit":{"type":"integer"},"plan":{}},
        "if":{"properties":{"plan":{"const":"free"}}},"then":{"properties":{"limit":{"maximum":5}}}}"#;

    fn layer(name: &str, value: &str) -> Layer {
        Layer::blank("config", name).with(Some(Document::new(value)), None)
    }

    fn places(found: Vec<Violation>) -> Vec<String> {
        found
            .iter()
            .map(|each| format!("{} {}", each.pointer, each.layer.as_deref().unwrap_or("own")))
            .collect()
    }

    #[test]
    fn a_record_is_refused_for_what_it_would_be_served_with_or_without_the_override() {
        #[rustfmt::skip]
        let cases: [(&str, &str, &str, &[&str]); 9] = [
            (r#"{"on":true}"#, "{}", "{}", &[]),
            ("{}", "{}", "{}", &["/on own"]),
            ("{}", "{}", r#"{"on":false}"#, &[]),
            (r#"{"on":true}"#, r#"{"on":"false"}"#, "{}", &["/on own"]),
            (r#"{"on":true}"#, r#"{"on":"false"}"#, r#"{"on":false}"#, &["/on own"]),
            (r#"{"on":true}"#, "{}", r#"{"on":"off","extra":{}}"#, &[]),
            (r#"{"on":true}"#, r#"{"limit":9,"plan":"pro"}"#, r#"{"plan":"free"}"#, &[]),
            (r#"{"on":true,"limit":9}"#, r#"{"plan":"free"}"#, "{}", &["/limit defaults"]),
            (r#"{"on":true}"#, "null", r#"{"on":false}"#, &[" own"]),
        ];
        let schema = Schema::compile(SCHEMA).unwrap();
        for (defaults, own, above, expected) in cases {
            let layers = Layers { version: 1, all: vec![layer(DEFAULTS, defaults), layer(OVERRIDE, above)] };
            let stack = Stack::of(&layers, Subject { collection: "config", tags: &[], owner: "a.test" }, 0);
            let found =
                stack.violations(&Document::new(own), &schema).into_iter().filter(Violation::refuses_record);
            assert_eq!(places(found.collect()), expected, "{defaults} {own} {above}");
        }
    }

    #[test]
    fn a_layer_alone_is_blamed_only_for_what_no_record_could_make_right() {
        let schema = Schema::compile(SCHEMA).unwrap();
        let of = |value| places(layer("pro", value).violations(&Document::new(value), &schema));
        assert_eq!(of(r#"{"limit":9}"#), [""; 0], "records give `on`, and their plan");
        assert_eq!(of(r#"{"on":"false"}"#), ["/on pro"]);
        assert_eq!(of(r#"{"on":{}}"#), ["/on pro"]);
        assert_eq!(of(r#"{"no":{}}"#), ["/no pro"]);
    }
}
