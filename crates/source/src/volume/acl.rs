//! POSIX access control lists on a volume. The kernel enforces them, and this keeps them.
//!
//! The mode alone holds the rights of the owner, the mask and the others. They are filled into an
//! access list when it is read, so `chmod` has no list to rewrite, and the two never disagree.

use std::ffi::OsStr;

use blockfs::{Error, FileSystem, Inheritance, Ino, Part};

use super::translate::OrErrno;
use crate::{Errno, Result};

/// Linux's encoding: this, and then a tag (2), rights (2) and an id (4) for each entry.
const HEADER: [u8; 4] = 2u32.to_le_bytes();
const ENTRY_SIZE: usize = 8;

const OWNER: u16 = 0x01;
const USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;

/// Which of an inode's two lists.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Access,
    Default,
}

impl Role {
    /// The list that an extended attribute of this name is.
    pub fn of(name: &OsStr) -> Option<Self> {
        let roles = [Self::Access, Self::Default];
        roles.into_iter().find(|role| name == role.name())
    }

    fn name(self) -> &'static str {
        match self {
            Self::Access => "system.posix_acl_access",
            Self::Default => "system.posix_acl_default",
        }
    }
}

/// A valid list.
struct Acl {
    encoded: Vec<u8>,
    /// The offsets of the rights that the mode has too: the owner's, the group class's, the others'.
    classes: [usize; 3],
    is_extended: bool,
}

impl Acl {
    /// Takes what Linux takes: entries in the order of their tags, and a mask if any names someone.
    fn decode(encoded: &[u8]) -> Option<Self> {
        let (entries, rest) = encoded.strip_prefix(&HEADER)?.as_chunks::<ENTRY_SIZE>();
        let (mut seen, mut last, mut classes) = (0, 0, [0; 3]);
        for (index, entry) in entries.iter().enumerate() {
            let [tag, rights] = [0, 2].map(|at| u16::from_le_bytes([entry[at], entry[at + 1]]));
            let rights_at = HEADER.len() + index * ENTRY_SIZE + 2;
            match tag {
                _ if rights > 7 || tag < last => return None,
                USER | GROUP => {}
                _ if tag == last => return None,
                OWNER => classes[0] = rights_at,
                OWNING_GROUP | MASK => classes[1] = rights_at,
                OTHERS => classes[2] = rights_at,
                _ => return None,
            }
            (seen, last) = (seen | tag, tag);
        }
        let is_extended = seen & (USER | GROUP | MASK) != 0;
        let needed = OWNER | OWNING_GROUP | OTHERS | if is_extended { MASK } else { 0 };
        (rest.is_empty() && seen & needed == needed).then(|| Self {
            encoded: encoded.to_vec(),
            classes,
            is_extended,
        })
    }

    fn permissions(&self) -> u16 {
        (self.classes.iter()).fold(0, |bits, &at| bits << 3 | u16::from(self.encoded[at]))
    }

    fn with_permissions(mut self, mode: u16) -> Vec<u8> {
        for (at, shift) in self.classes.into_iter().zip([6, 3, 0]) {
            self.encoded[at] = (mode >> shift & 7) as u8;
        }
        self.encoded
    }
}

fn decode_stored(ino: Ino, list: &[u8]) -> blockfs::Result<Acl> {
    Acl::decode(list).ok_or(Error::Corrupt(Part::Inode(ino)))
}

pub(super) async fn get(files: &FileSystem, ino: Ino, role: Role) -> Result<Vec<u8>> {
    let stored = files.acl(ino, role.name().as_bytes()).await;
    let shown = stored.and_then(|(list, mode)| match role {
        Role::Access => Ok(decode_stored(ino, &list)?.with_permissions(mode)),
        Role::Default => Ok(list),
    });
    shown.or_errno_of(Some(ino))
}

/// A value without entries removes the list. An access list that a mode can express only sets that.
pub(super) async fn set(files: &FileSystem, ino: Ino, role: Role, value: &[u8]) -> Result<()> {
    let (mut list, mut permissions) = (None, None);
    if !value.is_empty() && value != HEADER {
        let acl = Acl::decode(value).ok_or(Errno::INVAL)?;
        match (files.attributes(ino).await.or_errno()?.kind, role) {
            (blockfs::Kind::Symlink, _) => return Err(Errno::OPNOTSUPP),
            (_, Role::Access) => permissions = Some(acl.permissions()),
            (blockfs::Kind::Directory, Role::Default) => {}
            (_, Role::Default) => return Err(Errno::ACCESS),
        }
        list = (acl.is_extended || role == Role::Default).then_some(value);
    }
    let set = files.set_acl(ino, role.name().as_bytes(), list, permissions);
    set.await.or_errno_of(Some(ino))
}

/// What the default list of `directory` makes of the mode that a program `asked` for.
pub(super) fn inherit(directory: Ino, list: &[u8], asked: u16) -> blockfs::Result<Inheritance> {
    let acl = decode_stored(directory, list)?;
    Ok(Inheritance {
        mode: asked & (acl.permissions() | !0o777),
        is_extended: acl.is_extended,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encode(entries: &[(u16, u16)]) -> Vec<u8> {
        let entry = |&(tag, rights): &(u16, u16)| [tag, rights, 1000, 0].map(u16::to_le_bytes);
        let entries = entries.iter().flat_map(entry).flatten();
        HEADER.into_iter().chain(entries).collect()
    }

    #[test]
    fn the_group_bits_are_the_mask_and_leave_the_owning_group_alone() {
        let list = |owner, mask, others| {
            let named = [(USER, 7), (USER, 0), (OWNING_GROUP, 1), (GROUP, 2)];
            let rest = [(MASK, mask), (OTHERS, others)];
            encode(&[&[(OWNER, owner)], &named[..], &rest].concat())
        };
        let acl = Acl::decode(&list(6, 4, 0)).unwrap();
        assert_eq!((acl.permissions(), acl.is_extended), (0o640, true));
        assert_eq!(acl.with_permissions(0o4753), list(7, 5, 3));
    }

    #[test]
    fn a_list_that_linux_would_refuse_is_refused() {
        let [owner, group, others] = [(OWNER, 6), (OWNING_GROUP, 4), (OTHERS, 0)];
        let plain = encode(&[owner, group, others]);
        assert!(!Acl::decode(&plain).unwrap().is_extended);
        for list in [
            encode(&[owner, (USER, 7), group, others]),
            encode(&[owner, owner, group, others]),
            encode(&[group, owner, others]),
            encode(&[owner, group]),
            encode(&[owner, group, (OTHERS, 8)]),
            encode(&[owner, group, others, (0x40, 0)]),
            [&plain[..], &[0]].concat(),
            plain[1..].to_vec(),
        ] {
            assert!(Acl::decode(&list).is_none(), "{list:?}");
        }
    }
}
