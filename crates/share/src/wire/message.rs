//! What the two sides say to each other once they have greeted.

use serde::{Deserialize, Serialize};

use super::{Change, Failure, Kind, Lock, Mode, Name, Node, Space, Stat};

/// Pairs a reply with its call.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CallId(pub u64);

/// Pairs a release with its recall, so that a late one cannot give up a later lease.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RecallId(pub u64);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum ToOwner {
    Call(CallId, Request),
    Release {
        node: Node,
        recall: RecallId,
        is_open: bool,
    },
    /// Gives back so many references. The lease goes with the last.
    Forget(Node, u64),
    Goodbye,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum ToClient {
    Reply(CallId, Result<Reply, Failure>),
    Recall(Node, Recall),
    /// The node has lost its last name.
    Removed(Node),
    /// Another client has renamed it. In a directory or a bucket, its name finds it after a restart.
    Moved(Node, Name<Node>),
    /// The owner is stopping, and every change that it has answered is durable.
    Committed,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Recall {
    pub id: RecallId,
    /// The lease that is left.
    pub keep: Option<Mode>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Request {
    Renew,
    /// The one call that waits for recalls.
    Acquire(Vec<(Node, Mode)>),
    /// Gets a reference again to a node that the client has known.
    Reclaim {
        node: Node,
        file: u128,
        kind: Kind,
        at: Option<Name<Node>>,
        is_open: bool,
    },
    Recovered,
    Lookup(Name<Node>),
    /// `reader` names an open directory, which the owner keeps until its end is reached.
    List {
        node: Node,
        reader: u64,
        cookie: u64,
    },
    ReadLink(Node),
    Xattr(Node, Vec<u8>),
    XattrNames(Node),
    Read {
        node: Node,
        offset: u64,
        len: u32,
    },
    Seek {
        node: Node,
        offset: u64,
        to_hole: bool,
    },
    Space,
    /// `is_repeat` says that the change may have been made before a restart.
    Change {
        number: u64,
        is_repeat: bool,
        change: Change<Node>,
    },
    /// Makes every change to a volume durable that has been answered.
    Commit,
    Sync(Node, SyncKind),
    /// With `waits`, the owner tries for a moment before it says `EAGAIN`.
    Lock {
        node: Node,
        lock: Lock,
        waits: bool,
    },
    TestLock(Node, Lock),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum SyncKind {
    /// What closing a descriptor does.
    Flush,
    Data,
    All,
    /// Of the whole source.
    Everything,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Reply {
    /// Bytes that were asked for are the frame's data.
    Done,
    /// The leases stand for so many milliseconds from when the call was sent.
    Renewed(u32),
    /// One for each node that was asked for.
    Granted(Vec<Grant>),
    Found(Found),
    Entries {
        entries: Vec<Entry>,
        is_end: bool,
    },
    Offset(u64),
    Space(Space),
    Changed(Outcome),
    Conflict(Option<Lock>),
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Grant {
    pub mode: Mode,
    pub stat: Stat,
}

/// One reference to a node, and a lease if that took no recall.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Found {
    pub node: Node,
    pub file: u128,
    pub kind: Kind,
    /// It changes without a recall, so nothing of it may be kept.
    pub is_volatile: bool,
    pub grant: Option<Grant>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Entry {
    pub name: Vec<u8>,
    pub number: Node,
    pub kind: Kind,
    pub next: u64,
    pub found: Option<Found>,
}

/// What a change did. The attributes are fresh after a failure too.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Outcome {
    pub failure: Option<Failure>,
    pub created: Option<Found>,
    /// Left out for a node that the next change is about to change again.
    pub stats: Vec<(Node, Stat)>,
    pub took_last_name: bool,
    /// This change and all before it are durable.
    pub is_committed: bool,
    /// Writes are likely to fail soon, so none should be sent behind.
    pub is_short_of_room: bool,
}
