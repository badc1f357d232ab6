//! The layers for an isolate that D1 has never answered.

use std::rc::Rc;

use super::backends::{Backends, SHARED_METER};
use crate::backoff::Backoff;
use crate::layers::{Call, Layers};
use crate::ports::ObjectClass;
use crate::time::{Millis, SECOND};

/// With both stores down, readers must not all wait for the second too.
const METER_PAUSE: Millis = 10 * SECOND;

impl Backends {
    /// The layers as they were last known, here or else to the shared Meter. `None` if neither can say.
    pub async fn last_layers(&self) -> Option<Rc<Layers>> {
        if self.layers.get().is_none() && !self.layers.meter_failed.get().holds(self.now()) {
            // Boxed, so that the future of every memory hit need not have room for the call.
            match Box::pin(self.call(ObjectClass::Meter, SHARED_METER, &Call::Layers)).await {
                Ok(layers) => self.layers.fall_back_on(layers),
                Err(_) => self.layers.meter_failed.set(Backoff::of(METER_PAUSE, self.now())),
            }
        }
        self.layers.get()
    }
}
