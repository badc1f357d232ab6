//! The admin's operations: changes of layers, releases and the schema, with their previews, and of shops' own values.

use serde_json::{Value, json};
use weir::time::{SECOND, iso_time};

use super::fleet::{FETCHED, Fleet, SHOPS, name_of};
use super::model::{Change, Release};
use crate::fakes::{Isolate, admin, json};
use crate::simulation::weather::{STRAGGLING, send};

impl Fleet {
    fn some_value(&self, name: &str) -> Value {
        let (chaos, turn) = (&self.world.chaos, self.turn());
        let nested = [json!({ name: turn }), json!({ "shared": turn }), json!(null), json!([turn])];
        let mut value = json!({ name: turn, "shared": turn, "nested": nested[chaos.below(4) as usize] });
        value["ipBlocking"] = json!({ "blockedIps": [format!("198.51.100.{}", turn % 250)] });
        value
    }

    /// The change, and the request and the proposal that ask for it.
    fn some_change(&self, name: &str) -> (Change, (&'static str, String, String), Value) {
        let (chaos, now) = (&self.world.chaos, self.world.clock.now());
        let [layer, release] = ["layers", "releases"].map(|kind| format!("/weir/{kind}/config/{name}"));
        let (mut value, percent) = (self.some_value(name), chaos.pick(&[0, 10, 50, 50, 50, 100]));
        match chaos.below(12) {
            0..3 => {
                (Change::Put(value.clone()), ("PUT", layer, value.to_string()), json!({ "value": value }))
            }
            3..8 => {
                let is_guarded = name != "override" && !chaos.one_in(3);
                let at = if chaos.one_in(3) { now + chaos.below(20 * SECOND) } else { 0 };
                value["bad"] = (is_guarded && percent < 100 && !chaos.one_in(3)).into();
                let timed = if at > 0 { format!("&at={}", iso_time(at)) } else { String::new() };
                let request = (
                    "PUT",
                    format!("{layer}?percent={percent}&guard={is_guarded}{timed}"),
                    value.to_string(),
                );
                let proposal = json!({ "value": value, "percent": percent, "at": (at > 0).then_some(at) });
                (Change::Start(Release { value, percent, at, is_guarded }), request, proposal)
            }
            8..10 => {
                let body = json!({ "percent": percent });
                (Change::Resize(percent), ("PATCH", release, body.to_string()), body)
            }
            10 => (Change::TakeBack, ("DELETE", release, String::new()), json!({ "takeBack": true })),
            _ => (Change::Delete, ("DELETE", layer, String::new()), json!({ "value": null })),
        }
    }

    /// Gives its status, once nothing more can come of it.
    async fn commit(
        &self,
        isolate: &Isolate,
        name: &'static str,
        change: Change,
        (method, path, body): (&str, String, String),
    ) -> Option<u16> {
        let world = &self.world;
        self.layers();
        self.pending.replace(Some((name, change.clone(), world.clock.now())));
        let sent_at = world.clock.now();
        let status = send(world, isolate, admin(method, &path, &body)).await.map(|answer| answer.status);
        if status == Some(200) {
            // A change that is acknowledged is done, so doing it again changes nothing. The guard may have acted since.
            let layer = self.layers().get(name);
            let is_done = |at| {
                let again = layer.after(name, &change, at);
                again == layer
                    || matches!(&change, Change::Start(own) if own.is_guarded || layer.release == again.release)
            };
            assert!(
                self.moments(sent_at, world.clock.now()).into_iter().any(is_done),
                "honest: {change:?} {layer:?}"
            );
        } else {
            assert!(matches!(status, None | Some(404 | 503)), "{method} {path} gave {status:?}");
            world.clock.sleep(if status == Some(404) { 0 } else { STRAGGLING }).await;
        }
        self.layers();
        self.pending.take();
        status
    }

    pub async fn change_layer(&self, isolate: &Isolate) {
        let name = self.world.chaos.pick(&["defaults", "defaults", "basic", "pro", "override"]);
        let (change, request, proposal) = self.some_change(name);
        if self.is_calm && self.world.chaos.one_in(3) {
            self.check_preview(isolate, name, &change, proposal).await;
        }
        let kind = format!("{} {}", request.0, request.1.split('/').nth(2).unwrap());
        if self.commit(isolate, name, change, request).await == Some(200) {
            self.count(&kind);
        }
    }

    /// With a page that ends after the fetched shops, whose rows may be behind their origin.
    async fn check_preview(&self, isolate: &Isolate, name: &str, change: &Change, mut proposal: Value) {
        let (before, eras, now) = (self.layers(), self.eras.borrow().len(), self.world.clock.now());
        let after_id = name_of(FETCHED - 1);
        proposal["name"] = name.into();
        let request = admin(
            "POST",
            &format!("/weir/preview/config?after={after_id}"),
            &json!({ "layers": [proposal] }).to_string(),
        );
        let Some(answer) = send(&self.world, isolate, request).await.filter(|answer| answer.status == 200)
        else {
            return;
        };
        self.layers();
        let mut after = before.clone();
        after.0.insert(name.to_owned(), before.get(name).after(name, change, now));
        let start = after
            .get(name)
            .release
            .filter(|own| Some(own) != before.get(name).release.as_ref())
            .map_or(0, |own| own.at);
        let is_settled = self.moments(now, self.world.clock.now()).len() == 1
            && !(now..=self.world.clock.now()).contains(&start);
        if self.eras.borrow().len() == eras && is_settled {
            let changes = |shop: &usize| {
                let (own, shop) = (self.owns.borrow()[*shop].last().unwrap().clone(), name_of(*shop));
                shop > after_id
                    && before.whole(&shop, &own, now.max(start)) != after.whole(&shop, &own, now.max(start))
            };
            assert_eq!(json(&answer)["changed"], (FETCHED..SHOPS).filter(changes).count(), "{change:?}");
            self.count("preview");
        }
    }

    pub async fn roll_back(&self, isolate: &Isolate) {
        let name = self.world.chaos.pick(&["defaults", "pro", "override"]);
        // A revision with no release left its value in force, whenever it was replaced.
        let sql = format!(
            "SELECT json_array(revision, json(value)) FROM layers WHERE name = '{name}' AND release IS NULL ORDER BY revision"
        );
        let revisions = self.world.database.texts(&sql);
        let Some(row) = revisions.get(self.world.chaos.below(revisions.len() as u64) as usize) else {
            return;
        };
        let (revision, value): (u64, Option<Value>) = serde_json::from_str(row).unwrap();
        let request = (
            "POST",
            format!("/weir/layer-history/config/{name}"),
            json!({ "revision": revision }).to_string(),
        );
        if self.commit(isolate, name, Change::RollBack(value), request).await == Some(200) {
            self.count("rollback");
        }
    }

    pub async fn toggle_schema(&self, isolate: &Isolate) {
        let (path, schema) =
            ("/weir/schemas/config".to_owned(), json!({ "properties": { "own": { "type": "integer" } } }));
        if !self.layers().has_schema() {
            self.commit(isolate, "$schema", Change::Put(schema.clone()), ("PUT", path, schema.to_string()))
                .await;
            return;
        }
        // Origins give bad values only while there is a schema.
        for owns in &mut self.owns.borrow_mut()[..FETCHED] {
            owns.retain(|own| own["own"].is_u64());
        }
        self.world.clock.sleep(2 * STRAGGLING).await;
        self.commit(isolate, "$schema", Change::Delete, ("DELETE", path, String::new())).await;
    }

    /// Gives a shop another value and other layers. While there is a schema, one value in three breaks it.
    pub async fn change_own(&self, isolate: &Isolate) {
        let (world, turn) = (&self.world, self.turn());
        let shop = world.chaos.below(2 * FETCHED as u64) as usize;
        let names = world.chaos.pick(&[
            &[][..],
            &["basic"],
            &["pro"],
            &["basic", "pro"],
            &["pro", "lacking", "basic"],
        ]);
        let is_bad = self.layers().has_schema() && world.chaos.one_in(3);
        let own = json!({ "own": if is_bad { json!("bad") } else { json!(turn) }, "names": names, "nested": { "own": turn } });
        if shop < FETCHED || !is_bad {
            self.owns.borrow_mut()[shop].push(own.clone());
        }
        let request = match shop < FETCHED {
            true => admin("POST", "/invalidate-config", &json!({ "shop": name_of(shop) }).to_string()),
            false => {
                let record = json!({ "id": name_of(shop), "value": own, "layers": names });
                admin("POST", "/records/config", &json!({ "records": [record] }).to_string())
            }
        };
        match send(world, isolate, request).await.map(|answer| answer.status) {
            Some(422) => {
                assert!(is_bad && shop >= FETCHED, "a good push was refused");
                self.count("422");
            }
            Some(200) => assert!(shop < FETCHED || !is_bad, "a bad push was taken"),
            _ => {
                world.clock.sleep(STRAGGLING).await;
                // On a calm day it was only cancelled, and the previews need to know what came of it.
                let held =
                    world.database.texts(&format!("SELECT body FROM records WHERE id = '{}'", name_of(shop)));
                if shop >= FETCHED && !is_bad && held != [own.to_string()] {
                    self.owns.borrow_mut()[shop].pop();
                }
            }
        }
    }
}
