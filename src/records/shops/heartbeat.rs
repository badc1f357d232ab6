//! A storefront's word on how its config went. Anyone can send one, so it changes nothing but its own shop's presence.

use std::rc::Rc;

use serde_json::Value;

use super::{error_text, roll};
use crate::cache::{Backing, BoundedMap, Entry};
use crate::failure::Invalid;
use crate::fleet::{AppReport, Client, Edition, Presence, Trial};
use crate::json;
use crate::layers::Arm;
use crate::names::{Shop, Tag};
use crate::quota::Use;
use crate::records::layers::{Merger, Own};
use crate::records::read::{Wanted, Waterfall};
use crate::records::value::view::Content;
use crate::settings::Collection;
use crate::sql::{Row, Rows, Statement};
use crate::stores::{Backends, Counter};
use crate::time::{MINUTE, Millis, SECOND};
use crate::usage::Reporter;

/// The Meter keeps reports of up to this many bytes. Of a longer one it keeps the fields that Weir knows, if they fit.
const LONGEST_REPORT: usize = 1536;
const KNOWN_FIELDS: [&str; 5] = ["shop", "timestamp", "version", "weir", "protections"];
/// D1 takes a shop's long report whole, but only this often.
pub(super) const LONG_REPORT_PAUSE: Millis = 5 * MINUTE;
/// The most heartbeats in a second that an isolate asks D1 about: of one client or shop if they agree with its copy,
/// and of one client if they do not.
const MOST_CONFIRMATIONS: u32 = 10;
const MOST_QUESTIONS: u32 = 100;

pub struct Heartbeat {
    pub shop: Shop,
    client: Client,
    /// Of the config that the storefront applied.
    etag: Option<String>,
    error: Option<String>,
    report: Value,
}

impl Heartbeat {
    /// Fields that Weir does not know are kept: the report is the app's own.
    pub fn parse(body: &[u8], client: Client) -> Result<Self, Invalid> {
        let mut report: Value = serde_json::from_str(json::parse(body)?.get())
            .map_err(|error| Invalid(format!("not valid JSON: {error}")))?;
        let text_at = |pointer| report.pointer(pointer).and_then(Value::as_str);
        let shop = text_at("/shop").ok_or_else(|| Invalid::new("shop: required, as text"))?;
        let shop = Shop::parse(shop).map_err(|invalid| invalid.within("shop"))?;
        let etag = text_at("/weir/etag").filter(|etag| !etag.is_empty()).map(str::to_owned);
        let error = error_text::of_report(&report);
        if let Some(as_sent) = report.pointer_mut("/weir/error") {
            *as_sent = error.clone().into();
        }
        Ok(Self { shop, client, etag, error, report })
    }

    /// What it says of the edition that is `served`.
    fn trial(&self, (served, arms): (Edition, Vec<Arm>), now: Millis) -> Option<Trial> {
        let mut trial =
            self.is_about(&served).then(|| Trial::new(served, self.client, self.error.clone(), now))?;
        trial.arms = arms;
        Some(trial)
    }

    /// One that names no ETag is taken to be about whatever is served.
    fn is_about(&self, edition: &Edition) -> bool {
        self.etag.as_ref().is_none_or(|etag| edition.is_served_as(etag))
    }

    fn short_report(&self, whole: &str) -> AppReport {
        if whole.len() <= LONGEST_REPORT {
            return AppReport { json: whole.to_owned(), is_cut: false };
        }
        let mut kept = serde_json::Map::new();
        for (name, value) in KNOWN_FIELDS.into_iter().filter_map(|name| Some((name, self.report.get(name)?)))
        {
            kept.insert(name.to_owned(), value.clone());
            if json::to_string(&kept).len() > LONGEST_REPORT {
                kept.remove(name);
            }
        }
        AppReport { json: json::to_string(&kept), is_cut: true }
    }
}

/// Why a heartbeat was not kept.
#[derive(PartialEq)]
pub enum NotKept {
    /// D1 does not have the shop, or there is no copy of its config and D1 did not answer.
    UnknownShop,
    /// The Meter has been down for so long that the isolate can hold no more.
    NoRoom,
}

pub struct Heartbeats {
    backends: Rc<Backends>,
    reporter: Rc<Reporter>,
    waterfall: Rc<Waterfall>,
    merger: Rc<Merger>,
    /// For each client and each shop: a second of the clock, and its heartbeats in it.
    counts: BoundedMap<(u64, u32)>,
}

impl Heartbeats {
    pub fn new(
        backends: Rc<Backends>,
        reporter: Rc<Reporter>,
        waterfall: Rc<Waterfall>,
        merger: Rc<Merger>,
    ) -> Self {
        Self { backends, reporter, waterfall, merger, counts: BoundedMap::new(4096) }
    }

