//! A plain file system in memory: the source's state, and the model of what a mount should show.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jbod_source::{Errno, Kind, RenameFlags, Result};

pub const TOP: u64 = 1;

#[derive(Debug, Clone)]
pub struct Inode {
    pub kind: Kind,
    /// A file's content, or a link's target.
    pub bytes: Vec<u8>,
    pub permissions: u16,
    pub links: u32,
    pub modified: SystemTime,
    pub changed: SystemTime,
    pub entries: BTreeMap<String, u64>,
    pub xattrs: BTreeMap<String, Vec<u8>>,
}

#[derive(Debug, Clone)]
pub struct Fs {
    pub inodes: Vec<Inode>,
    seconds: u64,
}

/// What is compared of each path: its kind, its bytes, its mode and its extended attributes.
pub type Listing = BTreeMap<String, (Kind, String, u16, BTreeMap<String, Vec<u8>>)>;

pub fn join(directory: &str, name: &str) -> String {
    if directory.is_empty() {
        name.into()
    } else {
        format!("{directory}/{name}")
    }
}

pub fn split(path: &str) -> (&str, &str) {
    path.rsplit_once('/').unwrap_or(("", path))
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).replace('\0', "_")
}

impl Fs {
    pub fn new() -> Self {
        let mut fs = Self {
            inodes: vec![],
            seconds: 1_000_000_000,
        };
        (0..=TOP).for_each(|_| _ = fs.add(Kind::Directory, 0o755, vec![]));
        fs
    }

    /// Each change has a second of its own, so that every source can tell it.
    pub fn tick(&mut self) -> SystemTime {
        self.seconds += 1;
        UNIX_EPOCH + Duration::from_secs(self.seconds)
    }

    pub fn at(&mut self, inode: u64) -> &mut Inode {
        &mut self.inodes[inode as usize]
    }

    pub fn get(&self, inode: u64) -> &Inode {
        &self.inodes[inode as usize]
    }

    pub fn add(&mut self, kind: Kind, permissions: u16, bytes: Vec<u8>) -> u64 {
        let (now, (entries, xattrs)) = (self.tick(), Default::default());
        self.inodes.push(Inode {
            kind,
            bytes,
            permissions,
            links: 0,
            modified: now,
            changed: now,
            entries,
            xattrs,
        });
        self.inodes.len() as u64 - 1
    }

    pub fn child(&self, directory: u64, name: &str) -> Result<u64> {
        match self.get(directory) {
            Inode {
                kind: Kind::Directory,
                entries,
                ..
            } => entries.get(name).copied().ok_or(Errno::NOENT),
            _ => Err(Errno::NOTDIR),
        }
    }

    pub fn find(&self, path: &str) -> Result<u64> {
        path.split_terminator('/')
            .try_fold(TOP, |at, name| self.child(at, name))
    }

    pub fn touch(&mut self, inode: u64, content_too: bool) {
        let now = self.tick();
        self.at(inode).changed = now;
        if content_too {
            self.at(inode).modified = now;
        }
    }

    pub fn set(&mut self, directory: u64, name: &str, inode: Option<u64>) {
        let old = match inode {
            Some(inode) => self.at(directory).entries.insert(name.into(), inode),
            None => self.at(directory).entries.remove(name),
        };
        for (inode, more) in [(inode, 1), (old, -1)] {
            if let Some(inode) = inode {
                self.at(inode).links = self.get(inode).links.strict_add_signed(more);
                self.touch(inode, false);
            }
        }
        self.touch(directory, true);
    }

    pub fn link(&mut self, inode: u64, directory: u64, name: &str) -> Result<u64> {
        match self.child(directory, name) {
            Ok(_) => return Err(Errno::EXIST),
            Err(Errno::NOENT) => self.set(directory, name, Some(inode)),
            Err(errno) => return Err(errno),
        }
        Ok(inode)
    }

    pub fn create(
        &mut self,
        directory: u64,
        name: &str,
        kind: Kind,
        permissions: u16,
        bytes: &[u8],
    ) -> Result<u64> {
        let inode = self.add(kind, permissions, bytes.into());
        self.link(inode, directory, name)
    }

    fn check_removable(&self, inode: u64, is_directory: bool) -> Result<()> {
        let inode = self.get(inode);
        match (inode.kind == Kind::Directory, is_directory) {
            (true, false) => Err(Errno::ISDIR),
            (false, true) => Err(Errno::NOTDIR),
            _ => inode
                .entries
                .is_empty()
                .then_some(())
                .ok_or(Errno::NOTEMPTY),
        }
    }

    pub fn remove(&mut self, directory: u64, name: &str, is_directory: bool) -> Result<()> {
        self.check_removable(self.child(directory, name)?, is_directory)?;
        self.set(directory, name, None);
        Ok(())
    }

    fn contains(&self, top: u64, inode: u64) -> bool {
        top == inode
            || self
                .get(top)
                .entries
                .values()
                .any(|it| self.contains(*it, inode))
    }

    pub fn rename(&mut self, from: (u64, &str), to: (u64, &str), flags: RenameFlags) -> Result<()> {
        let inode = self.child(from.0, from.1)?;
        let other = self
            .child(to.0, to.1)
            .map(Some)
            .or_else(|it| (it == Errno::NOENT).then_some(None).ok_or(it))?;
        let exchanges = flags == RenameFlags::EXCHANGE;
        match other {
            Some(_) if flags == RenameFlags::NOREPLACE => return Err(Errno::EXIST),
            Some(other) if other == inode => return Ok(()),
            None if exchanges => return Err(Errno::NOENT),
            _ if self.contains(inode, to.0) => return Err(Errno::INVAL),
            Some(other) if exchanges && self.contains(other, from.0) => return Err(Errno::INVAL),
            Some(other) if !exchanges => {
                self.check_removable(other, self.get(inode).kind == Kind::Directory)?
            }
            _ => {}
        }
        self.set(to.0, to.1, Some(inode));
        self.set(from.0, from.1, other.filter(|_| exchanges));
        Ok(())
    }

    pub fn write(&mut self, inode: u64, offset: usize, data: &[u8]) {
        let bytes = &mut self.at(inode).bytes;
        bytes.resize(bytes.len().max(offset + data.len()), 0);
        bytes[offset..][..data.len()].copy_from_slice(data);
        self.touch(inode, true);
    }

    pub fn resize(&mut self, inode: u64, size: usize) {
        self.at(inode).bytes.resize(size, 0);
        self.touch(inode, true);
    }

    /// Every path under a directory, with its inode.
    pub fn walk(&self, top: u64) -> Vec<(String, u64)> {
        let mut found = vec![];
        for (name, &inode) in &self.get(top).entries {
            found.push((name.clone(), inode));
            found.extend(
                self.walk(inode)
                    .into_iter()
                    .map(|it| (join(name, &it.0), it.1)),
            );
        }
        found
    }

    pub fn listing(&self, has_directory_modes: bool) -> Listing {
        let row = |(path, inode): (String, u64)| {
            let it = self.get(inode);
            let permissions = if has_directory_modes || it.kind != Kind::Directory {
                it.permissions
            } else {
                0
            };
            (
                path,
                (it.kind, text(&it.bytes), permissions, it.xattrs.clone()),
            )
        };
        self.walk(TOP).into_iter().map(row).collect()
    }
}
