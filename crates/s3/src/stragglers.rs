//! Keeps the changes of one key in order when an attempt outlives its request.
//!
//! A *straggler* is an attempt that was sent whole and is still unanswered when its request ends,
//! mostly because the attempt beside it was answered. The server may yet carry it out, and closing
//! the connection would only hide when. So it is heard out, and the key's next change waits for it.

use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::transport::Recall;

/// The key of each, and a token that is cancelled when it ends.
#[derive(Default)]
pub(super) struct Stragglers(Mutex<Vec<(String, CancellationToken)>>);

impl Stragglers {
    /// Runs an attempt to change `key`. If this future is dropped too late to `recall` the body, the
    /// attempt goes on for up to `limit`.
    pub async fn run<T: Send + 'static>(
        &self,
        key: &str,
        limit: Duration,
        recall: Recall,
        attempt: BoxFuture<'static, T>,
    ) -> T {
        let mut running = Running {
            stragglers: self,
            key,
            limit,
            recall,
            attempt: None,
        };
        let outcome = running.attempt.insert(attempt).await;
        running.attempt = None;
        outcome
    }

    pub fn has(&self, key: &str) -> bool {
        self.find(key).is_some()
    }

    /// Returns once those of `key` have ended.
    pub async fn wait_for(&self, key: &str) {
        while let Some(ended) = self.find(key) {
            ended.cancelled().await;
        }
    }

    fn find(&self, key: &str) -> Option<CancellationToken> {
        let mut all = self.0.lock();
        all.retain(|(_, ended)| !ended.is_cancelled());
        all.iter().find(|it| it.0 == key).map(|it| it.1.clone())
    }
}

struct Running<'a, T: Send + 'static> {
    stragglers: &'a Stragglers,
    key: &'a str,
    limit: Duration,
    recall: Recall,
    attempt: Option<BoxFuture<'static, T>>,
}

impl<T: Send + 'static> Drop for Running<'_, T> {
    fn drop(&mut self) {
        if let Some(attempt) = self.attempt.take()
            && !self.recall.succeeds()
            && let Ok(runtime) = Handle::try_current()
        {
            let (ended, limit) = (CancellationToken::new(), self.limit);
            let entry = (self.key.to_owned(), ended.clone());
            self.stragglers.0.lock().push(entry);
            let ended = ended.drop_guard();
            runtime.spawn(async move { drop((timeout(limit, attempt).await, ended)) });
        }
    }
}
