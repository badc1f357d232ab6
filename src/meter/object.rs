//! A `Meter` object, whose name says which of two jobs it has.

use super::shared::SharedMeter;
use crate::access::limits::protocol::Call;
use crate::access::limits::windows::Windows;
use crate::failure::Fault;
use crate::json;
use crate::ports::ObjectStorage;
use crate::settings::Settings;
use crate::stores::SHARED_METER;
use crate::time::Millis;

const WINDOWS_ROW: &str = "windows:1";

pub enum Meter {
    Shared(Box<SharedMeter>),
    OfOneKey(Windows),
}

impl Meter {
    pub fn load(name: &str, storage: &dyn ObjectStorage, now: Millis) -> Result<Self, Fault> {
        Ok(if name == SHARED_METER {
            Self::Shared(Box::new(SharedMeter::load(storage, now)?))
        } else {
            Self::OfOneKey(storage.get_json(WINDOWS_ROW)?.unwrap_or_default())
        })
    }

    /// After an error, load the Meter again: its memory may be ahead of its storage.
    pub fn handle(
        &mut self,
        message: &str,
        storage: &dyn ObjectStorage,
        settings: &Settings,
        now: Millis,
    ) -> Result<String, Fault> {
        let windows = match self {
            Self::Shared(shared) => return shared.handle(message, storage, settings, now),
            Self::OfOneKey(windows) => windows,
        };
        match serde_json::from_str(message).map_err(Fault::of)? {
            Call::Spend(spend) => {
                let decision = windows.spend(&spend, now);
                if decision.is_admitted || spend.repay.is_some() {
                    storage.put_json(WINDOWS_ROW, windows)?;
                }
                return Ok(json::to_string(&decision));
            }
            Call::Copy {} => return Ok(json::to_string(windows)),
            Call::Refund(at) => {
                windows.refund(at);
                storage.put_json(WINDOWS_ROW, windows)?;
            }
            Call::Reset => {
                windows.reset();
                storage.delete(WINDOWS_ROW)?;
            }
        }
        Ok(json::to_string(&()))
    }
}
