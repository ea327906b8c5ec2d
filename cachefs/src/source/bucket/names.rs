//! Finding, making, removing and renaming names. The kernel lets only one change at a time into a
//! directory, and has looked up each name that it passes.

use std::sync::Arc;

use object_store::path::Path;

use super::file::{FileNode, Standing};
use super::nodes::Node;
use super::posix::Posix;
use super::{Bucket, errno};
use crate::objects::s3::LARGEST_COPY;
use crate::objects::store::Stored;
use crate::objects::{LONGEST_KEY, ObjectError, path_of};
use crate::source::{
    Attributes, Content, Errno, FileId, Kind, NodeId, Place, Result, Version, fingerprint,
    random_id,
};

pub(super) const LONGEST_NAME: usize = 255;

/// Whether one part of a key can be the name of a file.
pub(super) fn check_name(name: &str) -> Result<()> {
    if name.len() > LONGEST_NAME {
        return Err(Errno::NAMETOOLONG);
    }
    path_of(name).map(drop).map_err(|_| Errno::INVAL)
}

/// The key of the directory that `path` names.
fn as_directory(path: &Path) -> String {
    format!("{path}/")
}

pub(super) fn describe(id: NodeId, node: Node) -> Attributes {
    let nothing = Content {
        file: FileId(0),
        version: Version(0),
        size: 0,
    };
    match node {
        Node::File(file) => file.attributes(),
        Node::Directory(posix) => posix.attributes(id, Kind::Directory, nothing),
    }
}

impl Bucket {
    pub(super) fn path(&self, at: Place<'_>) -> Result<Path> {
        let name = at.name.to_str().ok_or(Errno::ILSEQ)?;
        check_name(name)?;
        let key = self.nodes.lock().key_of_directory(at.parent)? + name;
        if key.len() > LONGEST_KEY {
            return Err(Errno::NAMETOOLONG);
        }
        path_of(&key).map_err(|_| Errno::INVAL)
    }

    /// Gives the kernel a reference to what is at `path`. A directory hides a file of its name.
    pub(super) async fn find(&self, path: &Path) -> Result<Attributes> {
        let directory = as_directory(path);
        loop {
            let known = self.nodes.lock().file_at(path.as_ref());
            let unchanging = known.as_ref().and_then(|node| node.draft.try_read().ok());
            if let Some(node) = &known
                && (unchanging.is_none() || node.state.lock().unsaved)
            {
                if self.nodes.lock().refer(node.id) {
                    return Ok(node.attributes());
                }
                continue;
            }
            // An earlier answer may predate a change of ours, so it can confirm a file, not alter it.
            let agrees = |found: &Stored| {
                known.iter().all(|node| {
                    let state = node.state.lock();
                    state.stored.as_ref().is_some_and(|old| old.is(found))
                        && state.posix == Posix::of(found, self.mounted)
                })
            };
            let found = match self.foreseen(path).await.filter(agrees) {
                Some(stored) => Found::File(stored),
                None => self.ask(path, &directory).await?,
            };
            let is_at = |node: &&Arc<FileNode>| {
                let state = node.state.lock();
                state.standing == Standing::Named && state.path == *path
            };
            let stored = match found {
                Found::Directory => {
                    let mut nodes = self.nodes.lock();
                    nodes.hide(path.as_ref());
                    let (id, node) = nodes.refer_to_directory(&directory, self.mounted);
                    return Ok(describe(id, node));
                }
                Found::File(stored) => Some(stored),
                Found::Nothing => None,
            };
            self.nodes.lock().hide(&directory);
            if let Some(node) = known.as_ref().filter(is_at) {
                self.confirm(node, stored.as_ref());
            }
            let stored = stored.ok_or(Errno::NOENT)?;
            return Ok(self.refer_to_file(path, stored).attributes());
        }
    }

