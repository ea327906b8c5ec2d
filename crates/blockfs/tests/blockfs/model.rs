//! A file system as plain maps and vectors, and a way to read a real one into that form.

use std::collections::btree_map::{BTreeMap, Entry};
use std::rc::Rc;

use blockfs::{Error, Fallocate, FileSystem, Ino, Kind, Rename, Result, SetXattr};
use bytes::Bytes;

pub type Name = Vec<u8>;

#[derive(Debug, Clone)]
pub enum Op {
    Create(Ino, Name, Kind, Bytes),
    Link(Ino, Ino, Name),
    Unlink(Ino, Name),
    Rmdir(Ino, Name),
    Rename(Ino, Name, Ino, Name, Rename),
    Chmod(Ino, u16),
    Write(Ino, u64, Bytes),
    Truncate(Ino, u64),
    Fallocate(Ino, u64, u64, Fallocate),
    SetXattr(Ino, Name, Bytes, SetXattr),
    RemoveXattr(Ino, Name),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Shape {
    pub kind: Kind,
    pub mode: u16,
    pub links: u32,
    pub size: usize,
    pub entries: BTreeMap<Name, Ino>,
    pub xattrs: BTreeMap<Name, Bytes>,
}

#[derive(Clone, PartialEq)]
pub struct Node {
    pub shape: Shape,
    /// A file's bytes, or a symbolic link's target.
    pub content: Bytes,
}

/// The inodes under one directory, and deleted ones that are still held.
#[derive(Clone, Default)]
pub struct Model(pub BTreeMap<Ino, Rc<Node>>);

impl Model {
    /// Reads all that is under `top`.
    pub async fn read(fs: &FileSystem, top: Ino) -> Result<Self> {
        let (mut model, mut pending) = (Self::default(), vec![top]);
        while let Some(ino) = pending.pop() {
            if let Entry::Vacant(place) = model.0.entry(ino) {
                let node = read_node(fs, ino).await?;
                pending.extend(node.shape.entries.values());
                place.insert(Rc::new(node));
            }
        }
        Ok(model)
    }

    pub fn named(&self) -> impl Iterator<Item = (Ino, &Node)> {
        let all = self.0.iter().map(|(ino, node)| (*ino, &**node));
        all.filter(|(_, node)| node.shape.links > 0)
    }

    pub fn shapes(&self) -> Vec<(Ino, &Shape)> {
        self.named().map(|(ino, node)| (ino, &node.shape)).collect()
    }

    /// Whether this is one of `states`, in which each byte may also have been overwritten as in a
    /// later one.
    pub fn is_among(&self, states: &[Self]) -> bool {
        (0..states.len()).any(|index| {
            let (state, later) = (&states[index], &states[index + 1..]);
            self.shapes() == state.shapes()
                && self.named().all(|(ino, node)| {
                    let expected = &state.0[&ino].content;
                    let later: Vec<_> =
                        later.iter().filter_map(|state| state.0.get(&ino)).collect();
                    let explained = |(at, byte): (usize, &u8)| {
                        expected[at] == *byte || later.iter().any(|node| node.may_hold(at, *byte))
                    };
                    node.content == expected || node.content.iter().enumerate().all(explained)
                })
        })
    }

    /// Does `op`; `made` is the number of the inode that it creates. After an error, the model
    /// must be thrown away.
    pub fn apply(&mut self, op: &Op, made: Ino) -> Result<()> {
        match op.clone() {
            Op::Create(directory, name, kind, content) => {
                let shape = Shape {
                    kind,
                    mode: if kind == Kind::Symlink { 0o777 } else { 0o644 },
                    links: (kind == Kind::Directory).into(),
                    size: content.len(),
                    entries: BTreeMap::new(),
                    xattrs: BTreeMap::new(),
                };
                self.0.insert(made, Rc::new(Node { shape, content }));
                self.attach(directory, name, made)?;
            }
            Op::Link(ino, directory, name) => {
                let was = self.shape(ino).clone();
                self.attach(directory, name, ino)?;
                require(was.kind != Kind::Directory, Error::DirectoryLink)?;
                require(was.links > 0, Error::NotFound)?;
            }
            Op::Unlink(directory, name) => self.delete(directory, &name, false)?,
            Op::Rmdir(directory, name) => self.delete(directory, &name, true)?,
            Op::Rename(from, name, to, new_name, how) => {
                self.rename(from, name, to, new_name, how)?
            }
            Op::Chmod(ino, mode) => self.shape(ino).mode = mode,
            Op::Write(ino, at, data) => self.edit(ino, |bytes| {
                grow(bytes, at + data.len() as u64);
                bytes[at as usize..][..data.len()].copy_from_slice(&data);
            })?,
            Op::Truncate(ino, size) => self.edit(ino, |bytes| {
                grow(bytes, size);
                bytes.truncate(size as usize);
            })?,
            Op::Fallocate(ino, at, len, what) => self.edit(ino, |bytes| {
                if let Fallocate::Allocate { keep_size: false }
                | Fallocate::ZeroRange { keep_size: false } = what
                {
                    grow(bytes, at + len);
                }
                if !matches!(what, Fallocate::Allocate { .. }) {
                    let size = bytes.len();
                    bytes[size.min(at as usize)..size.min((at + len) as usize)].fill(0);
                }
            })?,
            Op::SetXattr(ino, name, value, how) => {
                let existed = self.shape(ino).xattrs.insert(name, value).is_some();
                require(!existed || how != SetXattr::Create, Error::Exists)?;
                require(existed || how != SetXattr::Replace, Error::NoAttribute)?;
            }
            Op::RemoveXattr(ino, name) => {
                let existed = self.shape(ino).xattrs.remove(&name).is_some();
                require(existed, Error::NoAttribute)?;
            }
        }
        Ok(())
    }

