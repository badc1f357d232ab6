//! Backups that are taken under writes, and restores and merges that pause between any two rows.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value as Json, json};
use weir::time::NEVER;

use super::backend::{Backend, SKEW};
use super::model::{IDS, MAX_AGE, Name, Record, SHOPS, Source, State, alias_for};
use super::{changes, checks};
use crate::fakes::admin;
use crate::simulation::weather::{PURGE_BOUND, STRAGGLING};

/// The orders in which today's command sends the parts, and in which the first one did.
const NEEDED_FIRST: [&str; 8] =
    ["redactions", "shops", "keys", "tokens", "records", "versions", "history", "usage"];
const HISTORY_FIRST: [&str; 8] =
    ["redactions", "shops", "keys", "tokens", "history", "records", "versions", "usage"];

struct File {
    digest: String,
    created_at: Json,
    parts: BTreeMap<String, Vec<Json>>,
}

fn id_in(row: &Json) -> Name {
    IDS.into_iter().find(|id| row["id"] == *id).unwrap()
}

fn value_in(row: &Json) -> Option<u64> {
    row["body"].as_str()?.parse().ok()
}

impl File {
    fn rows(&self, part: &str) -> &[Json] {
        self.parts.get(part).map_or(&[], Vec::as_slice)
    }

    fn values(&self) -> BTreeSet<u64> {
        self.rows("records").iter().chain(self.rows("history")).filter_map(value_in).collect()
    }
}

/// What the backend has done since a restore began, and what the restore has.
#[derive(Default)]
struct Meanwhile {
    pushed: BTreeSet<Name>,
    deleted: BTreeSet<Name>,
    deleted_shops: BTreeSet<Name>,
    restored: BTreeSet<Name>,
}

fn owed(backend: &Backend) -> BTreeSet<u64> {
    backend.values.borrow().iter().filter(|(_, value)| value.is_owed).map(|(number, _)| *number).collect()
}

/// A change beside a backup, or between it and its merge. What a source has lost, no backup can make right.
async fn go_on_working(backend: &Backend) {
    let chaos = &backend.world.chaos;
    let id = chaos.pick(&IDS);
    match chaos.below(10) {
        0..2 => changes::push(backend, id).await,
        2 => changes::keep_labels(backend, id).await,
        3..6 => changes::give_alias(backend, id).await,
        6 => changes::change_at_source(backend, id).await,
        7..9 if backend.source == Source::None => changes::delete(backend, id).await,
        9 => drop(changes::redact(backend, chaos.pick(&SHOPS)).await),
        _ => {}
    }
}

async fn back_up(backend: &Backend) -> File {
    let (chaos, owed_before) = (&backend.world.chaos, owed(backend));
    let start = backend.ask(|| admin("POST", "/weir/backup", "")).await;
    let digest = format!("{:064x}", chaos.below(u64::MAX));
    let mut file = File { digest, created_at: start["startedAt"].clone(), parts: BTreeMap::new() };
    let is_busy = chaos.one_in(2);
    for part in start["parts"].as_array().unwrap().iter().filter_map(Json::as_str) {
        let mut after = Some(String::new());
        while let Some(cursor) = after {
            // A redaction after the last page of those is lost with D1, as is any other change after a backup.
            if is_busy && part != "redactions" && chaos.one_in(if part == "records" { 2 } else { 8 }) {
                go_on_working(backend).await;
            }
            let page = backend.ask(|| admin("GET", &format!("/weir/backup/{part}?after={cursor}"), "")).await;
            file.parts.entry(part.to_owned()).or_default().extend(page["rows"].as_array().unwrap().clone());
            after = page["next"].as_str().map(str::to_owned);
        }
    }
    let lost = Vec::from_iter(
        owed_before.intersection(&owed(backend)).copied().filter(|value| !file.values().contains(value)),
    );
    assert!(lost.is_empty(), "a backup lacks the values {lost:?}");
    file
}

pub async fn lose_d1_and_restore(backend: &Backend) {
    let (clock, owed_before) = (&backend.world.clock, owed(backend));
    let file = back_up(backend).await;
    changes::change_at_source(backend, backend.world.chaos.pick(&IDS)).await;
    // The purges since the backup are lost with D1, so only its age says that a value is outdated.
    clock.sleep(MAX_AGE + SKEW + STRAGGLING).await;
    backend.judged_from.set(NEVER);
    backend.world.database.empty();
    backend.former_shops.take();
    for (number, value) in backend.values.borrow_mut().iter_mut() {
        value.is_owed &= owed_before.contains(number);
    }
    let mut state = backend.timeline.latest();
    state.records.retain(|_, _| backend.source != Source::None);
    for (id, record) in &mut state.records {
        (record.has_alias, record.is_pushed) =
            (record.has_alias && backend.source.gives(alias_for(id)), false);
    }
    restore(backend, &file, state, false).await;
    backend.count("restore");
}

