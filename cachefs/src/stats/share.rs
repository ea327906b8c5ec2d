//! What the two ends of a share have to tell.

use serde::{Deserialize, Serialize};

/// The state of a mount that [shares](crate::MountOptions::share) its source.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ShareStats {
    /// Where it listens.
    pub address: String,
    /// Whether clients need a key.
    pub has_key: bool,
    /// The other machines that have it mounted.
    pub clients: Vec<ClientStats>,
    /// How often a lease was taken back, because another machine needed the file.
    pub recalls: u64,
    /// How many clients have lost their leases and locks by not answering.
    pub evictions: u64,
}

/// One client of a share.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClientStats {
    /// Its address and port.
    pub address: String,
    /// Otherwise it has until the end of its lease to return.
    pub connected: bool,
    /// The time since it connected.
    pub connected_seconds: f64,
    /// The requests that it has made.
    pub requests: u64,
    /// The content that it has read.
    pub read_bytes: u64,
    /// The content that it has written.
    pub written_bytes: u64,
    /// The files and directories that it may cache.
    pub leases: u64,
    /// The locks that it holds.
    pub locks: u64,
}

/// The state of a mount of `share://`.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ConnectionStats {
    /// Whether the owner can be reached.
    pub connected: bool,
    /// How often the connection was made again.
    pub reconnects: u64,
    /// The requests that had to go to the owner.
    pub round_trips: u64,
    /// How often the owner took a lease back.
    pub recalls: u64,
    /// The files and directories that it may cache.
    pub leases: u64,
    /// What was written, and is kept in case the owner loses it.
    pub unconfirmed_bytes: u64,
}
