//! What is done by the clock: commits, the deletion of orphans, and the status.

use std::path::Path;
use std::sync::atomic::Ordering;
use std::time::Duration;

use jbod_source::{Errno, Result};

use crate::shared::Shared;
use crate::tree::records::Standing;
use crate::{Conflict, Refusal, Status};
use jbod_write_later_store::transaction::Table;

/// What a power cut may lose of changes that nobody has synced.
const COMMIT_INTERVAL: Duration = Duration::from_secs(1);
const MOST_LISTED: usize = 100;

pub fn shown(path: &Path) -> String {
    match path.as_os_str().is_empty() {
        true => ".".into(),
        false => path.to_string_lossy().into(),
    }
}

impl Shared {
    async fn forget_vanished(&self) -> Result<()> {
        let next = || self.live.vanished.lock().keys().next().copied();
        while let Some(id) = next() {
            let Some(name) = self.live.vanished.lock().remove(&id) else {
                continue;
            };
            self.run(move |tree| {
                let entry = tree.entry(&name)?;
                Ok(entry.remote == Some(id) && !entry.is_unsent() && tree.forget(&name)?)
            })
            .await?;
        }
        Ok(())
    }

    pub async fn reap(&self) -> Result<()> {
        let mut next = Some(vec![]);
        while let Some(from) = next {
            next = self.run(move |tree| tree.reap(&from)).await?;
        }
        Ok(())
    }

    pub async fn update_lists(&self) -> Result<()> {
        let lists = self.run(|tree| {
            let mut refused = vec![];
            for (_, id) in tree.listed(Table::Refused, &[], MOST_LISTED)? {
                let node = tree.node(id)?;
                if let Standing::Refused {
                    errno: errno @ 1..4096,
                } = node.standing
                {
                    let cause = Errno::from_raw_os_error(errno).to_string();
                    refused.push(Refusal {
                        path: shown(&tree.path_of_node(&node)?),
                        cause,
                    });
                }
            }
            Ok(Status {
                pins: tree.pins()?.iter().map(|it| shown(it)).collect(),
                conflicts: tree.conflicts(MOST_LISTED)?,
                refused,
                ..Status::default()
            })
        });
        let lists = lists.await?;
        let known = std::mem::replace(&mut *self.lists.lock(), lists.clone());
        for Conflict {
            path,
            kept_as,
            what,
            ..
        } in lists
            .conflicts
            .iter()
            .filter(|it| !known.conflicts.contains(it))
        {
            let kept = kept_as.as_ref().map(|it| format!("; ours is {it:?}"));
            tracing::warn!("{path:?} was {what}{}", kept.unwrap_or_default());
        }
        if let Some(Refusal { path, cause }) =
            lists.refused.iter().find(|it| !known.refused.contains(it))
        {
            let count = self.db.totals().refused;
            tracing::warn!(
                "the source refuses {count} of the changes, which are kept, such as to {path:?}: {cause}"
            );
        }
        Ok(())
    }

    pub fn status(&self) -> Status {
        let totals = self.db.totals();
        Status {
            unsent_changes: totals.unsent,
            unsent_bytes: totals.unsent_bytes,
            share: self.options.share,
            sent_changes: self.sent_changes.load(Ordering::Relaxed),
            sent_bytes: self.sent_bytes.load(Ordering::Relaxed),
            pinned_files: totals.pinned_files,
            pinned_bytes: totals.pinned_bytes,
            pins_to_fetch: self.pins_to_fetch.load(Ordering::Relaxed),
            refused_changes: totals.refused,
            conflict_count: totals.conflicts,
            ..self.lists.lock().clone()
        }
    }

    pub async fn keep_up(&self) {
        let (mut seen, mut failure) = (0, None);
        loop {
            tokio::time::sleep(COMMIT_INTERVAL).await;
            let round = async {
                self.forget_vanished().await?;
                self.reap().await?;
                let generation = self.db.totals().generation;
                if std::mem::replace(&mut seen, generation) != generation {
                    self.update_lists().await?;
                }
                self.db.commit().await
            };
            let outcome = round.await.err();
            if let Some(errno) = outcome.filter(|_| outcome != failure) {
                tracing::error!("changes cannot be made durable in the cache directory: {errno}");
            }
            failure = outcome;
        }
    }
}
