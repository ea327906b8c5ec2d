//! The calls of a source. Each is answered from the store, which is first brought up to date if
//! the source is there and nothing unsent is in the way.

mod file;
mod listing;
mod queries;
mod through;

use std::any::Any;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::sync::Arc;

use async_trait::async_trait;
use file::OpenFile;
use jbod_source::{
    AttributeChanges, Attributes, Behaviour, Caller, CloseError, Directory, Errno, File, FileId,
    Kind, NewNode, NodeId, OFlags, Observer, Opened, Place, RenameFlags, Result, Source, Space,
    XattrFlags,
};

use crate::shared::Shared;
use crate::tree::names::Blueprint;
use crate::tree::records::{Id, Name};
use crate::{Error, Mode, Progress, WriteLater};

fn blueprint(new: NewNode<'_>, permissions: u16) -> Blueprint {
    let (kind, device, target) = match new {
        NewNode::File => (Kind::RegularFile, 0, None),
        NewNode::Directory => (Kind::Directory, 0, None),
        NewNode::Symlink(target) => (Kind::Symlink, 0, Some(target.as_bytes().into())),
        NewNode::Fifo => (Kind::NamedPipe, 0, None),
        NewNode::Socket => (Kind::Socket, 0, None),
        NewNode::CharacterDevice(device) => (Kind::CharDevice, device, None),
        NewNode::BlockDevice(device) => (Kind::BlockDevice, device, None),
    };
    Blueprint {
        kind,
        permissions,
        device,
        target,
    }
}

impl Shared {
    /// Whether changes go to the source before they return.
    fn writes_through(&self) -> bool {
        self.mode == Mode::Offline
    }

    async fn remove(
        &self,
        caller: Caller,
        name: Name,
        is_directory: bool,
    ) -> Result<Option<FileId>> {
        if self.writes_through() {
            return self.remove_through(caller, name, is_directory).await;
        }
        self.check_may_change(caller)?;
        if is_directory {
            self.list_if_directory(caller, &name).await?;
        }
        self.run(move |tree| tree.remove(&name, is_directory)).await
    }

    async fn change_xattr(
        &self,
        caller: Caller,
        id: Id,
        name: &OsStr,
        value: Option<&[u8]>,
        flags: XattrFlags,
    ) -> Result<()> {
        if self.writes_through() {
            return self
                .change_xattr_through(caller, id, name, value, flags)
                .await;
        }
        self.check_may_change(caller)?;
        // An ACL would change the mode, and be handed down, in ways that only the source knows.
        if name.as_bytes().starts_with(b"system.") || self.lacks_xattrs().await {
            return Err(Errno::OPNOTSUPP);
        }
        self.know_xattrs(id).await?;
        let (name, value) = (name.as_bytes().to_vec(), value.map(<[u8]>::to_vec));
        self.run(move |tree| tree.change_xattr(id, &name, value.clone(), flags))
            .await
    }
}

// One line a signature keeps this a table of calls.
#[rustfmt::skip]
#[async_trait]
impl Source for WriteLater {
    fn behaviour(&self) -> Behaviour {
        Behaviour { exclusive: false, flush_on_close: self.0.writes_through(), ..self.0.behaviour }
    }

    fn bypasses_page_cache(&self) -> bool {
        self.0.source.bypasses_page_cache()
    }

    fn has_acls(&self) -> bool {
        self.0.source.has_acls()
    }

    fn answer_age(&self) -> std::time::Duration {
        self.0.source.answer_age()
    }

    fn report_to(&self, observer: Arc<dyn Observer>) {
        let _ = self.0.observer.set(observer);
    }

    async fn lookup(&self, caller: Caller, at: Place<'_>) -> Result<Attributes> {
        self.0.lookup(caller, at.into()).await
    }

    fn forget(&self, node: NodeId, references: u64) {
        self.0.live.forget(node.into(), references);
    }

    async fn attributes(&self, caller: Caller, node: NodeId) -> Result<Attributes> {
        let found = self.0.current(caller, node.into(), false).await?;
        Ok(self.0.setting.attributes(node.into(), &found))
    }

    async fn set_attributes(&self, caller: Caller, node: NodeId, file: Option<&dyn File>, changes: AttributeChanges) -> Result<Attributes> {
        let (shared, id) = (&self.0, Id::from(node));
        if shared.writes_through() {
            let file = file.and_then(|file| (file as &dyn Any).downcast_ref::<OpenFile>());
            return shared.set_attributes_through(caller, id, file.and_then(OpenFile::through), changes).await;
        }
        shared.check_may_change(caller)?;
        if changes.size.is_some_and(|size| size > 0) {
            shared.fetch_if_small(caller, id).await;
        }
        shared.run(move |tree| {
            tree.set_attributes(id, changes)?;
            tree.live.update(id, |it| it.is_synced &= changes.size.is_none());
            tree.attributes(id)
        }).await
    }

