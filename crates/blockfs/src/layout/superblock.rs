//! The superblock: 256 bytes, so that the device replaces it whole or not at all.

use bytes::{Buf, BufMut, Bytes};

use super::block::{BLOCK_SIZE, Block, BlockNo, Role, Run};
use super::geometry::Geometry;
use super::node::Node;

const MAGIC: &[u8; 8] = b"JBODBKFS";
/// A file system has the lowest version that describes it: 2 once it has outgrown the layout of
/// version 1, and this one once it has held an access control list.
const VERSION: u32 = 3;
const SIZE: usize = 256;
/// Where the fields of version 2 start.
const GROWTH_AT: usize = 152;

/// Counters that only ever go up stay below this, so adding to them cannot overflow.
pub const COUNTER_LIMIT: u64 = 1 << 62;

/// What mkfs has chosen. Only the geometry ever changes, by growing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Identity {
    pub id: [u8; 16],
    /// In every metadata block, and shown to nobody, so neither an earlier file system's blocks
    /// nor a file's content can pass for metadata.
    pub salt: u64,
    pub hash_key: [u8; 16],
    pub geometry: Geometry,
}

impl Identity {
    /// Whether this is `other`, or what `other` grows into.
    pub fn follows(&self, other: &Self) -> bool {
        let geometry = other.geometry.grown_to(self.geometry.blocks);
        self == other || geometry.is_some_and(|geometry| *self == Self { geometry, ..*other })
    }

    /// The block in `stored`, if it is ours, intact, and well formed for where it belongs.
    pub fn accept(&self, stored: &[u8]) -> Option<Block> {
        let block = Block::unseal(stored, self.salt)?;
        let role = self.geometry.role(block.home())?;
        let sound = block.is(role)
            && (role != Role::Node || Node(block.clone()).is_well_formed(&self.geometry));
        sound.then_some(block)
    }

    /// The same for a block that was read from its home.
    pub fn accept_at(&self, at: BlockNo, stored: &[u8]) -> Option<Block> {
        self.accept(stored).filter(|block| block.home() == at)
    }
}

/// The few values that change with every transaction and live in no block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Totals {
    pub root: BlockNo,
    pub free: u64,
    pub inodes: u64,
    pub next_inode: u64,
    /// How many summary blocks have been written. The groups of the others are empty.
    pub summaries: u64,
    /// Where the search for free space goes on.
    pub cursor: BlockNo,
    /// Where the next tree node would best go.
    pub node_goal: BlockNo,
}

impl Totals {
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_u64_le(self.root.0);
        out.put_u64_le(self.free);
        out.put_u64_le(self.inodes);
        out.put_u64_le(self.next_inode);
        out.put_u64_le(self.summaries);
        out.put_u64_le(self.cursor.0);
        out.put_u64_le(self.node_goal.0);
    }

    pub fn decode(bytes: &mut &[u8], geometry: &Geometry) -> Option<Self> {
        let mut next = || bytes.try_get_u64_le().ok();
        let totals = Self {
            root: BlockNo(next()?),
            free: next()?,
            inodes: next()?,
            next_inode: next()?,
            summaries: next()?,
            cursor: BlockNo(next()?),
            node_goal: BlockNo(next()?),
        };
        let sound = geometry.is_usable(Run::new(totals.root, 1))
            && totals.free <= geometry.usable()
            && totals.inodes < COUNTER_LIMIT
            && (2..=COUNTER_LIMIT).contains(&totals.next_inode)
            && totals.summaries <= geometry.most_summaries();
        sound.then_some(totals)
    }
}

/// How the file system was left.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Condition {
    Formatting = 1,
    Clean,
    /// It is mounted, or crashed while it was: the journal counts.
    InUse,
    Repairing,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Superblock {
    pub identity: Identity,
    pub condition: Condition,
    /// Half of every content version: replaced after a crash and by a repair.
    pub epoch: u64,
    /// Only journal records with this mark count. It is replaced when the journal is emptied.
    pub log: u64,
    /// The number of the journal's first record.
    pub sequence: u64,
    pub totals: Totals,
    /// Whether an inode may have an access control list.
    pub has_acls: bool,
}

