//! The services that handlers call.

use std::cell::Cell;
use std::rc::Rc;

use super::error::Answer;
use crate::access::{Access, KeyAdmin};
use crate::api::public::admission::Admission;
use crate::api::public::shortcuts::Shortcuts;
use crate::backoff::Backoff;
use crate::gate::GateClient;
use crate::http::Request;
use crate::origins::{Notices, Origins};
use crate::pages::Pages;
use crate::purge::RenewAhead;
use crate::records::backup::Restorer;
use crate::records::layers::Merger;
use crate::records::postgres::Client;
use crate::records::postgres::health::PostgresHealth;
use crate::records::shops::States;
use crate::records::write::{Eraser, Reach, Writer};
use crate::records::{Heartbeats, LargeValues, Wanted, Waterfall};
use crate::settings::Settings;
use crate::stores::{Backends, Restoring};
use crate::time::Millis;
use crate::usage::{Ledger, Reporter};

/// What lives as long as an isolate. `app/wiring.rs` builds it.
pub struct Services {
    pub backends: Rc<Backends>,
    pub renew_ahead: Rc<RenewAhead>,
    pub gate: Rc<GateClient>,
    pub reporter: Rc<Reporter>,
    pub notices: Rc<Notices>,
    pub origins: Rc<Origins>,
    pub ledger: Ledger,
    pub key_admin: Rc<KeyAdmin>,
    pub pages: Pages,
    pub large: Rc<LargeValues>,
    pub postgres: Rc<Client>,
    pub waterfall: Rc<Waterfall>,
    pub merger: Rc<Merger>,
    pub heartbeats: Heartbeats,
    pub states: Rc<States>,
    pub reach: Rc<Reach>,
    pub writer: Writer,
    pub restorer: Restorer,
    pub eraser: Eraser,
    pub access: Rc<Access>,
    pub admission: Admission,
    pub shortcuts: Shortcuts,
    pub health: HealthChecks,
    /// Whether a request's path is one of Weir's own, under this prefix.
    /// The self-test needs it, and cannot import the table of routes, which imports the self-test.
    pub is_own_path: fn(&Request, &str) -> bool,
    /// The record that a request reads, if it is for such a route. With it, a purge of a URL can reach a record.
    pub record_at: fn(&Request, &Settings) -> Option<Answer<Wanted>>,
}

/// What the health route remembers, so that asking it often does not load D1 or Postgres.
pub struct HealthChecks {
    /// When D1 was last seen to have its tables.
    pub migrated_at: Cell<Option<Millis>>,
    /// Whether a restore was unfinished then.
    pub restoring: Cell<Restoring>,
    /// Holds while the Meter's last answer will do.
    pub meter_asked: Cell<Backoff>,
    pub postgres: PostgresHealth,
}

impl HealthChecks {
    pub fn new(client: Rc<Client>) -> Self {
        Self {
            migrated_at: Cell::new(None),
            restoring: Cell::default(),
            meter_asked: Cell::default(),
            postgres: PostgresHealth::new(client),
        }
    }
}
