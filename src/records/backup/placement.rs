//! Where each of a backup's records goes, given what D1 holds. Pure.
//!
//! Nothing that was pushed, deleted or fetched here is replaced by something older. A later row of the same
//! run does replace an earlier one: a backup takes a record again if it gained a name meanwhile.

use std::collections::HashMap;

use super::run::Run;
use crate::purge::Mode;
use crate::records::record::Record;
use crate::records::table::StoredRecord;
use crate::records::write::Survey;
use crate::text::quoted;
use crate::time::Millis;

#[derive(Debug, PartialEq)]
pub enum Placement {
    /// It is written, with these of its aliases.
    Write(Vec<String>),
    /// The row that was fetched since keeps its value and labels. It takes the record's for the rest, with these of its aliases.
    Adopt(Vec<String>),
    /// The row has this value, but R2 has lost it.
    MendBlob,
    /// The same is here already, or comes later in the batch.
    Nothing,
    /// Only history gets it, for this reason.
    Leave(String),
}

/// A record of the backup.
pub struct Candidate<'a> {
    pub record: &'a Record,
    pub pushed_at: Millis,
    /// Whether it was deleted here while the restore was unfinished.
    pub is_deleted: bool,
}

/// `survey` must have the rows of the candidates, and of whatever has one of their names.
pub fn place(run: &Run, candidates: &[Candidate], survey: &Survey) -> Vec<Placement> {
    let last_of = HashMap::<&str, usize>::from_iter(
        candidates.iter().enumerate().map(|(index, each)| (&*each.record.id, index)),
    );
    let mut placements = Vec::from_iter(candidates.iter().enumerate().map(|(index, each)| {
        if last_of.get(&*each.record.id) == Some(&index) {
            place_one(run, each, survey)
        } else {
            Placement::Nothing
        }
    }));
    // Within the batch, an id keeps its name, and an alias goes to the last record that has it.
    let written = candidates.iter().zip(&placements).filter(|(_, placement)| placement.aliases().is_some());
    let mut taken = Vec::from_iter(written.map(|(each, _)| each.record.id.clone()));
    for placement in placements.iter_mut().rev() {
        if let Placement::Write(aliases) | Placement::Adopt(aliases) = placement {
            aliases.retain(|alias| !taken.contains(alias));
            taken.extend(aliases.iter().cloned());
        }
    }
    placements
}

impl Placement {
    /// The aliases that the record gets, if it is written.
    pub fn aliases(&self) -> Option<&[String]> {
        if let Self::Write(aliases) | Self::Adopt(aliases) = self { Some(aliases) } else { None }
    }
}

