//! Stays awake a moment for a client that asks for one thing at a time, and without pause. Waking a
//! thread would take longer than a cached read. A client with a queue is better off if we sleep:
//! its requests and our replies then travel in batches.
//!
//! It holds a thread for at most [`SPIN_TIME`] at a time, and after spinning in vain not again
//! until a request comes that soon.

use std::io::ErrorKind;
use std::mem::MaybeUninit;
use std::time::{Duration, Instant};

use socket2::{SockRef, Socket};
use tokio::net::TcpStream;

const SPIN_TIME: Duration = Duration::from_micros(100);
/// After so many requests that each came alone, the client is taken to have no queue.
const ALONE: u32 = 32;

/// The default one never spins.
#[derive(Default)]
pub struct BusyPoller {
    socket: Option<Socket>,
    idle_since: Option<Instant>,
    /// Whether the last request came within [`SPIN_TIME`] of the reply before it.
    eager: bool,
    /// How many requests in a row have come with nothing else in flight.
    alone: u32,
}

impl BusyPoller {
    /// This takes a second file descriptor.
    pub fn on(stream: &TcpStream) -> Self {
        Self {
            socket: SockRef::from(stream).try_clone().ok(),
            ..Self::default()
        }
    }

    pub fn request_came(&mut self, now: impl FnOnce() -> Instant) {
        let Some(since) = self.idle_since.take() else {
            self.alone = 0;
            return;
        };
        (self.eager, self.alone) = (now() - since < SPIN_TIME, self.alone.saturating_add(1));
    }

    fn is_worthwhile(&self) -> bool {
        self.eager && self.alone >= ALONE
    }

    /// Call it when all is answered. It returns at once, or when there is something to read.
    pub fn spin(&mut self) {
        let (Some(socket), None) = (&self.socket, self.idle_since) else {
            return;
        };
        let since = *self.idle_since.insert(Instant::now());
        let is_silent = || {
            let peeked = socket.peek(&mut [MaybeUninit::uninit()]);
            peeked.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
        };
        while self.is_worthwhile() && since.elapsed() < SPIN_TIME && is_silent() {
            std::hint::spin_loop();
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn a_spin_ends_takes_no_byte_and_is_only_for_a_client_without_pause_or_queue() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let client = TcpStream::connect(listener.local_addr().unwrap()).await;
        let (mut client, mut server) = (client.unwrap(), listener.accept().await.unwrap().0);
        let mut poller = BusyPoller::on(&server);
        let ask_after = |poller: &mut BusyPoller, pause| {
            poller.spin();
            let since = poller.idle_since.unwrap();
            poller.request_came(|| since + pause);
            poller.is_worthwhile()
        };
        assert!((1..ALONE).all(|_| !ask_after(&mut poller, SPIN_TIME / 2)));
        assert!(ask_after(&mut poller, SPIN_TIME / 2));
        assert!(!ask_after(&mut poller, SPIN_TIME));
        assert!(ask_after(&mut poller, SPIN_TIME / 2));

        client.write_u8(7).await.unwrap();
        assert!(ask_after(&mut poller, SPIN_TIME / 2));
        assert_eq!(server.read_u8().await.unwrap(), 7);
        poller.request_came(Instant::now);
        assert!(!ask_after(&mut poller, SPIN_TIME / 2), "two came together");
    }
}
