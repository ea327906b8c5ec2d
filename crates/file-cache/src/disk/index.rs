//! The index file. Its writes are made one at a time, so a killed process leaves a prefix of them.
//!
//! A write that fails may have been one that invalidates something. So a failure turns the cache
//! off and empties the index, and the cache then starts over with nothing in it.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use jbod_source::{fingerprint, random_id};
use parking_lot::{Mutex, MutexGuard};

use super::files::{IMAGE_FILE, allocate, write_at};
use super::layout::{self, Frame, Layout, Slot};
use super::records::{self, Header, SlotRow};
use super::state::State;

/// How long after the last invalidation the index is made durable.
pub const DIRTY_TIMEOUT: Duration = Duration::from_secs(30);

/// A disk that fails again and again is reported no more often than this.
const WARNING_INTERVAL: Duration = Duration::from_secs(3600);

pub struct Index {
    pub file: File,
    path: PathBuf,
    pub layout: Layout,
    boot: u128,
    off: AtomicBool,
    warned_at: Mutex<Option<Instant>>,
    status: Mutex<Status>,
}

#[derive(Default)]
struct Status {
    /// The time of the last invalidation, while the header says that the index is dirty.
    invalidated_at: Option<Instant>,
    ordered_below: u64,
}

/// The right to write to the index.
pub struct IndexGuard<'a> {
    index: &'a Index,
    status: MutexGuard<'a, Status>,
}

/// Tells this run of the kernel, whose page cache outlives a killed process, from any other.
pub fn this_boot() -> u128 {
    let boot = fs::read("/proc/sys/kernel/random/boot_id");
    boot.map_or_else(|_| random_id(), |id| fingerprint(&[&id]))
}

impl Index {
    /// An index that has this header, or is about to be formatted with it.
    pub fn new(file: File, path: PathBuf, header: Header) -> Self {
        Self {
            file,
            path,
            layout: header.layout,
            boot: this_boot(),
            off: AtomicBool::new(false),
            warned_at: Mutex::default(),
            status: Mutex::new(Status {
                invalidated_at: header.dirty_in.map(|_| Instant::now()),
                ordered_below: header.ordered_below,
            }),
        }
    }

    pub fn format(&self, image: &File) -> io::Result<()> {
        self.file.set_len(0)?;
        image.set_len(0)?;
        allocate(&self.file, self.layout)?;
        self.write_header(&Status::default())
    }

    fn write_header(&self, status: &Status) -> io::Result<()> {
        let header = Header {
            format: records::FORMAT,
            layout: self.layout,
            dirty_in: status.invalidated_at.map(|_| self.boot),
            ordered_below: status.ordered_below,
        };
        write_at(&self.file, &header.encode(), 0)
    }

    /// Whether a failure has turned the cache off.
    pub fn is_off(&self) -> bool {
        self.off.load(Ordering::SeqCst)
    }

    /// Changes the index, and turns the cache off if that fails.
    pub fn attempt(&self, io: impl FnOnce() -> io::Result<()>) {
        if self.is_off() {
            return;
        }
        let Err(cause) = io() else { return };
        self.off.store(true, Ordering::SeqCst);
        let advice = self.empty().map_or(" and delete the cache", |()| "");
        let mut warned_at = self.warned_at.lock();
        if warned_at.is_none_or(|at| at.elapsed() > WARNING_INTERVAL) || !advice.is_empty() {
            *warned_at = Some(Instant::now());
            tracing::warn!(
                "{:?}: {cause}; the disk cache starts empty once it can be written; check that disk{advice}",
                self.path
            );
        }
    }

    /// Leaves a later mount nothing to trust, in any way that still works.
    fn empty(&self) -> io::Result<()> {
        let no_header = || write_at(&self.file, &[0; layout::HEADER_LEN], 0);
        if self.file.set_len(0).or_else(|_| no_header()).is_ok() {
            // Where even this fails, nothing more can be done about a power cut.
            let _ = self.file.sync_data();
            return Ok(());
        }
        // If it has been removed already, the name may be another cache's.
        if self.file.metadata().is_ok_and(|found| found.nlink() == 0) {
            return Ok(());
        }
        // An image without an index would be taken for somebody's own file.
        let _ = fs::remove_file(self.path.with_file_name(IMAGE_FILE));
        fs::remove_file(&self.path)
    }

