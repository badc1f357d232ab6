//! Storefronts read their configs and report on them, while those are pushed and their shops erased.
//! No state may claim more than heartbeats have said, and on a calm day none may lag by a minute.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use serde_json::json;
use weir::time::{HOUR, MINUTE, Millis, SECOND, parse_iso};

use super::Answers;
use super::weather::{self, STRAGGLING, send};
use crate::fakes::{Isolate, World, admin, get, json, request, webhook};

const SHOPS: usize = 4;
/// Two isolates' clocks differ by up to this.
const SKEW: Millis = 6 * SECOND;

struct Sent {
    /// The value that it is about.
    value: u64,
    has_error: bool,
    at: Millis,
    is_taken: bool,
}

#[derive(Default)]
struct Shop {
    /// One operation at a time changes or checks it, so that what is served is known.
    is_busy: bool,
    /// The values that may be served, with 0 for none. There are several after a change that got no answer.
    served: BTreeSet<u64>,
    changed_at: Millis,
    /// When it was last erased for certain, and when that was last tried.
    erased_at: Millis,
    erasure_tried_at: Millis,
    /// What a returning visitor's browser has saved: a value and its ETag.
    saved: Option<(u64, String)>,
    heartbeats: Vec<Sent>,
}

struct Model {
    world: Rc<World>,
    is_calm: bool,
    shops: [RefCell<Shop>; SHOPS],
    answers: RefCell<Answers>,
}

impl Model {
    async fn visit(&self, isolate: &Isolate, name: &str, shop: &RefCell<Shop>) {
        let (world, chaos) = (&self.world, &self.world.chaos);
        if chaos.below(4) > 0 {
            let Some(read) = send(world, isolate, get(&format!("/api/config?shop={name}"))).await else {
                return;
            };
            shop.borrow_mut().saved =
                json(&read)["v"].as_u64().zip(read.headers.get("etag").map(str::to_owned));
        }
        let Some((value, etag)) = shop.borrow().saved.clone() else { return };
        // A third of the values break every storefront, and a third those of one client.
        let client = chaos.below(5);
        let (has_error, at) = (value % 3 == 0 || (value % 3 == 1 && client == 0), world.clock.now());
        let error = has_error.then(|| format!("{name} {value}"));
        let body = json!({ "shop": name, "sentAt": at, "weir": { "etag": etag, "error": error } });
        let place = shop.borrow().heartbeats.len();
        shop.borrow_mut().heartbeats.push(Sent { value, has_error, at, is_taken: false });
        let address = format!("192.0.2.{client}");
        let beat = request("POST", "/api/heartbeat", &[("cf-connecting-ip", &address)], &body.to_string());
        let is_taken = send(world, isolate, beat).await.is_some_and(|answer| answer.status == 200);
        shop.borrow_mut().heartbeats[place].is_taken = is_taken;
    }

    /// Pushes a value, or with 0 erases the shop. A value that it has already changes only a private field.
    async fn change(&self, isolate: &Isolate, name: &str, shop: &RefCell<Shop>, value: u64) {
        let (world, began_at) = (&self.world, self.world.clock.now());
        let is_redaction = world.chaos.one_in(2);
        let config =
            json!({ "v": value, "ipBlocking": { "blockedIps": [format!("192.0.2.{}", began_at % 250)] } });
        let change = match value {
            0 if is_redaction => webhook("shop/redact", name, None),
            0 => admin("DELETE", &format!("/shops/{name}"), ""),
            _ => admin("PUT", &format!("/records/config/{name}"), &config.to_string()),
        };
        let is_done = send(world, isolate, change).await.is_some_and(|answer| answer.status < 300);
        if !is_done {
            world.clock.sleep(STRAGGLING).await;
        }
        let (mut shop, now) = (shop.borrow_mut(), world.clock.now());
        if shop.served != [value].into() {
            shop.changed_at = now;
        }
        shop.served.retain(|_| !is_done);
        shop.served.insert(value);
        if value == 0 {
            shop.erasure_tried_at = now;
            // A deletion goes on without the Meter.
            shop.erased_at =
                if is_done && (is_redaction || self.is_calm) { began_at } else { shop.erased_at };
        }
    }

