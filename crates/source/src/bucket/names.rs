//! Making, removing and renaming names. The kernel lets only one change at a time into a
//! directory, and has looked up each name that it passes.

use std::sync::Arc;

use jbod_s3::payload::Replacing;
use jbod_s3::properties::Properties;
use jbod_s3::s3::LARGEST_COPY;
use jbod_s3::stored::Stored;
use jbod_s3::{LONGEST_KEY, ObjectError};
use object_store::path::Path;

use super::file::FileNode;
use super::lookup::{as_directory, describe};
use super::nodes::Node;
use super::posix::Posix;
use super::{Bucket, errno};
use crate::{Attributes, Errno, FileId, Result, random_id};

impl Bucket {
    /// The bucket hears of it with its first upload.
    pub(super) fn create_file(&self, path: &Path, posix: Posix) -> Result<Arc<FileNode>> {
        let old = self.nodes.lock().file_at(path.as_ref());
        if let Some(old) = old {
            if old.state.lock().unsaved {
                return Err(Errno::EXIST);
            }
            self.disown(&old);
        }
        let mut nodes = self.nodes.lock();
        let node = nodes.add_file(path.as_ref(), FileId(random_id()), |id, file| {
            FileNode::new(self, id, file, path.clone(), None, posix)
        });
        nodes.set_unsaved(node.id, true);
        Ok(node)
    }

    pub(super) async fn create_directory(&self, path: &Path, posix: Posix) -> Result<Attributes> {
        let key = self.add_marker(path).await?;
        let mut nodes = self.nodes.lock();
        let (id, _) = nodes.refer_to_directory(&key, posix);
        nodes.set_directory(id, posix);
        nodes.hold_directory(&key);
        Ok(describe(id, Node::Directory(posix)))
    }

    async fn add_marker(&self, path: &Path) -> Result<String> {
        let key = as_directory(path);
        if key.len() > LONGEST_KEY {
            return Err(Errno::NAMETOOLONG);
        }
        self.s3.add_marker(&key).await.map_err(errno)?;
        Ok(key)
    }

    pub(super) async fn remove_file(&self, path: &Path) -> Result<Option<FileId>> {
        let node = self.nodes.lock().file_at(path.as_ref());
        // It has been replaced since the kernel's look-up, which the kernel now repeats.
        let node = node.ok_or(Errno::STALE)?;
        let mut draft = node.draft.write().await;
        self.preserve(&node, &mut draft).await;
        let never_sent = {
            let state = node.state.lock();
            state.stored.is_none() && state.mark.is_none()
        };
        if !never_sent {
            let seen = self
                .base(&node)
                .version
                .filter(|_| self.has_lasting_versions);
            let deleted = self.s3.delete(path.as_ref(), seen.as_ref()).await;
            deleted.map_err(errno)?;
        }
        self.stat_ahead.lock().discard(path.as_ref());
        self.nodes.lock().remove(path.as_ref());
        self.unlinked(&node, &mut draft);
        Ok(Some(node.file))
    }

    pub(super) async fn remove_empty_directory(&self, path: &Path) -> Result<()> {
        let key = as_directory(path);
        if !self.is_empty(&key).await? {
            return Err(Errno::NOTEMPTY);
        }
        self.s3.delete(&key, None).await.map_err(errno)?;
        self.nodes.lock().remove(&key);
        Ok(())
    }

    async fn is_empty(&self, directory: &str) -> Result<bool> {
        if self
            .nodes
            .lock()
            .local(directory)
            .any(|key| key != directory)
        {
            return Ok(false);
        }
        let page = self.s3.list(directory, None, 2).await.map_err(errno)?;
        let mut keys = page.keys;
        if let (Some(next), true) = (&page.next, keys == [directory]) {
            keys = self
                .s3
                .list(directory, Some(next), 1)
                .await
                .map_err(errno)?
                .keys;
        }
        Ok(keys.iter().all(|key| key == directory))
    }

