//! Keeps pinned files and trees whole and current, with the listings above them.

use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures_util::{StreamExt, stream};
use jbod_source::{Errno, Kind, OFlags, Result};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::remote::unless_away;
use crate::shared::{PINS_AT_ONCE, Shared};
use crate::tree::records::{Id, Name, Node, Retention};
use crate::{Error, Progress};

const NAMES_AT_ONCE: usize = 512;
/// How often a file is begun that changes while it is fetched.
const ATTEMPTS: usize = 3;
/// Checking the pins takes at most one part of the time in this many.
const REST_FACTOR: u32 = 10;

/// One pass over a pinned tree. What fails holds up nothing else.
struct Walk<'a> {
    shared: &'a Shared,
    progress: &'a Progress,
    failures: Mutex<(u64, Option<(Name, Errno)>)>,
}

/// Gives back the reference that keeps a scratch node.
struct Scratch<'a>(&'a Shared, Id);

impl Drop for Scratch<'_> {
    fn drop(&mut self) {
        self.0.live.forget(self.1, 1);
    }
}

/// A path in the mount, as pins are stored.
pub fn normal(path: &Path) -> std::result::Result<PathBuf, Error> {
    let parts = path.components().filter_map(|part| match part {
        Component::Normal(name) => Some(Ok(name)),
        Component::RootDir | Component::CurDir => None,
        _ => Some(Err(failure(path, Errno::INVAL))),
    });
    parts.collect()
}

fn failure(path: &Path, cause: Errno) -> Error {
    match cause {
        Errno::NETDOWN => Error::Away,
        cause => Error::Path {
            path: Path::new(".").join(path),
            cause,
        },
    }
}

