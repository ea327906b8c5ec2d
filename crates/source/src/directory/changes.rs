//! Counts what makes earlier answers of the source useless: our own changes, and news of others'.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::Errno;

#[derive(Default)]
pub struct Changes {
    running: AtomicU64,
    ended: AtomicU64,
}

/// A change that is under way, until this is dropped.
pub struct Changing<'a>(&'a Changes);

impl Changes {
    pub fn begin(&self) -> Changing<'_> {
        self.running.fetch_add(1, SeqCst);
        Changing(self)
    }

    /// On `ESTALE` the kernel looks the path up again, and must learn what is there now.
    pub fn failed(&self, errno: Errno) {
        if errno == Errno::STALE {
            drop(self.begin());
        }
    }

    /// An answer stands while this is what it was before the question. `None` during a change.
    pub fn count(&self) -> Option<u64> {
        (self.running.load(SeqCst) == 0).then(|| self.ended.load(SeqCst))
    }
}

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        self.0.ended.fetch_add(1, SeqCst);
        self.0.running.fetch_sub(1, SeqCst);
    }
}
