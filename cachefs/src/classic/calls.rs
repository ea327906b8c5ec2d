//! Passes calls on to the directory, except those that would change it or show the log.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use jbod_source::{
    AttributeChanges, Attributes, Behaviour, Call, Caller, Directory, Entry, Errno, File, FileId,
    Kind, NewNode, NodeId, OFlags, Observer, Opened, Place, RenameFlags, Result, Source, Space,
};
use rustix::fs::Access;

use super::Classic;
use super::log::LOG_NAME;

/// The root's listing without the log.
struct Root(Arc<dyn Directory>);

/// Fails for the log, which does not exist here.
fn visible(at: Place<'_>) -> Result<Place<'_>> {
    let is_log = at.parent == NodeId::ROOT && at.name == LOG_NAME;
    (!is_log).then_some(at).ok_or(Errno::NOENT)
}

fn read_only<T>(at: Place<'_>) -> Result<T> {
    visible(at).and(Err(Errno::ROFS))
}

impl Classic {
    fn path(&self, at: Place<'_>) -> Option<PathBuf> {
        Some(self.directory.path_of(at.parent)?.join(at.name))
    }

    fn drop_blocks(&self, files: impl IntoIterator<Item = FileId>) {
        if let Some(cache) = self.cache.get() {
            files.into_iter().for_each(|file| cache.drop_blocks(file));
        }
    }

    async fn file_at(&self, caller: Caller, at: Place<'_>) -> Option<FileId> {
        let found = self.directory.lookup(caller, at).await.ok()?;
        self.directory.forget(found.node, 1);
        (found.kind == Kind::RegularFile).then_some(found.content.file)
    }
}

// One line a signature keeps this a table of calls.
#[rustfmt::skip]
#[async_trait]
impl Source for Classic {
    fn behaviour(&self) -> Behaviour {
        Behaviour { literal: true, ..self.directory.behaviour() }
    }

    fn report_to(&self, observer: Arc<dyn Observer>) {
        self.directory.report_to(observer);
    }

    fn called(&self, call: Call) {
        self.log.call(call);
    }

    async fn lookup(&self, caller: Caller, at: Place<'_>) -> Result<Attributes> {
        self.directory.lookup(caller, visible(at)?).await
    }

    fn forget(&self, node: NodeId, references: u64) {
        self.directory.forget(node, references);
    }

    async fn attributes(&self, caller: Caller, node: NodeId) -> Result<Attributes> {
        self.directory.attributes(caller, node).await
    }

    async fn set_attributes(&self, _: Caller, _: NodeId, _: Option<&dyn File>, changes: AttributeChanges) -> Result<Attributes> {
        // `O_TRUNC` arrives like this, and is a way of opening for writing.
        Err(changes.size.map_or(Errno::ROFS, |_| Errno::ACCESS))
    }

    async fn access(&self, caller: Caller, node: NodeId, mask: Access) -> Result<()> {
        self.directory.access(caller, node, mask).await
    }

    async fn read_link(&self, caller: Caller, node: NodeId) -> Result<OsString> {
        self.directory.read_link(caller, node).await
    }

    async fn create(&self, _: Caller, at: Place<'_>, _: NewNode<'_>, _: u16) -> Result<Attributes> {
        read_only(at)
    }

    async fn create_and_open(&self, _: Caller, at: Place<'_>, _: u16, _: OFlags) -> Result<Opened> {
        visible(at).and(Err(Errno::ACCESS))
    }

    async fn link(&self, _: Caller, _: NodeId, at: Place<'_>) -> Result<Attributes> {
        read_only(at)
    }

    async fn unlink(&self, _: Caller, at: Place<'_>) -> Result<Option<FileId>> {
        read_only(at)
    }

    async fn remove_directory(&self, _: Caller, at: Place<'_>) -> Result<()> {
        read_only(at)
    }

    async fn rename(&self, caller: Caller, from: Place<'_>, to: Place<'_>, flags: RenameFlags) -> Result<Option<FileId>> {
        let (from, to) = (visible(from)?, visible(to)?);
        let exchange = flags.contains(RenameFlags::EXCHANGE);
        let replaced = self.file_at(caller, to).await.filter(|_| !exchange);
        let gone = self.directory.rename(caller, from, to, flags).await?;
        let paths = self.path(from).zip(self.path(to));
        let displaced = paths.map(|(from, to)| self.paths.lock().rename(&from, &to, exchange));
        self.drop_blocks(displaced.into_iter().flatten().chain(replaced));
        Ok(gone)
    }

    async fn open(&self, caller: Caller, node: NodeId, flags: OFlags) -> Result<Opened> {
        if flags.intersects(OFlags::RWMODE) {
            return Err(Errno::ACCESS);
        }
        let opened = self.directory.open(caller, node, OFlags::RDONLY).await?;
        if let Some((path, cache)) = self.directory.path_of(node).zip(self.cache.get()) {
            let mut paths = self.paths.lock();
            paths.sweep(|file| cache.knows(file));
            // Someone may have put this file in the place of another, past the mount.
            self.drop_blocks(paths.set(opened.attributes.content.file, path));
        }
        Ok(opened)
    }

    async fn open_directory(&self, caller: Caller, node: NodeId) -> Result<Arc<dyn Directory>> {
        let directory = self.directory.open_directory(caller, node).await?;
        Ok(if node == NodeId::ROOT { Arc::new(Root(directory)) } else { directory })
    }

    async fn space(&self) -> Result<Space> {
        self.directory.space().await
    }

    async fn ioctl(&self) -> Result<()> {
        let paths = self.paths.lock();
        let blocks = self.cache.get().into_iter().flat_map(|cache| cache.dump());
        self.log.blocks(blocks.filter_map(|(file, number, count)| Some((paths.of(file)?, number, count))))
    }

    async fn close(&self) -> std::result::Result<(), jbod_source::CloseError> {
        self.directory.close().await
    }
}

#[async_trait]
impl Directory for Root {
    async fn read(&self, cookie: u64, limit: usize) -> Result<Vec<Entry>> {
        let mut entries = self.0.read(cookie, limit).await?;
        match &entries[..] {
            // No entries would mean the end.
            [only] if only.name == LOG_NAME => return self.0.read(only.next, limit).await,
            _ => entries.retain(|entry| entry.name != LOG_NAME),
        }
        Ok(entries)
    }

    async fn sync(&self) -> Result<()> {
        self.0.sync().await
    }
}
