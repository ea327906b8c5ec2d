//! The index file. Its writes are made one at a time, so a killed process leaves a prefix of them.
//!
//! A write that fails may have been one that withdraws something. So the first failure ends the
//! use of the cache, and removes the index.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use buffer_cache::Policy;
use parking_lot::{Mutex, MutexGuard};
use rustix::fs::FallocateFlags;
use rustix::io::Errno;

use super::layout::{self, FileRow, Header, Layout, Row, Slot, SlotHead};
use super::map::Map;
use super::{DiskCacheError, IMAGE_FILE, State};
use crate::source::{fingerprint, random_id};

/// How long after the last withdrawal the index is made durable.
pub const SETTLING_TIME: Duration = Duration::from_secs(30);

pub struct Index {
    pub file: File,
    path: PathBuf,
    layout: Layout,
    /// Tells this run of the kernel, whose page cache outlives a killed process, from any other.
    boot: u128,
    abandoned: AtomicBool,
    status: Mutex<Status>,
}

#[derive(Default)]
struct Status {
    /// The time of the last withdrawal, while the header says that the index is unsettled.
    withdrawn_at: Option<Instant>,
    ordered_below: u64,
}

/// The right to write to the index.
pub struct Pen<'a> {
    index: &'a Index,
    status: MutexGuard<'a, Status>,
}

impl Index {
    pub fn new(file: File, path: PathBuf, layout: Layout) -> Self {
        let boot = fs::read("/proc/sys/kernel/random/boot_id");
        Self {
            file,
            path,
            layout,
            boot: boot.map_or_else(|_| random_id(), |id| fingerprint(&[&id])),
            abandoned: AtomicBool::new(false),
            status: Mutex::default(),
        }
    }

    /// Reads the index, or empties the cache if it is new or cannot be trusted.
    pub fn load(&self, image: &File, policy: Policy) -> Result<Map, DiskCacheError> {
        let mut record = [0; layout::HEADER_LEN];
        let read = self.file.read_exact_at(&mut record, 0);
        let reason = match read.ok().and_then(|()| Header::decode(&record)) {
            Some(Header { format, .. }) if format > layout::FORMAT => {
                return Err(DiskCacheError::Newer {
                    path: self.path.clone(),
                    version: format,
                });
            }
            Some(header) if header.layout != self.layout => "was made for other sizes",
            Some(header) if header.unsettled_in.is_some_and(|boot| boot != self.boot) => {
                "was being changed when the machine stopped"
            }
            Some(header) => match self.read_map(header, policy) {
                Ok(map) => return Ok(map),
                Err(_) => "cannot be read",
            },
            None => "is damaged",
        };
        if self.file.metadata().is_ok_and(|found| found.len() > 0) {
            tracing::warn!("{:?} {reason}, so the cache starts empty", self.path);
        }
        self.attempt(|| self.format(image));
        Ok(Map::empty(self.layout.slots, policy))
    }

    fn read_map(&self, header: Header, policy: Policy) -> io::Result<Map> {
        fn next<const LEN: usize>(reader: &mut impl Read) -> io::Result<[u8; LEN]> {
            let mut record = [0; LEN];
            reader.read_exact(&mut record).map(|()| record)
        }
        if self.file.metadata()?.len() != self.layout.index_len() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let mut reader = BufReader::new(&self.file);
        reader.seek(SeekFrom::Start(self.layout.file_row_at(Row(0))))?;
        let (mut files, mut heads, mut order) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..self.layout.slots {
            files.push(FileRow::decode(&next(&mut reader)?));
        }
        for _ in 0..self.layout.slots {
            heads.push(SlotHead::decode(&next(&mut reader)?));
            reader.seek_relative((self.layout.slot_row_len() - layout::SLOT_HEAD_LEN) as i64)?;
        }
        for _ in 0..self.layout.slots {
            let Some((slot, standing)) = layout::decode_rank(&next(&mut reader)?) else {
                break;
            };
            let head = heads.get(slot.0 as usize).copied().flatten();
            if head.is_some_and(|head| head.stamp < header.ordered_below) {
                order.push((slot, standing));
            }
        }
        *self.status.lock() = Status {
            withdrawn_at: header.unsettled_in.map(|_| Instant::now()),
            ordered_below: header.ordered_below,
        };
        let mut map = Map::restore(files, &heads, order, policy);
        // A power cut can leave an extent in two slots, and a withdrawal would clear only one.
        for (slot, head) in (0..).map(Slot).zip(heads) {
            let kept = head.and_then(|head| map.slot(head.file, head.extent));
            if kept.is_some_and(|kept| kept != slot) {
                self.pen().write_slot(slot, None);
            }
        }
        map.next_stamp = map.next_stamp.max(header.ordered_below);
        Ok(map)
    }

