//! The calls of a source, each handed to a worker that has taken on the caller's rights.

use std::any::Any;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use rustix::fs::{Access, Mode};

use super::ahead;
use super::error::DirectoryError;
use super::file::OpenFile;
use super::listing::OpenDirectory;
use super::location::path_to;
use super::names::OwnedNewNode;
use super::nodes::Name;
use super::origin::OriginGuard;
use super::shared::{DirectoryOptions, Shared};
use super::walk::Walk;
use super::workers::Rights;
use crate::{
    AttributeChanges, Attributes, Behaviour, Caller, Directory, Errno, File, FileId, NewNode,
    NodeId, OFlags, Opened, Place, RenameFlags, Result, Source, Space, XattrFlags,
};

type Opening = std::result::Result<DirectorySource, DirectoryError>;

pub struct DirectorySource(Arc<Shared>);

impl DirectorySource {
    /// This blocks.
    pub fn open(path: &Path, options: DirectoryOptions) -> Opening {
        Self::open_as(path, options, false, None)
    }

    /// As [`open`](Self::open), but a tree at the path that is not accepted counts as absent.
    pub fn open_guarded(
        path: &Path,
        options: DirectoryOptions,
        guard: Arc<dyn OriginGuard>,
    ) -> Opening {
        Self::open_as(path, options, false, Some(guard))
    }

    /// As [`open`](Self::open), but files are opened with `O_DIRECT` and `O_SYNC`, and calls block.
    pub fn open_unbuffered(path: &Path, options: DirectoryOptions) -> Opening {
        Self::open_as(path, options, true, None)
    }

    fn open_as(
        path: &Path,
        options: DirectoryOptions,
        unbuffered: bool,
        guard: Option<Arc<dyn OriginGuard>>,
    ) -> Opening {
        let shared = Shared::new(path, options, unbuffered, guard);
        let shared = shared.map_err(|cause| DirectoryError::Unusable {
            path: path.to_owned(),
            cause,
        })?;
        Ok(Self(Arc::new(shared)))
    }

    /// Names this directory in a disk cache, from one mount to the next.
    pub fn storage_id(&self) -> &[u8] {
        &self.0.storage_id
    }

    /// Fails unless the directory is there, and whatever serves it answers. This blocks.
    pub fn probe(&self) -> Result<()> {
        self.0.root.probe()
    }

    /// The latest name of a node, relative to the directory.
    pub fn path_of(&self, node: NodeId) -> Option<PathBuf> {
        Some(self.0.nodes().route(node, 0)?.path)
    }

    async fn run<T: Send + 'static>(
        &self,
        caller: Caller,
        work: impl FnOnce(&mut Walk, Rights) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if self.0.workers.made(caller) {
            return Err(Errno::LOOP);
        }
        let source = self.0.clone();
        let running = self.0.workers.run(move || {
            let mut walk = Walk::begin(source.clone());
            let rights = source.workers.rights(caller);
            let _acting = source.workers.act(&rights)?;
            work(&mut walk, rights).inspect_err(|&errno| source.changes.failed(errno))
        });
        running.await
    }

    async fn ask<T: Send + 'static>(
        &self,
        caller: Caller,
        work: impl FnOnce(&Walk) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.run(caller, move |walk, _| {
            walk.asker = Some(caller);
            work(walk)
        })
        .await
    }

    async fn change<T: Send + 'static>(
        &self,
        caller: Caller,
        work: impl FnOnce(&Walk) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.run(caller, |walk, rights| {
            rights.may_change()?;
            let _changing = walk.changes.begin();
            work(walk)
        })
        .await
    }
}

fn mode(permissions: u16) -> Mode {
    Mode::from_raw_mode(permissions.into())
}

// One line a signature keeps this a table of calls.
#[rustfmt::skip]
#[async_trait]
impl Source for DirectorySource {
    fn behaviour(&self) -> Behaviour {
        Behaviour {
            attribute_ttl: self.0.options.attribute_ttl,
            exclusive: false,
            block_size: self.0.options.block_size,
            flush_on_close: true,
            literal: false,
        }
    }

    fn bypasses_page_cache(&self) -> bool {
        true
    }

    fn has_acls(&self) -> bool {
        true
    }

    fn answer_age(&self) -> Duration {
        self.0.ages.greatest()
    }

    fn report_to(&self, observer: Arc<dyn crate::Observer>) {
        self.0.report_to(observer);
    }

    fn unacknowledged(&self, node: NodeId) {
        let _ = self.0.nodes().with(node, |node| node.size.unacknowledged());
    }

    async fn lookup(&self, caller: Caller, at: Place<'_>) -> Result<Attributes> {
        let at = Name::from(at);
        let found = self.ask(caller, move |walk| walk.lookup(&at)).await;
        self.0.retries.looked_up(caller, found.as_ref().ok().map(|it| it.node));
        ahead::advance(&self.0);
        found
    }

