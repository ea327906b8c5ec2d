//! Uploads a file's changes, and keeps them for as long as that fails.
//!
//! An upload replaces only the version that the file stands for. If someone else got there first,
//! theirs stays; ours is stored beside it under another name if we have all of its bytes, and is
//! otherwise left on the local disk, as is whatever the bucket has not taken by the unmount.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use jbod_s3::payload::Replacing;
use jbod_s3::properties::Properties;
use jbod_s3::s3::LARGEST_COPY;
use jbod_s3::stored::Stored;
use jbod_s3::{ObjectError, Result, path_of, replaced};
use tokio::time::{Instant, sleep, timeout};

use super::Bucket;
use super::draft::Draft;
use super::file::{FileNode, NameState, State};
use super::posix::Posix;
use super::unsaved::Kept;
use crate::random_id;

const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const FILES_AT_ONCE: usize = 16;
/// How long an unmount whose uploads have failed waits to learn whether the bucket can be read.
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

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
            if state.name_state == NameState::Replaced {
                return Err(replaced(&state.path));
            }
            (state.posix, state.mark.get_or_insert_with(new_mark).clone())
        };
        let draft = self.draft(node, slot);
        let mut result = self.upload(node, draft, posix, &mark).await;
        if is_conflict(&result) && self.adopt_own_upload(node).await? {
            result = self.upload(node, draft, posix, &mark).await;
        }
        if is_conflict(&result) && !self.adopt_own_upload(node).await? {
            self.disown(node);
        }
        node.state.lock().stored = Some(result?);
        let path = self.base(node).path;
        self.stat_ahead.lock().discard(path.as_ref());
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
        mark: &str,
    ) -> Result<Stored> {
        let base = self.base(node);
        let old = match &base.version {
            Some(version) => self.store.properties(&base.path, version).await?,
            None => Properties::default(),
        };
        let mut properties = match draft.is_new() {
            true => old.for_new_content().typed_as(base.path.as_ref()),
            false => old.for_changed_content(),
        };
        properties.set_mark_prefix(mark);
        posix.record_in(&mut properties);
        let (content, replacing) = (
            &mut super::draft::Drafted(draft, &base),
            Replacing::Only(base.version.as_ref()),
        );
        base.store
            .upload(&base.path, content, properties, replacing)
            .await
    }

    /// An upload whose answer was lost looks like someone else's. If the bucket has one of ours,
    /// the draft goes on top of that instead: it differs from the old version only where the draft
    /// hides both.
    pub(super) async fn adopt_own_upload(&self, node: &FileNode) -> Result<bool> {
        let Some(mark) = node.state.lock().mark.clone() else {
            return Ok(false);
        };
        let found = self.store.head(&self.base(node).path).await?;
        let is_ours = |found: &Stored| {
            found
                .properties
                .mark()
                .is_some_and(|it| it.starts_with(&mark))
        };
        let ours = found.filter(is_ours);
        Ok(ours
            .map(|ours| node.state.lock().stored = Some(ours))
            .is_some())
    }

    /// Stores a saved file again, with other attributes and perhaps another size.
    pub(super) async fn store_attributes(
        &self,
        node: &FileNode,
        posix: Posix,
        size: Option<u64>,
    ) -> Result<()> {
        let base = self.base(node);
        let old = base.version.as_ref();
        let old = old.ok_or_else(|| replaced(&base.path))?;
        let result = if size.is_none() && old.size <= LARGEST_COPY {
            let copy = async {
                let mut properties = self.store.properties(&base.path, old).await?.without_mark();
                posix.record_in(&mut properties);
                self.s3
                    .copy(&base.path, old, &base.path, properties, Replacing::Anything)
                    .await
            };
            copy.await
        } else {
            let mut draft = Draft::new(&self.staging, old.size);
            draft.resize(size.unwrap_or(old.size)).await?;
            self.upload(node, &draft, posix, &new_mark()).await
        };
        if is_conflict(&result) {
            self.disown(node);
        }
        self.stat_ahead.lock().discard(base.path.as_ref());
        node.state.lock().stored = Some(result?);
        Ok(())
    }

    /// If the file is left with changes, uploads them in the background until that succeeds.
    pub(super) fn upload_in_background(self: &Arc<Self>, node: &Arc<FileNode>) {
        let mut state = node.state.lock();
        if !state.is_left_unsaved() || std::mem::replace(&mut state.uploading, true) {
            return;
        }
        let (bucket, node) = (self.clone(), node.clone());
        let uploading = async move {
            let goes_on = || {
                let mut state = node.state.lock();
                state.uploading = state.is_left_unsaved() && !bucket.closing.is_cancelled();
                state.uploading
            };
            let mut pause = FIRST_PAUSE;
            while goes_on() {
                if let Err(error) = bucket.finish_if_reachable(&node).await {
                    tracing::warn!("an upload will be tried again in {pause:?}: {error}");
                    bucket.closing.run_until_cancelled(sleep(pause)).await;
                    pause = LONGEST_PAUSE.min(pause * 2);
                }
            }
        };
        self.uploads.spawn_on(uploading, &self.runtime);
    }

    /// An upload keeps readers out for as long as it is retried. So after a failure, the wait for
    /// the server comes first, without the file's lock.
    async fn finish_if_reachable(&self, node: &FileNode) -> Result<()> {
        if node.state.lock().mark.is_some() {
            let path = self.base(node).path;
            match self
                .closing
                .run_until_cancelled(self.store.head(&path))
                .await
            {
                Some(answer) => drop(answer?),
                None => return Ok(()),
            }
        }
        self.finish(node).await
    }

    /// Saves a file that nobody writes any more, beside its object if not in its place.
    async fn finish(&self, node: &FileNode) -> Result<()> {
        let mut slot = node.draft.write().await;
        let result = self.save_locked(node, &mut slot).await;
        if result.is_ok() || node.state.lock().name_state != NameState::Replaced {
            return result;
        }
        let (draft, base) = (self.draft(node, &mut slot), self.base(node));
        let name = base.path.as_ref();
        match path_of(&format!(
            "{name}.conflict-{:08x}",
            node.content().version.0 as u32
        )) {
            Ok(beside) if draft.is_whole() => {
                // Above all, it must be encrypted as the object was.
                let old = base.version.as_ref().map(|old| old.properties.clone());
                let mut properties = old.unwrap_or_default().for_new_content().typed_as(name);
                node.state.lock().posix.record_in(&mut properties);
                let (content, store) = (&mut super::draft::Drafted(&*draft, &base), base.store);
                store
                    .upload(&beside, content, properties, Replacing::Anything)
                    .await?;
                let beside = beside.as_ref();
                tracing::error!("someone else changed {name:?}; our version is in {beside:?}");
            }
            // The unmount must not succeed.
            _ if self.closing.is_cancelled() => return result,
            // Some bytes are lacking, or no key is long enough for the longer name.
            _ => {
                let kept = Kept::create(&self.staging, self.s3.bucket(), &base, draft).await?;
                let path = &kept.path;
                tracing::error!("someone else changed {name:?}; our version is in {path:?}");
                kept.report();
            }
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

    /// Saves every file with changes, open or not.
    pub(super) async fn save_all(&self) -> Result<()> {
        let mut open = self.nodes.lock().unsaved("");
        open.retain(|node| node.state.lock().writers > 0);
        let closed = self.save_closed("").await;
        let saving = stream::iter(open).map(|node| async move { self.save(&node).await });
        let saved = saving.buffer_unordered(FILES_AT_ONCE).try_collect().await;
        closed.and(saved)
    }

    /// Gives every file with changes, open or not, its last upload.
    pub(super) async fn shut_down(&self) -> Result<()> {
        self.closing.cancel();
        self.uploads.close();
        self.uploads.wait().await;
        let files = self.nodes.lock().unsaved("");
        let failures = self.finish_all(files).await;
        let unsaved = self.nodes.lock().unsaved("");
        let files = unsaved.len();
        self.keep_locally(unsaved).await;
        let first = failures.into_iter().next().map(Box::new);
        first.map_or(Ok(()), |first| {
            Err(ObjectError::NotUploaded { files, first })
        })
    }

    /// Leaves files that the bucket would not take on the local disk. All are safe there before any
    /// is filled in.
    async fn keep_locally(&self, files: Vec<Arc<FileNode>>) {
        let mut partial = Vec::new();
        for node in files {
            let mut slot = node.draft.write().await;
            let (draft, base) = (self.draft(&node, &mut slot), self.base(&node));
            let name = base.path.as_ref();
            match Kept::create(&self.staging, self.s3.bucket(), &base, draft).await {
                Ok(kept) => {
                    kept.report();
                    partial.extend((!kept.is_whole()).then_some((kept, base.path)));
                }
                Err(error) => tracing::error!("the changes to {name:?} are lost: {error}"),
            }
        }
        for (mut kept, path) in partial {
            let Ok(Ok(_)) = timeout(PROBE_TIMEOUT, self.store.head(&path)).await else {
                return;
            };
            if kept.fill_in(&self.staging, &self.store).await {
                kept.report();
            }
        }
    }

    /// Once one has been retried in vain while no other got through, the rest are not begun: each
    /// would take the whole timeout again.
    async fn finish_all(&self, files: Vec<Arc<FileNode>>) -> Vec<ObjectError> {
        let is_away = &AtomicBool::new(false);
        let uploaded = || self.uploaded.load(Ordering::Relaxed);
        let finishing = stream::iter(files).map(|node| async move {
            if is_away.load(Ordering::Relaxed) {
                return None;
            }
            let (start, before) = (Instant::now(), uploaded());
            let error = self.finish(&node).await.err()?;
            if start.elapsed() > self.s3.timeout() / 2 && uploaded() == before {
                is_away.store(true, Ordering::Relaxed);
            }
            Some(error)
        });
        let outcomes: Vec<_> = finishing.buffer_unordered(FILES_AT_ONCE).collect().await;
        outcomes.into_iter().flatten().collect()
    }
}

fn new_mark() -> String {
    format!("{:032x}", random_id())
}

fn is_conflict<T>(result: &Result<T>) -> bool {
    matches!(result, Err(ObjectError::Replaced { .. }))
}
