//! The app behind Weir. It makes one change at a time, and repeats each call until it is answered.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;
use weir::hashes::fingerprint;
use weir::http::{Request, Response};
use weir::time::{MINUTE, SECOND};

use super::model::{FETCHED_ALIAS, History, IDS, Name, PUSHED_ALIASES, Record, State};
use crate::fakes::{Isolate, LARGE, World, admin, get, json, streamed, text, webhook};
use crate::simulation::weather;
use crate::simulation::weather::{PURGE_BOUND, STRAGGLING};

/// More than any isolate's clock is off by.
const SKEW: u64 = 4 * SECOND;

pub struct Backend {
    world: Rc<World>,
    history: Rc<History>,
    collection: &'static str,
    has_r2: bool,
    /// The isolate that the change under way goes through.
    via: RefCell<Option<Isolate>>,
    last_version: Cell<u64>,
    /// Aliases that the origin has claimed against a push. D1 may rightly refuse them to later pushes.
    contested: RefCell<BTreeSet<Name>>,
}

impl Backend {
    pub fn new(world: Rc<World>, history: Rc<History>, collection: &'static str, has_r2: bool) -> Self {
        let (via, last_version, contested) = Default::default();
        Self { world, history, collection, has_r2, via, last_version, contested }
    }

    pub fn is_busy(&self) -> bool {
        self.via.borrow().is_some()
    }

    pub fn start_unless_busy(self: &Rc<Self>, isolate: Isolate) {
        if self.is_busy() {
            return;
        }
        self.via.replace(Some(isolate));
        let this = self.clone();
        self.world.clock.spawn(async move {
            this.change().await;
            this.via.take();
        });
    }

    async fn change(&self) {
        let (chaos, state) = (&self.world.chaos, self.history.latest());
        let id = if chaos.one_in(12) { PUSHED_ALIASES[0] } else { chaos.pick(&IDS) };
        let is_pushed = state.records.get(id).is_some_and(|record| record.is_pushed);
        let may_be_fetched = self.has_origin() && IDS.contains(&id);
        match chaos.below(50) {
            0..8 => self.push(state, id).await,
            8..11 => self.move_by_push(state, id).await,
            11 => self.contest_by_push(&state, id).await,
            12..14 if is_pushed && !state.records[id].is_rolled_back => self.push_again(&state, id).await,
            14..24 if may_be_fetched => self.change_at_origin(state, id).await,
            24..27 if may_be_fetched && !is_pushed => self.drop_at_origin(state, id).await,
            27..29 => self.delete(state, id).await,
            29..33 => self.toggle_limit(state, id).await,
            33 => self.uninstall(state, id).await,
            34 => self.redact(state, id).await,
            35..37 => self.export_and_import().await,
            37..40 => self.purge(state, &[id]).await,
            40..44 if is_pushed => self.push_and_roll_back(state, id).await,
            44..48 => self.try_a_limited_token(state, id).await,
            48..50 => self.back_up_and_merge().await,
            _ => {}
        }
    }

    fn has_origin(&self) -> bool {
        self.collection != "files"
    }

    fn next_version(&self) -> u64 {
        self.last_version.set(self.last_version.get() + 1);
        self.last_version.get()
    }

    /// After an attempt that may yet take effect, it waits until that can no longer happen.
    async fn call(&self, request: impl Fn() -> Request) -> Response {
        let isolate = self.via.borrow().clone().unwrap();
        loop {
            match weather::send(&self.world, &isolate, request()).await {
                Some(response) if ![429, 503].contains(&response.status) => return response,
                _ => self.world.clock.sleep(STRAGGLING).await,
            }
            // Only here can a nearly spent quota come back during its day, which an isolate learns from a query.
            drop(isolate.weir.handle(get("/api/health")).await);
        }
    }

    async fn expect(&self, statuses: &[u16], request: impl Fn() -> Request) -> Response {
        let response = self.call(&request).await;
        let Request { method, url, .. } = request();
        assert!(
            statuses.contains(&response.status),
            "refusal: {method} {url} gave {} {}",
            response.status,
            text(&response)
        );
        response
    }

