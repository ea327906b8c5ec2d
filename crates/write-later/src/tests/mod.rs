//! Tests against a source and a disk in memory, on a clock that only moves when all is waiting.

mod disk;
mod far;
mod fs;
mod model;
mod scenarios;
mod stores;

use std::collections::BTreeMap;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use disk::MemoryDisk;
use far::{Far, Flavour, World};
use fs::{Listing, join, split, text};
use jbod_source::*;
use parking_lot::{Mutex, MutexGuard};

use crate::{Error, Mode, Options, Progress, Store, WriteLater};

const CALLER: Caller = Caller {
    uid: 0,
    gid: 0,
    pid: 7,
    umasked: 0,
};
/// With this delay, only `sync` and a full share have anything sent.
const NEVER: Duration = Duration::from_secs(1 << 30);

/// A mount, driven by path as the kernel would.
struct Rig {
    world: Arc<Mutex<World>>,
    mount: WriteLater,
    options: Options,
    mode: Mode,
    /// The references that the kernel would hold.
    held: Mutex<Vec<NodeId>>,
}

fn caller() -> Caller {
    Caller {
        uid: rustix::process::geteuid().as_raw(),
        gid: rustix::process::getegid().as_raw(),
        ..CALLER
    }
}

async fn start(world: &Arc<Mutex<World>>, store: Store, options: Options) -> WriteLater {
    let (life, away) = {
        let world = world.lock();
        (world.life, world.away.subscribe())
    };
    WriteLater::start(store, Arc::new(Far(world.clone(), life)), away, options)
        .await
        .unwrap()
}

impl Rig {
    async fn with(world: World, mode: Mode, options: Options, store: Option<Store>) -> Self {
        let id = u128::from(world.random.get_seed()) * 0x9e37_79b9_7f4a_7c15;
        let store = store.unwrap_or_else(|| Store::on(world.disk.clone(), id, mode).unwrap());
        let world = Arc::new(Mutex::new(world));
        let mount = start(&world, store, options).await;
        Self {
            world,
            mount,
            options,
            mode,
            held: Mutex::default(),
        }
    }

    /// It sends only when asked to. `files` are at the source, and end with `/` for a directory.
    async fn new(flavour: Flavour, share: u64, files: &[(&str, &str)]) -> Self {
        let options = Options {
            share,
            delay: NEVER,
            ..Options::default()
        };
        let rig = Self::with(World::new(flavour, 1), Mode::WriteLater, options, None).await;
        files
            .iter()
            .for_each(|(path, content)| rig.put_theirs(path, content));
        rig
    }