    fn node(&mut self, ino: Ino) -> &mut Node {
        Rc::make_mut(self.0.get_mut(&ino).unwrap())
    }

    fn shape(&mut self, ino: Ino) -> &mut Shape {
        &mut self.node(ino).shape
    }

    fn is_directory(&self, ino: Ino) -> bool {
        self.0[&ino].shape.kind == Kind::Directory
    }

    fn entry(&self, directory: Ino, name: &Name) -> Result<Option<Ino>> {
        let shape = &self.0[&directory].shape;
        require(self.is_directory(directory), Error::NotDirectory)?;
        require(shape.links > 0, Error::NotFound)?;
        Ok(shape.entries.get(name).copied())
    }

    fn attach(&mut self, directory: Ino, name: Name, ino: Ino) -> Result<()> {
        require(self.entry(directory, &name)?.is_none(), Error::Exists)?;
        self.shape(directory).entries.insert(name, ino);
        self.shape(directory).links += u32::from(self.is_directory(ino));
        self.shape(ino).links += 1;
        Ok(())
    }

    fn detach(&mut self, directory: Ino, name: &Name) -> Result<Ino> {
        let ino = self.entry(directory, name)?.ok_or(Error::NotFound)?;
        self.shape(directory).entries.remove(name);
        self.shape(directory).links -= u32::from(self.is_directory(ino));
        self.shape(ino).links -= 1;
        Ok(ino)
    }

    fn delete(&mut self, directory: Ino, name: &Name, of_directory: bool) -> Result<()> {
        let ino = self.detach(directory, name)?;
        require(of_directory || !self.is_directory(ino), Error::IsDirectory)?;
        require(!of_directory || self.is_directory(ino), Error::NotDirectory)?;
        require(self.shape(ino).entries.is_empty(), Error::NotEmpty)?;
        self.shape(ino).links -= u32::from(of_directory);
        Ok(())
    }

    fn encloses(&self, outer: Ino, inner: Ino) -> bool {
        let mut children = self.0[&outer].shape.entries.values();
        outer == inner || children.any(|child| self.encloses(*child, inner))
    }

    fn rename(&mut self, from: Ino, name: Name, to: Ino, new: Name, how: Rename) -> Result<()> {
        let (moved, other) = (self.entry(from, &name)?, self.entry(to, &new)?);
        let moved = moved.ok_or(Error::NotFound)?;
        require(how != Rename::NoReplace || other.is_none(), Error::Exists)?;
        require(how != Rename::Exchange || other.is_some(), Error::NotFound)?;
        if other == Some(moved) {
            return Ok(());
        }
        require(!self.encloses(moved, to), Error::Invalid(""))?;
        if let (Rename::Exchange, Some(other)) = (how, other) {
            require(!self.encloses(other, from), Error::Invalid(""))?;
            self.detach(from, &name)?;
            self.detach(to, &new)?;
            self.attach(from, name, other)?;
        } else {
            if other.is_some() {
                self.delete(to, &new, self.is_directory(moved))?;
            }
            self.detach(from, &name)?;
        }
        self.attach(to, new, moved)
    }

    fn edit(&mut self, ino: Ino, edit: impl FnOnce(&mut Vec<u8>)) -> Result<()> {
        require(!self.is_directory(ino), Error::IsDirectory)?;
        let node = self.node(ino);
        require(node.shape.kind == Kind::File, Error::Invalid(""))?;
        let mut bytes = node.content.to_vec();
        edit(&mut bytes);
        (node.shape.size, node.content) = (bytes.len(), bytes.into());
        Ok(())
    }
}

impl Node {
    /// Whether the device may hold `byte` for this place: zeros can follow the end in its block.
    fn may_hold(&self, at: usize, byte: u8) -> bool {
        let in_last_block = at < self.content.len().next_multiple_of(4096);
        self.content
            .get(at)
            .map_or(in_last_block && byte == 0, |own| *own == byte)
    }
}

/// Much quicker than `resize` in a build that is not optimised.
fn grow(bytes: &mut Vec<u8>, size: u64) {
    bytes.extend_from_slice(&vec![0; (size as usize).saturating_sub(bytes.len())]);
}

fn require(condition: bool, otherwise: Error) -> Result<()> {
    condition.then_some(()).ok_or(otherwise)
}

pub async fn read_node(fs: &FileSystem, ino: Ino) -> Result<Node> {
    let attributes = fs.attributes(ino).await?;
    let content = match attributes.kind {
        // Damage can make a file of any size.
        Kind::File => fs.read(ino, 0, 16 << 20).await?,
        Kind::Symlink => fs.readlink(ino).await?.into(),
        _ => Bytes::new(),
    };
    let (mut entries, mut xattrs, mut after) = (BTreeMap::new(), BTreeMap::new(), 2);
    while attributes.kind == Kind::Directory
        && attributes.links > 0
        && let listed = fs.readdir(ino, after, 50).await?
        && let Some(last) = listed.last()
    {
        after = last.cookie;
        entries.extend(listed.into_iter().map(|entry| (entry.name, entry.ino)));
    }
    for name in fs.list_xattrs(ino).await? {
        let value = fs.get_xattr(ino, &name).await?;
        xattrs.insert(name, value.into());
    }
    let shape = Shape {
        kind: attributes.kind,
        mode: attributes.mode,
        links: attributes.links,
        size: content.len(),
        entries,
        xattrs,
    };
    Ok(Node { shape, content })
}
