//! Bodies and queries, read within their limits.

use bytes::Bytes;

use super::error::AppError;
use super::params::{Param, Place};
use crate::failure::Invalid;
use crate::http::{ReadFailure, Request};
use crate::json;
use crate::json::Fields;
use crate::stores::Backends;
use crate::text::{quoted, same_word, to_utf8, whole_number};
use crate::time::{Millis, NEVER, SECOND, parse_iso};

/// Room for 1,000 long URLs, even in UTF-16.
pub const ADMIN_BODY_BYTES: usize = 1 << 20;
const UPLOAD_PATIENCE: Millis = 30 * SECOND;

/// The body's bytes as they were sent.
pub async fn raw_body(backends: &Backends, request: &mut Request, limit: usize) -> Result<Bytes, AppError> {
    refuse_compressed(request)?;
    let reading = Box::pin(std::mem::take(&mut request.body).read(request.headers.plain_length(), limit));
    match backends.within(UPLOAD_PATIENCE, reading).await {
        Ok(Ok(bytes)) => Ok(bytes),
        Ok(Err(ReadFailure::TooLong)) => Err(AppError::new(
            413,
            "too-large",
            format!("the body is over this route's limit of {} KiB", limit >> 10),
        )),
        _ => Err(Invalid::new("the body was cut short").into()),
    }
}

/// The body as UTF-8, whatever its content type says.
pub async fn text_body(backends: &Backends, request: &mut Request, limit: usize) -> Result<Bytes, AppError> {
    let bytes = raw_body(backends, request, limit).await?;
    Ok(to_utf8(bytes, request.headers.get("content-type").unwrap_or_default())
        .map_err(|invalid| invalid.within("the body"))?)
}

pub fn refuse_compressed(request: &Request) -> Result<(), Invalid> {
    let is_plain =
        request.headers.get("content-encoding").is_none_or(|coding| coding.eq_ignore_ascii_case("identity"));
    if is_plain { Ok(()) } else { Err(Invalid::new("Content-Encoding: send the body uncompressed")) }
}

/// A JSON request body, as `request_body!` declares it.
pub trait RequestBody {
    const FIELDS: &[&str];
}

/// Parses a JSON object that may have only the fields of `T`.
pub fn fields<T: RequestBody>(body: &[u8]) -> Result<Fields<'_>, Invalid> {
    Fields::of(json::parse(body).map_err(|invalid| invalid.within("the body"))?, T::FIELDS)
}

/// An admin route's query. An unknown parameter is an error, since a misspelt filter would widen the answer.
pub struct Query {
    given: Vec<(&'static str, String)>,
    page_sizes: (u64, u64),
}

impl Query {
    pub fn of(request: &Request, params: &[Param]) -> Result<Self, Invalid> {
        let known =
            Vec::from_iter(params.iter().filter(|param| param.place == Place::Query).map(|param| param.name));
        let mut given: Vec<(&str, String)> = Vec::new();
        for (word, value) in request.url.query_pairs() {
            let name = known.iter().find(|name| same_word(name, &word)).ok_or_else(|| {
                let known = known.join(", ");
                Invalid(format!("unknown parameter {}; the parameters are {known}", quoted(&word)))
            })?;
            if given.iter().any(|(seen, _)| seen == name) {
                return Err(Invalid(format!("{name}: given twice")));
            }
            given.push((name, value.into_owned()));
        }
        Ok(Self { given, page_sizes: params.iter().find_map(|param| param.page_sizes).unwrap_or((1, 1)) })
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.given.iter().find(|(param, _)| *param == name).map(|(_, value)| value.as_str())
    }

    pub fn optional<T>(
        &self,
        name: &str,
        read: impl Fn(&str) -> Result<T, Invalid>,
    ) -> Result<Option<T>, Invalid> {
        self.text(name).map(read).transpose().map_err(|invalid| invalid.within(name))
    }

    /// The size of a page, within what the route declares.
    pub fn limit(&self) -> Result<u64, Invalid> {
        self.limit_or(self.page_sizes.0)
    }

    pub fn limit_or(&self, default: u64) -> Result<u64, Invalid> {
        Ok(self.optional("limit", |word| whole_number(word, 1, self.page_sizes.1))?.unwrap_or(default))
    }

    /// The cursor, which is empty for the first page.
    pub fn after(&self) -> &str {
        self.text("after").unwrap_or_default()
    }

    pub fn after_number(&self) -> Result<Option<u64>, Invalid> {
        if self.after().is_empty() {
            Ok(None)
        } else {
            self.optional("after", |word| whole_number(word, 0, NEVER))
        }
    }
}

/// Cuts a list that was fetched with `limit + 1` down to `limit`. Gives the next cursor if there was more.
pub fn next_page<T>(items: &mut Vec<T>, limit: u64, cursor: impl Fn(&T) -> String) -> Option<String> {
    let has_more = items.len() as u64 > limit;
    items.truncate(limit as usize);
    items.last().filter(|_| has_more).map(cursor)
}

/// Reads RFC 3339, a date, or Unix time. A number is seconds up to the year 5138, and above that
/// milliseconds, which then start in 1973.
pub fn parse_moment(text: &str) -> Result<Millis, Invalid> {
    let unix = whole_number(text, 0, NEVER)
        .ok()
        .map(|number| if number < 100_000_000_000 { number * SECOND } else { number });
    // A plus sign that was not encoded in a query arrives as a space.
    let with_plus =
        || text.trim().rsplit_once(' ').and_then(|(time, zone)| parse_iso(&format!("{time}+{zone}")));
    unix.or_else(|| parse_iso(text)).or_else(with_plus).ok_or_else(|| {
        Invalid(format!(
            "expected a time with its zone such as 2027-01-31T12:00:00Z, a date, or Unix time, got {}",
            quoted(text)
        ))
    })
}