    fn format(&self, image: &File) -> io::Result<()> {
        self.file.set_len(0)?;
        image.set_len(0)?;
        let len = self.layout.index_len();
        // With its room taken now, a full disk cannot keep us from withdrawing a block.
        match rustix::fs::fallocate(&self.file, FallocateFlags::empty(), 0, len) {
            Err(Errno::OPNOTSUPP) => self.file.set_len(len)?,
            allocated => allocated?,
        }
        self.write_header(&Status::default())
    }

    fn write_header(&self, status: &Status) -> io::Result<()> {
        let header = Header {
            format: layout::FORMAT,
            layout: self.layout,
            unsettled_in: status.withdrawn_at.map(|_| self.boot),
            ordered_below: status.ordered_below,
        };
        self.file.write_all_at(&header.encode(), 0)
    }

    /// Whether a failure has ended the use of the cache.
    pub fn is_abandoned(&self) -> bool {
        self.abandoned.load(Ordering::SeqCst)
    }

    /// Does I/O on the index, and abandons the cache if that fails.
    pub fn attempt(&self, io: impl FnOnce() -> io::Result<()>) {
        if !self.is_abandoned()
            && let Err(cause) = io()
        {
            self.abandoned.store(true, Ordering::SeqCst);
            let remove = || {
                // An image without an index would be taken for somebody's own file.
                let _ = fs::remove_file(self.path.with_file_name(IMAGE_FILE));
                fs::remove_file(&self.path)
            };
            // Either is enough.
            let emptied = self.file.set_len(0).is_ok() || remove().is_ok();
            let advice = if emptied { "" } else { " and delete the cache" };
            tracing::warn!(
                "{:?}: {cause}; the disk cache is off until the next mount; check that disk{advice}",
                self.path
            );
        }
    }

    pub fn pen(&self) -> Pen<'_> {
        let status = self.status.lock();
        let index = self;
        Pen { index, status }
    }

    /// The pen, if that takes no waiting and a withdrawal needs no change of the header.
    pub fn pen_if_unsettled(&self) -> Option<Pen<'_>> {
        let mut status = self.status.try_lock()?;
        *status.withdrawn_at.as_mut()? = Instant::now();
        let index = self;
        Some(Pen { index, status })
    }
}

impl Pen<'_> {
    pub fn write(&self, offset: u64, bytes: &[u8]) {
        let index = self.index;
        index.attempt(|| index.file.write_all_at(bytes, offset));
    }

    /// Writes a slot's row with all its pages absent.
    pub fn write_slot(&self, slot: Slot, head: Option<SlotHead>) {
        let mut row = head.map_or_else(Vec::new, |head| head.encode().to_vec());
        row.resize(self.index.layout.slot_row_len(), 0);
        self.write(self.index.layout.slot_row_at(slot), &row);
    }

    /// Brings the files' rows up to date with the map, and unlocks that first.
    pub fn write_files(&self, mut state: MutexGuard<'_, State>) {
        let mut rows = state.map.take_unwritten();
        drop(state);
        // No file may ever have two rows.
        rows.sort_unstable_by_key(|(_, file)| file.is_some());
        for (row, file) in rows {
            let record = file.map_or([0; layout::FILE_ROW_LEN], |file| file.encode());
            self.write(self.index.layout.file_row_at(row), &record);
        }
    }

    /// Comes before anything is withdrawn: if the machine stops now, the cache is not to be trusted.
    pub fn unsettle(&mut self) {
        if self.status.withdrawn_at.replace(Instant::now()).is_none() {
            let index = self.index;
            index.attempt(|| index.write_header(&self.status));
            index.attempt(|| index.file.sync_data());
        }
    }

    /// Makes the index durable, if nothing has been withdrawn for `quiet`.
    pub fn settle(&mut self, quiet: Duration) {
        let is_old = |at: &mut Instant| at.elapsed() >= quiet;
        if self.status.withdrawn_at.take_if(is_old).is_some() {
            let index = self.index;
            index.attempt(|| index.file.sync_data());
            index.attempt(|| index.write_header(&self.status));
        }
    }

    pub fn write_order(&mut self, state: MutexGuard<'_, State>) {
        let ranks = state.map.order();
        let ranks = ranks.flat_map(|(slot, standing)| layout::encode_rank(slot, standing));
        let mut order = Vec::from_iter(ranks);
        self.status.ordered_below = state.map.next_stamp;
        drop(state);
        let index = self.index;
        order.resize(index.layout.slots as usize * layout::RANK_LEN, 0);
        self.write(index.layout.order_at(), &order);
        index.attempt(|| index.write_header(&self.status));
    }
}
