//! The way to the origin and back, for cached and uncached requests alike.

use std::net::IpAddr;

use url::Url;

use super::rehost::{Hosts, authority};
use crate::access::holds_token;
use crate::failure::{Fault, Invalid};
use crate::hashes::hash64;
use crate::http::{ClientAddress, Headers, LOOP_HEADER, Request, Response, split_list};
use crate::origins::{Author, BRIEFLY, ErrorPage, Origins, Subject, Timing, cached_at};
use crate::pages::rules::assets;
use crate::ports::Upstream;
use crate::settings::PageSettings;
use crate::watch::Dependency;

const HOP_BY_HOP: [&str; 10] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authentication-info",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// For how many times `ORIGIN_TIMEOUT` an answer's headers are waited for.
#[derive(Clone, Copy)]
pub enum Patience {
    Usual = 1,
    /// For an upload, a checkout or a long poll.
    Long = 10,
}

/// Why a request got no answer from the site.
#[derive(Clone, Debug, thiserror::Error)]
pub enum ProxyError {
    #[error("no route of Weir's has this path, and PAGE_ORIGIN_URL is not set")]
    NoOrigin,
    #[error("{0}")]
    BadSetting(Invalid),
    #[error("{0}")]
    HostNotListed(Invalid),
    #[error(
        "the request has come back to Weir: PAGE_ORIGIN_URL must name the site behind it, not the Worker"
    )]
    Loop,
    #[error("{0}")]
    Origin(Fault),
    #[error("{0}")]
    Cloudflare(ErrorPage),
}

/// Where one request's host is served from.
pub struct Route {
    base: Url,
    public: Url,
    /// Whether each public host has an origin of its own.
    is_per_host: bool,
    /// The visitor's country, with `VARY_COUNTRY`.
    country: Option<String>,
}

/// Whether Weir sets this header itself, so that the visitor's own is dropped.
pub fn is_replaced(name: &str) -> bool {
    let is_claim = |name: &str| {
        ["host", "forwarded", "x-real-ip", "weir-country", "expect"].contains(&name)
            || name.starts_with("x-forwarded-")
    };
    is_claim(name) || (name.contains('_') && is_claim(&name.replace('_', "-")))
}

fn drop_hop_by_hop(headers: &mut Headers) {
    let named: Vec<String> = headers.list("connection").map(str::to_ascii_lowercase).collect();
    // A visitor must not be able to strike out what Cloudflare says about them.
    let is_named = |name: &str| named.iter().any(|named| named == name) && !name.starts_with("cf-");
    headers.retain(|name| !HOP_BY_HOP.contains(&name) && !is_named(name));
}

/// Drops a request's hop-by-hop headers, and its false claims of an address. It comes first, so that
/// the key and the origin see the same headers.
pub fn receive(request: &mut Request) {
    let is_upgrade =
        request.headers.get("upgrade").is_some_and(|protocol| protocol.eq_ignore_ascii_case("websocket"));
    drop_hop_by_hop(&mut request.headers);
    ClientAddress::drop_claims(&mut request.headers);
    if is_upgrade {
        request.headers.set("upgrade", "websocket");
    }
}

impl Route {
    pub fn of(request: &Request, pages: &PageSettings) -> Result<Self, ProxyError> {
        let template = pages.origin.as_ref().map_err(|problem| ProxyError::BadSetting(problem.clone()))?;
        let template = template.as_ref().ok_or(ProxyError::NoOrigin)?;
        let route = Self {
            base: template.fill(request.host()).map_err(ProxyError::HostNotListed)?,
            public: request.url.clone(),
            is_per_host: template.has_placeholder(),
            country: if pages.vary_country { request.country() } else { None },
        };
        if request.headers.list(LOOP_HEADER).any(|mark| mark == route.mark()) {
            Err(ProxyError::Loop)
        } else {
            Ok(route)
        }
    }

    /// The public host, if its origin is not that of the other hosts.
    pub fn tenant(&self) -> Option<&str> {
        self.public.host_str().filter(|_| self.is_per_host).map(|host| host.trim_end_matches('.'))
    }