impl Walk<'_> {
    async fn local(&self, name: &Name) -> Result<Option<(Id, Node)>> {
        let name = name.clone();
        let find = self.shared.run(move |tree| {
            let id = if name.bytes.is_empty() {
                Some(Id::ROOT)
            } else {
                tree.occupant(&name)?
            };
            id.map(|id| Ok((id, tree.node(id)?))).transpose()
        });
        find.await
    }

    /// Fetches a file's new version beside the old, so that an outage meanwhile leaves one whole.
    async fn renew(&self, name: &Name, node: &Node) -> Result<bool> {
        let (shared, question) = (self.shared, self.shared.live.ask());
        let Ok(Some(held)) = shared.look(shared.own, name).await else {
            return Ok(false);
        };
        if held.found.kind != Kind::RegularFile {
            return Ok(false);
        }
        let (name, mut found, mut scratch) = (name.clone(), held.found, None);
        if !node.matches(&found) {
            let base = shared
                .open_at(shared.own, &name, OFlags::RDONLY, Some(held))
                .await?;
            found = base.found;
            let id = shared.run(move |tree| tree.add_scratch(&found)).await?;
            scratch = Some(Scratch(shared, id));
            let whole = std::iter::once(0..found.content.size).collect();
            shared
                .download(&base, id, None, whole, true, |_| ())
                .await?;
        }
        let fetched = scratch.as_ref().map(|it| it.1);
        let learn = shared.run(move |tree| {
            tree.learn(&name, Some(&found), &question)?;
            let (Some(fetched), Some(id)) = (fetched, tree.entry(&name)?.remote) else {
                return Ok(());
            };
            let node = tree.node(id)?;
            if node.matches(&found) && !node.has_unsent_content() && node.coverage.known == 0 {
                tree.move_extents(fetched, id)?;
            }
            Ok(())
        });
        learn.await.map(|()| true)
    }

    /// Brings what has a name up to date, but for its content and its listing.
    async fn examine(&self, name: &Name) -> Result<Option<(Id, Node)>> {
        let known = self.local(name).await;
        let asked = match &known {
            _ if self.shared.is_away() => None,
            Ok(Some((_, node))) if node.is_stub => node.remote.first(),
            Ok(Some((_, node))) if node.is_unsent() => None,
            Ok(Some((_, node)))
                if node.retention == Retention::Pinned && self.renew(name, node).await? =>
            {
                None
            }
            _ => Some(name),
        };
        if let Some(asked) = asked {
            self.shared.refresh(self.shared.own, asked).await?;
        }
        match self.local(name).await? {
            Some((_, node)) if node.is_stub => Err(Errno::NETDOWN),
            found => Ok(found),
        }
    }

    async fn list(&self, id: Id, node: &Node) -> Result<()> {
        match node.remote.is_empty() || node.is_listed && self.shared.is_away() {
            true => Ok(()),
            false => self.shared.list(self.shared.own, id).await,
        }
    }

    /// Returns the node if it is a directory, whose entries are still to be kept.
    async fn keep(&self, name: &Name) -> Result<Option<Id>> {
        let mut attempts = 1;
        loop {
            let Some((id, node)) = self.examine(name).await? else {
                return Ok(None);
            };
            if node.is_directory() {
                self.list(id, &node).await?;
            }
            match self.shared.complete(id, &node, self.progress).await {
                Err(Errno::STALE) if attempts < ATTEMPTS => attempts += 1,
                done => return done.map(|()| node.is_directory().then_some(id)),
            }
        }
    }

    /// Fails only if the source is away or the store fails.
    async fn keep_or_note(&self, name: Name) -> Result<Option<Id>> {
        let kept = self.keep(&name).await;
        self.progress.update(|it| match kept {
            Ok(Some(_)) => it.total_files -= 1,
            _ => it.files += 1,
        });
        match kept {
            Err(errno) if ![Errno::NETDOWN, Errno::NOSPC, Errno::SHUTDOWN].contains(&errno) => {
                let (count, first) = &mut *self.failures.lock();
                *count += 1;
                first.get_or_insert((name, errno));
                Ok(None)
            }
            kept => kept,
        }
    }

    /// The name at the end of a path. Each directory on the way is listed.
    async fn descend(&self, path: &Path) -> Result<Name> {
        let mut name = Name::new(Id::ROOT, "");
        for part in path {
            let (id, node) = self.examine(&name).await?.ok_or(Errno::NOENT)?;
            if !node.is_directory() {
                return Err(Errno::NOTDIR);
            }
            match self.list(id, &node).await {
                Err(Errno::ACCESS) => {}
                listed => listed?,
            }
            unless_away(self.shared.complete(id, &node, self.progress).await)?;
            name = Name::new(id, part.as_bytes());
        }
        self.examine(&name).await?.map(|_| name).ok_or(Errno::NOENT)
    }

    /// With `only_new`, it passes over what is known under `top`.
    async fn keep_tree(&self, top: Name, only_new: bool) -> Result<()> {
        self.progress.update(|it| it.total_files += 1);
        let mut directories = Vec::from_iter(self.keep_or_note(top).await?.map(|id| (id, 0)));
        while !directories.is_empty() {
            let mut names = vec![];
            while names.len() < NAMES_AT_ONCE
                && let Some((id, cookie)) = directories.pop()
            {
                let read = self.shared.run(move |tree| {
                    let mut entries = tree.entries(id, cookie, NAMES_AT_ONCE)?;
                    for (_, entry) in entries.iter_mut().filter(|_| only_new) {
                        let node = entry.local.map(|id| tree.node(id)).transpose()?;
                        entry.local = entry.local.filter(|_| node.is_some_and(|it| it.is_stub));
                    }
                    Ok(entries)
                });
                let entries = read.await?;
                if let Some((last, _)) = entries.get(NAMES_AT_ONCE - 1) {
                    directories.push((id, self.shared.setting.cookie(&last.bytes)));
                }
                names.extend(
                    entries
                        .into_iter()
                        .filter(|it| it.1.local.is_some())
                        .map(|it| it.0),
                );
            }
            self.progress
                .update(|it| it.total_files += names.len() as u64);
            let each = stream::iter(names).map(|name| self.keep_or_note(name));
            let mut each = each.buffer_unordered(PINS_AT_ONCE).boxed();
            while let Some(kept) = each.next().await {
                directories.extend(kept?.map(|id| (id, 0)));
            }
        }
        Ok(())
    }
}

/// Counts a file as wanted until it is dropped.
struct Wanted<'a>(&'a Shared);

