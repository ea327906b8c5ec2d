//! Writes the superblock: after every block has gone home, or to give the file system a new size.
//! A call that fails can be made again, and nothing is appended until one has succeeded.

use futures_util::future::join;
use jbod_device::Address;

use super::{Failure, Journal, flush};
use crate::Error;
use crate::engine::io::{self, Image};
use crate::layout::bitmap::Bitmap;
use crate::layout::block::{BlockNo, Run};
use crate::layout::geometry::Geometry;
use crate::layout::superblock::{Condition, Superblock};

impl Journal {
    /// Writes every block home, then empties the journal and records `condition`.
    pub async fn checkpoint(&mut self, condition: Condition) -> Result<(), Failure> {
        self.checkpoint_with(condition, || {}).await
    }

    /// The same. It calls `before_release` if it must give up the filler's space for the blocks.
    pub async fn checkpoint_with(
        &mut self,
        condition: Condition,
        before_release: impl FnOnce(),
    ) -> Result<(), Failure> {
        let backed = self.backed;
        if self.replayed {
            // No block may reach its home while a power cut could still take its record.
            flush(&self.content).await?;
            self.replayed = false;
        }
        match self.write_home().await {
            Err(Failure::Passing(Error::Device(jbod_device::Error::NoSpace { .. }))) => {
                before_release();
                let area = self.area();
                let unused = Run::new(area.start + self.used, area.len - self.used);
                self.backed = self.used;
                let discarded = self.content.discard(unused.extent()).await;
                discarded.map_err(Error::from)?;
                self.write_home().await?;
            }
            outcome => outcome?,
        }
        let superblock = Superblock {
            condition,
            log: io::random()?,
            ..self.superblock
        };
        let (bytes, spare) = (superblock.encode(), superblock.identity.geometry.spare());
        self.needs_checkpoint = true;
        let (first, second) = join(
            self.content.write_from_reserve(Address(0), bytes.clone()),
            self.content.write_from_reserve(spare.address(), bytes),
        )
        .await;
        first.and(second).map_err(Error::from)?;
        // Until this is durable, the old records must stay whole: a part of them would undo the rest.
        flush(&self.content).await?;
        self.superblock = superblock;
        (self.used, self.new_nodes) = (0, 0);
        self.images.clear();
        self.needs_checkpoint = false;
        if self.budget.is_some() {
            // Old records would take room, and snapshots would keep them.
            let discarded = self.content.discard(self.area().extent()).await;
            if let Err(error) = discarded {
                tracing::debug!("the next checkpoint will discard the journal: {error}");
            }
            return Ok(());
        }
        // Transactions count on what the blocks have left of that space.
        self.fill_to(backed).await;
        Ok(())
    }

    /// Gives the file system a larger geometry. The journal must be empty.
    pub async fn grow(&mut self, geometry: Geometry) -> Result<(), Failure> {
        let (old, mut superblock) = (self.superblock.identity.geometry, self.superblock);
        superblock.identity.geometry = geometry;
        superblock.totals.free += geometry.usable() - old.usable();
        if geometry.moved_journal() > 0 {
            // Under a restored backup, there may be later records of this very file system.
            let start = geometry.journal.start.0.max(old.blocks);
            let gained = Run::new(BlockNo(start), geometry.blocks - start);
            (self.content.discard(gained.extent()).await).map_err(Error::from)?;
        }
        self.needs_checkpoint = true;
        // Block 0 decides. The old spare is spoilt before that, or a repair could bring it back.
        for at in [geometry.spare(), old.spare(), BlockNo(0)] {
            let written = (self.content).write_from_reserve(at.address(), superblock.encode());
            written.await.map_err(Error::from)?;
            flush(&self.content).await?;
        }
        (self.superblock, self.needs_checkpoint) = (superblock, false);
        if geometry.journal != old.journal {
            (self.given_up, self.backed) = (0, 0);
        }
        let vacated = Run::new(old.data.end(), old.blocks - old.data.end().0);
        if let Err(error) = self.content.discard(vacated.extent()).await {
            tracing::debug!("the file system's old end still takes space: {error}");
        }
        Ok(())
    }

    async fn write_home(&self) -> Result<(), Failure> {
        if self.images.is_empty() {
            return Ok(());
        }
        let salt = self.superblock.identity.salt;
        let is_needless = |image: &Image| self.budget.is_some() && Bitmap::is_empty(&image.block);
        let (needless, images): (Vec<_>, _) = self.images().into_iter().partition(is_needless);
        let mut needless = needless.iter();
        let discard = || Some((self.metadata).discard(Run::new(needless.next()?.home, 1).extent()));
        io::overlap(std::iter::from_fn(discard)).await?;
        io::write_home(&self.metadata, salt, &images).await?;
        flush(&self.metadata).await
    }
}
