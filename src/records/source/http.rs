//! A collection's origin, asked over HTTP.

use std::cell::Cell;
use std::rc::Rc;

use async_trait::async_trait;
use url::Url;

use super::room::SMALL_VALUE;
use super::{Absence, Answer, IfLarge, OriginFailure, Question, Reply, Room, Source};
use crate::failure::Fault;
use crate::http::{Body, Headers, LOOP_HEADER, Request, Response};
use crate::origins;
use crate::origins::{Author, BRIEFLY, Origins, Subject, Timing};
use crate::ports::Upstream;
use crate::quota::Use;
use crate::records::labels::Labels;
use crate::records::record::Record;
use crate::records::value::large::{LargeValues, Received, receive};
use crate::records::value::{LARGEST_INLINE, Value, ValueError};
use crate::settings::Collection;
use crate::stores::Backends;

/// In `LOOP_HEADER`, says that a request is Weir's own for a record.
pub const LOOP_MARK: &str = "records";
/// Enough for a framework that adds a trailing slash.
const MOST_REDIRECTS: usize = 3;

/// The source of collections that have an `origin`.
pub struct Http {
    backends: Rc<Backends>,
    origins: Rc<Origins>,
    large: Rc<LargeValues>,
}

#[async_trait(?Send)]
impl Source for Http {
    async fn ask(&self, question: Question<'_>, room: &Room) -> Result<Reply, OriginFailure> {
        let (answer, headers) = self.exchange(question, room).await?;
        let cached_at = origins::cached_at(&headers, self.backends.now());
        let may_keep = question.if_large == IfLarge::Keep && self.large.can_be_kept();
        let answer = match answer {
            Answer::Passing(record, body) if may_keep => {
                self.keep(question, room, record, &headers, body).await?
            }
            answer => answer,
        };
        Ok(Reply { answer, cached_at })
    }
}

impl Http {
    pub fn new(origins: Rc<Origins>, large: Rc<LargeValues>) -> Self {
        Self { backends: origins.backends.clone(), origins, large }
    }

    async fn keep(
        &self,
        question: Question<'_>,
        room: &Room,
        record: Record,
        headers: &Headers,
        body: Body,
    ) -> Result<Answer, OriginFailure> {
        match self.large.upload(Use::Fill, question.collection, headers, body).await {
            Ok(value) => Ok(Answer::Record(Record { value, ..record })),
            // The upload has used up the body, so it is fetched again to be passed on.
            Err(ValueError::Blobs(_) | ValueError::TooLarge) => Ok(self.exchange(question, room).await?.0),
            Err(error) => Err(unusable(error)),
        }
    }

    async fn exchange(
        &self,
        question: Question<'_>,
        room: &Room,
    ) -> Result<(Answer, Headers), OriginFailure> {
        let Question { collection, id, held, .. } = question;
        // An id that leads to an unlisted host is unknown to the origin.
        let Some(url) = collection.origin.as_ref().and_then(|origin| origin.fill(id.as_str()).ok()) else {
            return Ok((Answer::Gone(Absence::Final), Headers::default()));
        };
        let (patience, asked_at) = (self.backends.settings.origin_timeout, self.backends.now());
        let answered_at = Cell::new(None);
        let fetch = Box::pin(async {
            let origin = [&collection.name, "@", url.authority()].concat();
            let mut response = self.follow(url, held).await?;
            answered_at.set(Some(self.backends.now()));
            // Only a 404 that is surely the origin's own may remove a record.
            let is_gone = matches!(response.status, 404 | 410);
            let author =
                Author::of(&self.backends, &mut response, if is_gone { patience } else { BRIEFLY }).await;
            self.origins.note(Subject::Records, &origin, author);
            match author {
                Author::Cloudflare(page) => return Err(OriginFailure::Cloudflare(page)),
                Author::Unknown if is_gone => return Err(unusable(ValueError::CutShort)),
                Author::Origin | Author::Unknown => {}
            }
            let size = if response.status == 200 { size_in_memory(&mut response).await? } else { 0 };
            Ok((response, size))
        });
        let fetched = self.backends.wait_on("origin", patience, fetch).await;
        if let Some(until) = answered_at.get().or(fetched.is_err().then_some(asked_at + patience)) {
            Timing::RECORDS.add(&self.backends.counters, until.saturating_sub(asked_at));
        }
        let (Response { status, headers, body }, size) = fetched.unwrap_or(Err(OriginFailure::Timeout))?;
        let answer = match (status, held) {
            (200, _) => {
                // The wait for room is not the origin's, so it does not use up its time.
                let left = (asked_at + patience).saturating_sub(self.backends.now());
                room.fit(size).await;
                let receiving =
                    self.backends.wait_on("origin", left, Box::pin(receive(collection, &headers, body)));
                let received = receiving.await.map_err(|_| OriginFailure::Timeout)?;
                self.label(question, &headers, received.map_err(unusable)?)?
            }
            (304, Some(held)) => self.confirm(question, &headers, held)?,
            (404, _) => Answer::Gone(Absence::Doubtful),
            (410, _) => Answer::Gone(Absence::Final),
            _ => return Err(OriginFailure::Status(status)),
        };
        Ok((answer, headers))
    }