    async fn ask(&self, path: &Path, directory: &str) -> Result<Found> {
        let is_local = || self.nodes.lock().local(directory).next().is_some();
        let is_listed = async {
            let holds = self.nodes.lock().holds();
            let fits = directory.len() <= LONGEST_KEY;
            let listed = fits && !self.s3.list(directory, None, 1).await?.keys.is_empty();
            if listed {
                self.nodes.lock().release_directory(directory, holds);
            }
            Ok::<_, ObjectError>(listed)
        };
        if is_local() {
            // Unsaved files must stay within reach while the server is away.
            if self.nodes.lock().local(directory).eq([directory]) {
                let _ = is_listed.await;
            }
            return Ok(Found::Directory);
        }
        // Both questions go at once, and the first failure or directory ends them.
        let is_not_directory = async {
            match is_listed.await {
                Ok(false) if !is_local() => Ok(()),
                Ok(_) => Err(Ok(Found::Directory)),
                Err(error) => Err(Err(errno(error))),
            }
        };
        let head = async { Ok(self.s3.store.head(path).await) };
        match tokio::try_join!(is_not_directory, head) {
            Err(ended) => ended,
            Ok(((), Ok(stored))) => Ok(stored.map_or(Found::Nothing, Found::File)),
            // Some servers fail to describe a key that they do not have.
            Ok(((), Err(error))) => match self.s3.list(path.as_ref(), None, 1).await {
                Ok(page) if !page.keys.iter().any(|key| key == path.as_ref()) => Ok(Found::Nothing),
                _ => Err(errno(error)),
            },
        }
    }

    /// The id follows from the version, so that a disk cache finds its blocks after a restart.
    fn refer_to_file(&self, path: &Path, stored: Stored) -> Arc<FileNode> {
        let parts = [path.as_ref(), stored.tag()].map(str::as_bytes);
        let wanted = FileId(fingerprint(&[
            parts[0],
            parts[1],
            &stored.size.to_le_bytes(),
        ]));
        let posix = Posix::of(&stored, self.mounted);
        let mut nodes = self.nodes.lock();
        match nodes.file_at(path.as_ref()) {
            Some(node) if nodes.refer(node.id) => node,
            _ => nodes.add_file(path.as_ref(), wanted, |id, file| {
                FileNode::new(id, file, path.clone(), Some(stored), posix)
            }),
        }
    }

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
            FileNode::new(id, file, path.clone(), None, posix)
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
            self.s3.store.delete(path, None).await.map_err(errno)?;
        }
        self.foresight.lock().discard(path.as_ref());
        self.nodes.lock().remove(path.as_ref());
        self.unlinked(&node, &mut draft);
        Ok(Some(node.file))
    }

    pub(super) async fn remove_empty_directory(&self, path: &Path) -> Result<()> {
        let key = as_directory(path);
        if !self.is_empty(&key).await? {
            return Err(Errno::NOTEMPTY);
        }
        self.s3.remove_marker(&key).await.map_err(errno)?;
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
        if !may_replace && self.s3.store.head(to).await.map_err(errno)?.is_some() {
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
        let mut metadata = old.attributes.clone();
        node.state.lock().posix.record_in(&mut metadata);
        let copy = self.s3.copy(from, old, to, metadata).await.map_err(errno)?;
        match self.s3.store.delete(from, Some(old)).await {
            // Someone has stored a new object under the old name, and that stays.
            Ok(()) | Err(ObjectError::Replaced { .. }) => {}
            Err(error) => return Err(errno(error)),
        }

        let mut state = node.state.lock();
        (state.path, state.stored) = (to.clone(), Some(copy));
        drop(state);
        for key in [from, to] {
            self.foresight.lock().discard(key.as_ref());
        }
        self.nodes.lock().rename(from.as_ref(), to.as_ref());
        Ok(replaced.map(|(target, mut draft)| {
            self.unlinked(target, &mut draft);
            target.file
        }))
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
        self.s3.remove_marker(&from).await.map_err(errno)?;
        let mut nodes = self.nodes.lock();
        nodes.rename(&from, &to);
        nodes.hold_directory(&to);
        Ok(())
    }
}

enum Found {
    Directory,
    File(Stored),
    Nothing,
}
