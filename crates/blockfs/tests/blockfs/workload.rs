//! Seeded random operations under one directory, done to a file system and to its model.

use std::collections::BTreeSet;
use std::mem::discriminant;

use blockfs::{
    Changes, Error, Fallocate, FileSystem, Ino, Kind, NewNode, Rename, Result, SetXattr,
};
use bytes::Bytes;
use fastrand::Rng;

use crate::model::{Model, Name, Op, read_node};
use crate::rig::{KIB, OWNER, ROOT, Shortcuts, noise};

pub struct Workload {
    pub random: Rng,
    pub top: Ino,
    pub model: Model,
    /// How many operations were refused for lack of space.
    pub refused: u64,
    held: BTreeSet<Ino>,
}

impl Workload {
    pub async fn new(fs: &FileSystem, name: &str, seed: u64) -> Self {
        let top = fs.make(ROOT, name, NewNode::Directory).await;
        Self {
            random: Rng::with_seed(seed),
            top,
            model: Model::read(fs, top).await.unwrap(),
            refused: 0,
            held: BTreeSet::new(),
        }
    }

    /// Does a random operation, and checks its outcome.
    pub async fn step(&mut self, fs: &FileSystem) {
        let op = self.choose();
        let outcome = perform(fs, &op).await;
        self.check_outcome(fs, &op, outcome).await;
    }

    /// Checks the outcome of `op` against the model, and now and then takes or drops a hold.
    pub async fn check_outcome(&mut self, fs: &FileSystem, op: &Op, outcome: Result<Ino>) {
        let mut next = self.model.clone();
        let expected = next.apply(op, *outcome.as_ref().unwrap_or(&Ino(0)));
        match (&outcome, &expected) {
            (Ok(_), Ok(())) => self.model = next,
            (Err(Error::NoSpace), _) => self.refused += 1,
            (Err(actual), Err(expected)) if discriminant(actual) == discriminant(expected) => {}
            _ => panic!("{outcome:?} in place of {expected:?} for {op:.200?}"),
        }
        if self.random.u8(..8) == 0
            && let Some(ino) = self.held.pop_first()
        {
            fs.release(ino, 1);
        }
        let is_kept = |ino: &Ino, links| links > 0 || self.held.contains(ino);
        self.model
            .0
            .retain(|ino, node| is_kept(ino, node.shape.links));
        let ino = self.pick(None);
        if self.random.u8(..6) == 0 && !self.held.contains(&ino) && fs.hold(ino).await.is_ok() {
            self.held.insert(ino);
        }
    }

    pub fn release_all(&mut self, fs: &FileSystem) {
        while let Some(ino) = self.held.pop_first() {
            fs.release(ino, 1);
        }
        self.model.0.retain(|_, node| node.shape.links > 0);
    }

    pub async fn verify_one(&mut self, fs: &FileSystem) -> Ino {
        let ino = self.pick(Some(Kind::File));
        let (actual, expected) = (read_node(fs, ino).await.unwrap(), &self.model.0[&ino]);
        assert_eq!(actual.shape, expected.shape);
        assert!(actual.content == expected.content, "content of {ino}");
        if actual.shape.kind == Kind::File {
            let (at, len) = (self.offset(ino), self.length());
            let clip = |at: u64| actual.content.len().min(at as usize);
            let part = fs.read(ino, at, len as usize).await.unwrap();
            assert!(part == actual.content[clip(at)..clip(at + len)]);
        }
        ino
    }

    pub async fn verify(&self, fs: &FileSystem) {
        let actual = Model::read(fs, self.top).await.unwrap();
        assert_eq!(actual.shapes(), self.model.shapes());
        assert!(actual.named().eq(self.model.named()), "content differs");
    }

    pub fn choose(&mut self) -> Op {
        let (file, any) = (self.pick(Some(Kind::File)), self.pick(None));
        let [directory, other] = [(); 2].map(|()| self.pick(Some(Kind::Directory)));
        let (old, new) = (self.name(directory, 9), self.name(other, 2));
        let (at, len, keep_size) = (self.offset(file), self.length(), self.random.bool());
        let data = noise(self.random.u64(..), len);
        let xattr = vec![b'a' + self.random.u8(..4); self.one_of([1, 255])];
        match self.random.u8(..100) {
            0..14 => Op::Create(other, new, Kind::File, Bytes::new()),
            14..18 => Op::Create(other, new, Kind::Directory, Bytes::new()),
            18..20 => Op::Create(other, new, Kind::Symlink, noise(at, len.min(4095))),
            20..21 => Op::Create(other, new, Kind::Fifo, Bytes::new()),
            21..24 => Op::Link(any, other, new),
            24..34 => Op::Unlink(directory, old),
            34..38 => Op::Rmdir(directory, old),
            38..48 => {
                let how = self.one_of([Rename::Replace, Rename::NoReplace, Rename::Exchange]);
                Op::Rename(directory, old, other, self.name(other, 5), how)
            }
            48..50 => Op::Chmod(any, self.random.u16(..0o1000)),
            50..76 => Op::Write(file, at, data),
            76..83 => Op::Truncate(file, at),
            83..92 => {
                let what = self.one_of([
                    Fallocate::Allocate { keep_size },
                    Fallocate::ZeroRange { keep_size },
                    Fallocate::PunchHole,
                ]);
                Op::Fallocate(file, at, len, what)
            }
            92..97 => {
                let how = self.one_of([SetXattr::Any, SetXattr::Create, SetXattr::Replace]);
                Op::SetXattr(any, xattr, data.slice(1..data.len().min(65537)), how)
            }
            _ => Op::RemoveXattr(any, xattr),
        }
    }

