//! The flags through which every program says how to open a volume.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use jbod_device::Result;
use jbod_member::DEFAULT_TIMEOUT;
use jbod_pool_host::passphrase;

use super::options::ForPool;
use super::{Key, Options};

/// The flags of every command that opens a volume. Use it with `#[command(flatten)]`.
#[derive(Debug, Clone, clap::Args)]
#[command(about = None, long_about = None)]
pub struct Flags {
    /// How long to wait for a server that has gone and, if given, for one that is still starting
    /// [default: 30s]
    #[arg(long, value_name = "DURATION", value_parser = jbod_cli::parse_timeout)]
    timeout: Option<Duration>,

    /// Start a mirror or a pool without members that may hold newer data than the rest
    #[arg(long)]
    degraded: bool,

    /// Reach jbod:// servers over TLS, with the key file that they were given
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,

    /// Read an encrypted pool's passphrase from this file, instead of asking for it
    #[arg(long, value_name = "FILE")]
    passphrase_file: Option<PathBuf>,
}

impl Flags {
    /// The options that the flags ask for.
    pub fn options(&self) -> Result<Options> {
        Ok(Options {
            timeout: self.timeout.unwrap_or(DEFAULT_TIMEOUT),
            start_timeout: self.timeout,
            degraded: self.degraded,
            key: self.key.as_ref().map(Key::load).transpose()?,
            pool: ForPool {
                buffer_cache: None,
                passphrase: self
                    .passphrase_file
                    .as_deref()
                    .map(passphrase::read)
                    .transpose()?,
                may_ask: true,
                passphrase_file: self.passphrase_file.clone(),
                key_file: self.key.clone(),
            },
            ..Options::default()
        })
    }

    /// The same for a service, which has nobody to ask for a passphrase.
    pub fn unattended_options(&self) -> Result<Options> {
        let mut options = self.options()?;
        options.pool.may_ask = false;
        Ok(options)
    }

    /// The words that give another of our programs these flags.
    pub fn to_arguments(&self) -> Vec<OsString> {
        let timeout = (self.timeout).map(|it| format!("{}ms", it.as_millis().max(1)).into());
        let values = [
            ("--timeout", timeout),
            ("--key", self.key.clone().map(OsString::from)),
            (
                "--passphrase-file",
                self.passphrase_file.clone().map(OsString::from),
            ),
        ];
        let given = (values.into_iter()).filter_map(|(flag, value)| Some([flag.into(), value?]));
        let degraded = self.degraded.then(|| "--degraded".into());
        given.flatten().chain(degraded).collect()
    }

    /// Puts `path` in the place of `--passphrase-file`, and returns what that was.
    pub fn replace_passphrase_file(&mut self, path: Option<PathBuf>) -> Option<PathBuf> {
        std::mem::replace(&mut self.passphrase_file, path)
    }
}
