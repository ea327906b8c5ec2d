//! Why a directory cannot be a source.

use std::io;
use std::path::PathBuf;

/// A directory that is refused.
#[derive(Debug, thiserror::Error)]
pub enum DirectoryError {
    /// It is missing, or is no directory.
    #[error(
        "cannot cache {path:?}: {cause}; name a directory that you may read, or a volume such as local:DIR or jbod://HOST"
    )]
    Unusable { path: PathBuf, cause: io::Error },

    /// Writing to its files would wreck the volume.
    #[error("{0:?} holds a volume's disks; write local: before it")]
    Volume(PathBuf),

    /// The mount would show itself or its own cache.
    #[error("{path:?} is inside the source {directory:?}; choose a place outside it")]
    Inside { path: PathBuf, directory: PathBuf },
}
