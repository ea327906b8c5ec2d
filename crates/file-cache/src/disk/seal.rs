//! Keeps what a source stores from anyone who lacks its key.
//!
//! What is only ever compared (the source, a file, its label, a name) is stored as a keyed hash.
//! What is read back (a page, the id under a name) is sealed with AES-256-GCM, under a key of its
//! own that is derived from all that says which piece it is. So no piece can stand in for another,
//! and the limit of 2^32 random nonces to a key counts rewrites of one page in one version.

use std::io;
use std::sync::Arc;

use jbod_source::{FileId, Identities, Version};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, Tag, UnboundKey};
use ring::hkdf::{HKDF_SHA256, Prk, Salt};
use ring::hmac;
use ring::rand::{SecureRandom, SystemRandom};

use super::layout::{PAGE, SEAL_LEN};
use super::names::Names;
use super::records::Label;

/// What a key or a hash is for. Its byte comes first, and fixes the length of what follows.
#[derive(Clone, Copy)]
enum Purpose {
    Hashing = 0,
    Source = 1,
    File = 2,
    Label = 3,
    Name = 4,
    Page = 5,
    Id = 6,
}

/// The keys of one source.
pub struct Seal {
    root: Prk,
    hashing: hmac::Key,
}

impl Seal {
    pub fn new(id: &[u8], key: &[u8; 32]) -> Self {
        // HMAC pads its key with zeros, so the id must not come last.
        let root = Salt::new(HKDF_SHA256, &[id, b"cachefs disk cache 2"].concat()).extract(key);
        let hashing = root.expand(&[&[Purpose::Hashing as u8]], hmac::HMAC_SHA256);
        let hashing = hashing.expect("HKDF can give one key").into();
        Self { root, hashing }
    }

    pub fn source(&self) -> u128 {
        self.hash(Purpose::Source, &[])
    }

    pub fn file(&self, file: FileId) -> u128 {
        self.hash(Purpose::File, &[file.0])
    }

    /// Encrypts whole pages of a file in place, from its page `first` on, and returns their seals.
    pub fn close_pages(
        &self,
        file: u128,
        label: Label,
        first: u64,
        pages: &mut [u8],
    ) -> io::Result<Vec<u8>> {
        let failed = || io::Error::other("a block cannot be sealed");
        let mut seals = random(pages.len() / PAGE as usize * SEAL_LEN).ok_or_else(failed)?;
        let pieces = pages
            .chunks_mut(PAGE as usize)
            .zip(seals.chunks_mut(SEAL_LEN));
        for ((data, seal), page) in pieces.zip(first..) {
            close(&self.page_key(file, label, page), data, seal).ok_or_else(failed)?;
        }
        Ok(seals)
    }

    /// The reverse. `None` if anything differs from what was sealed.
    pub fn open_pages(
        &self,
        file: u128,
        label: Label,
        first: u64,
        pages: &mut [u8],
        seals: &[u8],
    ) -> Option<()> {
        let pieces = pages.chunks_mut(PAGE as usize).zip(seals.chunks(SEAL_LEN));
        let mut pieces = pieces.zip(first..);
        pieces.try_for_each(|((data, seal), page)| {
            open(&self.page_key(file, label, page), data, seal)
        })
    }

    fn page_key(&self, file: u128, label: Label, page: u64) -> LessSafeKey {
        self.key(
            Purpose::Page,
            &[file, label.version.0, label.size.into(), page.into()],
        )
    }

    fn key(&self, purpose: Purpose, numbers: &[u128]) -> LessSafeKey {
        let info = [&message(purpose, numbers)[..]];
        let key = self.root.expand(&info, &AES_256_GCM);
        LessSafeKey::new(UnboundKey::from(key.expect("HKDF can give one key")))
    }

    fn hash(&self, purpose: Purpose, numbers: &[u128]) -> u128 {
        let mut first = [0; 16];
        first
            .copy_from_slice(&hmac::sign(&self.hashing, &message(purpose, numbers)).as_ref()[..16]);
        u128::from_le_bytes(first)
    }
}

/// A label as the index has it.
pub fn stored_label(seal: Option<&Seal>, label: Label) -> Label {
    seal.map_or(label, |seal| Label {
        version: Version(seal.hash(Purpose::Label, &[label.version.0, label.size.into()])),
        size: 0,
    })
}

fn message(purpose: Purpose, numbers: &[u128]) -> Vec<u8> {
    let mut message = Vec::with_capacity(1 + size_of_val(numbers));
    message.push(purpose as u8);
    for number in numbers {
        message.extend_from_slice(&number.to_le_bytes());
    }
    message
}

fn random(len: usize) -> Option<Vec<u8>> {
    let mut bytes = vec![0; len];
    SystemRandom::new().fill(&mut bytes).ok().map(|()| bytes)
}

/// `seal` comes with a random nonce, and gets the tag after it.
fn close(key: &LessSafeKey, data: &mut [u8], seal: &mut [u8]) -> Option<()> {
    let (nonce, tag) = seal.split_at_mut(NONCE_LEN);
    let nonce = Nonce::try_assume_unique_for_key(nonce).ok()?;
    let made = key.seal_in_place_separate_tag(nonce, Aad::empty(), data);
    made.ok().map(|made| tag.copy_from_slice(made.as_ref()))
}

fn open(key: &LessSafeKey, data: &mut [u8], seal: &[u8]) -> Option<()> {
    let (nonce, tag) = seal.split_at(NONCE_LEN);
    let (nonce, tag) = (
        Nonce::try_assume_unique_for_key(nonce).ok()?,
        Tag::try_from(tag).ok()?,
    );
    let opened = key.open_in_place_separate_tag(nonce, Aad::empty(), tag, data, 0..);
    opened.ok().map(drop)
}

/// The names of a sealed source. An id and its seal take three records, and need them all.
pub struct SealedNames {
    pub seal: Arc<Seal>,
    pub names: Names,
}

impl SealedNames {
    fn records(&self, name: u128) -> [u128; 3] {
        [0, 1, 2].map(|part| self.seal.hash(Purpose::Name, &[name, part]))
    }

    fn close(&self, name: u128, id: u128) -> Option<[u128; 3]> {
        let mut parts = [id.to_le_bytes(), [0; 16], [0; 16]];
        let (id, seal) = parts.as_flattened_mut().split_at_mut(16);
        seal[..NONCE_LEN].copy_from_slice(&random(NONCE_LEN)?);
        close(
            &self.seal.key(Purpose::Id, &[name]),
            id,
            &mut seal[..SEAL_LEN],
        )?;
        Some(parts.map(u128::from_le_bytes))
    }
}

impl Identities for SealedNames {
    fn get(&self, name: u128) -> Option<u128> {
        let [id, start, end] = self.records(name).map(|it| self.names.get(it));
        let (mut id, seal) = (id?.to_le_bytes(), [start?, end?].map(u128::to_le_bytes));
        let key = self.seal.key(Purpose::Id, &[name]);
        open(&key, &mut id, &seal.as_flattened()[..SEAL_LEN]).map(|()| u128::from_le_bytes(id))
    }

    fn insert(&self, name: u128, id: u128) {
        let Some(parts) = self.close(name, id) else {
            return self.remove(name);
        };
        for (record, part) in self.records(name).into_iter().zip(parts) {
            self.names.insert(record, part);
        }
    }

    fn remove(&self, name: u128) {
        for record in self.records(name) {
            self.names.remove(record);
        }
    }
}
