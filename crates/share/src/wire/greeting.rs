//! How a connection starts: the client's [`Hello`] and the owner's [`Greeting`].

use std::io;

use jbod_extension::FrameReader;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};

use super::{Node, VERSION, decode, encode};

pub const MAGIC: [u8; 8] = *b"JBODSHAR";
/// The first byte of a TLS alert.
const ALERT: u8 = 0x15;

/// Chosen at random by the client. It lasts through new connections and restarts of the owner.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SessionId(pub u128);

/// Chosen at random each time that the owner starts.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Incarnation(pub u64);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Hello {
    pub session: SessionId,
    /// The one that last welcomed this session, and how many of its messages have arrived.
    pub known: Option<(Incarnation, u64)>,
    pub read_only: bool,
    /// Rises with each connection, so that one which was given up cannot displace a later one.
    pub attempt: u64,
}

pub type Greeting = Result<Welcome, Refusal>;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Welcome {
    pub incarnation: Incarnation,
    pub received: u64,
    /// Differs each time that the owner's machine starts, and so loses what was not synced.
    pub boot: u64,
    /// Present if the session is from before a restart, and has yet to say `Recovered`. On a
    /// volume, its changes of names with a lower number are there, and those with a higher are not.
    pub mark: Option<u64>,
    pub terms: Terms,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Refusal {
    /// The session has ended, and its leases and locks with it.
    Expired,
    Full,
}

/// What is shared. It decides what a crash of the owner leaves.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum SourceKind {
    /// It goes back to a commit. It has `hold`, extended attributes, and one sync for everything.
    Volume,
    /// It keeps every change that was made.
    Directory,
    /// It keeps changes of names, and the files that were uploaded.
    Bucket,
}

impl SourceKind {
    /// Whether the node is found again without its name. Snapshots have the higher numbers.
    pub(crate) fn finds_by_number(self, node: Node) -> bool {
        self == Self::Volume && node.0 < 1 << 62
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Terms {
    pub storage_id: Vec<u8>,
    pub cache_key: Option<Vec<u8>>,
    pub kind: SourceKind,
    pub read_only: bool,
    pub block_size: u32,
    pub has_acls: bool,
    /// The owner may give any file any user and time.
    pub is_privileged: bool,
}

/// Why the first bytes of a connection are no hello, or no greeting.
#[derive(Debug, thiserror::Error)]
pub enum Mismatch {
    #[error("it does not speak the protocol of a share")]
    Stranger,
    #[error("it requires a key")]
    WantsKey,
    #[error("it speaks version {0} of the protocol, and this side version {VERSION}")]
    Version(u16),
    #[error(transparent)]
    Io(#[from] io::Error),
}

pub async fn write_opening(
    writer: &mut (impl AsyncWrite + Unpin),
    opening: &impl Serialize,
) -> io::Result<()> {
    let body = encode(opening);
    let len = u16::try_from(body.len()).map_err(io::Error::other)?;
    let parts = [
        &MAGIC[..],
        &VERSION.to_le_bytes(),
        &len.to_le_bytes(),
        &body,
    ];
    writer.write_all(&parts.concat()).await?;
    writer.flush().await
}

pub async fn read_opening<M: DeserializeOwned>(
    reader: &mut FrameReader<impl AsyncRead + Unpin>,
) -> Result<M, Mismatch> {
    for (place, expected) in MAGIC.into_iter().enumerate() {
        match reader.array().await? {
            [byte] if byte == expected => {}
            [ALERT] if place == 0 => return Err(Mismatch::WantsKey),
            _ => return Err(Mismatch::Stranger),
        }
    }
    let version = u16::from_le_bytes(reader.array().await?);
    let len = u16::from_le_bytes(reader.array().await?);
    let body = reader.bytes(len.into()).await?;
    if version != VERSION {
        return Err(Mismatch::Version(version));
    }
    decode(&body).map_err(|_| Mismatch::Stranger)
}
