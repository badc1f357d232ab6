//! A record's own value, as layers and schemas see it.

use crate::cache::Entry;
use crate::layers::{Document, Layers, SCHEMA, Stack, Subject, Violation};
use crate::names::Shop;
use crate::records::record::Record;
use crate::records::value::is_json;
use crate::settings::Collection;
use crate::text::quoted;
use crate::time::Millis;

#[derive(Clone, Copy)]
pub struct Own<'a> {
    pub subject: Subject<'a>,
    content_type: &'a str,
    /// `None` if it is too large to be held.
    body: Option<&'a [u8]>,
}

impl<'a> Own<'a> {
    pub fn of_record(collection: &'a Collection, record: &'a Record) -> Self {
        let Record { id, shop, tags, value, .. } = record;
        Self {
            subject: Subject {
                collection: &collection.name,
                tags,
                owner: shop.as_ref().map_or(id, Shop::as_str),
            },
            content_type: &value.content_type,
            body: (value.body.len() as u64 == value.size).then_some(&value.body),
        }
    }

    pub fn of_copy(collection: &'a Collection, Entry { head, body, .. }: &'a Entry) -> Self {
        let about = head.record.as_ref();
        let owner = about.map_or("", |about| about.shop.as_ref().map_or(&about.id, Shop::as_str));
        Self {
            subject: Subject { collection: &collection.name, tags: &head.tags, owner },
            content_type: head.headers.get("content-type").unwrap_or_default(),
            body: about.is_some_and(|about| about.size == body.len() as u64).then_some(body),
        }
    }

    /// The layers that it names.
    pub fn named(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.subject.named()
    }

    /// `None` unless it is JSON, and held whole.
    pub fn document(&self) -> Option<Document> {
        str::from_utf8(self.body.filter(|_| is_json(self.content_type))?).ok().map(Document::new)
    }

    /// Why layers are not merged with it, if they are not.
    pub fn why_unmerged(&self) -> Option<&'static str> {
        match self.body {
            None => Some("it is over 1 MiB"),
            Some(body) if body.trim_ascii_start().starts_with(b"{") && is_json(self.content_type) => None,
            Some(_) => Some("it is not a JSON object"),
        }
    }

    /// The layers that it is served with.
    pub fn stack<'b>(&self, layers: &'b Layers, now: Millis) -> Stack<'b>
    where
        'a: 'b,
    {
        if self.why_unmerged().is_some() { Stack::default() } else { Stack::of(layers, self.subject, now) }
    }

    /// Where it breaks its collection's schema, as it would be served.
    pub fn violations(&self, layers: &Layers, now: Millis) -> Vec<Violation> {
        match (layers.schema(self.subject.collection), self.body) {
            (None, _) | (_, None) => Vec::new(),
            (Some(Err(invalid)), _) => {
                vec![Violation::of_whole(format!("the schema cannot be used: {invalid}"))]
            }
            (Some(Ok(schema)), _) => match self.document() {
                Some(document) => self.stack(layers, now).violations(&document, &schema),
                None => vec![Violation::of_whole("expected JSON")],
            },
        }
    }

    /// Those that it is refused for.
    pub fn refusals(&self, layers: &Layers, now: Millis) -> Vec<Violation> {
        self.violations(layers, now).into_iter().filter(Violation::refuses_record).collect()
    }

    /// What its giver may not expect of its layers and its schema.
    pub fn warnings(&self, layers: &Layers, now: Millis) -> Vec<String> {
        let Stack { applied, missing, .. } = Stack::of(layers, self.subject, now);
        let mut warnings = Vec::new();
        match self.why_unmerged() {
            Some(_) if applied.is_empty() && missing.is_empty() => {}
            Some(why) => warnings
                .push(format!("the value is not merged with any layer, not even the override, since {why}")),
            None => warnings.extend(missing.iter().map(|name| {
                format!("there is no layer {}, so the record is served without it", quoted(name))
            })),
        }
        if self.body.is_none() && layers.find(self.subject.collection, SCHEMA).is_some() {
            warnings.push("the value is not checked against the schema, since it is over 1 MiB".to_owned());
        }
        warnings
    }
}
