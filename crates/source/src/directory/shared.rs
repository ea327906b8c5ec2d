//! What all the calls on one directory share, and what they tell their observer.

use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;

use super::ages::Ages;
use super::ahead::Ahead;
use super::aliases::Aliases;
use super::changes::Changes;
use super::handles::DirectoryHandles;
use super::just_opened::{self, JustOpened};
use super::nodes::{Name, Nodes};
use super::origin::OriginGuard;
use super::retries::Retries;
use super::root::Root;
use super::status::Status;
use super::unsynced::Unsynced;
use super::workers::Workers;
use crate::{Attributes, FileId, Kind, NodeId, Observer, Result};

pub const DEFAULT_BLOCK_SIZE: usize = 128 << 10;

/// The settings of a directory source.
#[derive(Debug, Clone, Copy)]
pub struct DirectoryOptions {
    /// How long attributes and listings are trusted.
    pub attribute_ttl: Duration,
    /// The unit in which content is fetched and cached.
    pub block_size: usize,
    /// Each call goes to whatever is at the path then. Otherwise the directory is held open.
    pub follows_path: bool,
}

pub struct Shared {
    pub root: Root,
    pub storage_id: Vec<u8>,
    pub options: DirectoryOptions,
    /// Files are read past the source's own cache, and show its own `st_blksize`.
    pub unbuffered: bool,
    pub retries: Retries,
    pub handles: DirectoryHandles,
    pub workers: Workers,
    pub changes: Changes,
    pub ahead: Ahead,
    pub just_opened: JustOpened,
    pub ages: Ages,
    pub unsynced: Unsynced,
    pub syncing: tokio::sync::Mutex<()>,
    aliases: Mutex<Aliases>,
    observer: OnceLock<Arc<dyn Observer>>,
}

impl Shared {
    /// This blocks.
    pub fn new(
        path: &Path,
        options: DirectoryOptions,
        unbuffered: bool,
        guard: Option<Arc<dyn OriginGuard>>,
    ) -> io::Result<Self> {
        let (root, storage_id) = Root::new(path, options.follows_path, guard)?;
        Ok(Self {
            root,
            options,
            unbuffered,
            retries: Retries::default(),
            handles: DirectoryHandles::default(),
            workers: Workers::new(!unbuffered)?,
            changes: Changes::default(),
            ahead: Ahead::default(),
            just_opened: JustOpened::default(),
            ages: Ages::default(),
            unsynced: Unsynced::default(),
            syncing: Default::default(),
            aliases: Mutex::new(Aliases::new(&storage_id)),
            observer: OnceLock::new(),
            storage_id,
        })
    }

    pub fn nodes(&self) -> &Nodes {
        &self.root.nodes
    }

    pub fn report_to(&self, observer: Arc<dyn Observer>) {
        if let Some(names) = observer.identities() {
            self.aliases.lock().keep_in(names);
        }
        let _ = self.observer.set(observer);
    }

    pub fn observer(&self) -> Option<&dyn Observer> {
        self.observer.get().map(Arc::as_ref)
    }

    /// Call it on either side of a change to a file without a number. Its hard links look like
    /// other files, and the change may leave their size and times as they were. This blocks.
    pub fn drop_possible_links(&self, file: FileId, status: &Status) {
        if let Some(observer) = self.observer() {
            observer.drop_others_like(status.content(file));
        }
    }

    pub fn alias(&self, at: &Name) -> Option<FileId> {
        let directory = self.nodes().known(at.parent).ok()?.id;
        self.aliases.lock().get(directory, &at.name)
    }

    /// Tells whether there was one.
    pub fn remove_alias(&self, at: &Name) -> bool {
        let directory = self.nodes().known(at.parent).ok();
        let directory = directory.filter(|it| !it.numbered);
        directory.is_some_and(|it| self.aliases.lock().remove(it.id, &at.name))
    }

    /// Keeps the ids of a node and of the directories above it, as far as they are not moving.
    pub fn keep_aliases(&self, node: NodeId) {
        let mut aliases = self.aliases.lock();
        let due = self.nodes().table().take_due_aliases(node);
        for (directory, name, id) in due {
            aliases.insert(directory, &name, id);
        }
    }

    /// What an open has just found, if nothing newer is known.
    pub fn as_just_opened(&self, node: NodeId) -> Option<Attributes> {
        let status = self.just_opened.take(node, self.changes.count())?;
        let lifetime = just_opened::LIFETIME.min(self.options.attribute_ttl / 2);
        let stands = status.asked.elapsed() < lifetime
            && status.asked >= self.nodes().known(node).ok()?.status.asked;
        stands.then(|| self.ages.giving(status.asked))?;
        self.tell(node, status).ok()
    }

    /// The attributes to give the kernel, of which the node takes note.
    pub fn tell(&self, node: NodeId, status: Status) -> Result<Attributes> {
        let id = self.nodes().with(node, |node| {
            node.told(status);
            node.known.id
        })?;
        Ok(self.attributes(node, id, &status))
    }

    pub fn attributes(&self, node: NodeId, id: FileId, status: &Status) -> Attributes {
        let mut attributes = status.attributes(node, id);
        if !self.unbuffered && status.kind == Kind::RegularFile {
            // Each read is a request to us, so programs should make large ones.
            attributes.io_size = self.options.block_size.min(DEFAULT_BLOCK_SIZE) as u32;
        }
        attributes
    }
}
