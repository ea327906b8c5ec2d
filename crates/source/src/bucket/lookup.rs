//! Turns a name into a key, and finds what the bucket has there.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use jbod_s3::stored::Stored;
use jbod_s3::{LONGEST_KEY, ObjectError, path_of};
use object_store::path::Path;
use tokio::time::timeout;

use super::file::{FileNode, NameState};
use super::nodes::Node;
use super::posix::Posix;
use super::{Bucket, errno};
use crate::{
    Attributes, Content, Errno, FileId, Kind, NodeId, Place, Result, Version, fingerprint,
};

pub(super) const LONGEST_NAME: usize = 255;
/// How long a look-up waits for an answer that it may be able to do without.
const OPTIONAL_ANSWER_TIMEOUT: Duration = Duration::from_secs(1);

/// Whether one part of a key can be the name of a file.
pub(super) fn check_name(name: &str) -> Result<()> {
    if name.len() > LONGEST_NAME {
        return Err(Errno::NAMETOOLONG);
    }
    path_of(name).map(drop).map_err(|_| Errno::INVAL)
}

/// The key of the directory that `path` names.
pub(super) fn as_directory(path: &Path) -> String {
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
            let found = match self.described_ahead(path).await.filter(agrees) {
                Some(stored) => Found::File(stored),
                None => self.ask(path, &directory).await?,
            };
            let is_at = |node: &&Arc<FileNode>| {
                let state = node.state.lock();
                state.name_state == NameState::Named && state.path == *path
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
                let _ = timeout(OPTIONAL_ANSWER_TIMEOUT, is_listed).await;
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
        let head = async { Ok(self.head_or_absence(path).await) };
        match tokio::try_join!(is_not_directory, head) {
            Err(ended) => ended,
            Ok(((), stored)) => Ok(stored.map_err(errno)?.map_or(Found::Nothing, Found::File)),
        }
    }

    /// Some servers fail to describe a key that they do not have. So if the description fails or
    /// is being retried, a listing without the key will do.
    async fn head_or_absence(&self, path: &Path) -> jbod_s3::Result<Option<Stored>> {
        let is_absent = async {
            let page = self.s3.list(path.as_ref(), None, 1).await;
            page.is_ok_and(|page| !page.keys.iter().any(|key| key == path.as_ref()))
        };
        let mut head = pin!(self.store.head(path));
        match timeout(OPTIONAL_ANSWER_TIMEOUT, &mut head).await {
            Ok(Err(error)) => is_absent.await.then_some(None).ok_or(error),
            Ok(described) => described,
            Err(_) => tokio::select! {
                described = head => described,
                true = is_absent => Ok(None),
            },
        }
    }

    /// The id follows from the version, so that a disk cache finds its blocks after a restart.
    pub(super) fn refer_to_file(&self, path: &Path, stored: Stored) -> Arc<FileNode> {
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
                FileNode::new(self, id, file, path.clone(), Some(stored), posix)
            }),
        }
    }
}

enum Found {
    Directory,
    File(Stored),
    Nothing,
}
