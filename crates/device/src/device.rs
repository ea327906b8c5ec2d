//! The contract that every layer of a volume keeps, and may assume of the layer below.

use std::fmt;
use std::ops::Add;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

use crate::{Error, Result, Space};

/// A byte's position on a device.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address(pub u64);

impl Add<u64> for Address {
    type Output = Self;

    /// Saturates: the result is then outside every device, and refused there.
    fn add(self, bytes: u64) -> Self {
        Self(self.0.saturating_add(bytes))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A run of bytes on a device.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Extent {
    /// Its first byte.
    pub start: Address,
    /// Its length in bytes.
    pub len: u64,
}

impl Extent {
    /// The `len` bytes from `start`.
    pub fn new(start: Address, len: u64) -> Self {
        Self { start, len }
    }

    /// The address after its last byte.
    pub fn end(self) -> Address {
        self.start + self.len
    }

    /// Fails unless the extent lies wholly inside a device of `size` bytes.
    pub fn check_within(self, size: u64) -> Result<()> {
        match self.start.0.checked_add(self.len) {
            Some(end) if end <= size => Ok(()),
            _ => Err(Error::OutOfRange { extent: self, size }),
        }
    }
}

/// A shared handle on any block device.
pub type Device = Arc<dyn BlockDevice>;

/// Takes the error of a [write behind](BlockDevice::write_behind) that is lost. It must not block,
/// nor call the device.
pub type OnRefusal = Box<dyn FnOnce(Error) + Send>;

/// Writes that [become durable together](BlockDevice::write_in_stages), each with its address.
pub type Stage = Vec<(Address, Bytes)>;

/// A linear address space of bytes.
///
/// - A call takes any address and any length inside the device. One that reaches outside fails
///   with [`Error::OutOfRange`] and changes nothing. Multiples of 4 KiB are fastest.
/// - Calls may run at once. A call sees every write that completed before it began. Calls that
///   overlap in both time and range take effect in no promised order; calls on different bytes
///   never disturb each other.
/// - A write is durable only once a later [`flush`](Self::flush) has succeeded. In a power cut,
///   each 512-byte sector keeps any one of the values it has had since the last flush.
/// - After a write has failed, or its future was dropped, its range may hold old or new bytes.
///   Dropping a future harms nothing else.
/// - Every wait on a peer has a deadline.
///
/// Its `Display` is the name that the user gave it, such as `jbod://10.0.0.7:3333`.
#[async_trait]
pub trait BlockDevice: fmt::Display + Send + Sync + 'static {
    /// The size in bytes. While the device is open it can only grow, and only if its user resizes it.
    fn size(&self) -> u64;

    /// Reads exactly `len` bytes: the right ones, or an error.
    async fn read(&self, at: Address, len: usize) -> Result<Bytes>;

    /// Writes all of `data`.
    async fn write(&self, at: Address, data: Bytes) -> Result<()>;

    /// The same, but a device with a write window may return before the answer has come. For every
    /// later call the write has then completed. If it fails, the device keeps it, and flushes and
    /// writes behind fail until it has been repeated.
    ///
    /// Only a write to part of a [damaged](Error::Damaged) page is given up. Before a later flush
    /// returns, that error goes to `on_refusal`, or to that of a later write to the same page.
    async fn write_behind(&self, at: Address, data: Bytes, on_refusal: OnRefusal) -> Result<()> {
        drop(on_refusal);
        self.write(at, data).await
    }

    /// Whether every write takes new room, so that none can be held in advance by filling it. Such a
    /// device refuses a write itself when it is full, and keeps a reserve for
    /// [`write_from_reserve`](Self::write_from_reserve) and [stages](Self::write_in_stages).
    fn is_copy_on_write(&self) -> bool {
        false
    }

    /// A write that a file system needs in order to free room, which may use the device's reserve.
    async fn write_from_reserve(&self, at: Address, data: Bytes) -> Result<()> {
        self.write(at, data).await
    }

    /// Makes the extent read as zeros, and gives its space back where the device can. It is
    /// ordered and made durable as a write is.
    async fn discard(&self, extent: Extent) -> Result<()>;

    /// Makes durable every write that completed before this call began. If such a write may have
    /// been lost, this flush fails, and no later one hides the loss.
    async fn flush(&self) -> Result<()>;

    /// Takes each stage in turn, makes its writes and flushes, all in one round trip. No stage
    /// begins unless the one before it has succeeded. No two of the writes may overlap.
    ///
    /// `false` means that the device has no such short cut, or that a step has failed. Any first
    /// part may then have been done, and the caller makes the calls one by one, which also gives it
    /// the failure. An error is one that a flush could give.
    async fn write_in_stages(&self, _stages: &[Stage]) -> Result<bool> {
        Ok(false)
    }

    /// Makes the device at least `size` bytes long, durably. No byte that it had changes. After a
    /// failure or a power cut it has the old size or the new, and the call can be made again.
    async fn grow(&self, size: u64) -> Result<()> {
        if size <= self.size() {
            return Ok(());
        }
        Err(Error::CannotGrow {
            device: self.to_string(),
            reason: "this kind of volume has a fixed size; copy it to a larger one with `jbodadm export` and `jbodadm import`".into(),
        })
    }

    /// The first run inside `within` that may hold bytes other than zero, or `None` if it is all
    /// zeros. The run is never empty; it may stop short of the next hole.
    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        within.check_within(self.size())?;
        Ok((within.len > 0).then_some(within))
    }

    /// The room under a sparse device, or `None` if no limit but its size is known. It is advice,
    /// and reserves nothing. An open volume answers within a second, if need be with an old figure.
    async fn space(&self) -> Option<Space> {
        None
    }

    /// Flushes, and lets the next writer in. Later calls fail. A device that is dropped without
    /// this is left as a crash of its process would leave it.
    async fn close(&self) -> Result<()>;
}

/// The way to one member, which can be taken again after a connection is lost.
///
/// Its `Display` is the member's name.
#[async_trait]
pub trait Connector: fmt::Display + Send + Sync + 'static {
    /// Makes one attempt to connect, within a deadline.
    ///
    /// The device lasts as long as its connection. From the first [`Error::Disconnected`] on, all
    /// its calls fail so, and writes that no flush covered may be lost.
    ///
    /// A writer's connector remembers its first grant. A later call resumes that grant, and once it
    /// has succeeded no request of an earlier connection can still take effect. It fails with
    /// [`Error::Fenced`] if another writer has been granted the disks in between, and with
    /// [`Error::Swapped`] if they are not the same disks.
    async fn connect(&self) -> Result<Device>;
}
