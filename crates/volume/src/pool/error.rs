//! What is refused before a pool is asked. Each message names the thing, the cause and the way out.

use std::sync::Arc;

use jbod_device::Error;

use crate::NameError;

/// A request that makes no sense for a pool. It travels in [`Error::Pool`].
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message shows what its fields hold")]
pub enum Refusal {
    #[error(transparent)]
    Name(NameError),

    #[error(
        "{0} is a whole pool; name one of its volumes, as in {0}/NAME; `jbodadm list {0}` shows them"
    )]
    WholePool(String),

    #[error("{0} is a snapshot, which never changes; `jbodadm clone` it to get a volume that can")]
    Snapshot(String),

    #[error(
        "{0} has no limit, so it is as large as its pool already; `jbodadm pool add` gives that more room"
    )]
    NoLimit(String),

    #[error(
        "{0} cannot be a new volume; write pool:POOL/NAME, or make a pool with `jbodadm pool create`"
    )]
    NotANewVolume(String),

    #[error(
        "{0} can only be a pool's one member; make a pool on it, and `jbodadm backup` from one to the other"
    )]
    BucketAmongOthers(String),

    #[error("{0} is named twice; name each member once")]
    Twice(String),

    #[error("--size is for local: members that do not exist yet, and there is none; leave it out")]
    SizeUnused,

    #[error("{volume} would be smaller than {source_name}; leave --size out")]
    SmallerThanSource { volume: String, source_name: String },

    #[error(
        "{0} is being received, or a receive into it was cut short; `jbodadm destroy {0}%` first"
    )]
    Receiving(String),
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Pool(Arc::new(refusal))
    }
}
