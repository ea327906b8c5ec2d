//! Writes the journal. Records follow each other from its start, each flushed before the next is
//! begun; when one does not fit, a checkpoint writes every block home and empties the journal.
//! A call that fails can be made again.
//!
//! On a sparse device whose disk is full, deleting needs a commit and a commit needs space. So some
//! blocks after the last record are kept written, for records or to be given up for a checkpoint:
//! one for each node whose home has never been written. While the disk is low on space, transactions
//! are held to that [`Headroom`]. A copy-on-write device gets no filler, and a [`Budget`] instead.

mod checkpoint;

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use jbod_device::{Address, Device, Space};
use tokio::time::Instant;

use super::budget::Budget;
use super::io::{self, Image};
use crate::layout::block::{BLOCK, Block, BlockNo, Run};
use crate::layout::geometry::JOURNAL_BLOCKS;
use crate::layout::record;
use crate::layout::superblock::{Superblock, Totals};
use crate::{Error, Result};

/// The most blocks in a transaction, however large the journal.
const MAX_TRANSACTION: u64 = 3072;

/// The most blocks that records leave spare at the journal's end.
const MAX_SPARE: u64 = 128;

/// A shorter journal would commit too often if transactions were held to its headroom.
const MIN_GUARDED: u64 = 256;

/// With less room than this, in bytes, a disk could fill between two looks at it.
const LOW_SPACE: u64 = 4 << 30;
const SPACE_INTERVAL: Duration = Duration::from_secs(1);

/// The fewest blocks of filler that are worth a write, on a disk that is nearly full.
const MIN_FILL: u64 = 8;

/// Not zero, which a device may store as a hole.
pub const FILLER: u8 = 0x55;

/// The blocks that a mount fills at the start of a journal of this length.
pub fn filler_blocks(journal: u64) -> u64 {
    2 * MAX_SPARE.min(journal / 8)
}

/// A transaction that takes no more changes.
pub struct Transaction {
    pub sequence: u64,
    pub totals: Totals,
    /// The usable blocks that the file system had for these totals.
    pub usable: u64,
    pub images: Vec<(BlockNo, Block)>,
    /// The metadata blocks that it frees.
    pub dropped: Vec<BlockNo>,
    /// How many of its nodes are new, so that their homes may have no space yet.
    pub new_nodes: u64,
    pub after_content: bool,
}

impl Transaction {
    pub fn footprint(&self) -> u64 {
        footprint(self.images.len(), self.new_nodes)
    }
}

/// The blocks of disk that a transaction takes, in the journal and then at home.
pub fn footprint(images: usize, new_nodes: u64) -> u64 {
    1 + images as u64 + new_nodes
}

/// The footprint that transactions are sure to find space for, even if the disk is full.
#[derive(Clone, Copy)]
pub struct Headroom {
    pub blocks: u64,
    /// The part of it that only deleting may use.
    pub kept: u64,
    /// Whether the last attempt to get more found the disk full.
    pub is_disk_full: bool,
}

pub enum Failure {
    /// Nothing that had been written is lost.
    Passing(Error),
    Lost(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        use jbod_device::Error::{Closed, Fenced, WritesLost};
        match error {
            Error::Device(cause @ (WritesLost { .. } | Fenced { .. } | Closed { .. })) => {
                Self::Lost(Error::Stopped(cause))
            }
            error => Self::Passing(error),
        }
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Lost(Error::Stopped(cause)) => Self::Device(cause),
            Failure::Passing(error) | Failure::Lost(error) => error,
        }
    }
}

pub struct Journal {
    pub(super) metadata: Device,
    pub(super) content: Device,
    /// Its totals and sequence are those after the last record, ready for the next checkpoint.
    superblock: Superblock,
    /// The blocks at the journal's end that records stay out of.
    given_up: u64,
    /// The blocks of the journal that hold records.
    used: u64,
    /// The blocks of the journal that the device is known to have space for.
    backed: u64,
    /// Only a copy-on-write device has one.
    budget: Option<Budget>,
    /// Whether a checkpoint has failed, so that the device may have either log mark.
    needs_checkpoint: bool,
    is_disk_full: bool,
    is_disk_low: bool,
    space_asked: Option<Instant>,
    /// The new nodes in its records.
    new_nodes: u64,
    last_footprint: u64,
    /// Whether its records were found after a crash, perhaps before they had been flushed.
    replayed: bool,
    /// The newest image of each block in them.
    images: BTreeMap<BlockNo, Image>,
}

