//! Why an array is refused. Each message names the member, the cause and the way out.

use crate::{Error, format_size};

/// Why an array cannot be made, opened or changed.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields hold")]
pub enum ArrayError {
    /// No member has a label.
    #[error("{volume} is not an array yet: no member has a label; run `jbodadm create {volume}`")]
    NotCreated { volume: String },

    /// A member carries the label of another array.
    #[error(
        "{member} is a member of another array, {other}; check the name. A mirror can erase it and \
         take it in: for a lost member with `jbodadm replace {volume} {member} {member} --force`, \
         or as one more with `jbodadm add {volume} {member} --force`"
    )]
    Foreign {
        volume: String,
        member: String,
        other: String,
    },

    /// All the members are named, and one more that has no label.
    #[error(
        "{member} is not a member of {array}; leave it out of the name{}",
        if *can_add { format!(", or take it in with `jbodadm add {array} {member}`") } else { String::new() }
    )]
    Extra {
        member: String,
        array: String,
        can_add: bool,
    },

    /// Two names lead to one member, or to a copy of it.
    #[error("{first} and {second} are one member named twice; name each member once")]
    NamedTwice { first: String, second: String },

    /// A member of a mirror has no label.
    #[error(
        "{member} has no array label, so it was wiped or never a member; rebuild it with \
         `jbodadm replace {volume} {member} {member}`, or pass --degraded to go on without it"
    )]
    Wiped { volume: String, member: String },

    /// Both copies of a member's label are damaged.
    #[error(
        "{member}: both copies of its array label are damaged; in a mirror, rebuild it with \
         `jbodadm replace {volume} {member} {member} --force` or pass --degraded to go on without it"
    )]
    LabelDamaged { volume: String, member: String },

    /// The label is of a later format.
    #[error(
        "{member} has an array label of format version {found}, and this program knows only \
         version {known}; upgrade it"
    )]
    NewerVersion {
        member: String,
        found: u32,
        known: u32,
    },

    /// A member cannot hold its share.
    #[error(
        "{member} is too small: it has {} ({size} bytes) and needs {} ({needed} bytes); use larger disks",
        format_size(*size), format_size(*needed)
    )]
    TooSmall {
        member: String,
        size: u64,
        needed: u64,
    },

    /// The members to be labelled form an array already.
    #[error("{volume} exists already; use it as it is, or pass --force to erase it")]
    Exists { volume: String },

    /// The members to be labelled are a mirror, and one more.
    #[error(
        "{volume} exists already; give it one more member with `jbodadm add {volume} {member}`, \
         or pass --force to erase it"
    )]
    ExistsWithout { volume: String, member: String },

    /// Going on would erase something.
    #[error("{member} already holds {what}; use a blank one, or pass --force to erase it")]
    HoldsData { member: String, what: String },

    /// A member that may hold the newest data is not there.
    #[error(
        "{volume}: its member {member} may hold newer data than the rest, but {}, \
         or pass --degraded to go on without it",
        absence(cause, array)
    )]
    Missing {
        volume: String,
        member: String,
        cause: Option<Box<Error>>,
        array: String,
    },

    /// A linear array lacks one of its parts.
    #[error(
        "{volume}: its member {member} {}, and a linear array needs them all; bring it back, or \
         restore the volume from a backup",
        if *blank { "has no label" } else { "is not named" }
    )]
    Incomplete {
        volume: String,
        member: String,
        blank: bool,
    },

    /// Only members that have missed writes are there.
    #[error(
        "{member} is stale: it has missed writes, so it cannot serve alone; bring back and name \
         {current}"
    )]
    Stale { member: String, current: String },

    /// Two members each have a history that the other does not know.
    #[error(
        "{first} and {second} have diverged: one was written without the other, or put back from \
         a backup; look at each with `jbodadm export mirror:MEMBER FILE --degraded`, then \
         overwrite the one to give up with `jbodadm replace {volume} MEMBER MEMBER --force`"
    )]
    Diverged {
        volume: String,
        first: String,
        second: String,
    },

    /// A writer that has lost its current members has found another one changed.
    #[error(
        "{member} has been written by another writer, which may have taken over; see \
         `jbodadm status {array}`"
    )]
    WrittenElsewhere { member: String, array: String },

    /// The member has been replaced or removed.
    #[error("{member} is no longer a member of this array; name it as {array}")]
    Replaced { member: String, array: String },

    /// A mirror was named as linear, or the reverse.
    #[error("{volume}: these members form another kind of array; name it as {array}")]
    WrongKind { volume: String, array: String },

    /// A member was named as a plain volume.
    #[error(
        "{member} is a member of an array, not a volume of its own; name the array, {array}, or \
         erase the member with `jbodadm create {member} --force`"
    )]
    LoneMember { member: String, array: String },

    /// A pool's member was named as a plain volume, or as a member of an array.
    #[error(
        "{member} is a member of a pool; name a volume of the pool as pool:POOL/NAME, after \
         `jbodadm pool attach POOL {member}` if this machine does not know the pool, or erase the \
         member with `jbodadm create {member} --force`"
    )]
    PoolMember { member: String },

    /// The array would have more members than its label has room for.
    #[error("{volume}: too many members; this array can have at most {most}")]
    TooMany { volume: String, most: usize },

    /// A mirror was asked for with a single member.
    #[error("{volume}: a new mirror needs at least two members; name them with commas between")]
    TooFew { volume: String },

    /// A size was given that cannot be honoured.
    #[error(
        "{member} exists, with {}, and --size only sizes a new local: volume; leave --size out",
        format_size(*size)
    )]
    SizeIsFixed { member: String, size: u64 },

    /// The member to replace is not in the array.
    #[error(
        "{member} is not a member of {array}; name one as `jbodadm status` does, or take a new one in with `jbodadm add`"
    )]
    NotAMember { member: String, array: String },

    /// The replacement is in the array already.
    #[error("{member} is a member of the array already; name a blank one to take in")]
    AlreadyAMember { member: String },

    /// Erasing the member would erase the data.
    #[error("{member} holds the only current copy; bring another member up to date first")]
    OnlyCopy { member: String },

    /// Only a mirror has a second copy to rebuild from.
    #[error(
        "{volume} is not a mirror, so its members cannot change; move it with `jbodadm export` and \
         `jbodadm import`"
    )]
    NotAMirror { volume: String },

    /// A member cannot become current, because some of what it lacks is damaged everywhere else.
    #[error(
        "{member} cannot be brought up to date: data that it lacks is damaged on every current \
         member; overwrite or delete that data, or run `jbodadm scrub {volume} --accept-loss`"
    )]
    SourceDamaged { volume: String, member: String },

    /// Damaged data may still have a good copy.
    #[error(
        "{member} is away and may hold a good copy of the damaged data; bring it back, or replace it first"
    )]
    CopyAway { member: String },

    /// The replacement's path cannot be written in a label.
    #[error("{member}: its full path is not UTF-8; name it through a link whose path is")]
    NotText { member: String },

    /// A reader cannot choose between copies that a crash may have left different.
    #[error(
        "{volume}: {member} is gone and the other copies may differ from it after a crash; open \
         the volume again"
    )]
    Unsettled { volume: String, member: String },

    /// The array's writer cannot be asked to do the work.
    #[error(
        "{volume} is in use by {holder}, which must do this work; run the command on that machine, \
         as that user or as root"
    )]
    InUseElsewhere { volume: String, holder: String },

    /// The array's writer was asked to do the work, and failed.
    #[error("{message}")]
    Relayed { message: String },
}

fn absence(cause: &Option<Box<Error>>, array: &str) -> String {
    match cause.as_deref() {
        None => format!("it is not among the members named; name the mirror as {array}"),
        Some(Error::Unreachable { cause, .. } | Error::Disconnected { cause, .. }) => {
            format!("it cannot be reached ({cause}); bring it back")
        }
        Some(other) => format!("it cannot be used ({other}); bring it back"),
    }
}
