//! Where an answer's headers name the origin, they are made to name the public host.

use url::{Position, Url};

use crate::http::Headers;
use crate::names::tag_headers;

/// The two names of a site: its origin's and its public one.
pub struct Hosts<'a> {
    /// The origin's base URL.
    pub base: &'a Url,
    pub public: &'a Url,
}

pub fn authority(url: &Url) -> &str {
    &url[Position::BeforeHost..Position::AfterPort]
}

fn is_delimiter(character: char) -> bool {
    character.is_whitespace() || "<>\"',;=".contains(character)
}

/// Whether a header may hold a path with no host, as `Link` and `HX-Redirect` do.
fn has_paths(name: &str) -> bool {
    ["link", "refresh"].contains(&name)
        || ["-location", "-redirect", "-url"].iter().any(|end| name.ends_with(end))
}

impl Hosts<'_> {
    /// Makes the headers name the public host. `asking` is the request's `Origin`.
    pub fn rewrite(&self, headers: &mut Headers, asking: Option<&str>) {
        headers.rewrite_all(|name, value| match name {
            "location" | "content-location" => self.location(value),
            "set-cookie" => self.cookie(value),
            _ if !self.base_path().is_empty() && has_paths(name) => Some(self.urls(&self.paths(value))),
            "access-control-allow-origin" if asking == Some(value) => None,
            // A purge names a tag as the origin wrote it.
            _ if !self.is_named_in(value) || tag_headers::is_about_tags(name) => None,
            "content-security-policy" | "content-security-policy-report-only" => Some(self.policy(value)),
            _ => Some(self.urls(value)),
        });
    }

    fn is_named_in(&self, value: &str) -> bool {
        let (origin, value) = (authority(self.base).as_bytes(), value.as_bytes());
        authority(self.base) != authority(self.public)
            && value.windows(origin.len().max(1)).any(|part| part.eq_ignore_ascii_case(origin))
    }

    fn base_path(&self) -> &str {
        self.base.path().trim_end_matches('/')
    }

    fn public_origin(&self) -> &str {
        &self.public[..Position::BeforePath]
    }

    /// A path on the origin as the visitor knows it, if it is under the base.
    fn public_path(&self, path: &str) -> Option<String> {
        let rest = path.strip_prefix(self.base_path())?;
        let slash = if rest.starts_with('/') { "" } else { "/" };
        (rest.is_empty() || rest.starts_with(['/', '?', '#'])).then(|| [slash, rest].concat())
    }

    /// A location on the origin, as the visitor must ask for it.
    fn location(&self, location: &str) -> Option<String> {
        let is_path = location.starts_with('/') && !location.starts_with("//");
        let is_absolute = location.starts_with("//") || Url::parse(location).is_ok();
        let target =
            self.base.join(location).ok().filter(|target| authority(target) == authority(self.base))?;
        let path = self.public_path(&target[Position::BeforePath..])?;
        // On a route in the origin's own zone the host is the same, and a change of scheme is meant.
        let has_moved =
            !self.base_path().is_empty() || (is_absolute && authority(self.base) != authority(self.public));
        ((is_path || is_absolute) && has_moved).then(|| format!("{}{path}", self.public_origin()))
    }

    /// Each path with no host in a header such as `Link` or `Refresh`.
    fn paths(&self, value: &str) -> String {
        let moved = |word: &str| {
            let path = word.trim_end_matches(is_delimiter);
            // With two slashes it would name another host.
            let public = self.public_path(path).filter(|public| !public.starts_with("//"))?;
            Some(public + word.get(path.len()..)?)
        };
        value
            .split_inclusive(is_delimiter)
            .map(|word| moved(word).unwrap_or_else(|| word.to_owned()))
            .collect()
    }

    /// Each URL in a header such as `Link` or `Refresh`.
    fn urls(&self, value: &str) -> String {
        let moved = |word: &str| {
            let url = word.trim_end_matches(is_delimiter);
            let (scheme, rest) = url.split_once("//")?;
            let (host, path) = rest.split_at_checked(rest.find(['/', '?', '#']).unwrap_or(rest.len()))?;
            let is_origins = ["", "http:", "https:"].iter().any(|own| own.eq_ignore_ascii_case(scheme))
                && host.eq_ignore_ascii_case(authority(self.base));
            let path = if path.is_empty() { path } else { path.strip_prefix(self.base_path())? };
            (is_origins && (path.is_empty() || path.starts_with(['/', '?', '#'])))
                .then(|| [self.public_origin(), path, word.get(url.len()..).unwrap_or_default()].concat())
        };
        value
            .split_inclusive(is_delimiter)
            .map(|word| moved(word).unwrap_or_else(|| word.to_owned()))
            .collect()
    }

    /// The public host is allowed beside the origin, since the page itself may still load from there.
    fn policy(&self, policy: &str) -> String {
        let widen = |directive: &str| {
            if directive.trim_start().starts_with("report-uri") {
                return self.urls(directive);
            }
            let mut widened = directive.to_owned();
            for source in directive.split_whitespace().filter(|source| self.is_named_in(source)) {
                let url = if source.contains("//") { source.to_owned() } else { format!("//{source}") };
                let moved = self.urls(&url);
                if moved != url && !widened.split_whitespace().any(|known| known == moved) {
                    widened = format!("{widened} {moved}");
                }
            }
            widened
        };
        let policies = policy.split(',').map(|one| Vec::from_iter(one.split(';').map(widen)).join(";"));
        Vec::from_iter(policies).join(",")
    }

    /// The cookie with its `Path` as the visitor knows it, and without a `Domain` that names the origin, for which a browser would refuse it.
    fn cookie(&self, cookie: &str) -> Option<String> {
        let (origin, public) = (self.base.host_str()?, self.public.host_str()?);
        let is_foreign = public != origin && !public.ends_with(&format!(".{origin}"));
        let (pair, attributes) = cookie.split_once(';')?;
        let mended = attributes.split(';').filter_map(|attribute| {
            let (name, value) = attribute.split_once('=').unwrap_or((attribute, ""));
            match name.trim().to_ascii_lowercase().as_str() {
                "domain"
                    if is_foreign && value.trim().trim_start_matches('.').eq_ignore_ascii_case(origin) =>
                {
                    None
                }
                "path"
                    if !self.base_path().is_empty()
                        && let Some(path) = self.public_path(value.trim()) =>
                {
                    Some(format!("{name}={path}"))
                }
                _ => Some(attribute.to_owned()),
            }
        });
        Some(Vec::from_iter([pair.to_owned()].into_iter().chain(mended)).join(";"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_origins_own_urls_are_moved() {
        let cases = [
            (
                "",
                "link",
                "<https://o.test/a?b=1>; rel=canonical, <//O.test>",
                "<https://p.test/a?b=1>; rel=canonical, <https://p.test>",
            ),
            ("", "refresh", "0;URL='http://o.test/next'", "0;URL='https://p.test/next'"),
            ("", "report-to", r#"{"url":"https://o.test/r"}"#, r#"{"url":"https://p.test/r"}"#),
            ("", "access-control-allow-origin", "https://o.test", "https://p.test"),
            (
                "",
                "link",
                "<https://o.test.other/>, <https://cdn.o.test/>, <https://o.test:8/>, <wss://o.test>",
                "",
            ),
            ("/shop", "set-cookie", "a=/shop; path = /shop; HttpOnly", "a=/shop; path =/; HttpOnly"),
            ("/shop/", "set-cookie", "a=1; Domain=o.test; Path=/shop/cart/", "a=1; Path=/cart/"),
            ("/shop", "set-cookie", "a=1; Path=/shops", ""),
            ("/shop", "set-cookie", "a=1; Path=/", ""),
            ("", "set-cookie", "a=1; Path=/shop", ""),
            ("/shop", "refresh", "0; url=/shop?a=1", "0; url=/?a=1"),
            (
                "/shop",
                "link",
                "</shop/a.css>; as=style, </shop//b.test>",
                "</a.css>; as=style, </shop//b.test>",
            ),
            ("", "x-served-by", "o.test", ""),
            ("", "surrogate-key", "https://o.test/books/1", ""),
            (
                "/shop",
                "link",
                "<https://o.test/shop/a>, <https://o.test/shops>",
                "<https://p.test/a>, <https://o.test/shops>",
            ),
            (
                "",
                "content-security-policy",
                "img-src o.test https://o.test; script-src 'self'; report-uri https://o.test/r",
                "img-src o.test https://o.test https://p.test; script-src 'self'; report-uri https://p.test/r",
            ),
        ];
        for (base_path, name, value, expected) in cases {
            let [base, public] = [&format!("https://o.test{base_path}"), "https://p.test/x"]
                .map(|url| Url::parse(url).unwrap());
            let mut headers = Headers::default();
            headers.set(name, value);
            Hosts { base: &base, public: &public }.rewrite(&mut headers, None);
            assert_eq!(headers.get(name).unwrap(), if expected.is_empty() { value } else { expected });
        }
    }
}
