//! Stores POSIX access control lists, as extended attributes that change in one step with a mode.
//! What a list means is the caller's business, as is checking permissions.
//!
//! A program that knows no lists would grant too much, so the first one makes the file system
//! version 3. These calls serve our own programs, and are not part of the library's promise.

use std::sync::atomic::Ordering;

use super::directory::check_name;
use crate::engine::{Need, Txn};
use crate::layout::item::MAX_XATTR;
use crate::{Attributes, Error, FileSystem, Ino, NewNode, Owner, Result, SetXattr};

const ACCESS: &[u8] = b"system.posix_acl_access";
const DEFAULT: &[u8] = b"system.posix_acl_default";
const PERMISSION_BITS: u16 = 0o777;

/// What a directory's default list gives a new inode.
#[doc(hidden)]
pub struct Inheritance {
    pub mode: u16,
    /// Whether the list says more than a mode can, so that the inode needs a copy.
    pub is_extended: bool,
}

#[doc(hidden)]
impl FileSystem {
    /// The list that has this attribute's name, and the mode that the inode has with it.
    pub async fn acl(&self, ino: Ino, name: &[u8]) -> Result<(Vec<u8>, u16)> {
        let get = |txn: &mut Txn| {
            let inode = txn.inode(ino)?;
            let list = txn.xattr(&inode, name)?.ok_or(Error::NoAttribute)?;
            Ok((list, inode.mode))
        };
        self.engine.view(get).await
    }

    /// Sets or removes a list, and with it the nine permission bits if they are given.
    pub async fn set_acl(
        &self,
        ino: Ino,
        name: &[u8],
        list: Option<&[u8]>,
        permissions: Option<u16>,
    ) -> Result<()> {
        let need = match list {
            Some(list) if list.len() > MAX_XATTR => return Err(Error::AttributeTooLarge),
            Some(_) => self.engine.allow_acls().await.map(|()| Need::Grow)?,
            None => Need::Shrink,
        };
        let set = |txn: &mut Txn| {
            let mut inode = txn.inode(ino)?;
            match list {
                Some(list) => txn.put_xattr(&mut inode, name, list, SetXattr::Any)?,
                None => _ = txn.remove_xattr(&mut inode, name)?,
            }
            if let Some(bits) = permissions {
                inode.mode = inode.mode & !PERMISSION_BITS | bits & PERMISSION_BITS;
            }
            inode.mark_changed();
            txn.store(&inode)
        };
        self.engine.change(need, set).await
    }

    /// As [`create`](Self::create). If the directory has a default list, `inherit` is shown it and
    /// overrules `mode`, and the inode has its own lists from the start.
    pub async fn create_inheriting(
        &self,
        directory: Ino,
        name: &[u8],
        node: NewNode<'_>,
        mode: u16,
        owner: Owner,
        inherit: impl Fn(&[u8]) -> Result<Inheritance>,
    ) -> Result<Attributes> {
        if !self.engine.has_acls.load(Ordering::Acquire) || matches!(node, NewNode::Symlink(_)) {
            return self.create(directory, name, node, mode, owner).await;
        }
        check_name(name)?;
        let create = |txn: &mut Txn| {
            let parent = txn.directory(directory)?;
            let inode = match txn.xattr(&parent, DEFAULT)? {
                None => txn.create(directory, name, node, mode, owner)?,
                Some(list) => {
                    let Inheritance { mode, is_extended } = inherit(&list)?;
                    let mut inode = txn.create(directory, name, node, mode, owner)?;
                    if is_extended {
                        txn.put_xattr(&mut inode, ACCESS, &list, SetXattr::Any)?;
                    }
                    if inode.is_directory() {
                        txn.put_xattr(&mut inode, DEFAULT, &list, SetXattr::Any)?;
                    }
                    txn.store(&inode)?;
                    inode
                }
            };
            txn.hold(inode.ino);
            Ok(inode)
        };
        Ok(self.show(self.engine.change(Need::Grow, create).await?))
    }
}
