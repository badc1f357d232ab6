//! Decides whether a request may share a page with others, and what of it the origin may see then.

use std::cell::Cell;
use std::net::IpAddr;

use super::address::Address;
use super::cookies::Cookies;
use super::{cookies, language, navigation_data};
use crate::cache::Reason;
use crate::gate::Page;
use crate::hashes::fingerprint;
use crate::http::{ClientAddress, Headers, Request};
use crate::names::{Tag, tag_headers};
use crate::pages::origin::proxy;
use crate::pages::origin::proxy::Route;
use crate::pages::rules::assets;
use crate::settings::{PageSettings, Settings};
use crate::text::percent_decode;

/// By these, frameworks choose a fragment of the page or the whole, and often without saying so in `Vary`.
const FRAGMENT_HEADERS: [&str; 8] = [
    "x-requested-with",
    "turbo-frame",
    "rsc",
    "x-nextjs-data",
    "x-ic-request",
    "fx-request",
    "datastar-request",
    "x-barba",
];
/// The same, for libraries with many: htmx, Inertia, pjax, Unpoly, Alpine AJAX and Livewire.
const FRAGMENT_PREFIXES: [&str; 6] = ["hx-", "x-inertia", "x-pjax", "x-up-", "x-alpine-", "x-livewire"];
/// A site gives these in a page's place to whoever accepts them, and often says so in `Vary` only then, or not at all.
const OTHER_FORMATS: [&str; 2] = ["markdown", "turbo-stream"];

/// Headers by which a visitor could make the origin render another URL, method or place.
const STEERING_HEADERS: [&str; 9] = [
    "x-host",
    "x-rewrite-url",
    "x-url-scheme",
    "x-method-override",
    "x-matched-path",
    "x-now-route-matches",
    "front-end-https",
    "true-client-ip",
    "surrogate-capability",
];
const STEERING_PREFIXES: [&str; 9] = [
    "x-original-",
    "x-http-",
    "x-middleware-",
    "x-invoke-",
    "cf-ip",
    "cf-region",
    "cf-postal",
    "cf-metro",
    "cf-timezone",
];

/// The visitor's headers that a fill leaves out: it asks for the whole page, whatever they already have.
const NOT_FOR_FILLS: [&str; 9] = [
    "if-none-match",
    "if-modified-since",
    "if-range",
    "range",
    "cookie",
    "content-type",
    "content-length",
    "cache-control",
    "pragma",
];

/// Who asks for a page. Only a visitor is counted, and goes by what the isolate has heard of the tiers.
#[derive(Clone, Copy, PartialEq)]
pub enum Asker {
    Visitor,
    /// Explain, or the check for a deploy of the site.
    Inspector,
    Warmer,
}

/// A GET or HEAD that the cache may answer.
pub struct Visit {
    pub request: Request,
    pub route: Route,
    pub address: Address,
    pub page: Page,
    /// Whether its key has more in it than the URL.
    pub has_audience: bool,
    /// Whether the path is an asset's, and the request is not a navigation.
    pub wants_asset: bool,
    /// Whether the answer is expected to be an asset that is not stored. The guess only spares Gate calls.
    pub looks_like_an_asset: bool,
    pub cookies: Cookies,
    pub asker: Asker,
    /// Whether a read of the reserve may count it. That is so until one has, or the tiers have been looked in.
    pub may_count_ahead: Cell<bool>,
}

