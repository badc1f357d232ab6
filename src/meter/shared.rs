//! The one `Meter` that all isolates share. A call writes one row, whatever it carries, and now and then a shelf.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::presences::Presences;
use super::shelves::{Shelved, Shelves};
use crate::access::limits::protocol::{Charge, Charged, SharedCall};
use crate::access::limits::windows::Windows;
use crate::failure::Fault;
use crate::layers::{Layers, Vintage};
use crate::ports::ObjectStorage;
use crate::quota::{self, Account, Resource, Spending, Use};
use crate::settings::Settings;
use crate::stores::Counter;
use crate::time::{DAY, MINUTE, Millis, day_of};
use crate::usage::protocol::{Call, LayersWatch, Receipt, Report};
use crate::usage::{Buffer, Tally};
use crate::watch::{Facts, Outbox, Watch};
use crate::{fleet, json};

const STATE_ROW: &str = "usage:1";
/// Its copy of the layers, which is written only when they change.
const LAYERS_ROW: &str = "layers:1";
/// A key's own Meter may still be charged for so long after a deploy, by isolates of the earlier release.
const HANDOVER: Millis = 10 * MINUTE;

impl Shelved for Windows {
    const ROWS: &str = "keys:1";
    /// The free plan's requests cannot fill these, even with a key for each.
    const SHELVES: u64 = 32;

    /// After a day nothing in them counts.
    fn life(&self) -> Millis {
        DAY + 2 * HANDOVER
    }
}

/// All of it is the state row. The releases know only the buffer's fields, and `spent`.
#[derive(Default, Serialize, Deserialize)]
pub struct SharedMeter {
    #[serde(flatten)]
    buffer: Buffer,
    /// Today's use of the quotas, as the releases keep it. It follows `account`, so that the count outlasts a deploy either way.
    spent: Tally,
    #[serde(default)]
    account: Account,
    /// By public key. `None` only in a row that a release has written.
    #[serde(default)]
    keys: Option<Shelves<Windows>>,
    /// When the object took over from a release, under which each key's own Meter kept its windows.
    #[serde(default)]
    taken_over_at: Option<Millis>,
    #[serde(default)]
    shops: Presences,
    #[serde(default)]
    watch: Watch,
    #[serde(default)]
    outbox: Outbox,
    #[serde(default)]
    layers: Vintage,
}

struct Context<'a> {
    storage: &'a dyn ObjectStorage,
    settings: &'a Settings,
    now: Millis,
}

fn parse<T: DeserializeOwned>(message: &str) -> Result<T, Fault> {
    serde_json::from_str(message).map_err(Fault::of)
}

/// What a tally says was spent today, for each resource.
fn spent_in(tally: &Tally, now: Millis) -> impl Fn(Resource) -> u64 {
    move |resource| tally.stat(day_of(now), &Counter::of(resource).name())
}

impl SharedMeter {
    pub fn load(storage: &dyn ObjectStorage, now: Millis) -> Result<Self, Fault> {
        let mut meter = match storage.get_json(STATE_ROW)? {
            Some(meter) => meter,
            None if storage.get(STATE_ROW)?.is_some() => {
                Self { buffer: Buffer::after_loss(now), ..Self::default() }
            }
            None => Self { keys: Some(Shelves::default()), ..Self::default() },
        };
        meter.account.advance(now);
        if meter.keys.is_none() {
            (meter.keys, meter.taken_over_at) = (Some(Shelves::default()), Some(now));
            meter.account.add(spent_in(&meter.spent, now), Spending::default(), now);
        }
        Ok(meter)
    }

    pub fn handle(
        &mut self,
        message: &str,
        storage: &dyn ObjectStorage,
        settings: &Settings,
        now: Millis,
    ) -> Result<String, Fault> {
        let context = Context { storage, settings, now };
        self.account.advance(now);
        // Each call is a JSON object whose one member, or a string, names it.
        match message.split('"').nth(1).unwrap_or_default() {
            "Ask" => {
                let quota::Call::Ask(ask) = parse(message)?;
                let answer = self.account.book(&ask, settings.plan, now);
                if answer.is_booked { self.saved(&answer, &context) } else { Ok(json::to_string(&answer)) }
            }
            "Spend" | "Refund" | "Reset" => self.handle_key(parse(message)?, &context),
            "Census" | "Erase" => self.handle_shops(parse(message)?, &context),
            "Layers" => Ok(json::to_string(&storage.get_json::<Layers>(LAYERS_ROW)?.unwrap_or_default())),
            _ => self.handle_usage(parse(message)?, &context),
        }
    }

    /// Saves the state, and gives the reply as JSON.
    fn saved(&self, reply: &impl Serialize, context: &Context) -> Result<String, Fault> {
        context.storage.put_json(STATE_ROW, self).map(|()| json::to_string(reply))
    }

