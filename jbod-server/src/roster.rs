//! The open connections, and which of them gives way. A newcomer is never turned away, so idle
//! connections cannot lock clients out; and the writer is never the one to go.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

/// The present writer, and the one before it, which may yet ask and be told that it was replaced.
const WRITERS_KEPT: usize = 2;

pub(crate) struct Roster {
    most: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    next: u64,
    /// By age.
    open: BTreeMap<u64, CancellationToken>,
    writers: VecDeque<u64>,
}

/// One connection's place, given up when this is dropped.
pub(crate) struct Seat {
    roster: Arc<Roster>,
    number: u64,
    pub(crate) evicted: CancellationToken,
}

impl Roster {
    pub(crate) fn new(most: usize) -> Self {
        Self {
            most,
            state: Mutex::default(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.state.lock().open.len()
    }

    pub(crate) fn admit(self: &Arc<Self>) -> Seat {
        if self.len() >= self.most {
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

    pub(crate) fn make_room(&self) {
        let mut state = self.state.lock();
        let oldest = state
            .open
            .keys()
            .copied()
            .find(|number| !state.writers.contains(number));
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
    /// Says whether this connection holds a grant, and so may hold a writer's share of memory.
    pub(crate) fn set_writer(&self, is_writer: bool) {
        let mut state = self.roster.state.lock();
        state.writers.retain(|&number| number != self.number);
        state.writers.extend(is_writer.then_some(self.number));
        if state.writers.len() > WRITERS_KEPT {
            let long_replaced = state.writers.pop_front();
            state.evict(long_replaced);
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.set_writer(false);
        self.roster.state.lock().open.remove(&self.number);
    }
}
