//! Compresses one extent, unless that gains too little to be worth undoing at each read.

use std::cell::RefCell;

use bytes::Bytes;
use zstd::bulk::{Compressor, Decompressor};

use crate::Compression;

/// One part in this many must be saved.
const LEAST_GAIN: usize = 16;
const ZSTD_LEVEL: i32 = 3;

thread_local! {
    static SCRATCH: RefCell<Vec<u8>> = RefCell::default();
    static COMPRESSOR: RefCell<Option<Compressor<'static>>> =
        RefCell::new(Compressor::new(ZSTD_LEVEL).ok());
    static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default();
}

/// The bytes to store, and how they came to be compressed.
pub fn compress(wanted: Compression, plain: Bytes) -> (Compression, Bytes) {
    SCRATCH.with_borrow_mut(|scratch| {
        let room = lz4_flex::block::get_maximum_output_size(plain.len());
        scratch.resize(room.max(scratch.len()), 0);
        let len = match wanted {
            Compression::None => None,
            Compression::Lz4 => lz4_flex::block::compress_into(&plain, scratch).ok(),
            Compression::Zstd => COMPRESSOR.with_borrow_mut(|zstd| {
                (zstd.as_mut()?.compress_to_buffer(&plain, &mut scratch[..])).ok()
            }),
        };
        match len.filter(|&len| len <= plain.len() - plain.len() / LEAST_GAIN) {
            Some(len) => (wanted, Bytes::copy_from_slice(&scratch[..len])),
            None => (Compression::None, plain),
        }
    })
}

/// `None` unless `stored` gives exactly `len` bytes.
pub fn expand(used: Compression, stored: Bytes, len: usize) -> Option<Bytes> {
    let plain = match used {
        Compression::None => stored,
        Compression::Lz4 => lz4_flex::block::decompress(&stored, len).ok()?.into(),
        Compression::Zstd => {
            (DECOMPRESSOR.with_borrow_mut(|zstd| zstd.decompress(&stored, len).ok())?).into()
        }
    };
    (plain.len() == len).then_some(plain)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_shrinks_and_comes_back_and_noise_is_left_alone() {
        let text = Bytes::from("a line of text\n".repeat(1000));
        let mut noise = vec![0; 8192];
        fastrand::Rng::with_seed(1).fill(&mut noise);
        for wanted in [Compression::Lz4, Compression::Zstd] {
            let (used, stored) = compress(wanted, text.clone());
            assert!(used == wanted && stored.len() < 500);
            assert_eq!(expand(used, stored.clone(), text.len()).unwrap(), text);
            assert_eq!(expand(used, stored, text.len() - 1), None);
            assert_eq!(compress(wanted, noise.clone().into()).0, Compression::None);
        }
    }
}
