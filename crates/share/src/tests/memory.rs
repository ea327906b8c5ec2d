//! A source in memory that crashes as a volume, a directory or a bucket does.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use async_trait::async_trait;
use bytes::Bytes;
use jbod_source::*;
use parking_lot::{Mutex, MutexGuard};

use crate::SourceKind;

#[derive(Clone)]
pub struct Inode {
    kind: Kind,
    pub data: Vec<u8>,
    names: BTreeMap<OsString, u64>,
    xattrs: BTreeMap<OsString, Vec<u8>>,
    links: u32,
    permissions: u16,
    version: u64,
}

type Tree = BTreeMap<u64, Arc<Inode>>;

pub struct Disk {
    kind: SourceKind,
    live: Tree,
    /// As of the last commit of names and sizes, and of the last sync.
    committed: Tree,
    synced: Tree,
    counter: u64,
    /// The references and the open files of the running process.
    pub references: BTreeMap<u64, u64>,
    opens: BTreeMap<u64, u64>,
    crashes: u64,
    random: fastrand::Rng,
    /// Calls take time, and commits come by themselves.
    pub is_erratic: bool,
    /// Whatever needs room fails.
    pub is_full: bool,
    pub fails_syncs: bool,
    /// Its files are told apart by their names alone.
    pub has_no_identities: bool,
}

#[derive(Clone)]
pub struct Memory(Arc<Mutex<Disk>>);

struct Open {
    memory: Memory,
    node: u64,
    crashes: u64,
}

impl Inode {
    fn new(kind: Kind) -> Arc<Self> {
        let (data, names, xattrs) = Default::default();
        Arc::new(Self {
            kind,
            data,
            names,
            xattrs,
            links: 1,
            permissions: 0o755,
            version: 0,
        })
    }
}

impl Disk {
    /// A directory or a bucket reaches only what has been looked up, and has a name or is open.
    fn get(&self, node: u64) -> Result<&Inode> {
        let inode = self.live.get(&node).ok_or(Errno::STALE)?;
        assert!(
            node == 1 || self.references.contains_key(&node),
            "{node} is not referred to"
        );
        let is_reached =
            self.kind == SourceKind::Volume || inode.links > 0 || self.opens.contains_key(&node);
        is_reached.then_some(&**inode).ok_or(Errno::STALE)
    }

    fn edit(&mut self, node: u64) -> &mut Inode {
        Arc::make_mut(self.live.get_mut(&node).unwrap())
    }

    fn find(&self, at: Place<'_>) -> Result<Option<u64>> {
        Ok(self.get(at.parent.0)?.names.get(at.name).copied())
    }

    fn attributes(&self, node: u64) -> Result<Attributes> {
        let inode = self.get(node)?;
        let version = u128::from(inode.version) << 64 | u128::from(self.crashes);
        Ok(Attributes {
            node: NodeId(node),
            kind: inode.kind,
            content: Content {
                file: FileId((node << u8::from(self.has_no_identities)).into()),
                version: Version(version),
                size: inode.data.len() as u64,
            },
            permissions: inode.permissions,
            links: inode.links,
            uid: 0,
            gid: 0,
            device: 0,
            sectors: 0,
            io_size: 4096,
            accessed: UNIX_EPOCH,
            modified: UNIX_EPOCH,
            changed: UNIX_EPOCH,
        })
    }

    fn refer(&mut self, node: u64) -> Result<Attributes> {
        self.live.get(&node).ok_or(Errno::NOENT)?;
        *self.references.entry(node).or_default() += 1;
        self.attributes(node)
    }

    fn room(&self) -> Result<()> {
        (!self.is_full).then_some(()).ok_or(Errno::NOSPC)
    }

    fn set_name(&mut self, at: Place<'_>, node: Option<u64>) {
        let names = &mut self.edit(at.parent.0).names;
        match node {
            Some(node) => names.insert(at.name.into(), node),
            None => names.remove(at.name),
        };
    }

    fn drop_link(&mut self, node: u64) -> Result<Option<FileId>> {
        if !self.live[&node].names.is_empty() {
            return Err(Errno::NOTEMPTY);
        }
        self.edit(node).links -= 1;
        Ok((self.live[&node].links == 0).then_some(FileId(node.into())))
    }

