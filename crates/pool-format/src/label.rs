//! The start of a member: a signature that never changes, and two copies of the label, which says
//! who the members are and where the last checkpoint is.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use jbod_device::{Address, Device, Error, Result};
use serde::{Deserialize, Serialize};

use crate::codec::{Codec, SEAL_LEN, checksum};
use crate::ids::{MemberId, SegmentId};
use crate::record::PIECE;
use crate::segment::{Lanes, PAGE, Pointer, Segment, Standing};
use crate::{Medium, PoolError, PoolId, Settings};

const MAGIC: &[u8; 8] = b"JBODPOOL";
const VERSION: u32 = 1;
const PREFIX_LEN: usize = 24;
/// The room for each copy. The first is at this address, and the second follows it.
const AREA: u64 = 256 << 10;
/// Where lanes begin.
pub const ORIGIN: u64 = 1 << 20;

/// Orders labels: the epoch of their writer, and then its count of rounds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    pub epoch: u32,
    pub round: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Label {
    pub stamp: Stamp,
    /// The highest epoch that anybody is known to have begun.
    pub promised: u32,
    /// The members that this round went to.
    pub attached: BTreeSet<MemberId>,
    /// Whether its writer's machine knew of that set, so that writes may have been acknowledged.
    pub witnessed: bool,
    pub settings: Settings,
    pub wrapped_key: Option<Vec<u8>>,
    pub members: Vec<Listing>,
    pub next_member: MemberId,
    pub root: Root,
    /// Every segment that has stale lanes.
    pub stale: Vec<(SegmentId, Lanes)>,
    pub summary: Summary,
}

/// A member, as the labels list it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Listing {
    pub id: MemberId,
    pub address: String,
    pub size: u64,
    pub leaving: bool,
    /// The last label that was sent to it.
    pub offered: Stamp,
    /// For those who only read the labels.
    pub allocated: u64,
}

/// For those who only read the labels.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Summary {
    pub used: u64,
    pub free: u64,
    pub degraded: u64,
    pub lost: u64,
}

/// Where everything is found from.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Root {
    /// The checkpoint. A new pool has none.
    pub pieces: Vec<Pointer>,
    /// The segments that hold those.
    pub segments: Vec<Standing>,
    /// What has been written since, if anything can have been.
    pub log: Option<Log>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Log {
    pub segment: Arc<Segment>,
    pub row: u32,
    /// How many records it has, once a recovery has decided that.
    pub records: Option<u64>,
}

impl Label {
    pub fn decode(plain: &[u8]) -> Option<Self> {
        let label: Self = postcard::from_bytes(plain).ok()?;
        let Root {
            pieces,
            segments,
            log,
        } = &label.root;
        let is_valid = |log: &Log| {
            log.segment.is_valid() && log.row < log.segment.length && log.row.is_multiple_of(PAGE)
        };
        let is_valid = segments.iter().all(Standing::is_valid)
            && log.iter().all(is_valid)
            && pieces
                .iter()
                .all(|piece| piece.len as usize <= PIECE + SEAL_LEN);
        is_valid.then_some(label)
    }

    pub fn listing(&self, member: MemberId) -> Option<&Listing> {
        self.members.iter().find(|listing| listing.id == member)
    }

    /// Whether `other`, the label on `member`, has a history that this one knows nothing of.
    pub fn has_diverged_from(&self, member: MemberId, other: &Self) -> bool {
        other.witnessed
            && other.attached.is_disjoint(&self.attached)
            && self
                .listing(member)
                .is_some_and(|it| other.stamp > it.offered)
    }
}

/// One copy of a label, before it is opened.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Envelope {
    pub pool: PoolId,
    pub member: MemberId,
    pub wrapped_key: Option<Vec<u8>>,
    body: Vec<u8>,
}

fn context(pool: PoolId, member: MemberId) -> Vec<u8> {
    [&b"L"[..], &pool.to_bytes(), &member.0.to_le_bytes()].concat()
}

impl Envelope {
    pub fn new(codec: &Codec, pool: PoolId, member: MemberId, label: &Label) -> Self {
        let plain = postcard::to_stdvec(label).expect("any value can be encoded");
        Self {
            pool,
            member,
            wrapped_key: label.wrapped_key.clone(),
            body: codec.guard(&context(pool, member), &plain),
        }
    }

    pub fn open(&self, codec: &Codec) -> Option<Label> {
        Label::decode(&codec.unguard(&context(self.pool, self.member), &self.body)?)
    }

    fn encode(&self) -> Bytes {
        let content = postcard::to_stdvec(self).expect("any value can be encoded");
        let mut bytes = MAGIC.to_vec();
        bytes.put_u32_le(VERSION);
        bytes.put_u32_le(content.len() as u32);
        bytes.put_u64_le(checksum(&content));
        bytes.extend(content);
        bytes.resize(bytes.len().next_multiple_of(PAGE as usize), 0);
        bytes.into()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (version, len, sum) = prefix(bytes)?;
        let content = bytes.get(PREFIX_LEN..len)?;
        (version == VERSION && checksum(content) == sum).then_some(())?;
        postcard::from_bytes(content).ok()
    }
}