    async fn commit(&self, state: State, firm: &[Name], request: impl Fn() -> Request) {
        self.history.begin(state, firm);
        self.expect(&[200, 201], request).await;
        self.history.acknowledge(self.world.clock.now());
    }

    fn put(&self, id: Name, record: &Record) -> Request {
        let path = format!("/records/{}/{id}?shop={id}&version={}", self.collection, record.version);
        let mut request = admin("PUT", &path, &record.body(id));
        request.headers.set("content-type", "application/json");
        request.headers.set("cache-tag", format!("of-{id}"));
        request.headers.set("x-cache-alias", record.alias_header());
        if record.is_large {
            request.headers.set("content-length", LARGE);
            request.body = streamed(record.body(id));
        }
        request
    }

    fn new_push(&self, aliases: BTreeSet<Name>, may_be_large: bool) -> Record {
        let chaos = &self.world.chaos;
        let version = self.next_version();
        Record {
            version,
            pushed_version: version,
            aliases,
            is_pushed: true,
            is_at_origin: self.has_origin() && chaos.one_in(2),
            is_large: may_be_large && self.has_r2 && chaos.one_in(4),
            is_safe: true,
            is_rolled_back: false,
        }
    }

    /// Adds and drops aliases at random. An id takes its name from whoever has it as an alias.
    async fn push(&self, mut state: State, id: Name) {
        let may_have = |alias: &Name| match state.holder(alias) {
            Some(holder) => holder == id && *alias != id,
            None => *alias != id && !self.contested.borrow().contains(alias),
        };
        let aliases = PUSHED_ALIASES.into_iter().filter(may_have).filter(|_| self.world.chaos.one_in(2));
        let record = self.new_push(aliases.collect(), true);
        for other in state.records.values_mut().filter(|other| other.is_pushed) {
            other.aliases.remove(id);
        }
        state.records.insert(id, record.clone());
        self.commit(state, &[id], || self.put(id, &record)).await;
    }

    async fn push_again(&self, state: &State, id: Name) {
        let mut record =
            Record { is_safe: true, pushed_version: state.records[id].version, ..state.records[id].clone() };
        record.aliases.remove(FETCHED_ALIAS);
        let mut state = state.clone();
        state.records.insert(id, record.clone());
        self.commit(state, &[id], || self.put(id, &record)).await;
    }

    /// An alias that another pushed record holds, with that record.
    fn anothers_alias(&self, state: &State, id: Name) -> Option<(Name, Name)> {
        let alias = self.world.chaos.pick(&PUSHED_ALIASES);
        state
            .holder(alias)
            .filter(|holder| ![id, alias].contains(holder) && alias != id)
            .map(|holder| (alias, holder))
    }

    async fn move_by_push(&self, mut state: State, id: Name) {
        let Some((alias, holder)) = self.anothers_alias(&state, id) else { return };
        if !IDS.contains(&id) || self.contested.borrow().contains(alias) {
            return;
        }
        let mut batch = Vec::new();
        for (id, aliases) in [(id, BTreeSet::from([alias])), (holder, BTreeSet::new())] {
            let record = self.new_push(aliases, false);
            let value = BASE64_STANDARD.encode(record.body(id));
            batch.push(json!({ "id": id, "shop": id, "base64": value, "contentType": "application/json", "aliases": record.aliases, "version": record.version }));
            state.records.insert(id, record);
        }
        let (path, body) = (format!("/records/{}", self.collection), json!({ "records": batch }).to_string());
        self.commit(state, &[id, holder], || admin("POST", &path, &body)).await;
    }

    async fn contest_by_push(&self, state: &State, id: Name) {
        let Some((alias, _)) = self.anothers_alias(state, id) else { return };
        let record = self.new_push([alias].into(), false);
        self.expect(&[409], || self.put(id, &record)).await;
    }

