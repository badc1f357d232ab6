//! A site and a backend that fail, say 404 or 410 for a while, and are deployed, while their owner purges and pauses.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use serde_json::json;
use weir::http::{Request, Response};
use weir::time::{MINUTE, Millis, NEVER, SECOND};

use super::weather::{PURGE_BOUND, STRAGGLING, kind_of};
use super::{Answers, weather};
use crate::fakes::{Isolate, Part, World, admin, json, request};

const VARS: &[(&str, &str)] =
    &[("MIN_VISITS_TO_CACHE", "1"), ("ALWAYS_ONLINE", "true"), ("CONFIG_MAX_AGE", "5")];
const CONFIG: &str = "/api/config?shop=a.test";
const PAGES: [&str; 3] = ["/page/0", "/page/1", "/page/2"];
const GRACE_AFTER_404: Millis = 10 * MINUTE;
/// How long the origin's answer may be on its way to Weir, with no fault.
const SLOWEST_ANSWER: Millis = 8 * SECOND;

/// A pause or a resume. One that was not acknowledged may still have taken effect.
struct Order {
    is_paused: bool,
    sent_at: Millis,
    acknowledged_at: Option<Millis>,
}

struct Model {
    world: Rc<World>,
    is_calm: bool,
    /// What the origin answers to everything.
    status: Cell<u16>,
    /// The site's build, which its pages' script is named after.
    build: Cell<u64>,
    version: Cell<u64>,
    /// When each hard purge of everything was acknowledged, and the version that it brought.
    purges: RefCell<Vec<(Millis, u64)>>,
    orders: RefCell<Vec<Order>>,
    /// By status, when the origin last answered so for the config.
    config_answered_at: RefCell<BTreeMap<u16, Millis>>,
    /// From then on the config may not stand in, unless the origin has given it since.
    config_ends_at: Cell<Millis>,
    /// Until then it must.
    config_is_safe_until: Cell<Millis>,
    /// When the origin last lacked it, or a hard purge was last under way.
    config_doubted_at: Cell<Millis>,
    answers: RefCell<Answers>,
}

pub fn run(seed: u64) -> Answers {
    let mut cluster = weather::cluster(seed, VARS);
    let model = Rc::new(Model {
        world: cluster.world.clone(),
        is_calm: weather::is_calm(seed),
        status: 200.into(),
        build: 0.into(),
        version: 0.into(),
        purges: RefCell::default(),
        orders: RefCell::default(),
        config_answered_at: RefCell::default(),
        config_ends_at: NEVER.into(),
        config_is_safe_until: 0.into(),
        config_doubted_at: 0.into(),
        answers: RefCell::default(),
    });
    let origin = model.clone();
    *cluster.world.origin.borrow_mut() = Box::new(move |request| origin.answer(request));
    let is_deployed = !seed.is_multiple_of(3);
    weather::run(&mut cluster, seed, |isolate| {
        let (model, own) = (model.clone(), isolate.clone());
        isolate.spawn(async move { model.act(&own, is_deployed).await });
    });
    let sql = "SELECT count(*) FROM purges WHERE tag LIKE 'prefix:%'";
    if cluster.world.database.0.query_row(sql, [], |row| row.get::<_, u64>(0)).unwrap() > 0 {
        assert!(is_deployed, "a 404 retired the pages of a site that was never deployed");
        model.count("deploy noticed");
    }
    model.answers.take()
}

impl Model {
    fn now(&self) -> Millis {
        self.world.clock.now()
    }

    fn count(&self, kind: &str) {
        *self.answers.borrow_mut().entry(kind.to_owned()).or_default() += 1;
    }

    fn answer(&self, request: &Request) -> Response {
        let (path, script) = (request.url.path(), format!("/app-{}.js", self.build.get()));
        let (status, is_config) = (self.status.get(), path.starts_with("/config/"));
        if is_config && matches!(status, 200 | 404 | 410) {
            self.note_config_answer(status);
        }
        if status != 200 || path.ends_with(".js") {
            let status = if status == 200 && path != script { 404 } else { status };
            return Response::of(status, "text/plain", "no").with("retry-after", "7");
        }
        let body = json!({ "version": self.version.get(), "scripts": [script, "/broken.js"] }).to_string();
        let kind = if is_config { "application/json" } else { "text/html" };
        Response::of(200, kind, body).with("cache-control", "s-maxage=8")
    }

    fn note_config_answer(&self, status: u16) {
        let mut answered_at = self.config_answered_at.borrow_mut();
        answered_at.insert(status, self.now());
        // Of two answers that are on their way together, either may be recorded.
        let may_be_recorded =
            |status| answered_at.get(&status).is_some_and(|at| self.now() <= at + SLOWEST_ANSWER + SECOND);
        let ends_at = self.now() + if status == 404 { GRACE_AFTER_404 } else { 0 };
        let latest_end = self.now() + SLOWEST_ANSWER + if may_be_recorded(404) { GRACE_AFTER_404 } else { 0 };
        self.config_ends_at.update(|earlier| match () {
            _ if may_be_recorded(200) => NEVER,
            _ if may_be_recorded(404) && may_be_recorded(410) => latest_end,
            _ => earlier.min(latest_end),
        });
        if status != 200 {
            self.doubt_config(ends_at);
        }
    }

