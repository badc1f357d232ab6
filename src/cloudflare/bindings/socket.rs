//! A TCP connection to Hyperdrive.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use worker::{Socket, worker_sys};

use crate::cloudflare::js::fault;
use crate::cloudflare::messages::stream::ignore_rejection;
use crate::ports::postgres::PostgresFault;

/// `worker`'s socket stays open when it is dropped.
pub struct Closer(worker_sys::Socket);

impl Drop for Closer {
    fn drop(&mut self) {
        if let Ok(closing) = self.0.close() {
            ignore_rejection(closing.into());
        }
    }
}

pub fn open(hyperdrive: &worker_sys::Hyperdrive) -> Result<(Socket, Closer), PostgresFault> {
    let broken = |error| PostgresFault::Broken(fault(error).to_string());
    let closer = Closer(hyperdrive.connect().map_err(broken)?);
    // `Socket::from` would panic where these fail.
    closer.0.readable().and(closer.0.writable()).map_err(broken)?;
    Ok((Socket::from(closer.0.clone()), closer))
}

/// Waits for the other side to hang up first, as libpq does. pgbouncer 1.18 crashes if the sender of a
/// cancel request leaves before it has been passed on.
pub struct KeptOpen(pub Socket);

impl AsyncRead for KeptOpen {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}

impl AsyncWrite for KeptOpen {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.poll_read(context, &mut ReadBuf::new(&mut [0]))
    }
}
