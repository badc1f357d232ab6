//! The labels that a push does not give itself: those that it keeps, and those that a rollback leaves to
//! the record's source. Each stays its giver's, so that a source can still take back what it gave. Pure.

use std::borrow::Cow;

use super::d1::plan::Survey;
use super::error::PushError;
use super::request::Push;
use crate::records::labels::{LabelKinds, Labels};
use crate::records::table::{StoredRecord, guard};
use crate::settings::Collection;
use crate::sql::Statement;
use crate::stores::Restoring;
use crate::text::quoted;

/// The labels that say whose a record is. An outdated tag does no harm, and is not worth waiting for the source.
const OWNERSHIP: LabelKinds = LabelKinds { shop: true, tags: false, aliases: true, layers: false };

/// What a record's source said when it was asked for its labels.
pub enum Said {
    Labels(Labels),
    /// It no longer has the record. As on a read, that takes its aliases away and leaves the rest.
    Gone,
    /// It was not asked, or failed.
    Nothing,
}

pub fn depend_on_row(push: &Push) -> bool {
    push.kept.any() || push.rollback_of.is_some()
}

/// The labels that the row has from its source.
fn given_by_source(collection: &Collection, row: Option<&StoredRecord>) -> LabelKinds {
    let kinds =
        row.map_or(LabelKinds::NONE, |row| row.record.labels_from_source().and(row.record.labels().kinds()));
    LabelKinds { shop: kinds.shop && !collection.is_config(), ..kinds }
}

/// The labels that will be the source's once the push is applied.
fn left_to_source(collection: &Collection, push: &Push, row: Option<&StoredRecord>) -> LabelKinds {
    let in_row = given_by_source(collection, row);
    // A revision without a label of some kind says nothing against the one that the source gives.
    let unsaid = if push.rollback_of.is_some() {
        in_row.without(push.record.labels().kinds())
    } else {
        LabelKinds::NONE
    };
    push.record.origin_labels.or(unsaid).without(push.kept).or(push.kept.and(in_row))
}

/// Whether the source must say again who the record belongs to, since it may have changed its word.
/// A push to Postgres reads its row back anyway.
pub fn need_source(collection: &Collection, push: &Push, survey: &Survey) -> bool {
    let row = survey.rows.get(&push.record.id);
    let undoubted = given_by_source(collection, row.filter(|row| row.purged.is_none()));
    depend_on_row(push)
        && collection.has_source()
        && !collection.has_upsert()
        && left_to_source(collection, push, row).and(OWNERSHIP).without(undoubted).any()
}

/// The pushes with all their labels.
pub fn settle<'a>(
    collection: &Collection,
    pushes: &'a [Push],
    survey: &Survey,
    said: &Said,
) -> Cow<'a, [Push]> {
    if !pushes.iter().any(depend_on_row) {
        return pushes.into();
    }
    pushes.iter().map(|push| settle_one(collection, push, survey, said)).collect()
}

fn settle_one(collection: &Collection, push: &Push, survey: &Survey, said: &Said) -> Push {
    let mut settled = push.clone();
    if !depend_on_row(push) {
        return settled;
    }
    let row = survey.rows.get(&push.record.id);
    let in_row = row.map(|row| row.record.labels()).unwrap_or_default();
    let (by_source, mut from_source) =
        (given_by_source(collection, row), left_to_source(collection, push, row));
    let mut labels = push.record.labels().with(push.kept, &in_row);
    let sources = if collection.has_source() { from_source } else { LabelKinds::NONE };
    if let Said::Labels(said) = said {
        labels = labels.with(sources, said);
    } else {
        // The row has the last word. An alias or shop that only an old revision has may be another's by now.
        labels = labels.with(sources.and(by_source), &in_row);
        if sources.aliases && (!by_source.aliases || matches!(said, Said::Gone)) {
            labels.aliases.clear();
        }
        if sources.shop && in_row.shop.is_some() {
            (labels.shop, from_source.shop) = (in_row.shop, by_source.shop);
        }
    }
    if !collection.has_upsert() {
        let lost = push.record.aliases.iter().filter(|alias| !labels.aliases.contains(alias));
        settled.warnings.extend(lost.map(|alias| {
            format!(
                "the alias {} came from the origin, which does not give it now or did not answer",
                quoted(alias)
            )
        }));
    }
    if push.kept.any() && row.is_none() && survey.restoring == Restoring::Essentials {
        let warning =
            "a restore is unfinished. If it has yet to bring this record back, its labels were not kept";
        settled.warnings.push(warning.to_owned());
    }
    settled.has_vouched_aliases = push.kept.aliases || sources.aliases;
    settled.record = settled.record.pushed_with(collection, labels, from_source);
    settled
}

