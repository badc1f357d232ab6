//! Which collection or record a request names.

use std::rc::Rc;

use super::error::AppError;
use super::params::PathValues;
use crate::failure::Invalid;
use crate::http::Request;
use crate::names::Shop;
use crate::records::{Name, ReadError, Wanted};
use crate::settings::{CONFIG, Collection, Settings};
use crate::text::{self, quoted};

/// What a request to read a record asks for.
pub struct Read {
    pub wanted: Wanted,
    /// Whether the answer is to say too how the config's IP rules judge the caller.
    pub checks_ip: bool,
}

/// The declared collection of this name, if its settings are valid.
pub fn collection<'a>(settings: &'a Settings, name: &str) -> Result<&'a Rc<Collection>, AppError> {
    let Some(collection) = settings.collection(name) else {
        let detail = format!("there is no collection {}; declare it under COLLECTIONS", quoted(name));
        return Err(AppError::new(404, "unknown-collection", detail));
    };
    match &collection.problem {
        Some(problem) => Err(ReadError::BadSetting(problem.clone()).into()),
        None => Ok(collection),
    }
}

/// A shop's config.
pub fn config(settings: &Settings, shop: Shop) -> Result<Wanted, AppError> {
    Ok(Wanted::new(settings, collection(settings, CONFIG)?, shop.into()))
}

/// The config of the shop in `?shop=`.
pub fn by_query(settings: &Settings, request: &Request) -> Result<Wanted, AppError> {
    config_in_query(settings, request, |_, _| Ok(()))
}

/// A read of the config of the shop in `?shop=`, which may have `check-ip`.
pub fn config_read(settings: &Settings, request: &Request, _: &PathValues) -> Result<Read, AppError> {
    let mut checks_ip = false;
    let wanted = config_in_query(settings, request, |name, value| {
        if name == "check-ip" {
            checks_ip = text::boolean(value).map_err(|invalid| invalid.within(name))?;
        }
        Ok(())
    })?;
    Ok(Read { wanted, checks_ip })
}

/// Finds `?shop=`, and shows every other parameter to `on_other`, so that a memory hit parses its query once.
fn config_in_query(
    settings: &Settings,
    request: &Request,
    mut on_other: impl FnMut(&str, &str) -> Result<(), Invalid>,
) -> Result<Wanted, AppError> {
    let (mut shop, mut is_repeated) = (None, false);
    for (name, value) in request.url.query_pairs() {
        match &shop {
            _ if name != "shop" => on_other(&name, &value)?,
            None => shop = Some(value),
            Some(first) => is_repeated |= *first != value,
        }
    }
    let shop = shop.ok_or_else(|| Invalid::new("shop: required, as ?shop=fern.myshopify.com"))?;
    // In an app proxy's request, the signature check refuses a repeat, with a better message.
    if is_repeated && request.param("signature").is_none() {
        return Err(Invalid::new("shop: given twice").into());
    }
    config(settings, Shop::parse(&shop).map_err(|invalid| invalid.within("shop"))?)
}

/// A read of the record in a path with `{collection}/{id}`, where the id may be an alias.
pub fn record_read(settings: &Settings, _: &Request, path: &PathValues) -> Result<Read, AppError> {
    let collection = collection(settings, path.get(0))?;
    let name = Name::id_or_alias(collection, path.get(1)).map_err(|invalid| invalid.within("id"))?;
    Ok(Read { wanted: Wanted::new(settings, collection, name), checks_ip: false })
}

/// The collection and id in a path, for a route that takes no alias.
pub fn by_id<'a>(settings: &'a Settings, path: &PathValues) -> Result<(&'a Rc<Collection>, Name), AppError> {
    let collection = collection(settings, path.get(0))?;
    Ok((collection, Name::id(collection, path.get(1)).map_err(|invalid| invalid.within("id"))?))
}

/// `collection/id`, with an alias in place of the id if need be.
pub fn by_path(settings: &Settings, path: &str) -> Result<Wanted, Invalid> {
    let parts = path.trim().trim_start_matches('/').split_once('/');
    let known = parts.and_then(|(collection, name)| Some((settings.collection(collection)?, name)));
    let (collection, name) = known.ok_or_else(|| {
        Invalid(format!("expected collection/id with a declared collection, got {}", quoted(path)))
    })?;
    Ok(Wanted::new(settings, collection, Name::id_or_alias(collection, name)?))
}
