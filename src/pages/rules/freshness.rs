//! RFC 9111 for a shared cache, as pure functions: may this answer be stored, and until when?

use super::directives::Directives;
use crate::cache::{Deadlines, Reason};
use crate::http::Headers;
use crate::pages::visit::navigation_data;
use crate::settings::{PageSettings, Preset, Settings};
use crate::time::{HOUR, Millis, NEVER, SECOND, parse_http_date};

/// How long past its use a page is kept so that it can be revalidated instead of fetched.
const KEPT_FOR_VALIDATORS: Millis = HOUR;

/// Answers to the request's own range, conditions, size or rate, which say nothing about the page.
const NEVER_STORED: [u16; 11] = [206, 304, 401, 407, 408, 412, 413, 416, 428, 429, 431];
/// The statuses whose caching rules Weir knows, for `must-understand`.
const UNDERSTOOD: [u16; 14] = [200, 203, 204, 300, 301, 302, 303, 307, 308, 404, 405, 410, 414, 501];

/// Whether the origin cannot answer just now, so that a held copy may stand in.
pub fn is_failure(status: u16) -> bool {
    status >= 500 || status == 429
}

pub fn is_missing(status: u16) -> bool {
    matches!(status, 404 | 410)
}

/// When the origin was asked, and when it answered.
#[derive(Clone, Copy)]
pub struct Exchange {
    pub sent_at: Millis,
    pub received_at: Millis,
}

/// Which content types may be stored.
#[derive(Clone, Copy, PartialEq)]
pub enum Types {
    /// Those in `CACHE_CONTENT_TYPES`.
    Listed,
    /// For a page's navigation data, which each framework labels in several ways.
    Any,
}

impl Types {
    pub fn for_path(path: &str, pages: &PageSettings) -> Self {
        let is_data = pages.preset.is_some_and(Preset::has_navigation_data)
            && navigation_data::page_path(path).is_some();
        if is_data { Self::Any } else { Self::Listed }
    }
}

/// Until when an answer is fresh, stale and kept, or why it may not be stored.
pub fn deadlines(
    status: u16,
    headers: &Headers,
    types: Types,
    settings: &Settings,
    exchange: Exchange,
) -> Result<Deadlines, Reason> {
    let (directives, pages) = (Directives::of(headers), &settings.pages);
    check_shareable(status, headers, types, &directives, pages)?;
    let age = initial_age(headers, exchange);
    // An error often has the headers of the page that it was meant to be.
    let is_error = status >= 400 && !is_missing(status);
    let longest = pages.max_ttl.unwrap_or(NEVER).min(if is_error { settings.negative_ttl } else { NEVER });
    let lifetime = lifetime(status, headers, &directives, settings, exchange.received_at)?.min(longest + age);
    let born_at = exchange.received_at.saturating_sub(age);
    let fresh_until = (exchange.received_at + lifetime).saturating_sub(age);
    // Without a lifetime it must not look fresh for even a moment to an isolate whose clock is behind.
    let fresh_until = if fresh_until > exchange.received_at {
        fresh_until
    } else {
        fresh_until.min(exchange.sent_at.saturating_sub(5 * SECOND))
    };

    let is_overridden = directives.lifetime == Some(0) && lifetime > 0;
    let may_go_stale = !directives.no_cache && (!directives.must_revalidate || is_overridden) && !is_error;
    let is_live_page = status == 200 && lifetime > 0;
    let is_always_online = pages.is_always_online && is_live_page;
    let gets_grace = is_always_online || (is_live_page && !directives.has_shared_lifetime);
    let past_fresh = |grace: Option<Millis>, is_allowed: bool| match grace {
        Some(grace) if is_allowed && grace > 0 => (born_at + lifetime + grace).max(fresh_until),
        _ => fresh_until,
    };
    let stale_until =
        past_fresh(directives.stale_while_revalidate.map(|grace| grace.min(longest)), may_go_stale);
    let grace = directives.stale_if_error.or(gets_grace.then_some(pages.stale_if_error));
    let fallback_until = past_fresh(grace, may_go_stale || is_always_online).max(stale_until);

    let has_validator = status == 200 && (headers.has("etag") || headers.has("last-modified"));
    let keep_until = if has_validator {
        fallback_until.max(exchange.received_at) + KEPT_FOR_VALIDATORS
    } else {
        fallback_until
    };
    if keep_until <= exchange.received_at {
        return Err(Reason::NoLifetime);
    }
    Ok(Deadlines {
        fetched_at: exchange.sent_at,
        born_at,
        fresh_until,
        stale_until,
        fallback_until,
        keep_until,
    })
}