    pub fn country(&self) -> Option<&str> {
        self.country.as_deref()
    }

    /// This origin's mark in `LOOP_HEADER`. It is a hash, so that it tells nobody where the origin is.
    fn mark(&self) -> String {
        format!("{:x}", hash64(authority(&self.base)))
    }

    /// The origin's host and port, unless they are the public ones too.
    pub fn own_authority(&self) -> Option<&str> {
        Some(authority(&self.base)).filter(|own| *own != authority(&self.public))
    }

    /// Whether the site itself is at this address, as under `wrangler dev`.
    pub fn is_at(&self, address: IpAddr) -> bool {
        let is_host = |host: &str| host.trim_matches(['[', ']']).parse() == Ok(address);
        [&self.base, &self.public].iter().any(|url| url.host_str().is_some_and(is_host))
    }

    /// The request as the origin gets it. The path is set on the base URL, never joined to it, so no path can name another host.
    pub fn forward(&self, mut request: Request) -> Request {
        let mut url = self.base.clone();
        url.set_path(&[self.base.path().trim_end_matches('/'), request.url.path()].concat());
        url.set_query(request.url.query());

        let client = request.client_address().map(ClientAddress::for_origin);
        let headers = &mut request.headers;
        headers.retain(|name| !is_replaced(name));
        headers.set("x-forwarded-host", authority(&self.public).to_owned());
        headers.set("x-forwarded-proto", self.public.scheme().to_owned());
        if let Some(client) = client {
            headers.set("x-forwarded-for", client.to_string());
            // On the Worker's own zone, the origin's CF-Connecting-IP is taken from this.
            headers.set("x-real-ip", client.to_string());
        }
        // Cloudflare removes CF-IPCountry on the way to an origin outside it.
        if let Some(country) = &self.country {
            headers.set("weir-country", country.clone());
        }
        headers.append(LOOP_HEADER, self.mark());
        Request { url, ..request }
    }
}

/// Sends a request that `Route::forward` made, and waits for the answer's headers.
pub async fn fetch(
    origins: &Origins,
    route: &Route,
    request: Request,
    upstream: Upstream,
    patience: Patience,
) -> Result<Response, ProxyError> {
    let is_asset = upstream == Upstream::MayCache
        && request.method == "GET"
        && assets::has_asset_extension(request.url.path());
    let again = is_asset.then(|| Request::new("GET", request.url.clone(), request.headers.clone()));
    let response = exchange(origins, route, request, upstream, patience).await?;
    // The zone's cache goes by the path alone, so it keeps a page that stood in for a missing asset.
    let is_kept_page = response.headers.media_type() == "text/html"
        && response.status == 200
        && cached_at(&response.headers, origins.backends.now()).is_some();
    match again.filter(|_| is_kept_page) {
        Some(again) => exchange(origins, route, again, Upstream::Uncached, patience).await,
        None => Ok(response),
    }
}

