//! Finds the records that were changed from some time on, and the revision that would undo each change.
//! It changes nothing: the caller rolls each one back, on the condition that it is still as it was found.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::access::ORIGIN;
use crate::failure::Fault;
use crate::settings::Collection;
use crate::sql::{Rows, Statement};
use crate::stores::Backends;
use crate::time::Millis;

/// A page looks at so many records, or so many earlier revisions.
const RECORDS_OF_A_PAGE: u64 = 200;
const REVISIONS_OF_A_PAGE: u64 = 1000;

/// Which changes are to be undone.
#[derive(Clone, Copy)]
pub struct Wave<'a> {
    pub since: Millis,
    /// A token's name, or `admin`.
    pub by: Option<&'a str>,
}

/// What can be done about one record.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[schemars(rename = "UndoState")]
pub enum State {
    /// A rollback to `revision` undoes the change.
    Undoable,
    /// The change made the record, so only deleting it undoes that.
    Created,
    /// It is as it was before the change.
    Undone,
    /// It has been changed again, but only by the same author. A rollback to `revision` undoes all of that, or deleting it if there is none.
    Repeated,
    /// It has been changed again, by another or by its origin.
    ChangedAgain,
    /// History does not have what it was before.
    NotRestorable,
}

/// A record that was changed.
#[derive(Debug, PartialEq, Serialize, JsonSchema)]
#[schemars(rename = "ChangedRecord")]
pub struct Changed {
    pub id: String,
    pub state: State,
    /// The revision before the change, if it is `undoable`, or `repeated` and was there before.
    pub revision: Option<u64>,
    /// Of its value now. Null if it is deleted.
    pub etag: Option<String>,
    /// Who changed it last.
    pub by: Option<String>,
}

/// One of a record's revisions. D1 gives it as an array.
#[derive(Deserialize)]
struct Revision {
    id: String,
    number: u64,
    at: Millis,
    author: Option<String>,
    /// `None` for a deletion.
    etag: Option<String>,
    /// The same for two of a record's revisions if they have the same value and labels.
    content: u64,
    rollback_of: Option<u64>,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
enum Kind {
    Current,
    Kept,
    /// Its value was in R2.
    Lost,
}

/// `revisions` are one record's, oldest first, from the last before the wave.
fn judge(revisions: &[Revision], wave: Wave, is_in_postgres: bool) -> Option<Changed> {
    let is_of_wave = |own: &Revision| {
        // Undoing a rollback would bring the bad value back, as when `since` has moved past an undone push.
        let author = own.author.as_deref().filter(|author| *author != ORIGIN && own.rollback_of.is_none());
        own.at >= wave.since
            && author
                .is_some_and(|author| wave.by.is_none_or(|by| by.to_lowercase() == author.to_lowercase()))
    };
    let (earlier, later) = revisions.split_at_checked(revisions.iter().position(is_of_wave)?)?;
    let (change, newest) = (later.first()?, later.last()?);
    let before = earlier.last().filter(|before| before.etag.is_some());
    let was_absent = before.is_none() && (change.number == 1 || !earlier.is_empty());
    let is_deleted = newest.etag.is_none();
    let can_roll_back = before.is_some_and(|before| before.kind == Kind::Kept);
    // Postgres may have had the very row before, which history would not show.
    let is_created = was_absent && !is_in_postgres;

    let is_by_origin = newest.kind != Kind::Current && !is_deleted;
    // A rollback to a value from before the change is someone's own decision.
    let is_repeat = |own: &Revision| {
        own.rollback_of.map_or(own.author == change.author, |number| number >= change.number)
    };
    let state = match before {
        _ if is_by_origin => State::ChangedAgain,
        Some(before) if newest.content == before.content || newest.rollback_of == Some(before.number) => {
            State::Undone
        }
        None if was_absent && is_deleted => State::Undone,
        _ if newest.content != change.content
            && (can_roll_back || is_created)
            && later.iter().all(is_repeat) =>
        {
            State::Repeated
        }
        _ if newest.content != change.content => State::ChangedAgain,
        _ if can_roll_back => State::Undoable,
        _ if is_created => State::Created,
        _ => State::NotRestorable,
    };
    let revision =
        before.filter(|_| matches!(state, State::Undoable | State::Repeated)).map(|before| before.number);
    let by = if is_by_origin { Some(ORIGIN.to_owned()) } else { newest.author.clone() };
    Some(Changed { id: newest.id.clone(), state, revision, etag: newest.etag.clone(), by })
}

/// The changed records after the id `after`, and the id to go on from if there may be more.
pub async fn page(
    backends: &Backends,
    collection: &Collection,
    wave: Wave<'_>,
    after: &str,
) -> Result<(Vec<Changed>, Option<String>), Fault> {
    let (name, scale) = (&*collection.name, backends.settings.plan.batch_scale());
    let end = "SELECT min(id) AS id FROM (
        SELECT * FROM (SELECT id FROM records WHERE collection = ?1 AND id > ?2 ORDER BY id LIMIT 1 OFFSET ?3)
        UNION ALL SELECT * FROM (SELECT id FROM revisions WHERE collection = ?1 AND id > ?2 ORDER BY id LIMIT 1 OFFSET ?4))";
    let end = Statement::new(end)
        .bind(name)
        .bind(after)
        .bind(RECORDS_OF_A_PAGE * scale)
        .bind(REVISIONS_OF_A_PAGE * scale);
    let last = Rows::of(&backends.db().list(vec![end]).await?, 0).first().and_then(|row| row.string("id"));

