//! The name of a share, and how a source is made one.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use jbod_member::Key;
use jbod_member::endpoint::Endpoint;

use crate::{Error, Result};

const SCHEME: &str = "share:";

/// What another machine's mount shares: `share://HOST[:PORT]`.
///
/// ```
/// let name: cachefs::ShareName = "share://Files/".parse()?;
/// assert_eq!(name.to_string(), "share://files:3334");
/// # Ok::<(), cachefs::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ShareName(pub(crate) Endpoint);

impl ShareName {
    /// What follows the scheme, if `text` has it.
    pub(crate) fn after_scheme(text: &str) -> Option<&str> {
        let (scheme, rest) = text.trim().split_at_checked(SCHEME.len())?;
        scheme.eq_ignore_ascii_case(SCHEME).then_some(rest)
    }
}

impl FromStr for ShareName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let endpoint = match Self::after_scheme(text).and_then(|it| it.strip_prefix("//")) {
            None => Err("it does not start as a share's name does"),
            Some(host) if host.trim_end_matches('/').contains('/') => {
                Err("a share is mounted whole, so no path may follow")
            }
            Some(host) => Endpoint::parse(host, jbod_share::DEFAULT_PORT),
        };
        let mistyped = |flaw| format!("{text:?}: {flaw}; write share://HOST[:PORT]");
        endpoint
            .map(Self)
            .map_err(|flaw| Error::Share(mistyped(flaw).into()))
    }
}

impl fmt::Display for ShareName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{SCHEME}//{}", self.0)
    }
}

/// How a mount serves its source to other machines.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ShareOptions {
    /// Where it listens. With port 0, the [statistics](crate::ShareStats) tell which it got.
    pub address: SocketAddr,
    /// What clients need. Whoever has it may act as any user.
    pub key: Option<Key>,
    /// Any address may be used without a key, and not only loopback.
    pub insecure: bool,
}

impl ShareOptions {
    /// Without a key, and so for loopback only.
    pub fn new(address: SocketAddr) -> Self {
        Self {
            address,
            key: None,
            insecure: false,
        }
    }
}
