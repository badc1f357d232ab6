//! Storefronts' reads and heartbeats, and what is promised of them.

use futures_util::future::join_all;
use serde_json::{Value, json};
use weir::time::{MINUTE, SECOND};

use super::fleet::{FETCHED, Fleet, SHOPS, name_of};
use super::model::is_in_share;
use crate::fakes::{Isolate, Part, admin, get, json, request};
use crate::simulation::weather::{PURGE_BOUND, kind_of, send};

impl Fleet {
    /// Gives the config and its ETag, once they have been checked.
    pub async fn read(&self, isolate: &Isolate, shop: usize) -> Option<(Value, String)> {
        let (world, name, sent_at) = (&self.world, name_of(shop), self.world.clock.now());
        self.layers();
        let answer = send(world, isolate, get(&format!("/api/config?shop={name}"))).await?;
        self.layers();
        self.count(&kind_of(&answer));
        let has_failed = |part| world.chaos.has_troubled(part, sent_at - PURGE_BOUND);
        if answer.status != 200 {
            let has_no_good_value = shop < FETCHED && answer.status == 502;
            assert!(
                has_no_good_value || [Part::D1, Part::Origin].into_iter().any(has_failed),
                "caches are never fatal"
            );
            return None;
        }

        let (served, owns) = (json(&answer), self.owns.borrow());
        // An isolate that D1 does not answer may not have heard of the schema.
        if served["own"] == "bad" {
            assert!(world.chaos.has_troubled(Part::D1, 1), "a value that breaks the schema was served");
            return None;
        }
        let own = owns[shop].iter().find(|own| own["own"] == served["own"]).expect("the shop's own value");
        if answer.headers.has("weir-layers") {
            assert!(
                has_failed(Part::D1)
                    && (world.is_mid_deploy.get() || world.chaos.has_troubled(Part::Meter, sent_at - MINUTE))
            );
            assert_eq!(
                (&served, &own["names"]),
                (own, &json!([])),
                "only a value that names no layer may go bare"
            );
            self.count("layers unknown");
            return None;
        }
        let (eras, moments) = (self.eras.borrow(), self.moments(sent_at, world.clock.now()));
        let mut recent = eras.iter().filter(|era| has_failed(Part::D1) || era.until + PURGE_BOUND >= sent_at);
        let is_right =
            recent.any(|era| moments.iter().any(|at| era.layers.public(&name, own, *at) == served));
        assert!(
            is_right,
            "{name} got {served}, and should get {}",
            eras.last().unwrap().layers.public(&name, own, sent_at)
        );
        Some((served, answer.headers.get("etag").unwrap().to_owned()))
    }

    /// Says whether the heartbeat was taken, and if so whether it had an error.
    pub async fn visit(&self, isolate: &Isolate, shop: usize) -> Option<bool> {
        let (served, etag) = self.read(isolate, shop).await?;
        let is_bad = served["bad"] == true;
        if !is_bad {
            self.reported.borrow_mut().insert((shop, served.to_string()));
        }
        let body = json!({ "shop": name_of(shop), "weir": { "etag": etag, "error": is_bad.then_some("TypeError") } });
        let from = format!("192.0.2.{shop}");
        let beat = request("POST", "/api/heartbeat", &[("cf-connecting-ip", &from)], &body.to_string());
        send(&self.world, isolate, beat).await.filter(|answer| answer.status == 200).map(|_| is_bad)
    }

    /// Every shop has a visitor. On a calm day, a release of the defaults that clearly fails is gone in five minutes.
    pub async fn rush(&self, isolate: &Isolate) {
        let clock = &self.world.clock;
        clock.sleep(PURGE_BOUND + SECOND).await;
        let release =
            self.layers().get("defaults").release.filter(|own| own.is_guarded && own.at <= clock.now());
        let said = join_all((FETCHED..SHOPS).map(|shop| self.visit(isolate, shop))).await;
        let Some(release) = release.filter(|_| self.is_calm) else { return };
        let count = |is_in, has_failed| {
            let sides = (FETCHED..SHOPS).map(|shop| is_in_share("defaults", &name_of(shop), release.percent));
            sides.zip(&said).filter(|(side, said)| *side == is_in && **said == Some(has_failed)).count()
        };
        if count(true, true) >= 12
            && count(false, false) >= 12
            && count(true, false) + count(false, true) == 0
        {
            clock.sleep(5 * MINUTE).await;
            assert_eq!(self.layers().get("defaults").release, None, "the guard is late");
            self.count("clear evidence");
        }
    }

    /// A pushed shop is live only if a storefront has said that what it is served now works.
    pub async fn check_state(&self, isolate: &Isolate) {
        let (shop, asked_at) = (FETCHED + self.world.chaos.below(6) as usize, self.world.clock.now());
        let name = name_of(shop);
        self.layers();
        let Some(answer) = send(&self.world, isolate, admin("GET", &format!("/weir/shops/{name}"), "")).await
        else {
            return;
        };
        self.layers();
        if json(&answer)["state"] == "live" {
            let (own, eras) = (self.owns.borrow()[shop].last().unwrap().clone(), self.eras.borrow());
            let moments = self.moments(asked_at, self.world.clock.now());
            let was_said = |era: &super::fleet::Era| {
                moments.iter().any(|at| {
                    self.reported.borrow().contains(&(shop, era.layers.public(&name, &own, *at).to_string()))
                })
            };
            assert!(
                eras.iter().filter(|era| era.until >= asked_at).any(was_said),
                "honest: {name} is not live"
            );
            self.count("live");
        }
    }
}
