//! Notes every byte that arrives, so that a large reply on a slow link is not taken for silence.

use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, ReadBuf};

/// Reads `source`, and sets `heard` whenever that gives something.
pub(super) struct ActivityReader<'a, R> {
    pub(super) source: R,
    pub(super) heard: &'a AtomicBool,
}

impl<R: AsyncRead + Unpin> AsyncRead for ActivityReader<'_, R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.source).poll_read(context, buffer))?;
        self.heard.store(true, Ordering::Relaxed);
        Poll::Ready(Ok(()))
    }
}
