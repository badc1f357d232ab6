//! A backend's bad days: rollbacks, kept labels, limited tokens, erasures, backups under writes, restores that
//! are cut and resumed, and merges. Its records are pushed, fetched over HTTP or rows in Postgres, and each
//! answer is checked against a plain model.

mod backend;
mod changes;
mod checks;
mod model;
mod restores;

use backend::Backend;
use model::{ALIASES, IDS, MAX_AGE, Source};
use weir::time::{DAY, SECOND};

use super::{Answers, weather};

pub fn run(seed: u64) -> Answers {
    let source = [Source::None, Source::Http, Source::Postgres][(seed % 3) as usize];
    let fields = match source {
        Source::None => "",
        Source::Http => r#""origin": "https://origin.test/things/{id}","#,
        Source::Postgres => r#""query": "QUERY $1", "upsert": "UPSERT $1 $2", "delete": "REMOVE $1","#,
    };
    let collections = format!(r#"{{"things": {{{fields} "max_age": {}}}}}"#, MAX_AGE / SECOND);
    let vars = [
        ("COLLECTIONS", &*collections),
        ("SHOPIFY_API_SECRET", "hush"),
        ("UNKNOWN_LOOKUPS_PER_MINUTE", "0"),
        ("ORIGIN_TIMEOUT", "14"),
        ("HISTORY_REVISIONS", "200"),
    ];
    let mut cluster = weather::cluster(seed, &vars);
    let world = cluster.world.clone();
    let backend = Backend::start(world.clone(), source);

    weather::run(&mut cluster, seed, |isolate| {
        let (own, backend) = (isolate.clone(), backend.clone());
        match world.chaos.below(100) {
            0..40 => backend.start_unless_busy(own, async |backend| changes::make_one(backend).await),
            40 => isolate.spawn(async move { own.weir.run_cron().await }),
            _ => {
                let name = world.chaos.pick(&[&IDS[..], &ALIASES].concat());
                isolate.spawn(async move { checks::read(&backend, &own, name).await });
            }
        }
    });
    for is_last in [false, true] {
        world.clock.advance(2 * DAY);
        assert!(!backend.is_busy(), "a change is still not acknowledged, with no fault left");
        if !is_last {
            backend.start_unless_busy(cluster.isolates[0].clone(), async |backend| {
                checks::everything(backend).await
            });
        }
    }
    backend.answers.take()
}
