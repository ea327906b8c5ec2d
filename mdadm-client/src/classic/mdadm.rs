//! The classic calls, and the rules by which they fail and change nothing.

use std::fmt;

use jbod_protocol::classic::{BlockId, DEVICE_SIZE, DiskId, Edition, signature_text};

use super::client::Client;
use super::connection::Connection;
use super::transport::{self, Transport};
use super::{CACHE_ENTRIES, ClassicError, ClassicOptions, identify};
use crate::{Address, Extent};

/// The most bytes that one read or write may move.
pub const MAX_TRANSFER: usize = 1024;

/// Fails unless a transfer is empty, or is inside the volume and at most [`MAX_TRANSFER`] long.
pub fn check_range(at: Address, len: usize) -> Result<(), ClassicError> {
    match len {
        0 => Ok(()),
        1..=MAX_TRANSFER => Ok(Extent::new(at, len as u64).check_within(DEVICE_SIZE as u64)?),
        _ => Err(ClassicError::TooLong(len)),
    }
}

/// What a client has asked of its server and of its cache.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// The summed cost of the commands sent, at the vendor's prices.
    pub cost: u64,
    /// One for each block that a read or write touched, if there is a cache.
    pub look_ups: u64,
    /// The look-ups that found their block.
    pub hits: u64,
}

/// A client of one classic server, whose 16 disks it joins end to end.
///
/// A call that breaks a rule fails and changes nothing. Once the connection is lost, or the server
/// has failed any command but a mount, every later call fails in the same way.
pub struct Mdadm {
    client: Client,
    mounted: bool,
}

impl Mdadm {
    /// Connects to `HOST` or `HOST:PORT`. A server that is starting has a second to listen, or
    /// [`ClassicOptions::start_timeout`].
    pub async fn connect(server: &str, mut options: ClassicOptions) -> Result<Self, ClassicError> {
        let (edition, stream) = identify::connect(server, &options).await?;
        options.edition = Some(edition);
        Self::over(stream, server, options)
    }

    /// A client of scratch disks in this process, which last as long as it does.
    ///
    /// # Panics
    ///
    /// If called outside a tokio runtime.
    pub fn embedded(options: ClassicOptions) -> Result<Self, ClassicError> {
        let stream = transport::embedded(options.edition.unwrap_or_default());
        Self::over(stream, "the embedded device", options)
    }

    pub(crate) fn over(
        stream: impl Transport,
        server: &str,
        options: ClassicOptions,
    ) -> Result<Self, ClassicError> {
        if let Some(entries) = options.cache_entries.filter(|n| !CACHE_ENTRIES.contains(n)) {
            return Err(ClassicError::CacheSize(entries));
        }
        let connection = Connection::new(stream, server.to_owned(), &options);
        Ok(Self {
            client: Client::new(connection, &options),
            mounted: false,
        })
    }

    /// Mounts the disks. **This erases them** on the vendor's server, and on ours without `--data`.
    pub async fn mount(&mut self) -> Result<(), ClassicError> {
        self.client.connection.check()?;
        if self.mounted {
            return Err(ClassicError::AlreadyMounted);
        }
        self.client.mount().await?;
        self.mounted = true;
        Ok(())
    }

    /// Writes what is dirty, and unmounts the disks.
    pub async fn unmount(&mut self) -> Result<(), ClassicError> {
        self.check_mounted()?;
        self.mounted = false;
        self.client.queue_unmount();
        self.drain().await
    }

    /// Fills `buffer`, of at most [`MAX_TRANSFER`] bytes, from any address.
    pub async fn read(&mut self, at: Address, buffer: &mut [u8]) -> Result<(), ClassicError> {
        self.check_transfer(at, buffer.len())?;
        self.client.read(at, buffer).await
    }

    /// Writes `data`, of at most [`MAX_TRANSFER`] bytes, at any address.
    pub async fn write(&mut self, at: Address, data: &[u8]) -> Result<(), ClassicError> {
        self.queue_write(at, data).await?;
        self.drain().await
    }

    /// Grants or revokes the permit to write. It is granted at first.
    ///
    /// A server of edition D, E or F is told with the next call that waits for it, and is sent a
    /// grant before the first write in any case.
    pub fn permit_writes(&mut self, permitted: bool) {
        self.client.permit_writes(permitted);
    }

    /// Waits until the server has every write. The protocol cannot ask it to make them durable.
    pub async fn flush(&mut self) -> Result<(), ClassicError> {
        self.client.queue_dirty();
        self.drain().await
    }

    /// The server's signatures of all 4,096 blocks, a line for each. It needs no mount.
    pub async fn sign_all(&mut self) -> Result<Vec<u8>, ClassicError> {
        self.flush().await?;
        for disk in DiskId::all() {
            BlockId::all().for_each(|block| self.client.connection.sign(disk, block));
        }
        let replies = self.client.drain().await?;
        Ok(replies.iter().flat_map(signature_text).copied().collect())
    }

    /// The edition that it speaks.
    pub fn edition(&self) -> Edition {
        self.client.connection.edition()
    }

    /// The cost and the hits so far.
    pub fn usage(&self) -> Usage {
        Usage {
            cost: self.client.connection.cost,
            look_ups: self.client.look_ups,
            hits: self.client.hits,
        }
    }

    /// Labels the commands of the calls that follow, for [`failed_tag`](Self::failed_tag).
    pub(crate) fn set_tag(&mut self, tag: u64) {
        self.client.connection.tag = tag;
    }

    /// The label of the command on which the connection failed.
    pub(crate) fn failed_tag(&self) -> Option<u64> {
        self.client.connection.failed_tag()
    }

    /// A read whose bytes only the cache wants. A later call may be the one to report its failure.
    pub(crate) fn queue_read(&mut self, at: Address, len: usize) -> Result<(), ClassicError> {
        self.check_transfer(at, len)?;
        self.client.queue_read(at, len);
        Ok(())
    }

    /// A write whose failure a later call may be the one to report.
    pub(crate) async fn queue_write(
        &mut self,
        at: Address,
        data: &[u8],
    ) -> Result<(), ClassicError> {
        self.check_transfer(at, data.len())?;
        if !self.client.may_write() {
            return Err(ClassicError::NotPermitted);
        }
        self.client.queue_write(at, data).await
    }

    pub(crate) async fn drain(&mut self) -> Result<(), ClassicError> {
        self.client.drain().await.map(drop)
    }

    pub(crate) fn check_transfer(&self, at: Address, len: usize) -> Result<(), ClassicError> {
        self.check_mounted()?;
        check_range(at, len)
    }

    fn check_mounted(&self) -> Result<(), ClassicError> {
        self.client.connection.check()?;
        self.mounted.then_some(()).ok_or(ClassicError::NotMounted)
    }
}

impl fmt::Debug for Mdadm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut shown = f.debug_struct("Mdadm");
        shown.field("mounted", &self.mounted);
        shown.field("usage", &self.usage()).finish_non_exhaustive()
    }
}
