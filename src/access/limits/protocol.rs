//! What is said to the Meter that keeps a key's windows. It may run another release for a while.

use serde::{Deserialize, Serialize};

use super::windows::{Decision, Spend, Windows};
use crate::time::Millis;
use crate::usage::protocol::{Advance, Receipt, Report};

/// To a key's own Meter, which is named by its public key.
#[derive(Serialize, Deserialize)]
pub enum Call {
    /// Gives `Decision`.
    Spend(Spend),
    Reset,
    /// Takes back the request that was charged at this moment. Release 0.1.0 names no such moment.
    Refund(Millis),
    /// Gives `Windows`. No release knows this call.
    Copy {},
}

/// To the shared Meter. No release knows these calls.
#[derive(Serialize, Deserialize)]
pub enum SharedCall {
    /// Gives `Charged`.
    Spend(Box<Charge>),
    Reset {
        key: String,
    },
    Refund {
        key: String,
        at: Millis,
        /// The reporter and number of the advance that goes with it.
        advance: Option<(String, u64)>,
    },
}

/// A request of a key's, with the isolate's report riding along.
#[derive(Serialize, Deserialize)]
pub struct Charge {
    pub spend: Spend,
    /// When the key was made.
    pub created_at: Millis,
    /// What the key's own Meter has, if the shared one has asked for that.
    pub own_windows: Option<Windows>,
    pub report: Option<Report>,
    pub advance: Advance,
}

#[derive(Serialize, Deserialize)]
pub struct Charged {
    /// `None` asks for the charge again, with `own_windows`.
    pub decision: Option<Decision>,
    /// Whether the buffer has counted the request as usage, ahead of its report.
    pub is_advanced: bool,
    pub receipt: Receipt,
}
