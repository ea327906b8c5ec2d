//! Uploads a file's changes, and keeps them for as long as that fails.
//!
//! An upload replaces only the version that the file stands for. If someone else got there first,
//! theirs stays; ours is stored beside it under another name, if we have all of its bytes.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use object_store::{Attribute, Attributes as Metadata};
use tokio::time::sleep;

use super::Bucket;
use super::draft::Draft;
use super::file::{FileNode, Standing, State};
use super::posix::Posix;
use crate::objects::s3::LARGEST_COPY;
use crate::objects::store::Stored;
use crate::objects::upload::{MARK, Replacing, inherited};
use crate::objects::{ObjectError, Result, path_of};
use crate::source::random_id;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const FILES_AT_ONCE: usize = 16;

impl State {
    /// Whether it has changes that no `close` is going to upload.
    fn is_left_unsaved(&self) -> bool {
        self.unsaved && self.writers == 0
    }
}

impl Bucket {
    /// Returns once the bucket has every change made to the file so far.
    pub(super) async fn save(&self, node: &FileNode) -> Result<()> {
        if !node.state.lock().unsaved {
            return Ok(());
        }
        self.save_locked(node, &mut *node.draft.write().await).await
    }

    pub(super) async fn save_locked(
        &self,
        node: &FileNode,
        slot: &mut Option<Draft>,
    ) -> Result<()> {
        let (posix, mark) = {
            let mut state = node.state.lock();
            if !state.unsaved {
                return Ok(());
            }
            if state.standing == Standing::Replaced {
                return Err(ObjectError::replaced(&state.path));
            }
            let unique = || format!("{:032x}", random_id());
            (state.posix, state.mark.get_or_insert_with(unique).clone())
        };
        let draft = self.draft(node, slot);
        let mut result = self.upload(node, draft, posix, Some(&mark)).await;
        if is_conflict(&result) && self.adopt_own_upload(node).await? {
            result = self.upload(node, draft, posix, Some(&mark)).await;
        }
        if is_conflict(&result) && !self.adopt_own_upload(node).await? {
            self.disown(node);
        }
        node.state.lock().stored = Some(result?);
        let path = self.base(node).path;
        self.foresight.lock().discard(path.as_ref());
        self.uploaded.fetch_add(1, Ordering::Relaxed);
        *slot = None;
        self.saved(node);
        Ok(())
    }

    fn saved(&self, node: &FileNode) {
        let mut state = node.state.lock();
        (state.unsaved, state.mark) = (false, None);
        drop(state);
        self.nodes.lock().set_unsaved(node.id, false);
    }

    async fn upload(
        &self,
        node: &FileNode,
        draft: &Draft,
        posix: Posix,
        mark: Option<&str>,
    ) -> Result<Stored> {
        let base = self.base(node);
        let mut metadata = base.version.as_ref().map(inherited).unwrap_or_default();
        if draft.is_new() {
            metadata.remove(&Attribute::ContentEncoding);
        }
        if let Some(mark) = mark {
            metadata.insert(MARK, mark.to_owned().into());
        }
        posix.record_in(&mut metadata);
        let (content, replacing) = (&mut (draft, &base), Replacing::Only(base.version.as_ref()));
        base.store
            .upload(&base.path, content, metadata, replacing)
            .await
    }

    /// An upload whose answer was lost looks like someone else's. If the bucket has one of ours,
    /// the draft goes on top of that instead: it differs from the old version only where the draft
    /// hides both.
    pub(super) async fn adopt_own_upload(&self, node: &FileNode) -> Result<bool> {
        let Some(mark) = node.state.lock().mark.clone() else {
            return Ok(false);
        };
        let found = self.s3.store.head(&self.base(node).path).await?;
        let is_ours = |found: &Stored| found.attributes.get(&MARK).is_some_and(|m| **m == *mark);
        let ours = found.filter(is_ours);
        Ok(ours
            .map(|ours| node.state.lock().stored = Some(ours))
            .is_some())
    }

    /// Stores a saved file again, with other attributes and perhaps another size.
    pub(super) async fn restate(
        &self,
        node: &FileNode,
        posix: Posix,
        size: Option<u64>,
    ) -> Result<()> {
        let base = self.base(node);
        let old = base.version.as_ref();
        let old = old.ok_or_else(|| ObjectError::replaced(&base.path))?;
        let result = if size.is_none() && old.size <= LARGEST_COPY {
            let mut metadata = old.attributes.clone();
            posix.record_in(&mut metadata);
            self.s3.copy(&base.path, old, &base.path, metadata).await
        } else {
            let mut draft = Draft::new(&self.staging, old.size);
            draft.resize(size.unwrap_or(old.size)).await?;
            self.upload(node, &draft, posix, None).await
        };
        if is_conflict(&result) {
            self.disown(node);
        }
        self.foresight.lock().discard(base.path.as_ref());
        node.state.lock().stored = Some(result?);
        Ok(())
    }

