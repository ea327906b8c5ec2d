//! Space that is held on a sparse device for dirty data, by keeping a scratch extent written.
//!
//! Dirty data that finds the disk full fails every flush, and a file system needs a flush before it
//! can free anything. So no more is accepted than discarding the scratch extent makes room for.

use jbod_device::{Device, Extent, Result};

const PAGE: u64 = 4096;
/// The most that one write fills.
const STEP: u64 = 1 << 20;

#[derive(Default)]
pub struct Reserve {
    scratch: Option<Extent>,
    /// The bytes at its start that the device has taken.
    filled: u64,
    /// Whether any of it may take space, if only from a write that failed.
    takes_space: bool,
}

impl Reserve {
    pub fn place_in(&mut self, scratch: Extent) {
        self.scratch.get_or_insert(scratch);
    }

    /// The dirty bytes that it has room for. The rest is for their checksums and the disk's own maps.
    pub fn covers(&self) -> u64 {
        self.filled / 4 * 3
    }

    /// The part to fill so that it covers `dirty` bytes, or as many as it can.
    pub fn shortfall(&self, dirty: u64) -> Option<Extent> {
        let scratch = self.scratch?;
        let wanted = (dirty.div_ceil(3 * PAGE) * 4).saturating_mul(PAGE);
        let len = wanted.min(scratch.len).checked_sub(self.filled)?;
        (len > 0).then(|| Extent::new(scratch.start + self.filled, len))
    }

    pub fn begin_filling(&mut self) {
        self.takes_space = true;
    }

    pub async fn fill(device: &Device, part: Extent) -> Result<()> {
        for done in (0..part.len).step_by(STEP as usize) {
            // Random, so that a disk that compresses needs the space too.
            let mut filler = vec![0; STEP.min(part.len - done) as usize];
            fastrand::Rng::new().fill(&mut filler);
            device.write(part.start + done, filler.into()).await?;
        }
        Ok(())
    }

    /// Takes note that a part which `shortfall` gave has been filled.
    pub fn filled(&mut self, part: Extent) {
        let start = self.scratch.map_or(0, |scratch| scratch.start.0);
        self.filled = self.filled.max(part.end().0 - start);
    }

    /// Covers nothing from now on, and gives the extent to discard if that frees anything.
    pub fn begin_release(&mut self) -> Option<Extent> {
        self.filled = 0;
        self.scratch.filter(|_| self.takes_space)
    }

    pub fn released(&mut self) {
        self.takes_space = false;
    }
}
