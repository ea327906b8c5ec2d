//! Seeded histories of local changes, other people's changes, outages, kills and power cuts.
//!
//! Where nobody else writes, the mount must equal a plain file system after every call, and the
//! source must at the end. In every history, each word and each version that either side wrote must
//! be at the source in the end, unless that side, or the other having seen it, replaced it.
//!
//! `JBOD_HISTORIES=10000` sets how many are run, and `JBOD_SEED` the first.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};

use tokio::time::{Instant, sleep};

use super::far::{Failure, is_temporary};
use super::fs::{Fs, TOP};
use super::*;
use crate::tree::Tree;
use crate::tree::records::{Id, Node};

/// Content is made of words of this length, each of which is written once.
const WORD: usize = 4;
const NAMES: [&str; 4] = ["a", "b", "c.txt", "d"];
const STEPS: usize = 60;
/// No directory can be asked to change a name only if it is as it was a moment ago. So nobody else
/// touches what the sender has looked at within this time.
const RACE_WINDOW: Duration = Duration::from_millis(25);

struct Open {
    file: Arc<dyn File>,
    node: NodeId,
    inode: u64,
}

struct History {
    rig: Rig,
    random: fastrand::Rng,
    flavour: Flavour,
    has_others: bool,
    /// What the mount must show, for as long as that is known.
    model: Option<Fs>,
    /// The model after each change, with the store's generation then.
    earlier: Vec<(u64, Fs)>,
    synced: u64,
    /// Words and whole contents that must survive, with the generation that wrote them here.
    owed: BTreeMap<String, u64>,
    /// Each name and content that a file has had in the mount.
    shown: BTreeSet<(String, String)>,
    has_hard_links: bool,
    open: Vec<Open>,
    words: usize,
}

fn words(content: &[u8]) -> impl Iterator<Item = String> {
    content.chunks(WORD).map(text)
}

/// A whole content, as it is owed.
fn version(content: &[u8]) -> String {
    format!("={}", text(content))
}

impl History {
    fn note(&self, what: String) {
        self.rig.world().calls.push(what);
    }

    fn peek<T>(&self, work: impl FnOnce(&mut Tree) -> Result<T>) -> T {
        let shared = &self.rig.mount.0;
        let (live, setting, sending) = (&*shared.live, shared.setting, None);
        shared
            .db
            .blocking(|rows| {
                work(&mut Tree {
                    rows,
                    live,
                    setting,
                    sending,
                    touched: vec![],
                })
            })
            .unwrap()
    }

    fn generation(&self) -> u64 {
        self.rig.mount.0.db.totals().generation
    }

    /// A node, and each content that it may stand for, without a call of the source.
    fn view(&self, node: NodeId) -> (Node, Vec<Vec<u8>>) {
        use jbod_write_later_store::disk::Disk;
        let snapshot = self.peek(|tree| tree.snapshot(node.into(), 0..u64::MAX));
        let (world, stamp) = (self.rig.world(), snapshot.node.stamp);
        let bases = world
            .versions
            .get(&(stamp.version, stamp.size))
            .filter(|_| !snapshot.node.is_whole());
        let mut contents = bases.cloned().unwrap_or(vec![vec![]]);
        for content in &mut contents {
            content.resize(snapshot.node.size as usize, 0);
            for extent in &snapshot.extents {
                let part = &mut content[extent.range.start as usize..extent.range.end as usize];
                part.fill(0);
                extent
                    .address
                    .inspect(|&address| world.disk.read(address, part).unwrap());
            }
        }
        (snapshot.node, contents)
    }

    /// Whoever has `content` before them changes `range` of it.
    fn release(&mut self, content: &[u8], range: std::ops::Range<usize>) {
        self.owed.remove(&version(content));
        let part = &content[range.start.min(content.len())..range.end.min(content.len())];
        words(part).for_each(|word| _ = self.owed.remove(&word));
    }

    fn new_words(&mut self, side: char) -> Vec<u8> {
        let count = [1, 1, 2, 3, 14][self.random.usize(..5)];
        self.words += count;
        (self.words - count..self.words)
            .flat_map(|it| format!("{side}{it:03x}").into_bytes())
            .collect()
    }

