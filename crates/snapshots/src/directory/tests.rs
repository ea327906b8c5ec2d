//! When snapshots are opened and closed. The tests of whole programs cover what a mount shows.

use std::sync::Weak;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use jbod_source::directory::{DirectoryOptions, DirectorySource};
use parking_lot::Mutex;
use tempfile::TempDir;

use super::past::{IDLE_TIMEOUT, MOST_OPEN, MOST_REFERENCES};
use super::*;
use crate::{Failure, Snapshot};

const CALLER: Caller = Caller {
    umasked: 0,
    uid: 0,
    gid: 0,
    pid: 0,
};

/// Snapshots that all show one empty directory.
struct Volume {
    directory: TempDir,
    all: Mutex<Vec<Snapshot>>,
    opened: Mutex<Vec<Weak<dyn Source>>>,
}

impl Volume {
    fn source(&self) -> Arc<dyn Source> {
        let options = DirectoryOptions {
            follows_path: false,
            attribute_ttl: Duration::ZERO,
            block_size: 4096,
        };
        Arc::new(DirectorySource::open(self.directory.path(), options).unwrap())
    }

    fn open_now(&self) -> usize {
        let opened = self.opened.lock();
        opened.iter().filter(|it| it.strong_count() > 0).count()
    }
}

#[async_trait]
impl Snapshots for Volume {
    async fn list(&self) -> std::result::Result<Vec<Snapshot>, Failure> {
        Ok(self.all.lock().clone())
    }

    async fn open(&self, _: &Snapshot) -> std::result::Result<Arc<dyn Source>, Failure> {
        let source = self.source();
        self.opened.lock().push(Arc::downgrade(&source));
        Ok(source)
    }

    async fn take(&self, _: &str) -> std::result::Result<(), Failure> {
        unreachable!("looking takes none")
    }

    async fn destroy(&self, _: &Snapshot) -> std::result::Result<(), Failure> {
        unreachable!("looking destroys none")
    }
}

fn mount(snapshots: u128) -> (Arc<Volume>, WithSnapshots) {
    let all = (0..snapshots).map(|id| Snapshot {
        name: id.to_string(),
        id,
        created: SystemTime::UNIX_EPOCH,
        scheduled: false,
    });
    let volume = Arc::new(Volume {
        directory: TempDir::new().unwrap(),
        all: Mutex::new(all.collect()),
        opened: Mutex::default(),
    });
    (volume.clone(), WithSnapshots::new(volume.source(), volume))
}

async fn enter(source: &WithSnapshots, snapshot: usize) -> NodeId {
    let name = OsString::from(snapshot.to_string());
    let (parent, name) = (TOP, &*name);
    let found = source.lookup(CALLER, Place { parent, name }).await;
    found.unwrap().node
}

#[tokio::test]
async fn listing_opens_none_and_looking_into_all_keeps_few_open() {
    let (volume, source) = mount(20);
    let top = source.open_directory(CALLER, TOP).await.unwrap();
    let entries = top.read(2, 100).await.unwrap();
    for entry in &entries {
        assert!(source.hold(entry.node).await.is_err());
    }
    assert_eq!((entries.len(), volume.opened.lock().len()), (20, 0));
    for _twice in 0..2 {
        for (snapshot, entry) in entries.iter().enumerate() {
            assert_eq!(enter(&source, snapshot).await, entry.node);
            assert!(volume.open_now() <= MOST_OPEN);
        }
    }
    assert_eq!(volume.opened.lock().len(), 20);
}

#[tokio::test]
async fn an_idle_snapshot_is_closed_and_an_open_handle_opens_it_again() {
    let (volume, source) = mount(1);
    let root = enter(&source, 0).await;
    let directory = source.open_directory(CALLER, root).await.unwrap();
    assert_eq!(volume.open_now(), 1);
    tokio::time::pause();
    tokio::time::sleep(IDLE_TIMEOUT * 2).await;
    tokio::time::resume();
    assert_eq!(volume.open_now(), 0);
    let entries = directory.read(0, 10).await.unwrap();
    assert!(entries.iter().any(|it| it.name == ".." && it.node == TOP));

    volume.all.lock().clear();
    source.attributes(CALLER, TOP).await.unwrap();
    assert_eq!(volume.open_now(), 0);
    assert_eq!(directory.read(0, 10).await.err(), Some(Errno::STALE));
}

#[tokio::test]
async fn the_kernel_is_made_to_forget_closed_snapshots_only_once_it_holds_many_nodes() {
    let (_volume, source) = mount(20);
    let pruned = Arc::new(AtomicUsize::new(0));
    let count = pruned.clone();
    source.prune_with(Box::new(move |at| {
        assert_eq!((at.parent, at.name), (TOP, OsStr::new("0")));
        count.fetch_add(1, SeqCst);
    }));
    let root = enter(&source, 0).await;
    let (first, _) = source.past.catalog.lock().locate(root).unwrap();
    (0..MOST_REFERENCES).for_each(|_| first.add_reference());
    for snapshot in 1..10 {
        enter(&source, snapshot).await;
    }
    assert_eq!(pruned.load(SeqCst), 0);
    first.add_reference();
    enter(&source, 10).await;
    assert_eq!(pruned.load(SeqCst), 1);
}