    fn edit_data(&mut self, node: u64, edit: impl FnOnce(&mut Vec<u8>)) -> Result<Changed> {
        self.get(node)?;
        self.counter += 1;
        let (version, inode) = (self.counter, self.edit(node));
        edit(&mut inode.data);
        inode.version = version;
        Ok(Changed {
            before: None,
            after: self.attributes(node)?.content,
        })
    }

    fn sync(&mut self, file: Option<u64>) -> Result<()> {
        match file.filter(|_| self.kind == SourceKind::Bucket) {
            _ if self.fails_syncs => return Err(Errno::IO),
            Some(file) => _ = self.synced.insert(file, self.live[&file].clone()),
            None if self.kind == SourceKind::Bucket => {}
            None => (self.synced, self.committed) = (self.live.clone(), self.live.clone()),
        }
        Ok(())
    }
}

impl Memory {
    pub fn new(kind: SourceKind, seed: u64) -> Self {
        let tree = Tree::from([(1, Inode::new(Kind::Directory))]);
        Self(Arc::new(Mutex::new(Disk {
            kind,
            live: tree.clone(),
            committed: tree.clone(),
            synced: tree,
            counter: 1,
            references: BTreeMap::new(),
            opens: BTreeMap::new(),
            crashes: 0,
            random: fastrand::Rng::with_seed(seed),
            is_erratic: false,
            is_full: false,
            fails_syncs: false,
            has_no_identities: false,
        })))
    }

    pub fn disk(&self) -> MutexGuard<'_, Disk> {
        self.0.lock()
    }

    /// Commits names and sizes, as a volume does by itself.
    pub fn commit(&self) {
        let disk = &mut *self.disk();
        disk.committed = disk.live.clone();
    }

    pub fn crash(&self) {
        let disk = &mut *self.disk();
        (disk.references, disk.opens, disk.crashes) =
            (BTreeMap::new(), BTreeMap::new(), disk.crashes + 1);
        if disk.kind == SourceKind::Volume {
            let live = std::mem::replace(&mut disk.live, disk.committed.clone());
            // Overwrites are in no order with commits.
            for (node, inode) in &mut disk.live {
                let other = [&live, &disk.synced][disk.random.usize(..2)].get(node);
                if let Some(other) =
                    other.filter(|it| disk.is_erratic && it.data.len() == inode.data.len())
                {
                    Arc::make_mut(inode).data = other.data.clone();
                }
            }
        } else if disk.kind == SourceKind::Bucket {
            for (node, inode) in &mut disk.live {
                Arc::make_mut(inode).data = disk
                    .synced
                    .get(node)
                    .map_or(Vec::new(), |it| it.data.clone());
            }
        }
        disk.live.retain(|_, inode| inode.links > 0);
        (disk.synced, disk.committed) = (disk.live.clone(), disk.live.clone());
    }

    /// The bytes of the file at `path`, as the source has them.
    pub fn content(&self, path: &str) -> Option<Vec<u8>> {
        let disk = self.disk();
        let node = path.split('/').try_fold(1, |node, name| {
            disk.live[&node].names.get(OsStr::new(name)).copied()
        });
        Some(disk.live[&node?].data.clone())
    }

    /// A call may take time before and after its effect, and a commit may come just before that.
    async fn call<T>(&self, effect: impl FnOnce(&mut Disk) -> Result<T>) -> Result<T> {
        let dice = || {
            let disk = &mut *self.disk();
            if disk.is_erratic {
                disk.random.u8(..32)
            } else {
                u8::MAX
            }
        };
        let pause = async || {
            if let time @ 0..4 = dice() {
                tokio::time::sleep(Duration::from_millis(1 + u64::from(time))).await;
            }
        };
        pause().await;
        if dice() < 3 {
            self.commit();
        }
        let outcome = effect(&mut self.disk());
        pause().await;
        outcome
    }

    fn opened(&self, disk: &mut Disk, node: u64) -> Result<Arc<Open>> {
        disk.get(node)?;
        *disk.opens.entry(node).or_default() += 1;
        Ok(Arc::new(Open {
            memory: self.clone(),
            node,
            crashes: disk.crashes,
        }))
    }
}

