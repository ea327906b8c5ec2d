//! Names in directories: finding, listing, adding and removing them. A name keeps its slot for
//! as long as it exists, and the slot is its cookie.

use crate::engine::{Need, Step, Txn};
use crate::layout::inode::Inode;
use crate::layout::item::{Entry, Key, MAX_NAME, MAX_TARGET, Named, is_file_name, tag};
use crate::layout::superblock::COUNTER_LIMIT;
use crate::{Attributes, DirEntry, Error, FileSystem, Ino, Kind, NewNode, Owner, Part, Result};

const SETGID: u16 = 0o2000;

/// The most entries that one call lists.
const MAX_LISTED: usize = 4096;

pub fn check_name(name: &[u8]) -> Result<()> {
    match name.len() {
        _ if is_file_name(name) => Ok(()),
        len if len > MAX_NAME => Err(Error::NameTooLong),
        _ => Err(Error::Invalid(
            "a name cannot be empty, `.` or `..`, or hold a slash or a zero byte",
        )),
    }
}

impl FileSystem {
    /// Finds `name` in a directory, and takes a hold on it. It knows `.` and `..` too.
    pub async fn lookup(&self, directory: Ino, name: &[u8]) -> Result<Attributes> {
        if name.len() > MAX_NAME {
            return Err(Error::NameTooLong);
        }
        let find = |txn: &mut Txn| {
            let parent = txn.directory(directory)?;
            let inode = match name {
                b"." => parent,
                b".." => txn.directory(parent.parent)?,
                _ => {
                    let entry = txn.find_name(directory, name)?.value;
                    txn.target(entry.ok_or(Error::NotFound)?)?
                }
            };
            txn.hold(inode.ino);
            Ok(inode)
        };
        Ok(self.show(self.engine.view(find).await?))
    }

    /// Lists a directory from the entry after the cookie `after`; 0 starts it, with `.` and `..`.
    /// It gives at most `limit` entries, and none only at the end. A name that is there for the
    /// whole of a listing is in it exactly once, whatever else changes.
    pub async fn readdir(&self, directory: Ino, after: u64, limit: usize) -> Result<Vec<DirEntry>> {
        let limit = limit.clamp(1, MAX_LISTED);
        let list = |txn: &mut Txn| {
            let parent = txn.directory(directory)?.parent;
            let kind = Kind::Directory;
            let dots = [(1, directory, "."), (2, parent, "..")]
                .map(|(cookie, ino, name)| (cookie, Entry { ino, kind }, name.into()));
            let names = txn.list_names(directory, after.max(2).saturating_add(1), limit)?;
            let entries = dots.into_iter().filter(|dot| dot.0 > after).chain(names);
            let entries = entries.map(|(cookie, Entry { ino, kind }, name)| DirEntry {
                name,
                ino,
                kind,
                cookie,
            });
            Ok(entries.take(limit).collect())
        };
        self.engine.view(list).await
    }

    /// Creates `node` under a new name, and takes a hold on it. In a setgid directory it gets the
    /// directory's group, and a new directory the setgid bit too.
    pub async fn create(
        &self,
        directory: Ino,
        name: &[u8],
        node: NewNode<'_>,
        mode: u16,
        owner: Owner,
    ) -> Result<Attributes> {
        check_name(name)?;
        let create = |txn: &mut Txn| {
            let inode = txn.create(directory, name, node, mode, owner)?;
            txn.hold(inode.ino);
            Ok(inode)
        };
        Ok(self.show(self.engine.change(Need::Grow, create).await?))
    }

    /// Gives `ino` one more name, and takes a hold on it.
    pub async fn link(&self, ino: Ino, directory: Ino, name: &[u8]) -> Result<Attributes> {
        check_name(name)?;
        let link = |txn: &mut Txn| {
            let mut inode = txn.inode(ino)?;
            txn.add_name(directory, name, &inode)?;
            inode.links = match inode.links {
                _ if inode.is_directory() => return Err(Error::DirectoryLink.into()),
                0 => return Err(Error::NotFound.into()),
                links => links.checked_add(1).ok_or(Error::TooManyLinks)?,
            };
            inode.mark_changed();
            txn.store(&inode)?;
            txn.hold(ino);
            Ok(inode)
        };
        Ok(self.show(self.engine.change(Need::Grow, link).await?))
    }

    /// Removes a name of anything but a directory, and gives the inode that had it.
    pub async fn unlink(&self, directory: Ino, name: &[u8]) -> Result<Ino> {
        self.remove_name(directory, name, false).await
    }

    /// Removes an empty directory, and gives its inode.
    pub async fn rmdir(&self, directory: Ino, name: &[u8]) -> Result<Ino> {
        self.remove_name(directory, name, true).await
    }

