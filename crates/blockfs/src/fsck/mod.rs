//! Checks all the metadata of a volume, and repairs it.
//!
//! A survey writes nothing. It walks the `tree`, takes a census of the `inodes`, follows the
//! `names`, and compares the `space` that they use with the bitmaps, noting each fault and what
//! would mend it. A `repair` does those things, and surveys follow until one finds nothing.

mod damage;
mod finding;
mod inodes;
mod names;
mod repair;
mod salvage;
mod space;
mod tree;

use jbod_device::Device;

pub use self::damage::{Damage, DamagedFile, find_damage};
pub use self::finding::Finding;
use self::space::Usage;
use self::tree::Tree;
use crate::engine::journal::Journal;
use crate::engine::replay::replay;
use crate::format::{Found, read_copy};
use crate::layout::block::BLOCK;
use crate::layout::item::Key;
use crate::layout::superblock::{Condition, Totals};
use crate::{Ino, Result};

/// The most findings that a report lists.
const MAX_LISTED: usize = 1000;

/// Mending one fault can uncover another, but not for long.
const MAX_ROUNDS: usize = 5;

/// Whether [`fsck`] may write.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum FsckMode {
    /// It only looks.
    Check,
    /// It repairs what it finds.
    Repair,
}

/// How a check ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// Nothing was wrong.
    Clean,
    /// All that was wrong has been repaired.
    Repaired,
    /// Faults are left.
    Faulty,
}

/// What [`fsck`] found.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Report {
    /// The first thousand faults.
    pub findings: Vec<Finding>,
    /// How many faults there were.
    pub found: u64,
    /// How many are left.
    pub remaining: u64,
    /// The inodes in use.
    pub inodes: u64,
    /// The bytes that files and their metadata take.
    pub used_bytes: u64,
}

impl Report {
    /// How the check ended.
    pub fn verdict(&self) -> Verdict {
        match (self.found, self.remaining) {
            (0, _) => Verdict::Clean,
            (_, 0) => Verdict::Repaired,
            _ => Verdict::Faulty,
        }
    }
}

/// Checks the file system on `device`, which must not be open. What a crash leaves, a journal to
/// replay and deleted files to free, is no fault. File content is not read.
///
/// ```
/// # use jbod_device::{Device, testing::MemoryDevice};
/// use blockfs::{FsckMode, Verdict};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> blockfs::Result<()> {
/// # let device: Device = std::sync::Arc::new(MemoryDevice::new(1 << 20));
/// blockfs::mkfs(&device, Default::default()).await?;
/// device.write(jbod_device::Address(0), "scribble".into()).await?;
///
/// assert_eq!(blockfs::fsck(&device, FsckMode::Check).await?.verdict(), Verdict::Faulty);
/// assert_eq!(blockfs::fsck(&device, FsckMode::Repair).await?.verdict(), Verdict::Repaired);
/// assert_eq!(blockfs::fsck(&device, FsckMode::Check).await?.verdict(), Verdict::Clean);
/// # Ok(())
/// # }
/// ```
pub async fn fsck(device: &Device, mode: FsckMode) -> Result<Report> {
    let mut faults = Faults::default();
    let mut journal = load(device, &mut faults).await?;
    let mut survey = Survey::take(&journal, &mut faults).await?;
    let mut remaining = faults.count;
    if mode == FsckMode::Repair && remaining > 0 {
        for _ in 0..MAX_ROUNDS {
            let fixes = std::mem::take(&mut faults.fixes);
            journal = repair::repair(device, journal, survey, fixes).await?;
            let mut left = Faults::default();
            survey = Survey::take(&journal, &mut left).await?;
            remaining = left.count;
            faults.absorb(left);
            if remaining == 0 {
                break;
            }
        }
        journal.checkpoint(Condition::Clean).await?;
    }
    let usable = journal.superblock().identity.geometry.usable();
    Ok(Report {
        findings: faults.listed,
        found: faults.count,
        remaining,
        inodes: survey.totals.inodes,
        used_bytes: (usable - survey.totals.free) * BLOCK,
    })
}

/// Checks the superblocks, and replays the journal in memory.
async fn load(device: &Device, faults: &mut Faults) -> Result<Journal> {
    let found = Found::either(device).await?;
    let superblock = found.usable(device)?;
    let spare = read_copy(device, superblock.identity.geometry.spare()).await?;
    if matches!(found, Found::Spare(_)) {
        faults.note(Finding::Superblock);
    } else if !spare.is_ok_and(|spare| spare.identity.follows(&superblock.identity)) {
        faults.note(Finding::SpareSuperblock);
    }
    if superblock.condition == Condition::Repairing {
        faults.note(Finding::InterruptedRepair);
    }
    let replayed = replay(device, device, superblock).await?;
    if replayed.damaged {
        faults.note(Finding::Journal);
    }
    Ok(replayed.journal)
}

/// A change to the tree that mends a fault.
enum Fix {
    Remove(Key),
    Put(Key, Vec<u8>),
    Relink {
        ino: Ino,
        links: u32,
        parent: Ino,
    },
    /// Gives an inode a name in `lost+found`.
    Adopt(Ino),
}

#[derive(Default)]
struct Faults {
    listed: Vec<Finding>,
    count: u64,
    fixes: Vec<Fix>,
}

impl Faults {
    fn note(&mut self, finding: Finding) {
        if self.listed.last() != Some(&finding) {
            self.count += 1;
            if self.listed.len() < MAX_LISTED {
                self.listed.push(finding);
            }
        }
    }

    fn mend(&mut self, finding: Finding, fix: Fix) {
        self.note(finding);
        self.fixes.push(fix);
    }

    /// Adds what a later survey found, without counting again what could not be mended.
    fn absorb(&mut self, later: Self) {
        for finding in later.listed {
            if !self.listed.contains(&finding) {
                self.note(finding);
            }
        }
        self.fixes = later.fixes;
    }
}

/// What the volume would be with every fault mended.
struct Survey {
    tree: Tree,
    usage: Usage,
    totals: Totals,
}

impl Survey {
    async fn take(journal: &Journal, faults: &mut Faults) -> Result<Self> {
        let mut usage = Usage::new(journal.superblock().identity.geometry);
        let tree = salvage::whole_tree(journal, &mut usage, faults).await?;
        let mut census = inodes::census(journal, &tree, &mut usage, faults).await?;
        names::follow(journal, &mut census, faults).await?;
        usage.compare(journal, faults).await?;

        let stored = journal.totals();
        let highest = census.inodes.last().map_or(0, |known| known.ino.0);
        let totals = Totals {
            free: usage.free(),
            inodes: census.inodes.len() as u64,
            next_inode: stored.next_inode.max(highest + 1),
            ..stored
        };
        if totals != stored {
            faults.note(Finding::Totals);
        }
        Ok(Self {
            tree,
            usage,
            totals,
        })
    }
}
