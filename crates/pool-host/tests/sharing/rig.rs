//! A pool on one directory, and stand-ins for processes: each has a runtime, which a kill drops.

use std::fmt;
use std::future::pending;
use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use buffer_cache::{Budget, Policy};
use bytes::Bytes;
use jbod_device::{Address, BlockDevice, Connector, Device, Extent, Result};
use jbod_member::{Member, Role};
use jbod_pool::{
    Compression, Host, Medium, Passphrase, Pool, PoolId, Redundancy, Settings, Witness,
};
use jbod_pool_host::{Members, Options, SharedPool};
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Notify;

/// Where a process stops for good.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Trap {
    BeforeWrite,
    AfterFlush,
}

#[derive(Default)]
pub struct Traps {
    pub armed: Mutex<Option<Trap>>,
    pub sprung: Notify,
}

impl Traps {
    async fn pass(&self, here: Trap) {
        if *self.armed.lock() == Some(here) {
            self.sprung.notify_one();
            pending().await
        }
    }
}

/// A connector or a device, with traps in it.
struct Trapped<T>(T, Arc<Traps>);

impl Members for Trapped<()> {
    fn connector(&self, address: &str, role: Role, _: Option<&Path>) -> Result<Arc<dyn Connector>> {
        let options = jbod_member::Options {
            role,
            create: Some(128 << 20),
            ..Default::default()
        };
        let member = Member::local(address.trim_start_matches("local:"), &options);
        Ok(Arc::new(Trapped(member, self.1.clone())))
    }

    fn medium(&self, _: &str) -> Medium {
        Medium::Disk
    }
}

#[async_trait]
impl Connector for Trapped<Member> {
    async fn connect(&self) -> Result<Device> {
        Ok(Arc::new(Trapped(self.0.connect().await?, self.1.clone())))
    }
}

#[async_trait]
impl BlockDevice for Trapped<Device> {
    fn size(&self) -> u64 {
        self.0.size()
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        self.0.read(at, len).await
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        self.1.pass(Trap::BeforeWrite).await;
        self.0.write(at, data).await
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        self.0.discard(extent).await
    }

    async fn flush(&self) -> Result<()> {
        self.0.flush().await?;
        self.1.pass(Trap::AfterFlush).await;
        Ok(())
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        self.0.next_data(within).await
    }

    async fn close(&self) -> Result<()> {
        self.0.close().await
    }
}

impl<T: fmt::Display> fmt::Display for Trapped<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A machine that has never seen the pool.
struct Elsewhere;

impl Host for Elsewhere {
    fn connector(&self, address: &str, role: Role) -> Result<Arc<dyn Connector>> {
        Trapped((), Arc::default()).connector(address, role, None)
    }

    fn medium(&self, _: &str) -> Medium {
        Medium::Disk
    }

    fn recall(&self, _: PoolId) -> Option<Witness> {
        None
    }

    fn remember(&self, _: PoolId, _: Witness) -> std::io::Result<()> {
        Ok(())
    }
}

/// Has the pool `tank`.
pub struct Machine {
    pub scratch: TempDir,
}

impl Machine {
    pub fn new(passphrase: Option<&str>) -> Self {
        let machine = Self {
            scratch: TempDir::new().unwrap(),
        };
        let members = [format!("local:{}/member", machine.scratch.path().display())];
        let settings = Settings {
            redundancy: Redundancy::default_for(1),
            compression: Compression::Lz4,
        };
        let options = machine.options(passphrase, Arc::default());
        let created = jbod_pool_host::create(
            "tank",
            &members,
            async { Ok(()) },
            settings,
            false,
            &options,
        );
        runtime().block_on(created).unwrap();
        machine
    }

    pub fn options(&self, passphrase: Option<&str>, traps: Arc<Traps>) -> Options {
        let buffer_cache = buffer_cache::Pool::new(Budget::Bytes(8 << 20), Policy::default());
        let mut options = Options::new(Arc::new(Trapped((), traps)), buffer_cache);
        options.folder = Some(self.scratch.path().join("config"));
        options.passphrase = passphrase.map(|text| Passphrase::new(text.into()));
        options
    }

    pub fn try_start(&self, passphrase: Option<&str>) -> Result<Process> {
        let (runtime, traps) = (runtime(), Arc::<Traps>::default());
        let pool = runtime.block_on(SharedPool::connect(
            "tank",
            &self.options(passphrase, traps.clone()),
        ))?;
        Ok(Process {
            runtime,
            pool,
            traps,
        })
    }

    /// Writes a volume as another machine would, which sees none of this one's sockets.
    pub fn write_elsewhere(&self, volume: &str, bytes: &'static str) {
        let members = [format!("local:{}/member", self.scratch.path().display())];
        let options = jbod_pool::Options::new(
            Arc::new(Elsewhere),
            self.options(None, Arc::default()).buffer_cache,
        );
        let writing = async {
            let pool = SharedPool::alone(Pool::open("tank", None, &members, &options).await?, None);
            let device = pool.open_volume(volume).await?;
            device.write(Address(0), bytes.into()).await?;
            device.close().await?;
            pool.close().await
        };
        runtime().block_on(writing).unwrap();
    }

    pub fn start(&self) -> Process {
        self.try_start(None).unwrap()
    }
}

fn runtime() -> Runtime {
    Builder::new_multi_thread()
        .worker_threads(1)
        .enable_all()
        .build()
        .unwrap()
}

/// Dropping it is a kill: its tasks go first, and so tell nobody.
pub struct Process {
    pub runtime: Runtime,
    pub pool: SharedPool,
    pub traps: Arc<Traps>,
}

impl Process {
    #[track_caller]
    pub fn run<T>(&self, work: impl Future<Output = Result<T>>) -> T {
        self.runtime.block_on(work).unwrap()
    }

    #[track_caller]
    pub fn refusal<T>(&self, work: impl Future<Output = Result<T>>) -> jbod_device::Error {
        self.runtime
            .block_on(work)
            .err()
            .expect("it was not refused")
    }

    /// A new volume, open for writing.
    pub fn new_volume(&self, name: &str) -> Device {
        self.run(self.pool.create_volume(name, Some(64 << 20)));
        self.run(self.pool.open_volume(name))
    }

    pub fn end(self) {
        self.run(self.pool.close());
    }
}
