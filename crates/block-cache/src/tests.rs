//! The cache against a model of its device, through races, failures and power cuts.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use buffer_cache::Policy;
use bytes::Bytes;
use futures_util::future::join_all;
use jbod_device::testing::MemoryDevice;
use jbod_device::{Address, BlockDevice, Error, Extent, Result};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::*;

const MILLISECOND: Duration = Duration::from_millis(1);

/// Memory that takes a random time before and after each call, and logs the calls.
struct Probe {
    memory: MemoryDevice,
    random: Mutex<fastrand::Rng>,
    calls: Mutex<Vec<(&'static str, u64, u64)>>,
    full: AtomicBool,
    /// The time that each byte of a write takes on a link which all writes share.
    link: tokio::sync::Mutex<Duration>,
}

impl Probe {
    async fn call<T>(
        &self,
        call: (&'static str, u64, u64),
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        self.calls.lock().push(call);
        let [before, after] = [(); 2].map(|()| self.random.lock().u32(1..8));
        sleep(MILLISECOND * before).await;
        if call.0 == "write" && self.full.load(Ordering::Relaxed) {
            let device = self.to_string();
            return Err(Error::NoSpace { device });
        }
        let result = work.await;
        sleep(MILLISECOND * after).await;
        result
    }

    fn take_calls(&self) -> Vec<(&'static str, u64, u64)> {
        std::mem::take(&mut self.calls.lock())
    }
}

impl fmt::Display for Probe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.memory.fmt(f)
    }
}

#[async_trait]
impl BlockDevice for Probe {
    fn size(&self) -> u64 {
        self.memory.size()
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        let call = ("read", at.0, len as u64);
        self.call(call, self.memory.read(at, len)).await
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        let link = self.link.lock().await;
        if !link.is_zero() {
            sleep(*link * data.len() as u32).await;
        }
        drop(link);
        let call = ("write", at.0, data.len() as u64);
        self.call(call, self.memory.write(at, data)).await
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        let call = ("discard", extent.start.0, extent.len);
        // Memory cuts power by whole sectors only for writes.
        if extent.len < 1 << 20 {
            let zeros = vec![0; extent.len as usize].into();
            return self
                .call(call, self.memory.write(extent.start, zeros))
                .await;
        }
        self.call(call, self.memory.discard(extent)).await
    }

    async fn flush(&self) -> Result<()> {
        self.call(("flush", 0, 0), self.memory.flush()).await
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        self.memory.next_data(within).await
    }

    async fn close(&self) -> Result<()> {
        self.flush().await
    }
}

fn stack(size: u64, budget: u64, options: CacheOptions, seed: u64) -> (Arc<Probe>, CachedDevice) {
    let probe = Arc::new(Probe {
        memory: MemoryDevice::new(size),
        random: Mutex::new(fastrand::Rng::with_seed(seed)),
        calls: Mutex::default(),
        full: AtomicBool::new(false),
        link: tokio::sync::Mutex::default(),
    });
    let buffer_cache = Pool::new(Budget::Bytes(budget), Policy::default());
    (
        probe.clone(),
        CachedDevice::new(probe, &buffer_cache, options),
    )
}

fn plain(write_back: bool) -> (Arc<Probe>, CachedDevice) {
    let options = CacheOptions::default().with_write_back(write_back);
    stack(1 << 44, 1 << 20, options, 0)
}

/// A stack for each seed, in every mode and with pools from none to ample.
fn seeded(size: usize) -> impl Iterator<Item = (u64, Arc<Probe>, CachedDevice)> {
    let scale: u64 = std::env::var("JBOD_TEST_SCALE").map_or(1, |scale| scale.parse().unwrap());
    (0..24 * scale).map(move |seed| {
        let options = CacheOptions {
            block_size: [256, 1000, 4096][seed as usize % 3].try_into().unwrap(),
            write_back: seed / 12 % 2 == 0,
            max_dirty_age: 30 * MILLISECOND,
            ..CacheOptions::default()
        };
        let budget = [0, 6_000, 30_000, 1 << 20][seed as usize % 4];
        let (probe, cache) = stack(size as u64, budget, options, seed);
        (seed, probe, cache)
    })
}

async fn fill(device: &Device, at: u64, len: usize, byte: u8) {
    let data = vec![byte; len].into();
    device.write(Address(at), data).await.unwrap();
}

async fn holds(device: &dyn BlockDevice, at: u64, len: usize, byte: u8) -> bool {
    device.read(Address(at), len).await.unwrap() == vec![byte; len]
}

/// One random call through either view, on the part of the device at `base` that `model` mirrors.
async fn step(cache: &CachedDevice, base: u64, model: &mut [u8], random: &mut fastrand::Rng) {
    let view = random.choice([cache.metadata(), cache.content()]).unwrap();
    let start = random.usize(..model.len());
    let end = random.usize(start..=model.len());
    let (at, part) = (Address(base + start as u64), &mut model[start..end]);
    match random.u8(..10) {
        0 => {
            part.fill(0);
            let extent = Extent::new(at, part.len() as u64);
            view.discard(extent).await.unwrap();
        }
        1..5 => {
            random.fill(part);
            view.write(at, part.to_vec().into()).await.unwrap();
        }
        _ => assert!(view.read(at, part.len()).await.unwrap() == *part),
    }
}

