//! Makes identities of 128 bits, which are stored and so must not change between releases.

use std::hash::{BuildHasher, RandomState};

use sha1::{Digest, Sha1};

/// The same for the same parts, in any process.
pub fn fingerprint(parts: &[&[u8]]) -> u128 {
    let mut hash = Sha1::new();
    for part in parts {
        hash.update((part.len() as u64).to_le_bytes());
        hash.update(part);
    }
    let [first @ .., _, _, _, _]: [u8; 20] = hash.finalize().into();
    u128::from_le_bytes(first)
}

/// Never the same twice, in any process.
pub fn random_id() -> u128 {
    // Each state has keys of its own, which start from the system's random numbers.
    let keys = RandomState::new();
    u128::from(keys.hash_one(0)) << 64 | u128::from(keys.hash_one(1))
}