    async fn remove_name(&self, directory: Ino, name: &[u8], of_directory: bool) -> Result<Ino> {
        check_name(name)?;
        self.engine.keep_up_with_deletions().await?;
        let remove = |txn: &mut Txn| {
            txn.directory(directory)?;
            let slot = txn.find_name::<Entry>(directory, name)?;
            let entry = slot.value.ok_or(Error::NotFound)?;
            txn.remove(slot.key()?)?;
            txn.drop_link(entry, of_directory)?;
            txn.touch_directory(directory, -i32::from(of_directory))?;
            Ok(entry.ino)
        };
        self.engine.change(Need::Shrink, remove).await
    }

    /// The target of a symbolic link.
    pub async fn readlink(&self, ino: Ino) -> Result<Vec<u8>> {
        let read = |txn: &mut Txn| match txn.inode(ino)? {
            link if link.kind == Kind::Symlink => txn.read_chunks(ino, 0, link.size as usize),
            _ => Err(Error::Invalid("not a symbolic link").into()),
        };
        self.engine.view(read).await
    }
}

impl Txn<'_> {
    pub fn create(
        &mut self,
        directory: Ino,
        name: &[u8],
        node: NewNode<'_>,
        mode: u16,
        owner: Owner,
    ) -> Step<Inode> {
        let parent = self.directory(directory)?;
        let ino = Ino(self.totals.next_inode);
        if ino.0 >= COUNTER_LIMIT {
            return Err(Error::NoSpace.into());
        }
        if self.get(Key::inode(ino))?.is_some() {
            return Err(Part::Inode(ino).into());
        }
        let (kind, rdev, target) = match node {
            NewNode::File => (Kind::File, 0, &[][..]),
            NewNode::Directory => (Kind::Directory, 0, &[][..]),
            NewNode::Fifo => (Kind::Fifo, 0, &[][..]),
            NewNode::Socket => (Kind::Socket, 0, &[][..]),
            NewNode::CharDevice(rdev) => (Kind::CharDevice, rdev, &[][..]),
            NewNode::BlockDevice(rdev) => (Kind::BlockDevice, rdev, &[][..]),
            NewNode::Symlink([]) => return Err(Error::NotFound.into()),
            NewNode::Symlink(target) if target.len() <= MAX_TARGET => (Kind::Symlink, 0, target),
            NewNode::Symlink(_) => return Err(Error::NameTooLong.into()),
        };
        let mode = if kind == Kind::Symlink { 0o777 } else { mode };
        let mut inode = Inode {
            rdev,
            size: target.len() as u64,
            version: self.new_version(),
            ..Inode::new(ino, kind, mode, owner, directory)
        };
        if parent.mode & SETGID != 0 {
            inode.owner.gid = parent.owner.gid;
            if inode.is_directory() {
                inode.mode |= SETGID;
            }
        }
        self.add_name(directory, name, &inode)?;
        self.store(&inode)?;
        self.write_chunks(ino, 0, 0, target)?;
        self.totals.next_inode += 1;
        self.totals.inodes = (self.totals.inodes + 1).min(COUNTER_LIMIT - 1);
        Ok(inode)
    }

    /// Enters `inode` in a directory. Its own count of links is the caller's business.
    pub fn add_name(&mut self, directory: Ino, name: &[u8], inode: &Inode) -> Step<()> {
        self.touch_directory(directory, inode.is_directory().into())?;
        let slot = self.find_name::<Entry>(directory, name)?;
        if slot.value.is_some() {
            return Err(Error::Exists.into());
        }
        let Inode { ino, kind, .. } = *inode;
        self.put(slot.key()?, &Entry { ino, kind }.encode(name))
    }

    /// Notes that a directory's entries have changed, and by how many subdirectories.
    pub fn touch_directory(&mut self, ino: Ino, subdirectories: i32) -> Step<()> {
        let mut directory = self.directory(ino)?;
        let links = directory.links.max(2).checked_add_signed(subdirectories);
        directory.links = links.ok_or(Error::TooManyLinks)?.max(2);
        directory.mark_modified();
        self.store(&directory)
    }

    /// Takes one link from the inode of an entry that is going, which must be an empty directory
    /// if `of_directory`, and no directory otherwise.
    pub fn drop_link(&mut self, entry: Entry, of_directory: bool) -> Step<()> {
        let mut inode = self.target(entry)?;
        let names = Key::new(entry.ino, tag::ENTRY, 0);
        inode.links = match (of_directory, inode.is_directory()) {
            (false, false) => inode.links - 1,
            (false, true) => return Err(Error::IsDirectory.into()),
            (true, false) => return Err(Error::NotDirectory.into()),
            (true, true) if self.seek(names, names.at(u64::MAX))?.is_none() => 0,
            (true, true) => return Err(Error::NotEmpty.into()),
        };
        inode.mark_changed();
        self.store(&inode)?;
        if inode.links == 0 {
            self.put(Key::unfinished(entry.ino), &[])?;
            self.orphan(entry.ino);
        }
        Ok(())
    }
}
