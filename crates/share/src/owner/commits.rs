//! Makes a volume durable. Those who ask at the same time share one sync.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use jbod_source::{Errno, NodeId, Result};

use super::server::{OURSELVES, Server};
use super::session::Session;
use crate::wire::SourceKind;

#[derive(Default)]
pub struct Commits {
    started: AtomicU64,
    /// A volume reports a lost write once, to whoever syncs first. It may have been anyone's.
    failures: AtomicU64,
    /// The number of the last that ended, and why it failed.
    last: tokio::sync::Mutex<(u64, Option<Errno>)>,
}

impl Server {
    pub async fn commit(&self) -> Result<()> {
        if self.terms.kind != SourceKind::Volume || self.terms.read_only {
            return Ok(());
        }
        let Commits { started, last, .. } = &self.commits;
        let too_early = started.load(SeqCst);
        let mut last = last.lock().await;
        if last.0 <= too_early {
            let number = started.fetch_add(1, SeqCst) + 1;
            let failure = self.sync_directory(NodeId::ROOT).await.err();
            (self.commits.failures).fetch_add(failure.is_some().into(), SeqCst);
            *last = (number, failure);
        }
        last.1.map_or(Ok(()), Err)
    }

    pub async fn sync_directory(&self, node: NodeId) -> Result<()> {
        let directory = self.source.open_directory(OURSELVES, node).await?;
        directory.sync().await
    }

    /// Call it before and after a change.
    pub fn note_change(&self, session: &Session) {
        let failures = self.commits.failures.load(SeqCst);
        session.dirty_since.lock().get_or_insert(failures);
    }

    /// Also fails if anybody's commit has, since the session's changes were made.
    pub async fn commit_for(&self, session: &Session) -> Result<()> {
        let since = session.dirty_since.lock().take();
        self.commit().await?;
        self.has_not_failed(since).then_some(()).ok_or(Errno::IO)
    }

    pub fn has_lost_nothing(&self, session: &Session) -> bool {
        self.has_not_failed(*session.dirty_since.lock())
    }

    fn has_not_failed(&self, since: Option<u64>) -> bool {
        since.is_none_or(|it| it == self.commits.failures.load(SeqCst))
    }
}