    async fn read_link(&self, caller: Caller, node: NodeId) -> Result<OsString> {
        self.0.fetch_target(caller, node.into()).await.map(OsString::from_vec)
    }

    async fn create(&self, caller: Caller, at: Place<'_>, new: NewNode<'_>, permissions: u16) -> Result<Attributes> {
        let name = Name::from(at);
        if self.0.writes_through() {
            return self.0.create_through(caller, name, new, permissions).await;
        }
        self.0.check_may_change(caller)?;
        let new = blueprint(new, permissions);
        self.0.run(move |tree| tree.create(caller, &name, &new).and_then(|id| tree.refer(id))).await
    }

    async fn create_and_open(&self, caller: Caller, at: Place<'_>, permissions: u16, flags: OFlags) -> Result<Opened> {
        let (attributes, through) = match self.0.writes_through() {
            true => self.0.create_and_open_through(caller, at.into(), permissions, flags).await?,
            false => match self.create(caller, at, NewNode::File, permissions).await {
                // The kernel remembers that the name is free, so it would neither check nor truncate.
                Err(Errno::EXIST) if !flags.contains(OFlags::EXCL) => return Err(Errno::STALE),
                created => (created?, None),
            },
        };
        let file = OpenFile::new(&self.0, caller, attributes.node.into(), true).with(through, flags);
        Ok(Opened { file: Arc::new(file), attributes })
    }

    async fn link(&self, caller: Caller, node: NodeId, at: Place<'_>) -> Result<Attributes> {
        let (id, name) = (Id::from(node), Name::from(at));
        if self.0.writes_through() {
            return self.0.link_through(caller, id, name).await;
        }
        self.0.check_may_change(caller)?;
        self.0.run(move |tree| tree.link(id, &name).and_then(|()| tree.refer(id))).await
    }

    async fn unlink(&self, caller: Caller, at: Place<'_>) -> Result<Option<FileId>> {
        self.0.remove(caller, at.into(), false).await
    }

    async fn remove_directory(&self, caller: Caller, at: Place<'_>) -> Result<()> {
        self.0.remove(caller, at.into(), true).await.map(drop)
    }

    async fn rename(&self, caller: Caller, from: Place<'_>, to: Place<'_>, flags: RenameFlags) -> Result<Option<FileId>> {
        let (from, to) = (Name::from(from), Name::from(to));
        if self.0.writes_through() {
            return self.0.rename_through(caller, from, to, flags).await;
        }
        self.0.check_may_change(caller)?;
        if flags.is_empty() {
            self.0.list_if_directory(caller, &to).await?;
        }
        self.0.run(move |tree| tree.rename(&from, &to, flags)).await
    }

    async fn open(&self, caller: Caller, node: NodeId, flags: OFlags) -> Result<Opened> {
        file::open(&self.0, caller, node.into(), flags).await
    }

    async fn open_directory(&self, caller: Caller, node: NodeId) -> Result<Arc<dyn Directory>> {
        listing::open(&self.0, caller, node.into()).await
    }

    async fn space(&self) -> Result<Space> {
        self.0.space().await
    }

    async fn xattr(&self, caller: Caller, node: NodeId, name: &OsStr) -> Result<Vec<u8>> {
        self.0.xattr(caller, node.into(), name.as_bytes().into()).await
    }

    async fn xattr_names(&self, _: Caller, node: NodeId) -> Result<Vec<OsString>> {
        self.0.xattr_names(node.into()).await
    }

    async fn set_xattr(&self, caller: Caller, node: NodeId, name: &OsStr, value: &[u8], flags: XattrFlags) -> Result<()> {
        self.0.change_xattr(caller, node.into(), name, Some(value), flags).await
    }

    async fn remove_xattr(&self, caller: Caller, node: NodeId, name: &OsStr) -> Result<()> {
        self.0.change_xattr(caller, node.into(), name, None, XattrFlags::empty()).await
    }

    async fn sync_all(&self, caller: Caller) -> Result<()> {
        if self.0.writes_through() {
            return self.0.source.sync_all(caller).await;
        }
        self.sync(&Progress::default()).await.map_err(|error| match error {
            Error::Away => Errno::NETDOWN,
            _ => Errno::IO,
        })
    }

    /// What is unsent stays for the next mount.
    async fn close(&self) -> std::result::Result<(), CloseError> {
        let shared = &self.0;
        shared.closing.cancel();
        shared.tasks.close();
        shared.tasks.wait().await;
        shared.bases.lock().clear();
        shared.handles.lock().clear();
        let stored = shared.db.close().await;
        shared.source.close().await?;
        stored.map_err(|errno| CloseError::Store(errno.into()))
    }
}
