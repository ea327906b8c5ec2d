//! A device that tests can watch, slow down and break, and short ways to use a file system.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use blockfs::{
    Access, Attributes, Changes, FileSystem, FsckMode, Ino, NewNode, Owner, Report, Verdict,
};
use buffer_cache::{Budget, Policy, Pool};
use bytes::Bytes;
use jbod_block_cache::{CacheOptions, CachedDevice};
use jbod_device::testing::MemoryDevice;
use jbod_device::{Address, BlockDevice, Device, Error, Extent, Result, Space, Stage};
use parking_lot::Mutex;
use tokio::sync::watch;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
pub const TIB: u64 = 1 << 40;
pub const ROOT: Ino = Ino::ROOT;
pub const OWNER: Owner = Owner { uid: 10, gid: 20 };

pub fn scale() -> u64 {
    std::env::var("JBOD_TEST_SCALE").map_or(1, |text| text.parse().expect("a whole number"))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Call {
    Read(Extent),
    Write(Extent),
    Discard(Extent),
    Flush,
}

/// What becomes of a call.
pub enum Fate {
    Done,
    /// It succeeds, and does nothing.
    Ignored,
    Refused(Error),
    /// It takes effect, but fails.
    Unanswered(Error),
    /// It waits until the value is true.
    Held(watch::Receiver<bool>),
    /// It takes effect after this long.
    Late(Duration),
}

type Hook = Box<dyn FnMut(Call, &MemoryDevice) -> Fate + Send>;

pub struct Rig {
    pub memory: MemoryDevice,
    /// What it says of the disk under it.
    pub space: Mutex<Option<Space>>,
    /// Set if it takes stages, and then the time that they or any other call take.
    round_trip: Mutex<Option<Duration>>,
    hook: Mutex<Hook>,
    calls: Mutex<Vec<Call>>,
    /// Has each call give way to other tasks a few times, so that calls overtake each other.
    jitter: Mutex<Option<fastrand::Rng>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Caching {
    None,
    WriteThrough,
    WriteBack,
    Window,
    WindowOverWriteBack,
}

impl Rig {
    pub fn over(memory: MemoryDevice) -> Arc<Self> {
        Arc::new(Self {
            memory,
            space: Mutex::default(),
            round_trip: Mutex::default(),
            hook: Mutex::new(Box::new(|_, _| Fate::Done)),
            calls: Mutex::default(),
            jitter: Mutex::default(),
        })
    }

    /// A new file system, on a device whose first 2 MiB were not zero.
    pub async fn formatted(size: u64) -> Arc<Self> {
        let rig = Self::over(MemoryDevice::new(size));
        rig.poke(0, &vec![0xee; size.min(2 * MIB) as usize]).await;
        rig.format_without_discarding().await;
        rig
    }

    /// Formats as release 0.1.0 did, which left what the device held.
    pub async fn format_without_discarding(self: &Arc<Self>) {
        self.hook(|call, _| match call {
            Call::Discard(_) => Fate::Ignored,
            _ => Fate::Done,
        });
        blockfs::mkfs(&self.device(), OWNER).await.unwrap();
        self.unhook();
    }

    pub fn device(self: &Arc<Self>) -> Device {
        self.clone()
    }

    /// What a power cut now could leave.
    pub fn cut(&self, seed: u64) -> Arc<Self> {
        Self::over(self.memory.after_power_cut(seed))
    }

    pub fn hook(&self, hook: impl FnMut(Call, &MemoryDevice) -> Fate + Send + 'static) {
        *self.hook.lock() = Box::new(hook);
    }

    pub fn unhook(&self) {
        self.hook(|_, _| Fate::Done);
    }

    /// Keeps the calls that `which` picks waiting, until `true` is sent.
    pub fn hold(&self, which: impl Fn(Call) -> bool + Send + 'static) -> watch::Sender<bool> {
        let (open, gate) = watch::channel(false);
        self.hook(move |call, _| match which(call) {
            true => Fate::Held(gate.clone()),
            false => Fate::Done,
        });
        open
    }

    pub fn report_low_space(&self) {
        *self.space.lock() = Some(Space::new(u64::MAX, 16 * MIB, 0));
    }

    pub fn take_stages(&self, round_trip: Duration) {
        *self.round_trip.lock() = Some(round_trip);
    }

    pub fn jitter(&self, seed: u64) {
        *self.jitter.lock() = Some(fastrand::Rng::with_seed(seed));
    }

    /// The calls since this was last called.
    pub fn calls(&self) -> Vec<Call> {
        std::mem::take(&mut self.calls.lock())
    }

    pub async fn peek(&self, at: u64, len: u64) -> Vec<u8> {
        let bytes = self.memory.read(Address(at), len as usize).await;
        bytes.unwrap().into()
    }

    pub async fn poke(&self, at: u64, bytes: &[u8]) {
        let bytes = Bytes::copy_from_slice(bytes);
        self.memory.write(Address(at), bytes).await.unwrap();
        self.memory.flush().await.unwrap();
    }

    pub async fn open(self: &Arc<Self>, access: Access) -> blockfs::Result<FileSystem> {
        FileSystem::open(self.device(), self.device(), access).await
    }

    pub async fn mount(self: &Arc<Self>) -> FileSystem {
        self.open(Access::ReadWrite).await.unwrap()
    }

    pub async fn mount_cached(self: &Arc<Self>, caching: Caching, budget: u64) -> FileSystem {
        if caching == Caching::None {
            return self.mount().await;
        }
        let pool = Pool::new(Budget::Bytes(budget), Policy::default());
        let mut options = CacheOptions::default();
        options.write_back = matches!(caching, Caching::WriteBack | Caching::WindowOverWriteBack);
        options.write_window = matches!(caching, Caching::Window | Caching::WindowOverWriteBack);
        let cache = CachedDevice::new(self.device(), &pool, options);
        let fs = FileSystem::open(cache.metadata(), cache.content(), Access::ReadWrite);
        fs.await.unwrap()
    }

    pub async fn fsck(self: &Arc<Self>, mode: FsckMode) -> Report {
        blockfs::fsck(&self.device(), mode).await.unwrap()
    }

    pub async fn assert_clean(self: &Arc<Self>) -> Report {
        let report = self.fsck(FsckMode::Check).await;
        assert_eq!(report.verdict(), Verdict::Clean, "{:?}", report.findings);
        report
    }

    async fn yield_at_random(&self) {
        let turns = self.jitter.lock().as_mut().map_or(0, |rng| rng.u8(..4));
        for _ in 0..turns {
            tokio::task::yield_now().await;
        }
    }

    async fn travel(&self) {
        let round_trip = *self.round_trip.lock();
        if let Some(time) = round_trip.filter(|time| !time.is_zero()) {
            tokio::time::sleep(time).await;
        }
    }

    async fn call<T: Default>(
        &self,
        call: Call,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        self.travel().await;
        self.perform(call, work).await
    }

    async fn perform<T: Default>(
        &self,
        call: Call,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        self.yield_at_random().await;
        self.calls.lock().push(call);
        let fate = self.hook.lock()(call, &self.memory);
        let outcome = match fate {
            Fate::Done => work.await,
            Fate::Ignored => Ok(T::default()),
            Fate::Refused(error) => Err(error),
            Fate::Unanswered(error) => work.await.and(Err(error)),
            Fate::Late(delay) => {
                tokio::time::sleep(delay).await;
                work.await
            }
            Fate::Held(mut gate) => {
                _ = gate.wait_for(|open| *open).await;
                work.await
            }
        };
        self.yield_at_random().await;
        outcome
    }
}

impl fmt::Display for Rig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("rig")
    }
}

