//! A fleet whose storefronts read and report while a guarded release is out. The tests and the benchmark share this.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use serde::Deserialize;
use serde_json::json;
use weir::fleet::{Ballot, Client, Edition, Trial, shop_key};
use weir::time::{DAY, HOUR, Millis};

use crate::fakes::{Cluster, MIDNIGHT, admin, get, json, request};

const ISOLATES: usize = 30;
const BACKGROUND: f64 = 0.1;

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Setup {
    pub shops: u32,
    pub visits_a_day: u64,
    pub hours: u64,
    pub percent: u32,
    /// Whether the background is a tenth of the shops that always fail, or else a tenth of all visits.
    pub is_background_by_shop: bool,
    /// The part of the shops that the release breaks.
    pub breaks: f64,
}

/// What became of a release.
#[derive(Default, serde::Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Outcome {
    pub taken_back_after: Option<Millis>,
    /// The shops that had a visitor who got it, and those of them that it broke.
    pub reached: usize,
    pub broken: usize,
}

struct Visit {
    after: Millis,
    shop: u32,
    address: Ipv4Addr,
    fails_anyway: bool,
    fails_with_release: bool,
}

/// Shops have a long tail, and each visit comes from an address of its own.
fn visits(setup: Setup, seed: u64) -> impl Iterator<Item = Visit> {
    let mut random = fastrand::Rng::with_seed(seed);
    let traits =
        Vec::from_iter((0..=setup.shops).map(|_| (random.f64() < BACKGROUND, random.f64() < setup.breaks)));
    (0..setup.visits_a_day * setup.hours * HOUR / DAY).map(move |place| {
        let shop = f64::from(setup.shops + 1).powf(random.f64()) as u32;
        let (is_broken, fails_with_release) = traits[shop as usize];
        Visit {
            after: place * DAY / setup.visits_a_day,
            shop,
            address: Ipv4Addr::from_bits(random.u32(1 << 24..100 << 24)),
            fails_anyway: if setup.is_background_by_shop { is_broken } else { random.f64() < BACKGROUND },
            fails_with_release,
        }
    })
}

/// Each seed has other shops, and so another sample of them in the release.
fn name(shop: u32, seed: u64) -> String {
    format!("s{shop}-{seed}.test")
}

/// Plays it on the whole Worker, without cron.
pub fn play(setup: Setup, seed: u64) -> Outcome {
    let cluster = Cluster::new(
        ISOLATES,
        &[("CONFIG_ORIGIN_URL", ""), ("UNKNOWN_LOOKUPS_PER_MINUTE", "0")],
        MIDNIGHT - HOUR,
        seed,
    );
    let (clock, change) = (&cluster.world.clock, |request| assert_eq!(cluster.send(0, request).status, 200));
    let visited = Vec::from_iter(BTreeSet::from_iter(visits(setup, seed).map(|visit| visit.shop)));
    for batch in visited.chunks(1000) {
        let records =
            Vec::from_iter(batch.iter().map(|shop| json!({ "id": name(*shop, seed), "value": {} })));
        change(admin("POST", "/records/config", &json!({ "records": records }).to_string()));
    }
    change(admin("PUT", "/weir/layers/config/defaults", r#"{"new":false}"#));
    clock.advance(MIDNIGHT + 8 * HOUR - clock.now());
    let path = format!("/weir/layers/config/defaults?percent={}&guard=true", setup.percent);
    change(admin("PUT", &path, r#"{"new":true}"#));

    let (began_at, mut reached, mut broken) = (clock.now(), BTreeSet::new(), BTreeSet::new());
    let taken_back_at =
        || cluster.world.database.texts("SELECT CAST(at AS TEXT) FROM layers WHERE author = 'guard'").pop();
    for visit in visits(setup, seed) {
        clock.advance((began_at + visit.after).saturating_sub(clock.now()));
        let (shop, isolate) = (name(visit.shop, seed), cluster.world.chaos.below(ISOLATES as u64) as usize);
        let read = cluster.send(isolate, get(&format!("/api/config?shop={shop}")));
        let is_new = json(&read)["new"] == true;
        // An isolate may serve it for 5 s more.
        if !is_new && taken_back_at().is_some() {
            break;
        }
        reached.extend(is_new.then_some(visit.shop));
        broken.extend((is_new && visit.fails_with_release).then_some(visit.shop));
        let error = (visit.fails_anyway || (is_new && visit.fails_with_release)).then_some("TypeError");
        let body =
            json!({ "shop": shop, "weir": { "etag": read.headers.get("etag"), "error": error } }).to_string();
        let address = visit.address.to_string();
        assert_eq!(
            cluster
                .send(isolate, request("POST", "/api/heartbeat", &[("cf-connecting-ip", &address)], &body))
                .status,
            200
        );
    }
    let taken_back_after = taken_back_at().map(|at| at.parse::<Millis>().unwrap() - began_at);
    Outcome { taken_back_after, reached: reached.len(), broken: broken.len() }
}

/// Plays it on the guard's ballot alone, which is judged after each vote that counts against the release. That is fast
/// enough for thousands of releases. It says only when the release was taken back.
pub fn play_ballot(setup: Setup, seed: u64) -> Outcome {
    let (mut ballot, mut last) = (Ballot::default(), vec![None; setup.shops as usize + 1]);
    let share = weir::layers::Share::parse(&setup.percent.to_string()).unwrap();
    let verdict = visits(setup, seed).find(|visit| {
        let shop = name(visit.shop, seed);
        let is_in = share.includes("defaults", &shop);
        let has_failed = visit.fails_anyway || (is_in && visit.fails_with_release);
        let trial = Trial::new(
            Edition::new("", "", None),
            Client::of(Some(visit.address.into())),
            has_failed.then(String::new),
            0,
        );
        ballot.cast(&shop_key(&shop), is_in, &trial);
        // Only an error with the release, or a success without it, can bring the verdict nearer.
        last[visit.shop as usize].replace(has_failed) != Some(has_failed)
            && has_failed == is_in
            && ballot.judge().is_some()
    });
    Outcome { taken_back_after: verdict.map(|visit| visit.after), ..Outcome::default() }
}
