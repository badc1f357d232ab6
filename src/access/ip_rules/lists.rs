//! The lists in `ipBlocking`, and what each may hold.

use iso3166_static::Alpha2;

/// What Cloudflare gives besides ISO 3166-1's codes: an unknown country, Tor and Kosovo.
const CLOUDFLARE_COUNTRIES: [&str; 3] = ["XX", "T1", "XK"];

/// One of the lists in `ipBlocking`.
#[derive(Clone, Copy, PartialEq)]
pub enum List {
    Allowed,
    BlockedIps,
    BlockedCidrs,
    BlockedCountries,
}

impl List {
    pub fn expected(self) -> &'static str {
        if self == Self::BlockedCountries {
            "a two-letter country code"
        } else {
            "an IP address or CIDR range"
        }
    }
}

/// Whether Cloudflare may give this code, in capitals, as a visitor's country.
pub fn is_country(code: &str) -> bool {
    CLOUDFLARE_COUNTRIES.contains(&code) || code.parse().is_ok_and(|code: Alpha2| !code.is_user_assigned())
}
