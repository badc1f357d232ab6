//! What is worked out from a record's body, once for each version that an isolate holds.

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

fn etag_of_public(body: &[u8]) -> String {
    format!("\"{:x}\"", xxh64(body, 0))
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
        derived(entry).public.get_or_init(|| Self::whole(entry).without_private(collection)).clone()
    }

    fn without_private(self, collection: &Collection) -> Option<Self> {
        let text = to_utf8(self.body.clone(), "").ok()?;
        let pointers: Vec<&[String]> = collection.private_fields.iter().map(Vec::as_slice).collect();
        let value =
            json::parse_any_depth(&text).ok().filter(|_| !encoded_twice::hides_private(collection, &text));
        Some(match private::without(value?, &pointers)? {
            Cow::Borrowed(_) => self,
            Cow::Owned(body) => Self {
                etag: etag_of_public(body.as_bytes()),
                body: body.into_boxed_str().into_boxed_bytes().into(),
            },
        })
    }
}

/// A few characters that change with a collection's private fields.
pub fn privacy_mark(collection: &Collection) -> String {
    format!("{:04x}", xxh64(json::to_string(&collection.private_fields).as_bytes(), 0) as u16)
}

/// It goes by the public bytes and not by their ETag, which is of another kind while there is no private field to remove.
fn edition(etag: &str, public: Option<View>, collection: &Collection) -> Edition {
    // A value in R2 has no body here.
    let digest = public.filter(|view| !view.body.is_empty()).map(|view| etag_of_public(&view.body));
    Edition::new(etag, &privacy_mark(collection), digest.as_deref())
}

/// The edition of a config's copy.
pub fn edition_of_copy(entry: &Entry, collection: &Collection) -> Edition {
    edition(&entry.head.etag, View::public(entry, collection), collection)
}

/// The edition of a config that is about to be written.
pub fn edition_of_value(value: &Value, collection: &Collection) -> Edition {
    let whole = View { body: value.body.clone(), etag: value.etag.clone() };
    let public =
        if collection.private_fields.is_empty() { Some(whole) } else { whole.without_private(collection) };
    edition(&value.etag, public, collection)
}

/// `None` for a config that is too large to be read here, or has its rules inside a string. `on_compile` is told of each new set of rules.
pub fn ip_rules(entry: &Entry, on_compile: impl FnOnce(&IpRules)) -> Option<Rc<IpRules>> {
    let compile = || {
        let config =
            json::parse_any_depth(&entry.body).ok().filter(|_| !encoded_twice::hides_ip_rules(&entry.body));
        Some(Rc::new(IpRules::of_config(config?)))
    };
    derived(entry).ip_rules.get_or_init(|| compile().inspect(|rules| on_compile(rules))).clone()
}
