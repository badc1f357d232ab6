//! JSON read one level at a time, so that what is not looked at keeps its spelling and order.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::failure::Invalid;
use crate::text;
use crate::text::{quoted, same_word};

/// Far above real documents, and below what SQLite's JSON functions and serde accept.
pub const MAX_DEPTH: usize = 100;

/// For a document that is only looked into, to a depth that its reader sets.
pub fn parse_any_depth(bytes: &[u8]) -> Result<&RawValue, Invalid> {
    let text = std::str::from_utf8(bytes).map_err(|_| Invalid::new("not UTF-8"))?;
    serde_json::from_str(text).map_err(|error| Invalid(format!("not valid JSON: {error}")))
}

pub fn parse(bytes: &[u8]) -> Result<&RawValue, Invalid> {
    let value = parse_any_depth(bytes)?;
    if nests_deeper_than(bytes, MAX_DEPTH) {
        return Err(Invalid(format!("nested more than {MAX_DEPTH} levels deep")));
    }
    Ok(value)
}

/// The bytes of a document that are not part of a string.
pub fn outside_strings(json: &[u8]) -> impl Iterator<Item = u8> {
    let (mut in_string, mut escaped) = (false, false);
    json.iter().copied().filter(move |&byte| {
        match (in_string, byte) {
            _ if escaped => escaped = false,
            (true, b'\\') => escaped = true,
            (_, b'"') => in_string = !in_string,
            _ => return !in_string,
        }
        false
    })
}

fn nests_deeper_than(json: &[u8], limit: usize) -> bool {
    let mut depth = 0usize;
    outside_strings(json).any(|byte| {
        match byte {
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth > limit
    })
}

/// An object's keys and values in order, repeats included.
pub fn members(value: &RawValue) -> Option<Vec<(&RawValue, &RawValue)>> {
    members_in(value.get())
}

/// The same of a text that has not been parsed yet.
pub fn members_in(text: &str) -> Option<Vec<(&RawValue, &RawValue)>> {
    serde_json::from_str::<Members>(text).ok().map(|members| members.0)
}

pub fn member<'a>(object: &'a RawValue, name: &str) -> Option<&'a RawValue> {
    let members = members(object)?;
    members.into_iter().rfind(|(key, _)| string(key).is_some_and(|key| key == name)).map(|(_, value)| value)
}

pub fn items(value: &RawValue) -> Option<Vec<&RawValue>> {
    serde_json::from_str(value.get()).ok()
}

pub fn string(value: &RawValue) -> Option<String> {
    serde_json::from_str(value.get()).ok()
}

/// A string's content, or a number or boolean as it is spelt.
pub fn scalar(value: &RawValue) -> Result<String, Invalid> {
    match value.get().bytes().next() {
        Some(b'"') => string(value).ok_or_else(|| Invalid::new("holds half of a surrogate pair")),
        Some(b'{' | b'[' | b'n') | None => {
            Err(Invalid(format!("expected one value, got {}", quoted(value.get()))))
        }
        Some(_) => Ok(value.get().to_owned()),
    }
}

/// The JSON pointer to a field of the object at `pointer`.
pub fn pointer_to(pointer: &str, name: &str) -> String {
    [pointer, "/", &name.replace('~', "~0").replace('/', "~1")].concat()
}

/// The names that a JSON pointer goes by.
pub fn pointer_steps(pointer: &str) -> impl Iterator<Item = String> {
    pointer.split('/').skip(1).map(|step| step.replace("~1", "/").replace("~0", "~"))
}

pub fn to_string(value: &impl serde::Serialize) -> String {
    // Serialising fails only for maps whose keys are not text or numbers, and Weir has none.
    serde_json::to_string(value).unwrap_or_default()
}

/// JSON text that can be measured, and then be part of a larger document.
pub fn to_raw(value: &impl serde::Serialize) -> Box<RawValue> {
    serde_json::value::to_raw_value(value).unwrap_or_default()
}

struct Members<'a>(Vec<(&'a RawValue, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

/// The fields of a request or setting. Every error names its field, and none is ignored.
pub struct Fields<'a>(Vec<(&'static str, &'a RawValue)>);

impl<'a> Fields<'a> {
    pub fn of(object: &'a RawValue, known: &[&'static str]) -> Result<Self, Invalid> {
        let members = members(object).ok_or_else(|| Invalid::new("expected a JSON object"))?;
        let mut fields = Vec::new();
        for (key, value) in members {
            let key = string(key).unwrap_or_default();
            let name = known.iter().find(|name| same_word(name, &key)).ok_or_else(|| {
                Invalid(format!("unknown field {}; the fields are {}", quoted(&key), known.join(", ")))
            })?;
            if fields.iter().any(|(seen, _)| seen == name) {
                return Err(Invalid(format!("{name}: given twice")));
            }
            fields.push((*name, value));
        }
        Ok(Self(fields))
    }

    /// The field as it was sent, which may be `null`.
    pub fn raw(&self, name: &str) -> Option<&'a RawValue> {
        self.0.iter().find(|(field, _)| *field == name).map(|(_, value)| *value)
    }

    fn present(&self, name: &str) -> Option<&'a RawValue> {
        self.raw(name).filter(|value| value.get() != "null")
    }

    pub fn optional<T>(
        &self,
        name: &str,
        read: impl Fn(&str) -> Result<T, Invalid>,
    ) -> Result<Option<T>, Invalid> {
        let value = self.present(name).map(|value| read(&scalar(value)?));
        value.transpose().map_err(|invalid| invalid.within(name))
    }

    pub fn required<T>(&self, name: &str, read: impl Fn(&str) -> Result<T, Invalid>) -> Result<T, Invalid> {
        self.optional(name, read)?.ok_or_else(|| Invalid(format!("{name}: required")))
    }

    pub fn number(&self, name: &str, least: u64, most: u64) -> Result<Option<u64>, Invalid> {
        self.optional(name, |word| text::whole_number(word, least, most))
    }

    /// A lone value counts as a list of one, which is how PowerShell writes such a list.
    pub fn list<T>(
        &self,
        name: &str,
        most: usize,
        mut read: impl FnMut(&str) -> Result<T, Invalid>,
    ) -> Result<Vec<T>, Invalid> {
        self.list_of_values(name, most, |item| read(&scalar(item)?))
    }

    /// The same for items that may be objects.
    pub fn list_of_values<T>(
        &self,
        name: &str,
        most: usize,
        mut read: impl FnMut(&RawValue) -> Result<T, Invalid>,
    ) -> Result<Vec<T>, Invalid> {
        let Some(value) = self.present(name) else { return Ok(Vec::new()) };
        let values = items(value).unwrap_or_else(|| vec![value]);
        if values.len() > most {
            return Err(Invalid(format!("{name}: at most {most} items, got {}", values.len())));
        }
        let read_item = |(index, item): (usize, &RawValue)| {
            read(item).map_err(|invalid| invalid.within(&format!("{name}[{index}]")))
        };
        values.into_iter().enumerate().map(read_item).collect()
    }
}