    /// A new value, and unless it was pushed with some, aliases that are added, dropped, contested or moved.
    async fn change_at_origin(&self, mut state: State, id: Name) {
        let (chaos, mut changed) = (&self.world.chaos, vec![id]);
        let mut record =
            state.records.get(id).cloned().unwrap_or(Record { is_at_origin: true, ..Record::default() });
        if !record.is_at_origin {
            return;
        }
        record.version = self.next_version();
        if !record.is_pushed {
            record.is_large = chaos.one_in(5);
            record.aliases = chaos.one_in(2).then_some(FETCHED_ALIAS).into_iter().collect();
            if let Some((alias, _)) = self.anothers_alias(&state, id).filter(|_| chaos.one_in(4)) {
                self.contested.borrow_mut().insert(alias);
                record.aliases.insert(alias);
            }
        }
        if record.is_pushed && record.aliases.iter().all(|alias| *alias == FETCHED_ALIAS) {
            record.aliases = chaos.one_in(2).then_some(FETCHED_ALIAS).into_iter().collect();
        }
        if record.aliases.contains(FETCHED_ALIAS) && !chaos.one_in(3) {
            for (other_id, other) in state.records.iter_mut().filter(|(other_id, _)| **other_id != id) {
                changed.extend(other.aliases.remove(FETCHED_ALIAS).then_some(*other_id));
            }
        }
        state.records.insert(id, record);
        self.purge(state, &changed).await;
    }

    async fn drop_at_origin(&self, mut state: State, id: Name) {
        state.records.remove(id);
        self.purge(state, &[id]).await;
    }

    /// Tells Weir that the origin has `state` now.
    async fn purge(&self, mut state: State, ids: &[Name]) {
        let mode = self.world.chaos.pick(&["soft", "expire", "hard"]);
        let body = if self.world.chaos.one_in(2) {
            json!({ "records": Vec::from_iter(ids.iter().map(|id| format!("{}/{id}", self.collection))), "mode": mode })
        } else {
            json!({ "shops": ids, "mode": mode })
        };
        let firm = if mode == "hard" { ids } else { &[] };
        for (id, record) in &mut state.records {
            record.is_safe &= !firm.iter().any(|name| name == id || record.aliases.contains(name));
        }
        self.commit(state, firm, || admin("POST", "/invalidate", &body.to_string())).await;
    }

    /// By itself or with its shop. A late retry of its last push must not bring it back.
    async fn delete(&self, mut state: State, id: Name) {
        if state.holder(id).is_some_and(|holder| holder != id) {
            return;
        }
        let record = state.records.remove(id);
        let path = if self.world.chaos.one_in(2) {
            state.limited.remove(id);
            format!("/shops/{id}")
        } else {
            format!("/records/{}/{id}", self.collection)
        };
        self.commit(state, &[id], || admin("DELETE", &path, "")).await;
        if let Some(record) = record.filter(|record| record.is_pushed && !record.is_at_origin) {
            self.expect(&[409], || self.put(id, &record)).await;
        }
    }

    async fn toggle_limit(&self, mut state: State, shop: Name) {
        let origins = if state.limited.remove(shop) { json!([]) } else { json!([shop, "own.example"]) };
        state.limited.extend((origins != json!([])).then_some(shop));
        let body = json!({ "allowedOrigins": origins }).to_string();
        self.commit(state, &[], || admin("PATCH", &format!("/shops/{shop}"), &body)).await;
    }

    async fn uninstall(&self, mut state: State, shop: Name) {
        match state.records.get_mut(shop) {
            Some(record) if record.is_pushed => record.is_safe = false,
            _ => drop(state.records.remove(shop)),
        }
        self.commit(state, &[shop], || webhook("app/uninstalled", shop, None)).await;
    }

    /// The delivery comes late, with reads in between and sometimes the same push again.
    async fn redact(&self, mut state: State, shop: Name) {
        let (chaos, clock) = (&self.world.chaos, &self.world.clock);
        let triggered_at = clock.now() + SKEW;
        clock.sleep(2 * SKEW + SECOND).await;
        self.purge(state.clone(), &[shop]).await;
        clock.sleep(chaos.below(MINUTE / 4)).await;
        state = self.history.latest();
        if state.records.get(shop).is_some_and(|record| record.is_pushed && !record.is_rolled_back)
            && chaos.one_in(2)
        {
            self.push_again(&state, shop).await;
            state = self.history.latest();
        } else {
            state.records.remove(shop);
            state.limited.remove(shop);
        }
        self.commit(state, &[shop], || webhook("shop/redact", shop, Some(triggered_at))).await;
    }

