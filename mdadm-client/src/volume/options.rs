//! How a volume is to be opened, and the flags through which every program asks for that.

use std::path::PathBuf;
use std::time::Duration;

use crate::Result;
use crate::member::{self, DEFAULT_TIMEOUT, Key, Role};

/// How to open a volume.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// How long calls wait for a server that has gone, before they fail.
    pub timeout: Duration,
    /// Start a mirror even without members that may hold newer data than the rest.
    pub degraded: bool,
    /// Take no lease and change nothing. What is read holds still only while nobody writes.
    pub read_only: bool,
    /// Create a plain `local:` volume of this size if there is none.
    pub create: Option<u64>,
    /// Reach `jbod://` members over TLS, with this key.
    pub key: Option<Key>,
    /// The volume is to be served over NBD, so it may be the `nbd://` member of some array.
    pub for_export: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            timeout: DEFAULT_TIMEOUT,
            degraded: false,
            read_only: false,
            create: None,
            key: None,
            for_export: false,
        }
    }
}

impl Options {
    pub(super) fn for_member(&self, role: Role, create: Option<u64>) -> member::Options {
        member::Options {
            role,
            timeout: self.timeout,
            create,
            key: self.key.clone(),
        }
    }
}

/// The flags of every command that opens a volume. Use it with `#[command(flatten)]`.
#[derive(Debug, Clone, clap::Args)]
#[command(about = None, long_about = None)]
pub struct Flags {
    /// How long to wait for a server that has gone, such as 30s or 5m
    #[arg(long, value_name = "DURATION", value_parser = jbod_cli::parse_timeout)]
    #[arg(default_value = humantime::format_duration(DEFAULT_TIMEOUT).to_string().leak() as &str)]
    timeout: Duration,

    /// Start a mirror without members that may hold newer data than the rest
    #[arg(long)]
    degraded: bool,

    /// Reach jbod:// servers over TLS, with the key file that they were given
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
}

impl Flags {
    /// The options that the flags ask for.
    pub fn options(&self) -> Result<Options> {
        Ok(Options {
            timeout: self.timeout,
            degraded: self.degraded,
            key: self.key.as_ref().map(Key::load).transpose()?,
            ..Options::default()
        })
    }
}
