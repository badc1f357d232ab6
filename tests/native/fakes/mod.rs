//! The real logic on several isolates, against fakes of everything else. The tests and the trace
//! simulator share this.

mod chaos;
mod clock;
mod isolate;
mod postgres;
mod release;
mod released_protocol;
mod released_protocol_071718b;
mod stores;
mod stream;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
pub use chaos::{Chaos, PARTS, Part};
pub use clock::Clock;
use hmac::{Hmac, Mac};
use isolate::Link;
pub use postgres::Table;
pub use release::Release;
use sha2::Sha256;
pub use stores::{KvStore, Sqlite, Storage, Written};
pub use stream::{LARGE, held_back, streamed};
use weir::app::Weir;
use weir::failure::Fault;
use weir::gate::Gate;
use weir::http::{Body, Headers, Request, Response};
use weir::meter::Meter;
use weir::ports::{ObjectClass, ObjectReply, Ports, Runtime};
use weir::settings::{Settings, Vars};
use weir::time::{DAY, Millis, SECOND, iso_time};

/// 2030-01-15, 00:00 UTC.
pub const MIDNIGHT: Millis = 21_929 * DAY;
const OBJECT_IDLE_LIMIT: Millis = 10 * SECOND;

type Site = Box<dyn Fn(&Request) -> Response>;

#[derive(Default)]
pub struct Object {
    pub storage: Storage,
    gate: Option<Gate>,
    meter: Option<Meter>,
    pub called_at: Millis,
}

impl Object {
    pub fn evict(&mut self) {
        (self.gate, self.meter) = (None, None);
    }
}

pub struct World {
    pub clock: Rc<Clock>,
    pub chaos: Chaos,
    pub kv: KvStore,
    pub edge: RefCell<BTreeMap<(usize, String), (Bytes, Millis)>>,
    pub has_edge: Cell<bool>,
    pub database: Sqlite,
    /// R2, which is bound if there is a var named `BLOBS`.
    pub blobs: RefCell<BTreeMap<String, Bytes>>,
    pub logs: RefCell<Vec<String>>,
    /// By name. Gates have numbers, and Meters never do.
    pub objects: RefCell<BTreeMap<String, Object>>,
    pub object_calls: Cell<u64>,
    pub queries: Cell<u64>,
    /// Whether one side of every call to an object runs the code of `earlier_release`.
    pub is_mid_deploy: Cell<bool>,
    earlier_release: Cell<Release>,
    /// Whether a test has ever told the isolates that a quota is nearly spent.
    pub has_shed: Cell<bool>,
    pub origin: RefCell<Site>,
    pub origin_calls: Cell<u64>,
    pub postgres: Table,
    vars: Vars,
    settings: Settings,
}

impl World {
    /// From now on, one side of every call to an object runs this release. With `None`, both run today's code.
    pub fn deploy_over(&self, release: Option<Release>) {
        self.is_mid_deploy.set(release.is_some());
        self.earlier_release.set(release.unwrap_or(Release::First));
    }

    /// The rows that all objects have written so far.
    pub fn object_rows_written(&self) -> u64 {
        self.objects.borrow().values().map(|object| object.storage.rows_written.get()).sum()
    }

    /// Books some of D1's row writes in the account, as another isolate would. Says whether there was room.
    pub fn book(&self, purpose: &str, rows: u64) -> bool {
        let ask = serde_json::json!({ "Ask": { "purpose": purpose, "rows": rows } }).to_string();
        self.call_object(ObjectClass::Meter, "usage", &ask).unwrap().message.contains(r#""is_booked":true"#)
    }

    pub fn call_object(&self, class: ObjectClass, name: &str, message: &str) -> Result<ObjectReply, Fault> {
        self.call_with(class, name, message, &[])
    }

    pub fn call_with(
        &self,
        class: ObjectClass,
        name: &str,
        message: &str,
        attachment: &[u8],
    ) -> Result<ObjectReply, Fault> {
        if !self.is_mid_deploy.get() {
            return self.run_object(class, name, message, attachment);
        }
        let (message, narrow_reply) = self.earlier_release.get().narrow(class, name, message)?;
        let reply = self.run_object(class, name, &message, &[])?;
        let message = narrow_reply(&reply.message).expect("the released caller can read the reply");
        Ok(ObjectReply { message, ..reply })
    }

    fn run_object(
        &self,
        class: ObjectClass,
        name: &str,
        message: &str,
        attachment: &[u8],
    ) -> Result<ObjectReply, Fault> {
        let (mut objects, now, settings) = (self.objects.borrow_mut(), self.clock.now(), &self.settings);
        let object = objects.entry(name.to_owned()).or_default();
        if now > std::mem::replace(&mut object.called_at, now) + OBJECT_IDLE_LIMIT {
            object.evict();
        }
        self.object_calls.set(self.object_calls.get() + 1);
        let Object { storage, gate, meter, .. } = object;
        let before = storage.rows_written.get();
        let reply = match class {
            ObjectClass::Gate => gate
                .get_or_insert_with(|| Gate::load(storage, settings, now).unwrap())
                .handle(message, attachment, storage, settings, now),
            ObjectClass::Meter => meter
                .get_or_insert_with(|| Meter::load(name, storage, now).unwrap())
                .handle(message, storage, settings, now)
                .map(|reply| (reply, Vec::new())),
        };
        // Only a reserve that a test has broken can fail.
        let (message, attachment) =
            reply.inspect_err(|fault| assert!(storage.is_reserve_broken.get(), "{fault}"))?;
        Ok(ObjectReply {
            message,
            attachment: attachment.into(),
            rows_written: storage.rows_written.get() - before,
        })
    }
}

#[derive(Clone)]
pub struct Isolate {
    pub weir: Rc<Weir>,
    link: Rc<Link>,
}

impl Isolate {
    fn start(world: &Rc<World>, location: usize, skew: i64) -> Self {
        let link = Rc::new(Link { world: world.clone(), location, skew, is_alive: Rc::new(true.into()) });
        let ports = Ports {
            runtime: link.clone(),
            kv: link.clone(),
            edge: link.clone(),
            database: link.clone(),
            blobs: world.vars.iter().any(|(name, _)| name == "BLOBS").then(|| link.clone() as _),
            objects: link.clone(),
            origin: link.clone(),
            postgres: link.clone(),
        };
        Self { weir: Rc::new(Weir::new(ports, Settings::parse(&world.vars))), link }
    }