    // A blob sorts after any text.
    let select = "SELECT json_group_array(json_array(id, revision, at, author, etag, content, rollback_of, kind)) AS revisions FROM (
        SELECT * FROM (
            SELECT *, lead(at) OVER (PARTITION BY id ORDER BY kind = 'Current', revision) AS replaced_at,
                dense_rank() OVER (PARTITION BY id ORDER BY etag, tags) AS content FROM (
                SELECT id, revision, revised_at AS at, revised_by AS author, etag, tags, rollback_of, 'Current' AS kind FROM records
                WHERE collection = ?1 AND id > ?2 AND id <= coalesce(?3, x'ff') AND revision NOT NULL
                UNION ALL SELECT id, revision, at, author, etag, tags, rollback_of, iif(encoding = 'blob', 'Lost', 'Kept') FROM revisions
                WHERE collection = ?1 AND id > ?2 AND id <= coalesce(?3, x'ff')))
        WHERE at >= ?4 OR replaced_at >= ?4 ORDER BY id, kind = 'Current', revision)";
    let select = Statement::new(select).bind(name).bind(after).bind(last.as_deref()).bind(wave.since);
    let revisions =
        Rows::of(&backends.db().list(vec![select]).await?, 0).first().and_then(|row| row.json("revisions"));
    let revisions: Vec<Revision> = revisions.ok_or_else(|| Fault::of("the revisions cannot be read"))?;
    let by_record = revisions.chunk_by(|one, other| one.id == other.id);
    Ok((by_record.filter_map(|own| judge(own, wave, collection.has_upsert())).collect(), last))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each revision is its author and its value, which is `-` for a deletion. Those after `|` are in the wave's time.
    fn state(history: &str, first: u64, by: Option<&str>) -> Option<(State, Option<u64>)> {
        let words = Vec::from_iter(history.split(' ').filter(|word| *word != "|"));
        let before = history.split(' ').position(|word| word == "|").unwrap();
        let revisions = Vec::from_iter(words.iter().enumerate().map(|(place, word)| {
            let (author, value) = word.split_once(':').unwrap();
            Revision {
                id: String::new(),
                number: first + place as u64,
                at: u64::from(place >= before),
                author: Some(author.to_owned()),
                etag: (value != "-").then(|| value.to_owned()),
                content: value.as_bytes()[0].into(),
                rollback_of: (author == "undo").then_some(first),
                kind: match value {
                    "large" => Kind::Lost,
                    _ if place + 1 == words.len() && !value.ends_with('~') && value != "-" => Kind::Current,
                    _ => Kind::Kept,
                },
            }
        }));
        judge(&revisions, Wave { since: 1, by }, false).map(|changed| (changed.state, changed.revision))
    }

    #[test]
    fn a_change_is_undone_only_while_it_is_the_last_word() {
        use State::{ChangedAgain, Created, NotRestorable, Repeated, Undoable, Undone};
        let cases = [
            ("app:a | ci:b", 1, None, Some((Undoable, Some(1)))),
            ("app:a | ci:-", 1, None, Some((Undoable, Some(1)))),
            ("app:a | ci:b app:c", 1, None, Some((ChangedAgain, None))),
            ("app:a | ci:b ci:c", 1, Some("ci"), Some((Repeated, Some(1)))),
            ("app:a | ci:b app:c ci:d", 1, Some("ci"), Some((ChangedAgain, None))),
            ("app:a | ci:b app:-", 1, Some("ci"), Some((ChangedAgain, None))),
            ("app:a | app:c ci:b", 1, Some("CI"), Some((Undoable, Some(2)))),
            ("app:a | app:c", 1, Some("ci"), None),
            ("app:a | ci:b admin:a", 1, None, Some((Undone, None))),
            ("app:a | ci:b ci:c admin:b", 1, None, Some((Undoable, Some(1)))),
            ("app:a ci:b | undo:a", 1, None, None),
            ("app:a | ci:b undo:a", 1, None, Some((Undone, None))),
            ("| origin:a ci:b", 1, None, Some((Undoable, Some(1)))),
            ("app:a | ci:b~", 1, None, Some((ChangedAgain, None))),
            ("| ci:b", 1, None, Some((Created, None))),
            ("| ci:b ci:c", 1, None, Some((Repeated, None))),
            ("| ci:b ci:c", 9, None, Some((ChangedAgain, None))),
            ("app:- | ci:b", 5, None, Some((Created, None))),
            ("| ci:b admin:-", 1, None, Some((Undone, None))),
            ("| ci:b", 9, None, Some((NotRestorable, None))),
            ("app:large | ci:b", 1, None, Some((NotRestorable, None))),
        ];
        for (history, first, by, expected) in cases {
            assert_eq!(state(history, first, by), expected, "{history}");
        }
    }
}