    /// A copy and then a deletion, so a failure between them leaves both names and loses nothing.
    pub(super) async fn rename_file(
        &self,
        node: &FileNode,
        to: &Path,
        may_replace: bool,
    ) -> Result<Option<FileId>> {
        let mut draft = node.draft.write().await;
        if node.content().size > LARGEST_COPY {
            return Err(Errno::XDEV);
        }
        self.save_locked(node, &mut draft).await.map_err(errno)?;
        if !may_replace && self.store.head(to).await.map_err(errno)?.is_some() {
            return Err(Errno::EXIST);
        }
        let target = self.nodes.lock().file_at(to.as_ref());
        let mut replaced = None;
        if let Some(target) = target.as_deref().filter(|target| target.id != node.id) {
            let mut draft = target.draft.write().await;
            self.preserve(target, &mut draft).await;
            replaced = Some((target, draft));
        }

        let base = self.base(node);
        let (from, old) = (&base.path, base.version.as_ref().ok_or(Errno::STALE)?);
        let properties = self.renamed_properties(node, from, old, to, replaced.is_some());
        let properties = properties.await.map_err(errno)?;
        let theirs = replaced
            .as_ref()
            .and_then(|it| it.0.state.lock().stored.clone());
        let replacing = match self.has_lasting_versions {
            true => Replacing::Only(theirs.as_ref()),
            false => Replacing::Anything,
        };
        let copy = self
            .s3
            .copy(from, old, to, properties, replacing)
            .await
            .map_err(errno)?;
        match self.s3.delete(from.as_ref(), Some(old)).await {
            // Someone has stored a new object under the old name, and that stays.
            Ok(()) | Err(ObjectError::Replaced { .. }) => {}
            Err(error) => return Err(errno(error)),
        }

        let mut state = node.state.lock();
        (state.path, state.stored) = (to.clone(), Some(copy));
        state.is_made_here &= replaced.is_none();
        drop(state);
        for key in [from, to] {
            self.stat_ahead.lock().discard(key.as_ref());
        }
        self.nodes.lock().rename(from.as_ref(), to.as_ref());
        Ok(replaced.map(|(target, mut draft)| {
            self.unlinked(target, &mut draft);
            target.file
        }))
    }

    /// An object keeps its own. A file that was made here has none but defaults, and is most likely
    /// the new content of what it replaces. Programs that save so copy the mode, so a stricter one
    /// means that the file is not for the same readers.
    async fn renamed_properties(
        &self,
        node: &FileNode,
        from: &Path,
        version: &Stored,
        to: &Path,
        replaces: bool,
    ) -> jbod_s3::Result<Properties> {
        let mut properties = self.store.properties(from, version).await?.without_mark();
        let posix = node.state.lock().posix;
        if node.state.lock().is_made_here {
            let replaced = match replaces {
                true => self.s3.describe(to).await?,
                false => None,
            };
            let replaced = replaced.map(|old| {
                match posix.is_more_private_than(Posix::of(&old, self.mounted)) {
                    true => old.properties.without_acl(),
                    false => old.properties,
                }
            });
            properties = properties.saved_as(from.as_ref(), to.as_ref(), replaced);
        }
        posix.record_in(&mut properties);
        Ok(properties)
    }

    /// Moving many keys cannot be made safe, so `EXDEV` has `mv` copy them, and report what fails.
    pub(super) async fn rename_directory(&self, from: &Path, to: &Path) -> Result<()> {
        let from = as_directory(from);
        if !self.is_empty(&as_directory(to)).await? {
            return Err(Errno::NOTEMPTY);
        }
        if !self.is_empty(&from).await? {
            return Err(Errno::XDEV);
        }
        let to = self.add_marker(to).await?;
        self.s3.delete(&from, None).await.map_err(errno)?;
        let mut nodes = self.nodes.lock();
        nodes.rename(&from, &to);
        nodes.hold_directory(&to);
        Ok(())
    }
}
