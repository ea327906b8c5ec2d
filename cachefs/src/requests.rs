//! Asks the mount of another process to sync, to pin and so on. Only that mount's owner and root
//! may. All calls here block. It serves the `cachefs` program, and is no part of the library.
//!
//! A request is one line on the mount's control channel. The mount replies several times a second
//! until it is done, and gives the work up if the asker leaves.

#![allow(missing_docs, reason = "hidden, and plain names")]

use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use jbod_source::NodeId;
use jbod_source::directory::resolve;
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::mount::{Client, MountEntry};

/// The mount replies all the while, unless its process is frozen.
const REPLY_TIMEOUT: Duration = Duration::from_secs(120);

/// Its paths are relative to the top of the mount.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    Sync,
    Pin(OsString),
    Unpin(OsString),
    Discard(OsString),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Reply {
    Working(Counts),
    Done(Counts),
    /// The cause, and the way out.
    Failed(String),
}

/// How far a request has got. The totals may grow.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    pub files: u64,
    pub bytes: u64,
    pub total_files: u64,
    pub total_bytes: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum RequestError {
    #[error(transparent)]
    Mount(#[from] Error),

    #[error("{0:?} is not in a cachefs mount; `findmnt -t fuse.cachefs` lists those")]
    Outside(PathBuf),

    #[error("{0:?} shows only a part of a mount; name the path under the mount point itself")]
    Part(PathBuf),

    #[error("cannot {verb} {path:?}: {cause}")]
    Failed {
        verb: &'static str,
        path: PathBuf,
        cause: String,
    },
}

type Result<T> = std::result::Result<T, RequestError>;

/// Returns once everything written to the mount so far is durable at its source.
pub fn sync(point: &Path, progress: impl FnMut(Counts)) -> Result<Counts> {
    ask("sync", point, point, &Request::Sync, progress)
}

/// Returns once the cache has all of it.
pub fn pin(path: &Path, progress: impl FnMut(Counts)) -> Result<Counts> {
    let (point, within) = locate(path)?;
    ask("pin", path, &point, &Request::Pin(within), progress)
}

pub fn unpin(path: &Path) -> Result<()> {
    let (point, within) = locate(path)?;
    ask("unpin", path, &point, &Request::Unpin(within), drop).map(drop)
}

/// Drops the refused changes at or under `path`.
pub fn discard(path: &Path) -> Result<()> {
    let (point, within) = locate(path)?;
    ask("discard", path, &point, &Request::Discard(within), drop).map(drop)
}

/// The mount point above `path`, which need not exist, and the way from there.
pub fn locate(path: &Path) -> Result<(PathBuf, OsString)> {
    let real = resolve(path);
    let mount = real.ancestors().find_map(MountEntry::at);
    let point = mount
        .ok_or_else(|| RequestError::Outside(path.into()))?
        .path;
    if fs::metadata(&point).is_ok_and(|top| top.ino() != NodeId::ROOT.0) {
        return Err(RequestError::Part(point));
    }
    let within = real.strip_prefix(&point).unwrap_or(&real).into();
    Ok((point, within))
}

fn ask(
    verb: &'static str,
    path: &Path,
    point: &Path,
    request: &Request,
    mut progress: impl FnMut(Counts),
) -> Result<Counts> {
    let failed = |cause: String| RequestError::Failed {
        verb,
        path: path.to_owned(),
        cause,
    };
    let silent = |cause: io::Error| Error::NoAnswer {
        path: point.to_owned(),
        cause,
    };
    let (Client(mut connection), greeting) = Client::ask(point)?;
    let greeting: serde_json::Value = serde_json::from_slice(&greeting).unwrap_or_default();
    if greeting["takes_requests"] != true {
        let cause = "an earlier release serves it; unmount it, and mount it again";
        return Err(failed(cause.into()));
    }
    connection.send(request).map_err(silent)?;
    loop {
        let line = connection
            .receive_line(Some(REPLY_TIMEOUT))
            .map_err(silent)?;
        match serde_json::from_slice(&line) {
            Ok(Reply::Working(counts)) => progress(counts),
            Ok(Reply::Done(counts)) => return Ok(counts),
            Ok(Reply::Failed(cause)) => return Err(failed(cause)),
            Err(_) => {
                let cause = "the mount has ended meanwhile; mount it, and try again";
                return Err(failed(cause.into()));
            }
        }
    }
}