    /// Counts a heartbeat, and says whether D1 may be asked about it.
    fn may_ask(&self, heartbeat: &Heartbeat, is_plain: bool, now: Millis) -> bool {
        let count = |name: &str| {
            self.counts.update(name, |(second, count)| {
                (*second, *count) = (now / SECOND, if *second == now / SECOND { *count + 1 } else { 1 });
                *count
            })
        };
        let (of_client, of_shop) =
            (count(&format!("{:?}", heartbeat.client)), count(heartbeat.shop.as_str()));
        if is_plain { of_client.max(of_shop) <= MOST_CONFIRMATIONS } else { of_client <= MOST_QUESTIONS }
    }

    /// What a copy is served as just now, and its shop's side of each guarded release. `None` if the layers are not known.
    fn served_as(&self, config: &Collection, copy: &Entry) -> Option<(Edition, Vec<Arm>)> {
        let (layers, own, now) =
            (self.backends.layers.get()?, Own::of_copy(config, copy), self.backends.now());
        Some((
            self.merger.edition(&layers, config, own, Content::of_copy(copy), now),
            own.stack(&self.merger.outline(&layers, config), now).arms(),
        ))
    }

    /// The same by D1's `row` for the shop, which may be ahead of the copy.
    async fn served_by(
        &self,
        row: &Row,
        wanted: &Wanted,
        copy: Option<&Entry>,
    ) -> Option<(Edition, Vec<Arm>)> {
        let (config, in_d1) = (&wanted.collection, row.json::<Edition>("edition"));
        let held = copy.and_then(|copy| self.served_as(config, copy));
        let Some(in_d1) = in_d1 else { return held };
        let named = row.json::<Vec<Tag>>("layers").unwrap_or_default();
        let has_its_layers = copy.is_some_and(|copy| {
            Own::of_copy(config, copy).named().eq(named.iter().filter_map(Tag::layer_name))
        });
        // A row that an earlier release wrote lacks the ETag that storefronts get, which the copy has.
        if has_its_layers && held.as_ref().is_some_and(|(held, _)| held.has_basis_of(&in_d1)) {
            return held;
        }
        if !self.backends.layers.get()?.has_any(&config.name) {
            return Some((in_d1, Vec::new()));
        }
        // Only the value itself gives a merged ETag. The answer has brought the purge that retires the copy.
        self.served_as(config, &self.waterfall.read(wanted).await.ok()?.entry)
    }

    /// Keeps a heartbeat for the next report. `copy` is the shop's config, if that could be had.
    ///
    /// D1 is asked what is served, since the copy may be a few seconds behind what the storefront got.
    /// In a flood, or without an answer, the copy decides.
    pub async fn note(
        &self,
        heartbeat: &Heartbeat,
        wanted: &Wanted,
        copy: Option<&Entry>,
    ) -> Result<(), NotKept> {
        let config = &*wanted.collection;
        if copy.is_some() {
            self.backends.last_layers().await;
        }
        let held = || copy.and_then(|copy| self.served_as(config, copy));
        let is_plain = held().is_some_and(|(held, _)| heartbeat.is_about(&held));
        // From before D1 is asked, so that it is earlier than any erasure which the answer lacks.
        let now = self.backends.now();
        let answer = match self.may_ask(heartbeat, is_plain, now) {
            true => self.backends.db().read(vec![roll::of_one(config, &heartbeat.shop)]).await.ok(),
            false => None,
        };
        let row = answer.as_ref().and_then(|results| Rows::of(results, 0).first());
        let is_ahead_of_d1 = copy
            .and_then(|copy| copy.head.record.as_ref())
            .is_some_and(|about| about.backing != Backing::Recorded);
        if row.is_none() && (copy.is_none() || (answer.is_some() && !is_ahead_of_d1)) {
            return Err(NotKept::UnknownShop);
        }
        let served = match row.filter(|_| !is_ahead_of_d1) {
            Some(row) => self.served_by(row, wanted, copy).await,
            None => held(),
        };

        let whole = json::to_string(&heartbeat.report);
        let report = heartbeat.short_report(&whole);
        let is_due_in_d1 = report.is_cut
            && row.is_some_and(|row| row.number("last_seen").is_none_or(|at| now >= at + LONG_REPORT_PAUSE));
        let trial = served.and_then(|served| heartbeat.trial(served, now));
        if !self.reporter.note_heartbeat(
            heartbeat.shop.as_str(),
            Presence { seen_at: now, report: Some(report), trial, is_confirmed: row.is_some() },
        ) {
            self.backends.counters.add(Counter("errors", "heartbeat-refused"), 1);
            return Err(NotKept::NoRoom);
        }
        if is_due_in_d1 {
            let sql = "UPDATE shops SET last_seen = ?2, report = ?3, fingerprint = ?5 WHERE shop = ?1 AND ?2 >= coalesce(last_seen, 0) + ?4";
            let write = Statement::new(sql)
                .bind(heartbeat.shop.as_str())
                .bind(now)
                .bind(whole)
                .bind(LONG_REPORT_PAUSE)
                .bind(roll::LONG_REPORT_MARK);
            // Without it the shop has its state all the same, and a shorter report.
            drop(self.backends.db().write(Use::Timestamp.rows(1), vec![write]).await);
        }
        Ok(())
    }
}