/// A rollback must not put one shop's value in a record that stays another's.
pub fn check_shops(pushes: &[Push], settled: &[Push]) -> Result<(), PushError> {
    for (Push { record, rollback_of, .. }, settled) in pushes.iter().zip(settled) {
        if let (Some(number), Some(shop)) = (rollback_of, &record.shop)
            && settled.record.shop.as_ref() != Some(shop)
        {
            return Err(PushError::NotRestorable(format!(
                "revision {number} was {shop}'s by the origin's word, and the origin does not say so now or did not answer. \
                 To have its value all the same, get it and push it"
            )));
        }
    }
    Ok(())
}

/// Holds a transaction to the labels that `settle` went by.
pub fn guard(collection: &Collection, pushes: &[Push], survey: &Survey) -> Option<Statement> {
    let ids = pushes.iter().filter(|push| depend_on_row(push)).map(|push| &*push.record.id);
    let seen = Vec::from_iter(ids.map(|id| (id, survey.label_states.get(id))));
    (!seen.is_empty()).then(|| guard::expect_labels(&collection.name, &seen))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::purge::Mode;
    use crate::records::{Name, Record, Value};
    use crate::settings::Settings;

    #[test]
    fn an_alias_stays_its_givers_and_one_in_doubt_is_asked_for_again() {
        let declared = r#"{"fetched": {"origin": "https://origin.test/{id}"}}"#;
        let settings = Settings::parse(&vec![("COLLECTIONS".to_owned(), declared.to_owned())]);
        let collection = settings.collection("fetched").unwrap();
        let labels = |alias: &str| Labels {
            aliases: Vec::from_iter(alias.split_whitespace().map(Into::into)),
            ..Labels::default()
        };
        // An alias that starts with "o" came from the origin.
        let record = |alias: &str| {
            let value = Value::inline(collection, "", "1".into()).unwrap();
            let from_source = if alias.starts_with('o') { LabelKinds::ALIASES } else { LabelKinds::NONE };
            Record::new(collection, &Name::stored("a"), value, Labels::default()).pushed_with(
                collection,
                labels(alias),
                from_source,
            )
        };
        let keeping = || Push { kept: LabelKinds::ALL, ..Push::of(record("")) };
        let back_to = |alias| Push { rollback_of: Some(1), ..Push::of(record(alias)) };
        let purged = Some(Mode::Soft);
        // The push, the row's alias and purge, and the origin's alias if it answers; and the result.
        let cases = [
            (keeping(), ("p1", purged), Some("o2"), "p1 by push"),
            (keeping(), ("o1", None), Some("o2"), "o1 by origin"),
            (keeping(), ("o1", purged), Some("o2"), "asked: o2 by origin"),
            (keeping(), ("o1", purged), Some(""), "asked:  by push"),
            (keeping(), ("o1", purged), Some("404"), "asked:  by push"),
            (keeping(), ("o1", purged), None, "asked: o1 by origin"),
            (back_to("p1"), ("o1", None), Some("o2"), "p1 by push"),
            (back_to(""), ("o1", None), Some("o2"), "o1 by origin"),
            (back_to(""), ("p1", None), Some("o2"), " by push"),
            (back_to("o1"), ("o2", None), Some("o3"), "o2 by origin"),
            (back_to("o1"), ("", None), Some("o1"), "asked: o1 by origin"),
            (back_to("o1"), ("p1", None), None, "asked:  by push"),
        ];
        for (index, (push, (in_row, purged), at_origin, expected)) in cases.into_iter().enumerate() {
            let row = StoredRecord { purged, ..StoredRecord::of(record(in_row)) };
            let survey = Survey { rows: [("a".to_owned(), row)].into(), ..Survey::default() };
            let asks = need_source(collection, &push, &survey);
            let said = match at_origin.filter(|_| asks) {
                Some("404") => Said::Gone,
                Some(alias) => Said::Labels(labels(alias)),
                None => Said::Nothing,
            };
            let Record { aliases, origin_labels, .. } = settle_one(collection, &push, &survey, &said).record;
            let (asked, giver) =
                (if asks { "asked: " } else { "" }, if origin_labels.aliases { "origin" } else { "push" });
            assert_eq!(format!("{asked}{} by {giver}", aliases.join(" ")), expected, "case {index}");
        }
    }
}