    fn world(&self) -> MutexGuard<'_, World> {
        self.world.lock()
    }

    fn put_theirs(&self, path: &str, content: &str) {
        let (fs, (directory, name)) = (&mut self.world().fs, split(path.trim_end_matches('/')));
        let (kind, mode) = if path.ends_with('/') {
            (Kind::Directory, 0o755)
        } else {
            (Kind::RegularFile, 0o644)
        };
        let inode = fs.add(kind, mode, content.into());
        fs.set(fs.find(directory).unwrap(), name, Some(inode));
    }

    fn remove_theirs(&self, path: &str) {
        let (fs, (directory, name)) = (&mut self.world().fs, split(path));
        fs.set(fs.find(directory).unwrap(), name, None);
    }

    /// Each path at the source with its content, with the time taken out of a conflict's name.
    fn theirs(&self) -> Vec<String> {
        let rows =
            self.world()
                .fs
                .listing(true)
                .into_iter()
                .map(|(mut path, (kind, content, ..))| {
                    if let Some(at) = path.find(".conflict-") {
                        path.replace_range(at + 9..at + 26, "");
                    }
                    if kind == Kind::Directory {
                        format!("{path}/")
                    } else {
                        format!("{path}={content}")
                    }
                });
        rows.collect()
    }

    fn set_away(&self, is_away: bool) {
        self.world().away.send_replace(is_away);
    }

    /// Mounts again after a crash. Returns the generation that had survived.
    async fn restart(&mut self, cuts_power: bool) -> u64 {
        let disk = {
            let world = &mut *self.world();
            if world.remains.is_none() {
                world.crash();
            }
            let mut image = world.remains.take().unwrap();
            if cuts_power {
                image.cut_power(&mut world.random);
            }
            world.disk = Arc::new(MemoryDisk(Mutex::new(image)));
            world.disk.clone()
        };
        self.mount.0.closing.cancel();
        self.held.lock().clear();
        let store = Store::on(disk.clone(), self.mount.0.setting.store, self.mode).unwrap();
        assert!(disk.0.lock().is_marked || !store.has_unsent());
        let generation = store.db.totals().generation;
        store.db.begin_journal().unwrap();
        self.mount = start(&self.world, store, self.options).await;
        generation
    }

    fn keep(&self, found: Attributes) -> Attributes {
        self.held.lock().push(found.node);
        found
    }

    fn forget_all(&self) {
        self.held
            .lock()
            .drain(..)
            .for_each(|node| self.mount.forget(node, 1));
    }

    async fn stat(&self, path: &str) -> Result<Attributes> {
        let mut found = self.mount.attributes(caller(), NodeId::ROOT).await?;
        for name in path.split_terminator('/') {
            (found.kind == Kind::Directory)
                .then_some(())
                .ok_or(Errno::NOTDIR)?;
            let at = Place {
                parent: found.node,
                name: name.as_ref(),
            };
            found = self.keep(self.mount.lookup(caller(), at).await?);
        }
        Ok(found)
    }

    /// The place of a path, which has been looked up, and what is there.
    async fn place<'a>(&self, path: &'a str) -> Result<(Place<'a>, Option<Attributes>)> {
        let (directory, name) = split(path);
        let parent = self.stat(directory).await?;
        (parent.kind == Kind::Directory)
            .then_some(())
            .ok_or(Errno::NOTDIR)?;
        let at = Place {
            parent: parent.node,
            name: name.as_ref(),
        };
        match self.mount.lookup(caller(), at).await {
            Ok(found) => Ok((at, Some(self.keep(found)))),
            Err(Errno::NOENT) => Ok((at, None)),
            Err(errno) => Err(errno),
        }
    }

    async fn make(&self, path: &str, new: NewNode<'_>, permissions: u16) -> Result<Attributes> {
        let (at, None) = self.place(path).await? else {
            return Err(Errno::EXIST);
        };
        Ok(self.keep(self.mount.create(caller(), at, new, permissions).await?))
    }

    async fn mkdir(&self, path: &str) {
        self.make(path, NewNode::Directory, 0o755).await.unwrap();
    }

    async fn open(&self, path: &str, flags: OFlags) -> Result<Opened> {
        let mut opened = Err(Errno::STALE);
        for _ in 0..2 {
            if matches!(opened, Err(Errno::STALE)) {
                opened = self
                    .mount
                    .open(caller(), self.stat(path).await?.node, flags)
                    .await;
            }
        }
        opened
    }

    async fn set(&self, node: NodeId, changes: AttributeChanges) -> Result<Attributes> {
        self.mount
            .set_attributes(caller(), node, None, changes)
            .await
    }

    async fn chmod(&self, path: &str, permissions: u16) -> Result<()> {
        let changes = AttributeChanges {
            permissions: Some(permissions),
            ..Default::default()
        };
        self.set(self.stat(path).await?.node, changes)
            .await
            .map(drop)
    }

    /// As a shell's `>` does.
    async fn write(&self, path: &str, content: &str) -> Result<()> {
        match self.make(path, NewNode::File, 0o644).await {
            Ok(_) | Err(Errno::EXIST) => {}
            Err(errno) => return Err(errno),
        }
        let Opened { file, attributes } = self.open(path, OFlags::WRONLY).await?;
        self.set(
            attributes.node,
            AttributeChanges {
                size: Some(0),
                ..Default::default()
            },
        )
        .await?;
        file.write(0, Bytes::copy_from_slice(content.as_bytes()))
            .await
            .map(drop)
    }

    async fn patch(&self, path: &str, offset: u64, content: &str) {
        let file = self.open(path, OFlags::RDWR).await.unwrap().file;
        file.write(offset, Bytes::copy_from_slice(content.as_bytes()))
            .await
            .unwrap();
    }

    async fn read(&self, path: &str) -> Result<String> {
        let file = self.open(path, OFlags::RDONLY).await?.file;
        Ok(text(&file.read(0, 1 << 30).await?.bytes))
    }

    async fn remove(&self, path: &str) -> Result<()> {
        match self.place(path).await? {
            (
                at,
                Some(Attributes {
                    kind: Kind::Directory,
                    ..
                }),
            ) => self.mount.remove_directory(caller(), at).await,
            (at, Some(_)) => self.mount.unlink(caller(), at).await.map(drop),
            (_, None) => Err(Errno::NOENT),
        }
    }

    async fn rename(&self, from: &str, to: &str, flags: RenameFlags) -> Result<()> {
        let ((from, found), (to, _)) = (self.place(from).await?, self.place(to).await?);
        found.ok_or(Errno::NOENT)?;
        self.mount.rename(caller(), from, to, flags).await.map(drop)
    }

    async fn mv(&self, from: &str, to: &str) {
        self.rename(from, to, RenameFlags::empty()).await.unwrap();
    }

    async fn list(&self, path: &str) -> Result<Vec<String>> {
        let directory = self
            .mount
            .open_directory(caller(), self.stat(path).await?.node)
            .await?;
        let (mut names, mut cookie) = (vec![], 0);
        while let entries @ [.., last] = &directory.read(cookie, 3).await?[..] {
            names.extend(
                entries
                    .iter()
                    .filter(|it| !it.is_dot())
                    .map(|it| text(it.name.as_bytes())),
            );
            cookie = last.next;
        }
        names.sort();
        Ok(names)
    }

    /// All that the mount shows.
    async fn listing(&self, has_directory_modes: bool) -> Result<Listing> {
        let (mut listing, mut directories) = (Listing::new(), vec![String::new()]);
        while let Some(directory) = directories.pop() {
            for name in self.list(&directory).await? {
                let path = join(&directory, &name);

                let Attributes {
                    node,
                    kind,
                    mut permissions,
                    ..
                } = self.stat(&path).await?;
                let content = match kind {
                    Kind::RegularFile => self.read(&path).await?,
                    Kind::Symlink => text(self.mount.read_link(caller(), node).await?.as_bytes()),
                    _ => String::new(),
                };
                if kind == Kind::Directory {
                    directories.push(path.clone());
                    permissions *= u16::from(has_directory_modes);
                }
                let mut xattrs = BTreeMap::new();
                for name in self
                    .mount
                    .xattr_names(caller(), node)
                    .await
                    .unwrap_or_default()
                {
                    xattrs.insert(
                        text(name.as_bytes()),
                        self.mount.xattr(caller(), node, &name).await?,
                    );
                }
                listing.insert(path, (kind, content, permissions, xattrs));
            }
        }
        Ok(listing)
    }

    async fn sync(&self) -> std::result::Result<(), Error> {
        let progress = Progress::default();
        let sync = tokio::time::timeout(Duration::from_secs(120), self.mount.sync(&progress));
        sync.await.expect("sync does not end")
    }

    async fn pin(&self, path: &str) -> std::result::Result<(), Error> {
        self.mount.pin(path.as_ref(), &Progress::default()).await
    }
}
