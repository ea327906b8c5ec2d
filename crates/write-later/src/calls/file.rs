//! An open file. With write-later its changes go to the store, and wait there for room.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use jbod_source::{
    Caller, Changed, Errno, FallocateFlags, Fetched, File, OFlags, Opened, Result, Seek, Written,
};

use crate::remote::unless_away;
use crate::shared::{Base, Shared, Urgency};
use crate::tree::Tree;
use crate::tree::records::Id;

/// A file up to this size is fetched before it is changed, so that a conflict leaves it whole.
const LARGEST_FETCHED: u64 = 4 << 20;
/// While the source is away, a file up to this size is copied from the file cache for that.
const LARGEST_COPIED: u64 = 256 << 20;
const MOST_RETRYING: usize = 1024;
/// A writer that waits for room looks again at least this often.
const ROOM_PAUSE: Duration = Duration::from_secs(1);

pub struct OpenFile {
    shared: Arc<Shared>,
    caller: Caller,
    id: Id,
    is_writer: bool,
    has_written: AtomicBool,
    /// The source's own file, if changes go straight there, and whether it can be read.
    through: Option<(Base, bool)>,
}

pub async fn open(shared: &Arc<Shared>, caller: Caller, id: Id, flags: OFlags) -> Result<Opened> {
    let writes = flags.intersects(OFlags::RWMODE);
    let is_first_try = !shared.retrying.lock().remove(&caller.pid);
    let told = shared.node(id).await?;
    if !told.is_file() {
        return Err(if told.is_directory() {
            Errno::ISDIR
        } else {
            Errno::INVAL
        });
    }
    let reads_source = !told.is_whole() && !flags.contains(OFlags::WRONLY) && !shared.is_away();
    let mut base = None;
    if reads_source && !told.is_unsent() && !(writes && shared.writes_through()) {
        let name = told.remote.first();
        if let Some(name) = name {
            let opened = shared
                .open_at(caller, name, OFlags::RDONLY, shared.handle(id, name))
                .await;
            match opened.map_err(Errno::from) {
                Ok(opened) => base = Some(opened).filter(|it| told.stamp.matches(&it.found)),
                Err(Errno::STALE | Errno::NETDOWN) => {}
                Err(errno) => return Err(errno),
            }
        }
    }
    let mut node = match base {
        Some(_) => shared.node(id).await?,
        None => shared.current(caller, id, true).await?,
    };
    // The kernel looks the name up again, and so learns the file and its size.
    if is_first_try && (node.local.is_empty() || node.size != told.size && !node.is_unsent()) {
        let mut retrying = shared.retrying.lock();
        if retrying.len() >= MOST_RETRYING {
            retrying.clear();
        }
        retrying.insert(caller.pid);
        return Err(Errno::STALE);
    }
    let mut through = None;
    if writes && shared.writes_through() {
        through = Some(shared.open_through(caller, id, flags).await?);
        node = shared.node(id).await?;
    } else if writes {
        shared.check_may_change(caller)?;
        let largest = if shared.is_away() {
            LARGEST_COPIED
        } else {
            LARGEST_FETCHED
        };
        if !node.is_whole() && node.size <= largest.min(shared.options.share / 8) {
            // The write goes on without it.
            let _ = shared.copy_cached(id, &node).await;
        }
    }
    let file = OpenFile::new(shared, caller, id, writes).with(through, flags);
    base.iter().for_each(|base| shared.keep_base(id, base));
    let attributes = shared.setting.attributes(id, &node);
    Ok(Opened {
        file: Arc::new(file),
        attributes,
    })
}

impl Shared {
    /// A change goes on without the rest of the file if need be.
    pub(super) async fn fetch_if_small(&self, caller: Caller, id: Id) {
        let largest = LARGEST_FETCHED.min(self.options.share / 8);
        if !self.is_away()
            && self
                .node(id)
                .await
                .is_ok_and(|it| !it.is_whole() && it.size <= largest)
        {
            let _ = self
                .fetch(
                    Caller {
                        pid: caller.pid,
                        ..self.own
                    },
                    id,
                    false,
                    |_| (),
                )
                .await;
        }
    }

