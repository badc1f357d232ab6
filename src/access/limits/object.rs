use super::windows::Windows;
use crate::failure::Fault;
use crate::ports::ObjectStorage;
use crate::settings::Settings;
use crate::time::Millis;
use crate::usage::{BUFFER, Buffer};

/// A `Meter` object's logic. Its name says which of two jobs it has.
pub enum Meter {
    Usage(Box<Buffer>),
    Key(Windows),
}

impl Meter {
    pub fn load(name: &str, storage: &dyn ObjectStorage, now: Millis) -> Result<Self, Fault> {
        Ok(if name == BUFFER {
            Self::Usage(Box::new(Buffer::load(storage, now)?))
        } else {
            Self::Key(Windows::load(storage)?)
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
        match self {
            Self::Usage(buffer) => buffer.handle(message, storage, settings, now),
            Self::Key(windows) => windows.handle(message, storage, now),
        }
    }
}