    async fn check(&self, isolate: &Isolate, name: &str, shop: &RefCell<Shop>) {
        let asked_at = self.world.clock.now();
        let asked = send(&self.world, isolate, admin("GET", &format!("/weir/shops/{name}"), "")).await;
        let Some(answer) = asked.filter(|answer| answer.status == 200) else { return };
        let (status, shop) = (json(&answer), shop.borrow());
        let state = status["state"].as_str().unwrap();
        *self.answers.borrow_mut().entry(state.to_owned()).or_default() += 1;

        let margin = if self.is_calm { SECOND } else { SKEW + MINUTE };
        let kept = || shop.heartbeats.iter().filter(|sent| sent.at + margin >= shop.erased_at);
        let was_said =
            |has_error| kept().any(|sent| shop.served.contains(&sent.value) && sent.has_error == has_error);
        match state {
            "live" => assert!(was_said(false), "honest: {status}"),
            "failing" => {
                let is_its_own = shop.served.iter().any(|value| status["error"] == format!("{name} {value}"));
                assert!(was_said(true) && is_its_own, "honest: {status}");
            }
            _ => {}
        }
        if let Some(sent_at) = status["report"]["sentAt"].as_u64() {
            assert!(
                status["report"]["shop"] == name && kept().any(|sent| sent.at == sent_at),
                "erased: {status}"
            );
        }
        if !self.is_calm {
            return;
        }

        let due = || {
            let is_due = |sent: &&Sent| {
                sent.is_taken && sent.at > shop.erasure_tried_at && sent.at + MINUTE <= asked_at
            };
            shop.heartbeats.iter().filter(is_due)
        };
        let seen_at = status["lastSeen"].as_str().and_then(parse_iso);
        assert!(seen_at >= due().map(|sent| sent.at).max(), "lost: {status}");
        assert!(
            state != "silent" || seen_at.unwrap() + HOUR <= self.world.clock.now(),
            "not silent: {status}"
        );
        let was_tried = |value| {
            shop.served == [value].into()
                && due().any(|sent| sent.value == value && sent.at > shop.changed_at)
        };
        if let Some(value) = shop.served.first().filter(|value| was_tried(**value) && state != "silent") {
            let expected: &[&str] = [&["failing"][..], &["live", "failing"], &["live"]][*value as usize % 3];
            assert!(expected.contains(&state), "late: {status}");
        }
    }

    async fn act(&self, isolate: &Isolate) {
        let chaos = &self.world.chaos;
        let number = chaos.below(SHOPS as u64) as usize;
        let (name, shop, action) = (format!("s{number}.test"), &self.shops[number], chaos.below(100));
        if action < 55 {
            return self.visit(isolate, &name, shop).await;
        }
        if std::mem::replace(&mut shop.borrow_mut().is_busy, true) {
            return;
        }
        let last = shop.borrow().served.last().copied().unwrap_or(0);
        match action {
            55 => self.change(isolate, &name, shop, 0).await,
            56..60 => self.change(isolate, &name, shop, 1 + chaos.below(6)).await,
            60..64 => self.change(isolate, &name, shop, last.max(1)).await,
            _ => self.check(isolate, &name, shop).await,
        }
        shop.borrow_mut().is_busy = false;
    }
}

pub fn run(seed: u64) -> Answers {
    let mut cluster = weather::cluster(seed, &[("CONFIG_ORIGIN_URL", ""), ("SHOPIFY_API_SECRET", "hush")]);
    let world = cluster.world.clone();
    let is_calm = weather::is_calm(seed) && !world.is_mid_deploy.get();
    let model = Rc::new(Model { world, is_calm, shops: Default::default(), answers: RefCell::default() });
    for (number, shop) in model.shops.iter().enumerate() {
        let push = admin("PUT", &format!("/records/config/s{number}.test"), r#"{"v":2}"#);
        assert_eq!(cluster.send(0, push).status, 201);
        shop.borrow_mut().served.insert(2);
    }
    weather::run(&mut cluster, seed, |isolate| {
        let (model, own) = (model.clone(), isolate.clone());
        isolate.spawn(async move { model.act(&own).await });
    });
    model.answers.take()
}
