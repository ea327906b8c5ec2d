//! What a process brings to a pool.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use jbod_device::{Connector, Result};
use jbod_member::{DEFAULT_TIMEOUT, ReplayBudget, Role};
use jbod_net::control_socket::MESSAGE_TIMEOUT;
use jbod_pool::{Medium, Passphrase};

/// The ways to the members of one pool.
pub trait Members: Send + Sync + 'static {
    /// The way to the member at `address`. `key_file` is the one that the pool's file names.
    fn connector(
        &self,
        address: &str,
        role: Role,
        key_file: Option<&Path>,
    ) -> Result<Arc<dyn Connector>>;

    /// What kind of member that is.
    fn medium(&self, address: &str) -> Medium;

    /// What has been asked of a bucket so far, by kind.
    fn requests(&self) -> BTreeMap<String, u64> {
        BTreeMap::new()
    }
}

/// How to reach a pool.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// Reaches the members.
    pub members: Arc<dyn Members>,
    /// Holds the pool's tree, while this process is the owner.
    pub buffer_cache: buffer_cache::Pool,
    /// Holds unflushed writes, while it is not.
    pub replay_budget: ReplayBudget,
    /// How long calls wait for members, or for the owner, before they fail.
    pub timeout: Duration,
    /// How long opening waits for a server that is starting.
    pub start_timeout: Option<Duration>,
    /// Open it even if the members present may lack some data.
    pub degraded: bool,
    /// It must be the pool's. Without it, that of the owner or of the pool's file is taken.
    pub passphrase: Option<Passphrase>,
    /// Whether a passphrase that is still lacking may be asked for, if there is a terminal.
    pub may_ask: bool,
    /// What the pool's file is to name, when it is written by `create` or `attach`.
    pub passphrase_file: Option<PathBuf>,
    /// The same for the servers' key.
    pub key_file: Option<PathBuf>,
    /// Takes the place of `$JBOD_CONFIG_DIR`.
    pub folder: Option<PathBuf>,
}

impl Options {
    /// The defaults.
    pub fn new(members: Arc<dyn Members>, buffer_cache: buffer_cache::Pool) -> Self {
        Self {
            members,
            buffer_cache,
            replay_budget: ReplayBudget::default(),
            timeout: DEFAULT_TIMEOUT,
            start_timeout: None,
            degraded: false,
            passphrase: None,
            may_ask: false,
            passphrase_file: None,
            key_file: None,
            folder: None,
        }
    }
}

/// How long another process may say nothing. A short timeout must not give up on a healthy one.
pub(crate) fn silence_timeout(timeout: Duration) -> Duration {
    timeout.clamp(MESSAGE_TIMEOUT, Duration::from_secs(1 << 30))
}
