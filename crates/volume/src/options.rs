//! How a volume is to be opened.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use jbod_member::{DEFAULT_TIMEOUT, Key, ReplayBudget, Role};
use jbod_pool::Passphrase;

/// How to open a volume.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// How long calls wait for a server that has gone, before they fail: 30 seconds unless set.
    pub timeout: Duration,
    /// How long opening waits for a server that is still starting: one that refuses connections,
    /// has no route, or has a name that does not resolve yet. Unless this is set, only a refusal
    /// is waited out, for a second.
    pub start_timeout: Option<Duration>,
    /// Start a mirror even without members that may hold newer data than the rest.
    pub degraded: bool,
    /// Take no lease and change nothing. What is read holds still only while nobody writes.
    pub read_only: bool,
    /// With `read_only`: keep writers off, together with other readers that set this. If a writer
    /// gets in all the same, reads fail. That relies on its changing the first 4 KiB before anything
    /// else, as a mount does; on a mirror it holds for every writer. One of a mirror's readers
    /// resyncs and repairs its members, which changes nothing that is read.
    pub shared_lease: bool,
    /// Create a plain `local:` volume of this size if there is none, or a pool's volume without a size.
    pub create: Option<u64>,
    /// Reach `jbod://` members over TLS, with this key.
    pub key: Option<Key>,
    /// The volume is to be served over NBD, so it may be the `nbd://` member of some array.
    pub for_export: bool,
    pub(super) replay_budget: ReplayBudget,
    pub(super) pool: ForPool,
}

/// What only pools need.
#[derive(Clone, Default)]
pub(super) struct ForPool {
    pub buffer_cache: Option<buffer_cache::Pool>,
    pub passphrase: Option<Passphrase>,
    /// Whether a passphrase may be asked for on the terminal.
    pub may_ask: bool,
    /// Where the passphrase and the key came from, for a pool's file to name.
    pub passphrase_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
}

impl fmt::Debug for ForPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ForPool").finish_non_exhaustive()
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            timeout: DEFAULT_TIMEOUT,
            start_timeout: None,
            degraded: false,
            read_only: false,
            shared_lease: false,
            create: None,
            key: None,
            for_export: false,
            replay_budget: ReplayBudget::default(),
            pool: ForPool::default(),
        }
    }
}

impl Options {
    /// Takes the memory for unflushed writes, which are kept for a server's restart, from `buffer_cache`:
    /// half of it at most, within 8 to 48 MiB. Otherwise they have 48 MiB of their own. Either way,
    /// all volumes that are opened with these options or with their clones share it.
    ///
    /// A pool keeps its index there too. Otherwise that has 32 MiB of its own.
    pub fn share_memory_with(&mut self, buffer_cache: &buffer_cache::Pool) {
        self.replay_budget = ReplayBudget::within(buffer_cache);
        self.pool.buffer_cache = Some(buffer_cache.clone());
    }

    /// Opens an encrypted pool with this passphrase, whatever the pool's file leads to.
    pub fn set_passphrase(&mut self, passphrase: &[u8]) {
        self.pool.passphrase = Some(Passphrase::new(passphrase.to_vec()));
        self.pool.passphrase_file = None;
    }

    pub(super) fn for_member(&self, role: Role, create: Option<u64>) -> jbod_member::Options {
        jbod_member::Options {
            role,
            timeout: self.timeout,
            create,
            key: self.key.clone(),
            reader: self.shares(),
        }
    }

    pub(super) fn shares(&self) -> bool {
        self.read_only && self.shared_lease
    }
}