pub async fn merge(backend: &Backend) {
    let file = back_up(backend).await;
    for _ in 0..backend.world.chaos.below(4) {
        go_on_working(backend).await;
    }
    restore(backend, &file, backend.timeline.latest(), true).await;
    backend.count("merge");
}

async fn restore(backend: &Backend, file: &File, state: State, is_merge: bool) {
    let (chaos, clock) = (&backend.world.chaos, &backend.world.clock);
    let mut start = json!({ "backup": file.digest, "format": 1, "merge": is_merge });
    let order = if chaos.one_in(2) { HISTORY_FIRST } else { NEEDED_FIRST };
    if order == NEEDED_FIRST {
        let numbers = file
            .rows("records")
            .iter()
            .chain(file.rows("history"))
            .filter_map(|row| row["revision"].as_u64());
        start["highestRevision"] = (numbers.max().unwrap_or(0) + 1).into();
        start["neededRows"] = order[..6].iter().map(|part| file.rows(part).len()).sum::<usize>().into();
        start["createdAt"] = file.created_at.clone();
    }
    let begin = || admin("POST", "/weir/restore", &start.to_string());
    let awaited =
        file.rows("records").iter().filter(|row| !is_merge && !is_redacted(backend, row)).map(id_in);
    backend.commit(State { awaited: Some(awaited.collect()), ..state }, begin).await;
    backend.judged_from.set(backend.judged_from.get().min(clock.now() + PURGE_BOUND + SKEW));

    let (mut done, mut meanwhile) = (0, Meanwhile::default());
    for part in order {
        let size = if part == "records" { 1 + chaos.below(2) as usize } else { 12 };
        for rows in file.rows(part).chunks(size) {
            if chaos.one_in(3) {
                pause(backend, &mut meanwhile).await;
                assert_eq!(
                    backend.ask(begin).await["done"],
                    done,
                    "a restore does not go on where it stopped"
                );
            }
            let mut state = backend.timeline.latest();
            for row in rows.iter().filter(|_| part == "records") {
                bring_back(backend, row, &mut state, &mut meanwhile, is_merge);
            }
            let body = json!({ "backup": file.digest, "done": done, "rows": rows }).to_string();
            backend.commit(state, || admin("POST", &format!("/weir/restore/{part}"), &body)).await;
            checks::nothing_redacted_is_stored(backend);
            done += rows.len();
        }
    }
    let body = json!({ "backup": file.digest, "done": done }).to_string();
    backend
        .commit(State { awaited: None, ..backend.timeline.latest() }, || {
            admin("POST", "/weir/restore/finish", &body)
        })
        .await;
    checks::everything(backend).await;
}

async fn pause(backend: &Backend, meanwhile: &mut Meanwhile) {
    let chaos = &backend.world.chaos;
    let (id, shop) = (chaos.pick(&IDS), chaos.pick(&SHOPS));
    backend.world.clock.sleep(chaos.below(4 * PURGE_BOUND)).await;
    match chaos.below(10) {
        0..4 => {
            changes::push(backend, id).await;
            meanwhile.pushed.insert(id);
        }
        4 => {
            changes::delete(backend, id).await;
            meanwhile.deleted.insert(id);
        }
        5 => {
            changes::delete_shop(backend, shop).await;
            meanwhile.deleted_shops.insert(shop);
        }
        6 => meanwhile.deleted.extend(changes::redact(backend, shop).await),
        _ => {}
    }
}

fn is_redacted(backend: &Backend, row: &Json) -> bool {
    backend.values.borrow()[&value_in(row).unwrap()].redacted_at.is_some()
}

/// What a row of the backup's records does to the model.
fn bring_back(backend: &Backend, row: &Json, state: &mut State, meanwhile: &mut Meanwhile, is_merge: bool) {
    let (id, value) = (id_in(row), value_in(row).unwrap());
    let (shop, alias) = (backend.values.borrow()[&value].shop, alias_for(id));
    state.awaited.as_mut().map(|awaited| awaited.remove(id));
    let here = state.records.get(id).copied();
    let is_gone =
        is_redacted(backend, row) || meanwhile.deleted_shops.contains(shop) || meanwhile.deleted.contains(id);
    let is_own = here.is_some_and(|here| here.is_pushed)
        && (meanwhile.pushed.contains(id) || !meanwhile.restored.contains(id));
    if is_gone || is_own || (is_merge && backend.has_versions && here.is_none()) {
        return;
    }
    let mut has_alias = here.is_some_and(|here| here.has_alias);
    if !backend.source.gives(alias) {
        let holder = state.holder(alias).filter(|holder| *holder != id);
        has_alias = row["aliases"] != "[]" && holder.is_none_or(|holder| meanwhile.restored.contains(holder));
        if let Some(holder) = holder.filter(|_| has_alias) {
            state.records.get_mut(holder).unwrap().has_alias = false;
        }
    }
    let value = here.filter(|_| backend.source != Source::None).map_or(value, |here| here.value);
    state.records.insert(id, Record { value, shop, has_alias, is_pushed: true });
    meanwhile.restored.insert(id);
    backend.former_shops.borrow_mut().remove(id);
}
