//! What a source adds when several machines mount it: leases, recalls and locks.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
pub use tokio_util::sync::CancellationToken;

use crate::{NodeId, Result};

/// The part of a [`Source`](crate::Source) that keeps the mounts of several machines in step.
///
/// The kernel keeps an answer until it is [recalled](Recall), for the source's
/// [`attribute_ttl`](crate::Behaviour::attribute_ttl) at most, and never past the lease. Before
/// cached content is used, a [read](crate::File::read) of no bytes confirms its version.
#[async_trait]
pub trait Sharing: Send + Sync {
    /// For how much longer no other machine can change anything without a recall.
    fn lease_left(&self) -> Duration;

    /// Called once, before any request.
    fn recall_with(&self, recall: Arc<dyn Recall>);

    /// Whether a lookup of each name that a listing has just given costs next to nothing.
    fn lists_attributes(&self) -> bool;

    /// Takes, changes or releases a lock. Without `wait`, a conflict is `EAGAIN`. With it, the call
    /// waits until the token is cancelled, and then ends in `EINTR` unless it got the lock first.
    async fn lock(&self, node: NodeId, lock: Lock, wait: Option<CancellationToken>) -> Result<()>;

    /// A lock that is in the way of this one. Its `pid` is 0 if another machine holds it.
    async fn test_lock(&self, node: NodeId, lock: Lock) -> Result<Option<Lock>>;
}

/// Drops what the layers above a source keep.
#[async_trait]
pub trait Recall: Send + Sync {
    /// Once this returns, no call that starts is answered from what was `stale`. By the time it is
    /// called, the source must have stopped giving those answers itself.
    ///
    /// It needs no request to end. One that has a directory locked delays it by a third of a second.
    async fn recall(&self, stale: Vec<Stale>);
}

/// What another machine has changed, or may have.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Stale {
    /// The attributes of a node, extended ones included.
    Attributes(NodeId),
    /// The attributes and the bytes of a file.
    Content(NodeId),
    /// Every name in a directory, present or absent, and its attributes.
    Names(NodeId),
    /// Recalls may have been missed.
    Everything,
}

/// An advisory lock on a file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Lock {
    pub family: LockFamily,
    /// A process or an open file. The number means something only within one mount.
    pub owner: u64,
    pub kind: LockKind,
    pub first: u64,
    /// The last byte, or [`Lock::END`].
    pub last: u64,
    pub pid: u32,
}

impl Lock {
    /// The last byte of a lock that reaches to the end of the file, however it grows.
    pub const END: u64 = i64::MAX as u64;
}

/// Locks of different families never conflict.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum LockFamily {
    /// `flock`, always on the whole file.
    Flock,
    /// `fcntl`, whether a process or an open file owns it.
    Posix,
}

/// What its owner is to hold of a range from now on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LockKind {
    Read,
    Write,
    Unlock,
}
