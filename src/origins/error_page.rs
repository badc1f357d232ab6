//! Cloudflare's own error pages. They arrive as if from the origin, and one of them as a 404.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::http::{Headers, Response};
use crate::stores::Backends;
use crate::time::Millis;

/// Enough to reach the code in the HTML form.
const TELLING_BYTES: usize = 8 << 10;
/// For a visitor who waits for a page. Cloudflare's own comes all at once.
pub const BRIEFLY: Millis = 500;

/// Who gave an answer.
#[derive(Clone, Copy)]
pub enum Author {
    Origin,
    Cloudflare(ErrorPage),
    /// It is an error, and its body was too slow or cut short to tell.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ErrorPage {
    Code(u16),
    /// A challenge or a block, which has no code.
    Refusal,
}

#[derive(Deserialize)]
struct Problem {
    cloudflare_error: bool,
    error_code: Option<u16>,
}

impl Author {
    pub async fn of(backends: &Backends, response: &mut Response, patience: Millis) -> Self {
        if response.status < 400 {
            return Self::Origin;
        }
        let start = backends.within(patience, Box::pin(response.body.peek(TELLING_BYTES))).await.flatten();
        let text = String::from_utf8_lossy(start.as_deref().unwrap_or_default());
        match ErrorPage::recognise(response.status, &response.headers, &text) {
            Some(page) => Self::Cloudflare(page),
            None if start.is_ok() => Self::Origin,
            None => Self::Unknown,
        }
    }
}

impl ErrorPage {
    pub async fn of(backends: &Backends, response: &mut Response) -> Option<Self> {
        match Author::of(backends, response, BRIEFLY).await {
            Author::Cloudflare(page) => Some(page),
            Author::Origin | Author::Unknown => None,
        }
    }

    /// The page is plain text, JSON or HTML, as the request's `Accept` and `User-Agent` suggest.
    fn recognise(status: u16, headers: &Headers, start: &str) -> Option<Self> {
        let as_code = |text: &str| text.trim().parse().ok().filter(|code| (1000..2000).contains(code));
        let problem = serde_json::from_str::<Problem>(start).ok().filter(|problem| problem.cloudflare_error);
        let after = |mark| start.split_once(mark).and_then(|(_, rest)| as_code(rest.get(..4)?));
        let is_html = start.contains("id=\"cf-error-details\"") || start.contains("class=\"cf-error-code\"");

        let in_html =
            || after("class=\"cf-error-code\">").or_else(|| after("errorCode: ")).filter(|_| is_html);
        let code = (headers.get("cf-error-type").and_then(as_code))
            .or_else(|| as_code(start.strip_prefix("error code:")?))
            .or_else(|| problem.as_ref()?.error_code)
            .or_else(in_html);
        let is_marked =
            is_html || problem.is_some() || headers.has("cf-error-type") || headers.has("cf-mitigated");
        match (code, status) {
            (Some(code), _) => Some(Self::Code(code)),
            (None, 520..=526 | 530) => Some(Self::Code(status)),
            (None, 403 | 429) if is_marked => Some(Self::Refusal),
            (None, _) => is_marked.then_some(Self::Code(status)),
        }
    }

    /// Whether it will go on until a setting is changed.
    pub fn is_lasting(self) -> bool {
        matches!(self, Self::Code(1003 | 1019 | 1042))
    }

    /// Whether a security rule turned this one request away.
    pub fn is_refusal(self) -> bool {
        matches!(self, Self::Refusal | Self::Code(1005..=1012 | 1015 | 1020 | 1106))
    }

    pub fn cause(self) -> String {
        let code = match self {
            Self::Code(code) => format!("error {code}"),
            Self::Refusal => "a challenge or block".to_owned(),
        };
        format!("Cloudflare answered in the origin's place with {code}: {}", self.meaning().0)
    }

    pub fn mend(self) -> &'static str {
        self.meaning().1
    }

    fn meaning(self) -> (&'static str, &'static str) {
        match self {
            Self::Code(1042) => (
                "a Worker cannot fetch another on the same account's workers.dev, or on a route of its own zone",
                "give the origin's Worker a Custom Domain, and use that in the origin's URL",
            ),
            Self::Code(1003) => {
                ("a Worker cannot fetch an IP address", "use a host name in the origin's URL")
            }
            Self::Code(1019) => {
                ("the request keeps coming back to a Worker", "name the site behind Weir as the origin")
            }
            Self::Code(530 | 1000..=1002 | 1004 | 1014 | 1016 | 1018 | 1033 | 1034) => (
                "the origin's host name leads nowhere",
                "check the origin's URL, and its DNS record or tunnel",
            ),
            _ if self.is_refusal() => (
                "a security rule of the origin's zone refuses the request",
                "in that zone, add a rule that skips the requests of this Worker",
            ),
            Self::Code(1027 | 1101 | 1102) => {
                ("the origin is a Worker that failed or is over a limit", "read that Worker's log")
            }
            Self::Code(525 | 526) => {
                ("the origin's TLS is not in order", "check its certificate, and the zone's SSL/TLS mode")
            }
            Self::Code(502 | 504 | 520..=524) => (
                "it gets no usable answer from the origin",
                "check that the server is up, and lets Cloudflare in",
            ),
            _ => ("the request did not reach the origin", "look the code up in Cloudflare's list of errors"),
        }
    }
}

impl fmt::Display for ErrorPage {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}. To mend it, {}", self.cause(), self.mend())
    }
}

#[cfg(test)]
mod tests {
    use super::ErrorPage::*;
    use super::*;

    #[test]
    fn cloudflares_page_is_known_in_each_form_and_an_origins_own_is_not() {
        let html = r#"<div id="cf-error-details"><h1><span class="cf-error-code">1020</span>"#;
        let cases = [
            (404, None, "error code: 1042\n", Some(Code(1042))),
            (404, None, r#"{"status":404,"error_code":1042,"cloudflare_error":true}"#, Some(Code(1042))),
            (404, Some(("cf-error-type", "1042")), "", Some(Code(1042))),
            (404, None, r#"<div id="cf-error-details">"#, Some(Code(404))),
            (403, None, html, Some(Code(1020))),
            (403, None, r#"<div id="cf-error-details">Sorry, you have been blocked"#, Some(Refusal)),
            (403, Some(("cf-mitigated", "challenge")), "<html>", Some(Refusal)),
            (530, None, "error code: 1016", Some(Code(1016))),
            (522, None, "error code: 522", Some(Code(522))),
            (404, None, "", None),
            (404, None, "error code: 404", None),
            (404, None, "No such shop (error code: 1042)", None),
            (404, None, r#"{"error_code":1042}"#, None),
            (404, None, "<script>report({ errorCode: 1042 })</script>", None),
            (503, None, "Back soon", None),
        ];
        for (status, field, start, expected) in cases {
            let mut headers = Headers::default();
            if let Some((name, value)) = field {
                headers.set(name, value);
            }
            assert_eq!(ErrorPage::recognise(status, &headers, start), expected, "{status} {start}");
        }
    }
}
