use serde::{Deserialize, Serialize};
use url::Url;

use super::Shop;
use crate::failure::Invalid;
use crate::text::quoted;

/// Names in which `*` stands for any run of characters. Letter case does not matter.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Patterns(Vec<String>);

impl Patterns {
    pub fn new(patterns: impl IntoIterator<Item: AsRef<str>>) -> Self {
        Self(patterns.into_iter().map(|pattern| pattern.as_ref().to_ascii_lowercase()).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether this very pattern, in lower case, is one of them.
    pub fn has(&self, pattern: &str) -> bool {
        self.0.iter().any(|own| own == pattern)
    }

    pub fn matches(&self, text: &str) -> bool {
        if self.is_empty() {
            return false;
        }
        let text = text.to_ascii_lowercase();
        self.0.iter().any(|pattern| glob(pattern, &text))
    }
}

fn glob(pattern: &str, text: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('*') else { return pattern == text };
    let (middle, end) = rest.rsplit_once('*').unwrap_or(("", rest));
    let between = text.strip_prefix(start).and_then(|text| text.strip_suffix(end));
    between.is_some_and(|between| {
        middle.split('*').try_fold(between, |text, part| Some(text.split_once(part)?.1)).is_some()
    })
}

/// `shop.example`, or `*.shop.example` for its subdomains. A scheme or port, if given, must match too.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HostPattern(String);

impl HostPattern {
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        let lower = text.trim().trim_end_matches('/').to_lowercase();
        if lower == "*" {
            return Ok(Self(lower));
        }
        let (scheme, wildcard, host, port) = split(&lower);
        let is_valid = matches!(scheme, None | Some("http" | "https"))
            && port.is_none_or(|port| port.parse::<u16>().is_ok());
        let host = Shop::parse(host).ok().filter(|_| is_valid).ok_or_else(|| {
            Invalid(format!("expected a host such as shop.example or *.shop.example, got {}", quoted(text)))
        })?;
        let scheme = scheme.map(|scheme| format!("{scheme}://")).unwrap_or_default();
        let port = port.map(|port| format!(":{port}")).unwrap_or_default();
        Ok(Self(format!("{scheme}{}{host}{port}", if wildcard { "*." } else { "" })))
    }

    pub fn matches(&self, url: &Url) -> bool {
        let (scheme, wildcard, host, port) = split(&self.0);
        let actual = url.host_str().unwrap_or_default().trim_end_matches('.');
        let host_matches = match actual.strip_suffix(host) {
            Some(subdomain) if wildcard => subdomain.len() > 1 && subdomain.ends_with('.'),
            subdomain => subdomain == Some(""),
        };
        self.is_any()
            || (host_matches
                && scheme.is_none_or(|scheme| scheme == url.scheme())
                && port.is_none_or(|port| port.parse().ok() == url.port_or_known_default()))
    }

    /// For a request's `Origin` or `Referer`. A sandboxed frame's is `null`, which only that word admits.
    pub fn admits(&self, origin: &str) -> bool {
        if origin == "null" {
            self.0 == origin
        } else {
            Url::parse(origin).is_ok_and(|url| self.matches(&url))
        }
    }

    pub fn is_any(&self) -> bool {
        self.0 == "*"
    }
}

fn split(pattern: &str) -> (Option<&str>, bool, &str, Option<&str>) {
    let (scheme, rest) =
        pattern.split_once("://").map_or((None, pattern), |(scheme, rest)| (Some(scheme), rest));
    let (host, port) = rest.split_once(':').map_or((rest, None), |(host, port)| (host, Some(port)));
    let parent = host.strip_prefix("*.");
    (scheme, parent.is_some(), parent.unwrap_or(host), port)
}
