//! Layers, releases and a schema change under pushed and fetched configs, while storefronts read and report.
//! Every answer is what a plain model gives for the layers of the last 5 s, and all of it comes back from a backup.

mod changes;
mod fleet;
mod model;
mod visits;

use std::rc::Rc;

use fleet::{FETCHED, Fleet, SHOPS, name_of};
use serde_json::{Value, json};
use weir::http::Response;
use weir::time::MINUTE;

use super::{Answers, weather};
use crate::fakes::{Cluster, Isolate, admin, get, json, text};

impl Fleet {
    async fn act(&self, isolate: &Isolate) {
        let chaos = &self.world.chaos;
        let (action, shop) = (chaos.below(100), chaos.below(3 * FETCHED as u64) as usize);
        match action {
            0..45 => return drop(self.read(isolate, shop).await),
            45..60 => {
                self.visit(isolate, shop).await;
                return;
            }
            _ if self.is_busy.replace(true) => return,
            60..78 => self.change_layer(isolate).await,
            78..80 => self.roll_back(isolate).await,
            80 => self.toggle_schema(isolate).await,
            81..90 => self.change_own(isolate).await,
            90..92 => self.rush(isolate).await,
            _ => self.check_state(isolate).await,
        }
        self.is_busy.set(false);
    }

    /// Loses D1, and restores it a few rows at a time. No read meanwhile gets a value without its layers.
    fn lose_and_restore(&self, cluster: &mut Cluster) {
        let ask = |cluster: &Cluster, method, path: &str, body: Value| {
            let answer = cluster.send(0, admin(method, path, &body.to_string()));
            assert_eq!(answer.status, 200, "{}", text(&answer));
            json(&answer)
        };
        let rows_of = |part| {
            let (mut rows, mut after) = (Vec::new(), json!(""));
            while let Some(cursor) = after.as_str() {
                let page = ask(cluster, "GET", &format!("/weir/backup/{part}?after={cursor}"), Value::Null);
                rows.extend(page["rows"].as_array().unwrap().clone());
                after = page["next"].clone();
            }
            (part, rows)
        };
        let (parts, layers) = (["layers", "records"].map(rows_of), self.layers());
        let history =
            |cluster: &Cluster| ask(cluster, "GET", "/weir/layer-history/config/defaults", Value::Null);
        let (history_before, backup) = (history(cluster), "0".repeat(64));

        self.world.database.empty();
        (0..cluster.isolates.len()).for_each(|isolate| cluster.restart(isolate, 0));
        let own = json!({ "own": 0, "names": ["pro"] });
        self.owns.borrow_mut()[0].push(own.clone());
        ask(
            cluster,
            "POST",
            "/weir/restore",
            json!({ "backup": backup, "format": 1, "layerRows": parts[0].1.len() }),
        );
        let check = |shop: usize, own: &Value| {
            let answer = cluster.send(1, get(&format!("/api/config?shop={}", name_of(shop))));
            let expected = layers.public(&name_of(shop), own, self.world.clock.now());
            assert!(
                answer.status == 503 || json(&answer) == expected,
                "{}, and not {expected}",
                text(&answer)
            );
            answer.status
        };
        let mut done = json!(0);
        for (part, rows) in parts.iter().flat_map(|(part, rows)| rows.chunks(9).map(move |rows| (part, rows)))
        {
            self.count(&format!("{} in a restore", check(0, &own)));
            let body = json!({ "backup": backup, "done": done, "rows": rows });
            done = ask(cluster, "POST", &format!("/weir/restore/{part}"), body)["done"].clone();
            self.world.clock.advance(weather::PURGE_BOUND);
        }
        ask(cluster, "POST", "/weir/restore/finish", json!({ "backup": backup, "done": done }));
        self.world.clock.advance(weather::PURGE_BOUND);
        assert_eq!(history(cluster), history_before);
        for shop in FETCHED..3 * FETCHED {
            let own = self.owns.borrow()[shop].last().unwrap().clone();
            assert_eq!(check(shop, &own), 200);
        }
    }
}

pub fn run(seed: u64) -> Answers {
    let mut cluster = weather::cluster(seed, &[("UNKNOWN_LOOKUPS_PER_MINUTE", "0")]);
    let world = cluster.world.clone();
    let fleet = Rc::new(Fleet::new(world.clone(), weather::is_calm(seed) && !world.is_mid_deploy.get()));
    let known = Rc::downgrade(&fleet);
    *world.origin.borrow_mut() = Box::new(move |request| {
        let shop = (0..FETCHED).find(|shop| request.url.path().ends_with(&format!("/{}", name_of(*shop))));
        let Some((fleet, shop)) = known.upgrade().zip(shop) else { return Response::empty(404) };
        let own = fleet.owns.borrow()[shop].last().unwrap().clone();
        let names =
            Vec::from_iter(own["names"].as_array().unwrap().iter().map(|name| name.as_str().unwrap()));
        Response::of(200, "application/json", own.to_string()).with("x-cache-layers", names.join(", "))
    });
    let record = |shop: usize| json!({ "id": name_of(shop), "value": fleet.owns.borrow()[shop][0], "layers": ["basic"] });
    let batch = json!({ "records": Vec::from_iter((FETCHED..SHOPS).map(record)) });
    assert_eq!(cluster.send(0, admin("POST", "/records/config", &batch.to_string())).status, 200);

    weather::run(&mut cluster, seed, |isolate| {
        let (fleet, own) = (fleet.clone(), isolate.clone());
        // It outlives its isolate, which would otherwise take the admin's turn with it.
        world.clock.spawn(async move { fleet.act(&own).await });
    });
    world.clock.advance(MINUTE);
    fleet.lose_and_restore(&mut cluster);
    fleet.answers.take()
}
