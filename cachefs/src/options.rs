//! What to mount, and how.

use std::fmt;
use std::str::FromStr;

use buffer_cache::Policy;
use mdadm_client::volume::{self, VolumeName};

use crate::{Error, Result};

/// Something that can be mounted.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum SourceName {
    /// The file system on a volume.
    Volume(VolumeName),
}

impl FromStr for SourceName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Ok(Self::Volume(text.parse::<VolumeName>()?.absolute()))
    }
}

impl fmt::Display for SourceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Volume(name) => name.fmt(f),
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
    /// The unit in which content is fetched and cached. `None` lets each source choose.
    pub block_size: Option<usize>,
    /// Writes to a volume return before they have reached it. `fsync` still waits for them.
    pub write_back: bool,
    /// Every change is refused.
    pub read_only: bool,
    /// Other users than the one who mounts may use the files, as far as their modes allow.
    pub allow_other: bool,
    /// How to reach volumes.
    pub volume: volume::Options,
}

impl Default for MountOptions {
    fn default() -> Self {
        Self {
            cache_size: 256 << 20,
            policy: None,
            block_size: None,
            write_back: false,
            read_only: false,
            allow_other: false,
            volume: volume::Options::default(),
        }
    }
}
