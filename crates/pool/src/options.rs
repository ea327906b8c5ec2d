//! What a pool needs from the process that opens it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use jbod_device::{Connector, Result};
use jbod_member::{DEFAULT_TIMEOUT, Role};
use serde::{Deserialize, Serialize};

use crate::label::Stamp;
use crate::{Medium, Passphrase, PoolId};

/// The machine that a pool is opened on.
pub trait Host: Send + Sync + 'static {
    /// The way to the member at `address`. Nothing is sent yet.
    fn connector(&self, address: &str, role: Role) -> Result<Arc<dyn Connector>>;

    /// What kind of member that is.
    fn medium(&self, address: &str) -> Medium;

    /// What [`remember`](Self::remember) was last given for this pool, if anything.
    fn recall(&self, pool: PoolId) -> Option<Witness>;

    /// Stores `witness` durably. It may block.
    fn remember(&self, pool: PoolId, witness: Witness) -> io::Result<()>;
}

/// How far a machine has seen a pool come. Where M members are half of all or more, those that are
/// present cannot tell by themselves that the others went on without them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Witness {
    /// The highest epoch that has been begun.
    pub(crate) promised: u32,
    /// A label that is older than this lacks flushed writes.
    pub(crate) reached: Stamp,
}

/// How to open a pool.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// Reaches the members.
    pub host: Arc<dyn Host>,
    /// Holds the nodes of the pool's tree.
    pub buffer_cache: buffer_cache::Pool,
    /// How long calls wait while too many members are away, before they fail.
    pub timeout: Duration,
    /// How long opening waits for a server that is starting, as for a plain volume.
    pub start_timeout: Option<Duration>,
    /// Open it even if the members present may lack flushed writes, or some data.
    pub degraded: bool,
    /// A new pool is encrypted if this is given, and an old one must then be.
    pub passphrase: Option<Passphrase>,
    /// Limits that only tests change.
    pub tuning: Tuning,
}

impl Options {
    /// The defaults.
    pub fn new(host: Arc<dyn Host>, buffer_cache: buffer_cache::Pool) -> Self {
        Self {
            host,
            buffer_cache,
            timeout: DEFAULT_TIMEOUT,
            start_timeout: None,
            degraded: false,
            passphrase: None,
            tuning: Tuning::default(),
        }
    }
}

/// Sizes that are no part of the format. A simulation makes them small, to reach every limit soon.
#[derive(Debug, Clone)]
pub struct Tuning {
    /// The smallest member.
    pub smallest_member: u64,
    /// The shortest lane of a segment: a power of two from 128 KiB. Large pools take longer ones.
    pub shortest_lane: u32,
    /// The data in a full record.
    pub record_bytes: u32,
    /// A flush begins when half of this is unflushed, and writers wait at all of it.
    pub unflushed_bytes: u64,
    /// The entries in a full node of the tree: at least 4.
    pub node_entries: usize,
    /// A checkpoint begins when the log has so many entries, which are all in memory.
    pub log_entries: usize,
    /// Or so many records, whose headers are read one by one after a crash.
    pub log_records: usize,
    /// The memory for turning a new passphrase into a key.
    pub passphrase_kib: u32,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            smallest_member: 128 << 20,
            shortest_lane: 1 << 20,
            record_bytes: 1 << 20,
            unflushed_bytes: 32 << 20,
            node_entries: 192,
            log_entries: 128 << 10,
            log_records: 2048,
            passphrase_kib: 64 << 10,
        }
    }
}
