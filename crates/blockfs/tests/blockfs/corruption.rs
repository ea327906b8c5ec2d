//! Damaged and forged metadata gives errors, and a repair leaves a clean volume with what is left.

use std::sync::Arc;

use blockfs::{Access, Error, FileSystem, Finding, FsckMode, Ino, NewNode, Probe, Rename, Verdict};
use fastrand::Rng;
use parking_lot::Mutex;

use crate::assert_fails;
use crate::model::{Model, read_node};
use crate::rig::{Call, Fate, KIB, MIB, ROOT, Rig, Shortcuts, fresh, noise, scale};
use crate::workload::{Workload, empty, perform};

const BLOCK: u64 = 4096;

/// A block of the device, read as `docs/formats/blockfs.md` describes metadata.
struct Stored {
    number: u64,
    bytes: Vec<u8>,
}

impl Stored {
    /// Every metadata block that lies at its home.
    async fn all(rig: &Rig, size: u64) -> Vec<Self> {
        let whole = rig.peek(0, size).await;
        let blocks = (0..).zip(whole.chunks(BLOCK as usize));
        let is_sealed = |(number, bytes): &(u64, &[u8])| {
            bytes[16..24] == number.to_le_bytes()
                && bytes[..4] == crc_fast::crc32_iscsi(&bytes[4..]).to_le_bytes()
        };
        let own = |(number, bytes): (u64, &[u8])| Self {
            number,
            bytes: bytes.to_vec(),
        };
        blocks.filter(is_sealed).map(own).collect()
    }

    fn level(&self) -> Option<u8> {
        (self.bytes[4] == 1).then_some(self.bytes[5])
    }

    /// Where the value of each item with this inode and tag starts.
    fn values(&self, ino: Ino, tag: u8) -> Vec<usize> {
        let number = |bytes: &[u8]| usize::from(u16::from_le_bytes([bytes[0], bytes[1]]));
        let count = if self.level() == Some(0) {
            number(&self.bytes[6..])
        } else {
            0
        };
        let slots = self.bytes[32..].chunks(19).take(count);
        let wanted = slots.filter(|slot| slot[..8] == ino.0.to_le_bytes() && slot[8] == tag);
        wanted.map(|slot| number(&slot[17..])).collect()
    }

    /// Writes it back with a right checksum.
    async fn forge(&mut self, rig: &Rig) {
        let checksum = crc_fast::crc32_iscsi(&self.bytes[4..]);
        self.bytes[..4].copy_from_slice(&checksum.to_le_bytes());
        rig.poke(self.number * BLOCK, &self.bytes).await;
    }

    async fn wreck(&self, rig: &Rig) {
        rig.poke(self.number * BLOCK + 2000, b"scribble").await;
    }
}

/// Overwrites part of the first value with this inode and tag; gives the eight bytes from there.
async fn forge_value(rig: &Rig, (ino, tag): (Ino, u8), at: usize, new: Option<u64>) -> u64 {
    for mut block in Stored::all(rig, MIB).await {
        if let Some(start) = block.values(ino, tag).first() {
            let place = &mut block.bytes[start + at..][..8];
            let old = u64::from_le_bytes(place.try_into().unwrap());
            place.copy_from_slice(&new.unwrap_or(old).to_le_bytes());
            block.forge(rig).await;
            return old;
        }
    }
    panic!("no such item");
}

/// Repairs the volume, checks that this made it clean, and opens it.
async fn repaired(rig: &Arc<Rig>) -> (Vec<Finding>, FileSystem) {
    assert_eq!(rig.fsck(FsckMode::Check).await.verdict(), Verdict::Faulty);
    let report = rig.fsck(FsckMode::Repair).await;
    assert_eq!(report.verdict(), Verdict::Repaired, "{:?}", report.findings);
    rig.assert_clean().await;
    (report.findings, rig.mount().await)
}

/// A closed volume of 4 MiB whose tree has three levels, and what is in it.
async fn populated() -> (Arc<Rig>, Model) {
    let (rig, fs) = fresh(4 * MIB).await;
    for index in 0..500 {
        fs.put(ROOT, &index.to_string(), noise(index, 1000)).await;
    }
    fs.put(ROOT, "large", noise(0, 100 * KIB)).await;
    let model = Model::read(&fs, ROOT).await.unwrap();
    fs.close().await.unwrap();
    (rig, model)
}

