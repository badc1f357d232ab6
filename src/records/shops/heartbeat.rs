//! A storefront's sign of life. Anyone can send one, so it changes nothing but its shop's last report.

use std::rc::Rc;

use serde_json::Value;

use crate::cache::BoundedMap;
use crate::failure::{Fault, Invalid};
use crate::hashes::fingerprint;
use crate::json;
use crate::names::Shop;
use crate::quota::Use;
use crate::sql::{Rows, Statement};
use crate::stores::Backends;
use crate::time::{HOUR, MINUTE, Millis, SECOND};

const USUAL_PAUSE: Millis = 5 * MINUTE;
const PAUSE_IF_CHANGED: Millis = 30 * SECOND;
/// The first heartbeat after so long may take a fill's rows. Without it, a shop that works would look dead.
const LONG_SILENCE: Millis = 12 * HOUR;

pub struct Heartbeat {
    pub shop: Shop,
    report: String,
    /// Of `protections` and `version`.
    fingerprint: String,
}

impl Heartbeat {
    /// Fields that Weir does not know are kept: the report is the app's own.
    pub fn parse(body: &[u8]) -> Result<Self, Invalid> {
        let report: Value = serde_json::from_str(json::parse(body)?.get())
            .map_err(|error| Invalid(format!("not valid JSON: {error}")))?;
        let shop = report
            .get("shop")
            .and_then(Value::as_str)
            .ok_or_else(|| Invalid::new("shop: required, as text"))?;
        Ok(Self {
            shop: Shop::parse(shop).map_err(|invalid| invalid.within("shop"))?,
            fingerprint: fingerprint(json::to_string(&[report.get("protections"), report.get("version")])),
            report: json::to_string(&report),
        })
    }
}

#[derive(Clone)]
struct LastSeen {
    at: Millis,
    fingerprint: String,
}

impl LastSeen {
    fn is_due(&self, heartbeat: &Heartbeat, now: Millis) -> bool {
        now >= self.at
            + if self.fingerprint == heartbeat.fingerprint { USUAL_PAUSE } else { PAUSE_IF_CHANGED }
    }
}

pub struct Heartbeats {
    backends: Rc<Backends>,
    /// By shop.
    last_seen: BoundedMap<LastSeen>,
}

impl Heartbeats {
    pub fn new(backends: Rc<Backends>) -> Self {
        Self { backends, last_seen: BoundedMap::new(4096) }
    }

    pub fn forget(&self, shop: &Shop) {
        self.last_seen.remove(shop.as_str());
    }

    /// Writes at most one row, and only if no isolate has done so lately. Says whether D1 knows the shop.
    pub async fn note(&self, heartbeat: &Heartbeat) -> Result<bool, Fault> {
        let (shop, now) = (heartbeat.shop.as_str(), self.backends.now());
        let is_due = || self.last_seen.get(shop).is_none_or(|last| last.is_due(heartbeat, now));
        if !is_due() {
            return Ok(true);
        }
        // Reading first spares a write that another isolate has just made.
        let Some(recorded_at) = self.read_last_seen(shop, None).await? else { return Ok(false) };
        if !is_due() {
            return Ok(true);
        }
        let is_back = now >= recorded_at + LONG_SILENCE;
        self.last_seen.set(shop, LastSeen { at: now, fingerprint: heartbeat.fingerprint.clone() });
        let write = Statement::new(
            "UPDATE shops SET last_seen = ?2, fingerprint = ?3, report = ?4
             WHERE shop = ?1 AND ?2 >= coalesce(last_seen, 0) + iif(fingerprint IS ?3, ?5, ?6)",
        );
        let write = write.bind(shop).bind(now).bind(&*heartbeat.fingerprint).bind(&*heartbeat.report);
        let write = write.bind(USUAL_PAUSE).bind(PAUSE_IF_CHANGED);
        for purpose in [Use::Timestamp].into_iter().chain(is_back.then_some(Use::Fill)) {
            match self.read_last_seen(shop, Some((purpose, write.clone()))).await {
                Err(Fault::Refused(_)) => {}
                written => return written.map(|_| true).inspect_err(|_| self.last_seen.remove(shop)),
            }
        }
        Ok(true)
    }

    /// When D1 last recorded a heartbeat of the shop, or 0 if never. `None` if it does not know the shop.
    async fn read_last_seen(
        &self,
        shop: &str,
        write: Option<(Use, Statement)>,
    ) -> Result<Option<Millis>, Fault> {
        let read = Statement::new("SELECT last_seen, fingerprint FROM shops WHERE shop = ?1").bind(shop);
        let results = match write {
            Some((purpose, write)) => self.backends.db().write(purpose.rows(1), vec![write, read]).await?,
            None => self.backends.db().read(vec![read]).await?,
        };
        let Some(row) = Rows::of_last(&results).first() else { return Ok(None) };
        let at = row.number("last_seen").unwrap_or(0);
        let last = LastSeen { at, fingerprint: row.string("fingerprint").unwrap_or_default() };
        // A write by this isolate that is still on its way must not be forgotten.
        if results.len() > 1 || self.last_seen.get(shop).is_none_or(|known| known.at < last.at) {
            self.last_seen.set(shop, last);
        }
        Ok(Some(at))
    }
}
