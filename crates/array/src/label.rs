//! The label on every member of an array, and its bytes. See docs/formats/array.md.
//!
//! Decoding accepts any bytes, and returns only labels whose numbers are safe to compute with.

use std::fmt;

use bytes::Buf;

use super::regions::{MAX_REGIONS, Regions};
use super::{Kind, PAGE};

pub(super) const MAGIC: [u8; 8] = *b"JBODARRY";
pub(super) const VERSION: u32 = 1;
/// A pool's member starts with a label of this version, which has this magic at byte 24.
const POOL_VERSION: u32 = 2;
const POOL_MAGIC: &[u8; 8] = b"JBODPOOL";
/// The room for one copy of the label is a power of two between these two.
pub(super) const MIN_AREA: u64 = 2 * PAGE;
pub(super) const MAX_AREA: u64 = 512 << 10;

const MAX_SIZE: u64 = 1 << 62;
const MAX_REGION_SHIFT: u8 = 48;
const HEADER_LEN: usize = 72;
const ENTRY_LEN: usize = 50;
const MAX_NAME_LEN: usize = 255;
/// What the checksum covers starts here.
const CHECKED_FROM: usize = 16;

/// The page that no label uses, on a member that starts with `head`: the last of the first area.
pub fn free_page(head: &[u8; 24]) -> Option<jbod_device::Address> {
    let area = u64::from((&head[20..]).get_u32_le());
    let is_area = area.is_power_of_two() && (MIN_AREA..=MAX_AREA).contains(&area);
    (head.starts_with(&MAGIC) && is_area).then(|| jbod_device::Address(area - PAGE))
}

fn random() -> u64 {
    // Zero stands for "none" in a label.
    getrandom::u64()
        .unwrap_or_else(|_| fastrand::u64(..))
        .max(1)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ArrayId(u128);

impl ArrayId {
    pub(crate) fn new() -> Self {
        Self(u128::from(random()) << 64 | u128::from(random()))
    }
}

impl fmt::Display for ArrayId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

/// A member's identity, which stays with its disks whatever their address.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct MemberId(u64);

impl MemberId {
    pub(crate) fn new() -> Self {
        Self(random())
    }
}

/// Names a stretch of a mirror's life with one writer and one set of attached members.
/// It is random, so two members that went on alone can never arrive at the same one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Epoch(u64);

impl Epoch {
    pub(crate) fn new() -> Self {
        Self(random())
    }

    /// One for a writer that keeps the content as it is.
    pub(crate) fn within(lineage: Lineage) -> Self {
        Self(u64::from(lineage.0) << 32 | random() >> 32)
    }

    pub(crate) fn lineage(self) -> Lineage {
        Lineage((self.0 >> 32) as u32)
    }
}

/// The upper half of an epoch. Epochs that share it have seen the same content.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Lineage(u32);

/// What is fixed when an array is made. Only the size and the regions change, when a mirror grows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Layout {
    pub id: ArrayId,
    pub kind: Kind,
    /// The bytes that the array offers.
    pub size: u64,
    /// The room for each of the label's two copies.
    pub area: u64,
    pub region_shift: u8,
}

impl Layout {
    /// Whether both are of one array. A member that has missed a growth has the earlier size.
    pub fn is_same_array(&self, other: &Self) -> bool {
        (self.id, self.kind, self.area) == (other.id, other.kind, other.area)
            && (self.kind == Kind::Mirror || self == other)
    }

    /// With `size` bytes, in the smallest regions that leave room for so many entries.
    pub fn grown_to(&self, size: u64, entries: usize) -> Option<Self> {
        let size = Some(size)
            .filter(|size| *size <= MAX_SIZE)?
            .next_multiple_of(PAGE);
        let with = |region_shift| Self {
            size,
            region_shift,
            ..*self
        };
        (self.region_shift..=MAX_REGION_SHIFT)
            .map(with)
            .find(|layout| {
                size.div_ceil(1 << layout.region_shift) <= MAX_REGIONS && layout.has_room(entries)
            })
    }

