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
use crate::tree::records::Standing;
use crate::upkeep::shown;
use crate::{Error, Progress, Refusal};
use jbod_write_later_store::transaction::{Table, after, number};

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
    let (mut changes, began) = (shared.progress.subscribe(), Instant::now());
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
    // Content and names are durable as they are sent, but not attributes.
    let sent = shared.sent_changes.load(Ordering::Relaxed);
    if sent > shared.synced_changes.load(Ordering::Relaxed) && !shared.setting.is_bucket {
        match shared.source.sync_all(shared.own).await {
            Ok(()) => _ = shared.synced_changes.fetch_max(sent, Ordering::Relaxed),
            Err(Errno::NETDOWN) if start.unsent == 0 => {}
            Err(Errno::NETDOWN) => return Err(Error::Away),
            Err(cause) => {
                return Err(Error::Path {
                    path: ".".into(),
                    cause,
                });
            }
        }
    }
    shared.update_lists().await?;
    shared.db.commit().await?;
    let mut status = shared.status();
    // A refused node that has been changed again is back in the queue.
    let last = *shared.last_refusal.lock();
    if let Some((id, errno, _)) = last.filter(|it| it.2 >= began && status.refused.is_empty()) {
        let path = shared.run(move |tree| match tree.find(id)? {
            Some(node) if node.is_unsent() => tree.path_of_node(&node).map(Some),
            _ => Ok(None),
        });
        if let Some(path) = path.await? {
            status.refused.push(Refusal {
                path: shown(&path),
                cause: errno.to_string(),
            });
            status.refused_changes = status.refused_changes.max(1);
        }
    }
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
    let (mut has_found, mut torn) = (false, None);
    // A directory can go only after what is in it.
    loop {
        let (mut next, mut count) = (Some(vec![]), 0);
        while let Some(from) = next {
            let top = path.to_owned();
            let revert = shared.run(move |tree| {
                let (refused, mut count, mut torn) =
                    (tree.listed(Table::Refused, &from, BATCH)?, 0, None);
                for &(_, id) in &refused {
                    let node = tree.node(id)?;
                    let is_emptied = !node.remote.is_empty() || node.unsent_entries == 0;
                    let path = tree.path_of_node(&node)?;
                    if !path.starts_with(&top) {
                        continue;
                    }
                    if node.has_unsent_content()
                        && !node.local.is_empty()
                        && node.remote.iter().any(|it| tree.setting.is_aside(it))
                    {
                        torn = Some(path);
                    } else if node.intent.is_none() && is_emptied {
                        tree.revert(id)?;
                        tree.edit(id, |it| it.standing = Standing::Sent)?;
                        count += 1;
                    }
                }
                Ok((refused.last().map(|it| after(&it.0)), count, torn))
            });
            let (reverted, found);
            (next, reverted, found) = revert.await?;
            torn = torn.or(found);
            count += reverted;
        }
        has_found |= count > 0;
        if count == 0 {
            break;
        }
    }
    shared.update_lists().await?;
    shared.db.commit().await?;
    if let Some(path) = torn {
        return Err(Error::HalfSent(path));
    }
    has_found
        .then_some(())
        .ok_or_else(|| Error::NotRefused(Path::new(".").join(path)))
}
