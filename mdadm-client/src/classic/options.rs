//! The settings of the classic client.

use std::ops::RangeInclusive;
use std::time::Duration;

use buffer_cache::Policy;
use jbod_protocol::classic::Edition;

/// How many blocks the classic client's cache can have.
pub const CACHE_ENTRIES: RangeInclusive<usize> = 2..=4096;

/// How an [`Mdadm`](super::Mdadm) works.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ClassicOptions {
    /// The blocks in the cache, within [`CACHE_ENTRIES`]. There is no cache unless this is set.
    pub cache_entries: Option<usize>,
    /// The cache's policy: LRU unless set.
    pub policy: Policy,
    /// Whether a written block waits in the cache: until it is evicted, a flush, a signing or an
    /// unmount, or the first read or write after 30 seconds. Dropping the client loses what waits.
    pub write_back: bool,
    /// Whether commands may be sent before earlier ones are answered: yes unless set.
    pub pipeline: bool,
    /// How long the server may stay silent: 30 seconds unless set.
    pub timeout: Duration,
    /// How long to wait for a server, or a network, that is still starting.
    pub start_timeout: Option<Duration>,
    /// The edition to speak. Unless this is set, it is the one that `identify` finds, or else A.
    pub edition: Option<Edition>,
    /// Whether connecting finds out the server's edition, and fails if `edition` is another. It
    /// changes nothing on the server, where a wrong edition can erase the disks. No unless set.
    pub identify: bool,
}

impl Default for ClassicOptions {
    fn default() -> Self {
        Self {
            cache_entries: None,
            policy: Policy::Lru,
            write_back: false,
            pipeline: true,
            timeout: jbod_member::DEFAULT_TIMEOUT,
            start_timeout: None,
            edition: None,
            identify: false,
        }
    }
}
