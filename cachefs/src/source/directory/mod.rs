//! A directory of another file system as a source, written through.
//!
//! A node is found again by its names, one step at a time and never through a symbolic link, so no
//! descriptor is kept for it and no path leads out. Each call runs on a thread of the source's
//! own, with the rights of its caller, and fails with the directory's own errno.

mod aliases;
mod attributes;
mod calls;
mod devices;
mod error;
mod file;
mod listing;
mod location;
mod names;
mod nodes;
mod opening;
mod status;
mod walk;
mod workers;

use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{fs, io};

use aliases::Aliases;
use devices::Devices;
pub(crate) use error::DirectoryError;
pub(crate) use location::{refuse_inside, resolve};
use nodes::Nodes;
use opening::Retries;
use parking_lot::Mutex;
use rustix::fs::Mode;
use status::{Freshness, Status};
use workers::Workers;

use super::{FileId, NodeId, OFlags, fingerprint};
use crate::file_cache::FileCache;

pub(crate) const DEFAULT_BLOCK_SIZE: usize = 128 << 10;

/// The settings of a directory source.
#[derive(Debug, Clone, Copy)]
pub(crate) struct DirectoryOptions {
    /// How long attributes and listings are trusted.
    pub attribute_ttl: Duration,
    /// The unit in which content is fetched and cached.
    pub block_size: usize,
}

pub(crate) struct DirectorySource(Arc<Shared>);

struct Shared {
    root: Arc<OwnedFd>,
    storage_id: Vec<u8>,
    options: DirectoryOptions,
    /// Files are read past the source's own cache, and show its own `st_blksize`.
    unbuffered: bool,
    devices: Devices,
    nodes: Nodes,
    aliases: Mutex<Aliases>,
    retries: Retries,
    workers: Workers,
    cache: OnceLock<Arc<FileCache>>,
}

impl DirectorySource {
    /// This blocks.
    pub fn open(path: &Path, options: DirectoryOptions) -> Result<Self, DirectoryError> {
        Self::open_as(path, options, false)
    }

    /// As [`open`](Self::open), but files are opened with `O_DIRECT` and `O_SYNC`, and calls block.
    pub(super) fn open_unbuffered(
        path: &Path,
        options: DirectoryOptions,
    ) -> Result<Self, DirectoryError> {
        Self::open_as(path, options, true)
    }

    fn open_as(
        given: &Path,
        options: DirectoryOptions,
        unbuffered: bool,
    ) -> Result<Self, DirectoryError> {
        let open = || -> io::Result<Shared> {
            let path = given.canonicalize()?;
            let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
            let root = rustix::fs::open(&path, flags, Mode::empty())?;
            let status = Status::of(&root, Freshness::Usual)?;
            let devices = Devices::new(status.device);
            let number = devices.number(&status, || rustix::fs::fstatfs(&root))?;
            let storage_id = storage_id(&path, status.device, number.is_some());
            let id = number.unwrap_or_else(|| FileId(fingerprint(&[&storage_id])));
            Ok(Shared {
                root: Arc::new(root),
                options,
                unbuffered,
                devices,
                nodes: Nodes::new(status, id, number.is_some()),
                aliases: Mutex::new(Aliases::new(&storage_id)),
                retries: Retries::default(),
                workers: Workers::new(!unbuffered)?,
                cache: OnceLock::new(),
                storage_id,
            })
        };
        let shared = open().map_err(|cause| DirectoryError::Unusable {
            path: given.to_owned(),
            cause,
        })?;
        Ok(Self(Arc::new(shared)))
    }

    /// Names this directory in a disk cache, from one mount to the next.
    pub fn storage_id(&self) -> &[u8] {
        &self.0.storage_id
    }

    /// The latest name of a node, relative to the directory.
    pub(super) fn path_of(&self, node: NodeId) -> Option<PathBuf> {
        Some(self.0.nodes.route(node, 0)?.names().collect())
    }
}

/// Where files go by their names, another host's tree may later be mounted at the same path, so
/// what is mounted is part of the id.
fn storage_id(path: &Path, device: status::Device, numbered: bool) -> Vec<u8> {
    let mounted = || {
        let table = fs::read("/proc/self/mountinfo").ok()?;
        let table = String::from_utf8_lossy(&table);
        let device = format!("{}:{}", device.major, device.minor);
        let mut lines = table.lines();
        let line = lines.find(|line| line.split(' ').nth(2) == Some(&device))?;
        Some(line.split_once(" - ")?.1.split(' ').nth(1)?.to_owned())
    };
    let mounted = (!numbered).then(mounted).flatten().unwrap_or_default();
    let path = path.as_os_str().as_bytes();
    [b"directory", path, mounted.as_bytes()].join(&0)
}
