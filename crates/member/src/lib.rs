//! One server, or one local directory of disks, as a block device.
//!
//! A [`Member`] is a [`Connector`]: each device that it gives lasts as long as one connection, and
//! fails promptly after that, which is what a mirror wants. [`Reconnecting`] turns any connector
//! into a device that waits for a restarted server and loses no write.
//!
//! ```
//! use jbod_member::{Member, Options};
//! use jbod_device::{Address, Connector};
//!
//! # #[tokio::main] async fn main() -> jbod_device::Result<()> {
//! # let directory = tempfile::tempdir().unwrap();
//! let mut options = Options::default();
//! options.create = Some(1 << 30);
//! let member = Member::local(directory.path(), &options);
//! let device = member.connect().await?;
//! device.write(Address(5000), "hello".into()).await?;
//! assert!(member.status().await?.writer.is_some());
//! device.close().await
//! # }
//! ```

pub mod endpoint;
mod local;
mod reconnecting;
mod remote;
pub mod start_up;

use std::fmt;
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use jbod_device::{Address, BlockDevice, Connector, Device, Error, Extent, Result};
use jbod_net::WireError;
pub use jbod_net::tls::{Key, KeyError};

pub use self::reconnecting::Reconnecting;
pub use self::reconnecting::ReplayBudget;

/// How long a call waits for a server that is away, unless told otherwise.
pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

/// Longer timeouts are cut to this, so that adding one to the time cannot overflow.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(1 << 30);

/// A server that leaves a heartbeat unanswered for this long is given up, whatever the timeout.
const LONGEST_SILENCE: Duration = Duration::from_millis(3500);

/// What a device is opened for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Role {
    /// To read and write, as the only one who does.
    #[default]
    Writer,
    /// To read, whoever is writing. It takes no lease, and what it reads can change at any time.
    Observer,
}

/// How to open a member.
#[derive(Debug, Clone)]
pub struct Options {
    /// Writer unless told otherwise.
    pub role: Role,
    /// How long a live server's disk may take over a request; a flush has four times as long.
    /// A server that says nothing at all is given up after this long too, within 1 to 4 seconds.
    pub timeout: Duration,
    /// The size, rounded up to 4 KiB, with which a writer makes a missing local volume.
    pub create: Option<u64>,
    /// With a key, a server is reached only over TLS, and only if it has the key too.
    pub key: Option<Key>,
    /// A writer's lease is taken only to keep writers off, and its holder's name says so.
    pub reader: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            role: Role::Writer,
            timeout: DEFAULT_TIMEOUT,
            create: None,
            key: None,
            reader: false,
        }
    }
}

/// How the name of a lease's holder begins if it only reads.
pub const READER: &str = "read-only ";

impl Options {
    /// This process, as others are told who has the lease.
    pub fn holder(&self) -> String {
        let prefix = if self.reader { READER } else { "" };
        format!("{prefix}{}", jbod_enclosure::process_name())
    }

    /// How long a request may wait for a disk. A short timeout must not fail a healthy one.
    pub fn request_timeout(&self, syncs: bool) -> Duration {
        self.timeout.clamp(Duration::from_secs(5), LONGEST_TIMEOUT) * if syncs { 4 } else { 1 }
    }

    /// How long a server may say nothing at all.
    pub(crate) fn silence_timeout(&self) -> Duration {
        self.timeout.clamp(Duration::from_secs(1), LONGEST_SILENCE)
    }
}

/// What a member says of itself to anyone who asks.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Status {
    /// The bytes on all its disks.
    pub size: u64,
    /// The number of disks.
    pub disks: u32,
    /// The bytes on each.
    pub disk_size: u64,
    /// The same under every name for these disks. A classic-only server has none, and gives 0.
    pub identity: u128,
    /// Whether the disks outlive their server.
    pub persistent: bool,
    /// Whether the server lacks the extension.
    pub classic_only: bool,
    /// The newest generation granted to a writer.
    pub generation: u64,
    /// The program that holds the disks now.
    pub writer: Option<String>,
}

