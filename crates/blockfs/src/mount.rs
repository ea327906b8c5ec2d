//! Opening and closing a file system, and the calls that concern it as a whole.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use jbod_device::{Device, Extent};
use tokio::task::JoinHandle;

use crate::engine::Engine;
use crate::engine::journal::Failure;
use crate::engine::refusals::Call;
use crate::engine::replay::replay;
use crate::format::Found;
use crate::layout::block::{BLOCK, BlockNo, Run};
use crate::layout::item::MAX_NAME;
use crate::layout::superblock::Condition;
use crate::{Access, Error, Ino, Result, Usage};

/// About how many empty files a block has room for, with their names.
const INODES_PER_BLOCK: u64 = 16;

/// An open file system.
///
/// Every operation takes effect wholly or not at all, also when it fails, when its future is
/// dropped, and across a crash. The one exception is the bytes that a write or
/// [`fallocate`](Self::fallocate) replaces where they lie: each 512-byte sector of those is then
/// old or new. A change starts on its way to the device within two seconds, and is durable once
/// [`sync`](Self::sync) has succeeded.
///
/// [`lookup`](Self::lookup), [`create`](Self::create), [`link`](Self::link) and
/// [`hold`](Self::hold) each take one *hold* on the inode that they return. An inode that loses its
/// last name stays usable until all its holds are [released](Self::release).
///
/// Dropping it without [`close`](Self::close) leaves the volume as a crash would.
pub struct FileSystem {
    pub(crate) engine: Arc<Engine>,
    tasks: Vec<JoinHandle<()>>,
    /// Whether free blocks may still take room that a crash left in them.
    needs_trim: Arc<AtomicBool>,
}

impl FileSystem {
    /// Opens the file system, replays its journal after a crash, and frees what was deleted but
    /// still held. For writing, it [grows](Self::grow) to the size of the device, and starts its
    /// tasks on the current tokio runtime.
    ///
    /// The two devices are views of one volume, and each must see the other's writes. `metadata`
    /// is worth caching; `content` carries file content and the journal. They may be the same.
    pub async fn open(metadata: Device, content: Device, access: Access) -> Result<Self> {
        let (fs, _) = Self::open_with(metadata, content, access, false).await?;
        Ok(fs)
    }

    /// Opens it for writing, and gives an extent of the device that it will not touch while it is
    /// open: a third of its journal, or less on a volume under 6 MiB. Anything may be left there.
    pub async fn open_with_scratch(metadata: Device, content: Device) -> Result<(Self, Extent)> {
        Self::open_with(metadata, content, Access::ReadWrite, true).await
    }

    async fn open_with(
        metadata: Device,
        content: Device,
        access: Access,
        lends: bool,
    ) -> Result<(Self, Extent)> {
        let needs_repair = |reason| Error::NeedsRepair {
            device: content.to_string(),
            reason,
        };
        let found = Found::first(&content).await?;
        if found.suggests_spare(&content).await? {
            return Err(needs_repair("its superblock is damaged"));
        }
        let superblock = found.usable(&content)?;
        if superblock.condition == Condition::Repairing {
            return Err(needs_repair("a repair was interrupted"));
        }
        let mut replayed = replay(&metadata, &content, superblock).await?;
        if replayed.damaged {
            return Err(needs_repair("its journal is damaged"));
        }
        let mut scratch = Run::new(BlockNo(0), 0);
        if access == Access::ReadWrite {
            replayed.journal.checkpoint(Condition::InUse).await?;
            if let Some(grown) = (superblock.identity.geometry).grown_to(content.size() / BLOCK) {
                match replayed.journal.grow(grown).await {
                    Err(Failure::Passing(error)) => {
                        tracing::warn!("the file system keeps its size for now: {error}")
                    }
                    outcome => outcome?,
                }
            }
            if lends {
                scratch = replayed.journal.give_up_tail();
            }
            replayed.journal.write_ahead().await;
        }
        let mut fs = Self::start(Engine::new(replayed.journal, access)?);
        if access == Access::ReadWrite {
            fs.engine.finish_interrupted().await?;
            if fs.engine.is_copy_on_write && superblock.condition != Condition::Clean {
                fs.start_trim();
            }
        }
        Ok((fs, scratch.extent()))
    }

    pub(crate) fn start(engine: Arc<Engine>) -> Self {
        let tasks = match engine.access {
            Access::ReadOnly => Vec::new(),
            Access::ReadWrite => vec![
                engine.spawn(engine.clone().commit_for_ever()),
                engine.spawn(engine.clone().reclaim_for_ever()),
            ],
        };
        Self {
            engine,
            tasks,
            needs_trim: Arc::default(),
        }
    }