impl Drop for Wanted<'_> {
    fn drop(&mut self) {
        self.0.pins_to_fetch.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Shared {
    /// Fetches whatever is not known of one node, but for a listing.
    async fn complete(&self, id: Id, node: &Node, progress: &Progress) -> Result<()> {
        if node.kind == Kind::Symlink {
            self.fetch_target(self.own, id).await?;
        }
        if node.is_file() && !node.is_whole() {
            self.pins_to_fetch.fetch_add(1, Ordering::Relaxed);
            let _wanted = Wanted(self);
            progress.update(|it| it.total_bytes += node.size - node.coverage.known);
            self.fetch(self.own, id, true, |len| {
                progress.update(|it| it.bytes += len)
            })
            .await?;
        }
        if node.is_file() && node.retention != Retention::Pinned {
            self.run(move |tree| tree.edit(id, |it| it.retention = Retention::Pinned))
                .await?;
        }
        if !node.knows_xattrs && !self.setting.is_bucket {
            unless_away(self.fetch_xattrs(id).await)?;
        }
        Ok(())
    }

    /// Fetches a node that has just changed, in the background, if it is pinned.
    pub fn complete_if_pinned(self: &Arc<Self>, id: Id) {
        if self.lists.lock().pins.is_empty() || !self.fetching.lock().insert(id) {
            return;
        }
        let shared = self.clone();
        self.spawn(async move {
            let _slot = shared.pin_slots.acquire().await;
            shared.fetching.lock().remove(&id);
            let pinned = shared.run(move |tree| {
                let node = tree.node(id)?;
                Ok(tree.is_pinned(&node)?.then_some(node))
            });
            if let Ok(Some(Node { mut local, .. })) = pinned.await
                && let Some(name) = local.pop()
            {
                let _ = shared
                    .walk(&Progress::default())
                    .keep_tree(name, true)
                    .await;
            }
        });
    }

    fn walk<'a>(&'a self, progress: &'a Progress) -> Walk<'a> {
        Walk {
            shared: self,
            progress,
            failures: Mutex::default(),
        }
    }

    pub async fn pin(&self, path: &Path, progress: &Progress) -> std::result::Result<(), Error> {
        let (path, walk) = (normal(path)?, self.walk(progress));
        let top = walk.descend(&path).await.map_err(|it| failure(&path, it))?;
        let pin = path.clone();
        self.run(move |tree| {
            tree.set_pin(&pin, true);
            Ok(())
        })
        .await?;
        let kept = walk.keep_tree(top, false).await;
        self.update_lists().await?;
        self.db.commit().await?;
        kept.map_err(|it| failure(&path, it))?;
        let Some((name, cause)) = walk.failures.into_inner().1 else {
            return Ok(());
        };
        Err(failure(
            &self.run(move |tree| tree.path_of(&name)).await?,
            cause,
        ))
    }

    /// Takes away the pins at and under a path.
    pub async fn unpin(&self, path: &Path) -> std::result::Result<(), Error> {
        let path = normal(path)?;
        let top = path.clone();
        let unpin = self.run(move |tree| {
            let mut pins = tree.pins()?;
            pins.retain(|it| it.starts_with(&top));
            pins.iter().for_each(|it| tree.set_pin(it, false));
            Ok((!pins.is_empty(), tree.pin_over(&top)?))
        });
        if let (false, above) = unpin.await? {
            let shown = |it: PathBuf| Path::new(".").join(it);
            return Err(Error::NotPinned {
                path: shown(path),
                above: above.map(shown),
            });
        }
        self.release_unpinned().await?;
        self.update_lists().await?;
        Ok(self.db.commit().await?)
    }

    async fn release_unpinned(&self) -> Result<()> {
        let mut next = Some(vec![]);
        while let Some(from) = next {
            next = self.run(move |tree| tree.release_unpinned(&from)).await?;
        }
        Ok(())
    }

    /// Returns how many names could not be kept.
    async fn check_pins(&self) -> Result<u64> {
        let progress = Progress::default();
        let walk = self.walk(&progress);
        for pin in self.run(|tree| tree.pins()).await? {
            match walk.descend(&pin).await {
                Ok(top) => walk.keep_tree(top, false).await?,
                Err(Errno::NETDOWN) => return Err(Errno::NETDOWN),
                // It is pinned again when something has the path.
                Err(_) => {}
            }
        }
        self.release_unpinned().await?;
        let (count, first) = walk.failures.into_inner();
        if let Some((name, cause)) = first {
            let path = self.run(move |tree| tree.path_of(&name)).await?;
            tracing::warn!("{count} pinned names cannot be fetched, such as {path:?}: {cause}");
        }
        Ok(count)
    }

    /// Checks all pins now and then, and whenever the source comes back.
    pub async fn keep_pins_current(&self) {
        let mut missing = 0;
        loop {
            self.wait_until_away(false).await;
            let start = Instant::now();
            if let Ok(count) = self.check_pins().await {
                self.pins_to_fetch.fetch_add(count, Ordering::Relaxed);
                self.pins_to_fetch
                    .fetch_sub(std::mem::replace(&mut missing, count), Ordering::Relaxed);
            }
            tokio::select! {
                () = sleep(self.options.pin_interval.max(start.elapsed() * REST_FACTOR)) => {}
                () = self.wait_until_away(true) => {}
            }
        }
    }
}
