//! The checks of the origins: whether they are reached, and what of their answers reaches Weir.

use url::Url;

use super::check::{Check, Verdict, timed};
use super::{site, variation};
use crate::api::shared::services::Services;
use crate::names::tag_headers;
use crate::origins::Origins;
use crate::pages::{ProxyError, Sample};
use crate::records::{Answer, Name, OriginFailure, Reply, Wanted, Waterfall, export};
use crate::settings::CONFIG;
use crate::stores::Backends;
use crate::{origins, pages};

const CHECK_URL: &str = "check the origin's URL, and that it answers";
const SEND_TAGS: &str =
    "to purge by tag, send Cache-Groups or Surrogate-Key: Cloudflare removes Cache-Tag before Weir sees it";

fn tags_check(name: &'static str, count: usize, headers: &str) -> Check {
    if count == 0 {
        Check::warning(name, "no tags arrived", SEND_TAGS)
    } else {
        Check::ok(name, format!("{count} arrived{headers}"))
    }
}

fn cache_check(name: &'static str, is_cached: bool) -> Check {
    if is_cached {
        let fix =
            "give the origin's zone a cache rule that bypasses these URLs, or purge that zone before Weir";
        Check::warning(
            name,
            "a Cloudflare cache answered in the origin's place, and no purge of Weir's reaches it",
            fix,
        )
    } else {
        Check::ok(name, "no Cloudflare cache answered in the origin's place")
    }
}

/// Checks the site's origin. With `is_thorough`, it follows redirects, and looks at the page itself too.
pub async fn pages(services: &Services, url: &Url, is_thorough: bool) -> Vec<Check> {
    let (name, origins) = ("page-origin", &services.origins);
    let (mut first, ms) = timed(&origins.backends, pages::sample(origins, url, &[])).await;
    if is_thorough && let Ok(sample) = first {
        // A redirect that Weir stores goes to every visitor, so check that it does not vary before following it.
        if (300..400).contains(&sample.status) && sample.lifetime.is_ok() {
            let mut faults = variation::checks(origins, &sample).await;
            faults.retain(|check| check.result == Verdict::Failed);
            if !faults.is_empty() {
                return faults;
            }
        }
        first = match site::follow(origins, sample).await {
            Ok(last) => last,
            Err(endless) => return endless,
        };
    }
    let page = match first {
        Ok(page) if page.status < 300 => page,
        Ok(probe) if probe.status < 500 => {
            let detail = format!("it answered with status {}, so there is no page to try", probe.status);
            return vec![Check::warning(name, detail, "give the `url` of a public page").took(probe.took)];
        }
        Ok(probe) => {
            return vec![
                Check::failed(name, OriginFailure::Status(probe.status), CHECK_URL).took(probe.took),
            ];
        }
        Err(ProxyError::NoOrigin) => return vec![Check::skipped(name, "PAGE_ORIGIN_URL is not set")],
        Err(ProxyError::HostNotListed(_)) => {
            return vec![Check::skipped(name, "give the `url` of a page on a host that ORIGIN_HOSTS lists")];
        }
        Err(ProxyError::Cloudflare(page)) => {
            return vec![Check::failed(name, page.cause(), page.mend()).took(ms)];
        }
        Err(error) => return vec![Check::failed(name, error, CHECK_URL).took(ms)],
    };
    let mut checks =
        vec![Check::ok(name, format!("it answered with status {}", page.status)).took(page.took)];
    checks.extend(transport(origins, &page).await);
    if is_thorough {
        checks.extend(site::checks(services, url, &page).await);
    }
    checks
}