    /// Where a member's data begins.
    pub fn origin(&self) -> u64 {
        2 * self.area
    }

    /// Whether labels with so many entries fit. The last page of an area is never theirs: a member
    /// that has no lease keeps its writer's claim there.
    pub fn has_room(&self, entries: usize) -> bool {
        self.longest_label(entries) <= self.area - PAGE
    }

    pub fn no_regions(&self) -> Regions {
        Regions::none(self.size, self.region_shift)
    }

    /// The longest that a label with so many entries can be.
    pub fn longest_label(&self, entries: usize) -> u64 {
        let sets = match self.kind {
            Kind::Mirror => Regions::stored_len(self.size, self.region_shift) * (entries + 1),
            Kind::Linear => 0,
        };
        (HEADER_LEN + entries * (ENTRY_LEN + MAX_NAME_LEN) + sets) as u64
    }
}

/// What a label says of one member.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Entry {
    pub id: MemberId,
    /// The name it was last reached by. Only for people.
    pub name: String,
    /// The bytes of data that it holds.
    pub size: u64,
    /// The member that leaves once this one is current.
    pub replaces: Option<MemberId>,
    /// The epoch that it was last seen to carry.
    pub seen: Epoch,
    /// The one epoch that it may have been given since.
    pub offered: Epoch,
    /// The event count that it was last seen to carry.
    pub events: u64,
    /// `None` if it is current. Otherwise, with the label's intent, all that it may lack.
    pub behind: Option<Regions>,
}

impl Entry {
    pub fn is_current(&self) -> bool {
        self.behind.is_none()
    }

