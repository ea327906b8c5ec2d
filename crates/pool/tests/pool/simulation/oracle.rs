//! What the pool may hold, and which of its calls may fail.

use std::collections::{BTreeMap, BTreeSet};

use jbod_device::Error;
use jbod_pool::{Guid, Pool, VolumeInfo};

use super::image::{Cells, Cut, Image, Tick};

#[derive(Clone, Default)]
pub struct Volume {
    pub image: Image,
    pub size: Option<u64>,
    pub note: String,
    /// Oldest first. A snapshot has no note and no snapshots.
    pub snapshots: Vec<(String, Volume)>,
}

impl Volume {
    fn frozen(&self, began: Tick) -> Self {
        Self {
            image: self.image.frozen(began),
            size: self.size,
            ..Self::default()
        }
    }

    fn snapshot(&mut self, name: &str) -> Option<&mut Self> {
        let found = self.snapshots.iter_mut().find(|it| it.0 == name);
        found.map(|it| &mut it.1)
    }
}

/// A change to the catalog of one volume.
#[derive(Debug, Clone)]
pub enum Change {
    Create(Option<u64>),
    Resize(u64),
    Note(String),
    Snapshot(String),
    /// Of that volume's snapshot.
    Clone(String, String),
    /// The history that it leaves, and the snapshot.
    Rollback(Guid, String),
    /// That volume, as a snapshot of that name.
    Adopt(String, String),
    DestroySnapshot(String),
    Destroy,
}

impl Change {
    pub fn is_destruction(&self) -> bool {
        matches!(self, Self::DestroySnapshot(_) | Self::Destroy)
    }

    /// Whether a volume that is so has had it.
    fn shows_in(&self, info: Option<&VolumeInfo>) -> bool {
        let Some(info) = info else {
            return matches!(self, Self::Destroy);
        };
        let has = |name: &str| info.snapshots.iter().any(|it| it.name == name);
        match self {
            Self::Create(_) | Self::Clone(..) => true,
            Self::Resize(size) => info.size == Some(*size),
            Self::Note(note) => info.note == *note,
            Self::Snapshot(name) | Self::Adopt(_, name) => has(name),
            Self::Rollback(history, _) => info.history != *history,
            Self::DestroySnapshot(name) => !has(name),
            Self::Destroy => false,
        }
    }
}

/// A change that has been asked for and not answered. There is only one at a time.
pub struct Pending {
    pub volume: String,
    pub change: Change,
    began: Tick,
    /// What a snapshot may hold, once a crash has ended the call.
    frozen: Option<Volume>,
}

pub struct Oracle {
    /// Where the first cell of every volume lies.
    pub origin: u64,
    pub volumes: BTreeMap<String, Volume>,
    pub pending: Option<Pending>,
    /// The members that have had a fault since the pool was last whole.
    pub faulty: BTreeSet<char>,
    /// Those whose removal has been asked for.
    pub leaving: BTreeSet<char>,
    /// The least M that any stored data may have.
    pub parity: usize,
    /// Whether the pool may be full.
    pub may_be_full: bool,
    /// How often each thing has happened.
    pub tally: BTreeMap<&'static str, u64>,
    now: Tick,
    /// Every write that had ended by then is durable.
    flushed: Tick,
    cut: Cut,
}

impl Oracle {
    pub fn new(origin: u64) -> Self {
        Self {
            origin,
            volumes: BTreeMap::new(),
            pending: None,
            faulty: BTreeSet::new(),
            leaving: BTreeSet::new(),
            parity: 0,
            may_be_full: false,
            tally: BTreeMap::new(),
            now: 0,
            flushed: 0,
            cut: Cut::at(0),
        }
    }

    pub fn tick(&mut self) -> Tick {
        self.now += 1;
        self.now
    }

    pub fn count(&mut self, event: &'static str) {
        *self.tally.entry(event).or_default() += 1;
    }

    /// `NAME` or `NAME@SNAPSHOT`.
    pub fn find(&mut self, name: &str) -> Option<&mut Volume> {
        match name.split_once('@') {
            Some((volume, snapshot)) => self.volumes.get_mut(volume)?.snapshot(snapshot),
            None => self.volumes.get_mut(name),
        }
    }

    /// Of every volume and snapshot.
    pub fn names(&self) -> Vec<String> {
        let mut names = Vec::new();
        for (name, volume) in &self.volumes {
            names.extend(volume.snapshots.iter().map(|it| format!("{name}@{}", it.0)));
            names.push(name.clone());
        }
        names
    }