async fn exchange(
    origins: &Origins,
    route: &Route,
    mut request: Request,
    upstream: Upstream,
    patience: Patience,
) -> Result<Response, ProxyError> {
    let backends = &origins.backends;
    // A misspelt route or a wrong API_PREFIX brings an admin's request here.
    let admin_token = backends.settings.secrets.admin_token.as_deref();
    request.headers.retain_fields(|_, value| !holds_token(value, admin_token));
    let (is_timed, sent_at) = (matches!(patience, Patience::Usual), backends.now());
    let patience = backends.settings.origin_timeout * patience as u64;
    let is_head = request.method == "HEAD";
    let asking = request.headers.get("origin").map(str::to_owned);
    let is_plain_get =
        request.method == "GET" && request.url.query().is_none() && !request.url.path().contains('%');
    let fetched =
        backends.wait_on("origin", patience, backends.ports.origin.fetch(request, upstream)).await.flatten();
    // What the zone's cache has kept says nothing of the origin, and a 429 that is only passed on is one visitor's.
    let is_passed_on = upstream == Upstream::MayCache;
    let is_kept = |response: &Response| cached_at(&response.headers, backends.now()).is_some();
    if !(is_passed_on && fetched.as_ref().is_ok_and(is_kept)) {
        let is_sound = |status| status < 500 && (status != 429 || is_passed_on);
        let has_failed = !fetched.as_ref().is_ok_and(|response| is_sound(response.status));
        backends.signs.borrow_mut().note_call(Dependency::PageOrigin, has_failed);
        if is_timed && matches!(fetched, Ok(_) | Err(Fault::Timeout)) {
            Timing::PAGES.add(&backends.counters, backends.now().saturating_sub(sent_at));
        }
    }
    let host = route.public.host_str().unwrap_or_default();
    // The runtime's error may quote the URL, and with it the visitor's query.
    let describe =
        |fault: &Fault| if *fault == Fault::Timeout { "no answer in time" } else { "the connection failed" };
    let mut response = fetched
        .inspect_err(|fault| backends.note_failure("origin", &format!("{host}: {}", describe(fault))))
        .map_err(ProxyError::Origin)?;
    let is_failure = response.status >= 500;
    let author = match Author::of(backends, &mut response, BRIEFLY).await {
        Author::Origin if is_head && response.status >= 400 => Author::Unknown,
        author => author,
    };
    origins.note(Subject::Pages, route.base.as_str(), author);
    if let Author::Cloudflare(page) = author {
        backends.note_failure("origin", &format!("{host}: {page}"));
        // A challenge or a rate limit on a request that is only passed on is the visitor's to see.
        let is_for_visitor = page.is_refusal() && upstream == Upstream::MayCache;
        // Its status would say that the page is gone, or that this visitor may not see it.
        if !is_failure && !is_for_visitor {
            return Err(ProxyError::Cloudflare(page));
        }
    } else if is_failure {
        backends.note_failure("origin", &format!("{host}: status {}", response.status));
    }
    drop_hop_by_hop(&mut response.headers);
    Hosts { base: &route.base, public: &route.public }.rewrite(&mut response.headers, asking.as_deref());
    // Anyone can find an odd URL that loops, which says nothing of the site.
    if is_plain_get && route.public.query().is_none() && loops(&route.public, &response) {
        origins.note_loop(host);
    } else if is_plain_get && response.status == 200 && response.headers.media_type() == "text/html" {
        origins.note_page(host);
    }
    Ok(response)
}

/// Whether a browser that follows the answer would only get it again.
fn loops(url: &Url, response: &Response) -> bool {
    let location = response.headers.get("location").filter(|_| (300..400).contains(&response.status));
    let sets_cookie =
        || response.headers.iter().any(|(name, value)| name == "set-cookie" && !is_cloudflares(value));
    location.and_then(|location| url.join(location).ok()).is_some_and(|target| target == *url)
        && !sets_cookie()
}

pub fn drop_cloudflares_cookies(headers: &mut Headers) {
    headers.retain_fields(|name, value| name != "set-cookie" || !is_cloudflares(value));
}

/// Whether the cookie is one that Cloudflare's bot products set on any answer, and so says nothing about the page.
fn is_cloudflares(cookie: &str) -> bool {
    cookie.split_once('=').is_some_and(|(name, _)| ["__cf_bm", "_cfuvid"].contains(&name.trim()))
}

/// Leaves a body compressed only if `accepted` allows its coding. One that the runtime cannot
/// decode is passed on as it is, under its own label.
pub fn settle_encoding(response: &mut Response, accepted: &str) {
    let Some(coding) =
        response.headers.get("content-encoding").filter(|coding| ["gzip", "br"].contains(coding))
    else {
        return;
    };
    let is_accepted = split_list(accepted).any(|offer| {
        let (name, weight) = offer.split_once(';').unwrap_or((offer, ""));
        name.trim().eq_ignore_ascii_case(coding) && weight.trim().trim_end_matches(['0', '.']) != "q="
    });
    // Part of a compressed body cannot be decoded by itself.
    if !is_accepted && response.status != 206 {
        response.headers.mark_decoded();
    }
}