    /// Whether a member that carries `epoch` has been written only in ways this entry accounts for.
    pub fn knows(&self, epoch: Epoch) -> bool {
        epoch == self.seen || epoch == self.offered
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Label {
    pub layout: Layout,
    pub events: u64,
    /// The member that carries this label.
    pub owner: MemberId,
    /// The last epoch in which the owner's data may have been written.
    pub epoch: Epoch,
    pub entries: Vec<Entry>,
    /// The regions in which current members may differ.
    pub intent: Regions,
}

/// Why some bytes are not a label.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Flaw {
    NoMagic,
    Damaged,
    Newer {
        version: u32,
        intact: bool,
    },
    /// The first page of a pool's member, which poses as a newer label.
    Pool {
        is_over_nbd: bool,
    },
}

impl Label {
    pub fn entry(&self, id: MemberId) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.id == id)
    }

    /// The array as a user would name it.
    pub fn array_name(&self) -> String {
        let names = self.entries.iter().map(|entry| &entry.name);
        self.layout.kind.name_of(names)
    }

    /// The label, padded to whole pages.
    pub fn encode(&self) -> Vec<u8> {
        let layout = &self.layout;
        let owner = self.entries.iter().position(|e| e.id == self.owner);
        let mut out = Vec::with_capacity(PAGE as usize);
        out.extend(MAGIC);
        out.extend(VERSION.to_le_bytes());
        out.extend([0; 8]);
        out.extend((layout.area as u32).to_le_bytes());
        out.push(match layout.kind {
            Kind::Linear => 1,
            Kind::Mirror => 2,
        });
        out.push(layout.region_shift);
        out.extend((self.entries.len() as u16).to_le_bytes());
        out.extend(owner.map_or(u16::MAX, |at| at as u16).to_le_bytes());
        out.extend([0; 2]);
        out.extend(layout.id.0.to_le_bytes());
        for number in [layout.size, self.events, self.epoch.0] {
            out.extend(number.to_le_bytes());
        }
        for entry in &self.entries {
            let replaces = entry.replaces.map_or(0, |id| id.0);
            let (seen, offered) = (entry.seen.0, entry.offered.0);
            for number in [
                entry.id.0,
                entry.size,
                replaces,
                seen,
                offered,
                entry.events,
            ] {
                out.extend(number.to_le_bytes());
            }
            let name = &entry.name[..entry.name.floor_char_boundary(MAX_NAME_LEN)];
            out.extend([u8::from(entry.is_current()), name.len() as u8]);
            out.extend(name.as_bytes());
            entry.behind.iter().for_each(|set| set.store(&mut out));
        }
        if layout.kind == Kind::Mirror {
            self.intent.store(&mut out);
        }
        let len = out.len();
        out[16..20].copy_from_slice(&(len as u32).to_le_bytes());
        let sum = crc_fast::crc32_iscsi(&out[CHECKED_FROM..]);
        out[12..16].copy_from_slice(&sum.to_le_bytes());
        out.resize(len.next_multiple_of(PAGE as usize), 0);
        out
    }

    /// How many bytes the label that starts with `page` claims to have.
    pub fn claimed_len(page: &[u8]) -> Option<u64> {
        let len = u64::from(page.get(CHECKED_FROM..)?.try_get_u32_le().ok()?);
        (page.starts_with(&MAGIC) && len <= MAX_AREA).then_some(len)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, Flaw> {
        let mut rest = bytes.strip_prefix(&MAGIC).ok_or(Flaw::NoMagic)?;
        let version = rest.try_get_u32_le().map_err(|_| Flaw::Damaged)?;
        let sum = rest.try_get_u32_le().map_err(|_| Flaw::Damaged)?;
        let checked = Self::claimed_len(bytes)
            .and_then(|len| bytes.get(CHECKED_FROM..len as usize))
            .filter(|checked| crc_fast::crc32_iscsi(checked) == sum);
        if version == POOL_VERSION
            && let Some([flags, ..]) = bytes.get(24..).and_then(|it| it.strip_prefix(POOL_MAGIC))
        {
            let is_over_nbd = *flags == 1;
            return Err(Flaw::Pool { is_over_nbd });
        }
        if version > VERSION {
            let intact = checked.is_some();
            return Err(Flaw::Newer { version, intact });
        }
        let checked = checked.filter(|_| version == VERSION);
        checked.and_then(Self::parse).ok_or(Flaw::Damaged)
    }

    fn parse(mut rest: &[u8]) -> Option<Self> {
        let mut header = rest.split_off(..HEADER_LEN - CHECKED_FROM)?;
        header.advance(4);
        let area = u64::from(header.get_u32_le());
        let kind = match header.get_u8() {
            1 => Kind::Linear,
            2 => Kind::Mirror,
            _ => return None,
        };
        let region_shift = header.get_u8();
        let (count, owner) = (header.get_u16_le(), header.get_u16_le());
        header.advance(2);
        let layout = Layout {
            id: ArrayId(header.get_u128_le()),
            kind,
            size: header.get_u64_le(),
            area,
            region_shift,
        };
        let (events, epoch) = (header.get_u64_le(), Epoch(header.get_u64_le()));
        let sane = area.is_power_of_two()
            && (MIN_AREA..=MAX_AREA).contains(&area)
            && (PAGE.ilog2()..=MAX_REGION_SHIFT.into()).contains(&region_shift.into())
            && (1..=MAX_SIZE).contains(&layout.size)
            && layout.size.is_multiple_of(PAGE)
            && layout.size.div_ceil(1 << region_shift) <= MAX_REGIONS
            && layout.has_room(count.into())
            && events < 1 << 63;
        if !sane {
            return None;
        }
        let entries: Vec<Entry> = (0..count)
            .map(|_| parse_entry(&mut rest, &layout))
            .collect::<Option<_>>()?;
        let intent = match kind {
            Kind::Mirror => parse_regions(&mut rest, &layout)?,
            Kind::Linear => layout.no_regions(),
        };
        let mut sizes = entries.iter().map(|entry| entry.size);
        let fits = match kind {
            Kind::Mirror => sizes.all(|size| size == layout.size),
            Kind::Linear => sizes.try_fold(0, u64::checked_add) == Some(layout.size),
        };
        let repeats = |(at, e): (usize, &Entry)| entries[..at].iter().any(|o| o.id == e.id);
        if !fits || !rest.is_empty() || entries.iter().enumerate().any(repeats) {
            return None;
        }
        Some(Self {
            layout,
            events,
            owner: entries.get(usize::from(owner))?.id,
            epoch,
            entries,
            intent,
        })
    }
}

