//! An owner that can be killed and started again, and clients of it.

use std::fmt::{self, Display};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::task::yield_now;

use super::kernel::Kernel;
use super::memory::Memory;
use super::network::{Acceptor, Freezer, Link};
use crate::client::Role;
use crate::owner::Store;
use crate::{Client, Owner, OwnerOptions, SourceKind};

pub const KINDS: [SourceKind; 2] = [SourceKind::Volume, SourceKind::Directory];
pub const TIMEOUT: Duration = Duration::from_secs(30);

/// The state file of the owner's machine.
#[derive(Clone, Default)]
pub struct Machine {
    stored: Arc<Mutex<Option<Vec<u8>>>>,
    boots: Arc<AtomicU64>,
    is_full: Arc<AtomicBool>,
}

impl Machine {
    pub fn set_full(&self, is_full: bool) {
        self.is_full.store(is_full, Relaxed);
    }

    pub fn reboot(&self) {
        self.boots.fetch_add(1, Relaxed);
    }
}

impl Display for Machine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("memory")
    }
}

#[async_trait]
impl Store for Machine {
    fn boot(&self) -> u64 {
        self.boots.load(Relaxed)
    }

    async fn load(&self) -> io::Result<Option<Vec<u8>>> {
        Ok(self.stored.lock().clone())
    }

    async fn save(&self, bytes: Option<Vec<u8>>) -> io::Result<()> {
        yield_now().await;
        if self.is_full.load(Relaxed) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        *self.stored.lock() = bytes;
        Ok(())
    }
}

pub fn options(kind: SourceKind) -> OwnerOptions {
    OwnerOptions {
        key: None,
        read_only: false,
        storage_id: b"test".into(),
        cache_key: None,
        kind,
        state_dir: "/nonexistent".into(),
        timeout: TIMEOUT,
    }
}

/// What `work` gives, and how long it took by the paused clock.
pub async fn timed<T>(work: impl Future<Output = T>) -> (T, Duration) {
    let start = tokio::time::Instant::now();
    (work.await, start.elapsed())
}

pub async fn pass(milliseconds: u64) {
    tokio::time::sleep(Duration::from_millis(milliseconds)).await;
}

pub struct Rig {
    pub kind: SourceKind,
    pub memory: Memory,
    pub machine: Machine,
    pub acceptor: Acceptor,
    owner: Mutex<Option<(Owner, Arc<Kernel>)>>,
}

/// A client's machine.
pub struct Remote {
    pub client: Client,
    pub kernel: Arc<Kernel>,
    pub link: Arc<Link>,
}

impl Remote {
    /// The calls that it has waited for.
    pub fn round_trips(&self) -> u64 {
        self.client.status().round_trips
    }

    pub fn freezer(&self) -> Freezer {
        self.client.tasks().freezer.clone()
    }
}

impl std::ops::Deref for Remote {
    type Target = Kernel;

    fn deref(&self) -> &Kernel {
        &self.kernel
    }
}

impl Rig {
    pub async fn new(kind: SourceKind, seed: u64) -> Self {
        let rig = Self {
            kind,
            memory: Memory::new(kind, seed),
            machine: Machine::default(),
            acceptor: Acceptor::default(),
            owner: Mutex::default(),
        };
        rig.start().await;
        rig
    }

    pub async fn start(&self) {
        self.start_with(options(self.kind)).await;
    }

    pub async fn start_with(&self, options: OwnerOptions) {
        let (source, store) = (
            Arc::new(self.memory.clone()),
            Box::new(self.machine.clone()),
        );
        let owner = Owner::unreachable(source, store, options).await.unwrap();
        *self.acceptor.lock() = Some(Box::new(owner.acceptor()));
        *self.owner.lock() = Some((owner.clone(), Kernel::new(owner.source())));
    }

    pub async fn kill(&self) {
        *self.acceptor.lock() = None;
        let (owner, kernel) = self.owner.lock().take().unwrap();
        kernel.unmounted.cancel();
        owner.tasks().join().await;
        self.memory.crash();
    }

    pub async fn restart(&self) {
        self.kill().await;
        self.start().await;
    }

    pub fn owner(&self) -> Owner {
        self.owner.lock().as_ref().unwrap().0.clone()
    }

    /// The owner's own mount, while it runs.
    pub fn own_mount(&self) -> Option<Arc<Kernel>> {
        self.owner.lock().as_ref().map(|it| it.1.clone())
    }

    pub async fn connect(&self) -> Remote {
        self.connect_with(Duration::from_millis(1), false).await
    }

    pub async fn connect_with(&self, delay: Duration, read_only: bool) -> Remote {
        let link = Link::new(&self.acceptor, delay);
        let client = Client::start(link.clone(), Role::Remote, read_only, TIMEOUT);
        let client = client.await.unwrap();
        let kernel = Kernel::new(Arc::new(client.clone()));
        Remote {
            client,
            kernel,
            link,
        }
    }
}