/// Whether tags, validators and the origin's own answer get through.
async fn transport(origins: &Origins, Sample { url, headers, .. }: &Sample) -> [Check; 3] {
    let validators = [("etag", "if-none-match"), ("last-modified", "if-modified-since")];
    let conditions = Vec::from_iter(
        validators.iter().filter_map(|(own, condition)| Some((*condition, headers.get(own)?))),
    );
    let repeat = pages::sample(origins, url, &conditions).await.ok();
    let tags = match tag_headers::tags(headers) {
        Ok(tags) => tags_check(
            "page-tags",
            tags.len(),
            &format!(", in {}", tag_headers::present(headers).join(" and ")),
        ),
        Err(invalid) => Check::failed(
            "page-tags",
            invalid,
            "send fewer or shorter tags; until then the page is not stored",
        ),
    };
    let revalidation = match &repeat {
        _ if conditions.is_empty() => {
            Check::skipped("page-revalidation", "the page has no ETag or Last-Modified")
        }
        Some(Sample { status: 304, .. }) => Check::ok("page-revalidation", "its validator gave a 304"),
        _ => Check::warning(
            "page-revalidation",
            "its validator gave no 304, so an expired page is fetched whole",
            "have the origin honour If-None-Match, with an ETag that stays the same while the page does",
        ),
    };
    let mut answers = [Some(headers), repeat.as_ref().map(|repeat| &repeat.headers)].into_iter().flatten();
    let is_cached = answers.any(|headers| origins::cached_at(headers, origins.backends.now()).is_some());
    [tags, revalidation, cache_check("page-origin-cache", is_cached)]
}

/// The first config in D1, or else a shop that cannot exist.
async fn some_config(backends: &Backends) -> Option<Wanted> {
    let config = backends.settings.collection(CONFIG)?;
    let listed = export::list(backends, config, None, "", export::PageSize::of_export(1), false).await.ok();
    let id = listed
        .as_ref()
        .and_then(|(records, _)| records.first())
        .map_or("selftest.invalid", |row| &row.record.id);
    Some(Wanted::new(&backends.settings, config, Name::id(config, id).ok()?))
}

/// Checks the source of the given record, or else of some config.
pub async fn records(backends: &Backends, waterfall: &Waterfall, given: Option<Wanted>) -> Vec<Check> {
    let name = "record-origin";
    let is_given = given.is_some();
    let wanted = if is_given { given } else { some_config(backends).await };
    let no_origin = || vec![Check::skipped(name, "give a `shop` or `record` that has an origin")];
    let Some(wanted) = wanted else { return no_origin() };
    let is_sql = wanted.collection.queries.is_some();
    match wanted.collection.origin.as_ref().map(|url| url.fill(wanted.name.as_str())) {
        Some(Ok(_)) => {}
        _ if is_sql => {}
        Some(Err(unlisted)) if is_given => {
            return vec![Check::warning(name, unlisted, "add its host to ORIGIN_HOSTS")];
        }
        _ => return no_origin(),
    }

    let asked_for = format!("{}/{}", wanted.collection.name, wanted.name.as_str());
    let (reply, ms) = timed(backends, waterfall.probe(&wanted)).await;
    match reply {
        Ok(Reply { answer: Answer::Record(_) | Answer::Passing(..), .. }) if is_sql => {
            vec![Check::ok(name, format!("it has a row for {asked_for}")).took(ms)]
        }
        Ok(Reply { answer: Answer::Record(record) | Answer::Passing(record, _), cached_at }) => vec![
            Check::ok(name, format!("it answered for {asked_for}")).took(ms),
            tags_check("record-tags", record.user_tags().count(), ""),
            cache_check("record-origin-cache", cached_at.is_some()),
        ],
        Ok(_) if is_given => {
            let fix = "if it should exist, try the origin's URL or the query with that id";
            vec![Check::warning(name, format!("it answered that it has no {asked_for}"), fix).took(ms)]
        }
        Ok(_) => vec![
            Check::ok(name, format!("it answered that it has no {asked_for}; give a `shop` to try one"))
                .took(ms),
        ],
        Err(OriginFailure::Cloudflare(page)) => vec![Check::failed(name, page.cause(), page.mend()).took(ms)],
        Err(failure) => {
            let fix = match failure {
                OriginFailure::Postgres(cause) => cause.mend(),
                _ if is_sql => "run the query for that id: it must give one row, within ORIGIN_TIMEOUT",
                _ => CHECK_URL,
            };
            vec![Check::failed(name, format!("for {asked_for}, {failure}"), fix).took(ms)]
        }
    }
}
