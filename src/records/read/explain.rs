//! Why a record is or is not cached. Stores nothing.

use std::rc::Rc;

use super::copies::Copies;
use super::d1_tier::D1Tier;
use super::recorded::Recorded;
use super::rules::{from_source, known};
use super::schema_check;
use super::wanted::Wanted;
use crate::cache::{Reason, Tier};
use crate::layers::Violation;
use crate::origins::Origins;
use crate::purge::{Fitness, Judged, Purges};
use crate::records::name::Name;
use crate::records::source::{Absence, Answer, OriginFailure, Question, Reply, Sources};
use crate::stores::{KV_CACHE_TTL, Stored};

/// What the explain route says about a record.
pub struct RecordReport {
    /// Every tier's copy, as it stands.
    pub copies: Vec<Judged>,
    pub best: Option<Judged>,
    pub reason: Reason,
    /// Set if the source was asked, and failed.
    pub failure: Option<OriginFailure>,
    /// Where the value that the source gave breaks the schema.
    pub refused: Vec<Violation>,
}

pub async fn explain(
    origins: &Origins,
    purges: &Rc<Purges>,
    held: &Copies,
    d1: &D1Tier,
    sources: &Sources,
    wanted: &Wanted,
) -> RecordReport {
    let backends = &origins.backends;
    let recorded = d1.look_up(wanted, None).await;
    let mut copies = Vec::new();
    if let Some(entry) = held.last_known(wanted) {
        copies.push(purges.judge(entry, Tier::Memory).await);
    }
    if let Stored::Entry(entry) = held.in_kv(wanted, KV_CACHE_TTL).await {
        copies.push(purges.judge(entry, Tier::Kv).await);
    }
    if let Recorded::Present(snapshot, row) = &recorded {
        copies.push(known::of_row(wanted, snapshot, row, backends.now()));
    }
    let best = copies.iter().cloned().reduce(|best, copy| copy.or_better(Some(best)));
    let by_copy = best.as_ref().map_or(Reason::Cold, Judged::reason);
    let mut report = RecordReport { copies, best, reason: by_copy, failure: None, refused: Vec::new() };
    if report.best.as_ref().is_some_and(|copy| copy.fitness == Fitness::Fresh) {
        return report;
    }

    let row = recorded.row().map(|row| &row.record);
    let id = row.map_or_else(|| wanted.name.clone(), |row| Name::stored(&row.id));
    let reply = if wanted.has_source() {
        sources.ask(Question::to_pass(&wanted.collection, &id)).await
    } else {
        Ok(Reply { answer: Answer::Gone(Absence::Final), cached_at: None })
    };
    if let Ok(Reply { answer: Answer::Record(record), cached_at }) = &reply
        && !from_source::only_confirms(record, &recorded)
        && let Some(reason) = origins.doubt(&record.tags, *cached_at).await
    {
        return RecordReport { reason, ..report };
    }
    let mut answer = reply.map(|reply| reply.answer);
    if let Ok(Answer::Record(record)) = &answer {
        let pushed = row.filter(|row| row.pushed);
        let record = pushed
            .map_or_else(|| record.clone(), |pushed| record.clone().inheriting(&wanted.collection, pushed));
        report.refused = schema_check::refusals(backends, wanted, &record, &recorded).await;
    }
    if !report.refused.is_empty() {
        answer = Err(OriginFailure::BreaksSchema);
    }
    report.reason = match &answer {
        Err(_) => Reason::OriginError,
        Ok(Answer::Gone(_)) if matches!(recorded, Recorded::Unknown) => Reason::DatabaseError,
        Ok(Answer::Gone(_)) if !row.is_some_and(|row| row.outlives_source(&wanted.collection)) => {
            Reason::Missing
        }
        Ok(Answer::Passing(..)) if backends.ports.blobs.is_none() => Reason::TooLarge,
        Ok(_) => by_copy,
    };
    RecordReport { failure: answer.err(), ..report }
}
