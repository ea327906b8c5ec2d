//! A writer that was stopped, or whose machine slept, sends nothing that it had queued before.
//!
//! Its lease was checked when each change was queued, and another writer may have taken over since.
//! So the clock is read again before every system call that sends. After a pause that has outlasted
//! the lease the connection ends, and the next one begins by reading the claim.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::AsyncWrite;

use super::lease::{Lease, Timestamp};

/// The driver runs four times a second. A lease that expires without such a gap has a slow server,
/// which a new connection would not help.
const PAUSE: Duration = Duration::from_secs(1);

pub struct PauseCheck<W> {
    pub sink: W,
    lease: Option<Arc<Lease>>,
    last_check: Timestamp,
}

impl<W> PauseCheck<W> {
    pub fn new(sink: W, lease: Option<Arc<Lease>>) -> Self {
        Self {
            sink,
            lease,
            last_check: Timestamp::now(),
        }
    }

    /// Call it whenever the driver runs.
    pub fn check(&mut self) -> io::Result<()> {
        let Some(lease) = &self.lease else {
            return Ok(());
        };
        let now = Timestamp::now();
        if self.last_check.age() >= PAUSE && lease.has_expired() {
            return Err(io::Error::other(
                "this program was paused, and must check that it is still the writer",
            ));
        }
        self.last_check = now;
        Ok(())
    }

    /// Whether the machine has been suspended since the last check that passed. Its kernel may
    /// then still hold requests from before.
    pub fn has_slept(&self) -> bool {
        self.lease.is_some() && self.last_check.time_asleep() >= PAUSE
    }
}

impl<W: AsyncWrite + Unpin> AsyncWrite for PauseCheck<W> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, data: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        self.check()?;
        Pin::new(&mut self.sink).poll_write_vectored(cx, slices)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.sink).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.sink).poll_shutdown(cx)
    }
}
