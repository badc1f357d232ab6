//! Builds the services that one isolate holds.

use std::rc::Rc;

use crate::access::{Access, KeyAdmin};
use crate::api::ROUTES;
use crate::api::public::admission::Admission;
use crate::api::public::shortcuts::Shortcuts;
use crate::api::shared::route::{self, Handler};
use crate::api::shared::services::{HealthChecks, Services};
use crate::cache::Memory;
use crate::gate::GateClient;
use crate::origins::{Notices, Origins};
use crate::pages::{Pages, SitePurges};
use crate::ports::Ports;
use crate::purge::{Purges, RenewAhead, SharedTagCache};
use crate::records::backup::Restorer;
use crate::records::layers::{self, Merger};
use crate::records::postgres::Client;
use crate::records::shops::States;
use crate::records::write::{Eraser, Reach, Writer};
use crate::records::{Heartbeats, LargeValues, Waterfall};
use crate::settings::Settings;
use crate::stores::Backends;
use crate::usage::{Ledger, Reporter};

/// Everything that one isolate holds.
pub struct Weir {
    pub(super) services: Services,
}

impl Weir {
    pub fn new(ports: Ports, settings: Settings) -> Self {
        let memory = Rc::new(Memory::new(&settings));
        let tag_cache = SharedTagCache::default();
        let backends = Rc::new(Backends::new(ports, settings, tag_cache.clone()));
        for problem in &backends.settings.problems {
            backends.warn("bad-setting", &problem.0);
        }
        let purges = Rc::new(Purges::new(backends.clone(), tag_cache));
        let gate = Rc::new(GateClient::new(backends.clone(), purges.clone()));
        let renew_ahead = Rc::new(RenewAhead::new(backends.clone(), purges.clone()));
        let reporter = Rc::new(Reporter::new(backends.clone(), |backends, verdict| {
            Box::pin(layers::change::take_back(backends, verdict))
        }));
        let merger = Rc::new(Merger::new(backends.clone()));
        let key_admin = Rc::new(KeyAdmin::new(backends.clone()));
        let large = Rc::new(LargeValues::new(backends.clone()));
        let notices = Rc::new(Notices::new(backends.clone()));
        let origins = Rc::new(Origins::new(backends.clone(), notices.clone()));
        let site_purges = Rc::new(SitePurges::new(backends.clone(), notices.clone()));
        let postgres = Rc::new(Client::new(backends.clone()));
        let waterfall = Waterfall::new(
            origins.clone(),
            purges.clone(),
            memory.clone(),
            gate.clone(),
            large.clone(),
            postgres.clone(),
        );
        let waterfall = Rc::new(waterfall);
        let access = Rc::new(Access::new(backends.clone(), purges.clone()));
        let reach = Rc::new(Reach::new(backends.clone(), waterfall.clone()));
        let states =
            Rc::new(States::new(backends.clone(), reporter.clone(), waterfall.clone(), merger.clone()));
        let services = Services {
            heartbeats: Heartbeats::new(
                backends.clone(),
                reporter.clone(),
                waterfall.clone(),
                merger.clone(),
            ),
            ledger: Ledger::new(backends.clone(), reporter.clone()),
            writer: Writer::new(backends.clone(), large.clone(), reach.clone(), postgres.clone()),
            restorer: Restorer::new(backends.clone(), large.clone()),
            pages: Pages::new(origins.clone(), purges.clone(), memory, gate.clone(), site_purges),
            eraser: Eraser::new(backends.clone(), key_admin.clone(), states.clone(), large.clone()),
            admission: Admission::new(backends.clone(), access.clone(), waterfall.clone(), reporter.clone()),
            shortcuts: Shortcuts::new(purges.clone(), reporter.clone()),
            is_own_path: |request, prefix| route::find(ROUTES, request, prefix).is_some(),
            record_at: |request, settings| {
                let matched = route::find(ROUTES, request, &settings.api_prefix)?;
                let Handler::Read(name) = matched.route?.handler else { return None };
                Some(name(settings, request, &matched.values).map(|read| read.wanted))
            },
            health: HealthChecks::new(postgres.clone()),
            backends,
            renew_ahead,
            gate,
            reporter,
            notices,
            origins,
            key_admin,
            large,
            postgres,
            waterfall,
            merger,
            states,
            reach,
            access,
        };
        Self { services }
    }
}
