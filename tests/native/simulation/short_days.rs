//! Days on which other work has left little of D1's row writes. Pushes, purges, keys, fills and heartbeats
//! compete for the rest, and every push that was taken is rolled back.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use serde_json::{Value, json};
use weir::http::{Request, Response};
use weir::ports::ObjectClass;
use weir::time::{Millis, SECOND, day_of};

use super::Answers;
use super::weather::{self, send};
use crate::fakes::{Isolate, Part, World, admin, get, json, request, text};

const QUOTA: u64 = 100_000;
const SHOPS_IN_A_BATCH: u64 = 25;
const BATCHES: u64 = 12;

struct Model {
    world: Rc<World>,
    /// Today, what others had spent of it, and SQLite's count of changes as it began.
    day: Cell<(u64, u64, u64)>,
    /// The batches whose pushes have not been rolled back, and when each was sent.
    taken: RefCell<Vec<(u64, Millis)>>,
    answers: RefCell<Answers>,
}

fn shops(batch: u64) -> impl Iterator<Item = String> {
    (0..SHOPS_IN_A_BATCH).map(move |shop| format!("s{batch}-{shop}.test"))
}

fn push(batch: u64, value: u64) -> Request {
    let records = Value::from_iter(shops(batch).map(|id| json!({ "id": id, "value": value })));
    admin("POST", "/records/plans", &json!({ "records": records }).to_string())
}

impl Model {
    /// Checks the day's rows, and begins each new day with most of them gone.
    fn keep_count(&self) {
        let (world, (day, by_others, changes)) = (&self.world, self.day.get());
        let (today, now_changes) = (day_of(world.clock.now()), world.database.0.total_changes());
        if today == day {
            return assert!(
                by_others + now_changes - changes < QUOTA,
                "quota: the day's last rows are spent"
            );
        }
        let by_others = 82_000 + world.chaos.below(15_000);
        let tally = json!({ "lines": [], "stats": [[today, "quota.d1RowsWritten", by_others]] });
        let report = json!({ "Report": { "reporter": "others", "number": today, "tally": tally } });
        world.call_object(ObjectClass::Meter, "usage", &report.to_string()).unwrap();
        world.database.0.execute("UPDATE purge_state SET d1_scarce_day = ?1", [today]).unwrap();
        self.day.set((today, by_others, now_changes));
    }

    /// Other isolates' revocations take every row that the account will give them.
    fn let_others_take_the_rest(&self) {
        for rows in (0..14).rev().map(|power| 1 << power) {
            if self.world.book("Revocation", rows) {
                self.day.update(|(day, by_others, changes)| (day, by_others + rows, changes));
            }
        }
    }

    async fn send(&self, isolate: &Isolate, name: &str, request: Request) -> Option<Response> {
        let response = send(&self.world, isolate, request).await?;
        let is_widened = json(&response).get("widenedTo").is_some();
        *self
            .answers
            .borrow_mut()
            .entry(format!("{name} {}{}", response.status, if is_widened { " widened" } else { "" }))
            .or_default() += 1;
        if json(&response)["code"] == "quota-reserved" {
            let wait: u64 = response.headers.get("retry-after").unwrap().parse().unwrap();
            assert!(
                (self.world.clock.now() / SECOND + wait + 10) % 86_400 < 80,
                "not until midnight: {}",
                text(&response)
            );
        }
        Some(response)
    }

    async fn roll_back(&self, isolate: &Isolate) {
        let Some((batch, pushed_at)) = self.taken.borrow_mut().pop() else { return };
        for shop in shops(batch) {
            let undo = admin("POST", &format!("/weir/history/plans/{shop}"), r#"{"revision":1}"#);
            let Some(response) = self.send(isolate, "rollback", undo).await else { continue };
            // Rows are held until midnight, by the account. Isolates' clocks differ by a few seconds.
            let is_held = day_of(pushed_at - 5 * SECOND) == day_of(self.world.clock.now() + 5 * SECOND)
                && !self.world.chaos.has_troubled(Part::Meter, pushed_at);
            assert!(!is_held || response.status != 429, "the way back: {shop}: {}", text(&response));
        }
    }

    async fn act(&self, isolate: &Isolate) {
        let chaos = &self.world.chaos;
        let (number, sent_at) = (chaos.below(1 << 40), self.world.clock.now());
        let names = |count| Vec::from_iter((0..count).map(|name| format!("/p/{number}/{name}")));
        let (name, request) = match chaos.below(100) {
            0..20 => {
                let batch = number % BATCHES;
                if self
                    .send(isolate, "push", push(batch, number))
                    .await
                    .is_some_and(|answer| answer.status == 200)
                {
                    self.taken.borrow_mut().retain(|(other, _)| *other != batch);
                    self.taken.borrow_mut().push((batch, sent_at));
                }
                return;
            }
            20..26 => return self.roll_back(isolate).await,
            26..28 => return isolate.weir.run_cron().await,
            28..60 => (
                "purge",
                admin(
                    "POST",
                    "/invalidate",
                    &json!({ "urls": names(chaos.pick(&[1, 45, 200])) }).to_string(),
                ),
            ),
            60..70 => ("key", admin("POST", "/keys", r#"{"shop":"a.test"}"#)),
            70..85 => ("read", get(&format!("/api/config?shop=s{}.test", number % 50))),
            _ => (
                "heartbeat",
                request(
                    "POST",
                    "/api/heartbeat",
                    &[],
                    &json!({ "shop": "a.test", "version": number }).to_string(),
                ),
            ),
        };
        self.send(isolate, name, request).await;
    }
}

pub fn run(seed: u64) -> Answers {
    let mut cluster =
        weather::cluster(seed, &[("COLLECTIONS", r#"{"plans":{}}"#), ("HISTORY_REVISIONS", "1000")]);
    let world = cluster.world.clone();
    // A release keeps no account of this kind.
    world.deploy_over(None);
    world.database.count_indexes();
    (0..BATCHES).for_each(|batch| assert_eq!(cluster.send(0, push(batch, 0)).status, 200));
    let model = Rc::new(Model {
        world,
        day: Cell::default(),
        taken: RefCell::default(),
        answers: RefCell::default(),
    });
    weather::run(&mut cluster, seed, |isolate| {
        model.keep_count();
        // An isolate that cannot reach the Meter cannot learn of it, which docs/quotas.md says.
        if weather::is_calm(seed) && model.world.chaos.below(150) == 0 {
            model.let_others_take_the_rest();
        }
        let (model, own) = (model.clone(), isolate.clone());
        isolate.spawn(async move { model.act(&own).await });
    });
    model.keep_count();
    model.answers.take()
}
