//! One file: the stored version that it stands for, and our changes on top of that.

use std::time::SystemTime;

use bytes::Bytes;
use jbod_s3::ObjectError;
use jbod_s3::payload::LARGEST_OBJECT;
use jbod_s3::stored::Stored;
use object_store::path::Path;
use parking_lot::Mutex;
use tokio::sync::RwLock;

use super::draft::{Base, Draft};
use super::posix::Posix;
use super::{Bucket, errno};
use crate::{
    AttributeChanges, Attributes, Changed, Content, Errno, Fetched, FileId, Kind, NodeId, Result,
    Version, fingerprint, random_id,
};

/// An open file that loses its name is fetched first, unless it is larger than this.
const LARGEST_PRESERVED: u64 = 1 << 30;

pub(super) struct FileNode {
    pub id: NodeId,
    pub file: FileId,
    has_lasting_version: bool,
    /// Held alone by whatever changes the file or its object, and shared by whatever asks the
    /// bucket about it, so that no answer is overtaken by a change of ours.
    pub draft: RwLock<Option<Draft>>,
    pub state: Mutex<State>,
}

pub(super) struct State {
    pub path: Path,
    pub name_state: NameState,
    /// `None` until a new file's first upload.
    pub stored: Option<Stored>,
    /// An upload keeps it, since the content stays the same.
    version: Version,
    size: u64,
    pub posix: Posix,
    pub unsaved: bool,
    /// Made through this mount, so that all its properties are defaults.
    pub is_made_here: bool,
    /// Begins the mark of each attempt to upload the draft, until one is known to have succeeded.
    pub mark: Option<String>,
    pub handles: usize,
    pub writers: usize,
    /// A task is uploading it in the background.
    pub uploading: bool,
}

/// Whether a file's path still leads to it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum NameState {
    Named,
    /// We removed its name, so its changes need no upload.
    Unlinked,
    /// Someone else replaced or deleted its object, so its changes cannot be uploaded.
    Replaced,
}

pub(super) fn lasting_version(stored: &Stored) -> Version {
    let size = stored.size.to_le_bytes();
    Version(fingerprint(&[stored.tag().as_bytes(), &size]))
}

impl FileNode {
    pub fn new(
        bucket: &Bucket,
        id: NodeId,
        file: FileId,
        path: Path,
        stored: Option<Stored>,
        posix: Posix,
    ) -> Self {
        let state = State {
            path,
            name_state: NameState::Named,
            version: Version(file.0),
            size: stored.as_ref().map_or(0, |stored| stored.size),
            unsaved: stored.is_none(),
            is_made_here: stored.is_none(),
            stored,
            posix,
            mark: None,
            handles: 0,
            writers: 0,
            uploading: false,
        };
        Self {
            id,
            file,
            has_lasting_version: bucket.has_lasting_versions,
            draft: RwLock::new(None),
            state: Mutex::new(state),
        }
    }

    pub fn attributes(&self) -> Attributes {
        let state = self.state.lock();
        let is_saved = !state.unsaved && state.name_state != NameState::Unlinked;
        let lasting = (state.stored.as_ref()).filter(|_| self.has_lasting_version && is_saved);
        let content = Content {
            file: self.file,
            version: lasting.map_or(state.version, lasting_version),
            size: state.size,
        };
        Attributes {
            links: (state.name_state == NameState::Named).into(),
            ..state.posix.attributes(self.id, Kind::RegularFile, content)
        }
    }

    pub fn content(&self) -> Content {
        self.attributes().content
    }
}

