//! JSON text that is taken apart only as far as it is looked into, so that keys keep their order and numbers their spelling.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::ops::Range;
use std::rc::Rc;

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::hashes::fingerprint;
use crate::json::{self, pointer_steps, pointer_to};
use crate::text::clip;

/// How much of a value a `Difference` shows.
const LONGEST_SHOWN: usize = 200;

/// Valid JSON, which is cheap to clone. It is stored and sent as a string.
#[derive(Clone)]
pub struct Document(Rc<Parsed>);

struct Parsed {
    /// The outermost document, of which this is a `part`. A copy for each level would take as many times the memory.
    source: Rc<str>,
    part: Range<usize>,
    members: OnceCell<Option<Vec<Member>>>,
}

/// One field of an object.
pub struct Member {
    pub name: String,
    /// The name as it is spelt, with its quotes.
    pub key: String,
    pub value: Document,
}

/// A place where two documents differ. Each side is JSON text, cut short if it is long, or null where there is no such field.
#[derive(Debug, PartialEq, Serialize, JsonSchema)]
pub struct Difference {
    pub pointer: String,
    pub before: Option<String>,
    pub after: Option<String>,
}

impl Document {
    /// `text` must be valid JSON.
    pub fn new(text: impl Into<Rc<str>>) -> Self {
        let source = text.into();
        Self(Rc::new(Parsed { part: 0..source.len(), source, members: OnceCell::new() }))
    }

    /// `text` must be a slice of this one's.
    fn part(&self, text: &str) -> Self {
        let source = self.0.source.clone();
        let start = text.as_ptr().addr() - source.as_ptr().addr();
        Self(Rc::new(Parsed { part: start..start + text.len(), source, members: OnceCell::new() }))
    }

    pub fn text(&self) -> &str {
        self.0.source.get(self.0.part.clone()).unwrap_or_default()
    }

    pub fn etag(&self) -> String {
        format!("\"{}\"", fingerprint(self.text()))
    }

    pub fn is_object(&self) -> bool {
        self.text().trim_start().starts_with('{')
    }

    /// An object's fields. As in JavaScript, a name that is repeated has its first place and its last value.
    pub fn members(&self) -> &[Member] {
        let read = || {
            let (mut members, mut places) = (Vec::<Member>::new(), HashMap::new());
            for (key, value) in json::members(json::parse_any_depth(self.text().as_bytes()).ok()?)? {
                // A name with half of a surrogate pair cannot be decoded, and goes by its spelling.
                let name = json::string(key).unwrap_or_else(|| key.get().to_owned());
                let (place, value) =
                    (*places.entry(name.clone()).or_insert(members.len()), self.part(value.get()));
                match members.get_mut(place) {
                    Some(earlier) => earlier.value = value,
                    None => members.push(Member { name, key: key.get().to_owned(), value }),
                }
            }
            Some(members)
        };
        self.0.members.get_or_init(|| self.is_object().then(read).flatten()).as_deref().unwrap_or_default()
    }

    pub fn member(&self, name: &str) -> Option<&Self> {
        self.members().iter().find(|member| member.name == name).map(|member| &member.value)
    }

    /// Whether a JSON pointer leads through objects to a field.
    pub fn has(&self, pointer: &str) -> bool {
        pointer_steps(pointer).try_fold(self, |own, step| own.member(&step)).is_some()
    }

    /// Appends the text without the white space between its tokens.
    pub fn write_compact(&self, out: &mut String) {
        let (mut in_string, mut escaped) = (false, false);
        for piece in self.text().split(|c: char| {
            match (in_string, c) {
                _ if escaped => escaped = false,
                (true, '\\') => escaped = true,
                (_, '"') => in_string = !in_string,
                _ => {}
            }
            !in_string && c.is_ascii_whitespace()
        }) {
            out.push_str(piece);
        }
    }

    pub fn compact(&self) -> String {
        let mut text = String::with_capacity(self.text().len());
        self.write_compact(&mut text);
        text
    }

    /// The first `most` places where `after` has another value. The order of an object's keys is no difference.
    pub fn differences(&self, after: &Self, most: usize) -> Vec<Difference> {
        let mut found = Vec::new();
        compare("", Some(self), Some(after), most, &mut found);
        found
    }
}

fn compare(
    pointer: &str,
    before: Option<&Document>,
    after: Option<&Document>,
    most: usize,
    found: &mut Vec<Difference>,
) {
    if found.len() >= most || before == after {
        return;
    }
    if let Some((before, after)) =
        before.zip(after).filter(|(one, other)| one.is_object() && other.is_object())
    {
        let mut later =
            HashMap::<&str, _>::from_iter(after.members().iter().map(|own| (&*own.name, &own.value)));
        for Member { name, value, .. } in before.members() {
            compare(&pointer_to(pointer, name), Some(value), later.remove(&**name), most, found);
        }
        for Member { name, value, .. } in after.members().iter().filter(|own| later.contains_key(&*own.name))
        {
            compare(&pointer_to(pointer, name), None, Some(value), most, found);
        }
        return;
    }
    let [before, after] = [before, after].map(|side| side.map(Document::compact));
    if before != after {
        let shown = |text: String| match clip(&text, LONGEST_SHOWN) {
            start if start.len() < text.len() => format!("{start}…"),
            _ => text,
        };
        found.push(Difference {
            pointer: pointer.to_owned(),
            before: before.map(shown),
            after: after.map(shown),
        });
    }
}

impl PartialEq for Document {
    fn eq(&self, other: &Self) -> bool {
        self.text() == other.text()
    }
}

impl std::fmt::Debug for Document {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str(self.text())
    }
}

impl Serialize for Document {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.text())
    }
}

impl<'de> Deserialize<'de> for Document {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer).map(Self::new)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn white_space_goes_only_between_tokens() {
        let document = Document::new(" {\r\n\t\"a b\" : [ 1.50 , \"\\\" \\\\\" , \"é \" ] }\n");
        assert_eq!(document.compact(), r#"{"a b":[1.50,"\" \\","é "]}"#);
    }

    #[test]
    fn differences_are_of_values_and_not_of_layout() {
        let before = Document::new(r#"{"same":[1, 2],"a/b":{"x":1,"gone":null},"n":1.0}"#);
        let after = Document::new(r#"{"n":1.00,"a/b":{"x":1},"same":[1,2],"new":{"y":2}}"#);
        let found = before.differences(&after, 10);
        let found = found.iter().map(|own| (&*own.pointer, own.before.as_deref(), own.after.as_deref()));
        let expected = [
            ("/a~1b/gone", Some("null"), None),
            ("/n", Some("1.0"), Some("1.00")),
            ("/new", None, Some(r#"{"y":2}"#)),
        ];
        assert_eq!(Vec::from_iter(found), expected);
        assert_eq!(before.differences(&after, 1).len(), 1);
    }
}
