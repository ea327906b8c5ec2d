//! A change, as a client logs it and as it is sent. `N` is the number by which it names nodes.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use jbod_source::{Errno, NewNode, Place, RenameFlags, Result};
use serde::{Deserialize, Serialize};

use super::{LARGEST_FILE, MOST_DATA, Node, Settings};

const LONGEST_NAME: usize = 255;
const LONGEST_TARGET: usize = 4095;
const LARGEST_XATTR: usize = 64 << 10;

/// A name in a directory.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Name<N> {
    pub parent: N,
    pub name: Vec<u8>,
}

impl<N> Name<N> {
    /// A name that passes leads to an entry of its directory, and nowhere else.
    pub fn check(&self) -> Result<()> {
        match &self.name[..] {
            name if name.len() > LONGEST_NAME => Err(Errno::NAMETOOLONG),
            b"" | b"." | b".." => Err(Errno::INVAL),
            name if name.contains(&b'/') || name.contains(&0) => Err(Errno::INVAL),
            _ => Ok(()),
        }
    }

    pub fn under<M>(&self, parent: M) -> Name<M> {
        let name = self.name.clone();
        Name { parent, name }
    }
}

impl Name<Node> {
    pub fn place(&self) -> Place<'_> {
        Place {
            parent: self.parent.id(),
            name: OsStr::from_bytes(&self.name),
        }
    }
}

/// The node that loses a name.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Victim<N> {
    pub node: N,
    pub is_open: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum New {
    File { opens: bool },
    Directory,
    Symlink(Vec<u8>),
    Fifo,
    Socket,
    CharacterDevice(u32),
    BlockDevice(u32),
}

impl From<NewNode<'_>> for New {
    fn from(new: NewNode<'_>) -> Self {
        match new {
            NewNode::File => Self::File { opens: false },
            NewNode::Directory => Self::Directory,
            NewNode::Symlink(target) => Self::Symlink(target.as_bytes().into()),
            NewNode::Fifo => Self::Fifo,
            NewNode::Socket => Self::Socket,
            NewNode::CharacterDevice(number) => Self::CharacterDevice(number),
            NewNode::BlockDevice(number) => Self::BlockDevice(number),
        }
    }
}

impl New {
    pub fn node(&self) -> NewNode<'_> {
        match *self {
            Self::File { .. } => NewNode::File,
            Self::Directory => NewNode::Directory,
            Self::Symlink(ref target) => NewNode::Symlink(OsStr::from_bytes(target)),
            Self::Fifo => NewNode::Fifo,
            Self::Socket => NewNode::Socket,
            Self::CharacterDevice(number) => NewNode::CharacterDevice(number),
            Self::BlockDevice(number) => NewNode::BlockDevice(number),
        }
    }
}

/// The bytes of a write and the value of an extended attribute are the frame's data.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Change<N> {
    Write {
        node: N,
        offset: u64,
    },
    SetAttributes {
        node: N,
        settings: Settings,
        /// It comes through a file that is open for writing.
        is_open: bool,
    },
    Allocate {
        node: N,
        start: u64,
        end: u64,
        mode: u32,
    },
    SetXattr {
        node: N,
        name: Vec<u8>,
        flags: u32,
    },
    RemoveXattr {
        node: N,
        name: Vec<u8>,
    },
    /// The client has the file open no longer.
    Close(N),
    Create {
        at: Name<N>,
        new: New,
        permissions: u16,
        umasked: u16,
        uid: u32,
        gid: u32,
    },
    Link {
        node: N,
        at: Name<N>,
    },
    /// Only a repeat lacks its victim, which is then gone.
    Remove {
        at: Name<N>,
        victim: Option<Victim<N>>,
        is_directory: bool,
    },
    Rename {
        node: N,
        from: Name<N>,
        to: Name<N>,
        victim: Option<Victim<N>>,
        flags: u32,
    },
}

impl<N: Copy + Ord> Change<N> {
    /// Whether a second time could do something else than the first.
    pub fn is_of_names(&self) -> bool {
        use Change::{Create, Link, Remove, Rename};
        matches!(
            self,
            Create { .. } | Link { .. } | Remove { .. } | Rename { .. }
        )
    }

    pub fn is_exchange(&self) -> bool {
        matches!(self, Self::Rename { flags, .. } if flags & RenameFlags::EXCHANGE.bits() != 0)
    }

    /// The file whose bytes or size it changes.
    pub fn content(&self) -> Option<N> {
        match *self {
            Self::Write { node, .. } | Self::Allocate { node, .. } => Some(node),
            Self::SetAttributes { node, settings, .. } => settings.size.map(|_| node),
            _ => None,
        }
    }

    /// The file that the owner is to keep open from now on, until [`Close`](Self::Close).
    pub fn opened(&self) -> Option<N> {
        match *self {
            Self::SetAttributes { node, is_open, .. } => is_open.then_some(node),
            _ => self
                .content()
                .or(self.victim().filter(|it| it.is_open).map(|it| it.node)),
        }
    }

