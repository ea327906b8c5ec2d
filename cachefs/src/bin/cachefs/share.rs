//! The flags with which `cachefs mount` shares its source.

use std::path::PathBuf;

use anyhow::{anyhow, bail};
use cachefs::{ShareOptions, SourceName};
use jbod_device::Error::{Busy, Unreachable};
use jbod_net::listen;
use jbod_net::tls::Key;
use jbod_share::DEFAULT_PORT;

#[derive(clap::Args)]
#[group(id = "sharing")]
pub struct Flags {
    /// Let other machines mount the source too, as share://HOST[:PORT]; the port is 3334 unless
    /// given. Any address but loopback needs --key or --insecure
    #[arg(long, value_name = "ADDRESS:PORT")]
    share: Option<String>,
    /// The key that clients of --share need, where it is not to be the servers' --key
    #[arg(long, value_name = "FILE", requires = "share")]
    share_key: Option<PathBuf>,
}

impl Flags {
    /// `key` is that of `--key`.
    pub fn options(
        &self,
        sources: usize,
        key: Option<&Key>,
        insecure: bool,
    ) -> anyhow::Result<Option<ShareOptions>> {
        let Some(address) = &self.share else {
            return Ok(None);
        };
        if sources > 1 {
            bail!(
                "--share takes one source; run a `cachefs mount` for each, with a port of its own"
            );
        }
        let mut options = ShareOptions::new(listen::resolve(address, DEFAULT_PORT)?);
        let own_key = self.share_key.as_ref().map(Key::load).transpose()?;
        options.key = own_key.or_else(|| key.cloned());
        options.insecure = insecure;
        Ok(Some(options))
    }
}

/// Adds to a volume's refusal the way out that sharing offers, if there is one.
pub fn advise(error: cachefs::Error, source: &SourceName, flags: &Flags) -> anyhow::Error {
    let cachefs::Error::Volume(cause) = &error else {
        return error.into();
    };
    let advice = match cause {
        Busy { .. } => {
            "give that mount --share ADDRESS --key FILE, and mount share://ADDRESS here with the same key"
        }
        Unreachable { .. } if source.to_string().ends_with(&format!(":{DEFAULT_PORT}")) => {
            "write share:// if a share is there"
        }
        _ if flags.share.is_some() && cause.to_string().contains("has no --key") => {
            "write --share-key for a key that only the share uses"
        }
        _ => return error.into(),
    };
    anyhow!("{error}, or {advice}")
}