    /// The work ends if the isolate does.
    pub fn spawn(&self, work: impl Future<Output = ()> + 'static) {
        self.link.spawn(Box::pin(work));
    }
}

/// Each isolate is in a location of its own.
pub struct Cluster {
    pub world: Rc<World>,
    pub isolates: Vec<Isolate>,
}

impl Cluster {
    pub fn new(isolates: usize, vars: &[(&str, &str)], start: Millis, seed: u64) -> Self {
        Self::on(Sqlite::migrated(), isolates, vars, start, seed)
    }

    pub fn on(database: Sqlite, isolates: usize, vars: &[(&str, &str)], start: Millis, seed: u64) -> Self {
        let defaults = [
            ("PAGE_ORIGIN_URL", "https://origin.test"),
            ("CONFIG_ORIGIN_URL", "https://origin.test/config/{shop}"),
            ("ADMIN_TOKEN", "token"),
            ("KEY_ENCRYPTION_SECRET", "sealing-secret"),
        ];
        let vars: Vars =
            defaults.iter().chain(vars).map(|(name, value)| (name.to_string(), value.to_string())).collect();
        let site = |request: &Request| match request.url.path().starts_with("/config/") {
            true => Response::of(200, "application/json", "{}"),
            false => Response::of(200, "text/html", "page"),
        };
        let clock = Clock::at(start);
        let world = Rc::new(World {
            chaos: Chaos::new(clock.clone(), seed),
            kv: KvStore::default(),
            edge: RefCell::default(),
            has_edge: true.into(),
            database,
            blobs: RefCell::default(),
            logs: RefCell::default(),
            objects: RefCell::default(),
            object_calls: 0.into(),
            queries: 0.into(),
            is_mid_deploy: false.into(),
            earlier_release: Release::First.into(),
            has_shed: false.into(),
            origin: RefCell::new(Box::new(site)),
            origin_calls: 0.into(),
            postgres: Table::default(),
            settings: Settings::parse(&vars),
            vars,
            clock,
        });
        Self { isolates: (0..isolates).map(|location| Isolate::start(&world, location, 0)).collect(), world }
    }

    /// Kills an isolate with all its work, and starts another whose clock is off by `skew`.
    pub fn restart(&mut self, index: usize, skew: i64) {
        self.isolates[index].link.is_alive.set(false);
        self.isolates[index] = Isolate::start(&self.world, index, skew);
    }

    pub fn send(&self, isolate: usize, request: Request) -> Response {
        let weir = self.isolates[isolate % self.isolates.len()].weir.clone();
        self.world.clock.block_on(async move { weir.handle(request).await })
    }

    pub fn cron(&self) {
        let weir = self.isolates[0].weir.clone();
        self.world.clock.block_on(async move { weir.run_cron().await });
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.world.clock.stop();
        // An origin may hold the world that holds it.
        *self.world.origin.borrow_mut() = Box::new(|_| Response::empty(500));
    }
}

/// `target` is a path on shop.test, or a full URL.
pub fn request(method: &str, target: &str, fields: &[(&str, &str)], body: &str) -> Request {
    let mut headers = Headers::default();
    fields.iter().for_each(|(name, value)| headers.append(name.to_string(), value.to_string()));
    let url = if target.starts_with('/') { format!("https://shop.test{target}") } else { target.to_owned() };
    let body = if body.is_empty() { Body::Empty } else { Body::Bytes(body.to_owned().into()) };
    Request { body, ..Request::new(method, url.parse().unwrap(), headers) }
}

pub fn get(target: &str) -> Request {
    request("GET", target, &[], "")
}

pub fn admin(method: &str, path: &str, body: &str) -> Request {
    request(method, &format!("/api{path}"), &[("authorization", "Bearer token")], body)
}

pub fn text(response: &Response) -> &str {
    if let Body::Bytes(bytes) = &response.body { std::str::from_utf8(bytes).unwrap() } else { "" }
}

pub fn json(response: &Response) -> serde_json::Value {
    serde_json::from_str(text(response)).unwrap_or_default()
}

/// A delivery of Shopify's, signed with the secret `hush`.
pub fn webhook(topic: &str, shop: &str, triggered_at: Option<Millis>) -> Request {
    let body = serde_json::json!({ "shop_domain": shop, "myshopify_domain": shop }).to_string();
    let mac = Hmac::<Sha256>::new_from_slice(b"hush").unwrap().chain_update(&body);
    let signature = BASE64_STANDARD.encode(mac.finalize().into_bytes());
    let triggered_at = triggered_at.map(iso_time);
    let mut fields = vec![("x-shopify-topic", topic), ("x-shopify-hmac-sha256", &signature)];
    fields.extend(triggered_at.as_deref().map(|at| ("x-shopify-triggered-at", at)));
    request("POST", "/api/webhooks/shopify", &fields, &body)
}
