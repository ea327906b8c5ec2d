//! The open connections, and which of them gives way. A newcomer is never turned away, so idle
//! connections cannot lock clients out; and those that do real work can be protected.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

/// Keeps the number of connections within a limit.
#[derive(Debug)]
pub struct Roster {
    most: usize,
    most_protected: usize,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    next: u64,
    /// By age.
    open: BTreeMap<u64, CancellationToken>,
    protected: VecDeque<u64>,
}

/// One connection's place, given up when this is dropped.
#[derive(Debug)]
pub struct Seat {
    roster: Arc<Roster>,
    number: u64,
    evicted: CancellationToken,
}

impl Roster {
    /// Room for `most` connections, of which `most_protected` can be protected.
    pub fn new(most: usize, most_protected: usize) -> Arc<Self> {
        Arc::new(Self {
            most,
            most_protected,
            state: Mutex::default(),
        })
    }

    /// The number of seats taken.
    pub fn occupied(&self) -> usize {
        self.state.lock().open.len()
    }

    /// Seats a newcomer, making room if there is none.
    pub fn admit(self: &Arc<Self>) -> Seat {
        if self.occupied() >= self.most {
            self.make_room();
        }
        let (mut state, evicted) = (self.state.lock(), CancellationToken::new());
        let number = state.next;
        state.next += 1;
        state.open.insert(number, evicted.clone());
        Seat {
            roster: self.clone(),
            number,
            evicted,
        }
    }

    /// Evicts the oldest connection that is not protected.
    pub fn make_room(&self) {
        let mut state = self.state.lock();
        let oldest = state
            .open
            .keys()
            .copied()
            .find(|number| !state.protected.contains(number));
        state.evict(oldest);
    }
}

impl State {
    fn evict(&mut self, number: Option<u64>) {
        if let Some(evicted) = number.and_then(|number| self.open.remove(&number)) {
            evicted.cancel();
        }
    }
}

impl Seat {
    /// Starts or ends protection. With too many protected, the first of them is evicted.
    pub fn protect(&self, protected: bool) {
        let mut state = self.roster.state.lock();
        state.protected.retain(|&number| number != self.number);
        state.protected.extend(protected.then_some(self.number));
        if state.protected.len() > self.roster.most_protected {
            let first = state.protected.pop_front();
            state.evict(first);
        }
    }

    /// Cancelled when the connection must close.
    pub fn evicted(&self) -> &CancellationToken {
        &self.evicted
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.protect(false);
        self.roster.state.lock().open.remove(&self.number);
    }
}