#[async_trait]
impl BlockDevice for Rig {
    fn size(&self) -> u64 {
        self.memory.size()
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        let call = Call::Read(Extent::new(at, len as u64));
        self.call(call, self.memory.read(at, len)).await
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        let call = Call::Write(Extent::new(at, data.len() as u64));
        self.call(call, self.memory.write(at, data)).await
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        let work = self.memory.discard(extent);
        self.call(Call::Discard(extent), work).await
    }

    async fn flush(&self) -> Result<()> {
        self.call(Call::Flush, self.memory.flush()).await
    }

    async fn write_in_stages(&self, stages: &[Stage]) -> Result<bool> {
        if self.round_trip.lock().is_none() {
            return Ok(false);
        }
        self.travel().await;
        for stage in stages {
            for (at, data) in stage {
                let call = Call::Write(Extent::new(*at, data.len() as u64));
                let work = self.memory.write(*at, data.clone());
                if self.perform(call, work).await.is_err() {
                    return Ok(false);
                }
            }
            self.perform(Call::Flush, self.memory.flush()).await?;
        }
        Ok(true)
    }

    async fn grow(&self, size: u64) -> Result<()> {
        self.memory.grow(size).await
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        self.memory.next_data(within).await
    }

    async fn space(&self) -> Option<Space> {
        *self.space.lock()
    }

