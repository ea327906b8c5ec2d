//! Runs what may wait for a disk on another thread than the caller's.

use std::sync::Arc;

use tokio::sync::OwnedMutexGuard;

use crate::error::Result;

/// Runs `work` where it may block.
pub(crate) async fn unblock<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let outcome = tokio::task::spawn_blocking(work).await;
    outcome.unwrap_or_else(|error| Err(std::io::Error::other(error).into()))
}

/// Lets calls of one kind go to a thread one at a time. A call counts until its thread is done,
/// even if its caller has given up, so a disk that hangs holds one thread and not one for each try.
#[derive(Default)]
pub(crate) struct OneAtATime(Arc<tokio::sync::Mutex<()>>);

impl OneAtATime {
    /// Waits for the calls before it. The thread must keep what this returns.
    pub(crate) async fn enter(&self) -> OwnedMutexGuard<()> {
        self.0.clone().lock_owned().await
    }
}