#[tokio::test(start_paused = true)]
async fn tasks_that_share_blocks_and_sectors_never_disturb_each_other() {
    const SHARE: usize = 2_300;
    for (seed, probe, cache) in seeded(5 * SHARE) {
        let (probe, cache) = (&probe, &cache);
        let tasks = (0..5).map(|task| async move {
            let mut random = fastrand::Rng::with_seed(seed * 5 + task);
            let (base, mut model) = (task * SHARE as u64, [0; SHARE]);
            for _ in 0..4 {
                for _ in 0..20 {
                    step(cache, base, &mut model, &mut random).await;
                }
                cache.content().flush().await.unwrap();
                let survivor = probe.memory.after_power_cut(random.u64(..));
                let bytes = survivor.read(Address(base), SHARE).await.unwrap();
                assert!(bytes == model[..], "seed {seed}");
            }
        });
        join_all(tasks).await;
    }
}

#[tokio::test(start_paused = true)]
async fn after_overlapping_and_abandoned_writes_the_cache_agrees_with_the_device() {
    for (seed, probe, cache) in seeded(8192) {
        let mut random = fastrand::Rng::with_seed(seed);
        let views = [cache.metadata(), cache.content()];
        for _ in 0..10 {
            let calls = (0..6).map(|task| {
                let (view, at) = (&views[task % 2], random.u64(..4096));
                let write = fill(view, at, random.usize(..4096), random.u8(..));
                let write = timeout(MILLISECOND * random.u32(..40), write);
                async move { tokio::join!(write, view.read(Address(at), 3000)) }
            });
            join_all(calls).await;
            views[0].flush().await.unwrap();
            let stored = probe.memory.read(Address(0), 8192).await.unwrap();
            let cached = views[0].read(Address(0), 8192).await.unwrap();
            assert!(cached == stored, "seed {seed}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_power_cut_leaves_each_sector_a_value_that_it_had_since_the_last_flush() {
    for (seed, probe, cache) in seeded(4096) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut model = [0; 4096];
        let mut history = vec![model];
        for _ in 0..60 {
            step(&cache, 0, &mut model, &mut random).await;
            if random.u8(..10) == 0 {
                cache.metadata().flush().await.unwrap();
                history.clear();
            }
            history.push(model);
            let survivor = probe.memory.after_power_cut(random.u64(..));
            for at in (0..4096).step_by(512) {
                let sector = survivor.read(Address(at as u64), 512).await.unwrap();
                let once_had = history.iter().any(|image| sector == image[at..at + 512]);
                assert!(once_had, "seed {seed}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn misses_are_fetched_once_and_in_runs_and_a_hit_copies_nothing() {
    let (probe, cache) = plain(false);
    let device = cache.metadata();
    let first = device.read(Address(8192), 4096).await.unwrap();
    join_all([(); 3].map(|()| device.read(Address(100), 24_000))).await;
    let reads = [(8192, 4096), (0, 8192), (12_288, 12_288)];
    assert_eq!(probe.take_calls(), reads.map(|(at, len)| ("read", at, len)));
    let again = device.read(Address(8192), 4096).await.unwrap();
    assert_eq!(again.as_ptr(), first.as_ptr());
}

#[tokio::test(start_paused = true)]
async fn content_does_not_stay() {
    let (_, cache) = plain(false);
    fill(&cache.content(), 0, 8192, 1).await;
    assert!(holds(&*cache.content(), 0, 8192, 1).await);
    assert_eq!(cache.counters().buffers, 0);
}

#[tokio::test(start_paused = true)]
async fn a_discard_of_terabytes_drops_clean_and_dirty_blocks() {
    let (probe, cache) = plain(true);
    let (device, all) = (cache.metadata(), Extent::new(Address(0), 1 << 44));
    fill(&device, 1 << 43, 4096, 1).await;
    let written = Extent::new(Address(1 << 43), 4096);
    assert_eq!(device.next_data(all).await.unwrap(), Some(written));
    cache.content().discard(all).await.unwrap();
    device.flush().await.unwrap();
    assert_eq!(
        probe.take_calls(),
        [("discard", 0, 1 << 44), ("flush", 0, 0)]
    );
    assert!(holds(&*device, 1 << 43, 4096, 0).await);
}

#[tokio::test(start_paused = true)]
async fn dirty_data_is_written_as_one_run_when_it_is_old() {
    let (probe, cache) = plain(true);
    for sector in (0..16).rev().cycle().take(64) {
        fill(&cache.content(), sector * 512, 512, 1).await;
    }
    sleep(1_900 * MILLISECOND).await;
    // The first write to each page has fetched the rest of it.
    let rest_of_pages = [("read", 4096, 3584), ("read", 0, 3584)];
    assert_eq!(probe.take_calls(), rest_of_pages);
    sleep(200 * MILLISECOND).await;
    assert_eq!(probe.take_calls(), [("write", 0, 8192)]);
    let counters = cache.counters();
    assert_eq!((counters.write_backs, counters.bytes_dirty), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn dirty_data_never_takes_more_than_a_quarter_of_the_pool() {
    let (probe, cache) = plain(true);
    for block in 0..500 {
        fill(&cache.content(), block * 4096, 4096, 1).await;
        assert!(cache.counters().bytes_dirty <= 256 << 10);
    }
    assert!(probe.take_calls().len() < 50);
    cache.content().close().await.unwrap();
    assert!(holds(&probe.memory.after_power_cut(0), 0, 500 * 4096, 1).await);
}

#[tokio::test(start_paused = true)]
async fn dirty_data_is_no_more_than_the_device_takes_in_about_a_second() {
    const PIECE: usize = 64 << 10;
    // 1 MB/s, 10 MB/s, and no limit.
    for (nanoseconds, least_peak) in [(1_000, 256 << 10), (100, 2 << 20), (0, 16 << 20)] {
        let options = CacheOptions::default().with_write_back(true);
        let (probe, cache) = stack(1 << 30, 256 << 20, options, 0);
        *probe.link.lock().await = Duration::from_nanos(nanoseconds);
        let (device, mut peak) = (cache.content(), 0);
        for piece in 1..=512 {
            fill(&device, piece * PIECE as u64, PIECE, 1).await;
            peak = peak.max(cache.counters().bytes_dirty);
        }
        assert!(peak >= least_peak, "{peak} at {nanoseconds}");
        assert!(Duration::from_nanos(peak * nanoseconds) < 1_100 * MILLISECOND);
        device.flush().await.unwrap();
        assert!(holds(&probe.memory, PIECE as u64, 512 * PIECE, 1).await);
    }
}

#[tokio::test(start_paused = true)]
async fn a_flush_that_meets_the_end_of_a_write_back_takes_the_device_for_no_faster() {
    const PIECE: usize = 64 << 10;
    let options = CacheOptions::default().with_write_back(true);
    let (probe, cache) = stack(1 << 30, 256 << 20, options, 0);
    *probe.link.lock().await = Duration::from_micros(1);
    let device = cache.content();
    // Over half of the limit, so it starts on its way, and needs 590 ms.
    for piece in 0..9 {
        fill(&device, piece * PIECE as u64, PIECE, 1).await;
    }
    sleep(580 * MILLISECOND).await;
    device.flush().await.unwrap();
    for piece in 0..64 {
        fill(&device, piece * PIECE as u64, PIECE, 2).await;
        assert!(cache.counters().bytes_dirty <= 1 << 20);
    }
}

#[tokio::test(start_paused = true)]
async fn a_failed_write_back_keeps_the_data_and_fails_the_next_flush() {
    let (probe, cache) = plain(true);
    let device = cache.content();
    probe.full.store(true, Ordering::Relaxed);
    fill(&device, 0, 4096, 1).await;
    for _ in 0..2 {
        assert!(matches!(device.flush().await, Err(Error::NoSpace { .. })));
    }
    sleep(3_000 * MILLISECOND).await;
    assert!(holds(&*device, 0, 4096, 1).await);
    probe.full.store(false, Ordering::Relaxed);
    assert!(matches!(device.flush().await, Err(Error::NoSpace { .. })));
    device.flush().await.unwrap();
    assert!(holds(&probe.memory.after_power_cut(0), 0, 4096, 1).await);
}

#[tokio::test(start_paused = true)]
async fn a_dropped_flush_abandons_no_write() {
    let (probe, cache) = plain(true);
    let device = cache.content();
    fill(&device, 0, 4096, 1).await;
    timeout(MILLISECOND, device.flush()).await.unwrap_err();
    device.flush().await.unwrap();
    assert_eq!(probe.take_calls(), [("write", 0, 4096), ("flush", 0, 0)]);
}

#[tokio::test(start_paused = true)]
async fn closing_one_view_closes_both() {
    let (probe, cache) = plain(false);
    fill(&cache.metadata(), 0, 4096, 1).await;
    cache.content().close().await.unwrap();
    let read = cache.metadata().read(Address(0), 1).await;
    assert!(matches!(read, Err(Error::Closed { .. })));
    cache.metadata().close().await.unwrap();
    assert_eq!(probe.take_calls(), [("write", 0, 4096), ("flush", 0, 0)]);
}

#[tokio::test(start_paused = true)]
async fn neighbouring_reads_of_one_task_share_a_call() {
    let (probe, cache) = plain(false);
    let data = Bytes::from_iter((0..3 << 20).map(|at: u32| (at % 251) as u8));
    probe.memory.write(Address(0), data.clone()).await.unwrap();
    for view in [cache.content(), cache.metadata()] {
        let starts = (0..100).rev().map(|it| it * 8192).chain([2 << 20]);
        let read = async |start: usize| {
            let bytes = view.read(Address(start as u64), 4096).await.unwrap();
            assert_eq!(bytes, data[start..][..4096]);
        };
        merging_reads(join_all(starts.map(read))).await;
        let expected = [("read", 0, 99 * 8192 + 4096), ("read", 2 << 20, 4096)];
        assert_eq!(probe.take_calls(), expected);
    }
}
