//! Rate limits across isolates, under any pattern of traffic.

use proptest::collection::vec;
use proptest::prelude::*;
use weir::time::{DAY, MINUTE};

use crate::fakes::{Cluster, MIDNIGHT, admin, get, json};
use crate::parsers::seeded;

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn no_window_is_passed_and_nothing_is_refused_under_nine_tenths(
        plan in prop_oneof![Just("free"), Just("paid")],
        per_minute in 1u64..150,
        per_day in 1u64..900,
        bursts in vec((0usize..6, 1u32..40, prop_oneof![8 => 0u64..8000, 2 => 0u64..90_000, 1 => 0..DAY / 2]), 1..60),
    ) {
        let cluster = Cluster::new(6, &[("PLAN", plan)], MIDNIGHT, 1);
        let limits = format!(r#"{{"shop":"a.test","rateLimitPerMinute":{per_minute},"rateLimitPerDay":{per_day}}}"#);
        let key = json(&cluster.send(0, admin("POST", "/keys", &limits)));
        let path = format!("/api/config?shop=a.test&key={}", key["publicKey"].as_str().unwrap());
        let mut admitted = Vec::new();
        for (isolate, requests, pause) in bursts {
            for _ in 0..requests {
                let (status, now) = (cluster.send(isolate, get(&path)).status, cluster.world.clock.now());
                admitted.extend((status == 200).then_some(now));
                let within = |span| admitted.iter().filter(|at| **at + span > now).count() as u64;
                prop_assert!(within(MINUTE) <= per_minute && within(DAY) <= per_day);
                // A request may count for the rest of its loan's 5 s and of its 240th of the window.
                let is_near = |span, limit| 10 * within(span + 5000 + span / 240) >= 9 * limit;
                prop_assert!(status == 200 || (status == 429 && (is_near(MINUTE, per_minute) || is_near(DAY, per_day))));
            }
            cluster.world.clock.advance(pause);
        }
    }
}