    fn handle_usage(&mut self, call: Call, context: &Context) -> Result<String, Fault> {
        let Context { storage, now, .. } = *context;
        match call {
            Call::Summarise { filter, except } => {
                Ok(json::to_string(&self.buffer.summarise(&filter, &except, storage)?))
            }
            Call::Peek => Ok(json::to_string(&self.buffer.peek(storage)?)),
            Call::WatchOfLayers => {
                let refused = self.watch.answers.refused().cloned().collect();
                Ok(json::to_string(&LayersWatch { tallies: self.watch.guard.tallies(), refused }))
            }
            Call::Report(report) => {
                self.accept(*report, context)?;
                let receipt = self.receipt(context);
                self.saved(&receipt, context)
            }
            Call::Settle => {
                let expired = self.buffer.settle_for_cron(storage, now)?;
                let reply = self.saved(&self.buffer.oldest_settled(storage)?, context)?;
                Buffer::delete_buckets(&expired, storage).map(|()| reply)
            }
            Call::Drop(ids) => {
                self.buffer.unlist(&ids);
                let reply = self.saved(&(), context)?;
                Buffer::delete_buckets(&ids, storage).map(|()| reply)
            }
            Call::Forget(shop) => {
                self.buffer.forget(&shop, storage, now)?;
                self.shops.erase(&fleet::shop_key(&shop), &mut self.watch, storage, now)?;
                self.saved(&(), context)
            }
            Call::Posted(up_to) => {
                self.outbox.note_posted(up_to);
                self.saved(&(), context)
            }
        }
    }

    fn handle_shops(&mut self, call: fleet::Call, context: &Context) -> Result<String, Fault> {
        let Context { storage, now, .. } = *context;
        match call {
            fleet::Call::Census(census) => {
                let watched = self.watch.shops.count();
                let counted = self.shops.count(census, &mut self.watch.shops, storage, now)?;
                if self.watch.shops.count() < watched {
                    self.saved(&counted, context)
                } else {
                    Ok(json::to_string(&counted))
                }
            }
            fleet::Call::Erase(key) => {
                self.shops.erase(&key, &mut self.watch, storage, now)?;
                self.saved(&(), context)
            }
        }
    }

    fn accept(&mut self, mut report: Report, context: &Context) -> Result<(), Fault> {
        let Context { storage, now, .. } = *context;
        if let Some((vintage, layers)) =
            report.layers.take().filter(|(vintage, _)| vintage.supersedes(self.layers))
        {
            storage.put_json(LAYERS_ROW, &layers)?;
            self.watch.guard.follow(&layers, now);
            self.layers = vintage;
        }
        // Unlike counts, heartbeats may be taken twice, so those of a report that may be a repeat are not lost.
        self.shops.merge(std::mem::take(&mut report.heartbeats), &mut self.watch, storage, now)?;
        if !self.buffer.is_new(&report, now) {
            return Ok(());
        }
        self.account.add(spent_in(&report.tally, now), std::mem::take(&mut report.spending), now);
        self.watch.add(std::mem::take(&mut report.signs), now);
        let reported = self.account.reported();
        self.spent.stats = Resource::ALL
            .map(|resource| (reported.day, Counter::of(resource).name(), reported.spent(resource)))
            .into();
        self.buffer.accept(report, storage, now)
    }

    fn receipt(&mut self, Context { settings, now, .. }: &Context) -> Receipt {
        let (plan, usage_waiting_since) = (settings.plan, self.buffer.waiting_since());
        let verdicts = self.watch.guard.verdicts(*now);
        let findings =
            self.watch.findings(&Facts { plan, spent: &self.account.reported(), usage_waiting_since }, *now);
        let alert = settings.secrets.alert_webhook.as_ref().and_then(|_| self.outbox.due(&findings, *now));
        let pressure = self.account.pressure();
        Receipt {
            d1: pressure.is_nearly_spent(Resource::D1RowsWritten, plan),
            objects: pressure.room(Use::VisitCount, plan, *now).left == 0,
            pressure: Some(pressure),
            is_busy: self.account.is_busy(plan, *now),
            findings,
            alert,
            layers: Some(self.layers),
            verdicts,
        }
    }

    fn handle_key(&mut self, call: SharedCall, context: &Context) -> Result<String, Fault> {
        let (Context { storage, now, .. }, keys) = (context, self.keys.get_or_insert_default());
        let (key, refunded_at) = match call {
            SharedCall::Spend(charge) => return self.charge(*charge, context),
            SharedCall::Refund { key, at, advance } => {
                advance.into_iter().for_each(|(reporter, number)| self.buffer.withdraw(&reporter, number));
                (key, Some(at))
            }
            SharedCall::Reset { key } => (key, None),
        };
        let mut windows = keys.get(&key, *storage)?.cloned().unwrap_or_default();
        match refunded_at {
            Some(at) => windows.refund(at),
            None => windows.reset(),
        }
        keys.set([(key, windows)], *storage, *now)?;
        self.saved(&(), context)
    }

    fn charge(&mut self, charge: Charge, context: &Context) -> Result<String, Fault> {
        let (Context { storage, now, .. }, Charge { spend, created_at, own_windows, report, advance }) =
            (context, charge);
        if let Some(report) = report {
            self.accept(report, context)?;
        }
        let keys = self.keys.get_or_insert_default();
        let windows = keys.get(&advance.key, *storage)?.cloned().or(own_windows);
        // Whether the key may have charges in its own Meter that still count.
        let may_have_own =
            self.taken_over_at.is_some_and(|at| created_at < at + HANDOVER && *now < at + HANDOVER + DAY);
        let mut decision = None;
        if let Some(mut windows) = windows.or_else(|| (!may_have_own).then(Default::default)) {
            decision = Some(windows.spend(&spend, *now));
            keys.set([(advance.key.clone(), windows)], *storage, *now)?;
        }
        let is_advanced =
            decision.is_some_and(|decision| decision.is_admitted) && self.buffer.advance(advance, *now);
        let receipt = self.receipt(context);
        self.saved(&Charged { decision, is_advanced, receipt }, context)
    }
}
