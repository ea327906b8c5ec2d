//! blockfs as a source: a translation of calls, values and errors.

mod acl;
mod space;
mod translate;

use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use blockfs::{FileSystem, Ino, Owner};
use bytes::Bytes;
use jbod_device::Device;
use jbod_volume::Monitor;

use self::acl::Role;
pub use self::space::LastUsage;
use self::translate::OrErrno;
use crate::{
    AttributeChanges, Attributes, Behaviour, Caller, Changed, Directory, Entry, Errno,
    FallocateFlags, Fetched, File, FileId, NewNode, NodeId, OFlags, Opened, Place, RenameFlags,
    Result, Seek, Source, Space, Written, XattrFlags,
};

/// Nobody else can change the volume, so what the kernel has learnt stays true.
const FOR_GOOD: Duration = Duration::from_secs(365 * 24 * 3600);

pub struct VolumeSource {
    pub files: Arc<FileSystem>,
    /// Closed after the file system.
    pub device: Device,
    pub block_size: usize,
    pub usage: LastUsage,
    pub monitor: Monitor,
}

/// An open file or directory. The kernel's reference to its node keeps it alive.
struct Node {
    files: Arc<FileSystem>,
    ino: Ino,
    monitor: Monitor,
}

fn ino(node: NodeId) -> Ino {
    Ino(node.0)
}

/// Comes before every change. Most are written only seconds later, and one that was accepted after
/// another writer took the volume over would be lost.
async fn confirm(monitor: &Monitor) -> Result<()> {
    (monitor.confirm().await.map_err(blockfs::Error::from)).or_errno()
}

/// Other kinds of access control list would be stored and never enforced, so they are refused.
fn xattr_name(name: &OsStr) -> Result<&[u8]> {
    let name = name.as_bytes();
    let known = ["user.", "trusted.", "security."]
        .iter()
        .any(|space| name.starts_with(space.as_bytes()));
    known.then_some(name).ok_or(Errno::OPNOTSUPP)
}

impl VolumeSource {
    fn node(&self, node: NodeId) -> Arc<Node> {
        Arc::new(Node {
            files: self.files.clone(),
            ino: ino(node),
            monitor: self.monitor.clone(),
        })
    }

    async fn if_nameless(&self, ino: Ino) -> Option<FileId> {
        let links = self
            .files
            .attributes(ino)
            .await
            .map_or(0, |attributes| attributes.links);
        (links == 0).then(|| translate::file_id(ino))
    }
}

#[async_trait]
impl Source for VolumeSource {
    fn behaviour(&self) -> Behaviour {
        Behaviour {
            attribute_ttl: FOR_GOOD,
            exclusive: true,
            block_size: self.block_size,
            flush_on_close: false,
            literal: false,
        }
    }

    fn has_acls(&self) -> bool {
        true
    }

    async fn lookup(&self, _: Caller, at: Place<'_>) -> Result<Attributes> {
        let found = self.files.lookup(ino(at.parent), at.name.as_bytes()).await;
        translate::attributes_of(Some(ino(at.parent)), found)
    }

    async fn hold(&self, node: NodeId) -> Result<Attributes> {
        translate::attributes_of(Some(ino(node)), self.files.hold(ino(node)).await)
    }

    fn forget(&self, node: NodeId, references: u64) {
        self.files.release(ino(node), references);
    }

    async fn attributes(&self, _: Caller, node: NodeId) -> Result<Attributes> {
        translate::attributes_of(Some(ino(node)), self.files.attributes(ino(node)).await)
    }

    async fn set_attributes(
        &self,
        _: Caller,
        node: NodeId,
        _: Option<&dyn File>,
        changes: AttributeChanges,
    ) -> Result<Attributes> {
        confirm(&self.monitor).await?;
        translate::attributes_of(
            Some(ino(node)),
            self.files
                .set_attributes(ino(node), translate::changes(changes))
                .await,
        )
    }

    async fn read_link(&self, _: Caller, node: NodeId) -> Result<OsString> {
        self.files
            .readlink(ino(node))
            .await
            .or_errno()
            .map(OsString::from_vec)
    }

    async fn create(
        &self,
        caller: Caller,
        at: Place<'_>,
        new: NewNode<'_>,
        permissions: u16,
    ) -> Result<Attributes> {
        confirm(&self.monitor).await?;
        let (new, owner) = (
            translate::new_node(new),
            Owner {
                uid: caller.uid,
                gid: caller.gid,
            },
        );
        let (parent, name) = (ino(at.parent), at.name.as_bytes());
        let inherit = |list: &[u8]| acl::inherit(parent, list, permissions | caller.umasked);
        let made = (self.files).create_inheriting(parent, name, new, permissions, owner, inherit);
        translate::attributes(made.await)
    }

    async fn link(&self, _: Caller, node: NodeId, at: Place<'_>) -> Result<Attributes> {
        confirm(&self.monitor).await?;
        translate::attributes(
            self.files
                .link(ino(node), ino(at.parent), at.name.as_bytes())
                .await,
        )
    }

    async fn unlink(&self, _: Caller, at: Place<'_>) -> Result<Option<FileId>> {
        confirm(&self.monitor).await?;
        let unlinked = self
            .files
            .unlink(ino(at.parent), at.name.as_bytes())
            .await
            .or_errno()?;
        Ok(self.if_nameless(unlinked).await)
    }

