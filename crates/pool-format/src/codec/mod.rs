//! From plain bytes to stored ones and back: compress, then seal, then encode.

pub mod compress;
pub mod parity;
mod seal;

use bytes::Bytes;
use crc_fast::{CrcAlgorithm, Digest};

pub use self::seal::{Passphrase, SEAL_LEN, Sealer};

pub use crc_fast::crc64_nvme as checksum;

/// Seals what a pool stores, if it is encrypted. A *context* says what the bytes are, and must be
/// given again to get them back.
#[derive(Clone, Default)]
pub struct Codec(pub Option<Sealer>);

impl Codec {
    /// For an item, whose checksum is kept by whatever points to it.
    pub fn seal(&self, context: &[u8], plain: Bytes) -> Bytes {
        match &self.0 {
            Some(sealer) => sealer.seal(context, &plain).into(),
            None => plain,
        }
    }

    pub fn open(&self, context: &[u8], stored: Bytes) -> Option<Bytes> {
        match &self.0 {
            Some(sealer) => sealer.open(context, &stored).map(Bytes::from),
            None => Some(stored),
        }
    }

    /// What [`guard`](Self::guard) adds.
    pub fn guard_len(&self) -> usize {
        self.0.as_ref().map_or(size_of::<u64>(), |_| SEAL_LEN)
    }

    /// For bytes that nothing points to, and that must vouch for themselves.
    pub fn guard(&self, context: &[u8], plain: &[u8]) -> Vec<u8> {
        match &self.0 {
            Some(sealer) => sealer.seal(context, plain),
            None => [plain, &checksum_in(context, plain)].concat(),
        }
    }

    pub fn unguard(&self, context: &[u8], stored: &[u8]) -> Option<Vec<u8>> {
        if let Some(sealer) = &self.0 {
            return sealer.open(context, stored);
        }
        let (plain, sum) = stored.split_last_chunk()?;
        (*sum == checksum_in(context, plain)).then(|| plain.to_vec())
    }
}

fn checksum_in(context: &[u8], plain: &[u8]) -> [u8; 8] {
    let mut digest = Digest::new(CrcAlgorithm::Crc64Nvme);
    digest.update(context);
    digest.update(plain);
    digest.finalize().to_le_bytes()
}
