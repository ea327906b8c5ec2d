//! On a copy-on-write device a full pool refuses what adds, allows what deletes, and leaks nothing.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use blockfs::{Access, Error, Fallocate, FileSystem, FsckMode, NewNode, Probe, Verdict};
use buffer_cache::{Budget, Policy, Pool};
use bytes::Bytes;
use jbod_block_cache::{CacheOptions, CachedDevice};
use jbod_device::testing::MemoryDevice;
use jbod_device::{
    Address, BlockDevice, Device, Error as DeviceError, Extent, Result, Space, Stage,
};
use parking_lot::Mutex;

use crate::assert_fails;
use crate::rig::{GIB, KIB, MIB, OWNER, ROOT, Shortcuts, TIB, noise};

const RESERVE: u64 = 512;

/// A volume of 1 PiB, alone in a pool. It counts in blocks.
struct Thin {
    memory: MemoryDevice,
    ledger: Mutex<Ledger>,
}

#[derive(Default)]
struct Ledger {
    capacity: u64,
    /// Each block that holds data, and whether the snapshot has it too.
    live: BTreeMap<u64, bool>,
    snapshot_only: u64,
    /// Discarded, and free after the next flush.
    released: u64,
    flushes: u64,
}

impl Ledger {
    fn used(&self) -> u64 {
        self.live.len() as u64 + self.snapshot_only + self.released
    }
}

fn blocks(extent: Extent) -> std::ops::Range<u64> {
    extent.start.0 / 4096..extent.end().0.div_ceil(4096)
}

impl Thin {
    async fn formatted(room: u64) -> Arc<Self> {
        let ledger = Ledger {
            capacity: room / 4096,
            ..Ledger::default()
        };
        let thin = Arc::new(Self {
            memory: MemoryDevice::new(1024 * TIB),
            ledger: ledger.into(),
        });
        assert_eq!(blockfs::probe(&thin.device()).await.unwrap(), Probe::Blank);
        blockfs::mkfs(&thin.device(), OWNER).await.unwrap();
        thin
    }

    fn device(self: &Arc<Self>) -> Device {
        self.clone()
    }

    async fn mount(self: &Arc<Self>) -> FileSystem {
        let pool = Pool::new(Budget::Bytes(16 * MIB), Policy::default());
        let mut options = CacheOptions::default().with_write_back(true);
        options.write_window = true;
        let cache = CachedDevice::new(self.device(), &pool, options);
        let opening = FileSystem::open(cache.metadata(), cache.content(), Access::ReadWrite);
        opening.await.unwrap()
    }

    fn used(&self) -> u64 {
        self.ledger.lock().used()
    }

    fn snapshot(&self) -> Device {
        let mut ledger = self.ledger.lock();
        ledger.live.values_mut().for_each(|shared| *shared = true);
        Arc::new(self.memory.after_power_cut(0))
    }

    fn destroy_snapshot(&self) {
        let mut ledger = self.ledger.lock();
        ledger.live.values_mut().for_each(|shared| *shared = false);
        ledger.snapshot_only = 0;
    }

    async fn put(&self, at: Address, data: Bytes, reserve: u64) -> Result<()> {
        {
            let ledger = &mut *self.ledger.lock();
            let blocks = blocks(Extent::new(at, data.len() as u64));
            if ledger.used() + (blocks.end - blocks.start) > ledger.capacity + reserve {
                return Err(DeviceError::NoSpace {
                    device: self.to_string(),
                });
            }
            for block in blocks {
                ledger.snapshot_only += u64::from(ledger.live.insert(block, false) == Some(true));
            }
        }
        self.memory.write(at, data).await
    }

    async fn assert_clean(self: &Arc<Self>) {
        let report = blockfs::fsck(&self.device(), FsckMode::Check)
            .await
            .unwrap();
        assert_eq!(report.verdict(), Verdict::Clean, "{:?}", report.findings);
    }
}

impl std::fmt::Display for Thin {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("pool:test/thin")
    }
}

#[async_trait]
impl BlockDevice for Thin {
    fn size(&self) -> u64 {
        self.memory.size()
    }

    fn is_copy_on_write(&self) -> bool {
        true
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        self.memory.read(at, len).await
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        self.put(at, data, 0).await
    }

    async fn write_from_reserve(&self, at: Address, data: Bytes) -> Result<()> {
        self.put(at, data, RESERVE).await
    }

