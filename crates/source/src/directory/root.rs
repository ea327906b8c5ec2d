//! Finds the top of the tree by its path, anew for each call. All calls here block.
//!
//! No descriptor is kept in between, so the source can be unmounted, and whatever is at the path
//! next is served. Another tree gets other identities, so it never shows the last one's blocks.

use std::ffi::OsString;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::fs::{Mode, StatFs};

use super::devices::Devices;
use super::location::{absolute, path_to};
use super::mounts::Mounts;
use super::nodes::{Known, Nodes};
use super::origin::OriginGuard;
use super::status::{Freshness, Status};
use crate::{Errno, FileId, OFlags, Result, fingerprint, random_id};

/// What calls fail with while the path leads to no tree. The kernel would remember an `ENOENT`.
const ABSENT: Errno = Errno::NOTCONN;

pub struct Root {
    path: PathBuf,
    /// The directory itself, if the path is not to be followed.
    pinned: Option<Arc<OwnedFd>>,
    guard: Option<Arc<dyn OriginGuard>>,
    pub devices: Devices,
    pub nodes: Nodes,
    /// Never held during a call on the source.
    state: Mutex<State>,
}

struct State {
    mounts: Mounts,
    tree: Tree,
    /// The fingerprint of the mount that the first tree was in.
    first_mount: u128,
    /// The generation of `mounts` in which `tree` was found.
    generation: u64,
    is_absent: bool,
}

/// What was last found at the path.
struct Tree {
    known: Known,
    storage_id: Vec<u8>,
    moves: Option<MoveWatch>,
}

/// The top directory, for the length of one call.
pub struct Top {
    pub directory: Arc<OwnedFd>,
    pub known: Known,
    pub has_points_below: bool,
    /// The state of the mounts in which it was found.
    pub generation: u64,
}

impl Root {
    /// Also returns what names the tree in a disk cache, from one mount to the next.
    pub fn new(
        given: &Path,
        follows_path: bool,
        guard: Option<Arc<dyn OriginGuard>>,
    ) -> io::Result<(Self, Vec<u8>)> {
        let path = absolute(given)?;
        let directory = Arc::new(open_directory(&path)?);
        let status = Status::of(&*directory, Freshness::Usual)?;
        let kind = rustix::fs::fstatfs(&directory)?;
        let mut mounts = Mounts::new();
        let real = real_path(&directory)?;
        let known = guard.as_ref().and_then(|it| it.known());
        if let Some(known) = known.filter(|it| it.path == real) {
            mounts.remember(known.points_below);
        }
        mounts.set_top(&real);
        if (guard.as_ref()).is_some_and(|it| !it.accept(&mounts.origin(&real, &status))) {
            return Err(ABSENT.into());
        }
        let mount = mounts.describe(&real, &status);
        let devices = Devices::new(status.device);
        let mut tree = Tree::new(&real, &mount, status, &devices, kind)?;
        if follows_path && !tree.known.numbered {
            tree.moves = MoveWatch::new(&real, mounts.point_of(&real, &status));
        }
        let storage_id = tree.storage_id.clone();
        let root = Self {
            path,
            pinned: (!follows_path).then_some(directory),
            guard,
            devices,
            nodes: Nodes::new(tree.known),
            state: Mutex::new(State {
                generation: mounts.generation,
                first_mount: fingerprint(&[&mount]),
                mounts,
                tree,
                is_absent: false,
            }),
        };
        Ok((root, storage_id))
    }

    /// Call it with the mount's own rights: its users need none on the way to the directory.
    pub fn top(&self) -> Result<Top> {
        loop {
            match self.try_top() {
                Ok(Some(top)) => return Ok(top),
                Ok(None) => {}
                Err(cause @ (Errno::NOENT | Errno::NOTDIR | Errno::LOOP)) => {
                    if !std::mem::replace(&mut self.state.lock().is_absent, true) {
                        tracing::warn!(
                            "cannot open {:?}: {cause}; put the directory back",
                            self.path
                        );
                    }
                    return Err(ABSENT);
                }
                Err(cause) => return Err(cause),
            }
        }
    }