    fn doubt_config(&self, safe_until: Millis) {
        self.config_is_safe_until.update(|earlier| earlier.min(safe_until));
        self.config_doubted_at.set(self.now());
    }

    async fn act(&self, isolate: &Isolate, is_deployed: bool) {
        let chaos = &self.world.chaos;
        match chaos.below(100) {
            0..45 => self.visit(isolate, chaos.pick(&PAGES)).await,
            45..75 => self.read_config(isolate).await,
            75..87 => self.status.set(chaos.pick(&[200, 200, 200, 404, 404, 410, 429, 502, 502])),
            87..90 => self.version.update(|version| version + 1),
            90..93 if is_deployed => self.build.update(|build| build + 1),
            93 => self.purge(isolate).await,
            94..97 => self.order(isolate, chaos.one_in(3)).await,
            97 => isolate.weir.run_cron().await,
            _ => drop(weather::send(&self.world, isolate, request("GET", "/made-up.js", &[], "")).await),
        }
    }

    async fn is_acknowledged(&self, isolate: &Isolate, path: &str, body: serde_json::Value) -> bool {
        let answer = weather::send(&self.world, isolate, admin("POST", path, &body.to_string())).await;
        answer.is_some_and(|answer| answer.status == 200)
    }

    async fn purge(&self, isolate: &Isolate) {
        let version = self.version.get();
        self.doubt_config(0);
        if self.is_acknowledged(isolate, "/invalidate", json!({ "all": true })).await {
            self.purges.borrow_mut().push((self.now(), version));
        }
    }

    async fn order(&self, isolate: &Isolate, is_paused: bool) {
        let index = self.orders.borrow().len();
        self.orders.borrow_mut().push(Order { is_paused, sent_at: self.now(), acknowledged_at: None });
        if self.is_acknowledged(isolate, "/weir/pause", json!({ "paused": is_paused })).await {
            self.orders.borrow_mut()[index].acknowledged_at = Some(self.now());
        }
    }

    /// Whether a request that started then may have found page caching paused, or not paused.
    fn may_be(&self, is_paused: bool, started_at: Millis) -> bool {
        let orders = self.orders.borrow();
        let binding = || {
            orders.iter().filter(|own| own.acknowledged_at.is_some_and(|at| at + PURGE_BOUND < started_at))
        };
        let is_replaced = |older: &Order| {
            binding().any(|newer| older.acknowledged_at.unwrap_or(older.sent_at + STRAGGLING) < newer.sent_at)
        };
        (!is_paused && binding().count() == 0)
            || orders.iter().any(|own| own.is_paused == is_paused && !is_replaced(own))
    }

    /// Gives the answer and its description, if it came and D1 could be relied on.
    async fn read(&self, isolate: &Isolate, path: &str) -> Option<(Response, String)> {
        let started_at = self.now();
        let response = weather::send(&self.world, isolate, request("GET", path, &[], "")).await?;
        self.count(&kind_of(&response));
        if self.world.chaos.has_troubled(Part::D1, started_at) {
            return None;
        }
        let about = format!("{path} at {started_at} gave {} {:?}", response.status, response.headers);
        if response.status == 200 {
            let purges = self.purges.borrow();
            let least = purges
                .iter()
                .filter(|(at, _)| at + PURGE_BOUND < started_at)
                .map(|(_, version)| *version)
                .max();
            assert!(json(&response)["version"].as_u64() >= least, "purged hard: {about}");
        }
        Some((response, about))
    }

    async fn visit(&self, isolate: &Isolate, page: &str) {
        let started_at = self.now();
        let Some((response, about)) = self.read(isolate, page).await else { return };
        if response.status != 200 {
            return;
        }
        let is_paused = response.headers.get("cache-status").is_some_and(|label| label.ends_with("=paused"));
        assert!(self.may_be(is_paused, started_at), "pause: {about}");
        if is_paused {
            self.count("paused");
        }
        for script in json(&response)["scripts"].as_array().unwrap() {
            let referer = format!("https://shop.test{page}");
            let asked = request("GET", script.as_str().unwrap(), &[("referer", &referer)], "");
            weather::send(&self.world, isolate, asked).await;
        }
    }

    async fn read_config(&self, isolate: &Isolate) {
        let (started_at, ended_at) = (self.now(), self.config_ends_at.get());
        let Some((response, about)) = self.read(isolate, CONFIG).await.filter(|_| self.is_calm) else {
            return;
        };
        let ends_at = ended_at.max(self.config_ends_at.get());
        match response.status {
            200 => assert!(started_at <= ends_at + PURGE_BOUND + SECOND, "served past its end: {about}"),
            404 => {}
            _ => assert!(self.config_is_safe_until.get() <= self.now() + SECOND, "did not stand in: {about}"),
        }
        if response.status == 200
            && ends_at != NEVER
            && self.config_doubted_at.get() + PURGE_BOUND < started_at
        {
            self.count("stood in after a 404");
        }
        let was_fetched = response.status == 200 && response.headers.get("x-cache") == Some("MISS");
        if was_fetched && self.config_doubted_at.get() + SECOND < started_at {
            self.config_is_safe_until.set(NEVER);
        }
    }
}
