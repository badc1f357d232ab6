//! Asks the origin for a page on the cache's behalf, and works out what would be stored.

use crate::cache::{Deadlines, Entry, Head, Reason};
use crate::http::{Body, Headers, Request, Response};
use crate::origins;
use crate::origins::Origins;
use crate::pages::origin::proxy;
use crate::pages::origin::proxy::{Patience, ProxyError};
use crate::pages::rules::freshness::{Exchange, Types};
use crate::pages::rules::{assets, freshness, nitro, nonce, variants};
use crate::pages::store::tiers::FetchStart;
use crate::pages::visit::redirects;
use crate::pages::visit::request::Visit;
use crate::ports::Upstream;
use crate::purge::Judged;
use crate::settings::{PageSettings, Preset, Settings};
use crate::time::{Millis, http_date};

/// The headers that describe the stored bytes, which a 304 does not change (RFC 9111, 3.2).
const NOT_UPDATED: [&str; 7] = [
    "content-length",
    "content-encoding",
    "content-range",
    "content-md5",
    "content-digest",
    "repr-digest",
    "etag",
];

/// What the origin sees of the visitor's request, beyond what the key accounts for.
#[derive(Clone, Copy)]
pub enum Extras<'a> {
    /// Custom headers, but for these.
    HeadersBut(&'a [String]),
    HeadersAndCookies,
}

/// What one fetch asks the origin.
pub struct Question<'a> {
    pub visit: &'a Visit,
    pub held: Option<&'a Judged>,
    pub extras: Extras<'a>,
    pub start: FetchStart,
    pub expects_uncacheable: bool,
}

/// The origin's answer, with a 304 already merged into the held page.
pub struct Fetched {
    pub response: Response,
    /// What would be stored, or why nothing may be.
    pub head: Result<Head, Reason>,
    pub was_revalidated: bool,
    pub is_stamp_old: bool,
    /// When a cache in front of the origin stored it, if that is who answered.
    pub cached_at: Option<Millis>,
}

impl Question<'_> {
    /// The held page whose validators are sent. A purged one's are not: a coarse validator would bring the old page back.
    fn validated(&self) -> Option<&Entry> {
        self.held.filter(|copy| !copy.is_purged() && copy.entry.head.status == 200).map(|copy| &*copy.entry)
    }

    fn request(&self, pages: &PageSettings) -> Request {
        let mut request = self.visit.fill_request(pages);
        match self.extras {
            Extras::HeadersBut(left_out) => {
                request.headers.retain(|name| !left_out.iter().any(|own| own == name))
            }
            Extras::HeadersAndCookies => {
                let mut cookies = self.visit.request.headers.clone();
                cookies.retain(|name| name == "cookie");
                request.headers.update(cookies);
            }
        }
        let held = |validator| self.validated()?.head.headers.get(validator);
        // Never the visitor's date: a purge may have changed the page without moving it.
        let own_etag = self.visit.request.headers.get("if-none-match");
        let own_etag = own_etag.filter(|_| self.expects_uncacheable && self.validated().is_none());
        for (condition, value) in
            [("if-none-match", held("etag").or(own_etag)), ("if-modified-since", held("last-modified"))]
        {
            if let Some(value) = value {
                request.headers.set(condition, value.to_owned());
            }
        }
        request
    }
}

pub async fn fetch(origins: &Origins, question: Question<'_>) -> Result<Fetched, ProxyError> {
    let backends = &origins.backends;
    let Question { visit, mut start, .. } = question;
    let (pages, sent_at) = (&backends.settings.pages, backends.now());
    let is_asset = visit.looks_like_an_asset && question.expects_uncacheable;
    let upstream = if is_asset { Upstream::MayCache } else { Upstream::Uncached };
    let mut response =
        proxy::fetch(origins, &visit.route, question.request(pages), upstream, Patience::Usual).await?;
    let exchange = Exchange { sent_at, received_at: backends.now() };

    proxy::drop_cloudflares_cookies(&mut response.headers);
    if pages.preset == Some(Preset::Nuxt) {
        nitro::add_age(&mut response.headers, exchange.received_at);
    }

    let confirmed = question.validated().filter(|_| response.status == 304);
    let cached_at =
        origins::cached_at(&response.headers, exchange.received_at).filter(|_| confirmed.is_none());
    if let Some(entry) = confirmed {
        // A 304 keeps the held body, so a purge that covers that body must cover the result too.
        start.stamp = start.stamp.min(entry.head.stamp);
        response = merge(entry, response.headers);
    }
    let mut head = head_of(visit, &response, start, exchange, &backends.settings);
    if let (Ok(head), Some(entry)) = (&mut head, confirmed) {
        head.fetch_time = entry.head.fetch_time;
    }
    Ok(Fetched {
        response,
        head,
        was_revalidated: confirmed.is_some(),
        is_stamp_old: start.is_stamp_old,
        cached_at,
    })
}

fn head_of(
    visit: &Visit,
    response: &Response,
    start: FetchStart,
    exchange: Exchange,
    settings: &Settings,
) -> Result<Head, Reason> {
    let types = Types::for_path(&visit.address.path, &settings.pages);
    let mut deadlines = freshness::deadlines(response.status, &response.headers, types, settings, exchange)?;
    if assets::is_html_for_asset(&visit.address.path, &visit.request.headers, &response.headers) {
        match response.status {
            200 => return Err(Reason::HtmlForAsset),
            400.. => deadlines.cap(settings.negative_ttl),
            _ => {}
        }
    }
    if redirects::leads_back(response, visit, settings) {
        return Err(Reason::StatusCode);
    }
    let variant = variants::of(response, visit, &settings.pages)?;
    let tags = visit.tags(&response.headers)?;
    let mut plain = Response { headers: response.headers.clone(), ..Response::empty(response.status) };
    proxy::settle_encoding(&mut plain, "");
    let mut headers = plain.headers;
    headers.retain(|name| !["content-length", "age", "cf-ray", "cf-cache-status"].contains(&name));
    if !headers.has("date") {
        headers.set("date", http_date(exchange.received_at));
    }
    Ok(Head {
        key: visit.page.key.clone(),
        tags,
        stamp: start.stamp,
        deadlines: Deadlines { fetched_at: start.at, ..deadlines },
        status: response.status,
        headers,
        etag: String::new(),
        variant,
        record: None,
        fetch_time: exchange.received_at.saturating_sub(exchange.sent_at),
    })
}

fn merge(held: &Entry, mut update: Headers) -> Response {
    let mut headers = held.head.headers.clone();
    headers.remove("date");
    update.retain(|name| !NOT_UPDATED.contains(&name));
    if nonce::is_in_policy(&headers) || nonce::is_in_policy(&update) {
        nonce::leave_out(&mut update);
    }
    headers.update(update);
    Response { status: held.head.status, headers, body: Body::Bytes(held.body.clone()) }
}