    /// `None` if mounts came or went meanwhile, so that what was opened may be a bare point.
    fn try_top(&self) -> Result<Option<Top>> {
        let generation = self.state.lock().mounts.generation;
        let directory = match &self.pinned {
            Some(pinned) => pinned.clone(),
            None => Arc::new(open_directory(&self.path)?),
        };
        let status = Status::of(&*directory, Freshness::Any)?;
        let mut state = self.state.lock();
        state.mounts.refresh();
        if state.mounts.generation != generation {
            return Ok(None);
        }
        if state.generation == generation && state.tree.known.status.is_same_inode(&status) {
            return Ok(Some(state.top(directory)));
        }
        drop(state);
        self.examine(directory, generation)
    }

    /// Finds out which tree a directory is the top of, and serves that from now on.
    fn examine(&self, directory: Arc<OwnedFd>, generation: u64) -> Result<Option<Top>> {
        let real = real_path(&directory)?;
        // This comes first because it fails if the path now leads into our own mount.
        let status = Status::of(&*directory, Freshness::Now)?;
        let kind = rustix::fs::fstatfs(&directory)?;
        let point = self.state.lock().mounts.point_of(&real, &status);
        let is_watched = self.pinned.is_none() && !Devices::gives_numbers(&kind);
        let moves = is_watched.then(|| MoveWatch::new(&real, point)).flatten();

        let mut state = self.state.lock();
        state.mounts.refresh();
        if state.mounts.generation == generation {
            state.mounts.set_top(&real);
        }
        if state.mounts.generation != generation {
            return Ok(None);
        }
        if let Some((point, _)) = state.mounts.bare_point(&real)
            && self.pinned.is_none()
        {
            state.mounts.report(&point);
            return Err(ABSENT);
        }
        if (self.guard.as_ref()).is_some_and(|it| !it.accept(&state.mounts.origin(&real, &status)))
        {
            return Err(ABSENT);
        }
        let mount = state.mounts.describe(&real, &status);
        let salt = fingerprint(&[&mount]) ^ state.first_mount;
        self.devices.start_over(status.device, salt as u64);
        let mut tree = Tree::new(&real, &mount, status, &self.devices, kind)?;
        tree.moves = moves;
        tree.succeed(&state.tree);
        self.nodes.table().set_root(tree.known);
        // Calls that opened the last tree must not put it back.
        state.mounts.generation += 1;
        state.generation = state.mounts.generation;
        let last = std::mem::replace(&mut state.tree, tree);
        let top = state.top(directory);
        drop((state, last));
        Ok(Some(top))
    }

    /// Fails unless the top is there, and whatever serves it answers now.
    pub fn probe(&self) -> Result<()> {
        let top = self.top()?.directory;
        // sshfs answers this from a cache of its own, and asks its server about space.
        Status::of(&*top, Freshness::Now)?;
        rustix::fs::fstatfs(&top).map(drop)
    }

    /// The state of the mounts, to hand to [`check_below`](Self::check_below).
    pub fn generation(&self) -> u64 {
        self.state.lock().mounts.generation
    }

    /// Fails if `relative`, which was opened in `generation`, lies in a bare point under the top.
    /// Tells whether that is certain, because no mount has come or gone since.
    pub fn check_below(&self, top: &Top, relative: &Path, generation: u64) -> Result<bool> {
        let mut state = self.state.lock();
        let mounts = &mut state.mounts;
        mounts.refresh();
        if mounts.generation != generation {
            return Ok(false);
        }
        let Some((point, seen_at)) = mounts.bare_point(&mounts.top().join(relative)) else {
            return Ok(true);
        };
        let Ok(below) = point.strip_prefix(mounts.top()) else {
            return Ok(true);
        };
        drop(state);
        let found = Status::at(&*top.directory, below.as_os_str(), Freshness::Any);
        if !found.is_ok_and(|it| it.was_born_after(seen_at)) {
            self.state.lock().mounts.report(&point);
            return Err(ABSENT);
        }
        // It has the name of a mount point, but never was one.
        self.state.lock().mounts.forget(&point);
        Ok(false)
    }

