//! Bytes that keep no more memory alive than the pool charges for them.

use bytes::Bytes;

/// Data on its way into a pool, which charges for its length.
///
/// A slice of a larger allocation would keep all of that alive. So `From<Bytes>` takes over an
/// allocation that has no other owner, and copies from one that has.
#[derive(Debug)]
pub struct Buffer(pub(super) Bytes);

impl Buffer {
    /// Takes `data` with no copy. The caller vouches that its allocation is about its own size.
    pub fn shared(data: Bytes) -> Self {
        Self(data)
    }
}

impl From<Vec<u8>> for Buffer {
    fn from(data: Vec<u8>) -> Self {
        // Shrinking in place would leave the heap full of small buffers with large holes between.
        if data.capacity() / 2 > data.len() {
            return Self(Bytes::copy_from_slice(&data));
        }
        Self(data.into_boxed_slice().into())
    }
}

impl From<Bytes> for Buffer {
    fn from(data: Bytes) -> Self {
        Vec::from(data).into()
    }
}
