//! An open file of the directory. Every read and change comes with the file's state around it.

use std::io::{self, IoSlice};
use std::ops::Range;
use std::os::fd::{IntoRawFd, OwnedFd};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use jbod_device::spare::Buffer;
use rustix::buffer::spare_capacity;
use rustix::fs::SeekFrom;
use rustix::io::{ReadWriteFlags, retry_on_intr};

use super::nodes::{Known, Node};
use super::shared::Shared;
use super::status::{Freshness, Status};
use super::workers::Rights;
use crate::{
    Attributes, Changed, Content, Errno, FallocateFlags, Fetched, File, FileId, NodeId, OFlags,
    Result, Seek, Version, Written, random_id,
};

/// What `O_DIRECT` asks of a buffer's address, on any device.
const ALIGNMENT: usize = 4096;

pub struct OpenFile {
    /// `None` only while it is dropped.
    open: Option<Arc<Open>>,
    writable: bool,
    anchored: bool,
}

struct Open {
    shared: Arc<Shared>,
    file: Arc<OwnedFd>,
    /// Those of whoever opened it, so that quotas and set-id bits treat a write as that user's.
    rights: Rights,
    node: NodeId,
    id: FileId,
    numbered: bool,
    /// Whether a `syncfs` of the top reaches it.
    is_synced_with_top: bool,
}

impl OpenFile {
    pub(super) fn new(
        shared: Arc<Shared>,
        file: Arc<OwnedFd>,
        rights: Rights,
        attributes: &Attributes,
        flags: OFlags,
    ) -> Self {
        let (node, id) = (attributes.node, attributes.content.file);
        let known = shared.nodes().known(node);
        let top = shared.nodes().known(NodeId::ROOT);
        let is_beside_top = |it: Known| top.is_ok_and(|top| it.status.is_beside(&top.status));
        Self {
            writable: flags.intersects(OFlags::RWMODE),
            anchored: known
                .is_ok_and(|it| shared.root.devices.keeps_open_numbers(it.status.device)),
            open: Some(Arc::new(Open {
                shared,
                file,
                rights,
                node,
                id,
                numbered: known.is_ok_and(|it| it.numbered),
                is_synced_with_top: known.is_ok_and(|it| it.numbered && is_beside_top(it)),
            })),
        }
    }

    pub fn writable_descriptor(&self) -> Option<Arc<OwnedFd>> {
        let open = self.open.as_ref().filter(|_| self.writable);
        open.map(|open| open.file.clone())
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Open) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let open = self.open.as_ref().ok_or(Errno::BADF)?;
        let moved = open.clone();
        open.shared.workers.run(move || work(&moved)).await
    }

    async fn put(&self, offset: u64, data: Bytes, flags: ReadWriteFlags) -> Result<Written> {
        self.run(move |open| {
            let (len, changed) = open.change(|file| {
                let mut done = 0;
                while done < data.len() {
                    let (rest, at) = ([IoSlice::new(&data[done..])], offset + done as u64);
                    match retry_on_intr(|| rustix::io::pwritev2(file, &rest, at, flags)) {
                        Ok(len @ 1..) => done += len,
                        Err(errno) if done == 0 => return Err(errno),
                        _ => break,
                    }
                }
                Ok(done)
            })?;
            open.extended(offset + len as u64);
            Ok(Written { len, changed })
        })
        .await
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        if let Some(open) = self.open.take() {
            open.shared.clone().workers.close(open);
        }
    }
}

impl Open {
    fn change<T>(&self, change: impl FnOnce(&OwnedFd) -> Result<T>) -> Result<(T, Changed)> {
        let _changing = self.shared.changes.begin();
        let before = Status::of(&self.file, Freshness::Now)?;
        self.drop_possible_links(&before);
        let acting = self.shared.workers.act(&self.rights)?;
        let outcome = change(&self.file);
        drop(acting);
        if !self.is_synced_with_top {
            self.shared.unsynced.note(&self.shared, self.node);
        }
        // A reader of another link may have come in between.
        self.drop_possible_links(&before);
        let (outcome, after) = (outcome?, Status::of(&self.file, Freshness::Usual)?);
        if after.differs(&before) {
            self.drop_possible_links(&after);
        }
        self.with_node(|node| {
            node.size.seen(after.size, after.asked);
            // The kernel knows of its own writes, so the next open need not make it look again.
            if node.known.id == self.id && !node.known.status.differs(&before) {
                node.known.status = after;
            }
        });
        let changed = Changed {
            before: Some(before.content(self.id)),
            after: after.content(self.id),
        };
        Ok((outcome, changed))
    }

    fn with_node<T>(&self, access: impl FnOnce(&mut Node) -> T) -> Option<T> {
        self.shared.nodes().with(self.node, access).ok()
    }

    fn extended(&self, end: u64) {
        self.with_node(|node| node.size.extended(end));
    }

    fn drop_possible_links(&self, status: &Status) {
        if !self.numbered {
            self.shared.drop_possible_links(self.id, status);
        }
    }

    fn read(&self, offset: u64, mut buffer: Buffer) -> Result<Bytes> {
        while !buffer.end().spare_capacity_mut().is_empty() {
            let at = offset + buffer.len() as u64;
            let read = || rustix::io::pread(&self.file, spare_capacity(buffer.end()), at);
            if retry_on_intr(read)? == 0 {
                break;
            }
        }
        Ok(buffer.into())
    }