    /// A bad push that drops the aliases, and its undoing.
    async fn push_and_roll_back(&self, mut state: State, id: Name) {
        let good = state.records[id].clone();
        if good.is_at_origin
            || good.is_large
            || good.aliases.iter().any(|alias| self.contested.borrow().contains(alias))
        {
            return;
        }
        let bad = Record { is_at_origin: false, ..self.new_push(BTreeSet::new(), false) };
        state.records.insert(id, bad.clone());
        self.commit(state.clone(), &[id], || self.put(id, &bad)).await;

        let path = format!("/weir/history/{}/{id}", self.collection);
        let revisions = json(&self.expect(&[200], || admin("GET", &path, "")).await)["revisions"].take();
        let etags = [&bad, &good].map(|record| format!("\"{}\"", fingerprint(record.body(id))));
        assert!(revisions[0]["etag"] == etags[0] && revisions[1]["etag"] == etags[1], "history: {revisions}");
        let body = json!({ "revision": revisions[1]["revision"] }).to_string();
        state.records.insert(id, Record { is_safe: true, is_rolled_back: true, ..good });
        self.commit(state, &[id], || admin("POST", &path, &body)).await;
        self.expect(&[409], || self.put(id, &bad)).await;
    }

    /// It can purge its own shop and no other, and nothing once it is revoked.
    async fn try_a_limited_token(&self, state: State, shop: Name) {
        let fields = json!({ "name": "app", "scopes": ["write", "purge"], "shops": [shop] }).to_string();
        let created = json(&self.expect(&[201], || admin("POST", "/weir/tokens", &fields)).await);
        let as_token = |mut request: Request| {
            request.headers.set("authorization", format!("Bearer {}", created["token"].as_str().unwrap()));
            request
        };
        let purge = |name: Name| {
            as_token(admin("POST", "/invalidate", &json!({ "shops": [name], "mode": "soft" }).to_string()))
        };
        if IDS.contains(&shop) {
            self.expect(&[200], || purge(shop)).await;
        }
        for (other, _) in state.records.iter().filter(|(other, record)| **other != shop && record.is_pushed) {
            self.expect(&[403], || purge(other)).await;
            self.expect(&[403], || as_token(self.put(shop, &self.new_push([*other].into(), false)))).await;
        }
        self.expect(&[200], || {
            admin("DELETE", &format!("/weir/tokens/{}", created["id"].as_str().unwrap()), "")
        })
        .await;
        self.world.clock.sleep(PURGE_BOUND).await;
        self.expect(&[401], || purge(shop)).await;
    }

    /// Everything is there already, so it retires every copy and changes nothing else.
    async fn back_up_and_merge(&self) {
        let backup = format!("{:064x}", self.next_version());
        let post = async |path: &str, body: serde_json::Value| {
            json(&self.expect(&[200], || admin("POST", path, &body.to_string())).await)
        };
        self.history.begin(State { is_restoring: true, ..self.history.latest() }, &[]);
        let mut done =
            post("/weir/restore", json!({ "backup": backup, "format": 1, "merge": true })).await["done"]
                .take();
        for part in ["tokens", "history", "records", "versions"] {
            let rows = json(&self.expect(&[200], || admin("GET", &format!("/weir/backup/{part}"), "")).await)
                ["rows"]
                .take();
            done = post(
                &format!("/weir/restore/{part}"),
                json!({ "backup": backup, "done": done, "rows": rows }),
            )
            .await["done"]
                .take();
        }
        self.history.begin(State { is_restoring: false, ..self.history.latest() }, &[]);
        post("/weir/restore/finish", json!({ "backup": backup, "done": done })).await;
        self.history.acknowledge(self.world.clock.now());
    }

    /// It goes back in, and changes nothing.
    async fn export_and_import(&self) {
        let path = format!("/records/{}", self.collection);
        let page = self.expect(&[200], || admin("GET", &path, "")).await;
        let imported = self.call(|| admin("POST", &path, text(&page))).await;
        // The origin may have given a pushed record new content, under its old version, since the export.
        let may_have_moved_on =
            self.history.latest().records.values().any(|record| record.is_pushed && record.is_at_origin);
        let is_outdated = json(&imported)["code"] == "version-outdated";
        assert!(imported.status == 200 || (is_outdated && may_have_moved_on), "import: {}", text(&imported));
    }
}