#[tokio::test]
async fn nothing_is_lost_with_every_branch_and_bitmap_even_if_the_repair_is_cut_off() {
    let (rig, model) = populated().await;
    let blocks = Stored::all(&rig, 4 * MIB).await;
    assert!(blocks.iter().any(|block| block.level() == Some(2)));
    for block in blocks.iter().filter(|block| block.level() != Some(0)) {
        block.wreck(&rig).await;
    }
    assert_fails!(rig.mount().await.attributes(ROOT), Error::Corrupt(_));

    let cuts = Arc::new(Mutex::new(Vec::new()));
    let list = cuts.clone();
    let first = rig.cut(0);
    first.hook(move |call, memory| {
        let mut list = list.lock();
        let seed = list.len() as u64;
        list.extend((call == Call::Flush).then(|| Rig::over(memory.after_power_cut(seed))));
        Fate::Done
    });
    assert_eq!(
        first.fsck(FsckMode::Repair).await.verdict(),
        Verdict::Repaired
    );
    let cuts = std::mem::take(&mut *cuts.lock());
    for left in cuts.into_iter().chain([first]) {
        assert_ne!(left.fsck(FsckMode::Repair).await.verdict(), Verdict::Faulty);
        let found = Model::read(&left.mount().await, ROOT).await.unwrap();
        assert!(found.named().eq(model.named()));
    }
}

#[tokio::test]
async fn files_whose_names_are_lost_are_in_lost_and_found() {
    let (rig, model) = populated().await;
    let blocks = Stored::all(&rig, 4 * MIB).await;
    let holds_root = |block: &&Stored| !block.values(ROOT, 1).is_empty();
    let leaf = blocks.iter().find(holds_root).unwrap();
    leaf.wreck(&rig).await;

    let (findings, fs) = repaired(&rig).await;
    assert!(findings.contains(&Finding::Node { block: leaf.number }));
    let lost = fs.find(ROOT, "lost+found").await.ino;
    let adopted = read_node(&fs, lost).await.unwrap().shape.entries;
    assert_eq!(adopted.len(), leaf.values(ROOT, 2).len());
    assert!(
        adopted
            .iter()
            .all(|(name, ino)| *name == format!("#{ino}").as_bytes())
    );
    let found = Model::read(&fs, ROOT).await.unwrap();
    let files = |model: &Model| model.0.clone().split_off(&Ino(2)).into_iter().take(501);
    assert!(files(&found).eq(files(&model)));
}

#[tokio::test]
async fn a_damaged_superblock_is_restored_from_the_spare() {
    let (rig, fs) = fresh(MIB).await;
    let ino = fs.put(ROOT, "file", noise(0, 9000)).await;
    let version = fs.attributes(ino).await.unwrap().version;
    fs.close().await.unwrap();
    rig.poke(0, &[0; 512]).await;
    assert_eq!(blockfs::probe(&rig.device()).await.unwrap(), Probe::Damaged);
    assert_fails!(rig.open(Access::ReadOnly), Error::NeedsRepair { .. });
    let (findings, fs) = repaired(&rig).await;
    assert_eq!(findings, [Finding::Superblock]);
    assert!(fs.content(ino).await == noise(0, 9000));
    assert_ne!(fs.attributes(ino).await.unwrap().version, version);
}

#[tokio::test]
async fn damage_in_the_middle_of_the_journal_is_not_taken_for_its_end() {
    let (rig, fs) = fresh(MIB).await;
    for name in ["a", "b", "c"] {
        fs.put(ROOT, name, name.into()).await;
        fs.sync().await.unwrap();
    }
    // The journal starts at block 2, and each record here is a head and one leaf.
    for block in 2..6 {
        let rig = rig.cut(0);
        rig.poke(block * BLOCK + 20, b"scribble").await;
        assert_fails!(rig.open(Access::ReadWrite), Error::NeedsRepair { .. });
        let (findings, fs) = repaired(&rig).await;
        assert_eq!(findings, [Finding::Journal]);
        assert_eq!(fs.content(fs.find(ROOT, "c").await.ino).await, "c");
    }
}

