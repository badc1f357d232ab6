//! A fill leaves out marketing parameters, so a redirect has to make up for them.

use url::Url;

use super::address::Address;
use super::request::Visit;
use crate::http::Response;
use crate::settings::Settings;

/// A query with one of these words in a name is probably signed, and would break if it grew.
const SIGNING_WORDS: [&str; 9] =
    ["sig", "signature", "signed", "hmac", "mac", "hash", "token", "expires", "verify"];
/// A value so long, with a digit and no space, is taken for a signature whatever its name.
const SHORTEST_SIGNATURE: usize = 20;

pub fn is_redirect(status: u16) -> bool {
    (300..400).contains(&status)
}

fn target(response: &Response, visit: &Visit) -> Option<Url> {
    let location = response.headers.get("location").filter(|_| is_redirect(response.status))?;
    visit.request.url.join(location).ok()
}

/// Where the answer leads, by `Location` or `Refresh`, if that is a URL with marketing parameters.
pub fn marketing_target(response: &Response, visit: &Visit, settings: &Settings) -> Option<Address> {
    let by_refresh = || {
        let (_, url) = response.headers.get("refresh")?.split_once('=')?;
        visit.request.url.join(url.trim().trim_matches(['"', '\''])).ok()
    };
    let address = Address::of(&target(response, visit).or_else(by_refresh)?, settings);
    (!address.marketing.is_empty()).then_some(address)
}

/// Whether it leads to the visit's own page. A page that only reloads itself does not count.
pub fn leads_back(response: &Response, visit: &Visit, settings: &Settings) -> bool {
    let plain = || Some(Address::of(&target(response, visit)?, settings));
    marketing_target(response, visit, settings)
        .or_else(plain)
        .is_some_and(|target| target.key("", "") == visit.address.key("", ""))
}

/// Adds the visitor's marketing parameters to a redirect that stays on the site.
pub fn restore_params(response: &mut Response, visit: &Visit) {
    let params = &visit.address.marketing;
    if !params.is_empty()
        && target(response, visit).is_some_and(|target| may_grow(&target, &visit.address.host))
    {
        response.headers.rewrite("location", |location| with_params(location, params));
    }
}

fn may_grow(target: &Url, host: &str) -> bool {
    let bare = |host: &'_ str| host.trim_start_matches("www.").trim_end_matches('.').to_owned();
    let is_signing =
        |name: &str| name.to_ascii_lowercase().split(['-', '_']).any(|word| SIGNING_WORDS.contains(&word));
    let is_signature = |value: &str| {
        value.len() >= SHORTEST_SIGNATURE
            && value.contains(|c: char| c.is_ascii_digit())
            && !value.contains([' ', ':'])
            && !value.starts_with('/')
    };
    target.host_str().map(bare) == Some(bare(host))
        && !target.query_pairs().any(|(name, value)| is_signing(&name) || is_signature(&value))
}

fn with_params(location: &str, params: &[String]) -> Option<String> {
    let (target, fragment) = location.split_at_checked(location.find('#').unwrap_or(location.len()))?;
    let query = target.split_once('?').map(|(_, query)| query);
    let name_of = |pair: &'_ str| pair.split('=').next().unwrap_or_default().to_owned();
    let present: Vec<String> = query.unwrap_or_default().split('&').map(name_of).collect();
    let missing: Vec<&str> =
        params.iter().map(String::as_str).filter(|pair| !present.contains(&name_of(pair))).collect();
    let joint = query.map_or("?", |query| if query.is_empty() { "" } else { "&" });
    (!missing.is_empty()).then(|| format!("{target}{joint}{}{fragment}", missing.join("&")))
}
