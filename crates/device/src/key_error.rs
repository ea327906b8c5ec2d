//! Why a key file is of no use. Each message names the file, the cause and the way out.

use std::io;
use std::path::PathBuf;

/// Why a key could not be made or read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// A new key was to go where a file is.
    #[error("{0}: the file exists, and may be a key in use; name another, or remove it first")]
    Exists(PathBuf),
    /// The file could not be written.
    #[error("{0}: cannot write the key: {1}; name a file in a directory that you can write")]
    Unwritable(PathBuf, io::Error),
    /// The file could not be read.
    #[error("{0}: cannot read the key: {1}; {advice}", advice = way_to_read(.1))]
    Unreadable(PathBuf, io::Error),
    /// The file holds no Ed25519 private key.
    #[error("{0}: this is not a key; use a file made by `jbodadm keygen`")]
    Malformed(PathBuf),
}

fn way_to_read(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::PermissionDenied => "let this user read it, or run as its owner",
        _ => "copy it from the server, or make one with `jbodadm keygen`",
    }
}
