//! What to mount, and how.

use std::fmt;
use std::path::{self, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use buffer_cache::Policy;
use jbod_s3::{BucketName, S3Options};
use jbod_snapshots::Schedule;
use jbod_volume::VolumeName;

use crate::mount::MountFlags;
use crate::{Error, Result, ShareName, ShareOptions};

/// A directory whose name starts with one of these, `s3` or `share`, and a colon is written `./NAME`.
const SCHEMES: [&str; 6] = ["jbod", "linear", "local", "mirror", "nbd", "pool"];

/// Something that can be mounted. Parsing makes its paths absolute.
///
/// ```
/// use cachefs::SourceName;
///
/// assert!(matches!("mirror:jbod://one,jbod://two".parse()?, SourceName::Volume(_)));
/// assert!(matches!("s3://photos/2031".parse()?, SourceName::Bucket(_)));
/// assert!(matches!("./local:x".parse()?, SourceName::Directory(_)));
/// # Ok::<(), cachefs::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum SourceName {
    /// The file system on a volume.
    Volume(VolumeName),
    /// A directory of another file system, to be cached.
    Directory(PathBuf),
    /// An S3 bucket, or the part of one under a prefix.
    Bucket(BucketName),
    /// What another machine's mount shares.
    Share(ShareName),
}

impl SourceName {
    pub(crate) fn is_snapshot(&self) -> bool {
        matches!(self, Self::Volume(name) if name.pool().is_some_and(|it| it.snapshot.is_some()))
    }
}

impl FromStr for SourceName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text.trim_start().to_ascii_lowercase().starts_with("s3:") {
            return Ok(Self::Bucket(text.parse()?));
        }
        if ShareName::after_scheme(text).is_some() {
            return Ok(Self::Share(text.parse()?));
        }
        let has_scheme = text.split_once(':').is_some_and(|(scheme, rest)| {
            let is_ours = |known: &&str| scheme.trim().eq_ignore_ascii_case(known);
            SCHEMES.iter().any(is_ours) || (rest.starts_with("//") && !scheme.contains('/'))
        });
        if !has_scheme {
            return Ok(Self::Directory(path::absolute(text).unwrap_or(text.into())));
        }
        Ok(Self::Volume(text.parse::<VolumeName>()?.absolute()))
    }
}

impl fmt::Display for SourceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Volume(name) => name.fmt(f),
            Self::Directory(path) => path.display().fmt(f),
            Self::Bucket(name) => name.fmt(f),
            Self::Share(name) => name.fmt(f),
        }
    }
}

/// The settings that the mounts of one [`Mounter`](crate::Mounter) share.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct MountOptions {
    /// The bytes of memory for the content and metadata of all sources. 0 keeps nothing.
    pub cache_size: u64,
    /// Which content leaves a full cache. `None` is FBR in memory and LRU on disk.
    pub policy: Option<Policy>,
    /// The unit in which content is fetched and cached: a power of two from 4 KiB to 4 MiB. `None`
    /// lets each source choose.
    pub block_size: Option<usize>,
    /// A directory on a local disk that keeps content from one mount to the next.
    pub cache_dir: Option<PathBuf>,
    /// The most bytes that the cache in that directory may take.
    pub cache_dir_size: u64,
    /// While a directory or a bucket cannot be reached, what `cache_dir` holds is served.
    pub offline: bool,
    /// As `offline`, and changes wait in `cache_dir`, in half its size, until the source has them.
    pub write_later: bool,
    /// How long the attributes and listings of a source that others can change are trusted.
    pub attribute_ttl: Duration,
    /// Small writes to a volume wait in memory, to be sent together. `fsync` still waits for them.
    pub write_back: bool,
    /// A write that is sent to a volume waits for its answer, and reports its own failure.
    pub sync_writes: bool,
    /// A directory's files go through the kernel's page cache. Small reads are much faster, and one
    /// read may join two versions of a file that someone else changes.
    pub page_cache: bool,
    /// Every change is refused.
    pub read_only: bool,
    /// Other users than the one who mounts may use the files, as far as their modes allow.
    pub allow_other: bool,
    /// The options that any file system takes, such as `noexec` and `sync`.
    pub flags: MountFlags,
    /// A `local:` or `pool:` volume that is missing is created.
    pub create: bool,
    /// When to take snapshots, and how many to keep. Only a pool's volume that is mounted for
    /// writing can have this; any other source is then refused.
    pub snapshots: Option<Schedule>,
    /// Serves the source to other machines too. An address can serve one source at a time.
    pub share: Option<ShareOptions>,
    /// How to reach buckets. `None` reads the `AWS_*` variables, which must hold keys.
    pub s3: Option<S3Options>,
    /// How to reach volumes. Its timeout also limits the calls on a directory, and with its key
    /// applies to a share.
    pub volume: jbod_volume::Options,
}

impl MountOptions {
    pub(crate) fn works_offline(&self) -> bool {
        self.offline || self.write_later
    }

    /// Fails if `source` cannot be mounted with these options. It touches nothing, so a program
    /// can ask about all its sources before it mounts the first.
    pub fn check(&self, source: &SourceName) -> Result<()> {
        crate::offline::check_options(self, source)?;
        if let (SourceName::Share(name), Some(_)) = (source, &self.share) {
            let message = format!(
                "{name} is shared already; leave out --share, and mount that name on each machine"
            );
            return Err(Error::Share(message.into()));
        }
        let reason = match source {
            _ if self.snapshots.is_none() => return Ok(()),
            _ if source.is_snapshot() => "it is a snapshot itself",
            _ if self.read_only => "the mount is read-only",
            SourceName::Volume(name) if name.pool().is_some() => return Ok(()),
            _ => "only a volume of a pool (pool:POOL/NAME) has snapshots",
        };
        let name = source.to_string();
        Err(Error::NoSnapshots { name, reason })
    }
}

impl Default for MountOptions {
    fn default() -> Self {
        Self {
            cache_size: 256 << 20,
            policy: None,
            block_size: None,
            cache_dir: None,
            cache_dir_size: 10 << 30,
            offline: false,
            write_later: false,
            attribute_ttl: Duration::from_secs(1),
            write_back: false,
            sync_writes: false,
            page_cache: false,
            read_only: false,
            allow_other: false,
            flags: MountFlags::default(),
            create: true,
            snapshots: None,
            share: None,
            s3: None,
            volume: jbod_volume::Options::default(),
        }
    }
}