    fn owe(&mut self, data: &[u8], whole: Option<&[u8]>, generation: u64) {
        let is_word = |it: &String| !it.contains('_');
        let whole = whole
            .filter(|it| words(it).any(|it| is_word(&it)))
            .map(version);
        self.owed.extend(
            words(data)
                .filter(is_word)
                .chain(whole)
                .map(|it| (it, generation)),
        );
    }

    /// Mostly one that exists in the mount, or else a new one beside it.
    fn path(&mut self, wants_new: bool) -> String {
        let (mut path, mut at) = (String::new(), Id::ROOT);
        loop {
            let mut entries = self.peek(|tree| tree.entries(at, 0, 99));
            entries.retain(|it| it.1.local.is_some());
            entries.sort_by_key(|it| it.1.local);
            if entries.is_empty() || self.random.u8(..10) < if wants_new { 5 } else { 1 } {
                return join(&path, NAMES[self.random.usize(..NAMES.len())]);
            }
            let (name, entry) = entries.swap_remove(self.random.usize(..entries.len()));
            (path, at) = (join(&path, &text(&name.bytes)), entry.local.unwrap());
            if !self.peek(|tree| tree.node(at)).is_directory() || self.random.u8(..3) == 0 {
                return path;
            }
        }
    }

    /// Makes the same call on the model, unless the mount's failed for a cause that it may have.
    fn compare<T>(&mut self, outcome: &Result<T>, call: impl FnOnce(&mut Fs) -> Result<()>) {
        let errno = outcome.as_ref().err().copied();
        self.note(format!("  -> {errno:?}"));
        if self.rig.world().has_lost_a_write {
            // The mount cannot tell that write from someone else's, and may keep both.
            self.model = None;
        }
        let generation = self.generation();
        let Some(model) = &mut self.model else { return };
        let is_limit = self.flavour != Flavour::Nfs
            && [Errno::PERM, Errno::OPNOTSUPP].map(Some).contains(&errno)
            || self.flavour != Flavour::Nfs
                && self.rig.mode == Mode::Offline
                && [Errno::XDEV, Errno::INVAL].map(Some).contains(&errno);
        if is_limit
            || [Errno::NETDOWN, Errno::NOSPC, Errno::IO]
                .map(Some)
                .contains(&errno)
        {
            return;
        }
        assert_eq!(
            errno.is_some(),
            call(model).is_err(),
            "the model disagrees with {errno:?}"
        );
        self.earlier.push((generation, model.clone()));
        for (path, inode) in model.walk(TOP) {
            self.shown
                .insert((split(&path).1.into(), text(&model.get(inode).bytes)));
        }
    }

    async fn create(&mut self, path: &str, kind: Kind) {
        self.note(format!("create {kind:?} {path}"));
        let target = format!("to{}", self.random.u8(..3));
        let (new, bytes, mode) = match kind {
            Kind::RegularFile => (NewNode::File, "", 0o644),
            Kind::Directory => (
                NewNode::Directory,
                "",
                [0o755, 0o555][self.random.usize(..2)],
            ),
            Kind::Symlink => (NewNode::Symlink(target.as_ref()), &target[..], 0o777),
            _ => (NewNode::Fifo, "", 0o600),
        };
        let (made, (directory, name)) = (self.rig.make(path, new, mode).await, split(path));
        self.compare(&made, |fs| {
            fs.create(fs.find(directory)?, name, kind, mode, bytes.as_bytes())
                .map(drop)
        });
    }

    async fn open_file(&mut self, path: &str) -> Option<Open> {
        self.note(format!("open {path}"));
        let (opened, mut inode) = (self.rig.open(path, OFlags::RDWR).await, 0);
        self.compare(&opened, |fs| {
            inode = fs.find(path)?;
            (fs.get(inode).kind == Kind::RegularFile)
                .then_some(())
                .ok_or(Errno::INVAL)
        });
        opened.ok().map(|it| Open {
            file: it.file,
            node: it.attributes.node,
            inode,
        })
    }

