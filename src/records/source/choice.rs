use std::rc::Rc;

use super::http::Http;
use super::postgres::{Client, Postgres};
use super::{Absence, Answer, OriginFailure, Question, Reply, Room, Source};
use crate::names::Shop;
use crate::origins::Origins;
use crate::records::value::encoded_twice;
use crate::records::value::encoded_twice::ENCODED_TWICE;
use crate::records::value::large::LargeValues;
use crate::settings::Collection;
use crate::stores::Backends;
use crate::watch;

/// Puts each question to its collection's kind of source, and logs the failures.
pub struct Sources {
    backends: Rc<Backends>,
    client: Rc<Client>,
    http: Box<dyn Source>,
    postgres: Box<dyn Source>,
}

impl Sources {
    pub fn new(origins: Rc<Origins>, client: Rc<Client>, large: Rc<LargeValues>) -> Self {
        let backends = origins.backends.clone();
        Self {
            http: Box::new(Http::new(origins, large.clone())),
            postgres: Box::new(Postgres::new(backends.clone(), client.clone(), large)),
            backends,
            client,
        }
    }

    /// Whether the source's daily quota is nearly spent.
    pub fn is_nearly_spent(&self, collection: &Collection) -> bool {
        collection.queries.is_some() && self.client.is_nearly_spent()
    }

    /// Asks outside a load, for an answer that is not kept.
    pub async fn ask(&self, question: Question<'_>) -> Result<Reply, OriginFailure> {
        self.ask_in(&Room::new(&self.backends), question).await
    }

    /// Asks for a value that is to be held in `room`.
    pub async fn ask_in(&self, room: &Room, question: Question<'_>) -> Result<Reply, OriginFailure> {
        let Question { collection, id, .. } = question;
        // A name that could not be an id is unknown to the source.
        if collection.is_config() && Shop::parse(id.as_str()).is_err() {
            return Ok(Reply { answer: Answer::Gone(Absence::Final), cached_at: None });
        }
        let source = if collection.queries.is_some() { &self.postgres } else { &self.http };
        let reply = source.ask(question, room).await.and_then(|reply| match &reply.answer {
            Answer::Record(record) if encoded_twice::hides_anything(collection, &record.value.body) => {
                Err(OriginFailure::Unusable(ENCODED_TWICE))
            }
            _ => Ok(reply),
        });
        if collection.queries.is_none() {
            self.backends.signs.borrow_mut().note_call(watch::Dependency::RecordOrigin, reply.is_err());
        }
        reply.inspect_err(|failure| {
            self.backends.note_failure("origin", &format!("{}/{}: {failure}", collection.name, id.as_str()))
        })
    }
}
