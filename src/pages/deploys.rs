//! Notices a deploy of the site: a script or style that a stored page names is gone, and the page no longer names it.

use std::rc::Rc;

use url::Url;

use super::fill::fetch::Extras;
use super::fill::filler::Filler;
use super::origin::proxy::Route;
use super::rules::freshness::is_missing;
use super::rules::{assets, mentions};
use super::store::retired::Cause;
use super::store::site_purges::log_for_site;
use super::store::tiers::Tiers;
use super::visit::request::{Asker, Visit};
use crate::backoff::Backoff;
use crate::cache::{ExpiringMap, Tier};
use crate::http::{Headers, Request, Response};
use crate::names::Tag;
use crate::purge::{Judged, Mode};
use crate::stores::{Backends, Stored};
use crate::time::{MINUTE, Millis, SECOND};

/// Between two checks of one host's pages, or two lookups of one page.
const CHECK_INTERVAL: Millis = SECOND;
/// After a check that one file has caused, and after a host's pages were retired. It doubles each time.
const FIRST_BACKOFF: Millis = 2 * SECOND;
const LONGEST_BACKOFF: Millis = 10 * MINUTE;
/// How much of memory's pages one 404 has searched before it gives up, so that it fits the free plan's CPU time.
const MOST_BYTES_SEARCHED: usize = 512 << 10;
const BROWSERS_ACCEPT: &str = "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8";

/// A request for a script or style, as far as it is needed once its answer has come.
pub struct AssetRequest {
    url: Url,
    headers: Headers,
    country: Option<String>,
}

impl AssetRequest {
    pub fn of(request: &Request, route: &Route) -> Option<Self> {
        (request.method == "GET" && assets::wants_code(request.url.path(), &request.headers)).then(|| Self {
            url: request.url.clone(),
            headers: request.headers.clone(),
            country: route.country().map(str::to_owned),
        })
    }

    /// The page that the browser says it was loading, or else the home page.
    fn likeliest_page(&self) -> Option<Url> {
        let referer = self.headers.get("referer").and_then(|referer| Url::parse(referer).ok());
        let is_page =
            |url: &Url| url.origin() == self.url.origin() && !assets::has_asset_extension(url.path());
        referer.filter(is_page).or_else(|| self.url.join("/").ok())
    }

    /// How the same browser would ask for a page.
    fn for_page(&self, url: Url) -> Request {
        let (mut headers, country) = (self.headers.clone(), self.country.clone());
        let is_about_asset = |name: &str| {
            ["origin", "referer", "range"].contains(&name)
                || name.starts_with("sec-fetch-")
                || name.starts_with("if-")
        };
        headers.retain(|name| !is_about_asset(name));
        headers.set("accept", BROWSERS_ACCEPT);
        Request { locate: Box::new(move || country.clone()), ..Request::new("GET", url, headers) }
    }
}

/// Checks a stored page when a file that it names has gone, and retires the host's pages if it has changed.
pub struct Deploys {
    backends: Rc<Backends>,
    tiers: Rc<Tiers>,
    filler: Rc<Filler>,
    /// The hosts that have just had a check, and the pages that have just been looked up.
    checked: ExpiringMap,
    /// By a host, or by a host and a file's path.
    backoffs: ExpiringMap<Backoff>,
}

impl Deploys {
    pub fn new(backends: Rc<Backends>, tiers: Rc<Tiers>, filler: Rc<Filler>) -> Self {
        let (checked, backoffs) =
            (ExpiringMap::new(256, CHECK_INTERVAL), ExpiringMap::new(1024, 2 * LONGEST_BACKOFF));
        Self { backends, tiers, filler, checked, backoffs }
    }

    /// Looks into it behind the response, if the answer says that the file is gone. An app may say so with its shell.
    pub fn note_answer(self: &Rc<Self>, asset: AssetRequest, answer: &Response) {
        let is_shell = answer.status == 200 && answer.headers.media_type() == "text/html";
        if is_missing(answer.status) || is_shell {
            let this = self.clone();
            self.backends.spawn(async move { _ = this.look_into(&asset).await });
        }
    }

