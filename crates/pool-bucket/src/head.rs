//! The head: the one object that changes. It is the lease, and says which data objects count.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use jbod_device::Result;
use serde::{Deserialize, Serialize};

use crate::error::Refusal;
use crate::holder::{Holder, random_id};
use crate::name::Name;

/// Under the pool's prefix.
pub const KEY: &str = "head";
pub const RENEW_EVERY: Duration = Duration::from_secs(5);
/// A head that has stood still for so long has lost its writer.
pub const LEASE: Duration = Duration::from_secs(30);
const MAGIC: &str = "jbod pool bucket";
const VERSION: u32 = 1;
/// Uploads that are yet to arrive stay void through so many later crashes. Listed ones always do.
const MOST_CUTS: usize = 256;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    /// Tells this prefix from every other, and from itself once it has been emptied.
    pub id: String,
    /// Grows with each connection of a writer.
    pub generation: u64,
    /// Grows with each change, so no two heads have one ETag.
    pub revision: u64,
    /// Names the last writer.
    pub token: String,
    /// `None` once that has closed the device.
    pub holder: Option<Holder>,
    /// The last serial that a flush has covered.
    pub committed: u64,
    /// How many objects then held live bytes, which shows a listing to be whole.
    pub objects: u64,
    /// Of the writers that did not close the device, oldest first.
    pub cuts: Vec<Cut>,
    /// Those that still hide bytes of some object.
    pub discards: Vec<Discard>,
}

/// The objects of `generation` with a serial after `committed` are void, whenever they arrive.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cut {
    pub generation: u64,
    pub committed: u64,
}

/// Hides these addresses in all objects with a lower serial.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Discard {
    #[serde(flatten)]
    pub range: Range<u64>,
    pub serial: u64,
}

#[derive(Serialize, Deserialize)]
struct Stored<T> {
    format: String,
    version: u32,
    /// CRC-32C of the text of `head`.
    checksum: u32,
    head: T,
}

fn checksum(head: &Head) -> u32 {
    let text = serde_json::to_vec(head).expect("plain data");
    crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, &text) as u32
}

impl Head {
    /// Of a prefix with nothing in it.
    pub fn blank() -> Self {
        Self {
            id: random_id(),
            generation: 0,
            revision: 0,
            token: String::new(),
            holder: None,
            committed: 0,
            objects: 0,
            cuts: Vec::new(),
            discards: Vec::new(),
        }
    }

    pub fn encode(&self) -> String {
        let stored = Stored {
            format: MAGIC.into(),
            version: VERSION,
            checksum: checksum(self),
            head: self,
        };
        serde_json::to_string(&stored).expect("plain data") + "\n"
    }

    pub fn decode(device: &str, text: &str) -> Result<Self> {
        #[derive(Deserialize)]
        struct Kind {
            format: String,
            version: u32,
        }
        let (device, bad) = (device.to_owned(), || Refusal::BadHead(device.to_owned()));
        let Kind { format, version } = serde_json::from_str(text).map_err(|_| bad())?;
        if format == MAGIC && version > VERSION {
            return Err(Refusal::Newer { device, version }.into());
        }
        let stored: Stored<Self> = serde_json::from_str(text).map_err(|_| bad())?;
        let head = stored.head;
        let is_sound = (format.as_str(), version, stored.checksum)
            == (MAGIC, VERSION, checksum(&head))
            && head.generation.max(head.revision).max(head.committed) < 1 << 62
            && head
                .discards
                .iter()
                .all(|it| !it.range.is_empty() && it.serial <= head.committed);
        Ok(is_sound.then_some(head).ok_or_else(bad)?)
    }

    /// Whether a flush has covered this object.
    pub fn covers(&self, name: Name) -> bool {
        let cut = self
            .cuts
            .iter()
            .find(|cut| cut.generation == name.generation);
        name.generation <= self.generation
            && name.serial <= cut.map_or(self.committed, |cut| cut.committed)
    }

    /// The head with which a new writer follows this one. The generations in `void` have left
    /// objects that it does not cover.
    pub fn succeeded_by(&self, token: &str, holder: &Holder, void: &BTreeSet<u64>) -> Self {
        let mut next = self.clone();
        let ahead = void.range(self.generation + 1..).copied();
        let is_unclosed = self.holder.is_some();
        for generation in is_unclosed
            .then_some(self.generation)
            .into_iter()
            .chain(ahead)
        {
            next.cuts.push(Cut {
                generation,
                committed: self.committed,
            });
            next.generation = next.generation.max(generation);
        }
        let recent = next
            .cuts
            .split_off(next.cuts.len().saturating_sub(MOST_CUTS));
        next.cuts.retain(|cut| void.contains(&cut.generation));
        next.cuts.extend(recent);
        next.generation += 1;
        (next.token, next.holder) = (token.to_owned(), Some(holder.clone()));
        next
    }
}