    fn forget(&self, node: NodeId, references: u64) {
        self.0.nodes().table().forget(node, references);
    }

    async fn attributes(&self, caller: Caller, node: NodeId) -> Result<Attributes> {
        if let Some(attributes) = self.0.as_just_opened(node) {
            return Ok(attributes);
        }
        self.ask(caller, move |walk| walk.current_attributes(node)).await
    }

    async fn set_attributes(&self, caller: Caller, node: NodeId, file: Option<&dyn File>, changes: AttributeChanges) -> Result<Attributes> {
        let file = file.and_then(|file| (file as &dyn Any).downcast_ref::<OpenFile>());
        let file = file.and_then(OpenFile::writable_descriptor);
        self.change(caller, move |walk| walk.set_attributes(caller, node, file, changes)).await
    }

    async fn access(&self, caller: Caller, node: NodeId, mask: Access) -> Result<()> {
        self.ask(caller, move |walk| {
            let file = walk.reach(node)?;
            rustix::fs::access(path_to(&file), mask)
        }).await
    }

    async fn read_link(&self, caller: Caller, node: NodeId) -> Result<OsString> {
        self.ask(caller, move |walk| walk.read_link(node)).await
    }

    async fn create(&self, caller: Caller, at: Place<'_>, new: NewNode<'_>, permissions: u16) -> Result<Attributes> {
        let (at, new) = (Name::from(at), OwnedNewNode::from(new));
        self.change(caller, move |walk| walk.create(&at, new, mode(permissions))).await
    }

    async fn create_and_open(&self, caller: Caller, at: Place<'_>, permissions: u16, flags: OFlags) -> Result<Opened> {
        let at = Name::from(at);
        self.run(caller, move |walk, rights| {
            rights.may_change()?;
            let _changing = walk.changes.begin();
            walk.create_and_open(rights, &at, mode(permissions), flags)
        }).await
    }

    async fn link(&self, caller: Caller, node: NodeId, at: Place<'_>) -> Result<Attributes> {
        let at = Name::from(at);
        self.change(caller, move |walk| walk.link(node, &at)).await
    }

    async fn unlink(&self, caller: Caller, at: Place<'_>) -> Result<Option<FileId>> {
        let at = Name::from(at);
        self.change(caller, move |walk| walk.unlink(&at)).await
    }

    async fn remove_directory(&self, caller: Caller, at: Place<'_>) -> Result<()> {
        let at = Name::from(at);
        self.change(caller, move |walk| walk.remove_directory(&at)).await
    }

    async fn rename(&self, caller: Caller, from: Place<'_>, to: Place<'_>, flags: RenameFlags) -> Result<Option<FileId>> {
        let (from, to) = (Name::from(from), Name::from(to));
        self.change(caller, move |walk| walk.rename(&from, &to, flags)).await
    }

    async fn open(&self, caller: Caller, node: NodeId, flags: OFlags) -> Result<Opened> {
        self.run(caller, move |walk, rights| walk.open(caller, rights, node, flags)).await
    }

    async fn open_directory(&self, caller: Caller, node: NodeId) -> Result<Arc<dyn Directory>> {
        Ok(Arc::new(OpenDirectory::open(self.0.clone(), caller, node).await?))
    }

    async fn space(&self) -> Result<Space> {
        let source = self.0.clone();
        self.0.workers.run(move || Walk::begin(source).space()).await
    }

    async fn xattr(&self, caller: Caller, node: NodeId, name: &OsStr) -> Result<Vec<u8>> {
        let name = name.to_owned();
        self.ask(caller, move |walk| walk.xattr(node, &name)).await
    }

    async fn xattr_names(&self, caller: Caller, node: NodeId) -> Result<Vec<OsString>> {
        self.ask(caller, move |walk| walk.xattr_names(node)).await
    }

    async fn set_xattr(&self, caller: Caller, node: NodeId, name: &OsStr, value: &[u8], flags: XattrFlags) -> Result<()> {
        let (name, value) = (name.to_owned(), value.to_vec());
        let set = move |path| rustix::fs::setxattr(path, name, &value, flags);
        self.change(caller, move |walk| walk.change_xattr(node, set)).await
    }

    async fn remove_xattr(&self, caller: Caller, node: NodeId, name: &OsStr) -> Result<()> {
        let name = name.to_owned();
        let remove = move |path| rustix::fs::removexattr(path, name);
        self.change(caller, move |walk| walk.change_xattr(node, remove)).await
    }

    async fn sync_all(&self, _: Caller) -> Result<()> {
        super::unsynced::sync_all(&self.0).await
    }

    /// Every change has reached the directory already, and is as durable as that makes it. Calls
    /// that hang there are not waited for.
    async fn close(&self) -> std::result::Result<(), crate::CloseError> {
        Ok(())
    }
}
