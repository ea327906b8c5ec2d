//! Extended attributes. Names are opaque: their namespaces are the caller's business.

use crate::engine::{Need, Txn};
use crate::layout::item::{MAX_NAME, MAX_XATTR, MAX_XATTR_NAMES, Named, Xattr, is_xattr_name};
use crate::{Error, FileSystem, Ino, Result, SetXattr};

fn check_name(name: &[u8]) -> Result<()> {
    match name.len() {
        _ if is_xattr_name(name) => Ok(()),
        len if len > MAX_NAME => Err(Error::NameTooLong),
        _ => Err(Error::Invalid("a name cannot be empty or hold a zero byte")),
    }
}

/// The bytes that a name takes in a listing.
fn listed(name: &[u8]) -> u32 {
    name.len() as u32 + 1
}

impl FileSystem {
    /// The value of an extended attribute.
    pub async fn get_xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        let get = |txn: &mut Txn| {
            if txn.inode(ino)?.xattr_names == 0 {
                return Err(Error::NoAttribute.into());
            }
            let slot = txn.find_name::<Xattr>(ino, name)?;
            let len = slot.value.ok_or(Error::NoAttribute)?.len;
            txn.read_chunks(ino, slot.key()?.offset, len)
        };
        self.engine.view(get).await
    }

    /// The names of an inode's extended attributes, in no particular order.
    pub async fn list_xattrs(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        let list = |txn: &mut Txn| {
            let most = txn.inode(ino)?.xattr_names as usize / 2;
            let names = txn.list_names::<Xattr>(ino, 0, most)?;
            Ok(names.into_iter().map(|(_, _, name)| name).collect())
        };
        self.engine.view(list).await
    }

    /// Sets an extended attribute to a value of up to 64 KiB. An inode's names may take 64 KiB
    /// together, counting a terminator for each.
    pub async fn set_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        how: SetXattr,
    ) -> Result<()> {
        check_name(name)?;
        if value.len() > MAX_XATTR {
            return Err(Error::AttributeTooLarge);
        }
        let set = |txn: &mut Txn| {
            let mut inode = txn.inode(ino)?;
            let slot = txn.find_name::<Xattr>(ino, name)?;
            match (how, slot.value) {
                (SetXattr::Create, Some(_)) => return Err(Error::Exists.into()),
                (SetXattr::Replace, None) => return Err(Error::NoAttribute.into()),
                (_, None) => inode.xattr_names += listed(name),
                (_, Some(_)) => {}
            }
            if inode.xattr_names > MAX_XATTR_NAMES {
                return Err(Error::NoSpace.into());
            }
            let key = slot.key()?;
            txn.put(key, &Xattr { len: value.len() }.encode(name))?;
            txn.write_chunks(ino, key.offset, slot.value.map_or(0, |old| old.len), value)?;
            inode.mark_changed();
            txn.store(&inode)
        };
        self.engine.change(Need::Grow, set).await
    }

    /// Removes an extended attribute.
    pub async fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        check_name(name)?;
        let remove = |txn: &mut Txn| {
            let mut inode = txn.inode(ino)?;
            let slot = txn.find_name::<Xattr>(ino, name)?;
            let len = slot.value.ok_or(Error::NoAttribute)?.len;
            let key = slot.key()?;
            txn.remove(key)?;
            txn.write_chunks(ino, key.offset, len, &[])?;
            inode.xattr_names = inode.xattr_names.saturating_sub(listed(name));
            inode.mark_changed();
            txn.store(&inode)
        };
        self.engine.change(Need::Shrink, remove).await
    }
}
