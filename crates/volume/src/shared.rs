//! Lets several readers keep writers off a volume together, over members that know only one lease.
//!
//! On each member one reader holds the lease, under a name that says that it only reads. The others
//! read as observers, and keep asking for the lease so as to inherit it. A writer may still get in,
//! between two holders or while they are cut off. So a read that no lease covers counts only if the
//! first page is unchanged after it: that is a mirror's label or a file system's superblock, and a
//! writer rewrites it before anything else. A mirror's leases are left to `shared_mirror`.

use std::fmt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use jbod_array::{PAGE, Place};
use jbod_device::{Address, BlockDevice, Connector, Device, Error, Extent, Result, Space};
use jbod_member::{READER, Role};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::site::Site;

/// A request for the lease itself waits for a second or two, so little pause is needed.
pub(super) const BUSY_PAUSE: Duration = Duration::from_millis(50);
pub(super) const FAILURE_PAUSE: Duration = Duration::from_secs(1);

/// Whether the holder of a lease is one who shares it.
pub(super) fn is_reader(holder: &str) -> bool {
    holder.starts_with(READER)
}

/// One volume, as one reader has it open.
#[derive(Clone)]
pub(super) struct Share {
    volume: String,
    /// A writer has been seen on some member, so nothing may be read from any.
    fenced: Arc<AtomicBool>,
}

impl Share {
    pub fn new(volume: String) -> Self {
        let fenced = Arc::default();
        Self { volume, fenced }
    }

    /// The way to a member. Without `takes_lease` it is only ever observed.
    pub fn member(&self, site: Site, takes_lease: bool) -> Result<SharedMember> {
        Ok(SharedMember(Arc::new(Reader {
            observer: site.connector(Role::Observer)?,
            site,
            takes_lease,
            grant: Default::default(),
            first_page: self.first_page(),
        })))
    }

    /// Guards a device whose members' first pages never change, by its own first page.
    pub async fn guard(&self, device: Device) -> Result<Device> {
        let first_page = self.first_page();
        first_page.verify(&device).await?;
        Ok(Arc::new(Connection::new(device, first_page)))
    }

    fn first_page(&self) -> Arc<FirstPage> {
        Arc::new(FirstPage {
            share: self.clone(),
            bytes: OnceLock::new(),
        })
    }

    /// Fails once the first page of any member has changed.
    pub fn check(&self) -> Result<()> {
        match self.fenced.load(Relaxed) {
            true => Err(self.fence()),
            false => Ok(()),
        }
    }

    fn fence(&self) -> Error {
        self.fenced.store(true, Relaxed);
        let device = self.volume.clone();
        Error::Fenced { device }
    }
}

/// A device's first page as it was first read. `None` stands for a damaged one.
struct FirstPage {
    share: Share,
    bytes: OnceLock<Option<Bytes>>,
}

impl FirstPage {
    async fn verify(&self, device: &Device) -> Result<()> {
        let was_whole = matches!(self.bytes.get(), Some(Some(_)));
        let now = match (device.read(Address(0), PAGE.min(device.size()) as usize)).await {
            Ok(bytes) => Some(bytes),
            Err(Error::Damaged { .. }) if !was_whole => None,
            Err(error) => return Err(error),
        };
        match *self.bytes.get_or_init(|| now.clone()) == now {
            true => self.share.check(),
            false => Err(self.share.fence()),
        }
    }

    fn is_known(&self) -> bool {
        self.bytes.get().is_some()
    }
}

struct Reader {
    site: Site,
    observer: Arc<dyn Connector>,
    takes_lease: bool,
    /// The connector that last had the lease, and can resume it.
    grant: tokio::sync::Mutex<Option<Arc<dyn Connector>>>,
    first_page: Arc<FirstPage>,
}

impl Reader {
    /// A connection with the lease, or `None` if another reader has that. The caller has just
    /// verified the first page, if it is known, so this fences no writer that has been at work.
    async fn acquire(&self) -> Result<Option<Device>> {
        let mut grant = self.grant.lock().await;
        let resumed = match &*grant {
            Some(connector) => Some(connector.connect().await),
            None => None,
        };
        let connected = match resumed {
            None | Some(Err(Error::Fenced { .. })) => {
                let connector = self.site.connector(Role::Writer)?;
                let connected = connector.connect().await;
                *grant = connected.is_ok().then_some(connector);
                connected
            }
            Some(resumed) => resumed,
        };
        match connected {
            Ok(device) => match self.first_page.verify(&device).await {
                Ok(()) => Ok(Some(device)),
                Err(error) => jbod_device::closing(&device, Err(error)).await,
            },
            Err(Error::Busy { holder, .. }) if is_reader(&holder) => Ok(None),
            Err(Error::Busy { .. }) if self.first_page.is_known() => {
                Err(self.first_page.share.fence())
            }
            Err(error) => Err(error),
        }
    }

