//! How a request was answered. One value feeds the headers, the stats and the explain route.

use crate::http::Headers;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    Memory,
    Edge,
    Kv,
    Reserve,
    D1,
    Origin,
}

impl Tier {
    pub fn name(self) -> &'static str {
        match self {
            Self::Memory => "memory",
            Self::Edge => "edge",
            Self::Kv => "kv",
            Self::Reserve => "reserve",
            Self::D1 => "d1",
            Self::Origin => "origin",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// A fresh copy.
    Hit,
    /// A copy past its lifetime, or covered by a purge that allows it.
    Stale,
    /// A record from the origin.
    Miss,
    /// A page from the origin that has had too few visits.
    MissNotHot,
    /// A page from the origin that is being stored in some tier.
    MissCached,
    /// A request or answer that is not for the cache.
    Bypass,
}

macro_rules! reasons {
    ($($variant:ident $name:literal $meaning:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Reason {
            $(#[doc = $meaning] $variant,)*
        }

        impl Reason {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// In plain words, with what would change it.
            pub fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning,)* }
            }
        }
    };
}

reasons! {
    Fresh "fresh" "A fresh copy is held, and is served until it expires or is purged.",
    Collapsed "collapsed" "It shared another request's fetch from the origin.",
    Unverified "purges-unchecked" "D1 is not answering, so it is served without a check for purges.",
    Missing "known-missing" "There is no such record. That is remembered for NEGATIVE_TTL, or until the next purge.",
    Cold "not-held" "No tier holds it yet. The next request fetches it from the origin and stores it.",
    Expired "expired" "The copy is past its lifetime. The next request has it checked against the origin.",
    Purged "purged" "A purge covers the copy. The next request has it fetched again.",
    Revalidated "revalidated" "The origin confirmed that the copy is still right.",
    OriginError "origin-error" "The origin is failing. A held copy stands in for it where that is allowed.",
    DatabaseError "d1-error" "D1 is not answering, so the last known copy stands in for it.",
    NotHot "not-hot" "It can be cached, but has had too few visits. More visits, a lower MIN_VISITS_TO_CACHE or an entry in ALWAYS_HOT_PATHS would store it.",
    Paused "paused" "Page caching is paused, so every page comes from the origin. `weir resume` ends that.",
    Method "method" "Only GET and HEAD requests are cached.",
    Head "head" "A HEAD request is answered from a stored page, but never stores one.",
    Range "range" "A range request is answered from a stored page, but never stores one.",
    Precondition "precondition" "Only the origin can judge If-Match and If-Unmodified-Since.",
    Stream "stream" "WebSockets and event streams pass straight through.",
    Excluded "excluded-path" "Its path matches EXCLUDE_PATHS, or one of its parameters EXCLUDE_PARAMS.",
    Credentials "authorization" "The request has a credential header. Naming that header in VARY_HEADERS would cache one page for each value.",
    Cookie "cookie" "The request has a cookie that may shape the page. Name it in IGNORED_COOKIES if it does not, or in VARY_COOKIES to cache one page for each value. BYPASS_COOKIES outranks both.",
    UnkeyedHeader "unkeyed-header" "The request has an X- header that the origin's Vary does not name, so the stored page is fetched without it.",
    SetCookie "set-cookie" "The origin sets a cookie with it, so it may belong to one visitor. It is cached once the origin stops doing that.",
    Private "private" "The origin marks it private. It is cached once Cache-Control no longer says so.",
    NoStore "no-store" "The origin marks it no-store. Remove that, or give the edge a lifetime with CDN-Cache-Control.",
    VaryAll "vary-star" "The origin sends Vary: *, so no two requests may share it.",
    StatusCode "status" "A status other than 200, 404 or 410 is stored only if the origin gives it a lifetime, and never a 206, a 304 or a redirect to itself.",
    ContentType "content-type" "Its content type is not in CACHE_CONTENT_TYPES.",
    NoLifetime "no-lifetime" "The origin gives it no lifetime to be served in. Send max-age in Cache-Control or CDN-Cache-Control, or set CACHE_TTL or, for max-age=0, OVERRIDE_ZERO_TTL.",
    TooLarge "too-large" "It is over the size limit: MAX_PAGE_BYTES for a page, and 1 MiB for a record unless BLOBS is bound.",
    BadTags "bad-tags" "Its headers name more than 1,000 tags or one over 1,024 bytes, so a purge could miss it.",
    OlderThanPurge "older-than-purge" "A cache in front of the origin answered with a copy from before the last purge (see its CF-Cache-Status and Age), so that is not stored. Purge that Cloudflare zone first, or give it a cache rule that bypasses these URLs.",
    VisitorAddress "visitor-address" "It holds the IP address of the visitor that it was fetched for, so it is theirs alone. Mark it private, or have a script fetch the address.",
    Empty "empty" "The origin answered 200 with nothing in it, which is more often a crash than a page.",
    ErrorInData "error-in-data" "It is a SvelteKit page's data, and says that loading it failed.",
    HtmlForAsset "html-for-asset" "The origin answered a request for a script, style or other file with a page. Have it answer 404 for files that it lacks.",
    OriginStale "origin-stale" "The origin says that its own copy is stale and is being made again. The next answer is stored.",
    TooManyVariants "too-many-variants" "Its URL has MAX_VARIANTS variants that are used more. Vary on fewer headers, name one in IGNORED_VARY, list SITE_LANGUAGES, or raise the setting.",
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outcome {
    pub status: Status,
    pub tier: Tier,
    pub reason: Reason,
}

impl Outcome {
    pub const MEMORY_HIT: Self = Self { status: Status::Hit, tier: Tier::Memory, reason: Reason::Fresh };

    pub fn new(status: Status, tier: Tier, reason: Reason) -> Self {
        Self { status, tier, reason }
    }

    pub fn from_origin(status: Status, reason: Reason) -> Self {
        Self::new(status, Tier::Origin, reason)
    }

    pub fn write_to(self, headers: &mut Headers) {
        let (name, handling) = match self.status {
            Status::Hit => ("HIT", "hit"),
            Status::Stale => ("STALE", "hit"),
            Status::Miss => ("MISS", "fwd=miss"),
            Status::MissNotHot => ("MISS-NOT-HOT", "fwd=miss"),
            Status::MissCached => ("MISS-CACHED", "fwd=miss; stored"),
            Status::Bypass => ("BYPASS", "fwd=bypass"),
        };
        let handling = match self.reason {
            Reason::Collapsed => "fwd=miss; collapsed",
            Reason::Revalidated => "fwd=stale; fwd-status=304",
            Reason::Method => "fwd=method",
            _ => handling,
        };
        headers.set("x-cache", name);
        headers.set("x-cache-tier", self.tier.name());
        // RFC 9211 lists every cache on the way, the origin's first.
        headers.append("cache-status", ["Weir; ", handling, "; detail=", self.reason.name()].concat());
    }
}
