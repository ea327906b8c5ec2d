//! Calls by path, through caches that follow the rules of the kernel's and of the file cache.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use jbod_source::*;
use parking_lot::Mutex;
use tokio::time::Instant;

pub const CALLER: Caller = Caller {
    uid: 0,
    gid: 0,
    pid: 7,
    umasked: 0,
};

pub struct Kernel {
    pub source: Arc<dyn Source>,
    pub unmounted: CancellationToken,
    caches: Arc<Caches>,
}

#[derive(Default)]
struct Caches(Mutex<Cached>);

#[derive(Default)]
struct Cached {
    recalls: u64,
    /// Trusted until recalled, or until the lease under which they were given ends.
    pages: BTreeMap<NodeId, (Bytes, Instant)>,
    absent: BTreeMap<(NodeId, String), Instant>,
    /// Trusted for as long as the version stays.
    blocks: BTreeMap<FileId, (Version, Bytes)>,
}

#[async_trait]
impl Recall for Caches {
    async fn recall(&self, stale: Vec<Stale>) {
        tokio::task::yield_now().await;
        let mut cached = self.0.lock();
        cached.recalls += 1;
        for stale in stale {
            let is_stale = |of: Stale| stale == of || stale == Stale::Everything;
            cached
                .pages
                .retain(|&node, _| !is_stale(Stale::Content(node)));
            cached.absent.retain(|at, _| !is_stale(Stale::Names(at.0)));
        }
    }
}

/// One of the kernel's references.
pub struct Inode {
    source: Arc<dyn Source>,
    caches: Arc<Caches>,
    pub node: NodeId,

    _parent: Option<Box<Inode>>,
}

impl Drop for Inode {
    fn drop(&mut self) {
        if self.node != NodeId::ROOT {
            let mut cached = self.caches.0.lock();
            cached.pages.remove(&self.node);
            cached.absent.retain(|at, _| at.0 != self.node);
            drop(cached);
            self.source.forget(self.node, 1);
        }
    }
}

pub struct Descriptor {
    pub file: Arc<dyn File>,
    pub inode: Inode,
}

fn place<'a>(parent: &Inode, name: &'a str) -> Place<'a> {
    Place {
        parent: parent.node,
        name: OsStr::new(name),
    }
}

pub fn whole_file(family: LockFamily, owner: u64, kind: LockKind) -> Lock {
    Lock {
        family,
        owner,
        kind,
        first: 0,
        last: Lock::END,
        pid: 7,
    }
}

impl Kernel {
    pub fn new(source: Arc<dyn Source>) -> Arc<Self> {
        let (caches, unmounted) = (Arc::<Caches>::default(), CancellationToken::new());
        source.sharing().unwrap().recall_with(caches.clone());
        Arc::new(Self {
            source,
            unmounted,
            caches,
        })
    }

    pub fn sharing(&self) -> &dyn Sharing {
        self.source.sharing().unwrap()
    }

    fn inode(&self, parent: Option<Inode>, attributes: Option<Attributes>) -> Inode {
        Inode {
            source: self.source.clone(),
            caches: self.caches.clone(),
            node: attributes.map_or(NodeId::ROOT, |it| it.node),
            _parent: parent.map(Box::new),
        }
    }

    /// Until when an answer may be kept that was asked for after so many recalls.
    fn trusted_until(&self, recalls: u64) -> Instant {
        let left = self.sharing().lease_left().min(crate::wire::LEASE);
        Instant::now() + left * u32::from(self.caches.0.lock().recalls == recalls)
    }

    pub async fn walk(&self, path: &str) -> Result<Inode> {
        let mut inode = self.inode(None, None);
        for name in path.split('/').filter(|it| !it.is_empty()) {
            let (key, recalls) = ((inode.node, name.to_owned()), self.caches.0.lock().recalls);
            if self.caches.0.lock().absent.get(&key) > Some(&Instant::now()) {
                return Err(Errno::NOENT);
            }
            let found = self.source.lookup(CALLER, place(&inode, name)).await;
            if matches!(found, Err(Errno::NOENT)) {
                let until = self.trusted_until(recalls);
                self.caches.0.lock().absent.insert(key, until);
            }
            inode = self.inode(Some(inode), Some(found?));
        }
        Ok(inode)
    }