fn parse_entry(rest: &mut &[u8], layout: &Layout) -> Option<Entry> {
    let mut fixed = rest.split_off(..ENTRY_LEN)?;
    let [id, size, replaces, seen, offered, events] = std::array::from_fn(|_| fixed.get_u64_le());
    let current = fixed.get_u8();
    let name = String::from_utf8_lossy(rest.split_off(..usize::from(fixed.get_u8()))?);
    Some(Entry {
        id: MemberId(id),
        // It ends up in messages, where it must not start a line of its own.
        name: name.replace(char::is_control, "?"),
        size: Some(size).filter(|&size| size > 0)?,
        replaces: (replaces != 0).then_some(MemberId(replaces)),
        seen: Epoch(seen),
        offered: Epoch(offered),
        events,
        behind: match (current, layout.kind) {
            (1, _) => None,
            (0, Kind::Mirror) => Some(parse_regions(rest, layout)?),
            _ => return None,
        },
    })
}

fn parse_regions(rest: &mut &[u8], layout: &Layout) -> Option<Regions> {
    let stored = rest.split_off(..Regions::stored_len(layout.size, layout.region_shift))?;
    Some(Regions::load(layout.size, layout.region_shift, stored))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::create::plan;

    fn sample(member_size: u64) -> Label {
        let members = ["jbod://a", "local:b c"].map(|name| (name.to_owned(), member_size));
        let mut label = plan(Kind::Mirror, &members, None).unwrap();
        let mut behind = label.layout.no_regions();
        behind.insert(70_000..300_000);
        label.entries[1].behind = Some(behind);
        label.intent.insert(0..1);
        label
    }

    #[test]
    fn a_label_reads_back_and_stays_small_from_1_mib_to_16_tib() {
        for (member_size, overhead) in [
            (1 << 20, 16 << 10),
            (16 << 30, 1 << 20),
            (16 << 40, 1 << 20),
        ] {
            let label = sample(member_size);
            assert_eq!(label.layout.size, member_size - overhead);
            assert!(label.encode().len() <= 36 << 10);
            assert_eq!(Label::decode(&label.encode()), Ok(label));
        }
    }

    #[test]
    fn no_flipped_bit_goes_unnoticed() {
        let good = sample(1 << 20).encode();
        for bit in 0..Label::claimed_len(&good).unwrap() as usize * 8 {
            let mut bytes = good.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert!(Label::decode(&bytes).is_err(), "bit {bit}");
        }
    }

    #[test]
    fn nonsense_under_a_good_checksum_is_refused_or_harmless() {
        let mut random = fastrand::Rng::with_seed(7);
        let good = sample(1 << 20).encode();
        let len = Label::claimed_len(&good).unwrap() as usize;
        for _ in 0..20_000 {
            let mut bytes = good[..random.usize(len - 1..=len + 1)].to_vec();
            for _ in 0..random.usize(1..4) {
                bytes[random.usize(20..len - 1)] = [0, 255, random.u8(..)][random.usize(..3)];
            }
            let claimed = bytes.len() as u32;
            bytes[16..20].copy_from_slice(&claimed.to_le_bytes());
            let sum = crc_fast::crc32_iscsi(&bytes[CHECKED_FROM..]);
            bytes[12..16].copy_from_slice(&sum.to_le_bytes());
            if let Ok(label) = Label::decode(&bytes) {
                assert!(label.encode().len() as u64 <= label.layout.area);
                assert!(!label.array_name().contains('\n'));
            }
        }
    }
}
