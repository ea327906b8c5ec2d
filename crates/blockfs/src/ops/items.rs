//! Inodes, names and long values, as items of the tree.

use crate::engine::{Item, Step, Txn};
use crate::layout::inode::Inode;
use crate::layout::item::{BUCKET, CHUNK, Entry, Key, Named, bucket};
use crate::{Error, Ino, Kind, Part};

/// The place of a name, and what is there.
pub struct Slot<T> {
    /// Where the name is or, if it is not, where it can go; `None` if its bucket is full.
    key: Option<Key>,
    pub value: Option<T>,
}

impl<T> Slot<T> {
    pub fn key(&self) -> Step<Key> {
        Ok(self.key.ok_or(Error::NoSpace)?)
    }
}

pub fn decode_named<T: Named>(item: &Item) -> Step<(T, &[u8])> {
    Ok(T::decode(item.value()).ok_or(Part::Inode(item.key().ino))?)
}

impl Txn<'_> {
    /// An inode, even one that is waiting to be freed.
    pub fn stored_inode(&mut self, ino: Ino) -> Step<Option<Inode>> {
        let Some(item) = self.get(Key::inode(ino))? else {
            return Ok(None);
        };
        let inode = Inode::decode(ino, item.value()).ok_or(Part::Inode(ino))?;
        Ok(Some(inode))
    }

    /// An inode that has a name or a holder.
    pub fn inode(&mut self, ino: Ino) -> Step<Inode> {
        let inode = self.stored_inode(ino)?;
        let alive = inode.filter(|inode| inode.links > 0 || self.is_held_orphan(ino));
        Ok(alive.ok_or(Error::NotFound)?)
    }

    pub fn file(&mut self, ino: Ino) -> Step<Inode> {
        let inode = self.inode(ino)?;
        match inode.kind {
            Kind::File => Ok(inode),
            Kind::Directory => Err(Error::IsDirectory.into()),
            _ => Err(Error::Invalid("not a regular file").into()),
        }
    }

    /// A directory that has not been removed.
    pub fn directory(&mut self, ino: Ino) -> Step<Inode> {
        match self.inode(ino)? {
            inode if !inode.is_directory() => Err(Error::NotDirectory.into()),
            inode if inode.links == 0 => Err(Error::NotFound.into()),
            inode => Ok(inode),
        }
    }

    /// The inode that a directory entry leads to.
    pub fn target(&mut self, entry: Entry) -> Step<Inode> {
        let inode = self.stored_inode(entry.ino)?;
        let sound = inode.filter(|inode| inode.links > 0 && inode.kind == entry.kind);
        Ok(sound.ok_or(Part::Inode(entry.ino))?)
    }

    pub fn store(&mut self, inode: &Inode) -> Step<()> {
        self.put(Key::inode(inode.ino), &inode.encode())
    }

    pub fn find_name<T: Named>(&mut self, ino: Ino, name: &[u8]) -> Step<Slot<T>> {
        let mut free = Key::new(ino, T::TAG, bucket(&self.identity.hash_key, name));
        let last = free.at(free.offset + BUCKET - 1);
        let mut next = self.seek(free, last)?;
        while let Some(item) = next {
            let (value, stored_name) = decode_named(&item)?;
            if stored_name == name {
                return Ok(Slot {
                    key: Some(item.key()),
                    value: Some(value),
                });
            }
            if item.key() == free {
                free.offset += 1;
            }
            next = self.next(item, last)?;
        }
        Ok(Slot {
            key: (free <= last).then_some(free),
            value: None,
        })
    }

    /// Up to `limit` names of an inode, in the order of their slots from `first` on.
    pub fn list_names<T: Named>(
        &mut self,
        ino: Ino,
        first: u64,
        limit: usize,
    ) -> Step<Vec<(u64, T, Vec<u8>)>> {
        let last = Key::new(ino, T::TAG, i64::MAX as u64);
        let mut names = Vec::new();
        let mut next = self.seek(last.at(first), last)?;
        while let Some(item) = next {
            let (value, name) = decode_named(&item)?;
            names.push((item.key().offset, value, name.to_vec()));
            if names.len() >= limit {
                break;
            }
            next = self.next(item, last)?;
        }
        Ok(names)
    }

    pub fn read_chunks(&mut self, ino: Ino, slot: u64, len: usize) -> Step<Vec<u8>> {
        let mut value = Vec::with_capacity(len);
        for index in 0..len.div_ceil(CHUNK) {
            let item = self.get(Key::chunk(ino, slot, index))?;
            let whole = item.filter(|item| item.value().len() == CHUNK.min(len - value.len()));
            value.extend_from_slice(whole.ok_or(Part::Inode(ino))?.value());
        }
        Ok(value)
    }

    /// Replaces a value of `old_len` bytes.
    pub fn write_chunks(&mut self, ino: Ino, slot: u64, old_len: usize, value: &[u8]) -> Step<()> {
        for index in value.len().div_ceil(CHUNK)..old_len.div_ceil(CHUNK) {
            self.remove(Key::chunk(ino, slot, index))?;
        }
        for (index, chunk) in value.chunks(CHUNK).enumerate() {
            self.put(Key::chunk(ino, slot, index), chunk)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use jbod_device::Device;
    use jbod_device::testing::MemoryDevice;

    use super::*;
    use crate::engine::Need;
    use crate::layout::item::tag;
    use crate::{Access, FileSystem, NewNode, Owner};

    /// Nobody can find names that collide, so these are put in the bucket by hand.
    #[tokio::test]
    async fn a_name_whose_hash_is_taken_gets_the_first_free_slot_of_its_bucket() {
        let device: Device = Arc::new(MemoryDevice::new(1 << 20));
        crate::mkfs(&device, Owner::default()).await.unwrap();
        let fs = FileSystem::open(device.clone(), device, Access::ReadWrite);
        let fs = fs.await.unwrap();
        let first = bucket(&fs.engine.identity().hash_key, b"name");
        let key = |slot| Key::new(Ino::ROOT, tag::ENTRY, first + slot);
        let other = Entry {
            ino: Ino(99),
            kind: Kind::File,
        };
        let change = async |op: &dyn Fn(&mut Txn) -> Step<()>| {
            fs.engine.apply(Need::Grow, op).await.unwrap();
        };
        let create = || fs.create(Ino::ROOT, b"name", NewNode::File, 0, Owner::default());

        change(&|txn| (0..BUCKET).try_for_each(|n| txn.put(key(n), &other.encode(b"x")))).await;
        assert!(matches!(create().await, Err(Error::NoSpace)));
        change(&|txn| txn.remove(key(200))).await;
        let file = create().await.unwrap();
        change(&|txn| txn.remove(key(3))).await;
        assert_eq!(fs.lookup(Ino::ROOT, b"name").await.unwrap().ino, file.ino);
        assert!(matches!(create().await, Err(Error::Exists)));
        let listed = fs.readdir(Ino::ROOT, first + 199, 1).await.unwrap();
        assert_eq!((listed[0].ino, listed[0].cookie), (file.ino, first + 200));
    }
}