    /// Runs a change of content once the share has room for it.
    async fn with_room(
        &self,
        id: Id,
        change: impl Fn(&mut Tree) -> Result<()> + Clone + Send + 'static,
    ) -> Result<Changed> {
        let (mut hurries, mut progress) = (vec![], self.progress.subscribe());
        loop {
            let (change, stands) = (change.clone(), self.db.totals());
            let attempt = self.run(move |tree| {
                let (used, before) = (tree.rows.totals.shared_bytes, tree.node(id)?);
                change(tree)?;
                tree.evict()?;
                if tree.rows.totals.shared_bytes > tree.setting.share.max(used) && used > 0 {
                    return Err(Errno::NOBUFS);
                }
                let after = tree.attributes(id)?.content;
                tree.live.update(id, |it| it.is_synced = false);
                Ok(Changed {
                    before: Some(tree.setting.content(id, &before)),
                    after,
                })
            });
            match attempt.await {
                Err(Errno::NOBUFS) => {}
                outcome => return outcome,
            }
            self.reap().await?;
            let totals = self.db.totals();
            if totals.shared_bytes < stands.shared_bytes
                || totals.unsent_bytes < stands.unsent_bytes
            {
                continue;
            }
            if self.is_away() || stands.unsent == stands.refused {
                return Err(Errno::NOSPC);
            }
            // Files that are still being written are sent only if the others do not make room.
            let open = self
                .run(move |tree| tree.node(id))
                .await?
                .coverage
                .unsent_stored;
            let is_stuck = !hurries.is_empty() && !progress.has_changed().unwrap_or(true);
            let urgency = if is_stuck || open > totals.unsent_bytes / 2 {
                Urgency::Everything
            } else {
                Urgency::Closed
            };
            hurries = vec![self.hurry(urgency)];
            progress.mark_unchanged();
            let _ = tokio::time::timeout(ROOM_PAUSE, progress.clone().changed()).await;
        }
    }
}

impl OpenFile {
    pub fn new(shared: &Arc<Shared>, caller: Caller, id: Id, writes: bool) -> Self {
        let is_writer = writes && !shared.writes_through();
        shared.live.refer(id);
        shared.live.update(id, |it| {
            it.handles += 1;
            it.writers += u32::from(is_writer);
        });
        Self {
            shared: shared.clone(),
            caller,
            id,
            is_writer,
            has_written: false.into(),
            through: None,
        }
    }

    pub fn with(mut self, through: Option<Base>, flags: OFlags) -> Self {
        self.through = through.map(|base| (base, !flags.contains(OFlags::WRONLY)));
        if let Some((base, true)) = &self.through {
            self.shared.keep_base(self.id, base);
        }
        self
    }

    pub fn through(&self) -> Option<&Base> {
        self.through.as_ref().map(|it| &it.0)
    }

    async fn change(
        &self,
        change: impl Fn(&mut Tree) -> Result<()> + Clone + Send + 'static,
    ) -> Result<Changed> {
        if !self.is_writer {
            return Err(Errno::BADF);
        }
        if !self.has_written.swap(true, Ordering::Relaxed) {
            self.shared.fetch_if_small(self.caller, self.id).await;
        }
        self.shared.with_room(self.id, change).await
    }

    async fn put(&self, offset: u64, data: Bytes, appends: bool) -> Result<Written> {
        let (id, len) = (self.id, data.len());
        if let Some((base, is_readable)) = &self.through {
            let Written { len, changed } = match appends {
                true => base.file.append(offset, data).await?,
                false => base.file.write(offset, data).await?,
            };
            let changed = self
                .shared
                .changed_through(id, base, *is_readable, changed)
                .await?;
            return Ok(Written { len, changed });
        }
        let changed = self.change(move |tree| {
            let is_behind = appends && tree.live.usage(id).is_outdated;
            let offset = if is_behind {
                tree.node(id)?.size
            } else {
                offset
            };
            tree.check_size(offset.saturating_add(len as u64))?;
            if len == 0 {
                Ok(())
            } else {
                tree.write(id, offset, &data)
            }
        });
        Ok(Written {
            len,
            changed: changed.await?,
        })
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        let mut bases = self.shared.bases.lock();
        self.shared.live.update(self.id, |it| {
            it.handles = it.handles.saturating_sub(1);
            it.writers = it.writers.saturating_sub(self.is_writer.into());
            if it.handles == 0 {
                bases.remove(&self.id);
            }
        });
        drop(bases);
        self.shared.live.forget(self.id, 1);
        if self.through.is_some() {
            self.shared.complete_if_pinned(self.id);
        }
    }
}

