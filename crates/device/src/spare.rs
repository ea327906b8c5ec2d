//! Buffers for large payloads, used again. An allocator hands a burst of them back to the system,
//! and the next burst then pays a fault for every page.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use parking_lot::Mutex;

/// Allocators keep smaller buffers by themselves.
const SMALLEST: usize = 128 << 10;
/// glibc starts a large allocation 16 bytes into a page. On AMD's Zen 3, the kernel takes five times
/// as long to copy from its page cache to there as to the next cache line, which this reaches.
const LEAD: usize = 48;
/// What the whole process keeps: what one writer may have in flight, and the leads of its buffers.
const MOST_KEPT: usize = (16 << 20) / SMALLEST * (LEAD + SMALLEST);

static SPARES: Mutex<Spares> = Mutex::new(Spares::new());

/// Bytes that are being gathered. As [`Bytes`], a large one becomes a spare once nobody needs it.
#[derive(Default)]
pub struct Buffer {
    vec: Vec<u8>,
    /// What is left unused at the start.
    lead: usize,
}

impl Buffer {
    /// An empty one with room for exactly `len` bytes.
    pub fn with_room(len: usize) -> Self {
        let (mut vec, lead) = if len < SMALLEST {
            (Vec::with_capacity(len), 0)
        } else {
            let spare = SPARES.lock().take(LEAD + len);
            let vec = spare.unwrap_or_else(|| Vec::with_capacity(LEAD + len));
            (vec, LEAD)
        };
        vec.resize(lead, 0);
        Self { vec, lead }
    }

    /// A vector that ends with these bytes, to append to.
    pub fn end(&mut self) -> &mut Vec<u8> {
        &mut self.vec
    }

    /// Cuts it to `len` bytes, or fills it up with zeros.
    pub fn resize(&mut self, len: usize) {
        self.vec.resize(self.lead + len, 0);
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.vec[self.lead..]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.vec[self.lead..]
    }
}

impl From<Buffer> for Bytes {
    fn from(buffer: Buffer) -> Self {
        match buffer.lead {
            0 => buffer.vec.into(),
            _ => Self::from_owner(Lent(buffer)),
        }
    }
}

/// A copy of `bytes`, in a spare if there is one.
pub fn copy(bytes: &[u8]) -> Bytes {
    let mut buffer = Buffer::with_room(bytes.len());
    buffer.end().extend_from_slice(bytes);
    buffer.into()
}

struct Lent(Buffer);

impl AsRef<[u8]> for Lent {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        SPARES.lock().keep(std::mem::take(&mut self.0.vec));
    }
}

struct Spares {
    /// The newest last: it is the likeliest to be in the processor's cache.
    buffers: VecDeque<Vec<u8>>,
    bytes: usize,
}

impl Spares {
    const fn new() -> Self {
        Self {
            buffers: VecDeque::new(),
            bytes: 0,
        }
    }

    fn take(&mut self, len: usize) -> Option<Vec<u8>> {
        let fits = |buffer: &Vec<u8>| buffer.capacity() == len;
        let index = self.buffers.iter().rposition(fits)?;
        self.bytes -= len;
        self.buffers.remove(index)
    }

    fn keep(&mut self, mut buffer: Vec<u8>) {
        buffer.clear();
        self.bytes += buffer.capacity();
        self.buffers.push_back(buffer);
        while let Some(oldest) = self.buffers.pop_front_if(|_| self.bytes > MOST_KEPT) {
            self.bytes -= oldest.capacity();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_of_any_size_has_exactly_its_room_and_shows_only_its_own_bytes() {
        for len in [0, 1, SMALLEST - 1, SMALLEST, SMALLEST, 1 << 20] {
            let mut buffer = Buffer::with_room(len);
            assert_eq!(buffer.len(), 0);
            assert_eq!(buffer.end().spare_capacity_mut().len(), len);
            buffer.end().extend_from_slice(b"past its room, too");
            buffer.resize(4);
            buffer.resize(len + 6);
            buffer[0] = b'l';
            assert_eq!(
                Bytes::from(buffer),
                [b"last", &vec![0; len + 2][..]].concat()
            );
            assert_eq!(copy(&vec![7; len]), vec![7; len]);
        }
    }

    #[test]
    fn spares_come_back_empty_in_their_own_size_and_the_oldest_are_let_go() {
        let mut spares = Spares::new();
        spares.keep(vec![1; SMALLEST]);
        (0..20).for_each(|_| spares.keep(vec![1; MOST_KEPT / 16]));
        assert_eq!(spares.take(SMALLEST), None);
        let kept: Vec<_> = std::iter::from_fn(|| spares.take(MOST_KEPT / 16)).collect();
        assert_eq!(kept, vec![Vec::<u8>::new(); 16]);
        assert_eq!(spares.bytes, 0);
    }
}
