//! The flags through which every program says how to open a volume.

use std::path::PathBuf;
use std::time::Duration;

use jbod_device::Result;
use jbod_member::DEFAULT_TIMEOUT;

use super::{Key, Options};

/// The flags of every command that opens a volume. Use it with `#[command(flatten)]`.
#[derive(Debug, Clone, clap::Args)]
#[command(about = None, long_about = None)]
pub struct Flags {
    /// How long to wait for a server that has gone and, if given, for one that is still starting
    /// [default: 30s]
    #[arg(long, value_name = "DURATION", value_parser = jbod_cli::parse_timeout)]
    timeout: Option<Duration>,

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
            timeout: self.timeout.unwrap_or(DEFAULT_TIMEOUT),
            start_timeout: self.timeout,
            degraded: self.degraded,
            key: self.key.as_ref().map(Key::load).transpose()?,
            ..Options::default()
        })
    }
}