    async fn edit(&mut self, Open { file, node, inode }: &Open) {
        let (old, before) = self.view(*node);
        let offset = WORD * self.random.usize(..=old.size as usize / WORD + 1).min(20);
        let (choice, mut data) = (self.random.u8(..10), self.new_words('o'));
        let (mut range, is_through) = (offset..offset + data.len(), self.rig.mode == Mode::Offline);
        let outcome = match choice {
            0..3 => {
                (range, data) = (if choice == 0 { offset } else { 0 }..usize::MAX, vec![]);
                self.note(format!("truncate {} {}", node.0, range.start));
                let changes = AttributeChanges {
                    size: Some(range.start as u64),
                    ..Default::default()
                };
                let set = self
                    .rig
                    .mount
                    .set_attributes(caller(), *node, Some(&**file), changes)
                    .await;
                self.compare(&set, |fs| {
                    fs.resize(*inode, range.start);
                    Ok(())
                });
                set.map(drop)
            }
            3 if !is_through => {
                self.note(format!("punch {} {range:?}", node.0));
                let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                let punched = file
                    .allocate(range.start as u64..range.end as u64, hole)
                    .await;
                self.compare(&punched, |fs| {
                    let bytes = fs.at(*inode).bytes.iter_mut();
                    bytes.take(range.end).skip(offset).for_each(|it| *it = 0);
                    Ok(())
                });
                data.clear();
                punched.map(drop)
            }
            _ => {
                self.note(format!("write {} {offset} {}", node.0, text(&data)));
                let written = file.write(offset as u64, data.clone().into()).await;
                self.compare(&written, |fs| {
                    fs.write(*inode, offset, &data);
                    Ok(())
                });
                written.map(drop)
            }
        };
        if outcome.is_ok() {
            let (new, after) = self.view(*node);
            let base = self
                .rig
                .world()
                .versions
                .get(&(new.stamp.version, new.stamp.size))
                .cloned();
            for content in before
                .iter()
                .chain(base.iter().flatten().filter(|_| new.stamp != old.stamp))
            {
                self.release(content, range.clone());
            }
            if !new.local.is_empty() {
                let whole = after.first().filter(|_| {
                    new.is_whole()
                        && new.has_unsent_content()
                        && new.size <= self.rig.options.share / 8
                });
                self.owe(&data, whole.map(|it| &it[..]), self.generation());
            }
        }
    }

    async fn read(&mut self, open: &Open) {
        self.note(format!("read {}", open.node.0));
        let read = open.file.read(0, 4096).await;
        let is_lost = read.is_err() && self.view(open.node).0.local.is_empty();
        if !is_lost {
            self.compare(&read, |fs| {
                assert_eq!(
                    read.as_ref().map(|it| text(&it.bytes)),
                    Ok(text(&fs.get(open.inode).bytes))
                );
                Ok(())
            });
        }
    }

    /// Takes note that a file may have lost a name by a call of ours.
    fn unnamed(&mut self, found: Option<Attributes>) {
        if let Some(found) = found.filter(|it| it.kind == Kind::RegularFile) {
            for content in self.view(found.node).1 {
                self.release(&content, 0..usize::MAX);
            }
        }
    }

    async fn remove(&mut self, path: &str) {
        self.note(format!("remove {path}"));
        let (mount, (directory, name)) = (self.rig.mount.clone(), split(path));
        let outcome = match self.rig.place(path).await {
            Ok((
                at,
                Some(Attributes {
                    kind: Kind::Directory,
                    ..
                }),
            )) => mount.remove_directory(caller(), at).await,
            Ok((at, found @ Some(_))) => mount
                .unlink(caller(), at)
                .await
                .map(|_| self.unnamed(found)),
            other => other.and(Err(Errno::NOENT)),
        };
        self.compare(&outcome, |fs| {
            fs.remove(
                fs.find(directory)?,
                name,
                fs.get(fs.find(path)?).kind == Kind::Directory,
            )
        });
    }

