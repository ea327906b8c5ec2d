//! The file `enclosure`: a label, which changes only when the disks grow, and two copies of the state.
//!
//! The state is changed by overwriting the copy that may not be durable, so a power cut always
//! leaves one whole copy that is at least as new as the last change that returned.

use std::io;
use std::ops::Range;

use bytes::{Buf, BufMut};

use super::record::{seal, unseal};
use crate::Geometry;
use crate::error::{Error, Result};
use crate::file::File;

pub(crate) const NAME: &str = "enclosure";
const MAGIC: &[u8; 8] = b"JBODENCL";
const VERSION: u32 = 1;
const LABEL_LEN: u64 = 44;
/// Follows the label of disks that have grown.
const GROWTH_LEN: u64 = 12;
const SLOT: u64 = 4096;

/// What an enclosure is. It lies in one sector, so it is replaced whole or not at all.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Label {
    pub(crate) geometry: Geometry,
    pub(crate) identity: u128,
    /// What each disk had before it grew.
    pub(crate) first_disk_size: u64,
}

/// What must be durable before a write may go ahead.
#[derive(Debug, Clone, Default)]
pub(crate) struct State {
    sequence: u64,
    /// The newest generation granted.
    pub(crate) generation: u64,
    /// The regions in which data and checksums may disagree after a power cut.
    pub(crate) hot: Vec<u32>,
    /// Runs of pages that are known to be damaged.
    pub(crate) damaged: Vec<Range<u64>>,
}

fn corrupt() -> Error {
    Error::Corrupt(NAME.into())
}

impl Label {
    /// A label with a fresh identity.
    pub(crate) fn new(geometry: Geometry) -> Self {
        let draw = || u128::from(getrandom::u64().expect("the system has random numbers"));
        Self {
            geometry,
            identity: draw() << 64 | draw(),
            first_disk_size: geometry.disk_size(),
        }
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut label = MAGIC.to_vec();
        label.put_u32_le(VERSION);
        label.put_u32_le(self.geometry.disks());
        label.put_u64_le(self.geometry.disk_size());
        label.put_u128_le(self.identity);
        let mut label = seal(label);
        if self.first_disk_size != self.geometry.disk_size() {
            label.extend(seal(self.first_disk_size.to_le_bytes().into()));
        }
        label
    }

    /// The whole file of a new enclosure.
    pub(crate) fn new_file(&self) -> Vec<u8> {
        let state = State::default().encode();
        let mut slots = [self.encode(), state.clone(), state];
        slots
            .iter_mut()
            .for_each(|slot| slot.resize(SLOT as usize, 0));
        slots.concat()
    }

    pub(crate) fn load(file: &dyn File) -> Result<Self> {
        Self::decode(&file.read_vec(0..LABEL_LEN + GROWTH_LEN)?)
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        // The version comes before the checksum, whose place a later format may move.
        let version = bytes
            .strip_prefix(MAGIC)
            .and_then(|mut rest| rest.try_get_u32_le().ok());
        match version {
            Some(VERSION) => {}
            Some(newer) if newer > VERSION => return Err(Error::NewerVersion(newer)),
            _ => return Err(corrupt()),
        }
        let mut rest = &unseal(bytes, LABEL_LEN as usize - 4).ok_or_else(corrupt)?[12..];
        let geometry = Geometry::new(rest.get_u32_le(), rest.get_u64_le());
        let geometry = geometry.map_err(|_| corrupt())?;
        let growth = unseal(&bytes[LABEL_LEN as usize..], GROWTH_LEN as usize - 4);
        Ok(Self {
            geometry,
            identity: rest.get_u128_le(),
            first_disk_size: growth.map_or(geometry.disk_size(), |mut size| size.get_u64_le()),
        })
    }
}

impl State {
    /// The newer of the copies that are whole.
    pub(crate) fn load(file: &dyn File) -> Result<Self> {
        let bytes = file.read_vec(SLOT..3 * SLOT)?;
        let copies = bytes.chunks(SLOT as usize).filter_map(Self::decode);
        copies
            .max_by_key(|state| state.sequence)
            .ok_or_else(corrupt)
    }

    /// This state, numbered as the next one.
    pub(super) fn advanced(self) -> Self {
        Self {
            sequence: self.sequence.wrapping_add(1),
            ..self
        }
    }

    /// Writes the first copy, which the caller then syncs.
    pub(super) fn write_first(&self, file: &dyn File) -> io::Result<()> {
        file.write(SLOT * (1 + self.sequence % 2), &self.encode())
    }

    /// Writes the second copy, so that rot in the first does not turn the clock back.
    pub(super) fn write_second(&self, file: &dyn File) -> io::Result<()> {
        file.write(SLOT * (2 - self.sequence % 2), &self.encode())
    }

    fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        bytes.put_u64_le(self.sequence);
        bytes.put_u64_le(self.generation);
        bytes.put_u32_le(self.hot.len() as u32);
        bytes.put_u32_le(self.damaged.len() as u32);
        self.hot.iter().for_each(|&region| bytes.put_u32_le(region));
        for run in &self.damaged {
            bytes.put_u64_le(run.start);
            bytes.put_u64_le(run.end);
        }
        seal(bytes)
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let mut counts = bytes.get(16..24)?;
        let [hot, damaged] = [counts.get_u32_le(), counts.get_u32_le()].map(u64::from);
        let mut rest = unseal(bytes, (24 + 4 * hot + 16 * damaged).try_into().ok()?)?;
        let (sequence, generation, _counts) =
            (rest.get_u64_le(), rest.get_u64_le(), rest.get_u64_le());
        let hot = (0..hot).map(|_| rest.get_u32_le()).collect();
        let damaged = (0..damaged)
            .map(|_| rest.get_u64_le()..rest.get_u64_le())
            .collect();
        Some(Self {
            sequence,
            generation,
            hot,
            damaged,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::file::MemoryFile;

    #[test]
    fn rot_in_any_byte_is_refused_or_changes_nothing() {
        let (label, file) = (Label::new(Geometry::CLASSIC), MemoryFile::default());
        file.write(0, &label.new_file()).unwrap();
        let state = State {
            generation: 7,
            hot: vec![1, 5],
            ..State::default()
        }
        .advanced();
        state
            .write_first(&file)
            .and_then(|()| state.write_second(&file))
            .unwrap();
        for at in (0..3).flat_map(|slot| slot * SLOT..slot * SLOT + 64) {
            let good = file.read_vec(at..at + 1).unwrap();
            file.write(at, &[!good[0]]).unwrap();
            assert_eq!(Label::load(&file).is_err(), at < LABEL_LEN, "byte {at}");
            let loaded = State::load(&file).unwrap();
            assert_eq!(
                (loaded.generation, loaded.hot),
                (7, vec![1, 5]),
                "byte {at}"
            );
            file.write(at, &good).unwrap();
        }
    }

    #[test]
    fn a_file_cut_anywhere_is_refused() {
        let bytes = Label::new(Geometry::CLASSIC).new_file();
        assert!((0..LABEL_LEN as usize).all(|len| Label::decode(&bytes[..len]).is_err()));
        assert!((0..28).all(|len| State::decode(&bytes[SLOT as usize..][..len]).is_none()));
    }
}
