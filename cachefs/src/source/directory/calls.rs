//! The calls of a source, each handed to a worker that has taken on the caller's rights.

use std::any::Any;
use std::ffi::{OsStr, OsString};
use std::sync::Arc;

use async_trait::async_trait;
use rustix::fs::{Access, Mode};

use super::file::OpenFile;
use super::listing::OpenDirectory;
use super::names::Blueprint;
use super::nodes::Name;
use super::walk::path_to;
use super::workers::Rights;
use super::{DirectorySource, Shared};
use crate::file_cache::FileCache;
use crate::source::{
    AttributeChanges, Attributes, Behaviour, Caller, Directory, File, FileId, NewNode, NodeId,
    OFlags, Opened, Place, RenameFlags, Result, Source, Space, XattrFlags,
};

impl DirectorySource {
    async fn run<T: Send + 'static>(
        &self,
        caller: Caller,
        work: impl FnOnce(&Arc<Shared>, Rights) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let shared = self.0.clone();
        let running = self.0.workers.run(move || {
            let rights = shared.workers.rights(caller);
            let _acting = shared.workers.act(&rights)?;
            work(&shared, rights)
        });
        running.await
    }

    async fn change<T: Send + 'static>(
        &self,
        caller: Caller,
        work: impl FnOnce(&Shared) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.run(caller, |shared, rights| {
            rights.may_change().and_then(|()| work(shared))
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

    fn connect(&self, cache: &Arc<FileCache>) {
        if let Some(names) = cache.names() {
            self.0.aliases.lock().keep_in(names);
        }
        let _ = self.0.cache.set(cache.clone());
    }

    async fn lookup(&self, caller: Caller, at: Place<'_>) -> Result<Attributes> {
        let at = Name::from(at);
        let found = self.run(caller, move |shared, _| shared.lookup(&at)).await;
        self.0.retries.looked_up(caller, found.as_ref().ok().map(|it| it.node));
        found
    }

    fn forget(&self, node: NodeId, references: u64) {
        self.0.nodes.table().forget(node, references);
    }

    async fn attributes(&self, caller: Caller, node: NodeId) -> Result<Attributes> {
        self.run(caller, move |shared, _| shared.current_attributes(node)).await
    }

    async fn set_attributes(&self, caller: Caller, node: NodeId, file: Option<&dyn File>, changes: AttributeChanges) -> Result<Attributes> {
        let file = file.and_then(|file| (file as &dyn Any).downcast_ref::<OpenFile>());
        let file = file.and_then(OpenFile::writable_descriptor);
        self.change(caller, move |shared| shared.set_attributes(caller, node, file, changes)).await
    }

    async fn access(&self, caller: Caller, node: NodeId, mask: Access) -> Result<()> {
        self.run(caller, move |shared, _| {
            let file = shared.reach(node)?;
            rustix::fs::access(path_to(&file), mask)
        }).await
    }

    async fn read_link(&self, caller: Caller, node: NodeId) -> Result<OsString> {
        self.run(caller, move |shared, _| shared.read_link(node)).await
    }

    async fn create(&self, caller: Caller, at: Place<'_>, new: NewNode<'_>, permissions: u16) -> Result<Attributes> {
        let (at, new) = (Name::from(at), Blueprint::from(new));
        self.change(caller, move |shared| shared.create(&at, new, mode(permissions))).await
    }

    async fn create_and_open(&self, caller: Caller, at: Place<'_>, permissions: u16, flags: OFlags) -> Result<Opened> {
        let at = Name::from(at);
        self.run(caller, move |shared, rights| {
            rights.may_change()?;
            shared.create_and_open(rights, &at, mode(permissions), flags)
        }).await
    }

    async fn link(&self, caller: Caller, node: NodeId, at: Place<'_>) -> Result<Attributes> {
        let at = Name::from(at);
        self.change(caller, move |shared| shared.link(node, &at)).await
    }

    async fn unlink(&self, caller: Caller, at: Place<'_>) -> Result<Option<FileId>> {
        let at = Name::from(at);
        self.change(caller, move |shared| shared.unlink(&at)).await
    }

    async fn remove_directory(&self, caller: Caller, at: Place<'_>) -> Result<()> {
        let at = Name::from(at);
        self.change(caller, move |shared| shared.remove_directory(&at)).await
    }

    async fn rename(&self, caller: Caller, from: Place<'_>, to: Place<'_>, flags: RenameFlags) -> Result<Option<FileId>> {
        let (from, to) = (Name::from(from), Name::from(to));
        self.change(caller, move |shared| shared.rename(&from, &to, flags)).await
    }

    async fn open(&self, caller: Caller, node: NodeId, flags: OFlags) -> Result<Opened> {
        self.run(caller, move |shared, rights| shared.open(caller, rights, node, flags)).await
    }

    async fn open_directory(&self, caller: Caller, node: NodeId) -> Result<Arc<dyn Directory>> {
        Ok(Arc::new(OpenDirectory::open(self.0.clone(), caller, node).await?))
    }

    async fn space(&self) -> Result<Space> {
        let shared = self.0.clone();
        self.0.workers.run(move || shared.space()).await
    }

    async fn xattr(&self, caller: Caller, node: NodeId, name: &OsStr) -> Result<Vec<u8>> {
        let name = name.to_owned();
        self.run(caller, move |shared, _| shared.xattr(node, &name)).await
    }

    async fn xattr_names(&self, caller: Caller, node: NodeId) -> Result<Vec<OsString>> {
        self.run(caller, move |shared, _| shared.xattr_names(node)).await
    }

    async fn set_xattr(&self, caller: Caller, node: NodeId, name: &OsStr, value: &[u8], flags: XattrFlags) -> Result<()> {
        let (name, value) = (name.to_owned(), value.to_vec());
        let set = move |path| rustix::fs::setxattr(path, name, &value, flags);
        self.change(caller, move |shared| shared.change_xattr(node, set)).await
    }

    async fn remove_xattr(&self, caller: Caller, node: NodeId, name: &OsStr) -> Result<()> {
        let name = name.to_owned();
        let remove = move |path| rustix::fs::removexattr(path, name);
        self.change(caller, move |shared| shared.change_xattr(node, remove)).await
    }

    /// Every change has reached the directory already, and is as durable as that makes it.
    async fn close(&self) -> crate::Result<()> {
        Ok(())
    }
}
