//! Reads what a request says of a layer, a release or a schema.

use std::rc::Rc;

use crate::api::shared::call::Call;
use crate::api::shared::error::AppError;
use crate::api::shared::input::parse_moment;
use crate::api::shared::naming;
use crate::failure::Invalid;
use crate::layers::{self, Change, Document, Layer, Layers, Release, SCHEMA, Schema, Share};
use crate::records::encoded_twice::{self, ENCODED_TWICE};
use crate::settings::Collection;
use crate::time::Millis;
use crate::{json, text};

/// The collection and the layer's name in a path.
pub fn layer_in<'a>(call: &Call<'a>) -> Result<(&'a Rc<Collection>, String), AppError> {
    let collection = naming::collection(call.settings(), call.path.get(0))?;
    Ok((collection, layers::parse_name(call.path.get(1)).map_err(|invalid| invalid.within("name"))?))
}

/// The same where the name may be the schema's.
pub fn layer_or_schema_in<'a>(call: &Call<'a>) -> Result<(&'a Rc<Collection>, String), AppError> {
    if call.path.get(1) == SCHEMA {
        return Ok((naming::collection(call.settings(), call.path.get(0))?, SCHEMA.to_owned()));
    }
    layer_in(call)
}

fn document(bytes: &[u8]) -> Result<Document, AppError> {
    if bytes.len() > Layers::LARGEST {
        let detail = format!(
            "a layer or schema may have {} KiB, and this has {} bytes",
            Layers::LARGEST >> 10,
            bytes.len()
        );
        return Err(AppError::new(413, "too-large", detail));
    }
    json::parse(bytes)?;
    Ok(Document::new(String::from_utf8_lossy(bytes)))
}

pub fn layer_value(collection: &Collection, bytes: &[u8]) -> Result<Document, AppError> {
    let value = document(bytes)?;
    if encoded_twice::hides_anything(collection, bytes) {
        return Err(Invalid(format!("value: {ENCODED_TWICE}")).into());
    }
    if !value.is_object() {
        return Err(Invalid::new("value: a layer is a JSON object").into());
    }
    Ok(value)
}

pub fn schema_value(bytes: &[u8]) -> Result<Document, AppError> {
    let value = document(bytes)?;
    Schema::compile(value.text()).map_err(|invalid| invalid.within("the schema"))?;
    Ok(value)
}

/// How a new value is to go out.
#[derive(Default)]
pub struct Rollout {
    pub share: Option<Share>,
    pub at: Option<Millis>,
    pub is_guarded: bool,
}

impl Rollout {
    /// `given` has the text of `percent`, `at` and `guard`.
    pub fn read(given: impl Fn(&str) -> Result<Option<String>, Invalid>) -> Result<Self, Invalid> {
        fn parsed<T>(
            name: &str,
            word: Option<String>,
            parse: fn(&str) -> Result<T, Invalid>,
        ) -> Result<Option<T>, Invalid> {
            word.as_deref().map(parse).transpose().map_err(|invalid| invalid.within(name))
        }
        Ok(Self {
            share: parsed("percent", given("percent")?, Share::parse)?,
            at: parsed("at", given("at")?, parse_moment)?,
            is_guarded: parsed("guard", given("guard")?, text::boolean)? == Some(true),
        })
    }

    /// A release if it asks for any of the three, and otherwise a plain change.
    pub fn change(self, collection: &Collection, name: &str, value: Document) -> Result<Change, Invalid> {
        let Self { share, at, is_guarded } = self;
        if is_guarded && !collection.is_config() {
            return Err(Invalid::new("guard: heartbeats report only on the collection config"));
        }
        if is_guarded && Layer::blank("", name).is_override() {
            return Err(Invalid::new(
                "guard: the guard never touches the override, which is the kill switch",
            ));
        }
        if share.is_none() && at.is_none() && !is_guarded {
            return Ok(Change::Put(value));
        }
        let (share, starts_at) = (share.unwrap_or(Share::ALL), at.unwrap_or(0));
        Ok(Change::Start(Release { id: 0, value, share, starts_at, is_guarded }))
    }
}
