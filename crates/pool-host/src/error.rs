//! What can go wrong between a user and a pool. Each message names the thing, the cause and the way out.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use jbod_device::Error;

/// A refusal that comes from this machine, and not from the pool. It travels in [`Error::Pool`].
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message shows what its fields hold")]
pub enum HostError {
    #[error("{name:?} cannot name a pool: {flaw}")]
    BadName { name: String, flaw: &'static str },

    #[error(
        "pool:{pool} is not known here: there is no file of that name in {folders}; make the pool \
         with `jbodadm pool create {pool} MEMBER...`, or find it with `jbodadm pool attach {pool} MEMBER`"
    )]
    Unknown { pool: String, folders: String },

    #[error(
        "pool:{pool} exists already, in {path:?}; choose another name, or remove that file to forget that pool"
    )]
    Exists { pool: String, path: PathBuf },

    #[error(
        "cannot use {path:?}: {flaw}; correct it, or remove it and run `jbodadm pool attach {pool} MEMBER`"
    )]
    BadFile {
        pool: String,
        path: PathBuf,
        flaw: String,
    },

    #[error(
        "cannot write {path:?}: {cause}; set JBOD_CONFIG_DIR to a folder that you may write to"
    )]
    Unwritable { path: PathBuf, cause: io::Error },

    #[error("cannot read a passphrase from {from}: {cause}; give it with --passphrase-file FILE")]
    NoPassphrase { from: String, cause: io::Error },

    #[error(
        "{device} is in use by another user: {cause}; run this as that user, or end that process"
    )]
    OtherUser { device: String, cause: io::Error },

    #[error(
        "pool:{pool} is in use by a process that does not serve this user; run this as the user of that process"
    )]
    TurnedAway { pool: String },

    #[error("{device} is in use by a process that does not answer; resume or end that process")]
    Silent { device: String },

    #[error(
        "pool:{pool} is in use by another version of these programs; use that version, or end it first"
    )]
    OtherVersion { pool: String },

    #[error(
        "pool:{pool} has the id of a pool on other members, which {owner} has open; if it is a copy, \
         end that process first, and otherwise run `jbodadm pool attach {pool} MEMBER`"
    )]
    Copy { pool: String, owner: String },

    #[error(
        "pool:{pool}: {owner} stopped answering, and may yet do what was asked; resume or end it, \
         and see `jbodadm list pool:{pool}`"
    )]
    Unsure { pool: String, owner: String },

    #[error("{device}: {holder} {what}: {cause}")]
    HolderFailed {
        device: String,
        holder: String,
        what: &'static str,
        cause: String,
    },

    /// What the owner has said, as it has said it.
    #[error("{0}")]
    Relayed(String),
}

impl HostError {
    /// The refusal that `error` holds, if it is one of these.
    pub fn of(error: &Error) -> Option<&Self> {
        match error {
            Error::Pool(cause) => cause.downcast_ref(),
            _ => None,
        }
    }
}

impl From<HostError> for Error {
    fn from(error: HostError) -> Self {
        Self::Pool(Arc::new(error))
    }
}
