//! The sender, which makes the source like the mount, and the commands that wait for it.

mod act;
mod job;
mod pass;
mod plan;
mod record;
mod recover;
mod upload;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use jbod_source::{Errno, Result};
use pass::{Pass, TICK};
use tokio::time::{Instant, timeout};

use crate::shared::{Shared, Urgency};
use crate::store::transaction::{Table, after, number};
use crate::tree::records::Standing;
use crate::{Error, Progress};

/// What the source refused may have had a cause that passes, such as a full disk.
const REFUSED_RETRY_INTERVAL: Duration = Duration::from_secs(60);
const BATCH: usize = 512;
const REFUSALS_SHOWN: usize = 10;

/// Puts all refused changes back into the queue.
async fn retry_refused(shared: &Shared) -> Result<()> {
    let mut next = Some(vec![]).filter(|_| shared.db.totals().refused > 0);
    while let Some(from) = next {
        let retry = shared.run(move |tree| {
            let refused = tree.listed(Table::Refused, &from, BATCH)?;
            for &(_, id) in &refused {
                tree.edit(id, |it| it.standing = Standing::Sent)?;
            }
            Ok(refused.last().map(|it| after(&it.0)))
        });
        next = retry.await?;
    }
    Ok(())
}

pub async fn keep_sending(shared: Arc<Shared>) {
    let mut retried_at = None;
    loop {
        shared.wait_until_away(false).await;
        if retried_at.is_none_or(|it: Instant| it.elapsed() >= REFUSED_RETRY_INTERVAL) {
            let _ = retry_refused(&shared).await;
            retried_at = Some(Instant::now());
        }
        let totals = shared.db.totals();
        // A failure of the store is logged by whatever met it.
        if totals.unsent == totals.refused || Pass::new(shared.clone()).run().await != Ok(true) {
            let _ = timeout(TICK, shared.wake_sender.notified()).await;
        }
    }
}

pub async fn sync(shared: &Shared, progress: &Progress) -> std::result::Result<(), Error> {
    let mut changes = shared.progress.subscribe();
    if !shared.is_away() {
        retry_refused(shared).await?;
    }
    shared.db.commit().await?;
    let (start, sent_before) = (
        shared.db.totals(),
        shared.sent_bytes.load(Ordering::Relaxed),
    );
    let _hurry = shared.hurry(Urgency::Everything);
    loop {
        let first = shared.run(|tree| tree.listed(Table::Queue, &[], 1)).await?;
        let is_done = first
            .first()
            .is_none_or(|it| number(&it.0, 0) > start.last_sequence);
        let (totals, bytes) = (
            shared.db.totals(),
            shared.sent_bytes.load(Ordering::Relaxed) - sent_before,
        );
        let left = if is_done {
            0
        } else {
            totals.unsent - totals.refused
        };
        progress.update(|it| {
            (it.total_files, it.total_bytes) = (start.unsent, start.unsent_bytes.max(bytes));
            (it.files, it.bytes) = (it.files.max(start.unsent.saturating_sub(left)), bytes);
        });
        if is_done {
            break;
        }
        if shared.is_away() {
            return Err(Error::Away);
        }
        if shared.closing.is_cancelled() {
            return Err(Errno::SHUTDOWN.into());
        }
        let _ = timeout(TICK, changes.changed()).await;
    }
    shared.update_lists().await?;
    shared.db.commit().await?;
    let mut status = shared.status();
    status.refused.truncate(REFUSALS_SHOWN);
    match status.refused_changes {
        0 => Ok(()),
        count => Err(Error::Refused {
            count,
            first: status.refused,
        }),
    }
}

pub async fn discard(shared: &Shared, path: &Path) -> std::result::Result<(), Error> {
    let mut has_found = false;
    // A directory can go only after what is in it.
    loop {
        let (mut next, mut count) = (Some(vec![]), 0);
        while let Some(from) = next {
            let top = path.to_owned();
            let revert = shared.run(move |tree| {
                let (refused, mut count) = (tree.listed(Table::Refused, &from, BATCH)?, 0);
                for &(_, id) in &refused {
                    let node = tree.node(id)?;
                    let is_emptied = !node.remote.is_empty() || node.unsent_entries == 0;
                    if node.intent.is_none()
                        && is_emptied
                        && tree.path_of_node(&node)?.starts_with(&top)
                    {
                        tree.revert(id)?;
                        tree.edit(id, |it| it.standing = Standing::Sent)?;
                        count += 1;
                    }
                }
                Ok((refused.last().map(|it| after(&it.0)), count))
            });
            let reverted;
            (next, reverted) = revert.await?;
            count += reverted;
        }
        has_found |= count > 0;
        if count == 0 {
            break;
        }
    }
    shared.update_lists().await?;
    shared.db.commit().await?;
    has_found
        .then_some(())
        .ok_or_else(|| Error::NotRefused(Path::new(".").join(path)))
}
