//! The file `live`: the one change that may be half done, and the page cache that it was made in.
//!
//! It is never synced, and says nothing after a power cut. But when only the process died, the
//! kernel has kept every write in order, and this record tells exactly which pages may lack their
//! checksum. Recovery is then instant, and takes no damage for an interrupted write.

use std::io;
use std::num::NonZeroU128;
use std::ops::Range;

use bytes::{Buf, BufMut};
use parking_lot::Mutex;

use super::pages::PAGE;
use super::record::{seal, unseal};
use super::sums::{SUM, Sum, ZERO_SUM};
use crate::file::File;

pub(crate) const NAME: &str = "live";
const FIXED: usize = 32;

/// Equal for two openings only if the second sees every write of the first, synced or not.
pub(crate) type CacheId = NonZeroU128;

/// Pages that are about to change, and the checksums that they will then have.
#[derive(Debug, Default)]
pub(crate) struct Change {
    pub(crate) pages: Range<u64>,
    /// Empty if the pages become zeros.
    pub(crate) sums: Vec<Sum>,
}

impl Change {
    /// Whether this change gives `page` the checksum `sum`.
    pub(crate) fn explains(&self, page: u64, sum: Sum) -> bool {
        let planned = || {
            self.sums
                .get((page - self.pages.start) as usize)
                .unwrap_or(&ZERO_SUM)
        };
        self.pages.contains(&page) && *planned() == sum
    }

    /// The recorded change and the cache that it was made in, if the record is whole.
    pub(crate) fn load(file: &dyn File) -> io::Result<Option<(Option<CacheId>, Self)>> {
        Ok(Self::decode(&file.read_vec(0..PAGE)?))
    }

    fn decode(bytes: &[u8]) -> Option<(Option<CacheId>, Self)> {
        let sums = usize::from(bytes.get(FIXED - 2..)?.try_get_u16_le().ok()?);
        let mut rest = unseal(bytes, FIXED + sums * SUM as usize)?;
        let (cache, first) = (CacheId::new(rest.get_u128_le()), rest.get_u64_le());
        let pages = first..first.checked_add(rest.get_uint_le(6))?;
        Some((
            cache,
            Self {
                pages,
                sums: rest[2..].as_chunks().0.to_vec(),
            },
        ))
    }
}

pub(super) struct Live {
    file: Box<dyn File>,
    cache: Mutex<Option<CacheId>>,
}

impl Live {
    pub(super) fn new(file: Box<dyn File>, cache: Option<CacheId>) -> Self {
        Self {
            file,
            cache: Mutex::new(cache),
        }
    }

    /// The last change of the previous opening, if nothing that it wrote can have been lost.
    pub(super) fn inherited(&self) -> io::Result<Option<Change>> {
        let ours = *self.cache.lock();
        let record = Change::load(&*self.file)?;
        Ok(record
            .filter(|(cache, _)| ours.is_some() && *cache == ours)
            .map(|(_, change)| change))
    }

    pub(super) fn announce(&self, change: &Change) -> io::Result<()> {
        let cache = self.cache.lock();
        let mut bytes = Vec::with_capacity(FIXED + (change.sums.len() + 1) * SUM as usize);
        bytes.put_u128_le(cache.map_or(0, CacheId::get));
        bytes.put_u64_le(change.pages.start);
        bytes.put_uint_le(change.pages.end - change.pages.start, 6);
        bytes.put_u16_le(change.sums.len() as u16);
        bytes.put_slice(change.sums.as_flattened());
        self.file.write(0, &seal(bytes))
    }

    /// Makes the next opening recover as after a power cut.
    pub(super) fn distrust_cache(&self) {
        *self.cache.lock() = None;
        // If this fails too, the worst outcome is an error for a page that the disk did lose.
        let _ = self.announce(&Change::default());
    }
}
