//! The process that has a pool open, which can be made to die at any one of its requests.

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

/// What is sent to a member.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Request {
    Read,
    Write,
    WriteLabel,
    Discard,
    Flush,
}

/// When to die: so many requests after the next of one kind, or after the next of any.
#[derive(Debug, Clone, Copy)]
pub struct Fuse {
    pub after: Option<Request>,
    pub requests: u32,
}

#[derive(Default)]
pub struct Process {
    death: CancellationToken,
    fuse: Mutex<Option<Fuse>>,
}

impl Process {
    /// What it has sent may still arrive. It sends and hears no more.
    pub fn kill(&self) {
        self.death.cancel();
    }

    pub fn set_fuse(&self, fuse: Option<Fuse>) {
        *self.fuse.lock() = fuse;
    }

    pub fn is_dead(&self) -> bool {
        self.death.is_cancelled()
    }

    /// Runs `work` for as long as the process lives.
    pub async fn run<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.death.cancelled() => None,
            outcome = work => Some(outcome),
        }
    }

    pub async fn halt_if_dead(&self) {
        if self.is_dead() {
            std::future::pending().await
        }
    }

    /// Notes a request that is being sent.
    pub fn count(&self, request: Request) {
        match &mut *self.fuse.lock() {
            Some(fuse) if fuse.after.is_none_or(|kind| kind == request) => {
                fuse.after = None;
                match fuse.requests.checked_sub(1) {
                    Some(left) => fuse.requests = left,
                    None => self.kill(),
                }
            }
            _ => {}
        }
    }
}