impl Visit {
    /// Hands the request back with the reason if it must bypass the cache.
    pub fn of(
        mut request: Request,
        route: Route,
        settings: &Settings,
    ) -> Result<Self, Box<(Request, Route, Reason)>> {
        let pages = &settings.pages;
        let sort_cookies = |()| cookies::sort(&request.headers, pages).ok_or(Reason::Cookie);
        let cookies = match check(&request, pages).and_then(sort_cookies) {
            Ok(cookies) => cookies,
            Err(reason) => return Err(Box::new((request, route, reason))),
        };
        simplify(&mut request.headers, pages);
        let keyed_headers = request.headers.iter().filter(|(name, _)| is_keyed(name, pages));
        let mut audience: Vec<String> =
            keyed_headers.map(|(name, value)| format!("{name}:{value}")).collect();
        if !cookies.keyed.is_empty() {
            audience.push(format!("cookie:{}", cookies.keyed));
        }
        // Many origins add their CORS headers only for those who send this, and do not say so in `Vary`.
        if request.headers.has("origin") {
            audience.push("cors".to_owned());
        }
        let accept = request.headers.get("accept").unwrap_or_default().to_ascii_lowercase();
        if OTHER_FORMATS.iter().any(|format| accept.contains(format)) {
            audience.push(format!("accept:{}", accept.replace(' ', "")));
        }
        let is_navigation = assets::is_navigation(&request.headers);
        // A shell that someone opened in a missing script's place must not be given for the script.
        if is_navigation && assets::is_named_like_a_file(request.url.path()) {
            audience.push("document".to_owned());
        }
        audience.extend(route.country().map(str::to_owned));
        let audience = if audience.is_empty() {
            String::new()
        } else {
            format!("{}:", fingerprint(audience.join("\n")))
        };

        let address = Address::of(&request.url, settings);
        let has_audience = !audience.is_empty();
        let is_plain = address.query.is_none() && !has_audience;
        let page = Page {
            key: address.key(&settings.cache_version, &audience),
            host: address.host.clone(),
            label: [address.host.as_str(), &address.path_and_query()].concat(),
            is_always_hot: is_plain && pages.always_hot_paths.matches(&percent_decode(&address.path)),
        };
        let wants_asset = assets::has_asset_extension(&address.path) && !is_navigation;
        let looks_like_an_asset = wants_asset && !pages.content_types.matches("*");
        Ok(Self {
            request,
            route,
            address,
            page,
            has_audience,
            wants_asset,
            looks_like_an_asset,
            cookies,
            asker: Asker::Visitor,
            may_count_ahead: Cell::new(true),
        })
    }

    /// The visitor's addresses. A page that holds one of them is theirs alone.
    pub fn visitors_addresses(&self) -> Vec<IpAddr> {
        ClientAddress::all_in(&self.request.headers).filter(|address| !self.route.is_at(*address)).collect()
    }

    /// The URL's key without the cookies, headers and country that settings add.
    pub fn plain_key(&self, settings: &Settings) -> String {
        self.address.key(&settings.cache_version, "")
    }

    /// The name of the variants that share `MAX_VARIANTS`. CORS copies and errors count apart, since anyone can make more of them.
    pub fn family(&self, status: u16, settings: &Settings) -> String {
        let kind = match status {
            200 if !self.request.headers.has("origin") => "",
            200 => " cors",
            _ => " other",
        };
        self.plain_key(settings) + kind
    }

    /// What a purge can reach the page by, given the origin's headers.
    pub fn tags(&self, headers: &Headers) -> Result<Vec<Tag>, Reason> {
        let own = tag_headers::tags(headers).map_err(|_| Reason::BadTags)?;
        let mut tags = self.address.tags();
        if let Some(host) = self.route.tenant() {
            tags.extend(own.iter().map(|tag| tag.on_host(host)));
        }
        tags.extend(own);
        Ok(tags)
    }

    pub fn reason_not_to_fill(&self) -> Option<Reason> {
        if self.request.method == "HEAD" {
            return Some(Reason::Head);
        }
        self.request.headers.has("range").then_some(Reason::Range)
    }

    pub fn as_sent(&self) -> Request {
        Request::new(&self.request.method, self.request.url.clone(), self.request.headers.clone())
    }

    /// The request for the key's URL, with nothing in it that is known to shape a page from outside the key.
    pub fn fill_request(&self, pages: &PageSettings) -> Request {
        let mut url = self.request.url.clone();
        url.set_query(self.address.query.as_deref());
        let mut headers = self.request.headers.clone();
        headers.retain(|name| is_keyed(name, pages) || !is_kept_from_fills(name));
        headers.set("accept-encoding", "gzip, br");
        headers.set("surrogate-capability", "weir=\"Surrogate/1.0\"");
        if !self.cookies.keyed.is_empty() {
            headers.set("cookie", self.cookies.keyed.clone());
        }
        if let Some(country) = self.route.country() {
            headers.set("cf-ipcountry", country.to_owned());
        }
        self.route.forward(Request::new("GET", url, headers))
    }

