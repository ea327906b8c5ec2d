//! What the last few opens found. Many programs `stat` a file as soon as it is open, and would
//! otherwise wait for the source to say the same again.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;

use super::status::Status;
use crate::NodeId;

/// How long such a status is used at most. This includes the round trip that fetched it.
pub const LIFETIME: Duration = Duration::from_millis(100);
const MOST_KEPT: usize = 32;

/// Each with the count of changes from before its open.
#[derive(Default)]
pub struct JustOpened(Mutex<VecDeque<(NodeId, Status, u64)>>);

impl JustOpened {
    pub fn keep(&self, node: NodeId, status: Status, changes: Option<u64>) {
        let mut kept = self.0.lock();
        kept.retain(|it| it.0 != node);
        kept.truncate(MOST_KEPT - 1);
        if let Some(changes) = changes {
            kept.push_front((node, status, changes));
        }
    }

    /// Takes note of a later status.
    pub fn seen(&self, node: NodeId, status: &Status) {
        self.0
            .lock()
            .retain(|it| it.0 != node || !it.1.differs(status));
    }

    /// The status, once, and if the count of `changes` is still the same.
    pub fn take(&self, node: NodeId, changes: Option<u64>) -> Option<Status> {
        let mut kept = self.0.lock();
        let place = kept.iter().position(|it| it.0 == node)?;
        let (_, status, then) = kept.remove(place)?;
        (changes == Some(then)).then_some(status)
    }
}