#[tokio::test]
async fn a_ring_of_directories_and_shared_blocks_are_errors_and_are_undone() {
    let (rig, fs) = fresh(MIB).await;
    let outer = fs.make(ROOT, "outer", NewNode::Directory).await;
    let inner = fs.make(outer, "inner", NewNode::Directory).await;
    let innermost = fs.make(inner, "innermost", NewNode::Directory).await;
    let spare = fs.make(innermost, "spare", NewNode::Directory).await;
    let first = fs.put(spare, "first", noise(1, BLOCK)).await;
    let second = fs.put(spare, "second", noise(2, BLOCK)).await;
    fs.close().await.unwrap();
    forge_value(&rig, (outer, 2), 0, Some(spare.0)).await;
    forge_value(&rig, (innermost, 2), 0, Some(inner.0)).await;
    forge_value(&rig, (inner, 1), 35, Some(innermost.0)).await;
    let block = forge_value(&rig, (first, 5), 1, None).await;
    forge_value(&rig, (second, 5), 1, Some(block)).await;

    let fs = rig.cut(0).mount().await;
    assert_fails!(
        fs.rename(ROOT, b"outer", inner, b"x", Rename::Replace),
        Error::Corrupt(_)
    );
    fs.truncate(first, 0).await.unwrap();
    assert_fails!(fs.truncate(second, 0), Error::Corrupt(_));

    let (findings, fs) = repaired(&rig).await;
    assert!(findings.contains(&Finding::Unreachable { ino: inner }));
    assert!(findings.contains(&Finding::SharedBlocks { ino: second }));
    assert!(fs.content(first).await == noise(1, BLOCK));
    assert_eq!(Model::read(&fs, ROOT).await.unwrap().0.len(), 8);
}

fn mangle(bytes: &mut [u8], random: &mut Rng) {
    for _ in 0..random.u8(1..6) {
        // The header and the keys are at the front of a node, and the values at the back.
        let reach = [40, 400, bytes.len()][random.usize(..3)].min(bytes.len());
        let at = random.usize(..reach);
        let at = if random.bool() {
            at
        } else {
            bytes.len() - 1 - at
        };
        match random.u8(..4) {
            0 => bytes[at] ^= 1 << random.u8(..8),
            1 => bytes[at] = random.u8(..8),
            way => bytes[at..]
                .iter_mut()
                .take(8)
                .for_each(|b| *b = [0, 255][way as usize - 2]),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn whatever_is_forged_nothing_panics_and_a_repair_makes_the_volume_clean() {
    for volume in 0..2 * scale() {
        let (pristine, fs) = fresh(2 * MIB).await;
        let free = fs.free_blocks().await;
        let mut load = Workload::new(&fs, "top", volume).await;
        for _ in 0..200 {
            load.step(&fs).await;
        }
        fs.close().await.unwrap();
        let mut blocks = Stored::all(&pristine, 2 * MIB).await;
        for seed in volume * 50..volume * 50 + 50 {
            println!("seed {seed}");
            let (rig, mut random) = (pristine.cut(0), Rng::with_seed(seed));
            random.shuffle(&mut blocks);
            for Stored { number, bytes } in &blocks[..random.usize(1..8)] {
                let mut block = Stored {
                    number: *number,
                    bytes: bytes.clone(),
                };
                mangle(&mut block.bytes, &mut random);
                block.forge(&rig).await;
            }
            if random.u8(..4) == 0 {
                let mut superblock = rig.peek(0, 252).await;
                mangle(&mut superblock[88..152], &mut random);
                superblock.extend(crc_fast::crc32_iscsi(&superblock).to_le_bytes());
                rig.poke(0, &superblock).await;
            }
            // Half the time it is used first, which can spread the damage.
            if random.bool()
                && let Ok(fs) = rig.open(Access::ReadWrite).await
            {
                _ = Model::read(&fs, ROOT).await;
                for _ in 0..40 {
                    _ = perform(&fs, &load.choose()).await;
                }
                _ = fs.close().await;
            }
            let report = rig.fsck(FsckMode::Repair).await;
            assert_eq!(report.remaining, 0, "{:?}", report.findings);
            rig.assert_clean().await;
            let fs = rig.mount().await;
            Model::read(&fs, ROOT).await.unwrap();
            empty(&fs, ROOT).await;
            assert_eq!(fs.free_blocks().await, free);
        }
    }
}