impl Journal {
    /// An empty journal. Nothing may be appended before a checkpoint.
    pub fn new(metadata: &Device, content: &Device, superblock: Superblock) -> Self {
        Self {
            metadata: metadata.clone(),
            content: content.clone(),
            superblock,
            given_up: 0,
            used: 0,
            backed: 0,
            budget: content.is_copy_on_write().then(Budget::default),
            needs_checkpoint: false,
            is_disk_full: false,
            is_disk_low: false,
            space_asked: None,
            new_nodes: 0,
            last_footprint: 0,
            replayed: false,
            images: BTreeMap::new(),
        }
    }

    pub fn device(&self) -> &Device {
        &self.content
    }

    pub fn superblock(&self) -> &Superblock {
        &self.superblock
    }

    /// The superblock as the next checkpoint will write it.
    pub fn superblock_mut(&mut self) -> &mut Superblock {
        &mut self.superblock
    }

    pub fn totals(&self) -> Totals {
        self.superblock.totals
    }

    pub fn is_empty(&self) -> bool {
        self.used == 0
    }

    pub fn next_sequence(&self) -> u64 {
        self.superblock.sequence
    }

    pub fn images(&self) -> Vec<Image> {
        self.images.values().cloned().collect()
    }

    /// The block at `at` as the last record leaves it, or `None` if it is damaged.
    pub async fn read(&self, at: BlockNo) -> Result<Option<Block>> {
        if let Some(image) = self.images.get(&at) {
            return Ok(Some(image.block.clone()));
        }
        let stored = io::read_if_intact(&self.metadata, at.address(), BLOCK as usize).await?;
        Ok(stored.and_then(|stored| self.superblock.identity.accept_at(at, &stored)))
    }

    /// The most blocks that one transaction may change. An empty journal has nothing to revoke.
    pub fn capacity(&self) -> usize {
        (self.area().len - record::head_blocks(0)).min(MAX_TRANSACTION) as usize
    }

    /// Whether a transaction can be appended, and leave the space for a checkpoint after it.
    pub async fn make_room(&mut self, transaction: &Transaction) -> bool {
        let head = record::head_blocks(self.revoked(transaction).len() as u64);
        let mut end = self.used + head + transaction.images.len() as u64;
        let is_over_budget = |budget: &Budget| self.used > 0 && end > budget.journal_blocks();
        if self.needs_checkpoint || self.budget.as_ref().is_some_and(is_over_budget) {
            return false;
        }
        if self.is_guarded() {
            end += self.new_nodes + transaction.new_nodes;
        }
        if self.used == 0 || end + self.spare() > self.area().len {
            return self.used == 0;
        }
        // New homes take more than their own space: checksums, and the disk's maps.
        !self.is_guarded() || self.fill_to(end + self.spare() / 2).await
    }

    pub fn headroom(&self) -> Headroom {
        if let Some(budget) = &self.budget {
            return budget.headroom(self.images.len() as u64);
        }
        Headroom {
            blocks: match self.is_guarded() {
                true => self.backed.saturating_sub(self.new_nodes),
                false => u64::MAX,
            },
            kept: self.spare(),
            is_disk_full: self.is_disk_full,
        }
    }

    fn is_guarded(&self) -> bool {
        self.is_disk_low && self.superblock.identity.geometry.journal.len >= MIN_GUARDED
    }

    /// Leaves the last third of an empty journal to the caller, as far as the smallest journal's
    /// length remains. One that has moved will move again, and leaves its first place instead.
    pub fn give_up_tail(&mut self) -> Run {
        let geometry = self.superblock.identity.geometry;
        if geometry.moved_journal() > 0 {
            return geometry.first_journal;
        }
        let whole = self.area().len;
        self.given_up = (whole / 3).min(whole - JOURNAL_BLOCKS.start());
        Run::new(self.area().end(), self.given_up)
    }

    fn area(&self) -> Run {
        let whole = self.superblock.identity.geometry.journal;
        Run::new(whole.start, whole.len - self.given_up)
    }

    fn spare(&self) -> u64 {
        filler_blocks(self.superblock.identity.geometry.journal.len) / 2
    }

    /// Has the device find space for the blocks after the last record, if it can.
    pub async fn write_ahead(&mut self) {
        if let Some(budget) = &mut self.budget {
            return budget.refresh(&self.content).await;
        }
        if (self.space_asked).is_none_or(|when| when.elapsed() >= SPACE_INTERVAL) {
            // A device that gives no figure counts as low from the first time that it is full.
            if let Some(free) = self.content.space().await.and_then(Space::limit) {
                self.is_disk_low = free < LOW_SPACE;
            }
            self.space_asked = Some(Instant::now());
        }
        let mut wanted = self.used + self.spare();
        if self.is_guarded() {
            // Enough for the next transactions to be larger.
            wanted += self.new_nodes + 4 * self.last_footprint;
        }
        self.is_disk_full = false;
        if self.backed < wanted {
            self.fill_to(wanted + self.spare()).await;
        }
    }

