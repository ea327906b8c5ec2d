//! What a stream says, frame by frame: a header, batches of changes, and an end.

use std::io;

use bytes::{Buf, BufMut, Bytes};
use jbod_device::{Address, Extent};
use jbod_pool::{Guid, SnapshotInfo, UNLIMITED_SIZE, check_name};

/// The most content in one batch.
pub const BATCH_BYTES: u64 = 4 << 20;
/// The most changes in one.
pub const BATCH_CHANGES: usize = 4096;
const CHANGE_LEN: usize = 17;
const LEVEL: i32 = 1;

const HEADER: u8 = 1;
const BATCH: u8 = 2;
const END: u8 = 3;

/// Which snapshot is carried.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Header {
    pub snapshot: SnapshotInfo,
    /// What the changes are made to, with the sender's name for it. Without it, zeros.
    pub base: Option<(Guid, String)>,
}

impl Header {
    pub fn size(&self) -> u64 {
        self.snapshot.size.unwrap_or(UNLIMITED_SIZE)
    }
}

/// Changes come in the order of their addresses, and do not overlap.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Change {
    pub extent: Extent,
    /// Of the extent's length. Without it, zeros.
    pub data: Option<Bytes>,
}

impl Change {
    pub fn bytes(&self) -> u64 {
        self.data.as_ref().map_or(0, |data| data.len() as u64)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Message {
    Header(Header),
    Batch(Vec<Change>),
    End,
}

impl Message {
    pub fn encode(&self) -> io::Result<Vec<u8>> {
        let mut out = Vec::new();
        match self {
            Self::Header(Header { snapshot, base }) => {
                out.put_u8(HEADER);
                out.put_u64_le(snapshot.size.unwrap_or(u64::MAX));
                out.put_u64_le(snapshot.created);
                out.put_u8(snapshot.scheduled.into());
                let base = base.as_ref().map(|(guid, name)| (guid, name));
                for (guid, name) in [(&snapshot.guid, &snapshot.name)].into_iter().chain(base) {
                    out.put_slice(&guid.to_bytes());
                    out.put_u8(name.len() as u8);
                    out.put_slice(name.as_bytes());
                }
            }
            Self::Batch(changes) => {
                let mut plain = Vec::new();
                for Change { extent, data } in changes {
                    plain.put_u64_le(extent.start.0);
                    plain.put_u64_le(extent.len);
                    plain.put_u8(data.is_some().into());
                    plain.put_slice(data.as_deref().unwrap_or_default());
                }
                out.put_u8(BATCH);
                out.put_u32_le(plain.len() as u32);
                out.put_slice(&zstd::bulk::compress(&plain, LEVEL)?);
            }
            Self::End => out.put_u8(END),
        }
        Ok(out)
    }

    /// `None` for anything that breaks the format or its limits.
    pub fn decode(mut bytes: &[u8]) -> Option<Self> {
        match bytes.try_get_u8().ok()? {
            HEADER => decode_header(bytes).map(Self::Header),
            BATCH => decode_batch(bytes).map(Self::Batch),
            END => bytes.is_empty().then_some(Self::End),
            _ => None,
        }
    }
}

fn take_flag(bytes: &mut impl Buf) -> Option<bool> {
    bytes
        .try_get_u8()
        .ok()
        .filter(|&it| it <= 1)
        .map(|it| it == 1)
}

fn take_snapshot(bytes: &mut &[u8]) -> Option<(Guid, String)> {
    let guid = u128::from_be_bytes(bytes.split_off(..16)?.try_into().ok()?);
    let len = usize::from(bytes.try_get_u8().ok()?);
    let name = str::from_utf8(bytes.split_off(..len)?).ok()?;
    check_name(name).ok()?;
    Some((format!("{guid:032x}").parse().ok()?, name.to_owned()))
}

fn decode_header(mut bytes: &[u8]) -> Option<Header> {
    let size = Some(bytes.try_get_u64_le().ok()?).filter(|&size| size != u64::MAX);
    let (created, scheduled) = (bytes.try_get_u64_le().ok()?, take_flag(&mut bytes)?);
    let (guid, name) = take_snapshot(&mut bytes)?;
    let base = if bytes.is_empty() {
        None
    } else {
        Some(take_snapshot(&mut bytes)?)
    };
    /// The year 10000, from which on a date cannot be printed.
    const LATEST: u64 = 253_402_300_800;
    let is_sound = bytes.is_empty()
        && created < LATEST
        && size.is_none_or(|size| size <= UNLIMITED_SIZE && size % 4096 == 0);
    let snapshot = SnapshotInfo {
        name,
        guid,
        size,
        created,
        scheduled,
    };
    is_sound.then_some(Header { snapshot, base })
}

fn decode_batch(mut bytes: &[u8]) -> Option<Vec<Change>> {
    let len = bytes.try_get_u32_le().ok()? as usize;
    if len > BATCH_BYTES as usize + BATCH_CHANGES * CHANGE_LEN {
        return None;
    }
    let mut plain = Vec::with_capacity(len);
    zstd::bulk::Decompressor::new()
        .ok()?
        .decompress_to_buffer(bytes, &mut plain)
        .ok()?;
    let mut plain = Some(Bytes::from(plain)).filter(|plain| plain.len() == len)?;
    let mut changes = Vec::new();
    while !plain.is_empty() {
        let (start, len) = (plain.try_get_u64_le().ok()?, plain.try_get_u64_le().ok()?);
        let has_data = take_flag(&mut plain)?;
        if len == 0 || changes.len() == BATCH_CHANGES || has_data && len > plain.len() as u64 {
            return None;
        }
        let data = has_data.then(|| plain.split_to(len as usize));
        changes.push(Change {
            extent: Extent::new(Address(start), len),
            data,
        });
    }
    Some(changes)
}
