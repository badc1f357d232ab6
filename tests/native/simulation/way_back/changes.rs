//! What the backend does to its records, each with what must follow from it.

use futures_channel::oneshot;
use futures_util::future::join;
use serde_json::json;
use weir::http::Request;
use weir::time::{DAY, MINUTE, SECOND};

use super::backend::{Backend, SKEW};
use super::model::{IDS, Name, Record, SHOPS, Source, alias_for, first_shop};
use super::{checks, restores};
use crate::fakes::{admin, held_back, webhook};
use crate::simulation::weather;

pub async fn make_one(backend: &Backend) {
    let chaos = &backend.world.chaos;
    let (id, shop) = (chaos.pick(&IDS), chaos.pick(&SHOPS));
    match chaos.below(40) {
        0..6 => push(backend, id).await,
        6..12 => keep_labels(backend, id).await,
        12..17 => give_alias(backend, id).await,
        17..22 => change_at_source(backend, id).await,
        22..27 => push_and_roll_back(backend, id).await,
        27..29 => delete_and_undo(backend, id).await,
        29 => delete(backend, id).await,
        30 => delete_shop(backend, shop).await,
        31 => drop(redact(backend, shop).await),
        32..34 => try_a_limited_token(backend, shop).await,
        34 => hand_over_during_a_slow_push(backend, id).await,
        35..38 => restores::lose_d1_and_restore(backend).await,
        _ => restores::merge(backend).await,
    }
    if chaos.one_in(4) {
        checks::everything(backend).await;
    }
}

fn put(backend: &Backend, id: Name, value: u64, query: &str) -> Request {
    let version = if backend.has_versions { format!("&version={value}") } else { String::new() };
    let mut request = admin("PUT", &format!("/records/things/{id}?{query}{version}"), &value.to_string());
    request.headers.set("content-type", "application/json");
    request
}

/// The record with a new value, pushed. In Postgres, what that replaces is owed to history too.
fn next(backend: &Backend, id: Name) -> Record {
    let earlier = backend.timeline.latest().records.get(id).copied();
    if let Some(earlier) = earlier.filter(|_| backend.source == Source::Postgres) {
        backend.owe(earlier.value);
    }
    let shop = earlier.map_or(first_shop(id), |earlier| earlier.shop);
    Record {
        value: backend.new_value(id, shop),
        shop,
        has_alias: earlier.is_some_and(|earlier| earlier.has_alias),
        is_pushed: true,
    }
}

async fn commit(backend: &Backend, id: Name, record: Record, request: impl Fn() -> Request) {
    let mut state = backend.timeline.latest();
    state.records.insert(id, record);
    let answer = backend.commit(state, request).await;
    backend.owe_pushed(record.value, &answer);
    backend.former_shops.borrow_mut().remove(id);
}

/// It drops an alias that a push gave.
pub async fn push(backend: &Backend, id: Name) {
    let mut record = next(backend, id);
    record.has_alias &= backend.source.gives(alias_for(id));
    commit(backend, id, record, || put(backend, id, record.value, &format!("shop={}", record.shop))).await;
}

/// Whether a push that names no shop is sure to find one to keep.
fn has_pushed(backend: &Backend, id: Name) -> bool {
    backend.timeline.latest().records.get(id).is_some_and(|record| record.is_pushed)
}

pub async fn keep_labels(backend: &Backend, id: Name) {
    let names_shop = backend.source != Source::None || !has_pushed(backend, id);
    let record = next(backend, id);
    let shop = if names_shop { format!("&shop={}", record.shop) } else { String::new() };
    commit(backend, id, record, || put(backend, id, record.value, &format!("keepLabels=true{shop}"))).await;
    backend.count("kept labels");
}

/// Moves the record's alias to it from any other: at the source, or in one batch of pushes.
pub async fn give_alias(backend: &Backend, id: Name) {
    let (mut state, alias) = (backend.timeline.latest(), alias_for(id));
    let moved = Vec::from_iter(state.holder(alias).filter(|holder| *holder != id).into_iter().chain([id]));
    if backend.source.gives(alias) {
        if !state.records.contains_key(id) {
            return;
        }
        for each in &moved {
            state.records.get_mut(each).unwrap().has_alias = *each == id;
        }
        let body = json!({ "records": Vec::from_iter(moved.iter().map(|each| format!("things/{each}"))) });
        backend.commit(state, || admin("POST", "/invalidate", &body.to_string())).await;
        return;
    }
    let mut batch = Vec::new();
    for each in &moved {
        let record = Record { has_alias: *each == id, ..next(backend, each) };
        let (aliases, version) =
            (Vec::from_iter(record.has_alias.then_some(alias)), backend.has_versions.then_some(record.value));
        batch.push(json!({ "id": each, "value": record.value, "shop": record.shop, "aliases": aliases, "version": version }));
        state.records.insert(each, record);
    }
    let body = json!({ "records": batch }).to_string();
    let answer = backend.commit(state.clone(), || admin("POST", "/records/things", &body)).await;
    for (place, each) in moved.into_iter().enumerate() {
        backend.owe_pushed(state.records[each].value, &answer["records"][place]);
        backend.former_shops.borrow_mut().remove(each);
    }
}