    fn start_trim(&mut self) {
        let (engine, needs_trim) = (self.engine.clone(), self.needs_trim.clone());
        needs_trim.store(true, Ordering::Relaxed);
        self.tasks.push(self.engine.spawn(async move {
            match engine.trim().await {
                Ok(()) => needs_trim.store(false, Ordering::Relaxed),
                Err(Error::Closed) => {}
                Err(error) => tracing::warn!("the next mount will discard free blocks: {error}"),
            }
        }));
    }

    /// The random number that [`mkfs`](crate::mkfs) gave this file system.
    pub fn id(&self) -> [u8; 16] {
        self.engine.identity().id
    }

    /// How full the file system is, once what has been deleted is freed.
    pub async fn statfs(&self) -> Result<Usage> {
        // The figures are still worth having when something cannot be freed just now.
        _ = self.engine.reap().await;
        let (totals, geometry) = (self
            .engine
            .view(|txn| Ok((txn.totals, txn.identity.geometry))))
        .await?;
        let available_blocks = totals.free.saturating_sub(geometry.reserve());
        let free_inodes = available_blocks * INODES_PER_BLOCK;
        Ok(Usage {
            block_size: BLOCK as u32,
            blocks: geometry.usable(),
            free_blocks: totals.free,
            available_blocks,
            inodes: totals.inodes + free_inodes,
            free_inodes,
            name_max: MAX_NAME as u32,
        })
    }

    /// Takes up all of a device that has grown, durably, while operations go on. Once it passes the
    /// next multiple of 127 MiB it has version 2 of the format, which release 0.1.0 refuses.
    pub async fn grow(&self) -> Result<()> {
        match self.engine.access {
            Access::ReadOnly => Err(Error::ReadOnly),
            Access::ReadWrite => self.engine.grow().await,
        }
    }

    /// Makes every operation that has ended durable, and empties the journal, as is best before a
    /// snapshot. Unlike [`sync`](Self::sync), it leaves the report of a lost write to others.
    pub async fn checkpoint(&self) -> Result<()> {
        match self.engine.access {
            Access::ReadOnly => Ok(()),
            Access::ReadWrite => self.engine.checkpoint().await,
        }
    }

    /// Makes durable every operation that has ended. Calls at the same time share a commit, and
    /// one with nothing to do makes no call on the device.
    pub async fn sync(&self) -> Result<()> {
        self.engine.sync().await?;
        self.engine.refusals.report(Call::Sync)
    }

    /// The same, but of the writes that a device's window has lost it reports only this file's.
    pub async fn sync_file(&self, ino: Ino) -> Result<()> {
        self.engine.sync().await?;
        self.engine.refusals.report(Call::SyncFile(ino))
    }

    /// As [`sync_file`](Self::sync_file), but it may leave out writes to other files, and the times
    /// that writes have set. So after overwrites alone it costs one flush, and no commit.
    pub async fn sync_data(&self, ino: Ino) -> Result<()> {
        self.engine.sync_data(ino).await?;
        self.engine.refusals.report(Call::SyncFile(ino))
    }

    /// Waits for reads and writes in flight, drops every hold, makes everything durable and marks
    /// the volume clean. Later calls fail, even if this one does. The devices stay open.
    pub async fn close(&self) -> Result<()> {
        self.engine.quiesce().await;
        let outcome = match self.engine.access {
            Access::ReadOnly => Ok(()),
            Access::ReadWrite => self.leave_clean().await,
        };
        self.stop();
        outcome.and(self.engine.refusals.report_unsynced())
    }

    async fn leave_clean(&self) -> Result<()> {
        self.engine.sync().await?;
        if let Err(error) = self.engine.reap().await {
            tracing::warn!("deleted files will be freed at the next mount: {error}");
        }
        let condition = match self.needs_trim.load(Ordering::Relaxed) {
            true => Condition::InUse,
            false => Condition::Clean,
        };
        self.engine.shut_down(condition).await
    }

    fn stop(&self) {
        self.engine.stop(Error::Closed);
        self.tasks.iter().for_each(JoinHandle::abort);
    }
}

impl Drop for FileSystem {
    fn drop(&mut self) {
        self.stop();
    }
}

impl fmt::Debug for FileSystem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "FileSystem({})", self.engine.content)
    }
}
