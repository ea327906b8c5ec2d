//! What passes between an owner and a guest.
//!
//! The owner first sends [`GREETING`]. From then on each side sends frames: the length of a head
//! and of some data, as two big-endian `u32`, the head in postcard, and the data. A call and its
//! answer have the same number. Calls are pipelined, and answered in any order.

use std::io;

use bytes::{BufMut, Bytes};
use jbod_device::{Address, Error, Extent};
use jbod_pool::{Guid, PoolError};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, BufWriter};
use tokio::net::unix::OwnedWriteHalf;
use tokio::sync::{OwnedSemaphorePermit, mpsc};

use crate::HostError;
use crate::request::{Opening, Ticket};

/// Its last digits change with anything in this file, and with what travels as JSON.
pub(crate) const GREETING: [u8; 16] = *b"JBOD pool owner1";
/// The most data that one read or write carries.
pub(crate) const LONGEST_TRANSFER: usize = 4 << 20;
const LONGEST_HEAD: usize = 1 << 20;
/// A catalog as JSON is the largest.
const LONGEST_DATA: usize = 256 << 20;
/// Small frames are gathered into writes of this size, and read so.
pub(crate) const BUFFER: usize = 64 << 10;

/// An address and a length.
pub(crate) type Run = (u64, u64);

pub(crate) fn run_of(extent: Extent) -> Run {
    (extent.start.0, extent.len)
}

pub(crate) fn extent_of((start, len): Run) -> Extent {
    Extent::new(Address(start), len)
}

pub(crate) fn socket_name(pool: jbod_pool::PoolId) -> String {
    format!("jbod-pool-{pool}")
}

/// From a guest.
#[derive(Serialize, Deserialize)]
pub(crate) enum Call {
    /// The data is a `Request` as JSON, and that of the answer a `Reply`.
    Ask,
    /// Gives the connection its one device.
    Open(Opening),
    Device(DeviceCall),
    /// Flushes the device and lets it go.
    Close,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum DeviceCall {
    Read(Run),
    Write {
        at: u64,
        from_reserve: bool,
    },
    Discard(Run),
    Flush,
    /// The data is that of all their writes, in order.
    Stages(Vec<Vec<Run>>),
    NextData(Run),
    Space,
    Grow(u64),
}

/// From the owner.
#[derive(Serialize, Deserialize)]
pub(crate) enum Answer {
    /// The first frame. It tells this owner from every other, and its data is the `News` as JSON.
    Welcome(Guid),
    /// Unasked. Its data is the `News`, unless the connection has a device.
    Heartbeat,
    Done,
    Opened {
        ticket: Ticket,
        size: u64,
    },
    Staged(bool),
    NextData(Option<Run>),
    /// The free bytes, whether they run out before the volume does, and the storage that has them.
    Space(Option<(u64, bool, u64)>),
    Size(u64),
    /// The data is a [`Failure`] as JSON.
    Failed,
}

/// An error, with as much of its kind as callers tell apart.
#[derive(Serialize, Deserialize)]
pub(crate) enum Failure {
    OutOfRange(Run, u64),
    Damaged(String, Run),
    NoSpace(String),
    Busy(String, String),
    Fenced(String),
    WritesLost(String),
    ReadOnly(String),
    NoSuchVolume(String, String),
    NoSuchSnapshot(String, String),
    Exists(String, String),
    InUse(String, String),
    Written(String, String),
    Unrelated(String, String),
    /// Also the loss of members, which a guest must not take for the loss of its owner.
    Other(String),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        if let Some(refusal) = PoolError::of(&error) {
            return match refusal.clone() {
                PoolError::NoSuchVolume { pool, name } => Self::NoSuchVolume(pool, name),
                PoolError::NoSuchSnapshot { pool, name } => Self::NoSuchSnapshot(pool, name),
                PoolError::Exists { pool, name } => Self::Exists(pool, name),
                PoolError::InUse { pool, name } => Self::InUse(pool, name),
                PoolError::Written { pool, name } => Self::Written(pool, name),
                PoolError::Unrelated { pool, name } => Self::Unrelated(pool, name),
                other => Self::Other(other.to_string()),
            };
        }
        match error {
            Error::OutOfRange { extent, size } => Self::OutOfRange(run_of(extent), size),
            Error::Damaged { device, extent } => Self::Damaged(device, run_of(extent)),
            Error::NoSpace { device } => Self::NoSpace(device),
            Error::Busy { device, holder } => Self::Busy(device, holder),
            Error::Fenced { device } => Self::Fenced(device),
            Error::WritesLost { device } => Self::WritesLost(device),
            Error::ReadOnly { device } => Self::ReadOnly(device),
            other => Self::Other(other.to_string()),
        }
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::OutOfRange(run, size) => Self::OutOfRange {
                extent: extent_of(run),
                size,
            },
            Failure::Damaged(device, run) => Self::Damaged {
                device,
                extent: extent_of(run),
            },
            Failure::NoSpace(device) => Self::NoSpace { device },
            Failure::Busy(device, holder) => Self::Busy { device, holder },
            Failure::Fenced(device) => Self::Fenced { device },
            Failure::WritesLost(device) => Self::WritesLost { device },
            Failure::ReadOnly(device) => Self::ReadOnly { device },
            Failure::NoSuchVolume(pool, name) => PoolError::NoSuchVolume { pool, name }.into(),
            Failure::NoSuchSnapshot(pool, name) => PoolError::NoSuchSnapshot { pool, name }.into(),
            Failure::Exists(pool, name) => PoolError::Exists { pool, name }.into(),
            Failure::InUse(pool, name) => PoolError::InUse { pool, name }.into(),
            Failure::Written(pool, name) => PoolError::Written { pool, name }.into(),
            Failure::Unrelated(pool, name) => PoolError::Unrelated { pool, name }.into(),
            Failure::Other(message) => HostError::Relayed(message).into(),
        }
    }
}