fn place_one(
    run: &Run,
    Candidate { record, pushed_at, is_deleted }: &Candidate,
    survey: &Survey,
) -> Placement {
    // The other record that has a name, if any does.
    let holder =
        |name: &String| survey.rows.get(survey.owners.get(name).filter(|owner| **owner != record.id)?);
    // Visitors bring fetched names about, so a deployment that has only those still counts as empty.
    let gives_way = |name: &String, holder: &StoredRecord| {
        let is_alias = holder.record.id != *name;
        let is_fetched =
            if is_alias { holder.record.labels_from_source().aliases } else { !holder.record.pushed };
        (is_alias && run.wrote(holder))
            || (is_fetched && !run.is_merge && (*name == record.id || !record.origin_labels.aliases))
    };
    let is_free = |name: &&String| holder(name).is_none_or(|holder| gives_way(name, holder));
    let aliases = || record.aliases.iter().filter(is_free).cloned().collect();
    let is_outdated =
        survey.deleted_versions.get(&record.id).is_some_and(|deleted| record.version <= Some(*deleted));

    match survey.rows.get(&record.id) {
        Some(row) if row.record.pushed => {
            let is_same_value = row.record.value.etag == record.value.etag;
            if is_same_value && survey.lost.contains(&record.id) {
                Placement::MendBlob
            } else if run.wrote(row) {
                Placement::Write(aliases())
            } else if !run.is_merge
                && !row.has_inherited_version
                && row.record.version.is_some_and(|here| Some(here) < record.version)
            {
                // It was a late retry, which is refused wherever the record is there to say so.
                Placement::Write(aliases())
            } else if row.record.is_same_as(record) {
                Placement::Nothing
            } else {
                let what = if is_same_value { "other labels" } else { "another value" };
                let lacking = record.aliases.iter().filter(|alias| !row.record.aliases.contains(alias));
                let lacking = Vec::from_iter(lacking.map(|alias| quoted(alias))).join(", ");
                let without =
                    if lacking.is_empty() { lacking } else { format!(", without the aliases {lacking}") };
                Placement::Leave(format!("it has {what} here, and stays so{without}"))
            }
        }
        _ if *is_deleted => Placement::Leave("it was deleted while the restore was unfinished".to_owned()),
        _ if is_outdated => Placement::Leave("it was deleted here, at its version or a later one".to_owned()),
        Some(row) if row.checked_at >= *pushed_at && row.purged != Some(Mode::Hard) => {
            Placement::Adopt(aliases())
        }
        _ => match holder(&record.id).filter(|holder| !gives_way(&record.id, holder)) {
            Some(holder) => {
                Placement::Leave(format!("its id is an alias of {} here", quoted(&holder.record.id)))
            }
            None => Placement::Write(aliases()),
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::records::{LabelKinds, Labels, Name, Value};
    use crate::settings::Collection;

    /// Such as "a 1 x": an id, a value and aliases.
    fn pushed(words: &str) -> Record {
        let (collection, words) =
            (Collection::new("files"), Vec::from_iter(words.split(' ').map(str::to_owned)));
        let value = Value::inline(&collection, "", words[1].clone().into()).unwrap();
        let labels = Labels { aliases: words[2..].to_vec(), ..Labels::default() };
        Record {
            pushed: true,
            version: Some(2),
            ..Record::new(&collection, &Name::stored(&words[0]), value, labels)
        }
    }

    fn placed(
        records: &[Record],
        here: Option<StoredRecord>,
        deleted_at: Option<u64>,
        is_merge: bool,
    ) -> String {
        let mut survey = Survey {
            deleted_versions: deleted_at.map(|version| ("a".to_owned(), version)).into_iter().collect(),
            ..Survey::default()
        };
        if let Some(row) = here {
            survey.owners.extend(row.record.claims().map(|(name, id)| (name.to_owned(), id.to_owned())));
            survey.rows.insert(row.record.id.clone(), row);
        }
        let (number, needed) = (Some(7), None);
        let run = Run {
            done: 0,
            is_finished: false,
            is_merge,
            is_given_up: false,
            number,
            started_at: 9,
            made_at: 0,
            needed,
            own_revisions: 0,
            reserved_up_to: 0,
        };
        let candidates = Vec::from_iter(records.iter().map(|record| Candidate {
            record,
            pushed_at: 5,
            is_deleted: false,
        }));
        let words = place(&run, &candidates, &survey).into_iter().map(|placement| match placement {
            Placement::Write(aliases) => format!("write {aliases:?}"),
            Placement::Adopt(aliases) => format!("adopt {aliases:?}"),
            Placement::Leave(_) => "leave".to_owned(),
            other => format!("{other:?}").to_lowercase(),
        });
        Vec::from_iter(words).join(", ").replace('"', "")
    }

    #[test]
    fn a_record_takes_nothing_from_what_is_newer_and_a_merge_takes_nothing_at_all() {
        let here = |words| Some(StoredRecord::of(pushed(words)));
        let fetched = |words, checked_at| {
            Some(StoredRecord { checked_at, ..StoredRecord::of(Record { pushed: false, ..pushed(words) }) })
        };
        let restored =
            |words, run| Some(StoredRecord { restored_in: Some(run), ..StoredRecord::of(pushed(words)) });
        // What is here and the version at which "a" was deleted; and what a restore and a merge do with "a 1 x".
        let cases: [(&dyn Fn() -> _, _, _); 16] = [
            (&|| None, None, ["write [x]"; 2]),
            (&|| None, Some(1), ["write [x]"; 2]),
            (&|| None, Some(2), ["leave"; 2]),
            (&|| here("a 1 x"), None, ["nothing"; 2]),
            (&|| here("a 2 x"), None, ["leave"; 2]),
            (&|| here("b 1 x"), None, ["write []"; 2]),
            (&|| here("b 1 a"), None, ["leave"; 2]),
            (&|| fetched("a 2", 5), None, ["adopt [x]"; 2]),
            (&|| fetched("a 1", 5), None, ["adopt [x]"; 2]),
            (
                &|| Some(StoredRecord::of(Record { version: Some(1), ..pushed("a 2") })),
                None,
                ["write [x]", "leave"],
            ),
            (&|| fetched("a 2", 4), None, ["write [x]"; 2]),
            (&|| fetched("b 1 x", 5), None, ["write [x]", "write []"]),
            (&|| fetched("x 1", 5), None, ["write [x]", "write []"]),
            (&|| fetched("b 1 a", 5), None, ["write [x]", "leave"]),
            (&|| restored("b 1 x", 7), None, ["write [x]"; 2]),
            (&|| restored("b 1 x", 6), None, ["write []"; 2]),
        ];
        for (index, (here, deleted_at, expected)) in cases.into_iter().enumerate() {
            assert_eq!(
                [false, true].map(|is_merge| placed(&[pushed("a 1 x")], here(), deleted_at, is_merge)),
                expected,
                "case {index}"
            );
        }
        let from_origin = Record { origin_labels: LabelKinds::ALIASES, ..pushed("a 1 x") };
        assert_eq!(placed(&[from_origin], fetched("b 1 x", 5), None, false), "write []");
    }

    #[test]
    fn the_later_row_of_a_backup_has_the_last_word() {
        let records = ["b 1", "a 1 x y", "b 2 x"].map(pushed);
        assert_eq!(placed(&records, None, None, false), "nothing, write [y], write [x]");
    }
}
