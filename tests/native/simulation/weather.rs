//! What every scenario runs under: time that passes unevenly, faults, restarts and damage.

use std::pin::pin;
use std::sync::LazyLock;

use futures_util::future::{Either, select};
use weir::http::{Request, Response};
use weir::time::{DAY, HOUR, MINUTE, Millis, SECOND, day_of};

use crate::fakes::{Cluster, Isolate, MIDNIGHT, PARTS, Part, World, get, text};

pub const OPERATIONS_PER_SEED: u64 = 400;
pub const PURGE_BOUND: Millis = 5 * SECOND;
/// A call that was given up on may still take effect for this long.
pub const STRAGGLING: Millis = 13 * SECOND;
const ISOLATES: usize = 3;
const KV_BUDGET: u32 = 12;

/// A seed that is replayed alone prints each request and its answer.
static IS_TRACED: LazyLock<bool> = LazyLock::new(|| std::env::var("WEIR_SEED").is_ok());

/// Every fourth seed is calm, so that nothing can be put down to a fault.
pub fn is_calm(seed: u64) -> bool {
    seed.is_multiple_of(4)
}

pub fn cluster(seed: u64, vars: &[(&str, &str)]) -> Cluster {
    let budget = KV_BUDGET.to_string();
    let common = [("KV_DAILY_WRITES", &*budget), ("MEMORY_TTL", "30"), ("CONFIG_MAX_AGE", "120")];
    let cluster = Cluster::new(ISOLATES, &[&common, vars].concat(), MIDNIGHT - 4 * MINUTE, seed);
    cluster.world.chaos.latency.set(40);
    cluster.world.deploy_over(crate::fakes::Release::of_seed(seed));
    cluster.world.kv.quota.set(seed.is_multiple_of(5).then_some(5));
    cluster
}

/// Starts the seed's operations, each on a random isolate, and then lets everything settle.
pub fn run(cluster: &mut Cluster, seed: u64, start_one: impl Fn(&Isolate)) {
    let world = cluster.world.clone();
    for _ in 0..OPERATIONS_PER_SEED {
        if !is_calm(seed) {
            disturb(cluster);
        }
        start_one(&cluster.isolates[world.chaos.below(ISOLATES as u64) as usize]);
        let longest = match world.chaos.below(2000) {
            0 => 200 * DAY,
            1..5 => 10 * DAY,
            5..20 => 6 * HOUR,
            20..60 => 3 * MINUTE,
            60..500 => 4 * SECOND,
            _ => 200,
        };
        world.clock.advance(world.chaos.below(longest));
        let writes = world.kv.writes.borrow();
        assert!(writes.values().all(|writes| *writes <= KV_BUDGET), "budget: {writes:?}");
    }
    clear(&world);
    // A real quota does not come back during its day, so an isolate learns of that only with its next query.
    (0..ISOLATES).for_each(|isolate| drop(cluster.send(isolate, get("/api/health"))));
    world.clock.advance(10 * MINUTE);
}

fn clear(world: &World) {
    for part in PARTS {
        world.chaos.set_rate(part, 0.0);
    }
    world.objects.borrow().values().for_each(|object| object.storage.is_reserve_broken.set(false));
    world.database.0.execute("UPDATE purge_state SET d1_scarce_day = 0, objects_scarce_day = 0", []).unwrap();
}

