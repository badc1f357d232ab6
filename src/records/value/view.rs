//! What is worked out from a value's body, once for each version that an isolate holds.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::rc::Rc;

use bytes::Bytes;
use xxhash_rust::xxh64::xxh64;

use super::{Value, encoded_twice, private};
use crate::access::IpRules;
use crate::cache::Entry;
use crate::fleet::Edition;
use crate::json;
use crate::settings::Collection;
use crate::text::to_utf8;

/// A body as it is sent, with its ETag.
#[derive(Clone)]
pub struct View {
    pub body: Bytes,
    pub etag: String,
}

/// A record's own value, or that merged with its layers, and what has been worked out from it so far.
pub struct Content {
    pub whole: View,
    public: OnceCell<Option<View>>,
    ip_rules: OnceCell<Option<Rc<IpRules>>>,
}

pub fn digest(body: &[u8]) -> String {
    format!("\"{:x}\"", xxh64(body, 0))
}

impl View {
    /// Of a body that Weir has put together.
    fn made_of(text: String) -> Self {
        Self { etag: digest(text.as_bytes()), body: text.into_boxed_str().into_boxed_bytes().into() }
    }

    fn without_private(&self, collection: &Collection) -> Option<Self> {
        let text = to_utf8(self.body.clone(), "").ok()?;
        let pointers: Vec<&[String]> = collection.private_fields.iter().map(Vec::as_slice).collect();
        // An object is checked while its members are read, which spares a large one a pass.
        let value = match std::str::from_utf8(&text).ok()?.trim_matches([' ', '\t', '\n', '\r']) {
            object if object.starts_with('{') => object,
            _ => json::parse_any_depth(&text).ok()?.get(),
        };
        let value = Some(value).filter(|_| !encoded_twice::hides_private(collection, &text));
        Some(match private::without(value?, &pointers)? {
            Cow::Borrowed(_) => self.clone(),
            Cow::Owned(body) => Self::made_of(body),
        })
    }
}

impl Content {
    fn new(whole: View) -> Self {
        Self { whole, public: OnceCell::new(), ip_rules: OnceCell::new() }
    }

    pub fn of_value(value: &Value) -> Self {
        Self::new(View { body: value.body.clone(), etag: value.etag.clone() })
    }

    pub fn of_text(text: String) -> Self {
        Self::new(View::made_of(text))
    }

    /// A copy's own value. It is kept with the copy.
    pub fn of_copy(entry: &Entry) -> Rc<Self> {
        let new = || Rc::new(Self::new(View { body: entry.body.clone(), etag: entry.head.etag.clone() }));
        entry.derived.get_or_init(|| new()).clone().downcast().unwrap_or_else(|_| new())
    }

    /// `None` if the collection has private fields and this value cannot be searched for them.
    pub fn public(&self, collection: &Collection) -> Option<&View> {
        if collection.private_fields.is_empty() {
            return Some(&self.whole);
        }
        self.public.get_or_init(|| self.whole.without_private(collection)).as_ref()
    }

    /// It goes by the public bytes and not by their ETag, which is of another kind while there is no private field to remove.
    pub fn public_digest(&self, collection: &Collection) -> Option<String> {
        // A value in R2 has no body here.
        self.public(collection).filter(|view| !view.body.is_empty()).map(|view| digest(&view.body))
    }

    /// The edition of a config's own value.
    pub fn edition(&self, collection: &Collection) -> Edition {
        Edition::new(&self.whole.etag, &privacy_mark(collection), self.public_digest(collection).as_deref())
    }

    /// `None` for a config that is too large to be read here, or has its rules inside a string. `on_compile` is told of each new set of rules.
    pub fn ip_rules(&self, on_compile: impl FnOnce(&IpRules)) -> Option<Rc<IpRules>> {
        let compile = || {
            let body = &self.whole.body;
            let config = json::parse_any_depth(body).ok().filter(|_| !encoded_twice::hides_ip_rules(body));
            Some(Rc::new(IpRules::of_config(config?)))
        };
        self.ip_rules.get_or_init(|| compile().inspect(|rules| on_compile(rules))).clone()
    }
}

/// A few characters that change with a collection's private fields.
pub fn privacy_mark(collection: &Collection) -> String {
    format!("{:04x}", xxh64(json::to_string(&collection.private_fields).as_bytes(), 0) as u16)
}
