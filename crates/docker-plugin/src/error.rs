//! Why the plug-in cannot start, or refuses a call. Docker shows the message to its user.

use std::io;
use std::path::{Path, PathBuf};

/// The result of a call on the plug-in.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A refusal or a failure of the plug-in.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message shows what its fields hold")]
pub enum Error {
    #[error(transparent)]
    Pool(#[from] jbod_device::Error),

    #[error(transparent)]
    FileSystem(#[from] blockfs::Error),

    #[error("{}: {cause}; run it as root, or choose other places with --socket and --root", path.display())]
    File { path: PathBuf, cause: io::Error },

    #[error("{} is taken; stop the plug-in that has it, or choose another with --socket", .0.display())]
    SocketTaken(PathBuf),

    #[error("the request is not the JSON of Docker's volume API: {0}")]
    Malformed(String),

    #[error("{name:?}: {flaw}")]
    BadName { name: String, flaw: &'static str },

    #[error("-o {option}: {flaw}")]
    BadOption { option: String, flaw: String },

    #[error("no such volume: {0}")]
    NoSuchVolume(String),

    #[error("{0} exists already; choose another name, or leave the options out to use it as it is")]
    Exists(String),

    #[error(
        "{volume} has the snapshot {snapshot}; first run `jbodadm destroy {volume}@{snapshot}`"
    )]
    HasSnapshot { volume: String, snapshot: String },

    /// What `cachefs mount` or `cachefs unmount` said.
    #[error("{0}")]
    Mount(String),
}

impl Error {
    pub(crate) fn at(path: &Path) -> impl Fn(io::Error) -> Self {
        move |cause| Self::File {
            path: path.to_owned(),
            cause,
        }
    }
}
