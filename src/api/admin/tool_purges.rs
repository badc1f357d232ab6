//! Purges in the forms that other caches' tools send. All of them are hard.

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::value::RawValue;

use super::invalidate;
use super::invalidate::Purged;
use super::purge_names::{MOST_NAMES, Named, parse_prefix};
use crate::api::shared::body::request_body;
use crate::api::shared::call::Call;
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::input::fields;
use crate::api::shared::shapes;
use crate::failure::Invalid;
use crate::http::{Headers, Response};
use crate::json::Fields;
use crate::names::{Shop, Tag, tag_headers};
use crate::pages::Address;
use crate::purge::Mode;
use crate::time::Millis;
use crate::{json, text};

const MAGENTO_PATTERN: &str = "x-magento-tags-pattern";

request_body! {
    /// The body of Cloudflare's `purge_cache`. Its hosts and prefixes are of pages alone.
    ZonePurge {
        purge_everything?: bool,
        #[schemars(length(max = MOST_NAMES))]
        files?: Vec<shapes::ZoneFile>,
        #[schemars(length(max = MOST_NAMES))]
        tags?: Vec<String>,
        #[schemars(length(max = MOST_NAMES))]
        hosts?: Vec<String>,
        #[schemars(length(max = MOST_NAMES))]
        prefixes?: Vec<String>,
    }
}

request_body! {
    TagsAsJson { tags?: Vec<String> }
}

/// An answer or error as Cloudflare's SDKs read it.
#[derive(Serialize, JsonSchema)]
pub struct ZoneAnswer {
    success: bool,
    errors: Vec<ZoneMessage>,
    messages: Vec<ZoneMessage>,
    result: Option<ZoneResult>,
}

#[derive(Serialize, JsonSchema)]
struct ZoneMessage {
    code: u16,
    message: String,
}

#[derive(Serialize, JsonSchema)]
struct ZoneResult {
    /// The purge's number, in hex.
    id: String,
}

pub async fn zone(mut call: Call<'_>) -> Answer<ZoneAnswer> {
    let (settings, body) = (call.settings(), call.body().await?);
    let fields = fields::<ZonePurge>(&body)?;
    let whole_host = |host: &str| parse_prefix(&format!("https://{}/", Shop::parse(host)?), settings);
    let mut named = Named {
        is_everything: fields.optional("purge_everything", text::boolean)?.unwrap_or(false),
        ..Named::default()
    };
    fields.list_of_values("files", MOST_NAMES, |file| named.add_url(&url_of(file)?, call.services))?;
    fields.list("tags", MOST_NAMES, |tag| named.add_tag(tag))?;
    fields.list("prefixes", MOST_NAMES, |prefix| named.add_prefix(prefix, call.services))?;
    named.prefixes.extend(fields.list("hosts", MOST_NAMES, whole_host)?);
    if named.is_empty() {
        return Err(
            Invalid::new("nothing to purge: give purge_everything, files, tags, hosts or prefixes").into()
        );
    }
    let Purged { purge, widened_to, warnings, .. } = invalidate::run(&call, named, Mode::Hard).await?;
    let message =
        format!("D1 is short of row writes today, so the purge was widened to: {}", widened_to.join(", "));
    let messages = (!widened_to.is_empty()).then_some(message).into_iter().chain(warnings);
    let (id, messages) =
        (format!("{purge:032x}"), messages.map(|message| ZoneMessage { code: 1200, message }).collect());
    Ok(ZoneAnswer { success: true, errors: Vec::new(), messages, result: Some(ZoneResult { id }) })
}

/// A file's `headers` pick one variant on Cloudflare. Here a purge reaches them all.
fn url_of(file: &RawValue) -> Result<String, Invalid> {
    match json::members(file) {
        Some(_) => Fields::of(file, &["url", "headers"])?.required("url", |url| Ok(url.to_owned())),
        None => Ok(json::scalar(file)?.to_string()),
    }
}

/// Words an error as a `ZoneAnswer`.
pub fn zone_error(error: AppError, now: Millis) -> Response {
    let message = error.detail().to_owned();
    let Response { status, mut headers, .. } = error.into_response(now);
    headers.set("content-type", "application/json");
    let errors = vec![ZoneMessage { code: 1000 + status, message }];
    let body = ZoneAnswer { success: false, errors, messages: Vec::new(), result: None };
    Response { headers, ..Response::json(status, &body) }
}

/// A flat list of tags, in any header that can tag a page or in the body.
pub async fn tags(mut call: Call<'_>) -> Answer<Purged> {
    let mut named = in_body(&mut call).await?;
    named.tags.splice(..0, in_headers(&call.request.headers)?);
    if named.is_empty() {
        return Err(Invalid::new("nothing to purge: list the tags in Cache-Tags or in the body").into());
    }
    invalidate::run(&call, named, Mode::Hard).await
}

/// The `PURGE` method. It purges the tags in its headers, or else its URL, and also any tags in its body.
pub async fn by_method(mut call: Call<'_>) -> Answer<Purged> {
    let settings = call.settings();
    let mut named = in_body(&mut call).await?;
    let request = &call.request;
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
    invalidate::run(&call, named, Mode::Hard).await
}

fn within_limit(tags: Vec<Tag>) -> Result<Vec<Tag>, Invalid> {
    match tags.len() {
        0..=MOST_NAMES => Ok(tags),
        count => Err(Invalid(format!("at most {MOST_NAMES} tags, got {count}"))),
    }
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
    within_limit(tag_headers::tags(&lists)?)
}

/// Magento writes `((^|,)cat_p_1(,|$))|((^|,)cat_p_2(,|$))`.
fn magento_tags(pattern: &str) -> Result<String, Invalid> {
    let tags = pattern.replace("((^|,)", "").replace("(,|$))", "").replace('|', ",");
    if tags.contains(['(', '[', '*', '^', '$', '+', '?', '\\']) {
        return Err(Invalid::new("X-Magento-Tags-Pattern: expected whole tags, and not a pattern"));
    }
    Ok(tags)
}

async fn in_body(call: &mut Call<'_>) -> Result<Named, AppError> {
    let (body, mut named) = (call.body().await?, Named::default());
    let mut body = String::from_utf8_lossy(body.trim_ascii()).into_owned();
    if body.starts_with(['[', '{']) {
        let object = if body.starts_with('[') { format!("{{\"tags\":{body}}}") } else { body };
        fields::<TagsAsJson>(object.as_bytes())?.list("tags", MOST_NAMES, |tag| named.add_tag(tag))?;
        return Ok(named);
    }
    if ["tags=", "tags[", "tags%5B", "tags%5b"].iter().any(|start| body.starts_with(start)) {
        let form = url::form_urlencoded::parse(body.as_bytes()).filter(|(name, _)| name.starts_with("tags"));
        body = Vec::from_iter(form.map(|(_, tags)| tags)).join(",");
    }
    let words = body.split(|c: char| c.is_whitespace() || c == ',' || c == '|');
    let tags = words.filter(|word| !word.is_empty()).map(|word| Tag::named(word.trim_matches('"')));
    Ok(Named { tags: within_limit(tags.collect::<Result<_, _>>()?)?, ..named })
}
