//! The routes that store pages before anyone asks for them, and that say which are most worth it.

use schemars::JsonSchema;
use serde::Serialize;

use crate::api::shared::body::request_body;
use crate::api::shared::call::Call;
use crate::api::shared::error::{Answer, AppError};
use crate::api::shared::input::fields;
use crate::api::shared::services::Services;
use crate::api::shared::shapes::{Time, True};
use crate::cache::Reason;
use crate::failure::Invalid;
use crate::http::{Headers, Request};
use crate::names::Shop;
use crate::pages::{Address, Audience, NotReserved, NotWarmed, ProxyError, Unfilled, Warmed};
use crate::quota::Use;
use crate::text::quoted;

/// Each takes a fetch and several calls to the Cache API, of which the free plan allows a request 50.
const MOST_URLS: usize = 10;
const LONGEST_LANGUAGE: usize = 200;

request_body! {
    WarmOrder {
        /// URLs, or paths on the host that is called. They are fetched one after another.
        #[schemars(length(min = 1, max = MOST_URLS))]
        urls: Vec<String>,
        /// The `Accept-Language` to store them for. By default `en-US,en;q=0.9`.
        language?: String,
        /// With `VARY_COUNTRY`, the two-letter code of the country to store them for. By default the caller's.
        country?: String,
    }
}

/// What became of each page, in the order given.
#[derive(Serialize, JsonSchema)]
pub struct WarmAnswer {
    success: True,
    results: Vec<WarmResult>,
}

#[derive(Default, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct WarmResult {
    url: String,
    /// Whether the reserve has it now.
    stored: bool,
    /// `fetched` or `held` if it is stored. Otherwise a detail of `Cache-Status`, or `asset`, `short-lived`, `quota`,
    /// `reserve-full`, `reserve-failed`, `host-not-listed` or `not-tried`.
    reason: &'static str,
    /// The same in plain words.
    detail: String,
    /// Present if the origin's answer was what kept it from being stored.
    #[serde(skip_serializing_if = "Option::is_none", default)]
    #[schemars(with = "u16")]
    origin_status: Option<u16>,
    /// Present if it is stored.
    #[serde(skip_serializing_if = "Option::is_none", default)]
    #[schemars(with = "Time")]
    fresh_until: Option<Time>,
    /// Present if it is stored only for visitors who send the same values in these headers.
    #[serde(skip_serializing_if = "Vec::is_empty", default)]
    varies: Vec<String>,
}

impl WarmResult {
    fn stored(Warmed { entry, was_fetched }: Warmed) -> Self {
        let (reason, detail) = match was_fetched {
            true => ("fetched", "It was fetched, and is in the reserve."),
            false => ("held", "The reserve had a fresh copy."),
        };
        Self {
            stored: true,
            reason,
            detail: detail.to_owned(),
            fresh_until: Some(Time(entry.head.deadlines.fresh_until)),
            varies: entry.head.varied().to_vec(),
            ..Self::default()
        }
    }

    fn not_tried() -> Self {
        let detail = "It was not asked for, since the origin had just answered 429.".to_owned();
        Self { reason: "not-tried", detail, ..Self::default() }
    }

    fn own_route() -> Self {
        let detail = "It is one of Weir's own routes, and no page of the site's.".to_owned();
        Self { reason: Reason::Excluded.name(), detail, ..Self::default() }
    }

    fn not_stored(cause: NotWarmed) -> Self {
        let said = |reason, detail: &str| Self { reason, detail: detail.to_owned(), ..Self::default() };
        let of = |reason: Reason, detail| said(reason.name(), detail);
        let answered = |reason: Reason, status| Self {
            origin_status: Some(status),
            ..said(
                reason.name(),
                &format!("The origin answered {status}, and only a 200 is stored for every location."),
            )
        };
        match cause {
            NotWarmed::Status(status) => answered(Reason::StatusCode, status),
            NotWarmed::Unfilled(Unfilled::Refused { status: Some(status @ (429 | 500..)), .. }) => {
                answered(Reason::OriginError, status)
            }
            NotWarmed::Unfilled(Unfilled::Refused { status: Some(status @ 201..), .. }) => {
                answered(Reason::StatusCode, status)
            }
            NotWarmed::Unfilled(Unfilled::Refused { reason: Reason::Purged, .. }) => {
                of(Reason::Purged, "It was purged while it was being fetched. Warm it again.")
            }
            NotWarmed::Unfilled(Unfilled::Refused { reason: Reason::OriginError, .. }) => {
                of(Reason::OriginError, "The origin did not send the whole page in time.")
            }
            NotWarmed::Unfilled(Unfilled::Refused { reason, status }) => {
                Self { origin_status: status, ..of(reason, reason.meaning()) }
            }
            NotWarmed::Unfilled(Unfilled::Unanswered(error)) => {
                let is_unlisted = matches!(error, ProxyError::HostNotListed(_));
                let reason = if is_unlisted { "host-not-listed" } else { Reason::OriginError.name() };
                said(reason, &format!("It could not be fetched: {}.", AppError::from(error).detail()))
            }
            NotWarmed::Asset => {
                said("asset", "It is a script, style, image or other file, and only pages are warmed.")
            }
            NotWarmed::NotReserved(NotReserved::ShortLived) => said(
                "short-lived",
                "It is fresh for under a minute, and would expire before other locations heard of it.",
            ),
            NotWarmed::NotReserved(NotReserved::TooLarge) => {
                of(Reason::TooLarge, "Even compressed it is over the 1.9 MB that the reserve takes.")
            }
            NotWarmed::NotReserved(NotReserved::Quota) => {
                said("quota", "The Durable Objects' daily quota has no room for it just now.")
            }
            NotWarmed::NotReserved(NotReserved::Full) => said(
                "reserve-full",
                "The reserve has no room for it, or for another of its variants. Raise RESERVE_BYTES, GATE_SHARDS or MAX_VARIANTS.",
            ),
            NotWarmed::NotReserved(NotReserved::Failed(_)) => said(
                "reserve-failed",
                "The reserve is not answering, as can happen for five minutes after a deploy.",
            ),
        }
    }
}

