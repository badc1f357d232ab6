//! A collection's query, put to Postgres.

use std::rc::Rc;

use async_trait::async_trait;

use super::{Client, Found, Large, ROOM_FOR_LABELS, Step, Talk};
use crate::http::{Body, Headers};
use crate::records::record::Record;
use crate::records::source::{Answer, IfLarge, OriginFailure, Question, Reply, Source};
use crate::records::value::large::LargeValues;
use crate::records::value::{JSON, LARGEST_INLINE};
use crate::stores::Backends;

/// The largest row that is read. It cannot be streamed, and is in memory several times over on its way to R2.
const LARGEST_ROW: usize = 16 << 20;

/// The source of collections that have a `query`.
pub struct Postgres {
    backends: Rc<Backends>,
    client: Rc<Client>,
    large: Rc<LargeValues>,
}

#[async_trait(?Send)]
impl Source for Postgres {
    async fn ask(&self, question: Question<'_>) -> Result<Reply, OriginFailure> {
        let answer = match self.find(question).await? {
            Found::Record(record) => Answer::Record(record),
            Found::Large(large) => self.keep_or_pass(question, large).await,
            Found::NoRow => Answer::Gone,
            Found::TooLarge => {
                let why = "the row is over the size limit: 1 MiB, or 16 MiB with an R2 bucket bound as BLOBS";
                return Err(OriginFailure::Unusable(why));
            }
            Found::Unusable(why) => return Err(OriginFailure::Unusable(why)),
        };
        Ok(Reply { answer, cached_at: None })
    }
}

impl Postgres {
    pub fn new(backends: Rc<Backends>, client: Rc<Client>, large: Rc<LargeValues>) -> Self {
        Self { backends, client, large }
    }

    async fn find(&self, Question { collection, id, .. }: Question<'_>) -> Result<Found, OriginFailure> {
        let Some(queries) = &collection.queries else { return Ok(Found::NoRow) };
        let most_bytes = if self.large.can_be_kept() { LARGEST_ROW } else { LARGEST_INLINE };
        let steps = [Step::read(queries, id.as_str(), most_bytes + ROOM_FOR_LABELS)];
        let reading = async |talk: &mut Talk| talk.run(&steps).await;
        match self.client.talk(queries, self.backends.settings.origin_timeout, reading).await {
            Ok(mut done) => Ok(Found::of(collection, id, done.pop().unwrap_or_default(), most_bytes)),
            Err(failure) if failure.is_about(id.as_str()) => Ok(Found::NoRow),
            Err(failure) => {
                self.client.log(&collection.name, &failure);
                Err(failure.cause().into())
            }
        }
    }

    async fn keep_or_pass(&self, question: Question<'_>, Large(record, body): Large) -> Answer {
        let mut headers = Headers::default();
        headers.set("content-type", JSON);
        headers.set("content-length", body.len().to_string());
        if question.if_large == IfLarge::Keep
            && let Ok(value) =
                self.large.upload(question.collection, &headers, Body::Bytes(body.clone())).await
        {
            return Answer::Record(Record { value, ..record });
        }
        Answer::Passing(record, Body::Bytes(body))
    }
}
