//! Reads a socket in large pieces for rustls, which asks for 4 KiB at a time.

use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

const LARGEST_READ: usize = 64 << 10;

/// A stream whose reads are buffered. It has a buffer only while bytes keep coming, so an idle
/// connection costs nothing.
#[derive(Debug)]
pub struct Buffered<S> {
    stream: S,
    unread: BytesMut,
}

impl<S> Buffered<S> {
    /// Wraps `stream`. Writes pass straight through.
    pub fn new(stream: S) -> Self {
        Self {
            stream,
            unread: BytesMut::new(),
        }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Buffered<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { stream, unread } = self.get_mut();
        if unread.is_empty() {
            let mut room = std::mem::take(unread);
            room.reserve(LARGEST_READ);
            ready!(pin!(stream.read_buf(&mut room)).poll(context))?;
            *unread = room;
        }
        let len = unread.len().min(into.remaining());
        into.put_slice(&unread[..len]);
        unread.advance(len);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Buffered<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test]
    async fn small_reads_get_every_byte_in_order_and_a_silent_peer_costs_no_buffer() {
        let sent = Vec::from_iter((0..200_000u32).map(|n| (n % 251) as u8));
        let (mut far, near) = duplex(sent.len());
        far.write_all(&sent).await.unwrap();
        let (mut near, mut piece) = (Buffered::new(near), [0; 1000]);
        for expected in sent.chunks(piece.len()) {
            near.read_exact(&mut piece).await.unwrap();
            assert_eq!(piece, expected);
        }
        let context = &mut Context::from_waker(std::task::Waker::noop());
        assert!(pin!(near.read(&mut piece)).poll(context).is_pending());
        assert_eq!(near.unread.capacity(), 0);
        drop(far);
        assert_eq!(near.read(&mut piece).await.unwrap(), 0);
    }
}
