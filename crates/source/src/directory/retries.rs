//! Tells the kernel's second try at an open from its first.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::{Caller, Errno, NodeId};

/// A second try that has not come by then has ended before it reached us.
const RETRY_TIMEOUT: Duration = Duration::from_secs(30);

/// For each thread that is to try again, the node that its path has led to so far.
#[derive(Default)]
pub struct Retries(Mutex<FxHashMap<u32, (NodeId, Instant)>>);

impl Retries {
    pub fn ask(&self, caller: Caller, node: NodeId) -> Errno {
        let mut asked = self.0.lock();
        asked.retain(|_, (_, since)| since.elapsed() < RETRY_TIMEOUT);
        asked.insert(caller.pid, (node, Instant::now()));
        Errno::STALE
    }

    /// A look-up that has `found` nothing ends the path, so no second try will follow.
    pub fn looked_up(&self, caller: Caller, found: Option<NodeId>) {
        let mut asked = self.0.lock();
        let Some(node) = found else {
            asked.remove(&caller.pid);
            return;
        };
        if let Some(retry) = asked.get_mut(&caller.pid) {
            retry.0 = node;
        }
    }

    pub fn is_second_try(&self, caller: Caller, node: NodeId) -> bool {
        let asked = self.0.lock().remove(&caller.pid);
        asked.is_some_and(|(expected, since)| expected == node && since.elapsed() < RETRY_TIMEOUT)
    }
}
