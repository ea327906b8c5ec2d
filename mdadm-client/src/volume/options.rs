//! How a volume is to be opened.

use std::time::Duration;

use crate::member::{self, DEFAULT_TIMEOUT, Key, Role};

/// How to open a volume.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// How long calls wait for a server that has gone, before they fail: 30 seconds unless set.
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
