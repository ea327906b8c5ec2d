//! Extended attributes. Names are opaque: their namespaces are the caller's business.

use crate::engine::{Need, Step, Txn};
use crate::layout::inode::Inode;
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
            let inode = txn.inode(ino)?;
            Ok(txn.xattr(&inode, name)?.ok_or(Error::NoAttribute)?)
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
            txn.put_xattr(&mut inode, name, value, how)?;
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
            if !txn.remove_xattr(&mut inode, name)? {
                return Err(Error::NoAttribute.into());
            }
            inode.mark_changed();
            txn.store(&inode)
        };
        self.engine.change(Need::Shrink, remove).await
    }
}

/// Storing the inode is the caller's business.
impl Txn<'_> {
    pub fn xattr(&mut self, inode: &Inode, name: &[u8]) -> Step<Option<Vec<u8>>> {
        if inode.xattr_names == 0 {
            return Ok(None);
        }
        let slot = self.find_name::<Xattr>(inode.ino, name)?;
        let read = |Xattr { len }| self.read_chunks(inode.ino, slot.key()?.offset, len);
        slot.value.map(read).transpose()
    }

    pub fn put_xattr(
        &mut self,
        inode: &mut Inode,
        name: &[u8],
        value: &[u8],
        how: SetXattr,
    ) -> Step<()> {
        let slot = self.find_name::<Xattr>(inode.ino, name)?;
        match (how, slot.value) {
            (SetXattr::Create, Some(_)) => return Err(Error::Exists.into()),
            (SetXattr::Replace, None) => return Err(Error::NoAttribute.into()),
            (_, None) => inode.xattr_names += listed(name),
            (_, Some(_)) => {}
        }
        if inode.xattr_names > MAX_XATTR_NAMES {
            return Err(Error::NoSpace.into());
        }
        let (key, old_len) = (slot.key()?, slot.value.map_or(0, |old| old.len));
        self.put(key, &Xattr { len: value.len() }.encode(name))?;
        self.write_chunks(inode.ino, key.offset, old_len, value)
    }

    /// Tells whether it was there.
    pub fn remove_xattr(&mut self, inode: &mut Inode, name: &[u8]) -> Step<bool> {
        let slot = self.find_name::<Xattr>(inode.ino, name)?;
        let Some(Xattr { len }) = slot.value else {
            return Ok(false);
        };
        self.remove(slot.key()?)?;
        self.write_chunks(inode.ino, slot.key()?.offset, len, &[])?;
        inode.xattr_names = inode.xattr_names.saturating_sub(listed(name));
        Ok(true)
    }
}
