//! Why a call of the classic client failed.

use jbod_protocol::classic::{Candidates, Command, Edition};

use super::{CACHE_ENTRIES, MAX_TRANSFER};
use crate::Error;

/// A failure of [`Mdadm`](super::Mdadm).
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum ClassicError {
    /// A second mount.
    #[error("the volume is already mounted; unmount it first")]
    AlreadyMounted,
    /// I/O or an unmount with no mount.
    #[error("the volume is not mounted; mount it first")]
    NotMounted,
    /// More than [`MAX_TRANSFER`] bytes at once.
    #[error("{0} bytes are more than the {MAX_TRANSFER} allowed at once; split the transfer")]
    TooLong(usize),
    /// A write after the permit was revoked.
    #[error("the write permit is revoked; grant it again before writing")]
    NotPermitted,
    /// A number of cache entries outside [`CACHE_ENTRIES`].
    #[error(
        "a cache of {0} entries is not possible; choose {least} to {most}",
        least = CACHE_ENTRIES.start(), most = CACHE_ENTRIES.end()
    )]
    CacheSize(usize),
    /// The server failed a command.
    #[error("{server} refused {command}; {}", advice(*command))]
    #[non_exhaustive]
    Refused {
        /// The server's name.
        server: String,
        /// What it refused.
        command: Command,
    },
    /// The server speaks another edition than the one asked for. Nothing on it was changed.
    #[error(
        "{server} speaks edition {found}, not {wanted}; \
         leave out --edition, or give both sides the same"
    )]
    #[non_exhaustive]
    WrongEdition {
        /// The server's name.
        server: String,
        /// The editions that fit its answers.
        found: Candidates,
        /// The edition that was asked for.
        wanted: Edition,
    },
    /// The server refuses the SIGN that would tell its edition.
    #[error(
        "{server} speaks edition {found}, and refuses the SIGN that tells which; \
         check that it has 16 disks of 64 KiB, or name one with --edition"
    )]
    #[non_exhaustive]
    AmbiguousEdition {
        /// The server's name.
        server: String,
        /// The editions that fit its answers.
        found: Candidates,
    },
    /// The range is outside the volume, or the connection failed.
    #[error(transparent)]
    Volume(#[from] Error),
}

fn advice(command: Command) -> &'static str {
    match command {
        Command::Mount => {
            "stop the client that has it mounted or restart it, and check that it has 16 disks of 64 KiB"
        }
        _ => "its log gives the reason",
    }
}
