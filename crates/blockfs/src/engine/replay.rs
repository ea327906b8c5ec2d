//! Reads the journal after a crash, into memory alone: the device is not written.

use jbod_device::Device;

use super::commit::MAX_CREATED;
use super::io;
use super::journal::Journal;
use super::scan::Scan;
use crate::Result;
use crate::layout::block::{BLOCK, BLOCK_SIZE, Block};
use crate::layout::record::{Head, Record};
use crate::layout::superblock::{COUNTER_LIMIT, Condition, Superblock};

pub struct Replayed {
    pub journal: Journal,
    /// Whether a record that was committed cannot be read. The journal then holds what could be
    /// saved, which is fit only for a repair.
    pub damaged: bool,
}

/// The state that the volume of `superblock` was left in.
pub async fn replay(
    metadata: &Device,
    content: &Device,
    superblock: Superblock,
) -> Result<Replayed> {
    let mut journal = Journal::new(metadata, content, superblock);
    if superblock.condition == Condition::Clean {
        return Ok(Replayed {
            journal,
            damaged: false,
        });
    }
    let stored = Stored::read(content, &superblock).await?;
    let mut at = 0;
    while let Some((head, record)) = stored.record(at, &superblock)
        && head.sequence == journal.next_sequence()
    {
        apply(&mut journal, head.sequence, record);
        at += head.blocks();
    }
    // A record is begun only when the one before it is durable, so any trace of a later one shows
    // that this is not the end.
    let length = superblock.identity.geometry.journal.len;
    let missing = journal.next_sequence();
    let is_later = |sequence: u64| (missing + 1..missing + length).contains(&sequence);
    let latest = (at..stored.blocks())
        .filter_map(|at| stored.sequence(at, &superblock))
        .filter(|sequence| is_later(*sequence))
        .max();
    if let Some(latest) = latest {
        stored.salvage(at, missing..=latest, &mut journal);
    }
    let torn = Head::decode(stored.from(at), &superblock).map_or(1, |head| head.blocks());
    let unreadable = stored
        .unreadable
        .iter()
        .any(|n| (at..at + torn).contains(n));

    journal.note_replayed(latest.map_or(at, |_| length));
    let recovered = journal.superblock_mut();
    recovered.epoch = io::random()?;
    // No number that a lost transaction may have used is used again.
    recovered.sequence = latest.unwrap_or(recovered.sequence) + 1;
    let next_inode = &mut recovered.totals.next_inode;
    *next_inode = COUNTER_LIMIT.min(*next_inode + 2 * MAX_CREATED);
    Ok(Replayed {
        journal,
        damaged: latest.is_some() || unreadable,
    })
}

fn apply(journal: &mut Journal, sequence: u64, record: Record) {
    let images = record.images.into_iter().map(|block| (block.home(), block));
    journal.note(sequence, record.totals, &record.revoked, images);
}

/// The bytes of the journal as far as it holds data, with zeros for blocks that the device calls
/// damaged.
struct Stored {
    bytes: Vec<u8>,
    unreadable: Vec<u64>,
}

impl Stored {
    async fn read(device: &Device, superblock: &Superblock) -> Result<Self> {
        let area = superblock.identity.geometry.journal;
        let mut stored = Self {
            bytes: Vec::new(),
            unreadable: Vec::new(),
        };
        let mut scan = Scan::new(device, area.numbers());
        while let Some((at, block)) = scan.next().await? {
            let index = at.0 - area.start.0;
            match block {
                Some(block) => {
                    stored.bytes.resize((index * BLOCK) as usize, 0);
                    stored.bytes.extend_from_slice(&block);
                }
                None => stored.unreadable.push(index),
            }
        }
        Ok(stored)
    }

    fn blocks(&self) -> u64 {
        self.bytes.len() as u64 / BLOCK
    }

    fn from(&self, at: u64) -> &[u8] {
        &self.bytes[(at * BLOCK) as usize..]
    }

    fn record(&self, at: u64, superblock: &Superblock) -> Option<(Head, Record)> {
        let head = Head::decode(self.from(at), superblock)?;
        Some((head, head.open(self.from(at), superblock)?))
    }

    fn image(&self, at: u64, superblock: &Superblock) -> Option<Block> {
        superblock.identity.accept(&self.from(at)[..BLOCK_SIZE])
    }

    /// The transaction that an intact image at `at` belongs to.
    fn sequence(&self, at: u64, superblock: &Superblock) -> Option<u64> {
        Some(self.image(at, superblock)?.sequence())
    }

    /// Takes every whole record and every intact image from `at` on, but for a torn last record.
    fn salvage(&self, mut at: u64, wanted: std::ops::RangeInclusive<u64>, journal: &mut Journal) {
        let superblock = *journal.superblock();
        while at < self.blocks() {
            if let Some((head, record)) = self.record(at, &superblock)
                && wanted.contains(&head.sequence)
            {
                apply(journal, head.sequence, record);
                at += head.blocks();
                continue;
            }
            if let Some(block) = self.image(at, &superblock)
                && (*wanted.start()..*wanted.end()).contains(&block.sequence())
            {
                let (sequence, totals) = (block.sequence(), journal.totals());
                journal.note(sequence, totals, &[], [(block.home(), block)].into_iter());
            }
            at += 1;
        }
    }
}