fn disturb(cluster: &mut Cluster) {
    let world = cluster.world.clone();
    let chaos = &world.chaos;
    let flip = |bytes: &mut Vec<u8>| {
        if let Some(byte) = bytes.get_mut(chaos.below(200) as usize) {
            *byte ^= 0x10;
        }
    };
    match chaos.below(150) {
        0..4 => chaos.set_rate(chaos.pick(&PARTS), chaos.pick(&[0.1, 0.4, 1.0])),
        4..8 => clear(&world),
        8..10 => {
            cluster.restart(chaos.below(ISOLATES as u64) as usize, chaos.below(6000) as i64 - 3000);
        }
        10..16 => world.objects.borrow_mut().values_mut().for_each(|object| object.evict()),
        // Each KV value is damaged, or replaced by another key's.
        16 => {
            let mut previous = None;
            for version in world.kv.versions.borrow_mut().values_mut().flatten() {
                let mut damaged = version.value.to_vec();
                flip(&mut damaged);
                version.value = previous
                    .replace(version.value.clone())
                    .filter(|_| chaos.below(2) == 0)
                    .unwrap_or(damaged.into());
            }
        }
        17 => world
            .edge
            .borrow_mut()
            .values_mut()
            .for_each(|(value, _)| *value = value.slice(..value.len() / 2)),
        18 if chaos.below(4) == 0 => {
            if let Some(gate) = world.objects.borrow_mut().get_mut("0") {
                gate.storage.rows.borrow_mut().values_mut().for_each(|row| row.truncate(9));
                gate.evict();
            }
        }
        // D1 is the part that records depend on most, so it fails more often than the others.
        19..21 => chaos.set_rate(Part::D1, chaos.pick(&[0.1, 0.4])),
        // A quota is nearly spent, so optional work is left out.
        21 => {
            world.has_shed.set(true);
            let sql = format!(
                "UPDATE purge_state SET {} = ?1",
                chaos.pick(&["d1_scarce_day", "objects_scarce_day"])
            );
            world.database.0.execute(&sql, [day_of(world.clock.now())]).unwrap();
        }
        22 => damage_reserve(&world),
        _ => {}
    }
}

/// The reserve's storage fails or recovers, or some of its rows are damaged or swapped.
fn damage_reserve(world: &World) {
    let chaos = &world.chaos;
    for gate in world.objects.borrow_mut().values_mut() {
        gate.evict();
        gate.storage.is_reserve_broken.set(chaos.one_in(4));
        let mut previous = Vec::new();
        for (label, value) in gate.storage.reserve.borrow_mut().values_mut() {
            match chaos.below(6) {
                0 => label.truncate(5),
                1 => value.iter_mut().skip(chaos.below(200) as usize).take(1).for_each(|byte| *byte ^= 0x10),
                2 => std::mem::swap(value, &mut previous),
                _ => {}
            }
        }
    }
}

/// `None` if the request was cancelled on its way, as one in 50 is.
pub async fn send(world: &World, isolate: &Isolate, request: Request) -> Option<Response> {
    send_within(world, isolate, request, MINUTE).await
}

pub async fn send_within(
    world: &World,
    isolate: &Isolate,
    request: Request,
    bound: Millis,
) -> Option<Response> {
    let (is_cancelled, url) = (world.chaos.one_in(50), request.url.clone());
    let limit = if is_cancelled { world.chaos.below(150) } else { bound };
    let (method, sent_at) = (request.method.clone(), world.clock.now());
    let response = match select(pin!(isolate.weir.handle(request)), pin!(world.clock.sleep(limit))).await {
        Either::Left((response, _)) => Some(response),
        Either::Right(_) if is_cancelled => None,
        Either::Right(_) => panic!("bounded: {url} took over {bound} ms"),
    };
    if *IS_TRACED {
        let answer = response.as_ref().map(|response| format!("{} {}", kind_of(response), text(response)));
        println!(
            "{sent_at}..{} {method} {url}: {}",
            world.clock.now(),
            answer.as_deref().unwrap_or("cancelled")
        );
    }
    response
}

/// Its `X-Cache` and tier, or its status if that is not 200.
pub fn kind_of(response: &Response) -> String {
    let header = |name| response.headers.get(name).unwrap_or_default();
    if response.status == 200 {
        format!("{} {}", header("x-cache"), header("x-cache-tier"))
    } else {
        response.status.to_string()
    }
}

pub fn is_unchecked(response: &Response) -> bool {
    response.headers.get("cache-status").is_some_and(|status| status.ends_with("purges-unchecked"))
}
