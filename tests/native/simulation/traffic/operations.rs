//! What visitors and the backend do. Each operation runs on while later ones start.

use std::rc::Rc;

use serde_json::json;
use weir::http::{Request, Response};
use weir::time::{MINUTE, SECOND};

use super::promises::{Key, Limit, Model, Read};
use super::site;
use crate::fakes::{Isolate, Part, admin, json, request};
use crate::simulation::weather;

/// The first shop is never purged hard, so its config must outlast any failure of the origin.
const NAMES: [&str; 10] = [
    "config/steady.test",
    "config/a.test",
    "config/b.test",
    "teams/1",
    "plans/1",
    "plans/2",
    "page/0",
    "page/1",
    "page/2",
    "page/3",
];

pub fn start_one(isolate: &Isolate, model: &Rc<Model>) {
    let actor = Actor { isolate: isolate.clone(), model: model.clone() };
    isolate.spawn(async move {
        let name = NAMES[actor.below(10) as usize];
        match actor.below(100) {
            0..2 => actor.warm().await,
            2..38 => actor.read(name, None).await,
            38..42 => actor.read_a_page_that_may_be_personal().await,
            42..45 => actor.read_a_cold_page().await,
            45..75 => actor.read_with_key().await,
            75..77 if name.starts_with("page/") => actor.change_through_the_site(name).await,
            75..83 => actor.change_and_purge(name).await,
            83..90 => actor.push(NAMES[actor.below(6) as usize]).await,
            90 => actor.delete(NAMES[4 + actor.below(2) as usize]).await,
            91..93 => actor.change_key().await,
            93..97 => drop(
                actor
                    .send(request("POST", "/api/heartbeat", &[], r#"{"shop":"a.test","protections":{}}"#))
                    .await,
            ),
            97 if name != NAMES[0] && actor.below(4) == 0 => actor.purge_every_second(name).await,
            _ => actor.isolate.weir.run_cron().await,
        }
    });
}

struct Actor {
    isolate: Isolate,
    model: Rc<Model>,
}

impl Actor {
    fn below(&self, limit: u64) -> u64 {
        self.model.world.chaos.below(limit)
    }

    async fn send(&self, request: Request) -> Option<Response> {
        weather::send(&self.model.world, &self.isolate, request).await
    }

    async fn succeeds(&self, method: &str, path: &str, body: &str) -> Option<Response> {
        self.send(admin(method, path, body)).await.filter(|response| {
            assert!(
                matches!(response.status, 200 | 201 | 409 | 429 | 503),
                "{method} {path} gave {}",
                json(response)
            );
            response.status < 300
        })
    }

    async fn read(&self, name: &'static str, key: Option<Rc<Key>>) {
        let is_page = name.starts_with("page/");
        let visitor = format!("visitor={}", self.below(1_000_000));
        let language = ["en", "de"][self.below(2) as usize];
        let has_cookie = is_page && self.below(6) == 0;
        let mut headers = vec![("user-agent", &*visitor), ("accept-language", language)];
        headers.extend(has_cookie.then_some(("cookie", &*visitor)));
        headers.extend(key.iter().map(|key| ("x-api-key", &*key.public_key)));
        let path = if is_page { format!("/{name}") } else { format!("/api/records/{name}") };
        let outgoing = request("GET", &path, &headers, "");

        let audience =
            if has_cookie { &visitor } else { if name == "page/1" { language } else { "" } }.to_owned();
        let read = Read {
            name,
            audience,
            visitor,
            key,
            started_at: self.model.world.clock.now(),
            was_in_d1: self.model.is_in_d1(name),
        };
        read.key.iter().for_each(|key| key.unanswered.set(key.unanswered.get() + 1));
        if let Some(response) = self.send(outgoing).await {
            self.model.check_read(&read, &response);
        }
    }

    /// Whatever the answer says, later reads are held to the same promises. Only a page that may be shared is stored.
    async fn warm(&self) {
        let (name, language) = (NAMES[6 + self.below(4) as usize], ["en", "de"][self.below(2) as usize]);
        let urls = [format!("/{name}"), format!("/personal/{}", self.below(3))];
        let order = json!({ "urls": urls, "language": language }).to_string();
        let Some(answer) = self.succeeds("POST", "/weir/warm", &order).await else { return };
        let stored = [0, 1].map(|index| json(&answer)["results"][index]["stored"] == true);
        assert!(
            !stored[1] && (!stored[0] || ["page/0", "page/1"].contains(&name)),
            "warmed: {}",
            json(&answer)
        );
        if stored[0] {
            *self.model.answers.borrow_mut().entry("warmed".to_owned()).or_default() += 1;
        }
    }

    /// Such a miss brings a digest, and is mostly ruled out by one.
    async fn read_a_cold_page(&self) {
        let name = format!("page/cold-{}", self.below(1_000_000));
        let started_at = self.model.world.clock.now();
        if let Some(response) = self.send(request("GET", &format!("/{name}"), &[], "")).await {
            let is_excused =
                response.status != 200 && self.model.world.chaos.has_troubled(Part::Origin, started_at);
            assert!(is_excused || json(&response)["name"] == *name, "{name} gave {}", json(&response));
            if response.headers.list("server-timing").all(|wait| !wait.starts_with("kv;")) {
                *self.model.answers.borrow_mut().entry("ruled out".to_owned()).or_default() += 1;
            }
        }
    }

    /// It has no cache headers that would say so. The preset ignores the cookie, with a doubt.
    async fn read_a_page_that_may_be_personal(&self) {
        let (address, cookie) =
            (format!("203.0.113.{}", self.below(250)), format!("csrftoken={}", self.below(1000)));
        let mut headers = vec![("cf-connecting-ip", &*address)];
        headers.extend((self.below(2) == 0).then_some(("cookie", &*cookie)));
        let path = format!("/personal/{}", self.below(3));
        let answer = self.send(request("GET", &path, &headers, "")).await;
        if let Some(response) = answer.filter(|response| response.status == 200) {
            let body = json(&response);
            for (field, own) in [("address", &address), ("cookie", &cookie)] {
                assert!(body[field].is_null() || body[field] == **own, "crossing: {own} got {body}");
            }
        }
    }

    async fn read_with_key(&self) {
        let key = self.model.keys.borrow().last().cloned();
        match key {
            Some(key) => {
                self.read(if self.below(10) == 0 { "config/b.test" } else { "config/a.test" }, Some(key))
                    .await
            }
            None => self.create_key().await,
        }
    }

    async fn create_key(&self) {
        let fields = json!({ "shop": "a.test", "rateLimitPerMinute": 20 }).to_string();
        if let Some(created) = self.succeeds("POST", "/keys", &fields).await {
            let public_key = json(&created)["publicKey"].as_str().unwrap().to_owned();
            self.model.keys.borrow_mut().push(Rc::new(Key {
                public_key,
                limits: vec![Limit::first(20)].into(),
                ..Key::default()
            }));
        }
    }

    async fn change_key(&self) {
        let Some(key) = self.model.keys.borrow().last().cloned() else { return };
        let path = format!("/keys/{}", key.public_key);
        match self.below(4) {
            _ if key.revoked_at.get().is_some() => self.create_key().await,
            0 if self.succeeds("DELETE", &path, "").await.is_some() => {
                key.revoked_at.set(Some(self.model.world.clock.now()))
            }
            1 => drop(self.succeeds("PATCH", &path, r#"{"allowedOrigins":["*"]}"#).await),
            _ => self.change_limit(&key, &path).await,
        }
    }

    async fn change_limit(&self, key: &Key, path: &str) {
        let clock = &self.model.world.clock;
        let (per_minute, index) = (self.model.world.chaos.pick(&[5, 20, 40]), key.limits.borrow().len());
        key.limits.borrow_mut().push(Limit { per_minute, sent_at: clock.now(), acknowledged_at: None });
        if self
            .succeeds("PATCH", path, &json!({ "rateLimitPerMinute": per_minute }).to_string())
            .await
            .is_some()
        {
            key.limits.borrow_mut()[index].acknowledged_at = Some(clock.now());
        }
    }

    async fn change_and_purge(&self, name: &'static str) {
        let has_origin = !name.starts_with("plans/");
        let version = if has_origin { self.model.next_version(name) } else { 0 };
        let (field, value) = match self.below(4) {
            0 => ("all", json!(true)),
            1 => ("tags", json!([format!("of-{name}")])),
            2 if name.starts_with("page/") => ("prefixes", json!(["/page"])),
            _ if name.starts_with("page/") => ("urls", json!([format!("/{name}")])),
            _ => ("records", json!([name])),
        };
        let modes = if field == "all" || name == NAMES[0] { 2 } else { 3 };
        let mode = ["soft", "expire", "hard"][self.below(modes) as usize];
        if self
            .succeeds("POST", "/invalidate", &json!({ field: value, "mode": mode }).to_string())
            .await
            .is_some()
        {
            self.model.note_change(name, version, mode == "hard");
        }
    }

    /// More often than a slow origin answers, and with readers who come in between.
    async fn purge_every_second(&self, name: &'static str) {
        for _ in 0..20 {
            let reader = Self { isolate: self.isolate.clone(), model: self.model.clone() };
            self.isolate.spawn(async move { reader.read(name, None).await });
            let version = if name.starts_with("plans/") { 0 } else { self.model.next_version(name) };
            let purge = json!({ "tags": [format!("of-{name}")] }).to_string();
            if self.succeeds("POST", "/invalidate", &purge).await.is_some() {
                self.model.note_change(name, version, true);
            }
            self.model.world.clock.sleep(SECOND).await;
        }
    }

    /// The site purges with `Cache-Group-Invalidation`. Its purge binds once it is in the log, which
    /// with no fault is within a second or so of the answer.
    async fn change_through_the_site(&self, name: &'static str) {
        let world = &self.model.world;
        let (version, started_at) = (self.model.next_version(name), world.clock.now());
        let sql = "SELECT coalesce(max(hard), 0) FROM purges WHERE tag = ?1";
        let marker = || {
            world.database.0.query_row(sql, [format!("tag:of-{name}")], |row| row.get::<_, u64>(0)).unwrap()
        };
        let before = marker();
        let answer = self.send(request("POST", &format!("/edit/{name}"), &[], "")).await;
        if answer.is_none_or(|answer| answer.status != 204) {
            return;
        }
        world.clock.sleep(2 * SECOND + 500).await;
        if marker() > before {
            return self.model.note_change(name, version, true);
        }
        let since = started_at.saturating_sub(MINUTE);
        let is_excused = [Part::D1, Part::Meter].iter().any(|part| world.chaos.has_troubled(*part, since));
        assert!(is_excused || world.has_shed.get(), "site purge: {name} at {started_at} was not logged");
    }

    async fn push(&self, name: &'static str) {
        let version = self.model.next_version(name);
        let (collection, id) = name.split_once('/').unwrap();
        let value: serde_json::Value = serde_json::from_str(&site::body(name, version, "")).unwrap();
        let batch = json!({ "records": [{ "id": id, "value": value, "version": version, "tags": [format!("of-{name}")] }] });
        self.model.hold_version(name);
        if self.succeeds("POST", &format!("/records/{collection}"), &batch.to_string()).await.is_some() {
            self.model.note_change(name, version, false);
        }
    }

    async fn delete(&self, name: &'static str) {
        let version = self.model.next_version(name);
        self.model.deletions.borrow_mut().push((name, version));
        if self.succeeds("DELETE", &format!("/records/{name}?version={version}"), "").await.is_some() {
            self.model.note_change(name, version, true);
        }
    }
}
