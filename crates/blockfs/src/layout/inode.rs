//! An inode as the tree holds it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::{Buf, BufMut};

use super::block::BLOCK;
use super::item::{FILE_BLOCKS, MAX_FILE_SIZE, MAX_TARGET, MAX_XATTR_NAMES, decode_kind};
use crate::{Attributes, Ino, Kind, Owner};

pub const MODE_BITS: u16 = 0o7777;
const SIZE: usize = 99;
const SWEEP_SIZE: usize = 17;
const NANOS: u32 = 1_000_000_000;

/// Blocks of a file that already read as zeros, but whose extents have not all been dealt with.
/// It lets a truncation of any size take effect in one transaction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sweep {
    pub from: u64,
    pub to: u64,
    /// Whether the blocks stay with the file, unwritten, and are not freed.
    pub keep: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Inode {
    pub ino: Ino,
    pub kind: Kind,
    pub mode: u16,
    pub owner: Owner,
    pub links: u32,
    /// The bytes that a listing of its extended attributes takes.
    pub xattr_names: u32,
    pub size: u64,
    /// The blocks that its extents cover.
    pub blocks: u64,
    /// A directory's parent.
    pub parent: Ino,
    /// A device's number.
    pub rdev: u32,
    pub version: u64,
    pub atime: SystemTime,
    pub mtime: SystemTime,
    pub ctime: SystemTime,
    pub btime: SystemTime,
    pub sweep: Option<Sweep>,
}

impl Inode {
    /// An empty inode with one name, which is in `parent`.
    pub fn new(ino: Ino, kind: Kind, mode: u16, owner: Owner, parent: Ino) -> Self {
        let now = SystemTime::now();
        let is_directory = kind == Kind::Directory;
        Self {
            ino,
            kind,
            mode: mode & MODE_BITS,
            owner,
            links: if is_directory { 2 } else { 1 },
            xattr_names: 0,
            size: 0,
            blocks: 0,
            parent: if is_directory { parent } else { Ino(0) },
            rdev: 0,
            version: 0,
            atime: now,
            mtime: now,
            ctime: now,
            btime: now,
            sweep: None,
        }
    }

    pub fn is_directory(&self) -> bool {
        self.kind == Kind::Directory
    }

    pub fn mark_changed(&mut self) {
        self.ctime = SystemTime::now();
    }

    pub fn mark_modified(&mut self) {
        self.mark_changed();
        self.mtime = self.ctime;
    }

    pub fn attributes(&self, epoch: u64) -> Attributes {
        Attributes {
            ino: self.ino,
            kind: self.kind,
            mode: self.mode,
            uid: self.owner.uid,
            gid: self.owner.gid,
            links: self.links,
            rdev: self.rdev,
            size: if self.is_directory() {
                BLOCK
            } else {
                self.size
            },
            allocated: self.blocks.saturating_mul(BLOCK),
            atime: self.atime,
            mtime: self.mtime,
            ctime: self.ctime,
            btime: self.btime,
            version: u128::from(epoch) << 64 | u128::from(self.version),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(SIZE + SWEEP_SIZE);
        out.put_u8(self.kind as u8);
        out.put_u16_le(self.mode);
        for field in [self.owner.uid, self.owner.gid, self.links, self.xattr_names] {
            out.put_u32_le(field);
        }
        let of_kind = match self.kind {
            Kind::Directory => self.parent.0,
            _ => self.rdev.into(),
        };
        for field in [self.size, self.blocks, of_kind, self.version] {
            out.put_u64_le(field);
        }
        for time in [self.atime, self.mtime, self.ctime, self.btime] {
            put_time(&mut out, time);
        }
        if let Some(sweep) = self.sweep {
            out.put_u64_le(sweep.from);
            out.put_u64_le(sweep.to);
            out.put_u8(sweep.keep.into());
        }
        out
    }

    pub fn decode(ino: Ino, mut value: &[u8]) -> Option<Self> {
        if value.len() != SIZE && value.len() != SIZE + SWEEP_SIZE {
            return None;
        }
        let kind = decode_kind(value.get_u8())?;
        let mode = value.get_u16_le();
        let [uid, gid, links, xattr_names] = [(); 4].map(|()| value.get_u32_le());
        let [size, blocks, of_kind, version] = [(); 4].map(|()| value.get_u64_le());
        let [atime, mtime, ctime, btime] = [(); 4].map(|()| get_time(&mut value));
        let sweep = value.has_remaining().then(|| Sweep {
            from: value.get_u64_le(),
            to: value.get_u64_le(),
            keep: value.get_u8() != 0,
        });
        let sizes = match kind {
            Kind::File => 0..=MAX_FILE_SIZE,
            Kind::Symlink => 1..=MAX_TARGET as u64,
            _ => 0..=0,
        };
        let sound = mode <= MODE_BITS
            && sizes.contains(&size)
            && blocks <= FILE_BLOCKS
            && xattr_names <= MAX_XATTR_NAMES
            && sweep.is_none_or(|s| kind == Kind::File && s.from < s.to && s.to <= FILE_BLOCKS);
        let (parent, rdev) = match kind {
            Kind::Directory => (Ino(of_kind), 0),
            _ => (Ino(0), of_kind.try_into().ok()?),
        };
        sound.then_some(Self {
            ino,
            kind,
            mode,
            owner: Owner { uid, gid },
            links,
            xattr_names,
            size,
            blocks,
            parent,
            rdev,
            version,
            atime: atime?,
            mtime: mtime?,
            ctime: ctime?,
            btime: btime?,
            sweep,
        })
    }
}

fn put_time(out: &mut Vec<u8>, time: SystemTime) {
    let nanos = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    out.put_i64_le(nanos.div_euclid(NANOS.into()) as i64);
    out.put_u32_le(nanos.rem_euclid(NANOS.into()) as u32);
}

fn get_time(value: &mut &[u8]) -> Option<SystemTime> {
    let (seconds, nanos) = (value.get_i64_le(), value.get_u32_le());
    let whole = Duration::from_secs(seconds.unsigned_abs());
    let time = match seconds {
        0.. => UNIX_EPOCH.checked_add(whole),
        _ => UNIX_EPOCH.checked_sub(whole),
    };
    time.filter(|_| nanos < NANOS)?
        .checked_add(Duration::from_nanos(nanos.into()))
}