    async fn rename(&mut self, from: &str, to: &str) {
        let flags = [RenameFlags::EXCHANGE, RenameFlags::NOREPLACE]
            .get(self.random.usize(..7))
            .copied()
            .unwrap_or(RenameFlags::empty());
        self.note(format!("rename {from} {to} {flags:?}"));
        let outcome = match (self.rig.place(from).await, self.rig.place(to).await) {
            (Ok((from, Some(_))), Ok((to, replaced))) => {
                let renamed = self.rig.mount.rename(caller(), from, to, flags).await;
                renamed.map(|_| self.unnamed(replaced.filter(|_| flags.is_empty())))
            }
            (from, to) => from.and(to).and(Err(Errno::NOENT)),
        };
        let (from, to) = (split(from), split(to));
        self.compare(&outcome, |fs| {
            fs.rename((fs.find(from.0)?, from.1), (fs.find(to.0)?, to.1), flags)
        });
    }

    async fn link(&mut self, from: &str, to: &str) {
        self.note(format!("link {from} {to}"));
        let outcome = match (self.rig.stat(from).await, self.rig.place(to).await) {
            (Ok(found), Ok((at, None))) if found.kind != Kind::Directory => self
                .rig
                .mount
                .link(caller(), found.node, at)
                .await
                .map(|it| _ = self.rig.keep(it)),
            (from, to) => from.and(to).and(Err(Errno::EXIST)),
        };
        self.has_hard_links |= outcome.is_ok();
        self.compare(&outcome, |fs| {
            let inode = fs
                .find(from)
                .ok()
                .filter(|&it| fs.get(it).kind != Kind::Directory);
            fs.link(
                inode.ok_or(Errno::PERM)?,
                fs.find(split(to).0)?,
                split(to).1,
            )
            .map(drop)
        });
    }

    async fn set_attribute(&mut self, path: &str) {
        let Ok(
            found @ Attributes {
                kind: Kind::RegularFile | Kind::Directory,
                ..
            },
        ) = self.rig.stat(path).await
        else {
            return;
        };
        let (choice, value) = (self.random.u8(..4), vec![self.random.u8(..)]);
        self.note(format!("attribute {choice} {path}"));
        let (mount, node, name) = (self.rig.mount.clone(), found.node, "user.a");
        if choice < 2 || self.flavour != Flavour::Nfs {
            let permissions = [0o700, 0o555, 0o775][self.random.usize(..3)];
            let outcome = self.rig.chmod(path, permissions).await;
            self.compare(&outcome, |fs| {
                fs.find(path).map(|it| fs.at(it).permissions = permissions)
            });
        } else if choice == 2 {
            let outcome = mount
                .set_xattr(caller(), node, name.as_ref(), &value, XattrFlags::empty())
                .await;
            self.compare(&outcome, |fs| {
                fs.find(path)
                    .map(|it| _ = fs.at(it).xattrs.insert(name.into(), value))
            });
        } else {
            let outcome = mount.remove_xattr(caller(), node, name.as_ref()).await;
            self.compare(&outcome, |fs| {
                fs.find(path)
                    .and_then(|it| fs.at(it).xattrs.remove(name).map(drop).ok_or(Errno::NODATA))
            });
        }
    }

    async fn change_here(&mut self) {
        let (old, new) = (self.path(false), self.path(true));
        match self.random.u8(..24) {
            0..4 => {
                self.create(&new, Kind::RegularFile).await;
                if let Some(open) = self.open_file(&new).await {
                    self.edit(&open).await;
                }
            }
            4..9 => {
                let Some(open) = self.open_file(&old).await else {
                    return;
                };
                for _ in 0..self.random.u8(..3) {
                    self.edit(&open).await;
                }
                self.read(&open).await;
                self.open.extend((self.random.u8(..4) == 0).then_some(open));
            }
            9..11 if !self.open.is_empty() => {
                let open = self.open.swap_remove(self.random.usize(..self.open.len()));
                self.edit(&open).await;
                self.read(&open).await;
                open.file
                    .sync(false)
                    .await
                    .into_iter()
                    .for_each(|()| self.synced = self.generation());
                self.open.extend(self.random.bool().then_some(open));
            }
            9..13 => self.create(&new, Kind::Directory).await,
            13..16 => self.remove(&old).await,
            16..20 => self.rename(&old, &new).await,
            20 => self.link(&old, &new).await,
            21 => self.set_attribute(&old).await,
            22 => {
                let kind = if self.random.u8(..3) == 0 {
                    Kind::NamedPipe
                } else {
                    Kind::Symlink
                };
                self.create(&new, kind).await;
            }
            _ => {
                let directory = split(&old).0;
                self.note(format!("list {directory}"));
                let listed = self.rig.list(directory).await;
                self.compare(&listed, |fs| {
                    let names = Vec::from_iter(fs.get(fs.find(directory)?).entries.keys().cloned());
                    assert_eq!(listed, Ok(names));
                    Ok(())
                });
            }
        }
    }