/// Why some bytes are no superblock.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unusable {
    Foreign,
    Damaged,
    Newer { version: u32, intact: bool },
}

impl Superblock {
    pub fn encode(&self) -> Bytes {
        let mut out = Vec::with_capacity(BLOCK_SIZE);
        let geometry = self.identity.geometry;
        out.put_slice(MAGIC);
        let version = match (self.has_acls, geometry.is_as_made()) {
            (true, _) => VERSION,
            (false, false) => 2,
            (false, true) => 1,
        };
        out.put_u32_le(version);
        out.put_u32_le(self.condition as u32);
        out.put_slice(&self.identity.id);
        out.put_slice(&self.identity.hash_key);
        out.put_u64_le(self.identity.salt);
        out.put_u64_le(geometry.blocks);
        out.put_u64_le(geometry.first_journal.len);
        out.put_u64_le(self.epoch);
        out.put_u64_le(self.log);
        out.put_u64_le(self.sequence);
        self.totals.encode(&mut out);
        if version > 1 {
            out.put_u64_le(geometry.bitmaps.len);
            out.put_u64_le(geometry.moved_journal());
        }
        out.resize(SIZE - 4, 0);
        out.put_u32_le(crc_fast::crc32_iscsi(&out));
        out.resize(BLOCK_SIZE, 0);
        out.into()
    }

    pub fn decode(stored: &[u8]) -> Result<Self, Unusable> {
        if stored.len() < SIZE || !stored.starts_with(MAGIC) {
            return Err(Unusable::Foreign);
        }
        let (covered, mut checksum) = stored.split_at(SIZE - 4);
        let intact = checksum.get_u32_le() == crc_fast::crc32_iscsi(covered);
        let mut fields = &covered[MAGIC.len()..];
        match fields.get_u32_le() {
            version @ 1..=VERSION if intact => {
                let growth = (version > 1).then(|| &covered[GROWTH_AT..]);
                Self::decode_fields(fields, growth, version == VERSION).ok_or(Unusable::Damaged)
            }
            version if version > VERSION => Err(Unusable::Newer { version, intact }),
            _ => Err(Unusable::Damaged),
        }
    }

    /// What `stored` has in the place of the salt, however damaged the rest is.
    pub fn unchecked_salt(stored: &[u8]) -> Option<u64> {
        stored.get(48..)?.try_get_u64_le().ok()
    }

    fn decode_fields(mut fields: &[u8], growth: Option<&[u8]>, has_acls: bool) -> Option<Self> {
        let condition = match fields.get_u32_le() {
            1 => Condition::Formatting,
            2 => Condition::Clean,
            3 => Condition::InUse,
            4 => Condition::Repairing,
            _ => return None,
        };
        let identity = Identity {
            id: fields.get_u128_le().to_le_bytes(),
            hash_key: fields.get_u128_le().to_le_bytes(),
            salt: fields.get_u64_le(),
            geometry: match (fields.get_u64_le(), fields.get_u64_le(), growth) {
                (blocks, journal, None) => Geometry::new(blocks, journal)?,
                (blocks, journal, Some(mut more)) => {
                    Geometry::with_heads(blocks, journal, more.get_u64_le(), more.get_u64_le())?
                }
            },
        };
        Some(Self {
            identity,
            condition,
            epoch: fields.get_u64_le(),
            log: fields.get_u64_le(),
            sequence: Some(fields.get_u64_le()).filter(|n| (1..COUNTER_LIMIT).contains(n))?,
            totals: Totals::decode(&mut fields, &identity.geometry)?,
            has_acls,
        })
    }
}