    /// Whether the request as it was sent may get another page than its URL's, as with `X-Original-URL`.
    pub fn is_steered(&self) -> bool {
        let steers =
            |name: &str| name.starts_with('x') && is_kept_from_fills(name) && !proxy::is_replaced(name);
        self.request.headers.iter().any(|(name, _)| steers(name))
    }

    /// The custom headers that the origin saw but that neither the key nor its `Vary` accounts for.
    pub fn unkeyed_headers(&self, varied: &[String], pages: &PageSettings) -> Vec<String> {
        let is_custom = |name: &str| name.starts_with("x-") || name.contains('_');
        let is_unkeyed = |name: &&str| {
            is_custom(name)
                && !(is_kept_from_fills(name) || proxy::is_replaced(name) || is_keyed(name, pages))
                && !varied.iter().any(|varied| varied == name)
        };
        self.request.headers.iter().map(|(name, _)| name).filter(is_unkeyed).map(str::to_owned).collect()
    }
}

/// Whether a fill leaves this header out. An underscore counts as a hyphen, as PHP and its like read it.
pub fn is_kept_from_fills(name: &str) -> bool {
    let name = name.replace('_', "-");
    NOT_FOR_FILLS.contains(&&*name)
        || STEERING_HEADERS.contains(&&*name)
        || STEERING_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}

/// Takes out differences that would split a page for nothing.
fn simplify(headers: &mut Headers, pages: &PageSettings) {
    // Android's in-app browsers send their app's id, such as com.example.app, with every request.
    let is_app = |value: &str| {
        value.contains('.')
            && value.split('.').all(|part| part.starts_with(|c: char| c.is_ascii_alphabetic()))
    };
    if headers.get("x-requested-with").is_some_and(is_app)
        && !pages.vary_headers.iter().any(|name| name == "x-requested-with")
    {
        headers.remove("x-requested-with");
    }
    if !pages.languages.is_empty() {
        match language::choose(headers, &pages.languages) {
            Some(language) => headers.set("accept-language", language.clone()),
            None => headers.remove("accept-language"),
        }
    }
}

fn is_keyed(name: &str, pages: &PageSettings) -> bool {
    FRAGMENT_HEADERS.contains(&name)
        || FRAGMENT_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
        || pages.vary_headers.iter().any(|keyed| keyed == name)
}

fn is_credential(name: &str) -> bool {
    let endings = [
        "authorization",
        "auth",
        "authentication",
        "token",
        "apikey",
        "session",
        "sessionid",
        "nonce",
        "jwt",
        "secret",
        "password",
    ];
    let is_telling = |word: &str| endings.iter().any(|ending| word.ends_with(ending));
    name.starts_with("cf-access-") || name.ends_with("-key") || name.split(['-', '_']).any(is_telling)
}

fn check(request: &Request, pages: &PageSettings) -> Result<(), Reason> {
    let headers = &request.headers;
    let wants_events = headers.get("accept").is_some_and(|accept| accept.starts_with("text/event-stream"));
    let path = percent_decode(request.url.path());
    let is_listed = |path: &str| {
        [path.trim_end_matches('/'), path, &format!("{path}/")]
            .iter()
            .any(|path| pages.excluded_paths.matches(path))
    };
    // An excluded page's navigation data is as personal as the page.
    let is_excluded =
        || is_listed(&path) || navigation_data::page_path(&path).is_some_and(|page| is_listed(&page));
    let has_excluded_param =
        || request.url.query_pairs().any(|(name, _)| pages.excluded_params.matches(&name));
    if request.method != "GET" && request.method != "HEAD" {
        Err(Reason::Method)
    } else if headers.has("upgrade") || wants_events {
        Err(Reason::Stream)
    } else if (!pages.excluded_paths.is_empty() && is_excluded())
        || (!pages.excluded_params.is_empty() && has_excluded_param())
    {
        Err(Reason::Excluded)
    } else if headers
        .iter()
        .any(|(name, _)| is_credential(name) && !pages.vary_headers.iter().any(|keyed| keyed == name))
    {
        Err(Reason::Credentials)
    } else if headers.has("if-match") || headers.has("if-unmodified-since") {
        Err(Reason::Precondition)
    } else {
        Ok(())
    }
}