    fn change_there(&mut self) {
        let (data, world) = (self.new_words('T'), self.rig.world.clone());
        let world = &mut *world.lock();
        let mut all = world.fs.walk(TOP);
        all.retain(|it| !is_temporary(&it.0));
        all.push((String::new(), TOP));
        let [old, near] = [(); 2].map(|()| all[self.random.usize(..all.len())].clone());
        let directory = if world.fs.get(near.1).kind == Kind::Directory {
            &near.0[..]
        } else {
            split(&near.0).0
        };
        let (to, name) = (
            world.fs.find(directory).unwrap(),
            NAMES[self.random.usize(..NAMES.len())],
        );
        let (from, occupant) = (
            world.fs.find(split(&old.0).0).unwrap(),
            world.fs.child(to, name).ok(),
        );
        let inside = world.fs.walk(old.1);
        let is_raced = |inode: u64, name: Option<&str>| {
            let mut looks = world
                .looked_at
                .iter()
                .filter(|it| it.0.0 == inode && name.is_none_or(|name| it.0.1 == name));
            looks.any(|it| Instant::now() - *it.1 < RACE_WINDOW)
        };
        let is_new_free =
            !is_raced(to, Some(name)) && !occupant.is_some_and(|it| is_raced(it, None));
        let is_old_free = old.1 != TOP
            && !is_raced(old.1, None)
            && inside
                .iter()
                .all(|it| !is_temporary(&it.0) && !is_raced(it.1, None));
        let fs = &mut world.fs;
        let is_file = |fs: &Fs, inode: u64| fs.get(inode).kind == Kind::RegularFile;
        let what = match self.random.u8(..10) {
            0..3 if is_new_free && occupant.is_none_or(|it| is_file(fs, it)) => {
                occupant.inspect(|&it| self.release(&fs.get(it).bytes, 0..usize::MAX));
                let inode = fs.add(Kind::RegularFile, 0o644, data.clone());
                fs.set(to, name, Some(inode));
                self.owe(&data, Some(&data), 0);
                format!("put {directory}/{name} {}", text(&data))
            }
            3..6 if is_old_free && is_file(fs, old.1) => {
                let offset = WORD * self.random.usize(..=fs.get(old.1).bytes.len() / WORD);
                self.release(&fs.get(old.1).bytes, offset..offset + data.len());
                fs.write(old.1, offset, &data);
                self.owe(&data, Some(&fs.get(old.1).bytes), 0);
                format!("write {} {offset} {}", old.0, text(&data))
            }
            6 if is_new_free => format!(
                "mkdir {directory}/{name} {:?}",
                fs.create(to, name, Kind::Directory, 0o755, &[])
            ),
            7 if is_old_free => {
                for inode in inside.iter().map(|it| it.1).chain([old.1]) {
                    self.release(&fs.get(inode).bytes, 0..usize::MAX);
                }
                for (path, _) in inside.iter().rev() {
                    let path = join(&old.0, path);
                    fs.set(fs.find(split(&path).0).unwrap(), split(&path).1, None);
                }
                fs.set(from, split(&old.0).1, None);
                format!("remove {}", old.0)
            }
            8.. if is_old_free && is_new_free => {
                let outcome = fs.rename((from, split(&old.0).1), (to, name), RenameFlags::empty());
                occupant
                    .filter(|_| outcome.is_ok())
                    .inspect(|&it| self.release(&fs.get(it).bytes, 0..usize::MAX));
                format!("rename {} {directory}/{name} {outcome:?}", old.0)
            }
            _ => return,
        };
        world.calls.push(format!("THEY {what}"));
    }

