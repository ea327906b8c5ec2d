//! What all calls and background tasks of one mount have in common.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use jbod_source::{Attributes, Behaviour, Caller, Errno, File, Observer, Result, Source};
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};
use tokio::runtime::Handle;
use tokio::sync::{Notify, Semaphore, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::tree::live::Live;
use crate::tree::records::{Id, Name};
use crate::tree::{Setting, Tree};
use crate::{Mode, Status, Store};
use jbod_write_later_store::db::Db;

/// How many pinned files are looked at or fetched at once.
pub const PINS_AT_ONCE: usize = 32;

#[derive(Debug, Clone, Copy)]
pub struct Options {
    /// The bytes that unsent content may take. What has been sent stays while there is room, and
    /// pinned content comes on top.
    pub share: u64,
    /// How long a file is left alone after a change, in case another follows.
    pub delay: Duration,
    /// The least time between two checks of everything that is pinned.
    pub pin_interval: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            share: 5 << 30,
            delay: Duration::from_secs(1),
            pin_interval: Duration::from_secs(60),
        }
    }
}

/// A reference to a node of the source, and what it looked like then.
pub struct Held {
    source: Arc<dyn Source>,
    pub found: Attributes,
    pub at: Instant,
}

impl Drop for Held {
    fn drop(&mut self) {
        if self.found.node != jbod_source::NodeId::ROOT {
            self.source.forget(self.found.node, 1);
        }
    }
}

/// A file that is open at the source.
#[derive(Clone)]
pub struct Base {
    pub file: Arc<dyn File>,
    /// Its state when it was opened, or after our last change of it.
    pub found: Attributes,
    pub held: Arc<Held>,
}

/// What is sent without waiting for the delay.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Default)]
pub enum Urgency {
    #[default]
    Nothing,
    Closed,
    Everything,
}

/// Raises the urgency until it is dropped.
pub struct Hurry<'a>(&'a AtomicUsize);

impl Drop for Hurry<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::SeqCst);
    }
}

pub struct Shared {
    pub db: Arc<Db>,
    pub live: Arc<Live>,
    pub setting: Setting,
    pub mode: Mode,
    pub options: Options,
    pub source: Arc<dyn Source>,
    pub behaviour: Behaviour,
    pub away: watch::Receiver<bool>,
    /// In whose name the background works.
    pub own: Caller,
    pub observer: OnceLock<Arc<dyn Observer>>,
    /// The source's nodes for some of ours, each with the name that it was found under.
    pub handles: Mutex<FxHashMap<Id, (Name, Arc<Held>)>>,
    /// The source's files for those of ours that are open.
    pub bases: Mutex<FxHashMap<Id, Base>>,
    /// When the source was asked for each listing, of some recent ones.
    pub listed_at: Mutex<FxHashMap<Id, Instant>>,
    /// The nodes that a background task is listing or fetching.
    pub fetching: Mutex<FxHashSet<Id>>,
    pub pin_slots: Semaphore,
    /// The threads that were told to look a name up again before they open it.
    pub retrying: Mutex<FxHashSet<u32>>,
    pub lacks_xattrs: OnceLock<bool>,
    pub lacks_noreplace: AtomicBool,
    pub lacks_change_times: AtomicBool,
    hurries: [AtomicUsize; 2],
    pub wake_sender: Notify,
    pub last_refusal: Mutex<Option<(Id, Errno, Instant)>>,
    /// The count of sent changes when the source last made all of them durable.
    pub synced_changes: AtomicU64,
    /// Changes whenever the sender has got on.
    pub progress: watch::Sender<()>,
    pub sent_changes: AtomicU64,
    pub sent_bytes: AtomicU64,
    pub pins_to_fetch: AtomicU64,
    /// The lists of the status, as they were a moment ago.
    pub lists: Mutex<Status>,
    pub tasks: TaskTracker,
    pub closing: CancellationToken,
    runtime: Handle,
}

impl Shared {
    pub fn new(
        store: Store,
        source: Arc<dyn Source>,
        away: watch::Receiver<bool>,
        options: Options,
    ) -> Self {
        Self {
            db: store.db,
            live: Arc::default(),
            setting: Setting {
                store: store.id,
                is_bucket: source.puts_whole_files(),
                share: options.share,
            },
            mode: store.mode,
            options,
            behaviour: source.behaviour(),
            source,
            away,
            own: Caller {
                uid: rustix::process::geteuid().as_raw(),
                gid: rustix::process::getegid().as_raw(),
                pid: 0,
                umasked: 0,
            },
            observer: OnceLock::new(),
            handles: Mutex::default(),
            bases: Mutex::default(),
            listed_at: Mutex::default(),
            fetching: Mutex::default(),
            pin_slots: Semaphore::new(PINS_AT_ONCE),
            retrying: Mutex::default(),
            lacks_xattrs: OnceLock::new(),
            lacks_noreplace: false.into(),
            lacks_change_times: false.into(),
            hurries: Default::default(),
            wake_sender: Notify::new(),
            last_refusal: Mutex::default(),
            synced_changes: 0.into(),
            progress: watch::Sender::new(()),
            sent_changes: 0.into(),
            sent_bytes: 0.into(),
            pins_to_fetch: 0.into(),
            lists: Mutex::default(),
            tasks: TaskTracker::new(),
            closing: CancellationToken::new(),
            runtime: Handle::current(),
        }
    }

    /// Runs `work` as one transaction. It may be begun twice.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl Fn(&mut Tree) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (live, setting) = (self.live.clone(), self.setting);
        let run = self.db.run(move |rows| {
            let mut tree = Tree {
                rows,
                live: &live,
                setting,
                sending: None,
                touched: vec![],
            };
            work(&mut tree).inspect(|_| tree.touched.iter().for_each(|name| live.touch(name)))
        });
        run.await
    }

    /// Runs `work` until it ends or the mount does.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        let work = self.closing.clone().run_until_cancelled_owned(work);
        self.tasks.spawn_on(work, &self.runtime);
    }

    pub fn hold(&self, found: Attributes) -> Arc<Held> {
        let (source, at) = (self.source.clone(), Instant::now());
        Arc::new(Held { source, found, at })
    }

    pub fn is_away(&self) -> bool {
        *self.away.borrow()
    }

    /// Returns once the source is away, or back.
    pub async fn wait_until_away(&self, is_away: bool) {
        if self
            .away
            .clone()
            .wait_for(|it| *it == is_away)
            .await
            .is_err()
        {
            std::future::pending().await
        }
    }

    /// A mount that is not root's would make a guest's changes in its own name.
    pub fn check_may_change(&self, caller: Caller) -> Result<()> {
        let may = self.own.uid == 0 || [0, self.own.uid].contains(&caller.uid);
        may.then_some(()).ok_or(Errno::ACCESS)
    }

    pub fn hurry(&self, urgency: Urgency) -> Hurry<'_> {
        let count = &self.hurries[usize::from(urgency == Urgency::Everything)];
        count.fetch_add(1, Ordering::SeqCst);
        self.wake_sender.notify_one();
        Hurry(count)
    }

    pub fn urgency(&self) -> Urgency {
        match self.hurries.each_ref().map(|it| it.load(Ordering::SeqCst)) {
            [_, (1..)] => Urgency::Everything,
            [(1..), _] => Urgency::Closed,
            _ if self.db.totals().unsent_bytes > self.options.share / 2 => Urgency::Closed,
            _ => Urgency::Nothing,
        }
    }
}
