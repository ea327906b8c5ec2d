//! The snapshots behind `.snapshots`: each is opened when a call needs it, and only a few stay open.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use jbod_source::{Attributes, Errno, NodeId, Place, Prune, Result, Source};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::catalog::{Catalog, Member, TOP};
use crate::{Failure, Snapshots};

/// One that was taken after a crash holds its journal in memory.
pub(super) const MOST_OPEN: usize = 8;
pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// The mount keeps a little for each node that the kernel holds, and left alone the kernel holds
/// them until its memory runs short. Beyond so many, it is made to forget those of closed snapshots.
pub(super) const MOST_REFERENCES: u64 = 50_000;

pub(super) struct Past {
    snapshots: Arc<dyn Snapshots>,
    pub catalog: Mutex<Catalog>,
    /// Held while asking, so that an older list never replaces a newer one.
    listing: tokio::sync::Mutex<()>,
    /// The most recently used is last.
    open: Mutex<Vec<Open>>,
    /// Opening takes memory too, so one is opened at a time.
    opening: tokio::sync::Mutex<()>,
    pub prune: OnceLock<Prune>,
}

struct Open {
    member: Arc<Member>,
    source: Arc<dyn Source>,
    used: Instant,
}

/// A node within its snapshot, which stays open for as long as this exists.
pub(super) struct Visit {
    pub member: Arc<Member>,
    pub source: Arc<dyn Source>,
    pub node: NodeId,
}

fn logged(what: &str, failure: Failure) -> Errno {
    tracing::error!("cannot {what}: {failure}");
    Errno::IO
}

impl Past {
    pub fn new(snapshots: Arc<dyn Snapshots>) -> Self {
        Self {
            snapshots,
            catalog: Mutex::new(Catalog::new()),
            listing: Default::default(),
            open: Mutex::default(),
            opening: Default::default(),
            prune: OnceLock::new(),
        }
    }

    /// Brings the catalog up to date.
    pub async fn refresh(&self) -> Result<()> {
        let _listing = self.listing.lock().await;
        let listed = self.snapshots.list().await;
        let listed = listed.map_err(|failure| logged("list the snapshots", failure))?;
        let gone = self.catalog.lock().update(listed)?;
        for member in gone {
            self.close(|open| Arc::ptr_eq(&open.member, &member));
            self.prune(&member);
        }
        Ok(())
    }

    /// Makes a call on a node of a snapshot. It gives `ESTALE` once that has been destroyed.
    pub async fn visit<T, F>(&self, node: NodeId, call: impl FnOnce(Visit) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let (member, inner) = self.catalog.lock().locate(node)?;
        let outcome = match self.source(&member).await {
            Ok(source) => {
                let node = inner;
                call(Visit {
                    member,
                    source,
                    node,
                })
                .await
            }
            Err(errno) => Err(errno),
        };
        if matches!(outcome, Err(Errno::IO)) {
            self.refresh().await?;
            self.catalog.lock().locate(node)?;
        }
        outcome
    }

    /// The attributes that a snapshot has given, as the mount shows them.
    pub fn show(&self, member: &Arc<Member>, inner: Attributes) -> Result<Attributes> {
        Ok(Attributes {
            node: self.catalog.lock().number(member, inner.node)?,
            content: member.content(inner.node, inner.content.size),
            ..inner
        })
    }

    /// Closes what has been idle, until the last other handle has gone.
    pub async fn close_idle(this: Weak<Self>) {
        loop {
            sleep(IDLE_TIMEOUT / 3).await;
            let Some(this) = this.upgrade() else { return };
            if this.close(|open| open.used.elapsed() >= IDLE_TIMEOUT) {
                this.prune_closed();
            }
        }
    }

    pub fn close_all(&self) {
        self.close(|_| true);
    }

    async fn source(&self, member: &Arc<Member>) -> Result<Arc<dyn Source>> {
        if let Some(source) = self.if_open(member) {
            return Ok(source);
        }
        let _opening = self.opening.lock().await;
        if let Some(source) = self.if_open(member) {
            return Ok(source);
        }
        let source = self.snapshots.open(&member.snapshot).await;
        // It is opened by name, and that may be another snapshot's by now.
        self.refresh().await?;
        self.catalog.lock().locate(member.root())?;
        let what = || format!("open the snapshot {}", member.snapshot.name);
        let source = source.map_err(|failure| logged(&what(), failure))?;
        let mut open = self.open.lock();
        open.push(Open {
            member: member.clone(),
            source: source.clone(),
            used: Instant::now(),
        });
        let evicted = (open.len() > MOST_OPEN).then(|| open.remove(0));
        drop(open);
        if evicted.is_some() {
            self.prune_closed();
        }
        Ok(source)
    }

    fn if_open(&self, member: &Arc<Member>) -> Option<Arc<dyn Source>> {
        let mut open = self.open.lock();
        let at = (open.iter()).position(|it| Arc::ptr_eq(&it.member, member))?;
        open[at..].rotate_left(1);
        let latest = open.last_mut()?;
        latest.used = Instant::now();
        Some(latest.source.clone())
    }

    /// Tells whether there were any. A call that is under way keeps its own snapshot open.
    fn close(&self, is_due: impl FnMut(&mut Open) -> bool) -> bool {
        let closed = Vec::from_iter(self.open.lock().extract_if(.., is_due));
        !closed.is_empty()
    }

    fn prune_closed(&self) {
        let all = Vec::from_iter(self.catalog.lock().after(0).cloned());
        if all.iter().map(|it| it.references()).sum::<u64>() <= MOST_REFERENCES {
            return;
        }
        let open = Vec::from_iter(self.open.lock().iter().map(|it| it.member.root()));
        let closed = all.iter().filter(|it| !open.contains(&it.root()));
        closed.for_each(|member| self.prune(member));
    }

    fn prune(&self, member: &Member) {
        if let Some(prune) = self.prune.get().filter(|_| member.references() > 0) {
            let (parent, name) = (TOP, member.snapshot.name.as_ref());
            prune(Place { parent, name });
        }
    }
}