    async fn crash(&mut self) {
        let (steps, cuts_power) = (
            self.random.u32(..40),
            self.random.bool() && self.rig.mode == Mode::WriteLater,
        );
        self.rig.world().failure = Some((Failure::Crash, steps));
        let (mount, time) = (
            self.rig.mount.clone(),
            Duration::from_millis(self.random.u64(..80)),
        );
        if self.random.bool() {
            let _ = tokio::time::timeout(time, mount.sync(&Progress::default())).await;
        }
        let generation = self.rig.restart(cuts_power).await;
        self.note(format!("restart, power cut: {cuts_power}"));
        self.open.clear();
        assert!(generation >= self.synced, "an fsync was undone");
        let count = self.earlier.len();
        self.earlier.retain(|it| it.0 <= generation);
        assert!(
            cuts_power || self.earlier.len() == count,
            "a kill lost a change"
        );
        self.model = self
            .model
            .take()
            .and(self.earlier.last().map(|it| it.1.clone()));
        self.owed.retain(|_, written| *written <= generation);
    }

    async fn step(&mut self) {
        let (writes_later, steps) = (self.rig.mode == Mode::WriteLater, self.random.u32(..60));
        match self.random.u8(..40) {
            0..7 if self.has_others => self.change_there(),
            7..9 => self.crash().await,
            9..11 if writes_later => {
                self.rig.world().failure = Some((
                    if steps % 4 == 0 {
                        Failure::Error
                    } else {
                        Failure::Outage
                    },
                    steps,
                ))
            }
            11 => self.rig.set_away(true),
            12..15 => self.rig.set_away(false),
            15..18 => {
                sleep(Duration::from_millis(
                    [3, 30, 260, 1100][self.random.usize(..4)],
                ))
                .await
            }
            18..21 => {
                let (mount, time) = (
                    self.rig.mount.clone(),
                    Duration::from_millis(u64::from(steps).pow(2) / 8),
                );
                if let Ok(Ok(())) =
                    tokio::time::timeout(time, mount.sync(&Progress::default())).await
                {
                    self.synced = self.earlier.last().map_or(0, |it| it.0);
                    self.check_source();
                }
            }
            21 if steps < 20 => {
                let path = if steps < 8 {
                    String::new()
                } else {
                    self.path(false)
                };
                self.note(format!("pin {path}"));
                let _ = self.rig.pin(&path).await;
            }
            _ => self.change_here().await,
        }
        self.rig.forget_all();
    }

    fn check_source(&self) {
        let (world, has_modes) = (self.rig.world(), self.flavour != Flavour::Bucket);
        if let Some(model) = self.model.as_ref().filter(|_| !world.has_lost_a_write) {
            assert_eq!(
                world.fs.listing(has_modes),
                model.listing(has_modes),
                "the source is not the model"
            );
            let mut strays = world
                .shown
                .difference(&self.shown)
                .filter(|_| !self.has_hard_links);
            assert_eq!(
                strays.next(),
                None,
                "the source showed a file that the mount never did"
            );
        }
    }

    async fn finish(mut self) {
        self.note("the end".into());
        self.open.clear();
        self.rig.world().failure = None;
        self.rig.set_away(false);
        self.rig.sync().await.unwrap();
        self.check_source();
        assert_eq!(self.rig.mount.status().unsent_changes, 0);
        let has_modes = self.flavour != Flavour::Bucket;
        let there = self.rig.world().fs.listing(has_modes);
        assert_eq!(there.keys().find(|it| is_temporary(it)), None);
        let mut present = BTreeSet::new();
        for (_, content, ..) in there.values() {
            present.extend(words(content.as_bytes()).chain([format!("={content}")]));
        }
        let lost = Vec::from_iter(self.owed.keys().filter(|it| !present.contains(*it)));
        assert!(lost.is_empty(), "{lost:?} are lost from {there:?}");

        sleep(Duration::from_millis(100)).await;
        assert_eq!(
            self.rig.listing(has_modes).await.unwrap(),
            there,
            "the mount is not the source"
        );
        self.rig.pin("").await.unwrap();
        self.rig.set_away(true);
        assert_eq!(
            self.rig.listing(has_modes).await.unwrap(),
            there,
            "what is pinned is not the source"
        );
        self.rig.forget_all();
        self.rig.mount.0.reap().await.unwrap();
        let totals = self.rig.mount.0.db.totals();
        assert_eq!((totals.shared_bytes, totals.unsent_bytes), (0, 0));
        self.rig.mount.close().await.unwrap();
        let world = self.rig.world();
        assert!(!world.disk.0.lock().is_marked);
        assert_eq!(world.references, 0, "references to the source are left");
    }
}

