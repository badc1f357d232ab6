//! Purges in the forms that other caches' tools send. All of them are hard.

use serde_json::json;
use serde_json::value::RawValue;

use super::invalidate::{Invalidator, MOST_NAMES, Named, describe, parse_prefix};
use crate::access::Authority;
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::input::{ADMIN_BODY_BYTES, fields, text_body};
use crate::failure::Invalid;
use crate::http::{Headers, Request, Response};
use crate::json::Fields;
use crate::names::{Shop, Tag, tag_headers};
use crate::pages::Address;
use crate::purge::Mode;
use crate::settings::Settings;
use crate::time::Millis;
use crate::{json, text};

const MAGENTO_PATTERN: &str = "x-magento-tags-pattern";

/// Cloudflare's `purge_cache`. Its hosts and prefixes are of pages alone.
pub async fn zone(invalidator: &Invalidator, mut request: Request, by: &Authority) -> Answer {
    let settings = &invalidator.backends.settings;
    let body = text_body(&invalidator.backends, &mut request, ADMIN_BODY_BYTES).await?;
    let fields = fields(&body, &["purge_everything", "files", "tags", "hosts", "prefixes"])?;
    let whole_host = |host: &str| parse_prefix(&format!("https://{}/", Shop::parse(host)?), settings);
    let mut named = Named {
        is_everything: fields.optional("purge_everything", text::boolean)?.unwrap_or(false),
        urls: files(&fields, settings)?,
        tags: fields.list("tags", MOST_NAMES, Tag::named)?,
        prefixes: fields.list("prefixes", MOST_NAMES, |prefix| parse_prefix(prefix, settings))?,
        ..Named::default()
    };
    named.prefixes.extend(fields.list("hosts", MOST_NAMES, whole_host)?);
    if named.is_empty() {
        return Err(
            Invalid::new("nothing to purge: give purge_everything, files, tags, hosts or prefixes").into()
        );
    }
    let id = format!("{:032x}", invalidator.run(named, Mode::Hard, by).await?.purge);
    Ok(Response::json(200, &json!({ "success": true, "errors": [], "messages": [], "result": { "id": id } })))
}

/// A file's `headers` pick one variant on Cloudflare. Here a purge reaches them all.
fn files(fields: &Fields, settings: &Settings) -> Result<Vec<Address>, Invalid> {
    fields.list_of_values("files", MOST_NAMES, |file: &RawValue| match json::members(file) {
        Some(_) => {
            Fields::of(file, &["url", "headers"])?.required("url", |url| Address::parse(url, settings))
        }
        None => Address::parse(&json::scalar(file)?, settings),
    })
}

/// An error as Cloudflare's SDKs read it.
pub fn zone_error(error: AppError, now: Millis) -> Response {
    let message = error.detail().to_owned();
    let Response { status, mut headers, .. } = error.into_response(now);
    headers.set("content-type", "application/json");
    let errors = [json!({ "code": 1000 + status, "message": message })];
    let body = json!({ "success": false, "errors": errors, "messages": [], "result": null });
    Response { headers, ..Response::json(status, &body) }
}

/// A flat list of tags, in any header that can tag a page or in the body.
pub async fn tags(invalidator: &Invalidator, mut request: Request, by: &Authority) -> Answer {
    let tags = [in_headers(&request.headers)?, in_body(invalidator, &mut request).await?].concat();
    if tags.is_empty() {
        return Err(Invalid::new("nothing to purge: list the tags in Cache-Tags or in the body").into());
    }
    run(invalidator, Named { tags, ..Named::default() }, by).await
}

/// The `PURGE` method: of the tags in its headers, or else of its URL. Tags in its body come on top.
pub async fn by_method(invalidator: &Invalidator, mut request: Request, by: &Authority) -> Answer {
    let settings = &invalidator.backends.settings;
    let mut named = Named { tags: in_body(invalidator, &mut request).await?, ..Named::default() };
    let (url, headers) = (request.url.as_str(), &request.headers);
    if headers.get(MAGENTO_PATTERN) == Some(".*") {
        named.prefixes.push(parse_prefix(&request.url.origin().ascii_serialization(), settings)?);
    } else if headers.iter().any(|(name, _)| lists_tags(name)) {
        named.tags.extend(in_headers(headers)?);
    } else if let Some(prefix) = url.strip_suffix(".*").or_else(|| url.strip_suffix('*')) {
        named.prefixes.push(parse_prefix(&format!("{prefix}*"), settings)?);
    } else {
        named.urls.push(Address::of(&request.url, settings));
    }
    if named.is_empty() {
        return Err(Invalid::new("nothing to purge: the header that lists the tags is empty").into());
    }
    run(invalidator, named, by).await
}

async fn run(invalidator: &Invalidator, named: Named, by: &Authority) -> Answer {
    if named.tags.len() > MOST_NAMES {
        return Err(Invalid(format!("at most {MOST_NAMES} tags, got {}", named.tags.len())).into());
    }
    Ok(describe(invalidator.run(named, Mode::Hard, by).await?, Mode::Hard))
}

fn lists_tags(name: &str) -> bool {
    tag_headers::is_about_tags(name) || [MAGENTO_PATTERN, "xkey-purge", "xkey-softpurge"].contains(&name)
}

fn in_headers(headers: &Headers) -> Result<Vec<Tag>, Invalid> {
    let mut lists = Headers::default();
    for (name, value) in headers.iter().filter(|(name, _)| lists_tags(name)) {
        let (name, value) = match name {
            MAGENTO_PATTERN => ("xkey", magento_tags(value)?),
            _ if name.starts_with("cache-group") => ("cache-groups", value.to_owned()),
            // Drupal parts them with pipes unless it is told otherwise.
            _ if name.starts_with("xkey") => ("xkey", value.replace('|', ",")),
            _ => (name, value.replace('|', ",")),
        };
        lists.append(name.to_owned(), value);
    }
    tag_headers::tags(&lists)
}

/// Magento writes `((^|,)cat_p_1(,|$))|((^|,)cat_p_2(,|$))`.
fn magento_tags(pattern: &str) -> Result<String, Invalid> {
    let tags = pattern.replace("((^|,)", "").replace("(,|$))", "").replace('|', ",");
    if tags.contains(['(', '[', '*', '^', '$', '+', '?', '\\']) {
        return Err(Invalid::new("X-Magento-Tags-Pattern: expected whole tags, and not a pattern"));
    }
    Ok(tags)
}

async fn in_body(invalidator: &Invalidator, request: &mut Request) -> Result<Vec<Tag>, AppError> {
    let body = text_body(&invalidator.backends, request, ADMIN_BODY_BYTES).await?;
    let mut body = String::from_utf8_lossy(body.trim_ascii()).into_owned();
    if body.starts_with(['[', '{']) {
        let object = if body.starts_with('[') { format!("{{\"tags\":{body}}}") } else { body };
        return Ok(fields(object.as_bytes(), &["tags"])?.list("tags", MOST_NAMES, Tag::named)?);
    }
    if ["tags=", "tags[", "tags%5B", "tags%5b"].iter().any(|start| body.starts_with(start)) {
        let form = url::form_urlencoded::parse(body.as_bytes()).filter(|(name, _)| name.starts_with("tags"));
        body = Vec::from_iter(form.map(|(_, tags)| tags)).join(",");
    }
    let words = body.split(|c: char| c.is_whitespace() || c == ',' || c == '|');
    let tags = words.filter(|word| !word.is_empty()).map(|word| Tag::named(word.trim_matches('"')));
    Ok(tags.collect::<Result<_, _>>()?)
}
