//! A collection's query, put to Postgres.

use std::rc::Rc;

use async_trait::async_trait;

use super::step::TOO_LARGE;
use super::{Client, Found, Large, ROOM_FOR_LABELS, Step, Talk};
use crate::http::{Body, Headers};
use crate::quota::Use;
use crate::records::record::Record;
use crate::records::source::{Absence, Answer, IfLarge, OriginFailure, Question, Reply, Room, Source};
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
    async fn ask(&self, question: Question<'_>, room: &Room) -> Result<Reply, OriginFailure> {
        let answer = match self.find(question, room).await? {
            Found::Record(record) => Answer::Record(record),
            Found::Large(large) => self.keep_or_pass(question, large).await,
            Found::NoRow => Answer::Gone(Absence::Final),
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

    /// A row cannot be left unread. So Postgres holds back one that does not fit `room`, and is asked again once it does.
    async fn find(
        &self,
        Question { collection, id, .. }: Question<'_>,
        room: &Room,
    ) -> Result<Found, OriginFailure> {
        let Some(queries) = &collection.queries else { return Ok(Found::NoRow) };
        let most_bytes = if self.large.can_be_kept() { LARGEST_ROW } else { LARGEST_INLINE };
        let (patience, asked_at) = (self.backends.settings.origin_timeout, self.backends.now());
        let read = async |most_bytes: usize, patience| {
            let steps = [Step::read(queries, id.as_str(), most_bytes + ROOM_FOR_LABELS)];
            let done =
                self.client.talk(queries, patience, async |talk: &mut Talk| talk.run(&steps).await).await;
            done.map(|mut done| done.pop().unwrap_or_default())
        };
        // Rounded, so that a query has only a few texts for Postgres and Hyperdrive to prepare.
        let mut done = read(room.size().next_power_of_two().min(most_bytes), patience).await;
        let held_back =
            done.as_ref().ok().and_then(|done| done.text.as_ref()?.strip_prefix(TOO_LARGE)?.parse().ok());
        if let Some(size) = held_back.filter(|size| *size <= most_bytes + ROOM_FOR_LABELS) {
            let left = (asked_at + patience).saturating_sub(self.backends.now());
            room.fit(size).await;
            done = read(most_bytes, left).await;
        }
        match done {
            Ok(done) => Ok(Found::of(collection, id, done, most_bytes)),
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
                self.large.upload(Use::Fill, question.collection, &headers, Body::Bytes(body.clone())).await
        {
            return Answer::Record(Record { value, ..record });
        }
        Answer::Passing(record, Body::Bytes(body))
    }
}
