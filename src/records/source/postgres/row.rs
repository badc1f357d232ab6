//! Makes a record of a row, as Postgres has written it in JSON. Every value keeps its spelling.

use bytes::Bytes;
use serde_json::value::RawValue;

use super::step::{NO_ROW, SEVERAL_ROWS, TOO_LARGE};
use crate::failure::Invalid;
use crate::names::{Shop, Tag};
use crate::ports::postgres::Done;
use crate::records::labels::Labels;
use crate::records::name::{Name, parse_alias};
use crate::records::record::Record;
use crate::records::value::{JSON, LARGEST_INLINE, Value};
use crate::settings::Collection;
use crate::{json, layers};

const MORE_THAN_ONE: &str = "the query gave more than one row";

/// What a collection's query gave for an id.
pub enum Found {
    Record(Record),
    Large(Large),
    NoRow,
    TooLarge,
    /// The text is safe to show.
    Unusable(&'static str),
}

/// Too large for D1: the record without its body, and the body.
pub struct Large(pub Record, pub Bytes);

impl Found {
    pub fn of(collection: &Collection, id: &Name, done: Done, most_bytes: usize) -> Self {
        let (body, labels) = match done.text.as_deref() {
            Some(NO_ROW) => return Self::NoRow,
            Some(SEVERAL_ROWS) => return Self::Unusable(MORE_THAN_ONE),
            Some(text) if text.starts_with(TOO_LARGE) => return Self::TooLarge,
            row => match split(row.unwrap_or_default()) {
                Ok((body, labels)) => (Bytes::from(body), labels.for_fetched(collection)),
                Err(why) => return Self::Unusable(why),
            },
        };
        drop(done);
        // A row's validator is its content. Having one marks a pushed record as seen in Postgres.
        let record = |value: Value| Record {
            origin_etag: Some(value.etag.clone()),
            ..Record::new(collection, id, value, labels)
        };
        match body.len() {
            size if size > most_bytes => Self::TooLarge,
            size if size > LARGEST_INLINE => {
                Self::Large(Large(record(Value::unread(JSON.to_owned(), size as u64)), body))
            }
            _ => match Value::inline(collection, JSON, body) {
                Ok(value) => Self::Record(record(value)),
                Err(_) => Self::Unusable("its JSON is nested too deeply"),
            },
        }
    }

    pub fn is_several(&self) -> bool {
        matches!(self, Self::Unusable(MORE_THAN_ONE))
    }

    pub fn record(&self) -> Option<&Record> {
        if let Self::Record(record) | Self::Large(Large(record, _)) = self { Some(record) } else { None }
    }
}

/// One column is the value itself, and several are an object.
fn split(row: &str) -> Result<(String, Labels), &'static str> {
    let columns = json::parse_any_depth(row.as_bytes()).ok().and_then(json::members);
    let (mut labels, mut kept) = (Labels::default(), Vec::new());
    for (key, value) in columns.ok_or("it is not JSON")? {
        match &*json::string(key).unwrap_or_default().to_ascii_lowercase() {
            "weir_shop" => {
                labels.shop = list(value, 1, Shop::parse).ok_or("weir_shop is not a shop's domain")?.pop()
            }
            "weir_tags" => {
                labels.tags = list(value, Tag::MOST_PER_ENTRY, Tag::named)
                    .ok_or("weir_tags has a bad tag, or too many")?
            }
            "weir_aliases" => {
                labels.aliases = list(value, Labels::MOST_ALIASES, parse_alias)
                    .ok_or("weir_aliases has a bad alias, or too many")?
            }
            "weir_layers" => {
                labels.layers = list(value, Labels::MOST_LAYERS, layers::parse_name)
                    .ok_or("weir_layers has a bad name, or too many")?
            }
            _ => kept.push((key.get(), value.get())),
        }
    }
    if let [(_, value)] = kept[..] {
        return Ok((value.to_owned(), labels));
    }
    let members = Vec::from_iter(kept.iter().map(|(key, value)| [key, ":", value].concat()));
    Ok((["{", &members.join(","), "}"].concat(), labels))
}

/// An array, or a text with commas. An outer join leaves nulls, which are no label.
fn list<T>(column: &RawValue, most: usize, parse: impl Fn(&str) -> Result<T, Invalid>) -> Option<Vec<T>> {
    let text =
        |item: &RawValue| if item.get() == "null" { Some(String::new()) } else { json::scalar(item).ok() };
    let words: Vec<String> = match json::items(column) {
        Some(items) => items.into_iter().map(text).collect::<Option<_>>()?,
        None => text(column)?.split(',').map(str::to_owned).collect(),
    };
    let parsed = words.iter().filter(|word| !word.trim().is_empty()).map(|word| parse(word).ok());
    parsed.collect::<Option<Vec<_>>>().filter(|labels| labels.len() <= most)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_are_taken_out_and_the_rest_keeps_its_order_and_spelling() {
        let cases = [
            (r#"{"z":1.10,"a":9007199254740993}"#, Ok(r#"{"z":1.10,"a":9007199254740993} None [] []"#)),
            (r#"{"only":{"b": 1},"weir_tags":["A",null,7]}"#, Ok(r#"{"b": 1} None ["a", "7"] []"#)),
            (
                r#"{"only":null,"WEIR_SHOP":"Fern.test","weir_aliases":"x, Y,"}"#,
                Ok(r#"null Some("fern.test") [] ["x", "y"]"#),
            ),
            (r#"{"weir_shop":null,"weir_tags":null}"#, Ok("{} None [] []")),
            (r#"{"a":1,"weir_shop":"a.test,b.test"}"#, Err("weir_shop is not a shop's domain")),
            (r#"{"a":1,"weir_tags":{"b":1}}"#, Err("weir_tags has a bad tag, or too many")),
        ];
        for (row, expected) in cases {
            let described = split(row).map(|(value, Labels { shop, tags, aliases, .. })| {
                let tags = Vec::from_iter(tags.iter().filter_map(Tag::user_name));
                format!("{value} {:?} {tags:?} {aliases:?}", shop.as_ref().map(Shop::as_str))
            });
            assert_eq!(described, expected.map(str::to_owned), "{row}");
        }
    }
}
