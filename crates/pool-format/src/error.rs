//! What a pool refuses. Each message names the thing, the cause and the way out.

use std::sync::Arc;

use jbod_device::{Error, format_size};
use serde::{Deserialize, Serialize};

use crate::Redundancy;

/// A refusal by a pool. It travels inside [`Error::Pool`].
#[derive(Debug, Clone, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields hold")]
pub enum PoolError {
    #[error("pool:{pool} has no volume {name}; `jbodadm list pool:{pool}` shows those that it has")]
    NoSuchVolume { pool: String, name: String },

    #[error(
        "pool:{pool} has no snapshot {name}; `jbodadm list pool:{pool}` shows those that it has"
    )]
    NoSuchSnapshot { pool: String, name: String },

    #[error("pool:{pool}/{name} exists already; choose another name, or `jbodadm destroy` it")]
    Exists { pool: String, name: String },

    #[error("pool:{pool}/{name} is in use; unmount it, or stop its export, first")]
    InUse { pool: String, name: String },

    #[error("{name:?}: {flaw}")]
    BadName { name: String, flaw: String },

    #[error(
        "pool:{pool}/{name} has snapshots, such as {example}; `jbodadm destroy` each of them first"
    )]
    HasSnapshots {
        pool: String,
        name: String,
        example: String,
    },

    #[error(
        "pool:{pool}/{name} has been written since its last snapshot; `jbodadm snapshot` it to keep \
         that, or `jbodadm rollback` it"
    )]
    Written { pool: String, name: String },

    #[error("pool:{pool}/{name} has another history; choose a new name")]
    Unrelated { pool: String, name: String },

    #[error("pool:{pool}/{name} has {} already, and cannot shrink", format_size(*size))]
    CannotShrink {
        pool: String,
        name: String,
        size: u64,
    },

    #[error("pool:{pool}: {limit}")]
    Limit { pool: String, limit: String },

    #[error("pool:{pool} is encrypted; give its passphrase with --passphrase-file FILE")]
    PassphraseRequired { pool: String },

    #[error("pool:{pool} has another passphrase; nothing was changed")]
    WrongPassphrase { pool: String },

    #[error(
        "pool:{pool} is not encrypted, and cannot become so; use no passphrase, or make a new pool \
         with one and `jbodadm backup` into it"
    )]
    NotEncrypted { pool: String },

    #[error(
        "pool:{pool} at {redundancy} needs {} members, and would have {members}; add a member, or \
         choose a smaller --redundancy",
        redundancy.width()
    )]
    TooFewMembers {
        pool: String,
        redundancy: Redundancy,
        members: usize,
    },

    #[error(
        "{member} has {}, and a pool's member needs {}; give it more",
        format_size(*size), format_size(*least)
    )]
    TooSmall {
        member: String,
        size: u64,
        least: u64,
    },

    #[error("{member} holds {what}; add --force to erase that")]
    HoldsData { member: String, what: String },

    #[error("{member} is a member of pool:{pool} already; name another")]
    AlreadyMember { pool: String, member: String },

    #[error("{member} is no member of pool:{pool}; `jbodadm status pool:{pool}` shows them")]
    NoSuchMember { pool: String, member: String },

    #[error(
        "{member} has no readable label of pool:{pool}; start its server on its own data directory, \
         or if that is gone, `jbodadm pool add` it afresh"
    )]
    Foreign { pool: String, member: String },

    #[error(
        "{member} has pool format {found}, and this program knows {known}; install a newer release"
    )]
    NewerVersion {
        member: String,
        found: u32,
        known: u32,
    },

    #[error(
        "pool:{pool}: {member} has been written apart from {others}; stop the side whose changes \
         are to be dropped, and `jbodadm pool add --force` it afresh once the pool is open"
    )]
    Diverged {
        pool: String,
        member: String,
        others: String,
    },

    #[error("pool:{pool} cannot work without these members; bring them back: {members}")]
    Unavailable { pool: String, members: String },

    #[error("pool:{pool} needs every member for this; bring back or remove these: {members}")]
    NeedsAll { pool: String, members: String },

    #[error(
        "pool:{pool}: the members that are here lack writes which this machine has seen; bring back \
         the others{members}, or add --degraded to go on without those writes"
    )]
    Outdated { pool: String, members: String },

    #[error(
        "pool:{pool}: its log is damaged, so some flushed writes cannot be found; bring back any \
         absent member, or add --degraded to go on without those writes"
    )]
    LogDamaged { pool: String },

    #[error(
        "pool:{pool}: every copy of a part of its index is damaged; copy what can still be read to \
         another pool, or restore from a backup"
    )]
    IndexDamaged { pool: String },

    #[error(
        "pool:{pool} would have too little room for what it holds; add a member, or delete \
         something first"
    )]
    WouldNotFit { pool: String },
}

impl PoolError {
    /// The refusal that `error` holds, if it is one.
    pub fn of(error: &Error) -> Option<&Self> {
        match error {
            Error::Pool(inner) => inner.downcast_ref(),
            _ => None,
        }
    }
}

impl From<PoolError> for Error {
    fn from(error: PoolError) -> Self {
        Self::Pool(Arc::new(error))
    }
}
