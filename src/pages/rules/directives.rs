//! The cache directives that apply to Weir, from whichever header speaks to it most directly.

use crate::http::Headers;
use crate::time::{Millis, delta_seconds};

#[derive(Default)]
pub struct Directives {
    /// From `s-maxage`, or else `max-age`. One that cannot be read, or contradicts itself, is zero.
    pub lifetime: Option<Millis>,
    pub stale_while_revalidate: Option<Millis>,
    pub stale_if_error: Option<Millis>,
    pub no_store: bool,
    pub no_cache: bool,
    pub private: bool,
    pub must_revalidate: bool,
    pub must_understand: bool,
    /// `s-maxage` forbids serving stale, unless a stale directive beside it says otherwise.
    pub has_shared_lifetime: bool,
    /// From a header for CDNs, which replaces `Cache-Control` and `Expires` (RFC 9213).
    pub is_targeted: bool,
}

impl Directives {
    pub fn of(headers: &Headers) -> Self {
        let general = Self::parse(headers.list("cache-control"));
        // `max-age=60;name` is for the surrogate of that name alone.
        let surrogate = |target: Option<&str>| {
            Self::parse(headers.list("surrogate-control").filter_map(|directive| {
                match directive.rsplit_once(';') {
                    Some((directive, name)) => target
                        .is_some_and(|target| name.trim().eq_ignore_ascii_case(target))
                        .then_some(directive),
                    None => target.is_none().then_some(directive),
                }
            }))
        };
        let for_cdns = |name| Self::parse(headers.list(name));
        let targeted = [
            surrogate(Some("weir")),
            surrogate(None),
            for_cdns("cloudflare-cdn-cache-control"),
            for_cdns("cdn-cache-control"),
        ];
        match targeted.into_iter().find(Self::says_anything) {
            // `private` anywhere wins: a wrong guess would show one visitor's page to another.
            Some(targeted) => {
                Self { is_targeted: true, private: targeted.private || general.private, ..targeted }
            }
            None => general,
        }
    }

    fn says_anything(&self) -> bool {
        self.lifetime.is_some() || self.no_store || self.no_cache || self.private
    }

    fn parse<'a>(directives: impl Iterator<Item = &'a str>) -> Self {
        let mut parsed = Self::default();
        let (mut max_age, mut shared_max_age) = (None, None);
        for directive in directives {
            let (name, value) = directive.split_once('=').unwrap_or((directive, ""));
            let value = value.strip_prefix('"').and_then(|value| value.strip_suffix('"')).unwrap_or(value);
            // Surrogate-Control writes a stale period as `max-age=60+600`.
            let (value, extension) = value.split_once('+').unwrap_or((value, ""));
            let seconds = delta_seconds(value).filter(|_| name == name.trim()).unwrap_or(0);
            let least =
                |earlier: Option<Millis>| Some(earlier.map_or(seconds, |earlier| earlier.min(seconds)));
            // People write `private; max-age=0` too, and must be understood.
            let flags = directive
                .split(';')
                .map(|flag| flag.split('=').next().unwrap_or_default().trim().to_ascii_lowercase());
            for flag in flags {
                match flag.as_str() {
                    "no-store" | "no-store-remote" => parsed.no_store = true,
                    "no-cache" => parsed.no_cache = true,
                    "private" => parsed.private = true,
                    "must-revalidate" | "proxy-revalidate" => parsed.must_revalidate = true,
                    "must-understand" => parsed.must_understand = true,
                    "max-age" => max_age = least(max_age),
                    "s-maxage" => shared_max_age = least(shared_max_age),
                    "stale-while-revalidate" => {
                        parsed.stale_while_revalidate = least(parsed.stale_while_revalidate)
                    }
                    "stale-if-error" => parsed.stale_if_error = least(parsed.stale_if_error),
                    _ => {}
                }
            }
            parsed.stale_if_error = parsed.stale_if_error.or(delta_seconds(extension));
        }
        Self { lifetime: shared_max_age.or(max_age), has_shared_lifetime: shared_max_age.is_some(), ..parsed }
    }
}