/// A copy's version, whole length and checksum.
fn prefix(bytes: &[u8]) -> Option<(u32, usize, u64)> {
    let mut rest = bytes.get(..PREFIX_LEN)?.strip_prefix(MAGIC)?;
    let (version, len) = (rest.get_u32_le(), rest.get_u32_le() as usize);
    let len = Some(PREFIX_LEN + len).filter(|&len| len as u64 <= AREA)?;
    Some((version, len, rest.get_u64_le()))
}

/// The first page. It starts as an array's label of a version that no array has, so that programs
/// which know no pools refuse it, and so that an `nbd://` writer's claim goes in the second page.
pub fn signature(medium: Medium) -> Bytes {
    let mut checked = Vec::new();
    checked.put_u32_le(40);
    checked.put_u32_le(2 * PAGE);
    checked.put_slice(MAGIC);
    checked.put_u32_le((medium == Medium::Nbd).into());
    checked.put_u32_le(VERSION);
    let mut page = b"JBODARRY".to_vec();
    page.put_u32_le(2);
    page.put_u32_le(crc_fast::crc32_iscsi(&checked));
    page.extend(checked);
    page.resize(PAGE as usize, 0);
    page.into()
}

/// What the start of a device holds.
#[derive(Default)]
pub struct Found {
    /// Empty if it is damaged.
    pub first_page: Bytes,
    pub copies: [Option<Envelope>; 2],
}

async fn read_unless_damaged(device: &Device, at: u64, len: usize) -> Result<Bytes> {
    match device.read(Address(at), len).await {
        Err(Error::Damaged { .. } | Error::OutOfRange { .. }) => Ok(Bytes::new()),
        read => read,
    }
}

async fn read_copy(device: &Device, at: u64) -> Result<Option<Envelope>> {
    let mut bytes = read_unless_damaged(device, at, PAGE as usize).await?;
    let Some((version, len, sum)) = prefix(&bytes) else {
        return Ok(None);
    };
    if len > bytes.len() {
        bytes = read_unless_damaged(device, at, len).await?;
    }
    // The version is part of the checksum, so that damage to it does not pass for a newer format.
    if version > VERSION
        && bytes
            .get(PREFIX_LEN..len)
            .is_some_and(|it| checksum(it) ^ u64::from(version - 1) == sum)
    {
        return Err(Error::from(PoolError::NewerVersion {
            member: device.to_string(),
            found: version,
            known: VERSION,
        }));
    }
    Ok(Envelope::decode(&bytes))
}

impl Found {
    pub async fn read(device: &Device) -> Result<Self> {
        let (first_page, first, second) = futures_util::try_join!(
            read_unless_damaged(device, 0, PAGE as usize),
            read_copy(device, AREA),
            read_copy(device, 2 * AREA)
        )?;
        let copies = [first, second];
        Ok(Self { first_page, copies })
    }

    /// For one who will write labels. The last writer may have left a copy unflushed, and a power
    /// cut must not find both so.
    pub async fn read_flushed(device: &Device) -> Result<Self> {
        device.flush().await?;
        Self::read(device).await
    }

    pub fn envelopes(&self) -> impl Iterator<Item = &Envelope> {
        self.copies.iter().flatten()
    }

    /// The newer copy that `pool` has written.
    pub fn open(&self, codec: &Codec, pool: PoolId) -> Option<Opened> {
        let opened = self
            .copies
            .iter()
            .enumerate()
            .filter_map(|(copy, envelope)| {
                let envelope = envelope.as_ref().filter(|it| it.pool == pool)?;
                Some(Opened {
                    member: envelope.member,
                    label: envelope.open(codec)?,
                    spare: 1 - copy,
                })
            });
        opened.max_by_key(|it| (it.label.stamp, it.label.promised))
    }
}

pub struct Opened {
    pub member: MemberId,
    pub label: Label,
    /// The copy that may be overwritten first, because the other holds `label`.
    pub spare: usize,
}

/// Makes both copies durable, one after the other.
pub async fn write(device: &Device, envelope: &Envelope, spare: usize) -> Result<()> {
    let bytes = envelope.encode();
    if bytes.len() as u64 > AREA {
        let cause = std::io::Error::other("the pool's label has outgrown its 256 KiB").into();
        let device = device.to_string();
        return Err(Error::Io { device, cause });
    }
    for copy in [spare, 1 - spare] {
        let at = Address(AREA * (1 + copy as u64));
        device.write(at, bytes.clone()).await?;
        device.flush().await?;
    }
    Ok(())
}

/// Makes a device all zeros. Whatever says what it holds goes first, and durably.
pub async fn erase(device: &Device) -> Result<()> {
    let up_to = |end| crate::segment::extent_of(&(0..end));
    device.discard(up_to(ORIGIN)).await?;
    device.flush().await?;
    device.discard(up_to(device.size())).await
}