    async fn close(&self) -> Result<()> {
        self.flush().await
    }
}

pub fn disconnected() -> Error {
    Error::Disconnected {
        device: "rig".into(),
        cause: Arc::new(std::io::ErrorKind::TimedOut.into()),
    }
}

pub fn noise(seed: u64, len: u64) -> Bytes {
    let mut bytes = vec![0; len as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.into()
}

/// A new file system, open.
pub async fn fresh(size: u64) -> (Arc<Rig>, FileSystem) {
    let rig = Rig::formatted(size).await;
    let fs = rig.mount().await;
    (rig, fs)
}

/// Calls that are expected to succeed, and that leave no hold.
pub trait Shortcuts {
    async fn make(&self, directory: Ino, name: &str, node: NewNode<'_>) -> Ino;
    async fn put(&self, directory: Ino, name: &str, content: Bytes) -> Ino;
    async fn find(&self, directory: Ino, name: &str) -> Attributes;
    async fn content(&self, ino: Ino) -> Bytes;
    async fn truncate(&self, ino: Ino, size: u64) -> blockfs::Result<Attributes>;
    async fn free_blocks(&self) -> u64;
}

impl Shortcuts for FileSystem {
    async fn make(&self, directory: Ino, name: &str, node: NewNode<'_>) -> Ino {
        let made = self.create(directory, name.as_bytes(), node, 0o644, OWNER);
        let ino = made.await.unwrap().ino;
        self.release(ino, 1);
        ino
    }

    async fn put(&self, directory: Ino, name: &str, content: Bytes) -> Ino {
        let ino = self.make(directory, name, NewNode::File).await;
        self.write(ino, 0, content).await.unwrap();
        ino
    }

    async fn find(&self, directory: Ino, name: &str) -> Attributes {
        let found = self.lookup(directory, name.as_bytes()).await.unwrap();
        self.release(found.ino, 1);
        found
    }

    async fn content(&self, ino: Ino) -> Bytes {
        self.read(ino, 0, usize::MAX).await.unwrap()
    }

    async fn truncate(&self, ino: Ino, size: u64) -> blockfs::Result<Attributes> {
        let mut changes = Changes::default();
        changes.size = Some(size);
        self.set_attributes(ino, changes).await
    }

    async fn free_blocks(&self) -> u64 {
        self.statfs().await.unwrap().free_blocks
    }
}

/// Makes a file of `extents` one-block extents, each followed by a hole.
pub async fn fragmented(fs: &FileSystem, name: &str, extents: u64) -> Ino {
    let ino = fs.make(ROOT, name, NewNode::File).await;
    for index in 0..extents {
        let block = noise(index, 4 * KIB);
        fs.write(ino, index * 8 * KIB, block).await.unwrap();
    }
    ino
}