    /// Tells the tree that is mounted at `relative` from others that were or will be there.
    pub fn describe_mount(&self, relative: &Path, status: &Status) -> Vec<u8> {
        let mounts = &mut self.state.lock().mounts;
        mounts.refresh();
        mounts.describe(&mounts.top().join(relative), status)
    }
}

impl State {
    fn top(&mut self, directory: Arc<OwnedFd>) -> Top {
        self.is_absent = false;
        Top {
            directory,
            known: self.tree.known,
            generation: self.generation,
            has_points_below: self.mounts.has_points_below(),
        }
    }
}

impl Top {
    /// The [`Known::tree`] of a file that was found from here.
    pub fn tree_of(&self, file: &Status) -> u128 {
        let is_ours = file.mount == self.known.status.mount;
        self.known.tree ^ if is_ours { 0 } else { file.mount.into() }
    }
}

impl Tree {
    fn new(
        real: &Path,
        mount: &[u8],
        status: Status,
        devices: &Devices,
        kind: StatFs,
    ) -> Result<Self> {
        let number = devices.number(&status, || Ok(kind))?;
        // Where files go by their names, only the mount tells two trees at one path apart.
        let mount = if number.is_some() { &[] } else { mount };
        let storage_id = [b"directory", real.as_os_str().as_bytes(), mount].join(&0);
        let id = number.unwrap_or_else(|| FileId(fingerprint(&[&storage_id])));
        let known = Known {
            id,
            numbered: number.is_some(),
            tree: id.0,
            status,
        };
        Ok(Self {
            known,
            storage_id,
            moves: None,
        })
    }

    /// A tree without numbers at the same place as the `last` is that one, unless that was moved.
    fn succeed(&mut self, last: &Self) {
        if self.known.numbered || self.storage_id != last.storage_id {
            return;
        }
        let is_replaced = !self.known.status.is_same_inode(&last.known.status)
            && last.moves.as_ref().is_some_and(MoveWatch::has_fired);
        let id = is_replaced.then(random_id).unwrap_or(last.known.id.0);
        (self.known.id, self.known.tree) = (FileId(id), id);
    }
}

/// Notices when this machine renames or removes a directory, and keeps no mount busy.
struct MoveWatch(OwnedFd);

impl MoveWatch {
    /// Watches `directory` and those above it, short of its mount point.
    fn new(directory: &Path, point: Option<PathBuf>) -> Option<Self> {
        let point = point.filter(|point| point != directory)?;
        let watch = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok()?;
        for path in directory.ancestors().take_while(|&path| path != point) {
            // One that we may not read is left unwatched.
            let _ = inotify::add_watch(
                &watch,
                path,
                WatchFlags::MOVE_SELF | WatchFlags::DELETE_SELF,
            );
        }
        Some(Self(watch))
    }

    fn has_fired(&self) -> bool {
        let mut buffer = [MaybeUninit::uninit(); 1024];
        let mut events = inotify::Reader::new(&self.0, &mut buffer);
        let mut events = std::iter::from_fn(|| events.next().ok().map(|it| it.events()));
        events.any(|it| it.intersects(ReadFlags::MOVE_SELF | ReadFlags::DELETE_SELF))
    }
}

fn open_directory(path: &Path) -> Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
    rustix::fs::open(path, flags, Mode::empty())
}

fn real_path(directory: &OwnedFd) -> Result<PathBuf> {
    let path = rustix::fs::readlink(path_to(directory), Vec::new())?;
    Ok(OsString::from_vec(path.into_bytes()).into())
}