    async fn look_into(&self, asset: &AssetRequest) -> Option<()> {
        let host = asset.url.host_str()?.trim_end_matches('.');
        let file = [host, asset.url.path()].concat();
        let may_check = || {
            let now = self.backends.now();
            let is_backing_off =
                |key: &str| self.backoffs.get(key, now).is_some_and(|backoff| backoff.holds(now));
            (!self.checked.has(host, now) && !is_backing_off(host) && !is_backing_off(&file)).then_some(())
        };
        may_check()?;
        let (visit, stored) = self.page_that_names(asset, host).await?;
        // Again, since a page's other files are missed at the same time.
        may_check()?;
        self.checked.set(host, (), self.backends.now());
        self.back_off(&file);
        if self.has_changed(&visit, &stored, &asset.url).await? {
            self.back_off(host);
            self.retire_host(&visit, asset.url.path()).await;
        }
        Some(())
    }

    fn back_off(&self, key: &str) {
        let now = self.backends.now();
        let last = self.backoffs.get(key, now).unwrap_or_default();
        self.backoffs.set(key, last.doubled(FIRST_BACKOFF, LONGEST_BACKOFF, now), now);
    }

    /// A page that is still being served and names the file: one that memory has, or the likeliest in any tier.
    async fn page_that_names(&self, asset: &AssetRequest, host: &str) -> Option<(Rc<Visit>, Judged)> {
        let settings = &self.backends.settings;
        let visit_of = |url: Url| {
            let request = asset.for_page(url);
            let route = Route::of(&request, &settings.pages).ok()?;
            Visit::of(request, route, settings)
                .ok()
                .map(|visit| Rc::new(Visit { asker: Asker::Inspector, ..visit }))
        };
        let names_it = |visit: &Visit, copy: &Judged| {
            let entry = &copy.entry;
            entry.head.status == 200
                && copy.is_servable()
                && mentions::names(&visit.request.url, &entry.head.headers, &entry.body, &asset.url)
        };
        let (likeliest, mut searched) = (asset.likeliest_page()?, 0);
        for visit in [likeliest.clone()].into_iter().chain(self.tiers.recent.of(host)).filter_map(visit_of) {
            let Stored::Entry(entry) = self.tiers.read(Tier::Memory, &visit, &visit.page.key).await else {
                continue;
            };
            searched += entry.body.len();
            let copy = self.tiers.judge(&visit, entry, Tier::Memory).await;
            if names_it(&visit, &copy) {
                return Some((visit, copy));
            } else if searched > MOST_BYTES_SEARCHED {
                break;
            }
        }
        let visit = visit_of(likeliest)?;
        if self.checked.has(&visit.page.key, self.backends.now()) {
            return None;
        }
        let lookup = self.tiers.look_up(&visit).await;
        // Both of these spare the next 404 a read of KV.
        self.checked.set(&visit.page.key, (), self.backends.now());
        let copy = lookup.best.filter(Judged::is_servable)?;
        self.tiers.copy_to_faster_tiers(&visit, &copy, &lookup.seen);
        names_it(&visit, &copy).then_some((visit, copy))
    }

    /// Whether the origin's page no longer names the file. Any lesser change may be only a date or a nonce.
    async fn has_changed(&self, visit: &Visit, stored: &Judged, asset: &Url) -> Option<bool> {
        let settings = &self.backends.settings;
        let left_out = visit.unkeyed_headers(stored.entry.head.varied(), &settings.pages);
        let Response { status, headers, body } =
            self.filler.fetch(visit, None, Extras::HeadersBut(&left_out)).await.ok()?.response;
        if status != 200 || headers.media_type() != stored.entry.head.headers.media_type() {
            return None;
        }
        let reading = Box::pin(body.read(headers.plain_length(), settings.pages.max_bytes));
        let body = self.backends.within(settings.origin_timeout, reading).await.ok()?.ok()?;
        Some(!body.trim_ascii().is_empty() && !mentions::names(&visit.request.url, &headers, &body, asset))
    }

    /// They are only expired, so that they can still stand in if the deploy goes wrong.
    async fn retire_host(&self, visit: &Visit, path: &str) {
        let host = &visit.page.host;
        let pages = [Tag::prefix(&format!("{host}/"))];
        let outcome = match log_for_site(&self.backends, &visit.route, &pages, Mode::Expire).await {
            true => "so the host's pages are expired",
            false => {
                self.tiers.retire(&visit.address, Cause::Changed);
                "but the purge of the host's pages could not be logged"
            }
        };
        self.backends
            .warn("site-deployed", &format!("{host}: {path} is gone and its page has changed, {outcome}"));
    }
}