async fn run(seed: u64, log: &Mutex<Option<Arc<Mutex<World>>>>) {
    let mut random = fastrand::Rng::with_seed(seed);
    let flavour = [Flavour::Nfs, Flavour::Sshfs, Flavour::Bucket][seed as usize % 3];
    let mode = if random.u8(..12) == 0 {
        Mode::Offline
    } else {
        Mode::WriteLater
    };
    let options = Options {
        share: [160, 400, 400, 1 << 20][random.usize(..4)],
        delay: if random.u8(..3) == 0 {
            NEVER
        } else {
            Duration::ZERO
        },
        pin_interval: Duration::from_secs(2),
    };
    let mut world = World::new(flavour, seed);
    world.checks_modes = mode == Mode::WriteLater && flavour != Flavour::Bucket && random.bool();
    let mut history = History {
        rig: Rig::with(world, mode, options, None).await,
        has_others: random.u8(..5) < 3,
        random,
        flavour,
        model: None,
        earlier: vec![],
        synced: 0,
        owed: BTreeMap::new(),
        shown: BTreeSet::new(),
        has_hard_links: false,
        open: vec![],
        words: 0,
    };
    *log.lock() = Some(history.rig.world.clone());
    history.note(format!(
        "{flavour:?} {mode:?} {options:?} others: {}",
        history.has_others
    ));
    (0..12).for_each(|_| history.change_there());
    if !history.has_others {
        history.model = Some(history.rig.world().fs.clone());
        history.compare(&Ok(()), |_| Ok(()));
    }
    if history.random.u8(..4) > 0 {
        history.rig.listing(true).await.unwrap();
    }
    for _ in 0..STEPS {
        let step = tokio::time::timeout(Duration::from_secs(300), history.step());
        step.await.expect("a call does not end");
    }
    history.finish().await;
}

/// Prints what happened, if it fails.
pub fn holds(seed: u64, is_verbose: bool) -> bool {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build();
    let log = Mutex::default();
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        runtime.unwrap().block_on(run(seed, &log))
    }));
    if let (Err(_), Some(world)) = (&outcome, log.into_inner()) {
        let calls = if is_verbose {
            world.lock().calls.join("\n")
        } else {
            String::new()
        };
        println!("{calls}\nseed {seed} failed");
    }
    outcome.is_ok()
}

#[test]
fn every_history_ends_with_the_source_like_the_model_and_nothing_lost() {
    let number = |name, default| std::env::var(name).map_or(default, |it| it.parse().unwrap());
    let (first, count) = (
        number("JBOD_SEED", 0),
        number("JBOD_HISTORIES", 36 * number("JBOD_TEST_SCALE", 1)),
    );
    let failed = (first..first + count).filter(|&seed| !holds(seed, count == 1));
    assert_eq!(
        Vec::from_iter(failed.take(20)),
        [0u64; 0],
        "JBOD_SEED=N JBOD_HISTORIES=1 shows one"
    );
}

/// Seeds that once failed. They are histories of today's generator, and change when it does.
macro_rules! regressions {
    ($($name:ident: $seeds:expr,)*) => {$(
        #[test]
        fn $name() {
            assert!($seeds.into_iter().all(|seed| holds(seed, true)));
        }
    )*};
}

regressions! {
    a_listing_that_is_begun_twice_forgets_every_name_that_has_gone: [3877],
    a_directory_that_someone_replaces_loses_its_extended_attributes: [2220],
    a_check_of_pins_does_not_disturb_a_rename_that_goes_through: [3239],
    an_error_while_a_draft_is_removed_does_not_leave_it_behind: [472, 1434],
    a_power_cut_after_a_patch_in_place_makes_no_conflict: [792, 1623],
    a_directory_that_is_removed_and_made_again_gets_its_mode: [883, 1480],
    two_changes_in_a_directory_that_is_now_read_only_are_both_sent: [1030, 1155, 1200, 1609],
}
