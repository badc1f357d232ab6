//! What is worked out from a record's body, once for each version that an isolate holds.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::rc::Rc;

use bytes::Bytes;
use xxhash_rust::xxh64::xxh64;

use super::{encoded_twice, private};
use crate::access::IpRules;
use crate::cache::Entry;
use crate::json;
use crate::settings::Collection;
use crate::text::to_utf8;

#[derive(Clone)]
pub struct View {
    pub body: Bytes,
    pub etag: String,
}

#[derive(Default)]
struct Derived {
    public: OnceCell<Option<View>>,
    ip_rules: OnceCell<Option<Rc<IpRules>>>,
}

fn derived(entry: &Entry) -> Rc<Derived> {
    entry.derived.get_or_init(|| Rc::new(Derived::default())).clone().downcast().unwrap_or_default()
}

impl View {
    pub fn whole(entry: &Entry) -> Self {
        Self { body: entry.body.clone(), etag: entry.head.etag.clone() }
    }

    /// `None` if the collection has private fields and this value cannot be searched for them.
    pub fn public(entry: &Entry, collection: &Collection) -> Option<Self> {
        if collection.private_fields.is_empty() {
            return Some(Self::whole(entry));
        }
        let filter = || {
            let text = to_utf8(entry.body.clone(), "").ok()?;
            let pointers: Vec<&[String]> = collection.private_fields.iter().map(Vec::as_slice).collect();
            let value = json::parse_any_depth(&text)
                .ok()
                .filter(|_| !encoded_twice::hides_private(collection, &text));
            Some(match private::without(value?, &pointers)? {
                Cow::Borrowed(_) => Self::whole(entry),
                Cow::Owned(body) => Self {
                    etag: format!("\"{:x}\"", xxh64(body.as_bytes(), 0)),
                    body: body.into_boxed_str().into_boxed_bytes().into(),
                },
            })
        };
        derived(entry).public.get_or_init(filter).clone()
    }
}

/// `None` for a config that is too large to be read here, or has its rules inside a string. `on_compile` is told of each new set of rules.
pub fn ip_rules(entry: &Entry, on_compile: impl FnOnce(&IpRules)) -> Option<Rc<IpRules>> {
    let compile = || {
        let config =
            json::parse_any_depth(&entry.body).ok().filter(|_| !encoded_twice::hides_ip_rules(&entry.body));
        Some(Rc::new(IpRules::compile(json::member(config?, "ipBlocking"))))
    };
    derived(entry).ip_rules.get_or_init(|| compile().inspect(|rules| on_compile(rules))).clone()
}