fn count_down(counts: &mut BTreeMap<u64, u64>, node: u64, by: u64) {
    let count = counts.get_mut(&node).expect("it was never given");
    *count -= by;
    if *count == 0 {
        counts.remove(&node);
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        let mut disk = self.memory.disk();
        if disk.crashes == self.crashes {
            count_down(&mut disk.opens, self.node, 1);
        }
    }
}

#[rustfmt::skip]
#[async_trait]
impl Source for Memory {
    fn behaviour(&self) -> Behaviour {
        Behaviour { attribute_ttl: Duration::ZERO, exclusive: false, block_size: 4096, flush_on_close: false, literal: false }
    }

    async fn lookup(&self, _: Caller, at: Place<'_>) -> Result<Attributes> {
        self.call(|disk| disk.refer(disk.find(at)?.ok_or(Errno::NOENT)?)).await
    }

    async fn hold(&self, node: NodeId) -> Result<Attributes> {
        self.call(|disk| if disk.kind == SourceKind::Volume { disk.refer(node.0) } else { Err(Errno::NOSYS) }).await
    }

    fn forget(&self, node: NodeId, references: u64) {
        count_down(&mut self.disk().references, node.0, references);
    }

    async fn attributes(&self, _: Caller, node: NodeId) -> Result<Attributes> {
        self.call(|disk| disk.references.get(&node.0).or((node.0 == 1).then_some(&1)).ok_or(Errno::STALE).and_then(|_| disk.attributes(node.0))).await
    }

    async fn set_attributes(&self, _: Caller, node: NodeId, _: Option<&dyn File>, changes: AttributeChanges) -> Result<Attributes> {
        self.call(|disk| {
            let permissions = changes.permissions.unwrap_or(disk.get(node.0)?.permissions);
            disk.edit(node.0).permissions = permissions;
            if let Some(size) = changes.size {
                (size < 1 << 26).then_some(()).ok_or(Errno::FBIG)?;
                disk.edit_data(node.0, |data| data.resize(size as usize, 0))?;
            }
            disk.attributes(node.0)
        }).await
    }

    async fn read_link(&self, _: Caller, _: NodeId) -> Result<OsString> {
        Err(Errno::INVAL)
    }

    async fn create(&self, _: Caller, at: Place<'_>, new: NewNode<'_>, _: u16) -> Result<Attributes> {
        self.call(|disk| {
            disk.room()?;
            disk.find(at)?.map_or(Ok(()), |_| Err(Errno::EXIST))?;
            disk.counter += 1;
            let kind = if matches!(new, NewNode::Directory) { Kind::Directory } else { Kind::RegularFile };
            disk.live.insert(disk.counter, Inode::new(kind));
            disk.set_name(at, Some(disk.counter));
            disk.refer(disk.counter)
        }).await
    }

    async fn link(&self, _: Caller, node: NodeId, at: Place<'_>) -> Result<Attributes> {
        self.call(|disk| {
            disk.find(at)?.map_or(Ok(()), |_| Err(Errno::EXIST))?;
            disk.get(node.0)?;
            disk.edit(node.0).links += 1;
            disk.set_name(at, Some(node.0));
            disk.refer(node.0)
        }).await
    }

    async fn unlink(&self, _: Caller, at: Place<'_>) -> Result<Option<FileId>> {
        self.call(|disk| {
            let last = disk.drop_link(disk.find(at)?.ok_or(Errno::NOENT)?)?;
            disk.set_name(at, None);
            Ok(last)
        }).await
    }

    async fn remove_directory(&self, caller: Caller, at: Place<'_>) -> Result<()> {
        self.unlink(caller, at).await.map(drop)
    }

    async fn rename(&self, _: Caller, from: Place<'_>, to: Place<'_>, flags: RenameFlags) -> Result<Option<FileId>> {
        self.call(|disk| {
            let (moved, other) = (disk.find(from)?.ok_or(Errno::NOENT)?, disk.find(to)?);
            let (swapped, replaced) = if flags == RenameFlags::EXCHANGE { (other, None) } else { (None, other) };
            let last = replaced.map(|it| disk.drop_link(it)).transpose()?;
            disk.set_name(from, swapped);
            disk.set_name(to, Some(moved));
            Ok(last.flatten())
        }).await
    }

