//! Why a store cannot be used, or a command did not end well.

use std::io;
use std::path::PathBuf;

use jbod_source::Errno;

use crate::Refusal;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "{} holds changes that have not been sent to {name}; mount that with --write-later and \
         this --cache-dir, and run `cachefs sync`",
        .directory.display()
    )]
    Unsent { directory: PathBuf, name: String },
    #[error(
        "{} is damaged: {cause}. It is left as it is, and may hold unsent changes; restore it, or \
         move {} elsewhere to start afresh",
        .path.display(), .store.display()
    )]
    Damaged {
        store: PathBuf,
        path: PathBuf,
        cause: String,
    },
    #[error(
        "{} is of version {version}, which a newer cachefs wrote; use that one, or another --cache-dir",
        .path.display()
    )]
    Newer { path: PathBuf, version: u32 },
    #[error("{} is in use by another mount; unmount that, or use another --cache-dir", .0.display())]
    InUse(PathBuf),
    #[error("cannot use {}: {cause}", .path.display())]
    Io { path: PathBuf, cause: io::Error },
    #[error("the source cannot be reached; the mount goes on by itself when it is back")]
    Away,
    #[error(
        "the source refused {count} of the changes, which are kept{}",
        .first.iter().map(|it| format!("\n  {}: {}", it.path, it.cause)).collect::<String>()
    )]
    Refused { count: u64, first: Vec<Refusal> },
    #[error("{} is not pinned{}", .path.display(), match .above {
        Some(above) => format!(" by itself; unpin {}", above.display()),
        None => String::new(),
    })]
    NotPinned {
        path: PathBuf,
        above: Option<PathBuf>,
    },
    #[error("no change at or under {} has been refused", .0.display())]
    NotRefused(PathBuf),
    #[error(
        "{} is half changed at the source, under a hidden name, and only these changes make it \
         whole; have the source take them, or remove the file",
        .0.display()
    )]
    HalfSent(PathBuf),
    #[error("{}: {cause}", .path.display())]
    Path { path: PathBuf, cause: Errno },
    #[error("the store in the cache directory failed: {0}")]
    Store(#[from] Errno),
}