/// The way to a `jbod://` server or a `local:` directory.
pub struct Member {
    name: String,
    options: Options,
    place: Place,
    /// Held while connecting, so that attempts do not overtake each other.
    history: tokio::sync::Mutex<History>,
}

enum Place {
    Remote(endpoint::Endpoint),
    Local(PathBuf),
}

/// What earlier connections have found.
#[derive(Default)]
struct History {
    /// The identity and the size of the disks.
    disks: Option<(u128, u64)>,
    generation: Option<NonZeroU64>,
    mounted_classic: bool,
    local: Arc<local::Opened>,
}

impl Member {
    /// The server at `HOST[:PORT]`. Nothing is sent yet.
    pub fn remote(address: &str, options: &Options) -> Result<Self> {
        let parsed = endpoint::Endpoint::parse(address, jbod_protocol::DEFAULT_PORT);
        let bad = |fault| Error::BadAddress {
            device: format!("jbod://{}", address.escape_debug()),
            fault,
        };
        let endpoint = parsed.map_err(bad)?;
        Ok(Self::new(
            format!("jbod://{endpoint}"),
            Place::Remote(endpoint),
            options,
        ))
    }

    /// The disks in `directory`. Nothing is opened yet.
    pub fn local(directory: impl Into<PathBuf>, options: &Options) -> Self {
        let directory = directory.into();
        let name = format!("local:{}", directory.display());
        // A daemon changes its directory, and may have to open the disks again after that.
        Self::new(
            name,
            Place::Local(std::path::absolute(&directory).unwrap_or(directory)),
            options,
        )
    }

    fn new(name: String, place: Place, options: &Options) -> Self {
        Self {
            name,
            options: options.clone(),
            place,
            history: Default::default(),
        }
    }

    /// Asks how it is. This needs no lease, disturbs no writer, and creates nothing.
    pub async fn status(&self) -> Result<Status> {
        match &self.place {
            Place::Remote(endpoint) => remote::status(self, endpoint).await,
            Place::Local(directory) => local::status(self, directory).await,
        }
    }

    /// Fails if these are not the disks that earlier connections found. They may have grown.
    fn check_identity(&self, history: &mut History, identity: u128, size: u64) -> Result<()> {
        let (known, known_size) = history.disks.get_or_insert((identity, size));
        if *known == identity && *known_size <= size {
            *known_size = size;
            return Ok(());
        }
        Err(Error::Swapped {
            device: self.name.clone(),
        })
    }
}

#[async_trait]
impl Connector for Member {
    async fn connect(&self) -> Result<Device> {
        let history = &mut *self.history.lock().await;
        match &self.place {
            Place::Remote(endpoint) => remote::connect(self, endpoint, history).await,
            Place::Local(directory) => local::connect(self, directory, history).await,
        }
    }
}

impl fmt::Display for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

/// The error for a peer that has let a deadline pass.
fn timed_out(device: &str, what: String) -> Error {
    let cause = std::io::Error::new(std::io::ErrorKind::TimedOut, what).into();
    Error::Disconnected {
        device: device.into(),
        cause,
    }
}

/// The error for a connection on which no more packets can be read.
pub fn wire_error(server: &str, error: WireError) -> Error {
    let device = server.to_owned();
    match error {
        WireError::Io(cause) => {
            let cause = Arc::new(cause);
            Error::Disconnected { device, cause }
        }
        other => {
            let violation = other.to_string();
            Error::Protocol { device, violation }
        }
    }
}

/// Discards a large extent a gibibyte of data at a time, so that each step can meet a deadline.
async fn discard_in_steps<F: Future<Output = Result<()>>>(
    device: &impl BlockDevice,
    mut rest: Extent,
    discard: impl Fn(Extent) -> F,
) -> Result<()> {
    const STEP: u64 = 1 << 30;
    let from = |start: Address, end: Address| Extent::new(start, end.0 - start.0);
    while rest.len > STEP {
        let Some(data) = device.next_data(rest).await? else {
            return Ok(());
        };
        let end = rest.end().min(Address((data.start.0 / STEP + 1) * STEP));
        discard(from(data.start, end)).await?;
        rest = from(end, rest.end());
    }
    discard(rest).await
}