    /// Whether more members have had faults than the pool promises to bear.
    pub fn is_overwhelmed(&self) -> bool {
        self.faulty.len() > self.parity
    }

    #[track_caller]
    pub fn check_failure(&mut self, call: &str, error: &Error) {
        tracing::debug!("{call} failed: {error}");
        assert!(self.is_overwhelmed(), "{call} failed: {error}");
        self.count("failure");
    }

    /// The same, for a call that takes room.
    #[track_caller]
    pub fn check_failure_or_full(&mut self, call: &str, error: &Error) {
        match error {
            Error::NoSpace { .. } if self.may_be_full => self.count("full"),
            _ => self.check_failure(call, error),
        }
    }

    pub fn check_read(&mut self, name: &str, cells: &Cells, bytes: &[u8], began: Tick) {
        let (origin, mut cut) = (self.origin, self.cut);
        if let Some(Volume { image, .. }) = self.find(name) {
            let checked = image.check_read((origin, cells), bytes, began, &mut cut);
            checked.unwrap_or_else(|fault| panic!("{name}, flushed at {}: {fault}", self.flushed));
        }
        self.cut = cut;
    }

    pub fn flushed(&mut self, began: Tick) {
        self.flushed = self.flushed.max(began);
    }

    pub fn crash(&mut self) {
        if let Some(pending) = &mut self.pending
            && let Some(volume) = self.volumes.get(&pending.volume)
        {
            (pending.frozen).get_or_insert_with(|| volume.frozen(pending.began));
        }
        self.cut = Cut::at(self.tick());
        for volume in self.volumes.values_mut() {
            volume.image.crash(self.flushed, self.now);
            for (_, snapshot) in &mut volume.snapshots {
                snapshot.image.crash(self.flushed, self.now);
            }
        }
    }

    pub fn begin_change(&mut self, volume: &str, change: Change) -> Tick {
        let began = self.tick();
        self.pending = Some(Pending {
            volume: volume.into(),
            change,
            began,
            frozen: None,
        });
        began
    }

    /// Whether the pool shows the pending change as made.
    pub fn is_made(&self, pool: &Pool) -> bool {
        self.pending.as_ref().is_some_and(|pending| {
            let info = pool.volume(&pending.volume).ok();
            pending.change.shows_in(info.as_ref())
        })
    }

    /// Follows the pool in making the pending change or not, and then requires equal catalogs.
    pub fn end_change(&mut self, pool: &Pool) {
        let is_made = self.is_made(pool);
        if let Some(pending) = self.pending.take().filter(|_| is_made) {
            self.apply(pending);
        }
        let theirs = pool.volumes().into_iter().map(|info| {
            let snapshots = info.snapshots.into_iter().map(|it| (it.name, it.size));
            (info.name, (info.size, info.note, Vec::from_iter(snapshots)))
        });
        let ours = self.volumes.iter().map(|(name, volume)| {
            let snapshots = volume.snapshots.iter().map(|it| (it.0.clone(), it.1.size));
            let entry = (volume.size, volume.note.clone(), Vec::from_iter(snapshots));
            (name.clone(), entry)
        });
        assert_eq!(BTreeMap::from_iter(theirs), BTreeMap::from_iter(ours));
    }

    fn apply(&mut self, pending: Pending) {
        let (name, now) = (pending.volume, self.now);
        let mut volume = self.volumes.remove(&name).unwrap_or_default();
        match pending.change {
            Change::Create(size) => volume.size = size,
            Change::Resize(size) => volume.size = Some(size),
            Change::Note(note) => volume.note = note,
            Change::Snapshot(snapshot) => {
                let frozen = (pending.frozen).unwrap_or_else(|| volume.frozen(pending.began));
                volume.snapshots.push((snapshot, frozen));
            }
            Change::Clone(of, snapshot) => {
                volume = self.find(&format!("{of}@{snapshot}")).unwrap().frozen(now);
            }
            Change::Rollback(_, snapshot) => {
                let content = volume.snapshot(&snapshot).unwrap().frozen(now);
                (volume.image, volume.size) = (content.image, content.size);
            }
            Change::Adopt(from, snapshot) => {
                let content = self.volumes.remove(&from).unwrap().frozen(now);
                volume.snapshots.push((snapshot, content.clone()));
                (volume.image, volume.size) = (content.image, content.size);
            }
            Change::DestroySnapshot(snapshot) => volume.snapshots.retain(|it| it.0 != snapshot),
            Change::Destroy => return,
        }
        self.volumes.insert(name, volume);
    }
}
