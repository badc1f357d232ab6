//! The checks of a site's page: its redirects, links, lifetime and routes, as they would be behind Weir.

use url::Url;

use super::check::Check;
use super::{forms, framework, variation};
use crate::api::shared::services::Services;
use crate::cache::{LONGEST_LIFE, Reason};
use crate::http::{Headers, Request};
use crate::names::tag_headers;
use crate::origins::{MEND_A_LOOP, Origins};
use crate::pages;
use crate::pages::{ProxyError, Sample};
use crate::settings::PageSettings;
use crate::time::SECOND;

const MOST_REDIRECTS: usize = 4;
/// Of Weir's routes, those that a site is likeliest to have too.
const COMMON_ROUTES: [&str; 2] = ["/health", "/config"];
const MOST_ROUTES_ASKED: usize = 3;

/// Follows redirects on the site as a browser would. If they never end, the error has the checks to report.
pub async fn follow(origins: &Origins, mut page: Sample) -> Result<Result<Sample, ProxyError>, Vec<Check>> {
    let site = |url: &Url| url.host_str().unwrap_or_default().trim_start_matches("www.").to_owned();
    let (mut seen, mut cookies) = (Vec::new(), Vec::<String>::new());
    loop {
        let location = page.headers.get("location").filter(|_| (300..400).contains(&page.status));
        let next = location.and_then(|location| page.url.join(location).ok());
        let Some(next) = next.filter(|next| site(next) == site(&page.url)) else { return Ok(Ok(page)) };
        seen.push(page.url.clone());
        let given = page.headers.iter().filter(|(name, _)| *name == "set-cookie");
        let given = given.filter_map(|(_, cookie)| cookie.split(';').next());
        let new = Vec::from_iter(given.map(str::to_owned).filter(|cookie| !cookies.contains(cookie)));
        // With a new cookie, a browser may get another answer at the same URL.
        let is_loop = seen.contains(&next) && new.is_empty();
        if is_loop || seen.len() > MOST_REDIRECTS {
            let kind =
                if seen.contains(&next) { "a redirect loop" } else { "a redirect loop, or a long chain" };
            let chain = Vec::from_iter(seen.iter().chain([&next]).map(Url::as_str)).join(" -> ");
            let mut checks = vec![Check::failed("page-redirects", format!("{kind}: {chain}"), MEND_A_LOOP)];
            checks.extend(framework::check(&page, &origins.backends.settings.pages));
            return Err(checks);
        }
        cookies.extend(new);
        let jar = cookies.join("; ");
        let sent = [("cookie", jar.as_str())];
        page = match pages::sample(origins, &next, if jar.is_empty() { &[] } else { &sent }).await {
            Ok(page) => page,
            // The other spelling of the host need not be behind Weir.
            Err(ProxyError::HostNotListed(_)) => return Ok(Ok(page)),
            failed => return Ok(failed),
        };
    }
}

/// Checks `page`, which is where the redirects from `asked` ended.
pub async fn checks(services: &Services, asked: &Url, page: &Sample) -> Vec<Check> {
    let origins = &services.origins;
    let settings = &origins.backends.settings.pages;
    let redirects =
        if *asked == page.url { "there are none".to_owned() } else { format!("they end at {}", page.url) };
    let mut checks = vec![Check::ok("page-redirects", redirects), links(page), lifetime(page, settings)];
    checks.extend(outage(page, settings));
    checks.extend(forms::check(origins, page).await);
    checks.extend(variation::checks(origins, page).await);
    checks.push(shadowed_routes(services, page).await);
    let unknown = || Check::skipped("page-framework", "it shows no sign of software that SITE_PRESET knows");
    checks.push(framework::check(page, settings).unwrap_or_else(unknown));
    checks
}

