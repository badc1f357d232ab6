//! Which collection or record a request names.

use std::rc::Rc;

use super::error::AppError;
use super::params::PathValues;
use crate::failure::Invalid;
use crate::http::Request;
use crate::names::Shop;
use crate::records::{Name, ReadError, Wanted};
use crate::settings::{CONFIG, Collection, Settings};
use crate::text::quoted;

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
pub fn by_query(settings: &Settings, request: &Request, _: &PathValues) -> Result<Wanted, AppError> {
    let mut given = request.url.query_pairs().filter(|(name, _)| name == "shop").map(|(_, shop)| shop);
    let shop = given.next().ok_or_else(|| Invalid::new("shop: required, as ?shop=fern.myshopify.com"))?;
    // In an app proxy's request, the signature check refuses a repeat, with a better message.
    if given.any(|other| other != shop) && request.param("signature").is_none() {
        return Err(Invalid::new("shop: given twice").into());
    }
    config(settings, Shop::parse(&shop).map_err(|invalid| invalid.within("shop"))?)
}

/// The record in a path with `{collection}/{id}`, where the id may be an alias.
pub fn by_route(settings: &Settings, _: &Request, path: &PathValues) -> Result<Wanted, AppError> {
    let collection = collection(settings, path.get(0))?;
    let name = Name::id_or_alias(collection, path.get(1)).map_err(|invalid| invalid.within("id"))?;
    Ok(Wanted::new(settings, collection, name))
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