fn check_shareable(
    status: u16,
    headers: &Headers,
    types: Types,
    directives: &Directives,
    pages: &PageSettings,
) -> Result<(), Reason> {
    let media_type = headers.media_type();
    // A redirect's body is beside the point, and so are the few words of a server's own 404.
    let is_plain_404 = is_missing(status) && ["", "text/plain"].contains(&&*media_type);
    let needs_type = types == Types::Listed && !(is_plain_404 || (300..400).contains(&status));
    let is_refused_status = status < 200
        || NEVER_STORED.contains(&status)
        || (directives.must_understand && !UNDERSTOOD.contains(&status));
    let refusals = [
        (directives.private, Reason::Private),
        (directives.no_store, Reason::NoStore),
        (headers.has("set-cookie") || headers.has("set-cookie2"), Reason::SetCookie),
        (is_refused_status, Reason::StatusCode),
        (media_type == "text/event-stream" || media_type == "multipart/x-mixed-replace", Reason::Stream),
        (needs_type && !pages.content_types.matches(&media_type), Reason::ContentType),
        (headers.plain_length().is_some_and(|length| length > pages.max_bytes as u64), Reason::TooLarge),
        (status == 200 && headers.plain_length() == Some(0), Reason::Empty),
        // Next gives the old page once after a revalidation, with the new one's lifetime.
        (headers.get("x-nextjs-cache") == Some("STALE"), Reason::OriginStale),
    ];
    match refusals.into_iter().find(|(applies, _)| *applies) {
        Some((_, reason)) => Err(reason),
        None => Ok(()),
    }
}

fn lifetime(
    status: u16,
    headers: &Headers,
    directives: &Directives,
    settings: &Settings,
    now: Millis,
) -> Result<Millis, Reason> {
    let pages = &settings.pages;
    // RFC 9111, 5.3: a date that cannot be read has passed.
    let from_expires = || {
        let expires =
            parse_http_date(headers.get("expires").filter(|_| !directives.is_targeted)?, now).unwrap_or(0);
        Some(expires.saturating_sub(date(headers, now)))
    };
    let says_pragma = !headers.has("cache-control")
        && headers.list("pragma").any(|pragma| pragma.eq_ignore_ascii_case("no-cache"));
    match directives.lifetime.or_else(from_expires) {
        _ if directives.no_cache => Ok(0),
        Some(0) if status == 200 && !directives.is_targeted => Ok(pages.zero_ttl_override),
        Some(lifetime) => Ok(lifetime),
        None if is_missing(status) && settings.negative_ttl > 0 && !says_pragma => Ok(settings.negative_ttl),
        None if status != 200 => Err(Reason::StatusCode),
        None if says_pragma => Ok(0),
        None if pages.default_ttl == 0 => Err(Reason::NoLifetime),
        None => Ok(pages.default_ttl),
    }
}

fn date(headers: &Headers, received_at: Millis) -> Millis {
    headers.get("date").and_then(|date| parse_http_date(date, received_at)).unwrap_or(received_at)
}

/// How old the answer was when it arrived (RFC 9111, 4.2.3).
fn initial_age(headers: &Headers, Exchange { sent_at, received_at }: Exchange) -> Millis {
    // `Date` is rounded down to the second, so less than a second says nothing.
    let apparent = received_at.saturating_sub(date(headers, received_at)) / SECOND * SECOND;
    apparent.max(headers.age().unwrap_or(0) + received_at.saturating_sub(sent_at))
}
