//! An image file, whose calls run off the runtime's threads and whose failures carry its name.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;

use jbod_device::format_size;
use tokio::task::spawn_blocking;

/// How many chunks are on their way at once.
pub(super) const DEPTH: usize = 8;

/// Why an import or an export failed.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message says what it means")]
pub enum TransferError {
    #[error(transparent)]
    Volume(#[from] jbod_device::Error),

    #[error("cannot read {file}: {cause}; check that the path leads to an image file")]
    Unreadable { file: String, cause: io::Error },

    #[error(
        "cannot write {file}: {cause}; name a file in a directory that you may write to, \
         with room for it"
    )]
    Unwritable { file: String, cause: io::Error },

    #[error("{volume} is unchanged; to overwrite it answer yes, or pass --force")]
    Declined { volume: String },

    #[error("standard output was closed before the image was complete")]
    ReaderLeft,

    #[error(
        "{what} is larger than {volume}, which has {} ({size} bytes); {advice}",
        format_size(*size)
    )]
    DoesNotFit {
        what: String,
        volume: String,
        size: u64,
        advice: &'static str,
    },

    #[error(
        "{volume} is blank, and {file} may be a backup; to restore it use `jbodadm import`, or \
         remove it first"
    )]
    BlankOverImage { volume: String, file: String },

    #[error(
        "{volume} is in use by {writer}, so its image could mix old and new data; stop or unmount \
         that first, or pass --force"
    )]
    InUse { volume: String, writer: String },

    #[error(
        "{volume} was opened for writing during the export, so its image could mix old and new \
         data; export it again while nothing uses it, or pass --force"
    )]
    Disturbed { volume: String },

    #[error(
        "{volume} has no size, and its image would have over 1 TiB of zeros; `jbodadm send` a \
         snapshot of it instead, or give --length"
    )]
    Boundless { volume: String },
}

pub(super) type Result<T> = std::result::Result<T, TransferError>;

/// Which way an image's bytes go.
#[derive(Clone, Copy)]
pub(super) enum Way {
    In,
    Out,
}

impl Way {
    /// Whether the path stands for standard input, or output.
    pub fn is_standard(self, path: &Path) -> bool {
        let device = match self {
            Self::In => "/dev/stdin",
            Self::Out => "/dev/stdout",
        };
        path == "-" || path == device
    }

    /// Runs a call on the image at `path`.
    pub async fn run<T: Send + 'static>(
        self,
        path: &Path,
        call: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let result = spawn_blocking(call).await;
        let result = result.unwrap_or_else(|error| Err(io::Error::other(error)));
        result.map_err(|cause| self.failure(path, cause))
    }

    pub fn failure(self, path: &Path, cause: io::Error) -> TransferError {
        let file = path.display().to_string();
        let has_left = cause.kind() == io::ErrorKind::BrokenPipe && self.is_standard(path);
        match self {
            Self::In => TransferError::Unreadable { file, cause },
            Self::Out if has_left => TransferError::ReaderLeft,
            Self::Out => TransferError::Unwritable { file, cause },
        }
    }
}

/// An open image.
pub(super) struct Image<'a> {
    pub file: Arc<File>,
    pub path: &'a Path,
    pub way: Way,
}

impl Image<'_> {
    pub async fn run<T: Send + 'static>(
        &self,
        call: impl FnOnce(&File) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let file = self.file.clone();
        self.way.run(self.path, move || call(&file)).await
    }
}