impl Bucket {
    pub(super) fn base(&self, node: &FileNode) -> Base<'_> {
        let state = node.state.lock();
        Base {
            store: &self.store,
            path: state.path.clone(),
            version: state.stored.clone(),
        }
    }

    pub(super) fn draft<'a>(&self, node: &FileNode, draft: &'a mut Option<Draft>) -> &'a mut Draft {
        draft.get_or_insert_with(|| Draft::new(&self.staging, node.content().size))
    }

    /// Compares a saved file with what the bucket has `found` at its path, and tells whether the
    /// file still stands for that. The caller holds the draft's lock.
    pub(super) fn confirm(&self, node: &FileNode, found: Option<&Stored>) -> bool {
        let mut state = node.state.lock();
        let same = |found: &&Stored| state.stored.as_ref().is_some_and(|old| old.is(found));
        let Some(found) = found.filter(same) else {
            drop(state);
            self.disown(node);
            return false;
        };
        state.posix = Posix::of(found, self.mounted);
        state.stored = Some(found.clone());
        true
    }

    /// Leaves the file's name to whoever has replaced its object.
    pub(super) fn disown(&self, node: &FileNode) {
        node.state.lock().name_state = NameState::Replaced;
        self.nodes.lock().detach(node.id);
    }

    pub(super) async fn read(&self, node: &FileNode, offset: u64, len: usize) -> Result<Fetched> {
        let draft = match len {
            0 => None,
            _ => Some(node.draft.read().await),
        };
        let content = node.content();
        let range = offset.min(content.size)..offset.saturating_add(len as u64).min(content.size);
        let read = async || match draft.as_deref() {
            Some(Some(draft)) => draft.read(&self.base(node), range.clone()).await,
            _ => {
                let mut bytes = vec![0; (range.end - range.start) as usize];
                let read = self.base(node).read(range.start, &mut bytes).await;
                read.map(|()| bytes)
            }
        };
        let mut result = read().await;
        if matches!(result, Err(ObjectError::Replaced { .. }))
            && self.adopt_own_upload(node).await.map_err(errno)?
        {
            result = read().await;
        }
        Ok(Fetched {
            bytes: result.map_err(errno)?.into(),
            content: Some(content),
        })
    }

    pub(super) async fn write(&self, node: &FileNode, offset: u64, data: Bytes) -> Result<Changed> {
        if offset.saturating_add(data.len() as u64) > LARGEST_OBJECT {
            return Err(Errno::FBIG);
        }
        let mut draft = node.draft.write().await;
        let (before, draft) = (node.content(), self.draft(node, &mut draft));
        if draft.is_fragmented() {
            let whole = draft.make_whole(&self.base(node), || true).await;
            whole.map_err(errno)?;
        }
        draft.write(offset, data).await.map_err(errno)?;
        node.state.lock().posix.modified = SystemTime::now();
        self.changed(node, draft.size());
        Ok(Changed {
            before: Some(before),
            after: node.content(),
        })
    }

    /// Changes that come `while_writing` go with the next upload. Others are stored at once, and
    /// if that fails a saved file stays as it was.
    pub(super) async fn change(
        &self,
        node: &FileNode,
        changes: AttributeChanges,
        while_writing: bool,
    ) -> Result<()> {
        if changes.size.is_some_and(|size| size > LARGEST_OBJECT) {
            return Err(Errno::FBIG);
        }
        let mut draft = node.draft.write().await;
        let (posix, size, pending) = {
            let state = node.state.lock();
            // The kernel looks the name up again, and repeats the call.
            if state.name_state == NameState::Replaced && state.handles == 0 {
                return Err(Errno::STALE);
            }
            let pending = state.unsaved || state.name_state == NameState::Unlinked;
            (state.posix, state.size, pending)
        };
        let changed = posix.with(changes);
        let resized = changes.size.filter(|&wanted| wanted != size);
        if changed == posix && resized.is_none() {
            return Ok(());
        }
        if !pending && !while_writing {
            self.store_attributes(node, changed, resized)
                .await
                .map_err(errno)?;
            *draft = None;
            let mut state = node.state.lock();
            state.posix = changed;
            if let Some(size) = resized {
                (state.size, state.version) = (size, Version(random_id()));
            }
            return Ok(());
        }
        if changes.size.is_some() {
            let draft = self.draft(node, &mut draft);
            draft.resize(resized.unwrap_or(size)).await.map_err(errno)?;
            self.changed(node, draft.size());
        }
        node.state.lock().posix = changed;
        Ok(())
    }

    /// Takes note that the draft has new content of `size` bytes.
    fn changed(&self, node: &FileNode, size: u64) {
        let mut state = node.state.lock();
        // A disk cache outlives the process, so a count would repeat.
        (state.size, state.version) = (size, Version(random_id()));
        if state.name_state != NameState::Unlinked && !state.unsaved {
            state.unsaved = true;
            drop(state);
            self.nodes.lock().set_unsaved(node.id, true);
        }
    }

    /// Before its object goes, fetches what those who have the file open may still read.
    pub(super) async fn preserve(&self, node: &FileNode, draft: &mut Option<Draft>) {
        let wanted = || node.state.lock().handles > 0;
        let base = self.base(node);
        if wanted() && base.version.iter().any(|old| old.size <= LARGEST_PRESERVED) {
            let whole = self.draft(node, draft).make_whole(&base, wanted).await;
            if let Err(error) = whole {
                tracing::warn!("an open file that is being removed cannot be kept: {error}");
            }
        }
    }

    /// The file's object is gone, by a call of ours.
    pub(super) fn unlinked(&self, node: &FileNode, draft: &mut Option<Draft>) {
        let mut state = node.state.lock();
        (state.name_state, state.unsaved) = (NameState::Unlinked, false);
        if state.handles == 0 {
            *draft = None;
        }
        drop(state);
        self.nodes.lock().set_unsaved(node.id, false);
    }
}
