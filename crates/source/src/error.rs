//! Why a source could not end with everything durable.

/// The failure of the storage under a source. Unlike an errno, it has a message for people.
#[derive(Debug, thiserror::Error)]
pub enum CloseError {
    /// The file system on a volume failed.
    #[error(transparent)]
    FileSystem(#[from] blockfs::Error),
    /// The volume failed.
    #[error(transparent)]
    Volume(#[from] jbod_device::Error),
    /// The bucket failed.
    #[error(transparent)]
    Bucket(#[from] jbod_s3::ObjectError),
    /// The store of changes that are written later failed.
    #[error(transparent)]
    Store(std::io::Error),
    /// A shared mount could not hand its last changes to the process that shares it.
    #[error("{0}")]
    Share(String),
}