    /// The node of a change that can be sent behind. Its reply makes earlier attributes needless.
    pub fn restated(&self) -> Option<N> {
        match *self {
            Self::Write { node, .. } | Self::SetAttributes { node, .. } => Some(node),
            _ => None,
        }
    }

    pub fn victim(&self) -> Option<Victim<N>> {
        match *self {
            Self::Remove { victim, .. } | Self::Rename { victim, .. } => victim,
            _ => None,
        }
    }

    pub fn names(&self) -> impl Iterator<Item = &Name<N>> {
        let names = match self {
            Self::Create { at, .. } | Self::Link { at, .. } | Self::Remove { at, .. } => {
                [Some(at), None]
            }
            Self::Rename { from, to, .. } => [Some(from), Some(to)],
            _ => [None, None],
        };
        names.into_iter().flatten()
    }

    /// The node that it is about, if that exists before it and keeps a name.
    pub fn subject(&self) -> Option<N> {
        match *self {
            Self::Write { node, .. }
            | Self::SetAttributes { node, .. }
            | Self::Allocate { node, .. }
            | Self::SetXattr { node, .. }
            | Self::RemoveXattr { node, .. }
            | Self::Close(node)
            | Self::Link { node, .. }
            | Self::Rename { node, .. } => Some(node),
            Self::Create { .. } | Self::Remove { .. } => None,
        }
    }

    /// Each node whose attributes it may change, once.
    pub fn nodes(&self) -> Vec<N> {
        let others = [self.subject(), self.victim().map(|it| it.node)];
        let parents = self.names().map(|it| it.parent);
        let mut nodes = Vec::from_iter(parents.chain(others.into_iter().flatten()));
        nodes.sort_unstable();
        nodes.dedup();
        nodes
    }

    /// The same change under other numbers. Only a victim may have none.
    pub fn map<M>(&self, number: impl Fn(N) -> Option<M>) -> Option<Change<M>> {
        let name = |at: &Name<N>| Some(at.under(number(at.parent)?));
        let victim = self.victim().and_then(|Victim { node, is_open }| {
            let node = number(node)?;
            Some(Victim { node, is_open })
        });
        let node = || number(self.subject()?);
        // One line a variant keeps this a table.
        #[rustfmt::skip]
        let mapped = match *self {
            Self::Write { offset, .. } => Change::Write { node: node()?, offset },
            Self::SetAttributes { settings, is_open, .. } => Change::SetAttributes { node: node()?, settings, is_open },
            Self::Allocate { start, end, mode, .. } => Change::Allocate { node: node()?, start, end, mode },
            Self::SetXattr { ref name, flags, .. } => Change::SetXattr { node: node()?, name: name.clone(), flags },
            Self::RemoveXattr { ref name, .. } => Change::RemoveXattr { node: node()?, name: name.clone() },
            Self::Close(_) => Change::Close(node()?),
            Self::Create { ref at, ref new, permissions, umasked, uid, gid } => Change::Create { at: name(at)?, new: new.clone(), permissions, umasked, uid, gid },
            Self::Link { ref at, .. } => Change::Link { node: node()?, at: name(at)? },
            Self::Remove { ref at, is_directory, .. } => Change::Remove { at: name(at)?, victim, is_directory },
            Self::Rename { ref from, ref to, flags, .. } => Change::Rename { node: node()?, from: name(from)?, to: name(to)?, victim, flags },
        };
        Some(mapped)
    }

    /// Refuses what no kernel would ask of a source. It comes with `data` bytes.
    pub fn check(&self, data: usize) -> Result<()> {
        let require = |holds: bool, errno| holds.then_some(()).ok_or(errno);
        self.names().try_for_each(Name::check)?;
        match self {
            Self::Write { offset, .. } => {
                require(data <= MOST_DATA, Errno::INVAL)?;
                require(*offset <= LARGEST_FILE - data as u64, Errno::FBIG)
            }
            Self::SetAttributes { settings, .. } => {
                require(settings.size <= Some(LARGEST_FILE), Errno::FBIG)
            }
            Self::Allocate { start, end, .. } => {
                require(start < end, Errno::INVAL)?;
                require(*end <= LARGEST_FILE, Errno::FBIG)
            }
            Self::SetXattr { name, .. } | Self::RemoveXattr { name, .. } => {
                require(data <= LARGEST_XATTR, Errno::TOOBIG)?;
                Self::check_xattr(name)
            }
            Self::Create {
                new: New::Symlink(target),
                ..
            } => {
                require(target.len() <= LONGEST_TARGET, Errno::NAMETOOLONG)?;
                require(!target.is_empty() && !target.contains(&0), Errno::INVAL)
            }
            Self::Rename { flags, .. } => {
                let known = [RenameFlags::NOREPLACE, RenameFlags::EXCHANGE];
                let is_known = known.iter().any(|it| it.bits() == *flags);
                require(*flags == 0 || is_known, Errno::INVAL)
            }
            _ => Ok(()),
        }
    }

    pub fn check_xattr(name: &[u8]) -> Result<()> {
        let is_name = (1..=LONGEST_NAME).contains(&name.len()) && !name.contains(&0);
        is_name.then_some(()).ok_or(Errno::RANGE)
    }
}
