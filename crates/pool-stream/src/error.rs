//! Why a snapshot could not be sent or received.

use std::io;

use jbod_device::format_size;

/// The result of a transfer.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failed transfer. No volume has changed, but for the snapshots that had arrived whole.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields hold")]
pub enum Error {
    /// One of the pools failed or refused.
    #[error(transparent)]
    Pool(#[from] jbod_device::Error),

    /// The input failed.
    #[error("cannot read the stream: {0}")]
    Read(io::Error),

    /// The output failed.
    #[error("cannot write the stream: {0}")]
    Write(io::Error),

    /// The input has no bytes.
    #[error("the input is empty; give it the output of `jbodadm send`")]
    Empty,

    /// The input is something else.
    #[error("the input is not a stream; give it the output of `jbodadm send`")]
    NotAStream,

    /// The stream's format is not known.
    #[error("the stream has format {0}, which is newer than this program; upgrade it")]
    Newer(u32),

    /// The stream lacks its end.
    #[error("the stream is cut short after {0} bytes; send it again")]
    Cut(u64),

    /// A frame is not as it was sent.
    #[error("the stream is damaged at byte {at}: {fault}; send it again")]
    Damaged { at: u64, fault: &'static str },

    /// The input goes on after the stream.
    #[error(
        "more follows the stream's end at byte {0}; give each stream its own `jbodadm receive`"
    )]
    Trailing(u64),

    /// The stream has not been unlocked.
    #[error(
        "the stream is sealed; add --stream-passphrase-file FILE, with the passphrase that its pool had"
    )]
    Sealed,

    /// The source has no such snapshot.
    #[error("{volume} has no snapshot {snapshot}; `jbodadm list` shows those that it has")]
    NoSnapshot { volume: String, snapshot: String },

    /// The source lost a snapshot that was being read.
    #[error("{volume}@{snapshot} was destroyed during the transfer; choose another snapshot")]
    Destroyed { volume: String, snapshot: String },

    /// A whole snapshot can only make a new volume.
    #[error(
        "{0} exists, and this stream is a whole volume; receive it under a new name, or send with --since"
    )]
    Exists(String),

    /// The target lacks what the stream builds on.
    #[error(
        "{volume} lacks the sender's snapshot {base}, which this stream builds on; receive that one first, or send with another --since"
    )]
    NoBase { volume: String, base: String },

    /// The target has a snapshot of that name, or the same one.
    #[error(
        "{volume} already has the snapshot {snapshot}; to receive it all the same, `jbodadm destroy {volume}@{snapshot}`"
    )]
    HasSnapshot { volume: String, snapshot: String },

    /// The target has changes that would be lost.
    #[error(
        "{volume} has been written since its last snapshot; keep that with `jbodadm snapshot {volume}@kept`, or drop it with `jbodadm rollback {volume}@{newest}`"
    )]
    Written { volume: String, newest: String },

    /// The target's content cannot be replaced now.
    #[error(
        "{0} is in use, so it cannot receive; unmount it, and mount one of its snapshots instead"
    )]
    InUse(String),

    /// Another transfer has the target.
    #[error("{0} is already receiving a snapshot; wait for that to end")]
    Receiving(String),

    /// The target is not a backup of the source.
    #[error("{to} has no snapshot in common with {from}; back up to a new name")]
    Unrelated { from: String, to: String },

    /// The source is the target.
    #[error("{0} cannot be its own backup; name another volume")]
    Itself(String),

    /// The backup would store plain text.
    #[error(
        "{from} is encrypted and {to} is not, so the backup would expose it; back up to a pool that was created with --passphrase-file"
    )]
    WouldExpose { from: String, to: String },

    /// A failure after which part of the snapshot is kept.
    #[error(
        "{cause}. The {} that arrived are kept for `jbodadm backup` to resume; `jbodadm destroy {volume}%` drops them",
        format_size(*bytes)
    )]
    Resumable {
        cause: Box<Self>,
        volume: String,
        bytes: u64,
    },
}
