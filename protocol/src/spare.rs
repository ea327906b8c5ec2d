//! Buffers for large payloads, used again. An allocator hands a burst of them back to the system,
//! and the next burst then pays a fault for every page.

use std::collections::VecDeque;

use bytes::Bytes;
use parking_lot::Mutex;

/// Allocators keep smaller buffers by themselves.
const SMALLEST: usize = 128 << 10;
/// What the whole process keeps: one writer's window.
const MOST_KEPT: usize = crate::extended::Window::WRITER.bytes;

static SPARES: Mutex<Spares> = Mutex::new(Spares::new());

/// An empty buffer with room for exactly `len` bytes.
pub fn take(len: usize) -> Vec<u8> {
    let spare = (len >= SMALLEST).then(|| SPARES.lock().take(len));
    spare.flatten().unwrap_or_else(|| Vec::with_capacity(len))
}

/// The bytes of `buffer`, which becomes a spare once nobody needs them.
pub fn lend(buffer: Vec<u8>) -> Bytes {
    match buffer.capacity() {
        ..SMALLEST => buffer.into(),
        _ => Bytes::from_owner(Lent(buffer)),
    }
}

/// A copy of `bytes`, in a spare if there is one.
pub fn copy(bytes: &[u8]) -> Bytes {
    let mut buffer = take(bytes.len());
    buffer.extend_from_slice(bytes);
    lend(buffer)
}

struct Lent(Vec<u8>);

impl AsRef<[u8]> for Lent {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        SPARES.lock().keep(std::mem::take(&mut self.0));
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
