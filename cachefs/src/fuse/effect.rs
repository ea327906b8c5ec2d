//! What a request does to the tree, and so when it may be interrupted and what it must wait for.
//!
//! A request is *abandoned* when its caller has been answered while the source still works on it.
//! Nothing can call such work back, so whatever it could undo or overwrite waits until it has ended.

use std::ffi::{OsStr, OsString};
use std::hash::{BuildHasher, Hash};

use jbod_source::{NodeId, Place};
use rustc_hash::FxBuildHasher;

/// A [`Place`] that outlives the kernel's buffer.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Name(pub NodeId, pub OsString);

impl Name {
    pub fn new(parent: NodeId, name: &OsStr) -> Self {
        Self(parent, name.to_owned())
    }

    pub fn place(&self) -> Place<'_> {
        Place {
            parent: self.0,
            name: &self.1,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    /// Asks about names or attributes, or opens for reading.
    Query,
    OpenForWriting,
    /// Looks a name up for a kernel that will then open it without a word to us.
    Resolve,
    /// Sets the size of a file by its name, as such a kernel's `O_TRUNC` does.
    Truncate,
    Read,
    /// Reads into the kernel's page cache, perhaps for a page fault.
    PageIn,
    /// Changes a node, to the same end if it is done twice.
    Overwrite,
    /// Changes a node, and must not be done twice.
    Update,
    Allocate,
    Sync,
    Close,
    /// Frees a handle. Nobody waits for it, and it is never held back.
    Release,
    Create,
    /// Takes a name from a node, as a rename does too.
    Remove,
}

#[derive(Debug, Clone)]
pub(super) struct Effect {
    pub action: Action,
    pub node: Option<NodeId>,
    /// The names that it gives, takes or resolves.
    pub names: Vec<Name>,
    /// How much the source may have to move, where that is more than one request holds.
    pub bytes: u64,
    /// Stands for the name or the offset, if the kernel may ask for that again after a failure.
    pub question: Option<u64>,
}

impl Action {
    pub fn on(self, node: NodeId) -> Effect {
        Effect {
            node: Some(node),
            ..self.at(&[])
        }
    }

    pub fn at(self, names: &[&Name]) -> Effect {
        Effect {
            action: self,
            node: None,
            names: names.iter().copied().cloned().collect(),
            bytes: 0,
            question: None,
        }
    }

    /// Whether the tree looks different afterwards.
    pub fn changes(self) -> bool {
        use Action::*;
        matches!(
            self,
            Overwrite | Truncate | Update | Allocate | Create | Remove
        )
    }

    /// Whether anything is lost if it never ends.
    pub fn stores(self) -> bool {
        self.changes() || matches!(self, Self::Sync | Self::Close)
    }

    /// Whether a program that lives on may get `EINTR`, and so try again. A page fault would turn
    /// that into `SIGBUS`, and programs take it from `fsync` for a loss and from `close` for success.
    pub fn is_restartable(self) -> bool {
        use Action::*;
        matches!(
            self,
            Query | Resolve | OpenForWriting | Read | Overwrite | Truncate | Allocate
        )
    }
}

impl Effect {
    pub fn moving(self, bytes: u64) -> Self {
        Self { bytes, ..self }
    }

    /// When the kernel fails to confirm a name it looks it up afresh, and when reading ahead fails
    /// it reads the page alone.
    pub fn asking(self, question: impl Hash) -> Self {
        let question = (self.action != Action::Read).then(|| FxBuildHasher.hash_one(question));
        Self { question, ..self }
    }

    /// Its node, and the directories of its names.
    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        let parents = self.names.iter().map(|name| name.0);
        self.node.into_iter().chain(parents)
    }

    pub fn waits_for(&self, abandoned: &Self) -> bool {
        let meets = || {
            self.nodes()
                .any(|node| abandoned.nodes().any(|other| other == node))
        };
        match (self.action, abandoned.action) {
            (Action::Query | Action::Close | Action::Release, _) => false,
            (Action::OpenForWriting, earlier) => earlier == Action::Remove,
            (Action::Resolve, earlier) => {
                earlier == Action::Remove
                    && abandoned.names.iter().any(|it| self.names.contains(it))
            }
            // Which files it takes away, or moves with their directory, is not known here.
            (later, Action::Remove) => later.stores(),
            (_, earlier) => earlier.changes() && meets(),
        }
    }
}
