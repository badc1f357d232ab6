//! Bodies and queries, read within their limits.

use bytes::Bytes;

use super::error::AppError;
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

pub fn fields<'a>(body: &'a [u8], known: &[&'static str]) -> Result<Fields<'a>, Invalid> {
    Fields::of(json::parse(body).map_err(|invalid| invalid.within("the body"))?, known)
}

/// An admin route's parameters. One that is misspelt would silently widen the answer, so it is named.
pub struct Query(Vec<(&'static str, String)>);

impl Query {
    pub fn of(request: &Request, known: &[&'static str]) -> Result<Self, Invalid> {
        let mut params: Vec<(&str, String)> = Vec::new();
        for (given, value) in request.url.query_pairs() {
            let name = known.iter().find(|name| same_word(name, &given));
            let name = name.ok_or_else(|| {
                Invalid(format!(
                    "unknown parameter {}; the parameters are {}",
                    quoted(&given),
                    known.join(", ")
                ))
            })?;
            if params.iter().any(|(seen, _)| seen == name) {
                return Err(Invalid(format!("{name}: given twice")));
            }
            params.push((name, value.into_owned()));
        }
        Ok(Self(params))
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(param, _)| *param == name).map(|(_, value)| value.as_str())
    }

    pub fn optional<T>(
        &self,
        name: &str,
        read: impl Fn(&str) -> Result<T, Invalid>,
    ) -> Result<Option<T>, Invalid> {
        self.text(name).map(read).transpose().map_err(|invalid| invalid.within(name))
    }

    pub fn limit(&self, default: u64, most: u64) -> Result<u64, Invalid> {
        Ok(self.optional("limit", |word| whole_number(word, 1, most))?.unwrap_or(default))
    }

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

/// Cuts a page that was fetched with one item too many, and gives the cursor if there was one.
pub fn next_page<T>(items: &mut Vec<T>, limit: u64, cursor: impl Fn(&T) -> String) -> Option<String> {
    let has_more = items.len() as u64 > limit;
    items.truncate(limit as usize);
    items.last().filter(|_| has_more).map(cursor)
}

/// Unix seconds and milliseconds cannot be confused: the cut falls in 5138 for one, and 1973 for the other.
pub fn parse_moment(text: &str) -> Result<Millis, Invalid> {
    let unix = whole_number(text, 0, NEVER)
        .ok()
        .map(|number| if number < 100_000_000_000 { number * SECOND } else { number });
    unix.or_else(|| parse_iso(text)).ok_or_else(|| {
        Invalid(format!(
            "expected a time with its zone such as 2027-01-31T12:00:00Z, a date, or Unix time, got {}",
            quoted(text)
        ))
    })
}