    async fn write_in_stages(&self, stages: &[Stage]) -> Result<bool> {
        for (at, data) in stages.iter().flatten() {
            if self.put(*at, data.clone(), RESERVE).await.is_err() {
                return Ok(false);
            }
        }
        self.flush().await.map(|()| true)
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        {
            let ledger = &mut *self.ledger.lock();
            for (_, shared) in ledger.live.extract_if(blocks(extent), |_, _| true) {
                ledger.snapshot_only += u64::from(shared);
                ledger.released += u64::from(!shared);
            }
        }
        self.memory.discard(extent).await
    }

    async fn flush(&self) -> Result<()> {
        {
            let mut ledger = self.ledger.lock();
            (ledger.released, ledger.flushes) = (0, ledger.flushes + 1);
        }
        self.memory.flush().await
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        self.memory.next_data(within).await
    }

    async fn space(&self) -> Option<Space> {
        let ledger = self.ledger.lock();
        let free = ledger.capacity.saturating_sub(ledger.used());
        Some(Space::new(u64::MAX, free * 4096, 0))
    }

    async fn close(&self) -> Result<()> {
        self.flush().await
    }
}

/// Writes a new file until the pool is full, and gives its length.
async fn fill(fs: &FileSystem, name: &str) -> u64 {
    let (ino, mut len) = (fs.make(ROOT, name, NewNode::File).await, 0);
    let piece = noise(0, 64 * KIB);
    loop {
        match fs.write(ino, len, piece.clone()).await {
            Ok(_) => len += 64 * KIB,
            Err(Error::Device(DeviceError::NoSpace { .. })) => return len,
            Err(error) => panic!("{error}"),
        }
    }
}

/// Long names make much metadata from few files.
fn long_name(index: u64) -> Vec<u8> {
    format!("{index:0250}").into()
}

/// Makes small files until the pool is full, and gives their number.
async fn fill_with_names(fs: &FileSystem) -> u64 {
    let mut files = 0;
    loop {
        match fs
            .create(ROOT, &long_name(files), NewNode::File, 0, OWNER)
            .await
        {
            Ok(made) => {
                _ = fs.write(made.ino, 0, noise(files, 1000)).await;
                fs.release(made.ino, 1);
            }
            Err(Error::Device(DeviceError::NoSpace { .. })) => return files,
            Err(error) => panic!("{error}"),
        }
        files += 1;
    }
}

/// Closes the file system, which is empty, and checks that it takes no more than a new one.
async fn assert_nothing_leaks(thin: &Arc<Thin>, fs: FileSystem) {
    fs.close().await.unwrap();
    thin.close().await.unwrap();
    thin.assert_clean().await;
    // Two superblocks, the lease, a summary, a bitmap and a leaf.
    assert_eq!(thin.used(), 6);
}

#[tokio::test(start_paused = true)]
async fn what_is_deleted_from_a_full_pool_can_be_written_again_at_once() {
    let thin = Thin::formatted(8 * MIB).await;
    let fs = thin.mount().await;
    for _ in 0..5 {
        assert!(fill(&fs, "big").await > 7 * MIB);
        fs.unlink(ROOT, b"big").await.unwrap();
    }
    assert_nothing_leaks(&thin, fs).await;
}

#[tokio::test(start_paused = true)]
async fn new_files_leave_the_reserve_to_mounting_truncating_and_deleting() {
    let thin = Thin::formatted(4 * MIB).await;
    let fs = thin.mount().await;
    let big = fs.put(ROOT, "big", noise(0, MIB)).await;
    let files = fill_with_names(&fs).await;
    assert!(files > 1000, "{files}");
    fs.sync().await.unwrap();
    assert!(thin.used() <= 1024, "{}", thin.used());
    // Another volume takes the rest.
    thin.ledger.lock().capacity -= 100;
    drop(fs);
    thin.mount().await.close().await.unwrap();
    let fs = thin.mount().await;
    fs.truncate(big, 5000).await.unwrap();
    fs.unlink(ROOT, b"big").await.unwrap();
    for index in 0..files {
        fs.unlink(ROOT, &long_name(index)).await.unwrap();
    }
    assert_nothing_leaks(&thin, fs).await;
}