fn links(page: &Sample) -> Check {
    let Some(host) = &page.origin_host else {
        return Check::ok("page-links", "the origin has the public host's name");
    };
    // Look for one slash before the host, since JSON may write two as `\/\/`.
    let (text, start) = (page.text.to_ascii_lowercase(), format!("/{host}"));
    let continues_host = |c: char| c.is_ascii_alphanumeric() || "-.:".contains(c);
    match text.split(&start).skip(1).filter(|rest| !rest.starts_with(continues_host)).count() {
        0 => Check::ok("page-links", "none names the origin's host"),
        count => Check::warning(
            "page-links",
            format!("{count} of its links name the origin's host, {host}, and so lead visitors past Weir"),
            "set the site's own address to the public one, or have it read X-Forwarded-Host (USE_X_FORWARDED_HOST \
             in Django, Weir's plugin in WordPress). Or put Weir on a route of the site's own host, and name that in PAGE_ORIGIN_URL",
        ),
    }
}

fn lifetime(page: &Sample, settings: &PageSettings) -> Check {
    let name = "page-lifetime";
    let purges_itself = settings.preset.is_some() && !tag_headers::present(&page.headers).is_empty();
    match page.lifetime {
        Err(reason) => {
            Check::warning(name, format!("it is not stored ({})", reason.name()), reason.meaning())
        }
        Ok(0) => Check::warning(
            name,
            "its lifetime is 0, so every visit asks the origin",
            Reason::NoLifetime.meaning(),
        ),
        Ok(life) if !page.has_own_lifetime && !purges_itself => Check::warning(
            name,
            format!(
                "the origin gives it no lifetime, so an edit takes up to {} s to show unless it is purged",
                life / SECOND
            ),
            "send CDN-Cache-Control with max-age, or set CACHE_TTL to how old a page may be",
        ),
        Ok(life) if life > LONGEST_LIFE => Check::warning(
            name,
            format!(
                "its lifetime is {} s, so it outlasts an edit or a redeploy unless it is purged",
                life / SECOND
            ),
            "set MAX_TTL to how old a page may be",
        ),
        Ok(life) => Check::ok(name, format!("it is fresh for {} s", life / SECOND)),
    }
}

fn outage(page: &Sample, settings: &PageSettings) -> Option<Check> {
    (page.status == 200 && page.forbids_standing_in && settings.stale_if_error > 0).then(|| {
        Check::warning(
            "page-outage",
            "it says s-maxage or must-revalidate, so once it has expired it cannot stand in for a failing origin",
            "set ALWAYS_ONLINE to true, or send CDN-Cache-Control with max-age instead",
        )
    })
}

/// Asks the site for those of Weir's paths that the page names, and for the commonest.
async fn shadowed_routes(Services { origins, is_own_path, .. }: &Services, page: &Sample) -> Check {
    let prefix = &origins.backends.settings.api_prefix;
    let is_weirs = |url: &Url| is_own_path(&Request::new("GET", url.clone(), Headers::default()), prefix);
    let named = page.text.split(['"', '\'', '`', '?']).filter(|word| word.starts_with(&format!("{prefix}/")));
    let common = COMMON_ROUTES.map(|route| format!("{prefix}{route}"));
    let mut urls = Vec::new();
    for path in [page.url.path()].into_iter().chain(named).chain(common.iter().map(String::as_str)) {
        if let Ok(url) = page.url.join(path)
            && urls.len() < MOST_ROUTES_ASKED
            && url.host() == page.url.host()
            && is_weirs(&url)
            && !urls.contains(&url)
        {
            urls.push(url);
        }
    }
    let mut shadowed = Vec::new();
    for url in &urls {
        // An app that answers every path with its shell has no such route.
        let is_route = |answer: &Sample| {
            matches!(answer.status, 200..300 | 400 | 401 | 405)
                && (answer.headers.media_type() != "text/html" || answer.url == page.url)
        };
        if pages::sample(origins, url, &[("accept", "*/*")]).await.is_ok_and(|answer| is_route(&answer)) {
            shadowed.push(url.path());
        }
    }
    if shadowed.is_empty() {
        let asked = Vec::from_iter(urls.iter().map(Url::path)).join(", ");
        return Check::ok("page-routes", format!("the site has no route at {asked}"));
    }
    Check::warning(
        "page-routes",
        format!("Weir shadows the site's own {}, which visitors can no longer reach", shadowed.join(" and ")),
        "move Weir's routes with API_PREFIX, to /_weir for example",
    )
}
