//! What each call of the kernel means for a bucket, and the errno of those that mean nothing.

use std::any::Any;
use std::ffi::OsString;
use std::sync::Arc;

use async_trait::async_trait;

use super::handle::Handle;
use super::listing::OpenDirectory;
use super::lookup::{LONGEST_NAME, describe};
use super::nodes::Node;
use super::posix::Posix;
use super::{Bucket, errno};
use crate::{
    AttributeChanges, Attributes, Behaviour, Caller, Directory, Errno, File, FileId, NewNode,
    NodeId, OFlags, Opened, Place, RenameFlags, Result, Source, Space, WholeFile,
};

/// A bucket has no size. This is a pebibyte, so that nobody refuses to write for lack of room.
const ENDLESS: u64 = 1 << 38;

#[async_trait]
impl Source for Arc<Bucket> {
    fn behaviour(&self) -> Behaviour {
        self.behaviour
    }

    async fn lookup(&self, _: Caller, at: Place<'_>) -> Result<Attributes> {
        match self.path(at) {
            Ok(path) => self.find(&path).await,
            Err(Errno::ILSEQ | Errno::INVAL) => Err(Errno::NOENT),
            Err(errno) => Err(errno),
        }
    }

    fn forget(&self, node: NodeId, references: u64) {
        self.nodes.lock().forget(node, references);
    }

    /// A path has been looked up within the time to live, and an open file keeps its version.
    async fn attributes(&self, _: Caller, id: NodeId) -> Result<Attributes> {
        let node = self.nodes.lock().get(id)?;
        Ok(describe(id, node))
    }

    async fn set_attributes(
        &self,
        caller: Caller,
        id: NodeId,
        file: Option<&dyn File>,
        changes: AttributeChanges,
    ) -> Result<Attributes> {
        let node = self.nodes.lock().get(id)?;
        match node {
            Node::Directory(posix) => self.nodes.lock().set_directory(id, posix.with(changes)),
            Node::File(node) => {
                let handle = file.and_then(|file| (file as &dyn Any).downcast_ref::<Handle>());
                let writing = match handle {
                    Some(handle) => handle.writable && changes.size.is_some(),
                    // `O_TRUNC` comes without its file, and must not empty the object yet.
                    None => changes.size == Some(0) && node.state.lock().writers > 0,
                };
                self.change(&node, changes, writing).await?;
                self.upload_in_background(&node);
            }
        }
        self.attributes(caller, id).await
    }

    async fn read_link(&self, _: Caller, _: NodeId) -> Result<OsString> {
        Err(Errno::INVAL)
    }

    async fn create(
        &self,
        caller: Caller,
        at: Place<'_>,
        new: NewNode<'_>,
        permissions: u16,
    ) -> Result<Attributes> {
        let (path, posix) = (self.path(at)?, Posix::new(caller, permissions));
        match new {
            NewNode::Directory => self.create_directory(&path, posix).await,
            NewNode::File => {
                let node = self.create_file(&path, posix)?;
                let mut draft = node.draft.write().await;
                if let Err(error) = self.save_locked(&node, &mut draft).await {
                    self.unlinked(&node, &mut draft);
                    self.forget(node.id, 1);
                    return Err(errno(error));
                }
                Ok(node.attributes())
            }
            _ => Err(Errno::PERM),
        }
    }

    async fn create_and_open(
        &self,
        caller: Caller,
        at: Place<'_>,
        permissions: u16,
        flags: OFlags,
    ) -> Result<Opened> {
        let node = self.create_file(&self.path(at)?, Posix::new(caller, permissions))?;
        // Creating is a change, even through a descriptor that cannot write.
        self.open_file(node, flags | OFlags::RDWR).await
    }

    fn puts_whole_files(&self) -> bool {
        self.has_lasting_versions
    }

    async fn put(&self, _: Caller, at: Place<'_>, file: WholeFile) -> Result<Attributes> {
        self.put_file(&self.path(at)?, file).await
    }

    async fn link(&self, _: Caller, _: NodeId, _: Place<'_>) -> Result<Attributes> {
        Err(Errno::PERM)
    }

    async fn unlink(&self, _: Caller, at: Place<'_>) -> Result<Option<FileId>> {
        self.remove_file(&self.path(at)?).await
    }

    async fn remove_directory(&self, _: Caller, at: Place<'_>) -> Result<()> {
        self.remove_empty_directory(&self.path(at)?).await
    }

    async fn rename(
        &self,
        _: Caller,
        from: Place<'_>,
        to: Place<'_>,
        flags: RenameFlags,
    ) -> Result<Option<FileId>> {
        if !(flags - RenameFlags::NOREPLACE).is_empty() {
            return Err(Errno::INVAL);
        }
        let (from, to) = (self.path(from)?, self.path(to)?);
        let (file, is_directory) = {
            let nodes = self.nodes.lock();
            (nodes.file_at(from.as_ref()), nodes.has(&format!("{from}/")))
        };
        match (file, is_directory) {
            (Some(file), _) => self.rename_file(&file, &to, flags.is_empty()).await,
            (None, true) => self.rename_directory(&from, &to).await.map(|()| None),
            (None, false) => Err(Errno::STALE),
        }
    }

    async fn open(&self, _: Caller, id: NodeId, flags: OFlags) -> Result<Opened> {
        let node = self.nodes.lock().get(id)?;
        match node {
            Node::File(node) => self.open_file(node, flags).await,
            Node::Directory(_) => Err(Errno::ISDIR),
        }
    }

    async fn open_directory(&self, _: Caller, id: NodeId) -> Result<Arc<dyn Directory>> {
        let key = self.nodes.lock().key_of_directory(id)?;
        Ok(Arc::new(OpenDirectory::new(self.clone(), key)))
    }

    async fn space(&self) -> Result<Space> {
        Ok(Space {
            block_size: 4096,
            blocks: ENDLESS,
            free_blocks: ENDLESS,
            available_blocks: ENDLESS,
            files: ENDLESS,
            free_files: ENDLESS,
            longest_name: LONGEST_NAME as u32,
        })
    }

    async fn sync_all(&self, _: Caller) -> Result<()> {
        self.save_all().await.map_err(errno)
    }

    async fn close(&self) -> std::result::Result<(), crate::CloseError> {
        Ok(self.shut_down().await?)
    }
}