    /// The directory in which a name is about to change.
    async fn parent<'a>(&self, path: &'a str) -> Result<(Inode, &'a str)> {
        let (directory, name) = path.rsplit_once('/').unwrap_or(("", path));
        let directory = self.walk(directory).await?;
        self.caches
            .0
            .lock()
            .absent
            .retain(|at, _| at.0 != directory.node);
        Ok((directory, name))
    }

    pub async fn open(&self, path: &str) -> Result<Descriptor> {
        let inode = self.walk(path).await?;
        let file = self
            .source
            .open(CALLER, inode.node, OFlags::RDWR)
            .await?
            .file;
        Ok(Descriptor { file, inode })
    }

    pub async fn create(&self, path: &str) -> Result<Descriptor> {
        let (parent, name) = self.parent(path).await?;
        let flags = OFlags::RDWR | OFlags::EXCL;
        let opened = self
            .source
            .create_and_open(CALLER, place(&parent, name), 0o644, flags)
            .await?;
        let inode = self.inode(Some(parent), Some(opened.attributes));
        Ok(Descriptor {
            file: opened.file,
            inode,
        })
    }

    pub async fn put(&self, path: &str, bytes: &[u8]) -> Result<Descriptor> {
        let descriptor = self.create(path).await?;
        self.write(&descriptor, Some(0), bytes)
            .await
            .map(|()| descriptor)
    }

    pub async fn make(&self, path: &str, new: NewNode<'_>) -> Result<Inode> {
        let (parent, name) = self.parent(path).await?;
        let made = self
            .source
            .create(CALLER, place(&parent, name), new, 0o755)
            .await?;
        Ok(self.inode(Some(parent), Some(made)))
    }

    pub async fn link(&self, from: &str, to: &str) -> Result<()> {
        let (inode, (parent, name)) = (self.walk(from).await?, self.parent(to).await?);
        let linked = self
            .source
            .link(CALLER, inode.node, place(&parent, name))
            .await?;
        self.source.forget(linked.node, 1);
        Ok(())
    }

    pub async fn unlink(&self, path: &str) -> Result<()> {
        let (parent, name) = self.parent(path).await?;
        self.source
            .unlink(CALLER, place(&parent, name))
            .await
            .map(drop)
    }

    pub async fn rmdir(&self, path: &str) -> Result<()> {
        let (parent, name) = self.parent(path).await?;
        self.source
            .remove_directory(CALLER, place(&parent, name))
            .await
    }

    pub async fn rename(&self, from: &str, to: &str, flags: RenameFlags) -> Result<()> {
        let (from, to) = (self.parent(from).await?, self.parent(to).await?);
        let renaming =
            self.source
                .rename(CALLER, place(&from.0, from.1), place(&to.0, to.1), flags);
        renaming.await.map(drop)
    }

    pub async fn list(&self, path: &str) -> Result<Vec<String>> {
        let inode = self.walk(path).await?;
        let directory = self.source.open_directory(CALLER, inode.node).await?;
        let (mut names, mut cookie) = (Vec::new(), 0);
        while let entries @ [.., last] = &directory.read(cookie, 100).await?[..] {
            cookie = last.next;
            let entries = entries.iter().filter(|it| !it.is_dot());
            names.extend(entries.map(|it| it.name.to_str().unwrap().to_owned()));
        }
        names.sort();
        Ok(names)
    }

    /// With no offset, it appends.
    pub async fn write(&self, to: &Descriptor, offset: Option<u64>, bytes: &[u8]) -> Result<()> {
        self.caches.0.lock().pages.remove(&to.inode.node);
        let bytes = Bytes::copy_from_slice(bytes);
        match offset {
            Some(offset) => to.file.write(offset, bytes).await.map(drop),
            None => to.file.append(0, bytes).await.map(drop),
        }
    }

    pub async fn set(&self, of: &Descriptor, changes: AttributeChanges) -> Result<Attributes> {
        self.caches.0.lock().pages.remove(&of.inode.node);
        self.source
            .set_attributes(CALLER, of.inode.node, Some(&*of.file), changes)
            .await
    }

    pub async fn truncate(&self, of: &Descriptor, size: u64) -> Result<()> {
        let changes = AttributeChanges {
            size: Some(size),
            ..AttributeChanges::default()
        };
        self.set(of, changes).await.map(drop)
    }

    /// All of a small file.
    pub async fn read(&self, from: &Descriptor) -> Result<Bytes> {
        let (node, recalls) = (from.inode.node, self.caches.0.lock().recalls);
        let pages = self.caches.0.lock().pages.get(&node).cloned();
        if let Some((bytes, _)) = pages.filter(|it| it.1 > Instant::now()) {
            return Ok(bytes);
        }
        let content = from.file.read(0, 0).await?.content.unwrap();
        let blocks = self.caches.0.lock().blocks.get(&content.file).cloned();
        let (version, bytes) = match blocks.filter(|it| it.0 == content.version) {
            Some(blocks) => blocks,
            None => {
                let fetched = from.file.read(0, 1 << 16).await?;
                (fetched.content.unwrap().version, fetched.bytes)
            }
        };
        let (until, cached) = (self.trusted_until(recalls), &mut *self.caches.0.lock());
        cached.blocks.insert(content.file, (version, bytes.clone()));
        cached.pages.insert(node, (bytes.clone(), until));
        Ok(bytes)
    }

    pub async fn cat(&self, path: &str) -> Result<Bytes> {
        self.read(&self.open(path).await?).await
    }

    /// It waits for a lock that is in the way.
    pub async fn flock(&self, of: &Descriptor, kind: LockKind) -> Result<()> {
        let lock = whole_file(LockFamily::Flock, 1, kind);
        self.sharing()
            .lock(of.inode.node, lock, Some(CancellationToken::new()))
            .await
    }

    pub async fn sync(&self) -> Result<()> {
        self.source.sync_all(CALLER).await
    }
}