    /// One call, since a second would start at an offset that `O_DIRECT` refuses.
    fn read_aligned(&self, offset: u64, len: usize) -> Result<Bytes> {
        let skipped = offset as usize % self.shared.options.block_size;
        let whole = (skipped + len).next_multiple_of(self.shared.options.block_size);
        let mut buffer = vec![0; whole + ALIGNMENT];
        let start = buffer.as_ptr().addr().wrapping_neg() % ALIGNMENT;
        let (into, at) = (&mut buffer[start..start + whole], offset - skipped as u64);
        let read = retry_on_intr(|| rustix::io::pread(&self.file, &mut *into, at))?;
        let part = start + read.min(skipped)..start + read.min(skipped + len);
        Ok(Bytes::from(buffer).slice(part))
    }
}

#[async_trait]
impl File for OpenFile {
    async fn read(&self, offset: u64, len: usize) -> Result<Fetched> {
        // Taken here, it does not swell the heap of each of the many workers.
        let buffer = Buffer::with_room(len);
        self.run(move |open| {
            let bytes = if open.shared.unbuffered && len > 0 {
                open.read_aligned(offset, len)?
            } else {
                open.read(offset, buffer)?
            };
            // A writer sets the times before the bytes, so old times mean old bytes.
            let content = match Status::of(&open.file, Freshness::Now) {
                // sshfs asks by name. A file that has lost it still reads, but is of no known version.
                Err(Errno::NOENT | Errno::STALE) if !open.numbered => Content {
                    file: open.id,
                    version: Version(random_id()),
                    size: 0,
                },
                // `CachingFileSystem` lists blocks by path, so it keeps none of a file that has none.
                Ok(status) if open.shared.unbuffered && status.links == 0 => Content {
                    version: Version(random_id()),
                    ..status.content(open.id)
                },
                status => {
                    let status = status?;
                    open.with_node(|node| node.size.seen(status.size, status.asked));
                    open.shared.just_opened.seen(open.node, &status);
                    status.content(open.id)
                }
            };
            let content = Some(content);
            Ok(Fetched { bytes, content })
        })
        .await
    }

    async fn write(&self, offset: u64, data: Bytes) -> Result<Written> {
        self.put(offset, data, ReadWriteFlags::empty()).await
    }

    async fn fill(&self, offset: u64, data: Bytes) -> Result<usize> {
        self.run(move |open| {
            let _changing = open.shared.changes.begin();
            let _acting = open.shared.workers.act(&open.rights)?;
            retry_on_intr(|| rustix::io::pwrite(&open.file, &data, offset))
        })
        .await
    }

    async fn append(&self, offset: u64, data: Bytes) -> Result<Written> {
        let open = self.open.as_ref().ok_or(Errno::BADF)?;
        let mut flags = ReadWriteFlags::APPEND;
        if open.with_node(|node| node.size.may_be(offset)) == Some(false) {
            // It was made with `RWF_NOAPPEND`.
            flags = ReadWriteFlags::empty();
        }
        self.put(offset, data, flags).await
    }

    async fn allocate(&self, range: Range<u64>, mode: FallocateFlags) -> Result<Changed> {
        let len = range.end - range.start;
        self.run(move |open| {
            let allocate = |file: &OwnedFd| rustix::fs::fallocate(file, mode, range.start, len);
            let ((), changed) = open.change(allocate)?;
            if !mode.contains(FallocateFlags::KEEP_SIZE) {
                open.extended(range.end);
            }
            Ok(changed)
        })
        .await
    }

    async fn seek(&self, offset: u64, to: Seek) -> Result<u64> {
        let to = match to {
            Seek::Data => SeekFrom::Data(offset),
            Seek::Hole => SeekFrom::Hole(offset),
        };
        self.run(move |open| rustix::fs::seek(&open.file, to)).await
    }

    /// NFS, sshfs and s3fs report a failed write when any descriptor of the file is closed.
    async fn flush(&self) -> Result<()> {
        if !self.writable {
            return Ok(());
        }
        self.run(|open| {
            // What is written only now gives the file new times.
            let _changing = open.shared.changes.begin();
            let _acting = open.shared.workers.act(&open.rights)?;
            let copy = rustix::io::fcntl_dupfd_cloexec(&open.file, 0)?;
            // SAFETY: the descriptor was ours alone, and has just been given up.
            match unsafe { libc::close(copy.into_raw_fd()) } {
                0 => Ok(()),
                _ => Err(Errno::from_io_error(&io::Error::last_os_error()).unwrap_or(Errno::IO)),
            }
        })
        .await
    }

    async fn sync(&self, data_only: bool) -> Result<()> {
        self.run(move |open| {
            let _changing = open.shared.changes.begin();
            match data_only {
                true => rustix::fs::fdatasync(&open.file),
                false => rustix::fs::fsync(&open.file),
            }
        })
        .await
    }

    fn reads_exactly(&self) -> bool {
        self.open.as_ref().is_some_and(|it| !it.shared.unbuffered)
    }

    fn is_anchored(&self) -> bool {
        self.anchored
    }
}
