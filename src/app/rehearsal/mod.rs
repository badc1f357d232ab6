//! Plays the usual requests once, against stand-ins, while the Worker starts.
//!
//! V8 compiles each Wasm function at its first call, which would take an isolate's first request far past the free
//! plan's 10 ms. Start-up has a limit of its own, and compiled code outlives the instance, which is then thrown away.

mod answers;
mod stand_ins;

use std::cell::RefCell;
use std::rc::Rc;

use answers::{KEY, KNOWN_SHOP};
use stand_ins::StandIns;

use super::Weir;
use crate::http::{Body, Headers, Request};
use crate::ports::Runtime;
use crate::settings::{Settings, Vars};
use crate::time::{DAY, HOUR, MINUTE, Millis, SECOND};

const VARS: [(&str, &str); 8] = [
    ("PAGE_ORIGIN_URL", "http://127.0.0.1:8080"),
    ("CONFIG_ORIGIN_URL", "https://my-app1.example/config/{shop}"),
    ("SITE_PRESET", "wordpress"),
    ("PLAN", "free"),
    ("MIN_VISITS_TO_CACHE", "2"),
    ("CONFIG_MAX_AGE", "5m"),
    ("DASHBOARD_HOST", "dashboard.example"),
    ("ADMIN_TOKEN", "token"),
];
const BROWSER: [(&str, &str); 6] = [
    ("accept", "text/html,*/*;q=0.8"),
    ("accept-encoding", "gzip, br"),
    ("accept-language", "en"),
    ("cf-connecting-ip", "203.0.113.7"),
    ("cookie", "_ga=1"),
    ("sec-fetch-dest", "document"),
];
const SCRIPT: [(&str, &str); 2] = [("origin", "https://known.example"), ("cf-connecting-ip", "2001:db8::7")];

/// The stand-ins, the isolate that is playing, and how each of its requests was answered.
struct Stage {
    stand_ins: Rc<StandIns>,
    vars: Vars,
    weir: Rc<Weir>,
    answers: Rc<RefCell<Vec<String>>>,
}

impl Stage {
    fn new_isolate(&mut self, after: Millis) {
        self.stand_ins.stop();
        self.stand_ins.run_for(after);
        self.weir = Rc::new(Weir::new(self.stand_ins.ports(), Settings::parse(&self.vars)));
    }

    /// With a `body`, it is a POST.
    fn send(&self, target: &str, fields: &[(&'static str, &'static str)], body: &str) {
        let Ok(url) = format!("https://site.example{target}").parse() else { return };
        let mut request = Request::new("GET", url, Headers::default());
        fields.iter().for_each(|&(name, value)| request.headers.append(name.to_owned(), value.to_owned()));
        if !body.is_empty() {
            (request.method, request.body) = ("POST".to_owned(), Body::Bytes(body.to_owned().into()));
        }
        let (weir, answers) = (self.weir.clone(), self.answers.clone());
        self.stand_ins.spawn(Box::pin(async move {
            let response = weir.handle(request).await;
            let label = ["x-cache", "x-cache-tier"].map(|name| response.headers.get(name).unwrap_or("-"));
            answers.borrow_mut().push(format!("{} {}", response.status, label.join(" ")));
        }));
        self.stand_ins.run_for(SECOND / 4);
    }

    fn play_pages(&mut self) {
        for target in ["/page?utm_source=a&b=1", "/page?b=1", "/page?b=1", "/varied", "/varied", "/private"] {
            self.send(target, &BROWSER, "");
        }
        self.send("/page", &[("cookie", "wordpress_logged_in_1=1")], "");
        self.new_isolate(0);
        self.send("/page?b=1", &[("if-none-match", "\"0\"")], "");
        self.stand_ins.edge.take();
        self.new_isolate(0);
        self.send("/page?b=1", &BROWSER, "");
        self.stand_ins.kv.take();
        self.send("/varied", &BROWSER, "");
        self.new_isolate(15 * MINUTE);
        self.send("/varied", &BROWSER, "");
    }

    fn play_records(&mut self) {
        let known = format!("/api/config?shop={KNOWN_SHOP}");
        for target in ["/api/config?shop=new.example", "/api/config?shop=new.example", &known] {
            self.send(target, &SCRIPT, "");
        }
        self.send(&format!("/api/check-ip-access?shop={KNOWN_SHOP}"), &SCRIPT, "");
        let heartbeat = format!(
            r#"{{"shop":"{KNOWN_SHOP}","version":1,"protections":{{"copy":true}},"weir":{{"error":null}}}}"#
        );
        self.send("/api/heartbeat", &SCRIPT, &heartbeat);
        self.stand_ins.run_for(5 * SECOND);
        self.new_isolate(0);
        self.send(&format!("{known}&key={KEY}"), &SCRIPT, "");
        self.send("/api/config?shop=new.example", &SCRIPT, "");
        self.stand_ins.run_for(5 * SECOND);
    }

    fn play_cron(&mut self) {
        self.new_isolate(2 * HOUR);
        let weir = self.weir.clone();
        self.stand_ins.spawn(Box::pin(async move { weir.run_cron().await }));
        self.stand_ins.run_for(SECOND);
    }
}

/// Gives each answer's status, `X-Cache` and tier, and then whatever was logged, by which a test sees that it still plays what it is meant to.
pub fn rehearse() -> Vec<String> {
    let vars: Vars = VARS.map(|(name, value)| (name.to_owned(), value.to_owned())).into();
    let stand_ins = StandIns::new(Settings::parse(&vars), 20_000 * DAY + HOUR);
    let weir = Rc::new(Weir::new(stand_ins.ports(), Settings::parse(&vars)));
    let mut stage = Stage { stand_ins, vars, weir, answers: Rc::default() };
    stage.play_records();
    stage.play_pages();
    stage.play_cron();
    stage.stand_ins.stop();
    [stage.answers.take(), stage.stand_ins.log.take()].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_meets_every_tier_and_nothing_fails() {
        let records = ["MISS origin", "HIT memory", "HIT d1", "HIT memory", "- -", "HIT kv", "HIT kv"];
        let misses = [
            "MISS-NOT-HOT origin",
            "MISS-CACHED origin",
            "HIT memory",
            "MISS-NOT-HOT origin",
            "MISS-CACHED origin",
        ];
        let others = ["BYPASS origin", "BYPASS origin", "HIT edge", "HIT kv", "HIT reserve", "STALE edge"];
        let expected =
            [&records[..], &misses, &others].concat().into_iter().map(|label| format!("200 {label}"));
        assert_eq!(rehearse(), Vec::from_iter(expected));
    }
}
