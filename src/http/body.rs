use std::any::Any;

use async_trait::async_trait;
use bytes::Bytes;

use crate::failure::Fault;
use crate::time::Millis;

/// Bytes still on their way. One that is only passed on is never copied into Wasm memory.
/// Dropping it cancels the rest.
#[async_trait(?Send)]
pub trait ByteStream: Any {
    /// Appends the next chunk, and says whether there was one. It waits for no more than `enough` bytes.
    async fn read_into(&mut self, buffer: &mut Vec<u8>, enough: usize) -> Result<bool, Fault>;
    /// A second stream of the same bytes. Only for a stream that nobody has read from.
    fn tee(&mut self) -> Result<Box<dyn ByteStream>, Fault>;
    /// Makes the stream fail, and hang up, once a read has waited `patience` for any byte. `length` is the
    /// declared one. Only for a stream that nobody has read from.
    fn fail_if_silent(&mut self, patience: Millis, length: Option<u64>) -> Result<(), Fault>;
}

#[derive(Default)]
pub enum Body {
    #[default]
    Empty,
    Bytes(Bytes),
    Stream(Box<dyn ByteStream>),
    /// An upgraded connection, which only the platform can handle.
    Socket(Box<dyn Any>),
}

#[derive(Debug)]
pub enum ReadFailure {
    TooLong,
    /// The reader had no memory to spare for more of it.
    NoRoom,
    CutShort(Fault),
}

impl Body {
    pub fn tee(&mut self) -> Result<Self, Fault> {
        Ok(match self {
            Self::Empty | Self::Socket(_) => Self::Empty,
            Self::Bytes(bytes) => Self::Bytes(bytes.clone()),
            Self::Stream(stream) => Self::Stream(stream.tee()?),
        })
    }

    /// See `ByteStream::fail_if_silent`. Any other body has arrived already.
    pub fn fail_if_silent(&mut self, patience: Millis, length: Option<u64>) -> Result<(), Fault> {
        if let Self::Stream(stream) = self { stream.fail_if_silent(patience, length) } else { Ok(()) }
    }

    /// At least its first `length` bytes if it has so many, which it keeps for its reader.
    pub async fn peek(&mut self, length: usize) -> Result<Bytes, Fault> {
        match self.tee()? {
            Self::Bytes(bytes) => Ok(bytes),
            Self::Empty | Self::Socket(_) => Ok(Bytes::new()),
            Self::Stream(mut stream) => {
                let mut start = Vec::new();
                while start.len() < length && stream.read_into(&mut start, length).await? {}
                Ok(start.into())
            }
        }
    }

    /// Reads to the end, and gives up as soon as `declared` or the bytes so far pass `limit`.
    pub async fn read(self, declared: Option<u64>, limit: usize) -> Result<Bytes, ReadFailure> {
        self.read_while(declared, limit, |_| true).await
    }

    /// The same, asking `has_room` about the buffer's size before each chunk.
    pub async fn read_while(
        self,
        declared: Option<u64>,
        limit: usize,
        mut has_room: impl FnMut(usize) -> bool,
    ) -> Result<Bytes, ReadFailure> {
        if declared.is_some_and(|length| length > limit as u64) {
            return Err(ReadFailure::TooLong);
        }
        let bytes = match self {
            Self::Empty | Self::Socket(_) => Bytes::new(),
            Self::Bytes(bytes) => bytes,
            Self::Stream(mut stream) => {
                let mut buffer = Vec::with_capacity(declared.unwrap_or(0) as usize);
                while buffer.len() <= limit {
                    if !has_room(buffer.capacity()) {
                        return Err(ReadFailure::NoRoom);
                    }
                    if !stream.read_into(&mut buffer, usize::MAX).await.map_err(ReadFailure::CutShort)? {
                        break;
                    }
                }
                // The memory tier weighs a body by its length, so it must hold no spare capacity.
                buffer.into_boxed_slice().into()
            }
        };
        match declared {
            _ if bytes.len() > limit => Err(ReadFailure::TooLong),
            Some(length) if (bytes.len() as u64) < length => {
                Err(ReadFailure::CutShort(Fault::of("shorter than its Content-Length")))
            }
            _ => Ok(bytes),
        }
    }
}
