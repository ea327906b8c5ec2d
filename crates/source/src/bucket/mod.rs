//! An S3 bucket as a tree: a `/` in a key is a directory, and an object is a file.
//!
//! A node stands for one version of an object and our own changes to it. When someone else
//! replaces the object, its name leads to a new node, as after a rename, so neither the kernel's
//! pages nor the buffer cache's blocks ever hold two versions of one file. Names and attributes are
//! cached by the kernel, not here.

mod calls;
mod draft;
mod file;
mod handle;
mod listing;
mod lookup;
mod names;
mod nodes;
mod posix;
mod put;
mod save;
mod stat_ahead;
mod unsaved;

use std::collections::HashSet;
use std::env;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use jbod_s3::s3::S3;
use jbod_s3::store::Store;
use jbod_s3::{BucketName, ObjectError, S3Options};
use nodes::Nodes;
use parking_lot::Mutex;
use posix::Posix;
use rustix::fs::Access;
use stat_ahead::StatAhead;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use unsaved::Kept;

use super::{Behaviour, Errno};

/// A request costs more than its bytes, so a small read fetches this much around it.
const BLOCK_SIZE: usize = 256 << 10;

/// The settings of a bucket source.
pub struct BucketOptions {
    /// `None` reads the `AWS_*` variables.
    pub s3: Option<S3Options>,
    pub read_only: bool,
    /// How long attributes are trusted.
    pub attribute_ttl: Duration,
    /// The unit in which content is fetched and cached.
    pub block_size: Option<usize>,
}

pub struct Bucket {
    s3: Arc<S3>,
    /// The same bucket.
    store: Store,
    behaviour: Behaviour,
    prefix: String,
    /// A saved file's version follows from its object alone, and is the condition of each change.
    has_lasting_versions: bool,
    staging: Arc<Path>,
    /// What a directory shows: it belongs to whoever mounted, and dates from then.
    mounted: Posix,
    /// Never locked together with the state of a file.
    nodes: Mutex<Nodes>,
    stat_ahead: Mutex<StatAhead>,
    /// The fingerprints of keys that a listing has left out.
    warned_keys: Mutex<HashSet<u128>>,
    runtime: Handle,
    /// Uploads of files that nobody has open for writing, and the filling in of kept files.
    uploads: TaskTracker,
    uploaded: AtomicU64,
    closing: CancellationToken,
}

impl Bucket {
    /// Fails unless the bucket can be listed.
    pub async fn connect(
        name: &BucketName,
        options: &BucketOptions,
    ) -> Result<Arc<Self>, ObjectError> {
        let s3 = options.s3.clone().map_or_else(S3Options::from_env, Ok)?;
        let bucket = Self::new(name, options, &s3, false)?;
        bucket.s3.check_access(&bucket.prefix).await?;
        bucket.report_kept_files().await;
        Ok(bucket)
    }

    /// Does not wait for the server. A saved file has the same [`Version`](crate::Version) in
    /// every mount and under every name, so that it can be compared with one that was noted.
    pub async fn without_connecting(
        name: &BucketName,
        options: &BucketOptions,
    ) -> Result<Arc<Self>, ObjectError> {
        let s3 = options.s3.clone().map_or_else(S3Options::from_env, Ok)?;
        let bucket = Self::new(name, options, &s3, true)?;
        bucket.report_kept_files().await;
        Ok(bucket)
    }

    /// Fails unless the bucket can be listed, and soon if no connection can be made.
    pub async fn probe(&self) -> Result<(), ObjectError> {
        self.s3.probe(&self.prefix).await
    }

    fn new(
        name: &BucketName,
        options: &BucketOptions,
        s3: &S3Options,
        has_lasting_versions: bool,
    ) -> Result<Arc<Self>, ObjectError> {
        let path = staging_directory();
        let staging = match options.read_only {
            true => Ok(path.clone()),
            false => tempfile::tempfile_in(&path).and_then(|_| path.canonicalize()),
        };
        let mounted = Posix::of_mounter();
        let staging = staging.map_err(|cause| ObjectError::Staging { path, cause })?;
        let s3 = S3::new(name, s3)?;
        Ok(Arc::new(Self {
            prefix: name.prefix().to_owned(),
            has_lasting_versions,
            staging: staging.into(),
            store: Store::S3(s3.clone()),
            s3,
            behaviour: Behaviour {
                attribute_ttl: options.attribute_ttl,
                exclusive: false,
                block_size: options.block_size.unwrap_or(BLOCK_SIZE),
                flush_on_close: true,
                literal: false,
            },
            mounted,
            nodes: Mutex::new(Nodes::new(name.prefix(), mounted)),
            stat_ahead: Mutex::default(),
            warned_keys: Mutex::default(),
            runtime: Handle::current(),
            uploads: TaskTracker::new(),
            uploaded: AtomicU64::new(0),
            closing: CancellationToken::new(),
        }))
    }

    /// Names what earlier mounts could not upload, and makes it whole in the background.
    async fn report_kept_files(self: &Arc<Self>) {
        let (found, bucket) = (
            Kept::find(&self.staging, self.s3.bucket()).await,
            self.clone(),
        );
        let fill_in = async move {
            for mut kept in found.into_iter().filter(|kept| !kept.is_whole()) {
                if kept.fill_in(&bucket.staging, &bucket.store).await {
                    kept.report();
                }
            }
        };
        self.uploads
            .spawn(self.closing.clone().run_until_cancelled_owned(fill_in));
    }

    /// Names its part of a disk cache.
    pub fn storage_id(&self) -> &str {
        self.s3.url()
    }

    /// How many files have been uploaded.
    pub fn upload_count(&self) -> u64 {
        self.uploaded.load(Ordering::Relaxed)
    }

    /// The whole size of each file that waits for its upload.
    pub fn unsaved_bytes(&self) -> u64 {
        let unsaved = self.nodes.lock().unsaved("");
        unsaved.iter().map(|node| node.content().size).sum()
    }
}

/// Where changes wait for their upload. It is not /tmp unless need be, since that is often memory.
pub fn staging_directory() -> PathBuf {
    let named = env::var_os("TMPDIR").filter(|path| !path.is_empty());
    let usual = || match rustix::fs::access("/var/tmp", Access::WRITE_OK) {
        Ok(()) => "/var/tmp".into(),
        Err(_) => "/tmp".into(),
    };
    named.map_or_else(usual, PathBuf::from)
}

/// What an application is told. Since an errno says so little, the log gets the rest.
fn errno(error: ObjectError) -> Errno {
    tracing::warn!("{error}");
    match error {
        ObjectError::Replaced { .. } => Errno::STALE,
        ObjectError::Denied { .. } => Errno::ACCESS,
        ObjectError::TooLarge { .. } => Errno::FBIG,
        ObjectError::Staging { cause, .. } => Errno::from_io_error(&cause).unwrap_or(Errno::IO),
        _ => Errno::IO,
    }
}