#[tokio::test(start_paused = true)]
async fn commits_resume_once_the_snapshot_that_used_up_the_reserve_is_destroyed() {
    let thin = Thin::formatted(6 * MIB).await;
    let fs = thin.mount().await;
    let files = fill_with_names(&fs).await;
    fs.sync().await.unwrap();
    let snapshot = thin.snapshot();
    thin.ledger.lock().capacity -= RESERVE - 20;
    let mut deleted = 0;
    while fs.unlink(ROOT, &long_name(deleted)).await.is_ok() {
        deleted += 1;
    }
    assert!(deleted < files);
    assert_fails!(fs.sync(), Error::Device(DeviceError::NoSpace { .. }));

    let past = FileSystem::open(snapshot.clone(), snapshot, Access::ReadOnly);
    let past = past.await.unwrap();
    let first = past.lookup(ROOT, &long_name(0)).await.unwrap().ino;
    assert!(past.content(first).await == noise(0, 1000));
    past.lookup(ROOT, &long_name(files - 1)).await.unwrap();

    thin.destroy_snapshot();
    thin.ledger.lock().capacity += RESERVE - 20;
    for index in deleted..files {
        fs.unlink(ROOT, &long_name(index)).await.unwrap();
    }
    assert_nothing_leaks(&thin, fs).await;
}

#[tokio::test(start_paused = true)]
async fn a_checkpoint_leaves_a_snapshot_no_journal_and_no_deleted_file() {
    let thin = Thin::formatted(GIB).await;
    let fs = thin.mount().await;
    let ino = fs.put(ROOT, "file", noise(0, MIB)).await;
    fs.sync().await.unwrap();
    fs.truncate(ino, 4 * KIB).await.unwrap();
    fs.checkpoint().await.unwrap();
    assert_eq!(thin.ledger.lock().live.len(), 7);
    let snapshot = thin.snapshot();
    let past = FileSystem::open(snapshot.clone(), snapshot, Access::ReadOnly);
    assert!(past.await.unwrap().content(ino).await == noise(0, MIB)[..4096]);
}

#[tokio::test(start_paused = true)]
async fn a_sync_is_one_flush() {
    let thin = Thin::formatted(GIB).await;
    let fs = thin.mount().await;
    let before = thin.ledger.lock().flushes;
    fs.put(ROOT, "file", noise(0, 8 * KIB)).await;
    fs.sync().await.unwrap();
    assert_eq!(thin.ledger.lock().flushes, before + 1);
}

#[tokio::test(start_paused = true)]
async fn fallocate_promises_no_more_than_the_pool_has_and_emptied_groups_take_no_room() {
    let thin = Thin::formatted(2 * GIB).await;
    let fs = thin.mount().await;
    let ino = fs.make(ROOT, "file", NewNode::File).await;
    let how = Fallocate::Allocate { keep_size: false };
    let refused = fs.fallocate(ino, 0, 3 * GIB, how);
    assert_fails!(refused, Error::Device(DeviceError::NoSpace { .. }));
    fs.fallocate(ino, 0, GIB, how).await.unwrap();
    fs.close().await.unwrap();
    let fs = thin.mount().await;
    fs.unlink(ROOT, b"file").await.unwrap();
    assert_nothing_leaks(&thin, fs).await;
}

#[tokio::test(start_paused = true)]
async fn content_that_a_crash_left_unrecorded_is_discarded_even_after_a_short_mount() {
    let thin = Thin::formatted(GIB).await;
    let fs = thin.mount().await;
    let kept = fs.put(ROOT, "kept", noise(0, MIB)).await;
    fs.sync().await.unwrap();
    fs.put(ROOT, "lost", noise(1, MIB)).await;
    drop(fs);
    thin.mount().await.close().await.unwrap();
    let fs = thin.mount().await;
    // The clock moves on only when every task is idle.
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_fails!(fs.lookup(ROOT, b"lost"), Error::NotFound);
    assert!(fs.content(kept).await == noise(0, MIB));
    fs.unlink(ROOT, b"kept").await.unwrap();
    assert_nothing_leaks(&thin, fs).await;
}

#[tokio::test(start_paused = true)]
async fn formatting_again_gives_back_all_that_the_volume_held() {
    let thin = Thin::formatted(4 * MIB).await;
    let fs = thin.mount().await;
    fs.put(ROOT, "old", noise(0, MIB)).await;
    fs.close().await.unwrap();
    blockfs::mkfs(&thin.device(), OWNER).await.unwrap();
    assert_nothing_leaks(&thin, thin.mount().await).await;
}
