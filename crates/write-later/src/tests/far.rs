//! A far source in memory, whose calls take time, and which can fail before or after any of them.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use async_trait::async_trait;
use bytes::Bytes;
use jbod_source::*;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::disk::{Image, MemoryDisk};
use super::fs::{Fs, TOP, split, text};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flavour {
    /// It has lasting inode numbers and a time of change.
    Nfs,
    /// It has whole seconds, no time of change, no `RENAME_NOREPLACE` and no extended attributes.
    Sshfs,
    Bucket,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Failure {
    Outage,
    /// One call gives `EIO`.
    Error,
    Crash,
}

pub struct World {
    pub fs: Fs,
    pub flavour: Flavour,
    pub random: fastrand::Rng,
    pub away: watch::Sender<bool>,
    /// What is to happen, and after how many more beginnings and ends of calls.
    pub failure: Option<(Failure, u32)>,
    /// Rises with each crash. Calls of an earlier life never end.
    pub life: u32,
    pub disk: Arc<MemoryDisk>,
    /// The disk as the last crash left it.
    pub remains: Option<Image>,
    /// It shows an empty tree, as a remote mount does whose own top has gone.
    pub is_hollow: bool,
    /// The names that it takes no change of.
    pub forbidden: BTreeMap<String, Errno>,
    /// How many bytes it takes in all.
    pub quota: usize,
    pub fails_flushes: bool,
    /// Each directory is a file system of its own.
    pub is_divided: bool,
    /// Changes need the owner's right to write.
    pub checks_modes: bool,
    /// The place by which the mount last found each directory.
    places: BTreeMap<u64, (u64, String)>,
    pub references: i64,
    /// When the sender last looked at each name, and at or into each inode.
    pub looked_at: BTreeMap<(u64, String), Instant>,
    /// Each content that the mount was told of, by inode and version.
    pub versions: BTreeMap<(u128, u64), Vec<Vec<u8>>>,
    /// Each name and content that a file had after a change by the mount, if it has one name.
    pub shown: BTreeSet<(String, String)>,
    /// A write under a file's own name has ended, and the mount does not know it.
    pub has_lost_a_write: bool,
    pub written_bytes: usize,
    pub calls: Vec<String>,
}

#[derive(Clone)]
pub struct Far(pub Arc<Mutex<World>>, pub u32);

struct Handle(Far, u64);

/// A listing, and whether flushing it fails.
struct Names(Vec<Entry>, bool);

pub fn is_temporary(path: &str) -> bool {
    path.contains(".cachefs-")
}

fn name(at: Place<'_>) -> &str {
    at.name.to_str().unwrap()
}

impl World {
    pub fn new(flavour: Flavour, seed: u64) -> Self {
        Self {
            fs: Fs::new(),
            flavour,
            random: fastrand::Rng::with_seed(seed),
            away: watch::Sender::new(false),
            failure: None,
            life: 0,
            disk: Arc::default(),
            remains: None,
            is_hollow: false,
            forbidden: BTreeMap::new(),
            quota: usize::MAX,
            fails_flushes: false,
            is_divided: false,
            checks_modes: false,
            places: BTreeMap::new(),
            references: 0,
            looked_at: BTreeMap::new(),
            versions: BTreeMap::new(),
            shown: BTreeSet::new(),
            has_lost_a_write: false,
            written_bytes: 0,
            calls: vec![],
        }
    }

    pub fn crash(&mut self) {
        self.calls.push("crash".into());
        self.remains = Some(self.disk.0.lock().clone());
        (self.life, self.references, self.failure) = (self.life + 1, 0, None);
        self.places.clear();
    }

    fn fail(&mut self) -> Result<()> {
        match self.failure.take() {
            Some((failure, steps @ 1..)) => self.failure = Some((failure, steps - 1)),
            Some((Failure::Outage, _)) => _ = self.away.send_replace(true),
            Some((Failure::Error, _)) => return Err(Errno::IO),
            Some((Failure::Crash, _)) => {
                self.crash();
                return Err(Errno::SHUTDOWN);
            }
            None => {}
        }
        if *self.away.borrow() {
            Err(Errno::NETDOWN)
        } else {
            Ok(())
        }
    }

    /// A directory is reached by the path that it had when it was looked up.
    fn reach(&self, node: NodeId) -> Result<u64> {
        if node.0 != TOP && self.fs.get(node.0).kind == Kind::Directory {
            let (parent, name) = self.places.get(&node.0).ok_or(Errno::STALE)?;
            let found = self.fs.child(self.reach(NodeId(*parent))?, name);
            (found == Ok(node.0)).then_some(()).ok_or(Errno::STALE)?;
        }
        Ok(node.0)
    }

    fn to_change(&self, at: Place<'_>) -> Result<u64> {
        let directory = self.reach(at.parent)?;
        let is_closed = self.checks_modes && self.fs.get(directory).permissions & 0o200 == 0;
        let refusal = self
            .forbidden
            .get(name(at))
            .copied()
            .or(is_closed.then_some(Errno::ACCESS));
        refusal.map_or(Ok(directory), Err)
    }

    fn describe(&mut self, number: u64) -> Attributes {
        let inode = self.fs.get(number);
        let nanos = |time: SystemTime| time.duration_since(UNIX_EPOCH).unwrap().as_nanos();
        let seconds =
            UNIX_EPOCH + Duration::from_secs((nanos(inode.modified) / 1_000_000_000) as u64);
        let (modified, changed, version, links) = match self.flavour {
            Flavour::Nfs => (
                inode.modified,
                inode.changed,
                nanos(inode.modified) << 64 | nanos(inode.changed),
                inode.links,
            ),
            Flavour::Sshfs => (seconds, seconds, nanos(seconds), 1),
            Flavour::Bucket => (
                inode.modified,
                inode.modified,
                fingerprint(&[&inode.bytes]),
                1,
            ),
        };
        let size = inode.bytes.len() as u64;
        let alike = self.versions.entry((version, size)).or_default();
        if !alike.contains(&inode.bytes) {
            alike.push(inode.bytes.clone());
        }
        Attributes {
            node: NodeId(number),
            kind: inode.kind,
            content: Content {
                file: FileId(number.into()),
                version: Version(version),
                size,
            },
            permissions: inode.permissions,
            links: if inode.kind == Kind::Directory {
                1
            } else {
                links
            },
            uid: rustix::process::geteuid().as_raw(),
            gid: rustix::process::getegid().as_raw(),
            device: 0,
            sectors: size.div_ceil(512),
            io_size: 4096,
            accessed: modified,
            modified,
            changed,
        }
    }

    fn refer(&mut self, at: Place<'_>, inode: u64) -> Attributes {
        self.references += 1;
        self.places.insert(inode, (at.parent.0, name(at).into()));
        self.describe(inode)
    }

    fn look_at(&mut self, inode: u64, name: &str) {
        self.looked_at.insert((inode, name.into()), Instant::now());
    }

    fn note_shown(&mut self) {
        for (path, inode) in self.fs.walk(TOP) {
            let inode = self.fs.get(inode);
            if inode.kind == Kind::RegularFile
                && inode.bytes.len() < 1000
                && !is_temporary(split(&path).1)
            {
                self.shown
                    .insert((split(&path).1.into(), text(&inode.bytes)));
            }
        }
    }

    fn is_in_view(&self, inode: u64) -> bool {
        self.fs
            .walk(TOP)
            .iter()
            .any(|it| it.1 == inode && !is_temporary(split(&it.0).1))
    }
}

impl Far {
    async fn pause(&self) -> Result<()> {
        let millis = self.0.lock().random.u64(..2);
        if millis > 0 {
            sleep(Duration::from_millis(millis)).await;
        }
        let outcome = {
            let mut world = self.0.lock();
            if world.life == self.1 {
                world.fail()
            } else {
                Err(Errno::SHUTDOWN)
            }
        };
        if outcome == Err(Errno::SHUTDOWN) {
            std::future::pending::<()>().await;
        }
        outcome
    }

    async fn ask<T>(&self, call: impl FnOnce(&mut World) -> Result<T>) -> Result<T> {
        self.pause().await?;
        let (outcome, references) = {
            let mut world = self.0.lock();
            let before = world.references;
            let outcome = call(&mut world);
            (
                outcome,
                std::mem::replace(&mut world.references, before) - before,
            )
        };
        self.pause().await?;
        self.0.lock().references += references;
        outcome
    }

    async fn change<T>(
        &self,
        what: String,
        call: impl FnOnce(&mut World) -> Result<T>,
    ) -> Result<T> {
        self.ask(|world| {
            let outcome = call(world);
            world
                .calls
                .push(format!("  {what}: {:?}", outcome.as_ref().err()));
            world.note_shown();
            outcome
        })
        .await
    }

    /// A change of content, which the mount may never hear the end of.
    async fn edit<T>(
        &self,
        inode: u64,
        what: String,
        call: impl FnOnce(&mut World) -> Result<T>,
    ) -> Result<T> {
        let mut was_lost = None;
        let outcome = self.change(what, |world| {
            world.look_at(inode, "");
            let is_in_view = world.is_in_view(inode);
            was_lost = is_in_view.then(|| std::mem::replace(&mut world.has_lost_a_write, true));
            call(world)
        });
        let outcome = outcome.await;
        if let (Ok(_), Some(was_lost)) = (&outcome, was_lost) {
            self.0.lock().has_lost_a_write = was_lost;
        }
        outcome
    }

    fn flavour(&self) -> Flavour {
        self.0.lock().flavour
    }

    fn has_xattrs(&self) -> Result<()> {
        (self.flavour() == Flavour::Nfs)
            .then_some(())
            .ok_or(Errno::OPNOTSUPP)
    }
}

#[rustfmt::skip]
#[async_trait]
impl Source for Far {
    fn behaviour(&self) -> Behaviour {
        Behaviour { attribute_ttl: Duration::from_millis(20), exclusive: false, block_size: 4096, flush_on_close: true, literal: false }
    }

    fn puts_whole_files(&self) -> bool {
        self.flavour() == Flavour::Bucket
    }

    async fn lookup(&self, caller: Caller, at: Place<'_>) -> Result<Attributes> {
        self.ask(|world| {
            let found = world.fs.child(world.reach(at.parent)?, name(at));
            if caller.pid == 0 {
                world.look_at(at.parent.0, name(at));
                found.iter().for_each(|&inode| world.look_at(inode, ""));
            }
            if world.is_hollow { Err(Errno::NOENT) } else { Ok(world.refer(at, found?)) }
        }).await
    }

    fn forget(&self, _: NodeId, references: u64) {
        let mut world = self.0.lock();
        world.references -= if world.life == self.1 { references as i64 } else { 0 };
    }

    async fn attributes(&self, _: Caller, node: NodeId) -> Result<Attributes> {
        self.ask(|world| Ok(world.describe(world.reach(node)?))).await
    }

    async fn set_attributes(&self, _: Caller, node: NodeId, file: Option<&dyn File>, changes: AttributeChanges) -> Result<Attributes> {
        assert!(file.is_none_or(|it| (it as &dyn Any).is::<Handle>()));
        let set = |world: &mut World| {
            let inode = world.reach(node)?;
            world.look_at(inode, "");
            changes.size.into_iter().for_each(|size| world.fs.resize(inode, size as usize));
            changes.permissions.into_iter().for_each(|it| world.fs.at(inode).permissions = it);
            if let Some(TimeOrNow::SpecificTime(time)) = changes.modified {
                world.fs.at(inode).modified = time;
            }
            world.fs.touch(inode, false);
            Ok(world.describe(inode))
        };
        let what = format!("set {} {:?} {:?}", node.0, changes.size, changes.permissions);
        if changes.size.is_some() { self.edit(node.0, what, set).await } else { self.change(what, set).await }
    }

    async fn read_link(&self, _: Caller, node: NodeId) -> Result<OsString> {
        self.ask(|world| Ok(OsString::from_vec(world.fs.get(node.0).bytes.clone()))).await
    }

    async fn create(&self, _: Caller, at: Place<'_>, new: NewNode<'_>, permissions: u16) -> Result<Attributes> {
        let (kind, bytes) = match new {
            NewNode::File => (Kind::RegularFile, &[][..]),
            NewNode::Directory => (Kind::Directory, &[][..]),
            _ if self.puts_whole_files() => return Err(Errno::PERM),
            NewNode::Symlink(target) => (Kind::Symlink, target.as_bytes()),
            _ => (Kind::NamedPipe, &[][..]),
        };
        self.change(format!("create {kind:?} {} {}", at.parent.0, name(at)), |world| {
            let inode = world.fs.create(world.to_change(at)?, name(at), kind, permissions, bytes)?;
            Ok(world.refer(at, inode))
        }).await
    }

    async fn create_and_open(&self, caller: Caller, at: Place<'_>, permissions: u16, _: OFlags) -> Result<Opened> {
        let attributes = self.create(caller, at, NewNode::File, permissions).await?;
        Ok(Opened { file: Arc::new(Handle(self.clone(), attributes.node.0)), attributes })
    }

    async fn put(&self, _: Caller, at: Place<'_>, file: WholeFile) -> Result<Attributes> {
        let bytes = file.content.read(0, file.size as usize).await?.bytes;
        self.change(format!("put {} {} {}", at.parent.0, name(at), text(&bytes)), |world| {
            let directory = world.to_change(at)?;
            let old = world.fs.child(directory, name(at)).ok().map(|it| world.describe(it));
            if old.map(|it| (it.kind, it.content.version)) != file.replaces.map(|it| (Kind::RegularFile, it)) {
                return Err(Errno::EXIST);
            }
            let inode = world.fs.add(Kind::RegularFile, file.permissions, bytes.to_vec());
            world.fs.set(directory, name(at), Some(inode));
            world.fs.at(inode).modified = file.modified;
            world.written_bytes += bytes.len();
            Ok(world.refer(at, inode))
        }).await
    }

    async fn link(&self, _: Caller, node: NodeId, at: Place<'_>) -> Result<Attributes> {
        self.change(format!("link {} {} {}", node.0, at.parent.0, name(at)), |world| {
            (world.flavour != Flavour::Bucket).then_some(()).ok_or(Errno::PERM)?;
            world.fs.link(node.0, world.to_change(at)?, name(at))?;
            Ok(world.refer(at, node.0))
        }).await
    }

    async fn unlink(&self, _: Caller, at: Place<'_>) -> Result<Option<FileId>> {
        let what = format!("unlink {} {}", at.parent.0, name(at));
        self.change(what, |world| world.fs.remove(world.to_change(at)?, name(at), false).map(|()| None)).await
    }

    async fn remove_directory(&self, _: Caller, at: Place<'_>) -> Result<()> {
        let what = format!("rmdir {} {}", at.parent.0, name(at));
        self.change(what, |world| world.fs.remove(world.to_change(at)?, name(at), true)).await
    }

    async fn rename(&self, _: Caller, from: Place<'_>, to: Place<'_>, flags: RenameFlags) -> Result<Option<FileId>> {
        if self.flavour() != Flavour::Nfs && !flags.is_empty() {
            return Err(Errno::INVAL);
        }
        let what = format!("rename {} {} {} {}", from.parent.0, name(from), to.parent.0, name(to));
        let is_copied = self.change(what, |world| {
            let (old, new) = (world.to_change(from)?, world.to_change(to)?);
            (old == new || !world.is_divided).then_some(()).ok_or(Errno::XDEV)?;
let inode = world.fs.child(old, name(from))?;
            let other = world.fs.child(new, name(to)).ok();
            if world.flavour != Flavour::Bucket || other == Some(inode) {
                world.fs.rename((old, name(from)), (new, name(to)), flags)?;
                world.places.insert(inode, (new, name(to).into()));
                other.map(|other| world.places.insert(other, (old, name(from).into())));
                return Ok(false);
            }
            let original = world.fs.get(inode).clone();
            if original.kind == Kind::Directory || other.is_some_and(|it| world.fs.get(it).kind == Kind::Directory) {
                return Err(Errno::XDEV);
            }
            let copy = world.fs.add(original.kind, original.permissions, original.bytes);
            world.fs.at(copy).modified = original.modified;
            world.fs.set(new, name(to), Some(inode));
world.fs.set(old, name(from), Some(copy));
            Ok(true)
        }).await?;
        if is_copied { self.unlink(super::CALLER, from).await } else { Ok(None) }
    }

    async fn open(&self, _: Caller, node: NodeId, flags: OFlags) -> Result<Opened> {
        let attributes = self.ask(|world| {
            let inode = world.fs.get(node.0);
            let is_closed = world.checks_modes && inode.permissions & 0o200 == 0 && flags.intersects(OFlags::RWMODE);
            if is_closed { Err(Errno::ACCESS) } else if inode.links == 0 { Err(Errno::STALE) } else { Ok(world.describe(node.0)) }
        }).await?;
        Ok(Opened { file: Arc::new(Handle(self.clone(), node.0)), attributes })
    }

    async fn open_directory(&self, _: Caller, node: NodeId) -> Result<Arc<dyn Directory>> {
        self.ask(|world| {
            let entries = world.fs.get(world.reach(node)?).entries.iter().filter(|_| !world.is_hollow);
            let entry = |((name, &inode), next): ((&String, &u64), u64)| Entry { name: name.into(), node: NodeId(inode), kind: world.fs.get(inode).kind, next };
            Ok(Arc::new(Names(entries.zip(1..).map(entry).collect(), world.fails_flushes)) as _)
        }).await
    }

    async fn space(&self) -> Result<Space> {
        let space = Space { block_size: 4096, blocks: 1, free_blocks: 1, available_blocks: 1, files: 1, free_files: 1, longest_name: 255 };
        self.ask(|world| if world.is_hollow { Err(Errno::NETDOWN) } else { Ok(space) }).await
    }

    async fn xattr(&self, _: Caller, node: NodeId, name: &OsStr) -> Result<Vec<u8>> {
        self.has_xattrs()?;
        self.ask(|world| world.fs.get(node.0).xattrs.get(name.to_str().unwrap()).cloned().ok_or(Errno::NODATA)).await
    }

    async fn xattr_names(&self, _: Caller, node: NodeId) -> Result<Vec<OsString>> {
        self.has_xattrs()?;
        self.ask(|world| Ok(world.fs.get(node.0).xattrs.keys().map(Into::into).collect())).await
    }

    async fn set_xattr(&self, _: Caller, node: NodeId, name: &OsStr, value: &[u8], _: XattrFlags) -> Result<()> {
        self.has_xattrs()?;
        self.change(format!("setxattr {}", node.0), |world| {
            world.fs.at(node.0).xattrs.insert(name.to_str().unwrap().into(), value.into());
            world.fs.touch(node.0, false);
            Ok(())
        }).await
    }

    async fn remove_xattr(&self, _: Caller, node: NodeId, name: &OsStr) -> Result<()> {
        self.change(format!("removexattr {}", node.0), |world| {
            world.fs.at(node.0).xattrs.remove(name.to_str().unwrap()).ok_or(Errno::NODATA)?;
            world.fs.touch(node.0, false);
            Ok(())
        }).await
    }

    async fn close(&self) -> std::result::Result<(), CloseError> {
        Ok(())
    }
}

impl Handle {
    async fn put(&self, offset: u64, data: &[u8], keeps_size: bool) -> Result<Changed> {
        let what = format!(
            "write {} {offset} {}",
            self.1,
            text(&data[..data.len().min(200)])
        );
        self.0
            .edit(self.1, what, |world| {
                (world.written_bytes + data.len() <= world.quota)
                    .then_some(())
                    .ok_or(Errno::DQUOT)?;
                let before = world.describe(self.1).content;
                world.fs.write(self.1, offset as usize, data);
                if keeps_size {
                    world.fs.resize(self.1, before.size as usize);
                }
                world.written_bytes += data.len();
                Ok(Changed {
                    before: Some(before),
                    after: world.describe(self.1).content,
                })
            })
            .await
    }
}

#[async_trait]
impl File for Handle {
    async fn read(&self, offset: u64, len: usize) -> Result<Fetched> {
        let read = self.0.ask(|world| {
            let rest = world
                .fs
                .get(self.1)
                .bytes
                .get(offset as usize..)
                .unwrap_or_default();
            let bytes = Bytes::copy_from_slice(&rest[..len.min(rest.len())]);
            Ok(Fetched {
                bytes,
                content: Some(world.describe(self.1).content),
            })
        });
        read.await
    }

    async fn write(&self, offset: u64, data: Bytes) -> Result<Written> {
        Ok(Written {
            len: data.len(),
            changed: self.put(offset, &data, false).await?,
        })
    }

    async fn allocate(&self, range: Range<u64>, _: FallocateFlags) -> Result<Changed> {
        self.0.has_xattrs()?;
        self.put(
            range.start,
            &vec![0; (range.end - range.start) as usize],
            true,
        )
        .await
    }

    async fn seek(&self, _: u64, _: Seek) -> Result<u64> {
        Err(Errno::NOSYS)
    }

    async fn sync(&self, _: bool) -> Result<()> {
        self.0.ask(|_| Ok(())).await
    }
}

#[async_trait]
impl Directory for Names {
    async fn read(&self, cookie: u64, limit: usize) -> Result<Vec<Entry>> {
        Ok(self
            .0
            .iter()
            .skip(cookie as usize)
            .take(limit)
            .cloned()
            .collect())
    }

    async fn sync(&self) -> Result<()> {
        if self.1 { Err(Errno::IO) } else { Ok(()) }
    }
}
