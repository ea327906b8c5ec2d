//! What an upload stores, and what it may replace.

use std::ops::Range;

use super::Result;
use super::stored::Stored;

pub const LARGEST_OBJECT: u64 = 5 << 40;
pub(super) const SMALLEST_PART: u64 = 8 << 20;

/// The bytes of an object to be.
pub trait Content: Send {
    fn size(&self) -> u64;

    /// Exactly those bytes. Ranges follow each other from 0, and start at whole mebibytes.
    /// An upload that replaces [`Replacing::Only`] some version may begin again from 0.
    fn read(&mut self, range: Range<u64>) -> impl Future<Output = Result<Vec<u8>>> + Send;
}

/// Zeros to be filled with content.
///
/// glibc keeps freed blocks of up to 32 MiB, for each thread, which would multiply the budget for
/// uploads. A larger one goes back to the kernel, and its untouched pages cost nothing.
pub fn buffer(len: usize) -> Vec<u8> {
    let is_part = len as u64 > SMALLEST_PART / 2;
    let mut zeros = vec![0; if is_part { len.max(33 << 20) } else { len }];
    zeros.truncate(len);
    zeros
}

/// What an upload may replace.
#[derive(Clone, Copy)]
pub enum Replacing<'a> {
    Anything,
    /// This version, or with `None` nothing.
    Only(Option<&'a Stored>),
}
