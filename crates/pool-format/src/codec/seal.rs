//! Authenticated encryption under a random key, which a passphrase wraps.
//!
//! AES-GCM with random nonces is good for 2^32 messages under one key, and a large pool has more.
//! So each message has a key of its own, which HKDF derives from 12 more random bytes.

use std::fmt;

use argon2::{Algorithm, Argon2, Block, Params, Version};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce};
use ring::hkdf::{HKDF_SHA256, Prk};
use zeroize::Zeroizing;

use crate::ids::random_bytes;

const KEY_SALT_LEN: usize = 12;
const LEAD_LEN: usize = KEY_SALT_LEN + NONCE_LEN;
/// What sealing adds: the key's salt, the nonce and the tag.
pub const SEAL_LEN: usize = LEAD_LEN + 16;

/// A wrapped key starts with Argon2's memory and its salt.
const WRAP_HEAD_LEN: usize = 4 + 16;
/// With 64 MiB, these are the second choice of RFC 9106.
const PASSES: u32 = 3;
const LANES: u32 = 4;
/// A wrapped key comes from an untrusted server, which must not make us take all memory.
const MOST_KIB: u32 = 1 << 20;

/// The secret that unlocks a pool. Its memory is cleared when it is dropped.
#[derive(Clone, PartialEq, Eq)]
pub struct Passphrase(Zeroizing<Vec<u8>>);

impl Passphrase {
    /// Any bytes.
    pub fn new(bytes: Vec<u8>) -> Self {
        Self(bytes.into())
    }

    /// Those bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    fn stretch(&self, head: &[u8; WRAP_HEAD_LEN]) -> Option<Sealer> {
        let (kib, salt) = head.split_first_chunk()?;
        let kib = Some(u32::from_le_bytes(*kib)).filter(|&kib| kib <= MOST_KIB)?;
        let params = Params::new(kib, PASSES, LANES, None).ok()?;
        let mut memory = Zeroizing::new(vec![Block::default(); params.block_count()]);
        let mut key = Zeroizing::new([0; 32]);
        Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
            .hash_password_into_with_memory(&self.0, salt, &mut *key, &mut *memory)
            .ok()?;
        Some(Sealer::new(key))
    }
}

impl fmt::Debug for Passphrase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Passphrase(..)")
    }
}

/// Hides bytes, and finds any change to them.
#[derive(Clone)]
pub struct Sealer {
    key: Zeroizing<[u8; 32]>,
    keys: Prk,
}

impl Sealer {
    fn new(key: Zeroizing<[u8; 32]>) -> Self {
        let keys = Prk::new_less_safe(HKDF_SHA256, &*key);
        Self { key, keys }
    }

    /// One with a new key, and that key wrapped. Trying a passphrase on it will take `kib` of
    /// memory, within 32 KiB to 1 GiB. This blocks for as long.
    pub fn create(passphrase: &Passphrase, kib: u32) -> (Self, Vec<u8>) {
        let sealer = Self::new(random_bytes().into());
        let wrapped = sealer.wrap(passphrase, kib);
        (sealer, wrapped)
    }

    pub fn wrap(&self, passphrase: &Passphrase, kib: u32) -> Vec<u8> {
        let mut head: [u8; WRAP_HEAD_LEN] = random_bytes();
        head[..4].copy_from_slice(&kib.clamp(8 * LANES, MOST_KIB).to_le_bytes());
        let wrapper = passphrase.stretch(&head).expect("the memory is in range");
        [&head[..], &wrapper.seal(&head, &*self.key)].concat()
    }

    /// `None` if the passphrase is wrong, or `wrapped` is damaged. It blocks.
    pub fn unlock(passphrase: &Passphrase, wrapped: &[u8]) -> Option<Self> {
        let (head, sealed) = wrapped.split_first_chunk()?;
        let key = Zeroizing::new(passphrase.stretch(head)?.open(head, sealed)?);
        Some(Self::new(Zeroizing::new(key[..].try_into().ok()?)))
    }

    /// A key for another use, which tells nothing of this one.
    pub fn derive(&self, purpose: &str) -> [u8; 32] {
        let (mut key, info) = ([0; 32], [b"derive", purpose.as_bytes()]);
        let derived = self.keys.expand(&info, HKDF_SHA256);
        (derived.and_then(|derived| derived.fill(&mut key))).expect("one hash long");
        key
    }

    fn cipher(&self, lead: &[u8; LEAD_LEN]) -> (LessSafeKey, Nonce) {
        let (salt, nonce) = lead.split_at(KEY_SALT_LEN);
        let info = [b"seal", salt];
        let key = self
            .keys
            .expand(&info, &AES_256_GCM)
            .expect("one hash long");
        let nonce = Nonce::try_assume_unique_for_key(nonce).expect("a nonce's length");
        (LessSafeKey::new(key.into()), nonce)
    }

    /// The result is 40 bytes longer, and opens only with the same `context`.
    pub fn seal(&self, context: &[u8], plain: &[u8]) -> Vec<u8> {
        let lead = random_bytes();
        let (key, nonce) = self.cipher(&lead);
        let mut sealed = Vec::with_capacity(plain.len() + SEAL_LEN);
        sealed.extend_from_slice(&lead);
        sealed.extend_from_slice(plain);
        let tag =
            key.seal_in_place_separate_tag(nonce, Aad::from(context), &mut sealed[LEAD_LEN..]);
        sealed.extend_from_slice(tag.expect("far less than GCM's 64 GiB").as_ref());
        sealed
    }

    /// `None` unless this key sealed exactly these bytes, with this `context`.
    pub fn open(&self, context: &[u8], sealed: &[u8]) -> Option<Vec<u8>> {
        let (lead, rest) = sealed.split_first_chunk()?;
        let ((key, nonce), mut plain) = (self.cipher(lead), rest.to_vec());
        let opened = key.open_in_place(nonce, Aad::from(context), &mut plain);
        let len = opened.ok()?.len();
        plain.truncate(len);
        Some(plain)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_right_passphrase_context_and_bytes_open() {
        let passphrase = Passphrase::new(b"right".into());
        let (sealer, wrapped) = Sealer::create(&passphrase, 32);
        let sealed = sealer.seal(b"here", b"secret");
        assert_ne!(sealed, sealer.seal(b"here", b"secret"));
        assert!(Sealer::unlock(&Passphrase::new(b"wrong".into()), &wrapped).is_none());
        let again = Sealer::unlock(&passphrase, &wrapped).unwrap();
        assert_eq!(again.open(b"here", &sealed).unwrap(), b"secret");
        assert_eq!(again.open(b"there", &sealed), None);
        for at in 0..sealed.len() {
            let mut altered = sealed.clone();
            altered[at] ^= 1;
            assert_eq!(again.open(b"here", &altered), None);
            assert_eq!(again.open(b"here", &sealed[..at]), None);
        }
    }

    #[test]
    fn a_wrapped_key_cannot_ask_for_all_memory() {
        let passphrase = Passphrase::new(b"right".into());
        let (_, mut wrapped) = Sealer::create(&passphrase, 32);
        wrapped[..4].copy_from_slice(&u32::MAX.to_le_bytes());
        assert!(Sealer::unlock(&passphrase, &wrapped).is_none());
    }
}