/// A new value at the source, and its purge. Nobody need read it.
pub async fn change_at_source(backend: &Backend, id: Name) {
    if backend.source == Source::None {
        return;
    }
    let (mut state, shop) = (backend.timeline.latest(), first_shop(id));
    let value = backend.new_value(id, shop);
    state.records.entry(id).or_insert(Record { value, shop, has_alias: false, is_pushed: false }).value =
        value;
    let body =
        json!({ "records": [format!("things/{id}")], "mode": backend.world.chaos.pick(&["expire", "hard"]) });
    backend.commit_by_hand(state, || admin("POST", "/invalidate", &body.to_string())).await;
}

/// Rolls back as `weir rollback` does by default, which must bring back `good`. An HTTP origin's own values
/// need not be in history, so there it is enough that the value was this record's.
async fn roll_back(backend: &Backend, id: Name, good: Record) {
    let revisions = checks::history(backend, id).await;
    let (number, value) = match revisions.iter().find(|revision| !revision.is_current) {
        Some(revision) => (revision.number, revision.value),
        None if backend.source == Source::Http && !good.is_pushed => return,
        None => panic!("a change cannot be undone: {id} had {good:?}, and its history is {revisions:?}"),
    };
    let is_right =
        value == good.value || (backend.source == Source::Http && backend.values.borrow()[&value].id == id);
    assert!(
        is_right,
        "a rollback writes the wrong value: {id} had {good:?}, and its history is {revisions:?}"
    );
    let has_alias = match backend.source.gives(alias_for(id)) {
        true => backend.timeline.latest().records.get(id).is_some_and(|record| record.has_alias),
        false => good.has_alias,
    };
    if value == good.value || !good.has_alias && backend.source.gives(alias_for(id)) {
        let body = json!({ "revision": number }).to_string();
        let record = Record { value, has_alias, is_pushed: true, ..good };
        commit(backend, id, record, || admin("POST", &format!("/weir/history/things/{id}"), &body)).await;
    }
}

async fn push_and_roll_back(backend: &Backend, id: Name) {
    let Some(good) = backend.timeline.latest().records.get(id).copied() else { return };
    push(backend, id).await;
    let (bad, pushed_at) = (backend.timeline.latest().records[id], backend.world.clock.now());
    roll_back(backend, id, good).await;
    backend.count("rollback");
    if backend.has_versions && backend.timeline.latest().records[id] != bad {
        let retry = backend.call(|| put(backend, id, bad.value, &format!("shop={}", bad.shop))).await;
        // A version is not remembered for ever.
        if retry.status != 409 && backend.world.clock.now() > pushed_at + 29 * DAY {
            backend.judged_from.set(weir::time::NEVER);
            push(backend, id).await;
            return backend.judged_from.set(backend.world.clock.now() + MINUTE);
        }
        assert_eq!(retry.status, 409, "a retry brought back {bad:?}, which was rolled back");
    }
}

/// Whether deleting the record may pass for clearing out a redacted shop, which keeps no revision.
fn may_be_cleared_out(backend: &Backend, record: Record) -> bool {
    let redacted_at = backend.redactions.borrow().get(record.shop).copied();
    !record.is_pushed && redacted_at.is_some_and(|at| backend.world.clock.now() < at + 31 * DAY)
}

pub async fn delete(backend: &Backend, id: Name) {
    let mut state = backend.timeline.latest();
    let record = state.records.remove(id);
    let is_kept = record.is_some_and(|record| !may_be_cleared_out(backend, record));
    state.awaited.as_mut().map(|awaited| awaited.remove(id));
    backend.commit(state, || admin("DELETE", &format!("/records/things/{id}"), "")).await;
    if let Some(record) = record {
        if backend.source == Source::Postgres && is_kept {
            backend.owe(record.value);
        }
        note_former_shop(backend, id, record);
    }
}

fn note_former_shop(backend: &Backend, id: Name, record: Record) {
    if record.is_pushed {
        backend.former_shops.borrow_mut().insert(id, (record.shop, backend.world.clock.now()));
    }
}

async fn delete_and_undo(backend: &Backend, id: Name) {
    let Some(good) = backend.timeline.latest().records.get(id).copied() else { return };
    if may_be_cleared_out(backend, good) {
        return;
    }
    delete(backend, id).await;
    roll_back(backend, id, good).await;
    backend.count("undone delete");
}

/// Takes the shop's records out of the model and the source, and has `request` tell Weir.
async fn erase(backend: &Backend, shop: Name, request: impl Fn() -> Request) {
    let mut state = backend.timeline.latest();
    for id in state.ids_of(shop) {
        note_former_shop(backend, id, state.records.remove(id).unwrap());
    }
    if let Some(awaited) = &mut state.awaited {
        // Which of them were this shop's is only known once they come.
        awaited.clear();
    }
    backend.commit_by_hand(state, request).await;
    backend
        .values
        .borrow_mut()
        .values_mut()
        .filter(|value| value.shop == shop)
        .for_each(|value| value.is_owed = false);
}

