//! What each change makes of a layer. Pure.

use schemars::JsonSchema;
use serde::Serialize;

use super::document::Document;
use super::layer::{Layer, Release};
use super::share::Share;
use crate::time::Millis;

/// What is asked for.
#[derive(Clone)]
pub enum Change {
    Put(Document),
    /// The `id` is kept only if the layer does not have this release already.
    Start(Release),
    /// Gives the release another share.
    Resize(Share),
    /// Ends the release; with an id, only that one.
    TakeBack(Option<u64>),
    /// Brings back a value, or the lack of one, for every shop.
    RollBack(Option<Document>),
    Delete,
}

/// What a revision did, as history and the audit log name it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(rename = "LayerAction")]
pub enum Step {
    Put,
    Release,
    Widen,
    Narrow,
    /// The release became the layer's value.
    Complete,
    TakeBack,
    Rollback,
    Delete,
}

/// The layer after a change.
pub struct Decided {
    pub layer: Layer,
    /// `None` if it is as it was.
    pub step: Option<Step>,
    pub warning: Option<String>,
}

impl Step {
    pub fn name(self) -> &'static str {
        match self {
            Self::Put => "put",
            Self::Release => "release",
            Self::Widen => "widen",
            Self::Narrow => "narrow",
            Self::Complete => "complete",
            Self::TakeBack => "take-back",
            Self::Rollback => "rollback",
            Self::Delete => "delete",
        }
    }
}

impl Change {
    /// Names the release that this starts, if it starts one.
    pub fn with_release_id(self, id: u64) -> Self {
        if let Self::Start(release) = self { Self::Start(Release { id, ..release }) } else { self }
    }

    /// `None` if the change is to a release's share, and the layer has no release.
    pub fn apply(self, present: &Layer, now: Millis) -> Option<Decided> {
        let (value, release) = (present.value.clone(), present.release.clone());
        // A release that is over but for the write is neither ended nor replaced.
        let under_way = release.clone().filter(|own| own.is_guarded || !own.has_reached_all(now));
        let ended =
            || under_way.as_ref().map(|own| format!("the release to {}% has ended", own.share.percent()));

        let (value, release, step, warning) = match self {
            Self::Put(value) => match under_way.clone() {
                // The kill switch must reach every shop, and any value must reach some.
                Some(own) if !present.is_override() && !own.has_reached_all(now) => {
                    let warning = format!(
                        "the release goes on, so {}% of the shops get its value and not this one",
                        own.share.percent()
                    );
                    (Some(value), Some(own), Step::Put, Some(warning))
                }
                _ => (Some(value), None, Step::Put, ended()),
            },
            Self::Start(new) => match release.filter(|own| own.value == new.value) {
                Some(same) if (same.starts_at, same.is_guarded) == (new.starts_at, new.is_guarded) => {
                    let step = if new.share < same.share { Step::Narrow } else { Step::Widen };
                    (value, Some(Release { id: same.id, ..new }), step, None)
                }
                _ => (present.in_force(now).cloned(), Some(new), Step::Release, ended()),
            },
            Self::Resize(share) => {
                let earlier = release?;
                let step = if share < earlier.share { Step::Narrow } else { Step::Widen };
                match (Release { share, ..earlier }) {
                    whole if whole.has_reached_all(now) => (Some(whole.value), None, Step::Complete, None),
                    part => (value, Some(part), step, None),
                }
            }
            Self::TakeBack(id) => match release {
                Some(own) if id.is_some_and(|id| id != own.id) => (value, Some(own), Step::TakeBack, None),
                Some(_) => (value, None, Step::TakeBack, None),
                None => {
                    let warning =
                        "the layer has no release. One that became its value is undone by a rollback";
                    (value, None, Step::TakeBack, Some(warning.to_owned()))
                }
            },
            Self::RollBack(value) => (value, None, Step::Rollback, ended()),
            Self::Delete => (None, None, Step::Delete, ended()),
        };
        let has_changed = value != present.value || release != present.release;
        Some(Decided { layer: present.with(value, release), step: has_changed.then_some(step), warning })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Millis = 1000;

    fn release(id: u64, value: &str, percent: &str, starts_at: Millis, is_guarded: bool) -> Release {
        Release {
            id,
            value: Document::new(value),
            share: Share::parse(percent).unwrap(),
            starts_at,
            is_guarded,
        }
    }

    #[test]
    fn each_change_leaves_a_value_and_perhaps_a_release() {
        use Change::{Delete, Put, Resize, RollBack, Start, TakeBack};
        let (new, share) = (|| Document::new("new"), |word| Share::parse(word).unwrap());
        let tenth = || Some(release(1, "next", "10", 0, false));
        let due = || Some(release(1, "next", "100", NOW, false));
        let on_trial = || Some(release(1, "next", "100", 0, true));
        let later = |percent| Some(release(1, "next", percent, NOW + 1, false));
        let other = || release(2, "new", "5", 0, false);

        #[rustfmt::skip]
        let cases = [
            ("pro", None, Put(Document::new("old")), Some("old"), None, None),
            ("pro", tenth(), Put(new()), Some("new"), tenth(), Some(Step::Put)),
            ("pro", later("100"), Put(new()), Some("new"), later("100"), Some(Step::Put)),
            ("pro", due(), Put(new()), Some("new"), None, Some(Step::Put)),
            ("pro", on_trial(), Put(new()), Some("new"), None, Some(Step::Put)),
            ("override", tenth(), Put(new()), Some("new"), None, Some(Step::Put)),
            ("pro", tenth(), Start(other()), Some("old"), Some(other()), Some(Step::Release)),
            ("pro", due(), Start(other()), Some("next"), Some(other()), Some(Step::Release)),
            ("pro", on_trial(), Start(other()), Some("old"), Some(other()), Some(Step::Release)),
            ("pro", tenth(), Start(release(2, "next", "10", 0, false)), Some("old"), tenth(), None),
            ("pro", tenth(), Resize(share("5")), Some("old"), Some(release(1, "next", "5", 0, false)), Some(Step::Narrow)),
            ("pro", tenth(), Resize(share("100")), Some("next"), None, Some(Step::Complete)),
            ("pro", on_trial(), Resize(share("100")), Some("next"), None, Some(Step::Complete)),
            ("pro", later("10"), Resize(share("100")), Some("old"), later("100"), Some(Step::Widen)),
            ("pro", due(), TakeBack(None), Some("old"), None, Some(Step::TakeBack)),
            ("pro", tenth(), TakeBack(Some(1)), Some("old"), None, Some(Step::TakeBack)),
            ("pro", tenth(), TakeBack(Some(2)), Some("old"), tenth(), None),
            ("pro", None, TakeBack(None), Some("old"), None, None),
            ("pro", tenth(), RollBack(Some(new())), Some("new"), None, Some(Step::Rollback)),
            ("pro", tenth(), Delete, None, None, Some(Step::Delete)),
        ];
        for (place, (name, before, change, value, release, step)) in cases.into_iter().enumerate() {
            let present = Layer::blank("config", name).with(Some(Document::new("old")), before);
            let Decided { layer, step: taken, .. } = change.apply(&present, NOW).unwrap();
            let left = (layer.value.as_ref().map(Document::text), layer.release.clone(), taken);
            assert_eq!(left, (value, release, step), "case {place}");
        }
        assert!(Resize(Share::ALL).apply(&Layer::blank("config", "pro"), NOW).is_none());
    }
}
