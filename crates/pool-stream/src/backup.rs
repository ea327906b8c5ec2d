//! Brings a volume of one pool up to date with a volume of another, snapshot by snapshot.
//!
//! Each step is planned afresh from what both have, so snapshots may come and go meanwhile, and a
//! backup that was stopped goes on where it was.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering};

use jbod_pool::{PoolError, SnapshotInfo, VolumeInfo};

use crate::message::Header;
use crate::staging::{Receiver, Staging};
use crate::thinning::Tags;
use crate::{Error, Result, Volume, changes, thinning};

/// Which snapshots a backup sends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Selection {
    /// Each one after the newest that both volumes have, but for those taken for other copies.
    All,
    /// Only the one that it takes, after any that an earlier backup left unfinished.
    Latest,
}

/// What a backup tells while it runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Event<'a> {
    /// So many bytes have been moved in all.
    Moved(u64),
    /// A snapshot is durable in the target.
    Arrived {
        /// Its name there.
        snapshot: &'a str,
        /// The bytes that this backup has moved for it.
        bytes: u64,
        /// Whether an earlier transfer had moved a part.
        resumed: bool,
    },
}

/// Takes a snapshot of `from`, sends `to` what it lacks, and returns the bytes moved, which are
/// counted before compression. `to` is created if it is missing.
pub async fn backup(
    from: Volume<'_>,
    to: Volume<'_>,
    selection: Selection,
    report: &(dyn Fn(Event<'_>) + Sync),
) -> Result<u64> {
    let backup = Backup {
        from,
        receiver: admit(from, to).await?,
        selection,
        moved: AtomicU64::new(0),
        report,
    };
    let last = take_snapshot(from, thinning::name_for(to)).await?;
    while let Some(header) = backup.plan(&last).await? {
        let outcome = backup.transfer(&header).await;
        if !outcome.as_ref().is_err_and(is_destroyed) {
            outcome?;
        }
    }
    Ok(backup.moved.into_inner())
}

/// Makes every check that may refuse a backup, before anything is changed.
pub(crate) async fn admit<'a>(from: Volume<'_>, to: Volume<'a>) -> Result<Receiver<'a>> {
    if (from.pool.id(), from.name) == (to.pool.id(), to.name) {
        return Err(Error::Itself(to.to_string()));
    }
    if from.pool.passphrase().is_some() && to.pool.passphrase().is_none() {
        return Err(Error::WouldExpose {
            from: from.to_string(),
            to: to.pool.to_string(),
        });
    }
    let receiver = Receiver::lock(to)?;
    let source = from.pool.volume(from.name).await?;
    if let Some(target) = receiver.target().await? {
        newest_common((from, &source.snapshots), (to, &target))?;
        receiver.check_replaceable(&target).await?;
    }
    Ok(receiver)
}

/// Its place among the snapshots of `from`.
pub(crate) fn newest_common(
    (from, source): (Volume<'_>, &[SnapshotInfo]),
    (to, target): (Volume<'_>, &VolumeInfo),
) -> Result<usize> {
    let theirs: HashSet<_> = target.snapshots.iter().map(|it| it.guid).collect();
    let common = source.iter().rposition(|it| theirs.contains(&it.guid));
    common.ok_or_else(|| Error::Unrelated {
        from: from.to_string(),
        to: to.to_string(),
    })
}

fn is_destroyed(error: &Error) -> bool {
    match error {
        Error::Resumable { cause, .. } => is_destroyed(cause),
        error => matches!(error, Error::Destroyed { .. }),
    }
}

async fn take_snapshot(volume: Volume<'_>, stem: String) -> Result<SnapshotInfo> {
    let (mut name, mut number) = (stem.clone(), 1);
    loop {
        match volume.pool.snapshot(volume.name, &name, false).await {
            Err(error) if matches!(PoolError::of(&error), Some(PoolError::Exists { .. })) => {
                number += 1;
                name = format!("{stem}.{number}");
            }
            taken => return Ok(taken?),
        }
    }
}

struct Backup<'a> {
    from: Volume<'a>,
    receiver: Receiver<'a>,
    selection: Selection,
    moved: AtomicU64,
    report: &'a (dyn Fn(Event<'_>) + Sync),
}

impl Backup<'_> {
    /// What to send next, until `last` has arrived.
    async fn plan(&self, last: &SnapshotInfo) -> Result<Option<Header>> {
        let source = self.from.pool.volume(self.from.name).await?.snapshots;
        let Some(end) = source.iter().position(|it| it.guid == last.guid) else {
            return Err(Error::Destroyed {
                volume: self.from.to_string(),
                snapshot: last.name.clone(),
            });
        };
        let (source, target) = (&source[..=end], self.receiver.target().await?);
        let common = target
            .map(|it| newest_common((self.from, source), (self.receiver.volume, &it)))
            .transpose()?;
        let base = common.map(|it| &source[it]);
        let tags = Tags::of(self.from, self.receiver.volume);
        let lacking = source[common.map_or(0, |it| it + 1)..].iter();
        let mut lacking = lacking.filter(|it| !tags.is_for_another(it));
        let unfinished = self.receiver.unfinished().await?;
        let is_begun =
            |it: &&SnapshotInfo| unfinished.progress(&changes::header(it, base)).is_some();
        let next = lacking.clone().find(is_begun).or(match self.selection {
            Selection::All => lacking.next(),
            Selection::Latest => lacking.next_back(),
        });
        Ok(next.map(|next| changes::header(next, base)))
    }

    async fn transfer(&self, header: &Header) -> Result<()> {
        // The source may have given a name again that the target still has for an older snapshot.
        let (mut arriving, target) = (header.clone(), self.receiver.target().await?);
        let SnapshotInfo { name, guid, .. } = &mut arriving.snapshot;
        if target.is_some_and(|it| it.snapshots.iter().any(|it| it.name == *name)) {
            *name = format!("{name:.119}-{:.8}", guid.to_string());
        }

        let mut staging = Staging::begin(&self.receiver, &arriving).await?;
        let (start, before) = (staging.progress.reached, self.moved.load(Ordering::Relaxed));
        let (sender, batches) = changes::channel();
        let count = |bytes| {
            (self.report)(Event::Moved(
                self.moved.fetch_add(bytes, Ordering::Relaxed) + bytes,
            ))
        };
        let (read, written) = tokio::join!(
            changes::read(self.from, header, start, sender),
            staging.write(batches, &count)
        );
        staging.end(written.and(read)).await?;
        (self.report)(Event::Arrived {
            snapshot: &arriving.snapshot.name,
            bytes: self.moved.load(Ordering::Relaxed) - before,
            resumed: start.0 > 0,
        });
        Ok(())
    }
}