    async fn open(&self, _: Caller, node: NodeId, _: OFlags) -> Result<Opened> {
        self.call(|disk| Ok(Opened { attributes: disk.attributes(node.0)?, file: self.opened(disk, node.0)? })).await
    }

    async fn open_directory(&self, _: Caller, node: NodeId) -> Result<Arc<dyn Directory>> {
        Ok(self.opened(&mut self.disk(), node.0)?)
    }

    async fn space(&self) -> Result<Space> {
        let free_blocks = if self.disk().is_full { 0 } else { 1 << 20 };
        Ok(Space { block_size: 4096, blocks: 1 << 20, free_blocks, available_blocks: free_blocks, files: 0, free_files: 0, longest_name: 255 })
    }

    async fn xattr(&self, _: Caller, node: NodeId, name: &OsStr) -> Result<Vec<u8>> {
        self.call(|disk| disk.get(node.0)?.xattrs.get(name).cloned().ok_or(Errno::NODATA)).await
    }

    async fn xattr_names(&self, _: Caller, node: NodeId) -> Result<Vec<OsString>> {
        self.call(|disk| Ok(disk.get(node.0)?.xattrs.keys().cloned().collect())).await
    }

    async fn set_xattr(&self, _: Caller, node: NodeId, name: &OsStr, value: &[u8], flags: XattrFlags) -> Result<()> {
        if flags == XattrFlags::CREATE && self.disk().get(node.0)?.xattrs.contains_key(name) {
            return Err(Errno::EXIST);
        }
        self.call(|disk| disk.room().map(|()| _ = disk.edit(node.0).xattrs.insert(name.into(), value.into()))).await
    }

    async fn remove_xattr(&self, _: Caller, node: NodeId, name: &OsStr) -> Result<()> {
        self.call(|disk| disk.edit(node.0).xattrs.remove(name).map(drop).ok_or(Errno::NODATA)).await
    }

    async fn close(&self) -> std::result::Result<(), CloseError> {
        self.disk().sync(None).map_err(|errno| CloseError::Store(errno.into()))
    }
}

#[rustfmt::skip]
#[async_trait]
impl File for Open {
    async fn read(&self, offset: u64, len: usize) -> Result<Fetched> {
        self.memory.call(|disk| {
            let rest = disk.get(self.node)?.data.get(offset as usize..).unwrap_or_default();
            Ok(Fetched { bytes: Bytes::copy_from_slice(&rest[..len.min(rest.len())]), content: None })
        }).await
    }

    async fn write(&self, offset: u64, bytes: Bytes) -> Result<Written> {
        let (start, len) = (offset as usize, bytes.len());
        self.memory.call(|disk| {
            disk.room()?;
            (start < 1 << 28).then_some(()).ok_or(Errno::FBIG)?;
            let changed = disk.edit_data(self.node, |data| {
                if data.len() < start + len {
                    data.extend_from_slice(&vec![0; start + len - data.len()]);
                }
                data[start..start + len].copy_from_slice(&bytes);
            })?;
            Ok(Written { len, changed })
        }).await
    }

    async fn allocate(&self, _: Range<u64>, _: FallocateFlags) -> Result<Changed> {
        Err(Errno::OPNOTSUPP)
    }

    async fn seek(&self, offset: u64, _: Seek) -> Result<u64> {
        Ok(offset)
    }

    async fn flush(&self) -> Result<()> {
        File::sync(self, false).await
    }

    async fn sync(&self, _: bool) -> Result<()> {
        self.memory.call(|disk| disk.sync(Some(self.node))).await
    }
}

#[rustfmt::skip]
#[async_trait]
impl Directory for Open {
    async fn read(&self, cookie: u64, limit: usize) -> Result<Vec<Entry>> {
        self.memory.call(|disk| {
            let names = disk.get(self.node)?.names.iter().zip(1..).skip(cookie as usize).take(limit);
            Ok(names.map(|((name, &node), next)| Entry { name: name.clone(), node: NodeId(node), kind: disk.live[&node].kind, next }).collect())
        }).await
    }

    async fn sync(&self) -> Result<()> {
        self.memory.call(|disk| disk.sync(None)).await
    }
}
