use url::Url;

use crate::failure::Invalid;
use crate::names::HostPattern;
use crate::text::{percent_decode, percent_encode, quoted};

/// An origin's URL with a placeholder. Its errors never repeat it, as it may hold a token.
#[derive(Clone, PartialEq)]
pub struct OriginUrl {
    /// The text between the placeholders.
    pieces: Vec<String>,
    /// Set if there is none, to spare every request a parse.
    fixed: Option<Url>,
    /// Set if a placeholder is in the host.
    allowed_hosts: Option<Vec<HostPattern>>,
}

impl OriginUrl {
    pub fn parse(template: &str, placeholders: &[&str], hosts: &[HostPattern]) -> Result<Self, Invalid> {
        let expected = || {
            let names = placeholders.join("} or {");
            Invalid(format!(
                "expected a URL that starts with http:// or https://, with no placeholder but {{{names}}}"
            ))
        };
        let mut parts = template.split('{');
        let mut pieces = vec![parts.next().unwrap_or_default().to_owned()];
        for part in parts {
            let (name, piece) = part.split_once('}').ok_or_else(expected)?;
            if !placeholders.iter().any(|known| known.eq_ignore_ascii_case(name.trim())) {
                return Err(expected());
            }
            pieces.push(piece.to_owned());
        }
        let sample = |value| {
            Url::parse(&pieces.join(value)).ok().filter(|url| matches!(url.scheme(), "http" | "https"))
        };
        let (one, other) = sample("a").zip(sample("b")).ok_or_else(expected)?;
        if !one.username().is_empty() || one.password().is_some() {
            return Err(Invalid::new("expected a URL without a user name or password"));
        }
        let host_varies = one.host() != other.host();
        if host_varies && hosts.is_empty() {
            return Err(Invalid::new(
                "a placeholder in the host needs ORIGIN_HOSTS, the list of hosts it may lead to",
            ));
        }
        Ok(Self {
            fixed: (pieces.len() == 1).then_some(one),
            pieces,
            allowed_hosts: host_varies.then(|| hosts.to_vec()),
        })
    }

    pub fn has_placeholder(&self) -> bool {
        self.fixed.is_none()
    }

    pub fn has_query(&self) -> bool {
        self.pieces.iter().any(|piece| piece.contains(['?', '#']))
    }

    /// The value that `fill` turns into this URL, if there is one.
    pub fn value_in(&self, url: &Url) -> Option<String> {
        let [before, after] = self.pieces.as_slice() else { return None };
        let value = url.as_str().strip_prefix(before.as_str())?.strip_suffix(after.as_str())?;
        (!value.contains(['/', '?', '&', '*'])).then(|| percent_decode(value).into_owned())
    }

    pub fn fill(&self, value: &str) -> Result<Url, Invalid> {
        if let Some(url) = &self.fixed {
            return Ok(url.clone());
        }
        let is_dot_segment = value.split(['/', '\\']).any(|segment| segment == "." || segment == "..");
        let is_allowed = |url: &Url| {
            self.allowed_hosts.as_ref().is_none_or(|hosts| hosts.iter().any(|host| host.matches(url)))
        };
        Url::parse(&self.pieces.join(&percent_encode(value)))
            .ok()
            .filter(|url| !is_dot_segment && is_allowed(url))
            .ok_or_else(|| {
                Invalid(format!("{} does not lead to an origin that ORIGIN_HOSTS lists", quoted(value)))
            })
    }
}
