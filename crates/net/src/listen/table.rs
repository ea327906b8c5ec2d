//! The open connections, and which of them gives way. A newcomer is never turned away, so idle
//! connections cannot lock clients out; and those that do real work can be protected.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;

/// Time for an evicted connection to close, after the system has refused a new one.
const PAUSE: Duration = Duration::from_millis(10);

/// Keeps the number of connections within a limit.
#[derive(Debug)]
pub struct ConnectionTable {
    most: usize,
    most_protected: usize,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    next: u64,
    /// By age.
    open: BTreeMap<u64, CancellationToken>,
    /// Those that have yet to show that they are clients.
    unconfirmed: BTreeSet<u64>,
    protected: VecDeque<u64>,
}

/// One connection's place, given up when this is dropped.
#[derive(Debug)]
pub struct Slot {
    table: Arc<ConnectionTable>,
    number: u64,
    evicted: CancellationToken,
}

impl ConnectionTable {
    /// Room for `most` connections, of which `most_protected` can be protected.
    pub fn new(most: usize, most_protected: usize) -> Arc<Self> {
        Arc::new(Self {
            most,
            most_protected,
            state: Mutex::default(),
        })
    }

    /// The number of slots taken.
    pub fn occupied(&self) -> usize {
        self.state.lock().open.len()
    }

    /// The next connection, not yet admitted. If the system refuses one, as it does when file
    /// descriptors run out, another gives way. Cancel safe.
    pub async fn accept(&self, listener: &TcpListener) -> (TcpStream, SocketAddr) {
        loop {
            match listener.accept().await {
                Ok(accepted) => return accepted,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    tracing::warn!(
                        "cannot accept a connection: {error}; raise `ulimit -n` if it is low"
                    );
                    self.make_room();
                    tokio::time::sleep(PAUSE).await;
                }
            }
        }
    }

    /// Admits a newcomer, making room if there is none.
    pub fn admit(self: &Arc<Self>) -> Slot {
        if self.occupied() >= self.most {
            self.make_room();
        }
        let (mut state, evicted) = (self.state.lock(), CancellationToken::new());
        let number = state.next;
        state.next += 1;
        state.unconfirmed.insert(number);
        state.open.insert(number, evicted.clone());
        Slot {
            table: self.clone(),
            number,
            evicted,
        }
    }

    /// Evicts the oldest unconfirmed connection. While those are few, and may all be clients that
    /// have only just come, it evicts the oldest connection that is not protected.
    fn make_room(&self) {
        let mut state = self.state.lock();
        let oldest = state
            .open
            .keys()
            .copied()
            .find(|number| !state.protected.contains(number));
        let crowded = state.unconfirmed.len() > self.most / 8;
        let first_unconfirmed = state.unconfirmed.first().copied().filter(|_| crowded);
        state.evict(first_unconfirmed.or(oldest));
    }
}

impl State {
    fn evict(&mut self, number: Option<u64>) {
        let Some(number) = number else { return };
        self.unconfirmed.remove(&number);
        if let Some(evicted) = self.open.remove(&number) {
            evicted.cancel();
        }
    }
}

impl Slot {
    /// Notes that the peer has finished its handshake or a request. Unconfirmed ones then go before it.
    pub fn confirm(&self) {
        self.table.state.lock().unconfirmed.remove(&self.number);
    }

    /// Starts or ends protection. With too many protected, the first of them is evicted.
    pub fn protect(&self, protected: bool) {
        let mut state = self.table.state.lock();
        state.unconfirmed.remove(&self.number);
        state.protected.retain(|&number| number != self.number);
        state.protected.extend(protected.then_some(self.number));
        if state.protected.len() > self.table.most_protected {
            let first = state.protected.pop_front();
            state.evict(first);
        }
    }

    /// Cancelled when the connection must close.
    pub fn evicted(&self) -> &CancellationToken {
        &self.evicted
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.protect(false);
        self.table.state.lock().open.remove(&self.number);
    }
}