    /// Waits for the lease that another reader has.
    async fn inherit(self: Arc<Self>, observer: Device, leased: Arc<OnceLock<Device>>) {
        loop {
            let attempt = async {
                self.first_page.verify(&observer).await?;
                self.acquire().await
            };
            match attempt.await {
                Ok(Some(device)) => return drop(leased.set(device)),
                Ok(None) => sleep(BUSY_PAUSE).await,
                Err(_) if self.first_page.share.check().is_err() => return,
                Err(_) => sleep(FAILURE_PAUSE).await,
            }
        }
    }
}

/// A member that is read beside other readers. Whatever role is asked of it, it only reads.
#[derive(Clone)]
pub(super) struct SharedMember(Arc<Reader>);

#[async_trait]
impl Connector for SharedMember {
    async fn connect(&self) -> Result<Device> {
        let (reader, first_page) = (&self.0, self.0.first_page.clone());
        first_page.share.check()?;
        // An export without a lease of its own may have a writer by another way.
        let trusts_lease = reader.site.has_checksums();
        if reader.takes_lease {
            let observer = reader.observer.connect().await?;
            if first_page.is_known() {
                first_page.verify(&observer).await?;
            }
            // Some NBD servers take only one connection at a time.
            observer.close().await?;
            if let Some(device) = reader.acquire().await? {
                let mut connection = Connection::new(device.clone(), first_page);
                connection.trusts_lease = trusts_lease;
                let _ = connection.leased.set(device);
                return Ok(Arc::new(connection));
            }
        }
        let observer = reader.observer.connect().await?;
        first_page.verify(&observer).await?;
        let mut connection = Connection::new(observer.clone(), first_page);
        connection.trusts_lease = trusts_lease;
        if reader.takes_lease {
            let task = reader.clone().inherit(observer, connection.leased.clone());
            connection.inheriting = Some(AbortOnDropHandle::new(tokio::spawn(task)));
        }
        Ok(Arc::new(connection))
    }
}

impl Place for SharedMember {
    fn connector(&self, _: Role) -> Result<Arc<dyn Connector>> {
        Ok(Arc::new(self.clone()))
    }

    fn stored_name(&self) -> String {
        self.0.site.stored_name()
    }

    fn has_checksums(&self) -> bool {
        self.0.site.has_checksums()
    }
}

struct Connection {
    first: Device,
    /// Takes the place of `first` once this reader has the lease.
    leased: Arc<OnceLock<Device>>,
    trusts_lease: bool,
    first_page: Arc<FirstPage>,
    inheriting: Option<AbortOnDropHandle<()>>,
}

impl Connection {
    fn new(first: Device, first_page: Arc<FirstPage>) -> Self {
        Self {
            first,
            leased: Arc::default(),
            trusts_lease: false,
            first_page,
            inheriting: None,
        }
    }

    async fn ask<T, F>(&self, len: u64, call: impl FnOnce(Device) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let leased = self.leased.get();
        let device = leased.unwrap_or(&self.first);
        let answer = async {
            let answer = call(device.clone()).await?;
            if len > 0 && !(leased.is_some() && self.trusts_lease) {
                self.first_page.verify(device).await?;
            }
            Ok(answer)
        };
        let answer = answer.await;
        self.first_page.share.check()?;
        match answer {
            // Whoever took the lease may be a reader too. The next connection finds out.
            Err(Error::Fenced { device }) if leased.is_some() => {
                let cause = Arc::new(std::io::Error::other("its lease has passed to another"));
                Err(Error::Disconnected { device, cause })
            }
            answer => answer,
        }
    }

    fn read_only(&self) -> Error {
        let device = self.to_string();
        Error::ReadOnly { device }
    }
}

#[async_trait]
impl BlockDevice for Connection {
    fn size(&self) -> u64 {
        self.first.size()
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        let read = move |device: Device| async move { device.read(at, len).await };
        self.ask(len as u64, read).await
    }

    async fn write(&self, _: Address, _: Bytes) -> Result<()> {
        Err(self.read_only())
    }

    async fn discard(&self, _: Extent) -> Result<()> {
        Err(self.read_only())
    }

    async fn flush(&self) -> Result<()> {
        self.first_page.share.check()
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        let find = move |device: Device| async move { device.next_data(within).await };
        self.ask(within.len, find).await
    }

    async fn space(&self) -> Option<Space> {
        self.first.space().await
    }

    /// A reader has nothing to lose, so it closes well whatever has happened.
    async fn close(&self) -> Result<()> {
        self.inheriting.iter().for_each(AbortOnDropHandle::abort);
        let inherited = self.leased.get().filter(|d| !Arc::ptr_eq(d, &self.first));
        for device in inherited.into_iter().chain([&self.first]) {
            let _ = device.close().await;
        }
        Ok(())
    }
}

impl fmt::Display for SharedMember {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.site.fmt(f)
    }
}

impl fmt::Display for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.first.fmt(f)
    }
}