    fn labels(&self, collection: &Collection, headers: &Headers) -> Result<Labels, OriginFailure> {
        let labels = Labels::from_headers(headers).map_err(|invalid| {
            self.backends.warn("origin-labels", &invalid.0);
            OriginFailure::Unusable(
                "bad tags, or a bad X-Cache-Alias, X-Cache-Layers or X-Cache-Shop header; the log says which",
            )
        })?;
        Ok(labels.for_fetched(collection))
    }

    /// Applies a 304 to the held record. Labels that it has replace the held ones, since an ETag is mostly of the body alone.
    fn confirm(&self, question: Question, headers: &Headers, held: &Record) -> Result<Answer, OriginFailure> {
        let Labels { shop, tags, aliases, layers } = self.labels(question.collection, headers)?;
        let labels = Labels {
            shop: shop.or_else(|| held.shop.clone()),
            tags: if tags.is_empty() { held.user_tags().cloned().collect() } else { tags },
            aliases: if headers.has("x-cache-alias") { aliases } else { held.aliases.clone() },
            layers: if headers.has("x-cache-layers") { layers } else { held.labels().layers },
        };
        let record = Record {
            origin_etag: held.origin_etag.clone(),
            origin_modified: held.origin_modified.clone(),
            ..Record::new(question.collection, question.id, held.value.clone(), labels)
        };
        Ok(if record.is_same_as(held) { Answer::NotModified } else { Answer::Record(record) })
    }

    fn label(
        &self,
        question: Question,
        headers: &Headers,
        received: Received,
    ) -> Result<Answer, OriginFailure> {
        let labels = self.labels(question.collection, headers)?;
        let record = |value| Record {
            origin_etag: validator(headers, "etag"),
            origin_modified: validator(headers, "last-modified"),
            ..Record::new(question.collection, question.id, value, labels)
        };
        Ok(match received {
            Received::Small(value) => Answer::Record(record(value)),
            Received::Large(mut body) => {
                // The rest is read after this exchange's deadline has ended.
                let watching =
                    body.fail_if_silent(self.backends.settings.origin_timeout, headers.plain_length());
                watching.map_err(|_| unusable(ValueError::CutShort))?;
                let given_type = headers.get("content-type").unwrap_or_default();
                let content_type = Value::streamed_type(question.collection, given_type)
                    .map_err(|invalid| unusable(invalid.into()))?;
                let value = Value::unread(content_type, headers.plain_length().unwrap_or(0));
                Answer::Passing(record(value), body)
            }
        })
    }

    /// Sends the request, and follows redirects only within the origin, so that its token goes nowhere else.
    async fn follow(&self, mut url: Url, held: Option<&Record>) -> Result<Response, OriginFailure> {
        let mut headers = Headers::default();
        headers.set("accept", "application/json, */*;q=0.5");
        headers.set("accept-encoding", "gzip, br");
        headers.set("user-agent", "Weir");
        headers.set(LOOP_HEADER, LOOP_MARK);
        let token =
            self.backends.settings.secrets.origin_token.as_ref().map(|token| format!("Bearer {token}"));
        let (etag, modified) =
            held.map(|held| (held.origin_etag.clone(), held.origin_modified.clone())).unwrap_or_default();
        for (name, value) in
            [("authorization", token), ("if-none-match", etag), ("if-modified-since", modified)]
        {
            if let Some(value) = value {
                headers.set(name, value);
            }
        }
        for _ in 0..=MOST_REDIRECTS {
            let sent = self
                .backends
                .ports
                .origin
                .fetch(Request::new("GET", url.clone(), headers.clone()), Upstream::Uncached)
                .await;
            let response = sent.map_err(|fault| {
                if fault == Fault::Timeout { OriginFailure::Timeout } else { OriginFailure::Unreachable }
            })?;
            let location =
                response.headers.get("location").filter(|_| matches!(response.status, 301..=303 | 307 | 308));
            match location.and_then(|location| url.join(location).ok()) {
                Some(next) if next.origin() == url.origin() => url = next,
                _ => return Ok(response),
            }
        }
        Err(OriginFailure::Unusable("it keeps redirecting"))
    }
}

/// The most of a body that `receive` will hold. If no length is declared, its start shows whether it is small.
async fn size_in_memory(response: &mut Response) -> Result<usize, OriginFailure> {
    if let Some(length) = response.headers.plain_length() {
        return Ok(if length > LARGEST_INLINE as u64 { 0 } else { length as usize });
    }
    let start = response.body.peek(SMALL_VALUE).await.map_err(|_| unusable(ValueError::CutShort))?;
    if start.len() >= SMALL_VALUE {
        return Ok(LARGEST_INLINE);
    }
    response.body = Body::Bytes(start);
    Ok(0)
}

fn validator(headers: &Headers, name: &str) -> Option<String> {
    headers.get(name).filter(|value| value.len() <= 256).map(str::to_owned)
}

fn unusable(error: ValueError) -> OriginFailure {
    OriginFailure::Unusable(if matches!(error, ValueError::CutShort) {
        "its body was cut short"
    } else {
        "it is not JSON"
    })
}