    /// Writes filler as far towards `end` as the device lets it. False if the disk is full.
    async fn fill_to(&mut self, end: u64) -> bool {
        let (area, mut step) = (self.area(), filler_blocks(u64::MAX));
        loop {
            let from = self.backed.max(self.used);
            let len = step.min(end.min(area.len).saturating_sub(from));
            if len == 0 {
                return true;
            }
            let filler = vec![FILLER; (len * BLOCK) as usize];
            let at = (area.start + from).address();
            match self.content.write(at, filler.into()).await {
                Ok(()) => self.backed = from + len,
                Err(jbod_device::Error::NoSpace { .. }) if len > MIN_FILL => step = len / 2,
                Err(error) => {
                    self.is_disk_full = matches!(error, jbod_device::Error::NoSpace { .. });
                    self.is_disk_low |= self.is_disk_full;
                    return !self.is_disk_full;
                }
            }
        }
    }

    /// Notes that a crash left records in the first `used` blocks.
    pub(super) fn note_replayed(&mut self, used: u64) {
        (self.used, self.replayed) = (used, true);
    }

    /// Makes a transaction durable.
    pub async fn append(&mut self, transaction: &Transaction) -> Result<(), Failure> {
        let Transaction {
            sequence,
            mut totals,
            usable,
            ..
        } = *transaction;
        // The file system may have grown while the transaction waited.
        totals.free += self.superblock.identity.geometry.usable() - usable;
        let (revoked, images) = (self.revoked(transaction), &transaction.images);
        let bytes = record::encode(&self.superblock, sequence, &totals, &revoked, images);
        let blocks = bytes.len() as u64 / BLOCK;
        let at = self.area().start + self.used;
        (self.write_record(at.address(), bytes, transaction.after_content)).await?;
        self.used += blocks;
        self.new_nodes += transaction.new_nodes;
        self.last_footprint = transaction.footprint();
        self.backed = self.backed.max(self.used);
        self.note(sequence, totals, &revoked, images.iter().cloned());
        Ok(())
    }

    /// Flushes if `after_content`, writes and flushes, in as few round trips as the device can.
    async fn write_record(
        &self,
        at: Address,
        bytes: Bytes,
        after_content: bool,
    ) -> Result<(), Failure> {
        let (device, stages) = (&self.content, [Vec::new(), vec![(at, bytes.clone())]]);
        if after_content {
            if device.write_in_stages(&stages).await.map_err(of_flush)? {
                return Ok(());
            }
            flush(device).await?;
        }
        if device
            .write_in_stages(&stages[1..])
            .await
            .map_err(of_flush)?
        {
            return Ok(());
        }
        (device.write_from_reserve(at, bytes).await).map_err(Error::from)?;
        flush(device).await
    }

    /// Takes account of a record that is in the journal.
    pub(super) fn note(
        &mut self,
        sequence: u64,
        totals: Totals,
        revoked: &[BlockNo],
        images: impl Iterator<Item = (BlockNo, Block)>,
    ) {
        for at in revoked {
            self.images.remove(at);
        }
        for (home, block) in images {
            self.images.insert(home, Image::new(home, sequence, block));
        }
        self.superblock.sequence = sequence + 1;
        self.superblock.totals = totals;
    }

    fn revoked(&self, transaction: &Transaction) -> Vec<BlockNo> {
        let dropped = transaction.dropped.iter().copied();
        dropped.filter(|at| self.images.contains_key(at)).collect()
    }
}

/// A device that has lost writes fails its later flushes too, so most failures may be tried again.
/// A disk that has failed a flush is not trusted to remember that.
pub(super) async fn flush(device: &Device) -> Result<(), Failure> {
    let outcome = match device.flush().await {
        // A cache still has the data, and this may be its report of a fault that has passed.
        Err(jbod_device::Error::Unwritten { .. }) => device.flush().await,
        outcome => outcome,
    };
    outcome.map_err(of_flush)
}

fn of_flush(cause: jbod_device::Error) -> Failure {
    match cause {
        jbod_device::Error::Io { .. } => Failure::Lost(Error::Stopped(cause)),
        cause => Error::from(cause).into(),
    }
}