    pub fn lock(&self) -> IndexGuard<'_> {
        let status = self.status.lock();
        let index = self;
        IndexGuard { index, status }
    }

    /// The guard, if that takes no waiting and an invalidation needs no change of the header.
    pub fn try_lock_if_dirty(&self) -> Option<IndexGuard<'_>> {
        let mut status = self.status.try_lock()?;
        *status.invalidated_at.as_mut()? = Instant::now();
        let index = self;
        Some(IndexGuard { index, status })
    }
}

impl IndexGuard<'_> {
    /// Turns the cache on again, if the disk allows. The caller has emptied the map.
    pub fn start_over(&mut self, image: &File) {
        let index = self.index;
        *self.status = Status::default();
        // Nothing was invalidated while it was off, so no old row may outlive a power cut.
        match index.format(image).and_then(|()| index.file.sync_data()) {
            Ok(()) => {
                index.off.store(false, Ordering::SeqCst);
                tracing::info!("{:?} can be written again", index.path);
            }
            // This gives back the room that it took.
            Err(_) => _ = index.file.set_len(0),
        }
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) {
        let index = self.index;
        index.attempt(|| write_at(&index.file, bytes, offset));
    }

    /// Writes the row of a new slot, with all its pages absent.
    pub fn write_slot(&self, slot: Slot, row: SlotRow) {
        self.clear_sums(row.span.at, row.span.len.into());
        self.write(self.index.layout.slot_row_at(slot), &row.encode());
    }

    /// Marks the pages in `count` frames absent.
    pub fn clear_sums(&self, first: Frame, count: u64) {
        let zeros = vec![0; count as usize * layout::SUM_LEN];
        self.write(self.index.layout.sum_at(first), &zeros);
    }

    /// Brings the rows up to date with the map, but for a new slot's, and unlocks that first.
    pub fn write_rows(&self, mut state: MutexGuard<'_, State>) {
        let (mut rows, freed) = state.map.take_unwritten();
        drop(state);
        for slot in freed {
            let offset = self.index.layout.slot_row_at(slot);
            self.write(offset, &[0; layout::SLOT_ROW_LEN]);
        }
        // No file may ever have two rows.
        rows.sort_unstable_by_key(|(_, file)| file.is_some());
        for (row, file) in rows {
            let record = file.map_or([0; layout::FILE_ROW_LEN], |file| file.encode());
            self.write(self.index.layout.file_row_at(row), &record);
        }
    }

    /// Comes before anything is invalidated: if the machine stops now, the cache is not to be trusted.
    pub fn mark_dirty(&mut self) {
        if self.status.invalidated_at.replace(Instant::now()).is_none() {
            let index = self.index;
            index.attempt(|| index.write_header(&self.status));
            index.attempt(|| index.file.sync_data());
        }
    }

    /// Makes the index durable, if nothing has been invalidated for `quiet`.
    pub fn mark_clean(&mut self, quiet: Duration) {
        let is_old = |at: &mut Instant| at.elapsed() >= quiet;
        if self.status.invalidated_at.take_if(is_old).is_some() {
            let index = self.index;
            index.attempt(|| index.file.sync_data());
            index.attempt(|| index.write_header(&self.status));
        }
    }

    pub fn write_order(&mut self, state: MutexGuard<'_, State>) {
        let ranks = state.map.order();
        let ranks = ranks.flat_map(|(_, held, standing)| records::encode_rank(held.slot, standing));
        let mut order = Vec::from_iter(ranks);
        self.status.ordered_below = state.map.next_sequence;
        drop(state);
        let index = self.index;
        // A rank of zeros ends a list that is shorter than its table.
        let room = index.layout.rows as usize * layout::RANK_LEN;
        order.resize(room.min(order.len() + layout::RANK_LEN), 0);
        self.write(index.layout.order_at(), &order);
        index.attempt(|| index.write_header(&self.status));
    }
}