fn parse_language(text: &str) -> Result<String, Invalid> {
    let text = text.trim().replace('_', "-");
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-,;=.* ".contains(&byte));
    if is_plain && (1..=LONGEST_LANGUAGE).contains(&text.len()) {
        Ok(text)
    } else {
        Err(Invalid(format!("expected a language such as de, or de-DE,de;q=0.9, got {}", quoted(&text))))
    }
}

fn parse_country(text: &str) -> Result<String, Invalid> {
    match text.trim().as_bytes() {
        [one, other] if one.is_ascii_alphabetic() && other.is_ascii_alphanumeric() => {
            Ok(text.trim().to_owned())
        }
        _ => Err(Invalid(format!("expected a country's two-letter code such as DE, got {}", quoted(text)))),
    }
}

pub async fn warm(mut call: Call<'_>) -> Answer<WarmAnswer> {
    let (body, Services { backends, pages, reporter, .. }) = (call.body().await?, call.services);
    let (given, own_origin) = (fields::<WarmOrder>(&body)?, call.request.url.origin().ascii_serialization());
    let urls = given.list("urls", MOST_URLS, |url| Address::parse_url(url, &own_origin))?;
    if urls.is_empty() {
        return Err(Invalid::new("urls: give at least one").into());
    }
    for url in &urls {
        let host = url.host_str().unwrap_or_default().trim_end_matches('.');
        if backends.settings.dashboard_host.as_ref().is_some_and(|own| own.as_str() == host) {
            return Err(Invalid::new(
                "urls: no pages are served on DASHBOARD_HOST; give each page's full URL",
            )
            .into());
        }
        call.by.check_reach(Some(&Shop::stored(host)), host)?;
    }
    let audience = Audience {
        language: given.optional("language", parse_language)?,
        country: given.optional("country", parse_country)?.or_else(|| call.request.country()),
        address: call.request.client_address(),
    };
    let origin =
        backends.settings.pages.origin.as_ref().map_err(|bad| ProxyError::BadSetting(bad.clone()))?;
    if origin.is_none() {
        return Err(AppError::new(
            409,
            "no-pages",
            "there are no pages to warm, since PAGE_ORIGIN_URL is not set",
        ));
    }
    let warmer = pages.warmer().ok_or_else(|| {
        AppError::new(409, "no-reserve", "warmed pages are kept in the reserve, and RESERVE_BYTES is 0")
    })?;

    // A new isolate does not know how the quotas stand, and any isolate may be five seconds behind the purge log.
    if !backends.allowances.has_heard(backends.now()) {
        drop(reporter.send_counters().await);
    }
    backends.db().read(Vec::new()).await.map_err(|fault| AppError::from(fault).unavailable())?;
    backends.check_room(Use::Warming)?;
    let mut results: Vec<WarmResult> = Vec::new();
    for url in urls {
        let is_weirs_own = (call.services.is_own_path)(
            &Request::new("GET", url.clone(), Headers::default()),
            &backends.settings.api_prefix,
        );
        let result = match is_weirs_own {
            _ if results.iter().any(|earlier| earlier.origin_status == Some(429)) => WarmResult::not_tried(),
            true => WarmResult::own_route(),
            false => warmer
                .warm(url.clone(), &audience)
                .await
                .map_or_else(WarmResult::not_stored, WarmResult::stored),
        };
        results.push(WarmResult { url: url.into(), ..result });
    }
    Ok(WarmAnswer { success: True, results })
}

/// The pages in the reserve that have had the most visits lately, the most first. Purged ones are among them.
#[derive(Serialize, JsonSchema)]
pub struct Hottest {
    success: True,
    urls: Vec<String>,
}

pub async fn hottest(call: Call<'_>) -> Answer<Hottest> {
    call.by.check_unlimited("the hottest pages are of all hosts together")?;
    let most = call.query()?.limit()? as usize;
    call.backends().check_room(Use::Warming)?;
    let urls = call.services.gate.hottest_in_reserve(most).await.map_err(|fault| {
        AppError::new(
            503,
            "gate-unavailable",
            format!("the Gate has not said which pages are hottest: {fault}"),
        )
    })?;
    Ok(Hottest { success: True, urls })
}
