//! The name of a data object, which says all that the index needs: `ADDRESS-LENGTH-GENERATION-SERIAL`.

use std::fmt;
use std::ops::Range;

/// Under the pool's prefix.
pub const FOLDER: &str = "data/";
/// No object is longer, or crosses a [boundary](cell_end).
pub const CELL: u64 = 4 << 20;
/// Where a pool's lanes begin. Cells begin there too, so no object has parts of two lanes.
const FIRST_CELL: u64 = 1 << 20;
pub const DEVICE_SIZE: u64 = 1 << 56;

/// The first boundary after `address`.
pub fn cell_end(address: u64) -> u64 {
    address + CELL - (address + CELL - FIRST_CELL) % CELL
}

/// Ordered by address first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    pub start: u64,
    pub len: u64,
    /// Of its writer, so that no two writers ever use one name.
    pub generation: u64,
    /// Its place in the order of all writes and discards.
    pub serial: u64,
}

impl Name {
    pub fn range(self) -> Range<u64> {
        self.start..self.start + self.len
    }

    /// `None` for any key that we would not have made.
    pub fn parse(key: &str) -> Option<Self> {
        let mut parts = key.strip_prefix(FOLDER)?.split('-');
        let mut next = || u64::from_str_radix(parts.next()?, 16).ok();
        let name = Self {
            start: next()?,
            len: next()?,
            generation: next()?,
            serial: next()?,
        };
        let is_sound =
            name.start < DEVICE_SIZE && (1..=CELL).contains(&name.len) && name.generation < 1 << 62;
        (is_sound && name.to_string() == key).then_some(name)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            start,
            len,
            generation,
            serial,
        } = self;
        write!(f, "{FOLDER}{start:014x}-{len:x}-{generation:x}-{serial:x}")
    }
}