#[async_trait]
impl File for OpenFile {
    async fn read(&self, offset: u64, len: usize) -> Result<Fetched> {
        if len > 0 {
            return self.shared.read(self.caller, self.id, offset, len).await;
        }
        let caller = Caller {
            pid: self.caller.pid,
            ..self.shared.own
        };
        let node = self.shared.current(caller, self.id, false).await?;
        let content = Some(self.shared.setting.content(self.id, &node));
        Ok(Fetched {
            bytes: Bytes::new(),
            content,
        })
    }

    async fn write(&self, offset: u64, data: Bytes) -> Result<Written> {
        self.put(offset, data, false).await
    }

    async fn append(&self, offset: u64, data: Bytes) -> Result<Written> {
        self.put(offset, data, true).await
    }

    /// No room is set aside: that is the source's to give.
    async fn allocate(&self, range: Range<u64>, mode: FallocateFlags) -> Result<Changed> {
        let id = self.id;
        if let Some((base, is_readable)) = &self.through {
            let changed = base.file.allocate(range, mode).await?;
            return self
                .shared
                .changed_through(id, base, *is_readable, changed)
                .await;
        }
        let zeroes = FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE;
        if !(mode - zeroes - FallocateFlags::KEEP_SIZE).is_empty() {
            return Err(Errno::OPNOTSUPP);
        }
        self.change(move |tree| {
            tree.check_size(range.end)?;
            let size = tree.node(id)?.size;
            if mode.intersects(zeroes) && range.start < size {
                tree.punch(id, range.clone())?;
            }
            match range.end > size && !mode.contains(FallocateFlags::KEEP_SIZE) {
                true => tree.resize(id, range.end),
                false => tree.edit(id, |it| it.changed = crate::tree::records::Time::now()),
            }
        })
        .await
    }

    /// What is not known here counts as data.
    async fn seek(&self, offset: u64, to: Seek) -> Result<u64> {
        let (shared, id) = (&self.shared, self.id);
        let node = shared.node(id).await?;
        if node.coverage.known == 0
            && !node.is_unsent()
            && !shared.is_away()
            && !shared.setting.is_bucket
            && let Ok(base) = shared.base(self.caller, id, &node).await
            && let found @ (Ok(_) | Err(Errno::NXIO)) = base.file.seek(offset, to).await
        {
            return found;
        }
        let seek = shared.run(move |tree| {
            let (size, mut at) = (tree.node(id)?.size, offset);
            while at < size {
                let extents = tree.extents_after(id, at, 64)?;
                let end = extents.last().map_or(size, |it| it.range.end);
                for hole in extents.iter().filter(|it| it.address.is_none()) {
                    match to {
                        Seek::Hole => return Ok(at.max(hole.range.start)),
                        Seek::Data if hole.range.start <= at => at = hole.range.end,
                        Seek::Data => return Ok(at),
                    }
                }
                if to == Seek::Data && at < end {
                    return Ok(at);
                }
                at = end;
            }
            (to == Seek::Hole && offset < size)
                .then_some(size)
                .ok_or(Errno::NXIO)
        });
        seek.await
    }

    async fn flush(&self) -> Result<()> {
        match self.through() {
            Some(base) => base.file.flush().await,
            None => Ok(()),
        }
    }

    async fn sync(&self, data_only: bool) -> Result<()> {
        let (shared, id) = (&self.shared, self.id);
        if let Some(base) = self.through() {
            return base.file.sync(data_only).await;
        }
        if shared.writes_through() {
            // Another descriptor may have written.
            let node = shared.node(id).await?;
            if node.remote.is_empty() {
                return Ok(());
            }
            return unless_away(
                async {
                    shared
                        .base(self.caller, id, &node)
                        .await?
                        .file
                        .sync(data_only)
                        .await
                }
                .await,
            );
        }
        shared.live.update(id, |it| it.is_synced = true);
        shared.db.commit().await
    }

    fn reads_exactly(&self) -> bool {
        true
    }
}
