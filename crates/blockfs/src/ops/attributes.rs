//! An inode's attributes and holds, and changing a file's length.

use std::sync::Arc;

use super::extents::{WHOLE_FILE, byte_range};
use crate::engine::io::to_completion;
use crate::engine::{Engine, Need, Sharing, Step, Txn};
use crate::layout::block::BLOCK;
use crate::layout::inode::{Inode, MODE_BITS};
use crate::layout::item::Backing;
use crate::{Attributes, Changes, FileSystem, Ino, Result};

impl FileSystem {
    pub(super) fn show(&self, inode: Inode) -> Attributes {
        inode.attributes(self.engine.epoch)
    }

    /// The attributes of an inode.
    pub async fn attributes(&self, ino: Ino) -> Result<Attributes> {
        Ok(self.show(self.engine.view(|txn| txn.inode(ino)).await?))
    }

    /// The same, and takes a hold on it.
    pub async fn hold(&self, ino: Ino) -> Result<Attributes> {
        let hold = |txn: &mut Txn| {
            txn.hold(ino);
            txn.inode(ino)
        };
        Ok(self.show(self.engine.view(hold).await?))
    }

    /// Gives up `count` holds on an inode.
    pub fn release(&self, ino: Ino, count: u64) {
        self.engine.release(ino, count);
    }

    /// Makes all of `changes` in one step. Setting the size of a file to no more than it has also
    /// frees the space that was set aside past its end.
    pub async fn set_attributes(&self, ino: Ino, changes: Changes) -> Result<Attributes> {
        let inode = match changes.size {
            Some(size) => to_completion(resize(self.engine.clone(), ino, size, changes)).await?,
            None => {
                let set = |txn: &mut Txn| {
                    let inode = txn.inode(ino)?;
                    txn.set(inode, &changes)
                };
                self.engine.change(Need::Grow, set).await?
            }
        };
        Ok(self.show(inode))
    }
}

async fn resize(engine: Arc<Engine>, ino: Ino, size: u64, changes: Changes) -> Result<Inode> {
    byte_range(size, 0)?;
    let _lock = engine.lock(ino, WHOLE_FILE, Sharing::Exclusive).await?;
    engine.finish_sweep(ino).await?;
    let zeroed = engine.zero_tail(ino, size).await?;
    let resize = |txn: &mut Txn| {
        let mut inode = txn.file(ino)?;
        if size <= inode.size {
            txn.cut_off(&mut inode, size)?;
        }
        if zeroed {
            txn.order_after_content();
        }
        inode.size = size;
        inode.version = txn.new_version();
        inode.mark_modified();
        txn.set(inode, &changes)
    };
    let inode = engine.change(Need::Shrink, resize).await?;
    if inode.sweep.is_none() {
        return Ok(inode);
    }
    engine.sweep_up(ino).await;
    Ok(engine.view(|txn| txn.inode(ino)).await.unwrap_or(inode))
}

impl Txn<'_> {
    fn set(&mut self, mut inode: Inode, changes: &Changes) -> Step<Inode> {
        inode.mark_changed();
        inode.mode = changes.mode.unwrap_or(inode.mode) & MODE_BITS;
        inode.owner.uid = changes.uid.unwrap_or(inode.owner.uid);
        inode.owner.gid = changes.gid.unwrap_or(inode.owner.gid);
        inode.atime = changes.atime.unwrap_or(inode.atime);
        inode.mtime = changes.mtime.unwrap_or(inode.mtime);
        inode.ctime = changes.ctime.unwrap_or(inode.ctime);
        self.store(&inode)?;
        Ok(inode)
    }

    /// Drops what a file has past `size`. The rest of its last block stays as it is on the device,
    /// where a crash may yet bring it back, and is zeroed when the file next grows.
    fn cut_off(&mut self, inode: &mut Inode, size: u64) -> Step<()> {
        if (1..BLOCK).contains(&size)
            && let Backing::Inline(mut bytes) = self.backing(inode, 0)?
        {
            bytes.truncate(size as usize);
            self.put_inline(inode, true, bytes)?;
        }
        self.clear(inode, size.div_ceil(BLOCK)..WHOLE_FILE.end, false)
    }
}