pub async fn delete_shop(backend: &Backend, shop: Name) {
    erase(backend, shop, || admin("DELETE", &format!("/shops/{shop}"), "")).await;
}

/// Between its trigger and its delivery, the shop's records may be read, changed at their source, and deleted. Gives those that were deleted.
pub async fn redact(backend: &Backend, shop: Name) -> Vec<Name> {
    let (chaos, clock) = (&backend.world.chaos, &backend.world.clock);
    clock.sleep(SKEW).await;
    let triggered_at = chaos.one_in(2).then(|| clock.now());
    clock.sleep(SKEW + chaos.below(2 * MINUTE)).await;
    let mut deleted = Vec::new();
    for id in backend.timeline.latest().ids_of(shop).into_iter().filter(|_| chaos.one_in(2)) {
        deleted.push(id);
        change_at_source(backend, id).await;
        checks::read(backend, &backend.isolate(), id).await;
        delete(backend, id).await;
    }
    erase(backend, shop, || webhook("shop/redact", shop, triggered_at)).await;
    for value in backend.values.borrow_mut().values_mut().filter(|value| value.shop == shop) {
        value.redacted_at.get_or_insert(clock.now());
    }
    backend.former_shops.borrow_mut().retain(|_, (former, _)| *former != shop);
    backend.redactions.borrow_mut().insert(shop, clock.now());
    checks::nothing_redacted_is_stored(backend);
    backend.count("redaction");
    // No shop is back so soon.
    clock.sleep(2 * SKEW + 10 * SECOND).await;
    deleted
}

/// It can change its own shop's records, and can take no id that is or was another's.
async fn try_a_limited_token(backend: &Backend, shop: Name) {
    let fields = json!({ "name": "app", "scopes": ["write"], "shops": [shop] }).to_string();
    let created = backend.ask(|| admin("POST", "/weir/tokens", &fields)).await;
    let as_token = |mut request: Request| {
        request.headers.set("authorization", format!("Bearer {}", created["token"].as_str().unwrap()));
        request
    };
    for id in IDS {
        let present = backend.timeline.latest().records.get(id).copied();
        let former = backend.former_shops.borrow().get(id).copied().filter(|_| present.is_none());
        // It is asked once, since a deleted id is not remembered for ever.
        let former =
            former.filter(|(_, at)| backend.world.clock.now() < at + 20 * DAY).map(|(former, _)| former);
        match present.filter(|record| record.is_pushed).map(|record| record.shop).or(former) {
            Some(owner) if owner != shop => {
                let request = as_token(put(backend, id, 1 << 40, &format!("shop={shop}")));
                let response =
                    weather::send_within(&backend.world, &backend.isolate(), request, 5 * MINUTE).await;
                let status = response.map_or(503, |response| response.status);
                assert!(
                    status == 403 || status >= 429,
                    "{shop}'s token got {status} for {id}, which is or was {owner}'s"
                );
            }
            Some(_) if present.is_some() => {
                let record = next(backend, id);
                commit(backend, id, record, || as_token(put(backend, id, record.value, "keepLabels=true")))
                    .await;
            }
            _ => {}
        }
    }
    backend.count("limited token");
}

/// The body of a push that keeps the labels comes only after the record has gone to the other shop.
async fn hand_over_during_a_slow_push(backend: &Backend, id: Name) {
    if backend.source != Source::None || !has_pushed(backend, id) {
        return;
    }
    let earlier = backend.timeline.latest().records[id];
    let shop = SHOPS.into_iter().find(|shop| *shop != earlier.shop).unwrap();
    let [handed, slow] = [(); 2].map(|()| Record {
        value: backend.new_value(id, shop),
        shop,
        has_alias: false,
        is_pushed: true,
    });
    let (release, released) = oneshot::channel();
    let mut request = Request {
        body: held_back(slow.value.to_string(), released),
        ..put(backend, id, slow.value, "keepLabels=true")
    };
    request.headers.set("content-length", slow.value.to_string().len().to_string());
    let isolate = backend.isolate();
    let pushing = weather::send_within(&backend.world, &isolate, request, 5 * MINUTE);
    let handing_over = async {
        backend.world.clock.sleep(SECOND).await;
        commit(backend, id, handed, || put(backend, id, handed.value, &format!("shop={shop}"))).await;
        let mut state = backend.timeline.latest();
        state.records.insert(id, slow);
        backend.begin(state);
        _ = release.send(());
    };
    join(pushing, handing_over).await;
    backend.world.clock.sleep(weather::STRAGGLING).await;
    commit(backend, id, slow, || put(backend, id, slow.value, "keepLabels=true")).await;
    checks::shops(backend).await;
    backend.count("slow push");
}
