//! The releases that an isolate or object may still be running.
//!
//! An object may run the other release's code for 300 s after a deploy. A message that has been
//! through a release's types has lost whatever that release does not know, in either direction.

use serde::Serialize;
use serde::de::DeserializeOwned;
use weir::failure::Fault;
use weir::ports::ObjectClass;

use super::{released_protocol, released_protocol_071718b};

/// A released commit. Both of these call themselves 0.1.0.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Release {
    /// Commit de600b7.
    First,
    /// Commit 071718b.
    Second,
}

/// Gives a message as it is after a release has read and written it.
pub type Filter = fn(&str) -> Result<String, Fault>;

impl Release {
    pub const ALL: [Self; 2] = [Self::First, Self::Second];

    /// The release that a seed of the simulation is deployed over. Each gets one seed in seven.
    pub fn of_seed(seed: u64) -> Option<Self> {
        Self::ALL.get((seed % 7) as usize).copied()
    }

    /// The call as this release would send it, and the filter for its reply. An error if it cannot read the call.
    pub fn narrow(self, class: ObjectClass, name: &str, message: &str) -> Result<(String, Filter), Fault> {
        match self {
            Self::First => released_protocol::narrow(class, name, message),
            Self::Second => released_protocol_071718b::narrow(class, name, message),
        }
    }
}

pub fn read<T: DeserializeOwned>(message: &str) -> Result<T, Fault> {
    serde_json::from_str(message).map_err(|error| Fault::from_platform(error.to_string()))
}

pub fn through<T: Serialize + DeserializeOwned>(message: &str) -> Result<String, Fault> {
    Ok(serde_json::to_string(&read::<T>(message)?).unwrap())
}

/// Declares types that can be read from JSON and written to it.
macro_rules! messages {
    ($($item:item)*) => { $(#[derive(Serialize, Deserialize)] $item)* };
}
pub(super) use messages;
