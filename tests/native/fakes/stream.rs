use async_trait::async_trait;
use bytes::Bytes;
use futures_channel::oneshot::Receiver;
use weir::failure::Fault;
use weir::http::{Body, ByteStream};
use weir::time::Millis;

/// What a message declares so that its small body takes the way of a value too large for D1.
pub const LARGE: &str = "2000000";

/// A stream of one chunk.
pub struct Chunk(pub Option<Bytes>);

pub fn streamed(bytes: impl Into<Bytes>) -> Body {
    Body::Stream(Box::new(Chunk(Some(bytes.into()))))
}

#[async_trait(?Send)]
impl ByteStream for Chunk {
    async fn read_into(&mut self, buffer: &mut Vec<u8>, _enough: usize) -> Result<bool, Fault> {
        Ok(self.0.take().inspect(|bytes| buffer.extend(bytes)).is_some())
    }

    fn tee(&mut self) -> Result<Box<dyn ByteStream>, Fault> {
        Ok(Box::new(Self(self.0.clone())))
    }

    /// It is never silent.
    fn fail_if_silent(&mut self, _patience: Millis, _length: Option<u64>) -> Result<(), Fault> {
        Ok(())
    }
}

/// A body that arrives only once `release` does. Its message must declare its length.
pub fn held_back(bytes: impl Into<Bytes>, release: Receiver<()>) -> Body {
    Body::Stream(Box::new(HeldBack(Chunk(Some(bytes.into())), release)))
}

struct HeldBack(Chunk, Receiver<()>);

#[async_trait(?Send)]
impl ByteStream for HeldBack {
    async fn read_into(&mut self, buffer: &mut Vec<u8>, enough: usize) -> Result<bool, Fault> {
        _ = (&mut self.1).await;
        self.0.read_into(buffer, enough).await
    }

    fn tee(&mut self) -> Result<Box<dyn ByteStream>, Fault> {
        Err(Fault::of("a body that is held back cannot be copied"))
    }

    fn fail_if_silent(&mut self, _patience: Millis, _length: Option<u64>) -> Result<(), Fault> {
        Err(Fault::of("a body that is held back is a client's, and only an origin's is watched"))
    }
}