pub(crate) struct Frame<H> {
    pub number: u64,
    pub head: H,
    pub data: Bytes,
}

/// A frame on its way out, with the memory that is counted for it until it has left.
pub(crate) type Outgoing<H> = (Frame<H>, Option<OwnedSemaphorePermit>);

pub(crate) fn to_json(value: &impl Serialize) -> Bytes {
    serde_json::to_vec(value)
        .expect("messages have only text as keys")
        .into()
}

pub(crate) async fn receive<H: DeserializeOwned>(
    from: &mut (impl AsyncRead + Unpin),
) -> io::Result<Frame<H>> {
    let lengths = from.read_u64().await?;
    let (head_len, data_len) = ((lengths >> 32) as usize, lengths as u32 as usize);
    if head_len > LONGEST_HEAD || data_len > LONGEST_DATA {
        return Err(io::ErrorKind::InvalidData.into());
    }
    let head = read_exactly(from, head_len).await?;
    let (number, head) = postcard::from_bytes(&head).map_err(io::Error::other)?;
    let data = read_exactly(from, data_len).await?.into();
    Ok(Frame { number, head, data })
}

async fn read_exactly(from: &mut (impl AsyncRead + Unpin), len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(len).limit(len);
    while bytes.has_remaining_mut() {
        if from.read_buf(&mut bytes).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(bytes.into_inner())
}

/// Sends frames until there are no more, or the other side has gone.
pub(crate) async fn send_all<H: Serialize>(
    to: OwnedWriteHalf,
    mut frames: mpsc::UnboundedReceiver<Outgoing<H>>,
) -> io::Result<()> {
    let mut to = BufWriter::with_capacity(BUFFER, to);
    while let Some((frame, _memory)) = frames.recv().await {
        let head = postcard::to_stdvec(&(frame.number, frame.head)).map_err(io::Error::other)?;
        to.write_u64((head.len() as u64) << 32 | frame.data.len() as u64)
            .await?;
        to.write_all(&head).await?;
        to.write_all(&frame.data).await?;
        if frames.is_empty() {
            to.flush().await?;
        }
    }
    Ok(())
}
