//! Asks the site for a page, to see what reaches Weir of its answer. Stores nothing.

use url::Url;

use super::proxy;
use super::proxy::{Patience, ProxyError, Route};
use crate::cache::Reason;
use crate::http::{Headers, Request};
use crate::origins::{ErrorPage, Origins};
use crate::pages::rules::directives::Directives;
use crate::pages::rules::freshness;
use crate::pages::rules::freshness::{Exchange, Types};
use crate::ports::Upstream;
use crate::time::Millis;

/// How much of a body is read. Several must be compared within the free plan's CPU time.
const BYTES_READ: usize = 128 << 10;
const DESKTOP: &str =
    "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Safari/537.36 Weir";

/// One answer from the site, as the self-test compares them.
pub struct Sample {
    pub url: Url,
    pub status: u16,
    pub headers: Headers,
    /// The start of the body.
    pub text: String,
    /// The time until its headers came.
    pub took: Millis,
    /// For how long it would be fresh, or why it would not be stored.
    pub lifetime: Result<Millis, Reason>,
    /// Whether the origin says anything of that.
    pub has_own_lifetime: bool,
    /// Whether `s-maxage` or `must-revalidate` keeps it from standing in once it has expired.
    pub forbids_standing_in: bool,
    /// The origin's host and port, unless they are the public ones too.
    pub origin_host: Option<String>,
}

/// Fetches a URL with an English desktop browser's headers, and `changes` over them.
pub async fn sample(
    origins: &Origins,
    url: &Url,
    changes: &[(&'static str, &str)],
) -> Result<Sample, ProxyError> {
    sample_by(origins, "GET", url, changes).await
}

/// The same with another method, and no body.
pub async fn sample_by(
    origins: &Origins,
    method: &str,
    url: &Url,
    changes: &[(&'static str, &str)],
) -> Result<Sample, ProxyError> {
    let (backends, mut asked) = (&origins.backends, Headers::default());
    let usual = [("accept", "text/html,*/*;q=0.8"), ("accept-language", "en"), ("user-agent", DESKTOP)];
    for (name, value) in usual.iter().chain(changes) {
        asked.set(name, (*value).to_owned());
    }
    let request = Request::new(method, url.clone(), asked);
    let route = Route::of(&request, &backends.settings.pages)?;

    let sent_at = backends.now();
    let mut response =
        proxy::fetch(origins, &route, route.forward(request), Upstream::Uncached, Patience::Usual).await?;
    let exchange = Exchange { sent_at, received_at: backends.now() };
    if let Some(page) = ErrorPage::of(backends, &mut response).await {
        return Err(ProxyError::Cloudflare(page));
    }
    let reading = Box::pin(response.body.peek(BYTES_READ));
    let start =
        backends.within(backends.settings.origin_timeout, reading).await.flatten().unwrap_or_default();
    let (status, mut headers) = (response.status, response.headers);
    proxy::drop_cloudflares_cookies(&mut headers);
    let directives = Directives::of(&headers);
    let is_for_one_request = headers.list("vary").any(|name| name == "*");
    let types = Types::for_path(url.path(), &backends.settings.pages);
    let deadlines = freshness::deadlines(status, &headers, types, &backends.settings, exchange)
        .and_then(|deadlines| if is_for_one_request { Err(Reason::VaryAll) } else { Ok(deadlines) });
    Ok(Sample {
        url: url.clone(),
        text: String::from_utf8_lossy(start.get(..BYTES_READ).unwrap_or(&start)).into_owned(),
        took: exchange.received_at.saturating_sub(sent_at),
        lifetime: deadlines.map(|deadlines| deadlines.fresh_until.saturating_sub(deadlines.born_at)),
        has_own_lifetime: directives.lifetime.is_some() || directives.no_cache || headers.has("expires"),
        forbids_standing_in: (directives.has_shared_lifetime || directives.must_revalidate)
            && directives.stale_if_error != Some(0)
            && deadlines.is_ok_and(|own| own.lifetime() > 0 && own.fallback_until == own.stale_until),
        origin_host: route.own_authority().map(str::to_owned),
        status,
        headers,
    })
}
