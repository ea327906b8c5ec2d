//! What the store needs of a disk: sorted rows that change all at once, and a log of bytes.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use bytes::Bytes;

/// The log is kept in files of this length, so that it can go on for ever.
pub const SEGMENT: u64 = 64 << 20;

pub type Key = Vec<u8>;
/// `None` removes a row.
pub type Changes = BTreeMap<Key, Option<Bytes>>;

pub trait Disk: Send + Sync + 'static {
    /// Whether its calls must be kept off the threads that serve requests.
    fn blocks(&self) -> bool;

    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>>;

    /// The first `limit` rows from `from` on and before `until`.
    fn scan(&self, from: &[u8], until: &[u8], limit: usize) -> io::Result<Vec<(Key, Bytes)>>;

    /// Makes the log durable, and then all of `changes` or none.
    fn commit(&self, changes: &Changes) -> io::Result<()>;

    /// Tells those who do not open the store whether it may have unsent changes.
    fn mark(&self, has_unsent: bool) -> io::Result<()>;

    /// The bytes lie in one segment.
    fn write(&self, address: u64, data: &[u8]) -> io::Result<()>;

    fn read(&self, address: u64, into: &mut [u8]) -> io::Result<()>;

    /// Has the next commit flush the segment of `address`, to which an earlier process wrote.
    fn flush_again(&self, address: u64) -> io::Result<()>;

    /// Gives back the room of bytes that nothing refers to.
    fn punch(&self, range: Range<u64>);

    /// Appends to one of the two journals, without a flush.
    fn append_journal(&self, journal: usize, record: &[u8]) -> io::Result<()>;

    fn read_journal(&self, journal: usize) -> io::Result<Vec<u8>>;

    fn clear_journal(&self, journal: usize);

    /// Lets go of the files. Every later call fails.
    fn close(&self);
}