    /// If the file is left with changes, uploads them in the background until that succeeds.
    pub(super) fn settle(self: &Arc<Self>, node: &Arc<FileNode>) {
        let mut state = node.state.lock();
        if !state.is_left_unsaved() || std::mem::replace(&mut state.settling, true) {
            return;
        }
        let (bucket, node) = (self.clone(), node.clone());
        let settling = async move {
            let goes_on = || {
                let mut state = node.state.lock();
                state.settling = state.is_left_unsaved() && !bucket.closing.is_cancelled();
                state.settling
            };
            let mut pause = FIRST_PAUSE;
            while goes_on() {
                if let Err(error) = bucket.finish(&node).await {
                    tracing::warn!("an upload will be tried again in {pause:?}: {error}");
                    bucket.closing.run_until_cancelled(sleep(pause)).await;
                    pause = LONGEST_PAUSE.min(pause * 2);
                }
            }
        };
        self.uploads.spawn_on(settling, &self.runtime);
    }

    /// Saves a file that nobody writes any more, beside its object if not in its place.
    async fn finish(&self, node: &FileNode) -> Result<()> {
        let mut slot = node.draft.write().await;
        let result = self.save_locked(node, &mut slot).await;
        if result.is_ok() || node.state.lock().standing != Standing::Replaced {
            return result;
        }
        let (draft, base) = (self.draft(node, &mut slot), self.base(node));
        let name = base.path.as_ref();
        match path_of(&format!(
            "{name}.conflict-{:08x}",
            node.content().version.0 as u32
        )) {
            Ok(beside) if draft.is_whole() => {
                let mut metadata = Metadata::new();
                node.state.lock().posix.record_in(&mut metadata);
                let (content, store) = (&mut (&*draft, &base), base.store);
                store
                    .upload(&beside, content, metadata, Replacing::Anything)
                    .await?;
                let beside = beside.as_ref();
                tracing::error!("someone else changed {name:?}; our version is in {beside:?}");
            }
            // The unmount must not succeed.
            _ if self.closing.is_cancelled() => return result,
            // No key is long enough for the longer name.
            _ if draft.is_whole() => {
                let path = draft.rescue().await?;
                tracing::error!("someone else changed {name:?}; our version is in {path:?}");
            }
            _ => tracing::error!("someone else changed {name:?}; our changes to it are dropped"),
        }
        self.saved(node);
        Ok(())
    }

    /// Saves the files under `prefix` that were closed with changes.
    pub(super) async fn save_closed(&self, prefix: &str) -> Result<()> {
        let mut files = self.nodes.lock().unsaved(prefix);
        files.retain(|node| node.state.lock().is_left_unsaved());
        let failures = self.finish_all(files).await;
        failures.into_iter().next().map_or(Ok(()), Err)
    }

    /// Gives every file with changes, open or not, its last upload.
    pub(super) async fn shut_down(&self) -> Result<()> {
        self.closing.cancel();
        self.uploads.close();
        self.uploads.wait().await;
        let files = self.nodes.lock().unsaved("");
        let failures = self.finish_all(files).await;
        let unsaved = self.nodes.lock().unsaved("");
        for node in unsaved {
            self.rescue(&node).await;
        }
        let files = failures.len();
        let first = failures.into_iter().next().map(Box::new);
        first.map_or(Ok(()), |first| {
            Err(ObjectError::NotUploaded { files, first })
        })
    }

    /// Leaves a file that the bucket would not take on the local disk, if all its bytes are here.
    async fn rescue(&self, node: &FileNode) {
        let mut slot = node.draft.write().await;
        let (draft, name) = (
            self.draft(node, &mut slot),
            self.base(node).path.to_string(),
        );
        if !draft.is_whole() {
            return tracing::error!("the changes to {name:?} are lost; its object is as it was");
        }
        match draft.rescue().await {
            Ok(path) => tracing::error!("{name:?} is not uploaded; its content is in {path:?}"),
            Err(error) => tracing::error!("the changes to {name:?} are lost: {error}"),
        }
    }

    async fn finish_all(&self, files: Vec<Arc<FileNode>>) -> Vec<ObjectError> {
        let finishing =
            stream::iter(files).map(|node| async move { self.finish(&node).await.err() });
        let outcomes: Vec<_> = finishing.buffer_unordered(FILES_AT_ONCE).collect().await;
        outcomes.into_iter().flatten().collect()
    }
}

fn is_conflict<T>(result: &Result<T>) -> bool {
    matches!(result, Err(ObjectError::Replaced { .. }))
}