    async fn remove_directory(&self, _: Caller, at: Place<'_>) -> Result<()> {
        confirm(&self.monitor).await?;
        self.files
            .rmdir(ino(at.parent), at.name.as_bytes())
            .await
            .or_errno()
            .map(drop)
    }

    async fn rename(
        &self,
        _: Caller,
        from: Place<'_>,
        to: Place<'_>,
        flags: RenameFlags,
    ) -> Result<Option<FileId>> {
        confirm(&self.monitor).await?;
        let (old, new) = (from.name.as_bytes(), to.name.as_bytes());
        let renamed = self.files.rename(
            ino(from.parent),
            old,
            ino(to.parent),
            new,
            translate::rename(flags)?,
        );
        match renamed.await.or_errno()? {
            Some(replaced) => Ok(self.if_nameless(replaced).await),
            None => Ok(None),
        }
    }

    async fn open(&self, caller: Caller, node: NodeId, _: OFlags) -> Result<Opened> {
        Ok(Opened {
            attributes: self.attributes(caller, node).await?,
            file: self.node(node),
        })
    }

    async fn open_directory(&self, _: Caller, node: NodeId) -> Result<Arc<dyn Directory>> {
        Ok(self.node(node))
    }

    async fn space(&self) -> Result<Space> {
        self.usage.refresh(&self.files, &self.device).await
    }

    async fn xattr(&self, _: Caller, node: NodeId, name: &OsStr) -> Result<Vec<u8>> {
        if let Some(role) = Role::of(name) {
            return acl::get(&self.files, ino(node), role).await;
        }
        self.files
            .get_xattr(ino(node), xattr_name(name)?)
            .await
            .or_errno()
    }

    async fn xattr_names(&self, _: Caller, node: NodeId) -> Result<Vec<OsString>> {
        let names = self.files.list_xattrs(ino(node)).await.or_errno()?;
        Ok(names.into_iter().map(OsString::from_vec).collect())
    }

    async fn set_xattr(
        &self,
        _: Caller,
        node: NodeId,
        name: &OsStr,
        value: &[u8],
        flags: XattrFlags,
    ) -> Result<()> {
        confirm(&self.monitor).await?;
        if let Some(role) = Role::of(name) {
            return acl::set(&self.files, ino(node), role, value).await;
        }
        let (name, how) = (xattr_name(name)?, translate::set_xattr(flags)?);
        self.files
            .set_xattr(ino(node), name, value, how)
            .await
            .or_errno()
    }

    async fn remove_xattr(&self, _: Caller, node: NodeId, name: &OsStr) -> Result<()> {
        confirm(&self.monitor).await?;
        if let Some(role) = Role::of(name) {
            return acl::set(&self.files, ino(node), role, &[]).await;
        }
        self.files
            .remove_xattr(ino(node), xattr_name(name)?)
            .await
            .or_errno()
    }

    async fn close(&self) -> std::result::Result<(), crate::CloseError> {
        // This takes the report of an earlier write-back that failed, and has since been made good.
        let _ = self.files.sync().await;
        let committed = self.files.close().await;
        let closed = self.device.close().await;
        Ok(committed.map(|()| closed)??)
    }
}

fn changed(after: Result<Attributes>) -> Result<Changed> {
    Ok(Changed {
        before: None,
        after: after?.content,
    })
}

#[async_trait]
impl File for Node {
    async fn read(&self, offset: u64, len: usize) -> Result<Fetched> {
        let bytes = self.files.read(self.ino, offset, len).await;
        let bytes = bytes.or_errno_of(Some(self.ino))?;
        Ok(Fetched {
            bytes,
            content: None,
        })
    }

    async fn write(&self, offset: u64, data: Bytes) -> Result<Written> {
        confirm(&self.monitor).await?;
        let len = data.len();
        let written = self.files.write(self.ino, offset, data).await;
        let after = translate::attributes_of(Some(self.ino), written);
        Ok(Written {
            len,
            changed: changed(after)?,
        })
    }

    async fn allocate(&self, range: Range<u64>, mode: FallocateFlags) -> Result<Changed> {
        confirm(&self.monitor).await?;
        let (len, how) = (range.end - range.start, translate::fallocate(mode)?);
        changed(translate::attributes_of(
            Some(self.ino),
            self.files.fallocate(self.ino, range.start, len, how).await,
        ))
    }

    async fn seek(&self, offset: u64, to: Seek) -> Result<u64> {
        let to = match to {
            Seek::Data => blockfs::Seek::Data,
            Seek::Hole => blockfs::Seek::Hole,
        };
        self.files
            .seek(self.ino, offset, to)
            .await
            .or_errno()?
            .ok_or(Errno::NXIO)
    }

    async fn sync(&self, data_only: bool) -> Result<()> {
        let synced = match data_only {
            true => self.files.sync_data(self.ino).await,
            false => self.files.sync_file(self.ino).await,
        };
        synced.or_errno_of(Some(self.ino))
    }
}

#[async_trait]
impl Directory for Node {
    async fn read(&self, cookie: u64, limit: usize) -> Result<Vec<Entry>> {
        let entries = self
            .files
            .readdir(self.ino, cookie, limit)
            .await
            .or_errno_of(Some(self.ino))?;
        Ok(entries.into_iter().map(translate::entry).collect())
    }

    async fn sync(&self) -> Result<()> {
        self.files.sync().await.or_errno()
    }
}