    fn one_of<T: Copy, const N: usize>(&mut self, choices: [T; N]) -> T {
        choices[self.random.usize(..N)]
    }

    /// An inode, nearly always of `kind`.
    fn pick(&mut self, kind: Option<Kind>) -> Ino {
        let kind = kind.filter(|_| self.random.u8(..30) > 0);
        let fitting = self.model.0.iter();
        let fitting = fitting.filter(|(_, node)| kind.is_none_or(|kind| node.shape.kind == kind));
        let mut inos: Vec<_> = fitting.map(|(ino, _)| *ino).collect();
        // A few files get much of the work, and so grow intricate.
        if self.random.bool() {
            inos.truncate(3);
        }
        self.random.choice(inos).unwrap_or(self.top)
    }

    /// A name, which is in `directory` in about `tenths` of cases.
    fn name(&mut self, directory: Ino, tenths: u8) -> Name {
        let taken = self
            .random
            .choice(self.model.0[&directory].shape.entries.keys());
        match taken.filter(|_| self.random.u8(..10) < tenths) {
            Some(name) => name.clone(),
            None => {
                let len = self.one_of([1, 8, 100, 255]);
                (0..len).map(|_| self.random.u8(b'0'..)).collect()
            }
        }
    }

    fn offset(&mut self, file: Ino) -> u64 {
        let size = self.model.0[&file].content.len() as u64;
        let (near, far) = (self.random.u64(..1500), self.random.u64(..160 * KIB));
        let inside = self.random.u64(..=size);
        self.one_of([0, size, near, inside, far, far - far % 4096])
    }

    fn length(&mut self) -> u64 {
        let most = self.one_of([20, 1200, 9000, 9000, 70_000]);
        let len = self.random.u64(1..most);
        self.one_of([len, len, len.next_multiple_of(4096)])
    }
}

/// Does `op`, and gives the inode that it made, if it made one.
pub async fn perform(fs: &FileSystem, op: &Op) -> Result<Ino> {
    let released = |made: blockfs::Attributes| {
        fs.release(made.ino, 1);
        made.ino
    };
    match op {
        Op::Create(directory, name, kind, target) => {
            let node = match kind {
                Kind::File => NewNode::File,
                Kind::Directory => NewNode::Directory,
                Kind::Symlink => NewNode::Symlink(target),
                _ => NewNode::Fifo,
            };
            let made = fs.create(*directory, name, node, 0o644, OWNER).await;
            return made.map(released);
        }
        Op::Link(ino, directory, name) => _ = released(fs.link(*ino, *directory, name).await?),
        Op::Unlink(directory, name) => _ = fs.unlink(*directory, name).await?,
        Op::Rmdir(directory, name) => _ = fs.rmdir(*directory, name).await?,
        Op::Rename(from, name, to, new, how) => _ = fs.rename(*from, name, *to, new, *how).await?,
        Op::Chmod(ino, mode) => {
            let mut changes = Changes::default();
            changes.mode = Some(*mode);
            fs.set_attributes(*ino, changes).await?;
        }
        Op::Write(ino, at, data) => _ = fs.write(*ino, *at, data.clone()).await?,
        Op::Truncate(ino, size) => _ = fs.truncate(*ino, *size).await?,
        Op::Fallocate(ino, at, len, what) => _ = fs.fallocate(*ino, *at, *len, *what).await?,
        Op::SetXattr(ino, name, value, how) => fs.set_xattr(*ino, name, value, *how).await?,
        Op::RemoveXattr(ino, name) => fs.remove_xattr(*ino, name).await?,
    }
    Ok(Ino(0))
}

/// Deletes everything under `directory`.
pub async fn empty(fs: &FileSystem, directory: Ino) {
    while let listed = fs.readdir(directory, 2, 100).await.unwrap()
        && !listed.is_empty()
    {
        for entry in listed {
            if entry.kind == Kind::Directory {
                Box::pin(empty(fs, entry.ino)).await;
                fs.rmdir(directory, &entry.name).await.unwrap();
            } else {
                fs.unlink(directory, &entry.name).await.unwrap();
            }
        }
    }
}
