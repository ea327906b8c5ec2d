//! The steps that make, change and destroy volumes and snapshots, while other calls go on.
//!
//! Each gives `false` if it has left a change in doubt, which only a restart resolves.

use jbod_pool::{Guid, SnapshotInfo};

use super::caller::{STRIDE, WINDOW, Way};
use super::content::{Content, Texture};
use super::oracle::Change;
use super::schedule::{Life, Schedule};
use crate::disk::PAGE;

const FILLER: &str = "filler";

impl Schedule {
    /// Whether it is made, or `None` if that is in doubt.
    pub async fn change(&mut self, life: &mut Life, name: &str, change: Change) -> Option<bool> {
        let began = self.oracle.lock().begin_change(name, change.clone());
        tracing::debug!("{began}: {name} {change:?}");
        let pool = &life.pool;
        let (event, outcome) = match &change {
            Change::Create(size) => ("create", pool.create_volume(name, *size).await),
            Change::Resize(size) => ("resize", pool.resize(name, *size).await),
            Change::Note(note) => ("note", pool.set_note(name, note).await),
            Change::Snapshot(new) => ("snapshot", pool.snapshot(name, new, false).await.map(drop)),
            Change::Clone(of, snapshot) => ("clone", pool.clone_snapshot(of, snapshot, name).await),
            Change::Rollback(_, snapshot) => ("rollback", pool.rollback(name, snapshot).await),
            Change::Adopt(from, new) => {
                let snapshot = SnapshotInfo {
                    name: new.clone(),
                    guid: Guid::random(),
                    size: pool.volume(from).unwrap().size,
                    created: 1,
                    scheduled: false,
                };
                ("adopt", pool.adopt(from, name, snapshot).await)
            }
            Change::DestroySnapshot(old) => ("destroy", pool.destroy_snapshot(name, old).await),
            Change::Destroy => ("destroy", pool.destroy_volume(name).await),
        };
        let mut oracle = self.oracle.lock();
        let is_made = oracle.is_made(pool);
        match &outcome {
            Ok(()) => {
                assert!(is_made, "{change:?} of {name} does not show");
                oracle.flushed(began);
                oracle.count(event);
            }
            Err(error) if change.is_destruction() => oracle.check_failure(event, error),
            Err(error) => oracle.check_failure_or_full(event, error),
        }
        if is_made && outcome.is_err() {
            return None;
        }
        oracle.end_change(pool);
        Some(is_made)
    }

    pub async fn create_volume(&mut self, life: &mut Life) -> bool {
        let origin = self.oracle.lock().origin;
        let size = (self.random.bool()).then(|| origin + self.random.u64(8..60) * PAGE);
        let name = self.new_name('v');
        self.change(life, &name, Change::Create(size))
            .await
            .is_some()
    }

    pub async fn change_catalog(&mut self, life: &mut Life) -> bool {
        let volumes = life.pool.volumes();
        let has_room = volumes.len() < 4;
        let volume = self.choose(volumes).unwrap();
        let (is_hidden, name) = (volume.name.ends_with('%'), volume.name);
        let snapshot = self.choose(volume.snapshots).map(|it| it.name);
        let change = match (self.random.u8(..20), snapshot, volume.size) {
            _ if is_hidden => Change::Destroy,
            (0..2, None, _) => Change::Destroy,
            (0..5, Some(snapshot), _) => Change::DestroySnapshot(snapshot),
            (5..8, Some(snapshot), _) => Change::Rollback(volume.history, snapshot),
            (8..11, Some(snapshot), _) if has_room => {
                let (new, change) = (self.new_name('v'), Change::Clone(name, snapshot));
                return self.change(life, &new, change).await.is_some();
            }
            (11..13, snapshot, _) => return self.receive(life, &name, snapshot).await.is_some(),
            (13, ..) if has_room => return self.create_volume(life).await,
            (14, _, Some(size)) => Change::Resize(size + self.random.u64(1..20) * PAGE),
            (14, ..) => Change::Note(self.new_name('n').repeat(self.random.usize(1..200))),
            _ => Change::Snapshot(self.new_name('s')),
        };
        if matches!(change, Change::Destroy | Change::Rollback(..)) {
            life.release(&name).await;
        }
        self.change(life, &name, change).await.is_some()
    }

    /// As a stream is received: whole into a new volume, or as changes to a snapshot.
    async fn receive(&mut self, life: &mut Life, old: &str, base: Option<String>) -> Option<()> {
        let (name, start) = match base {
            Some(base) => (old.into(), Change::Clone(old.into(), base)),
            None => (self.new_name('v'), Change::Create(None)),
        };
        let hidden = format!("{name}%");
        if life.pool.volume(&hidden).is_ok() || !self.change(life, &hidden, start).await? {
            return Some(());
        }
        let caller = self.caller(life, &hidden).0.clone();
        caller.run(4, self.random.fork()).await;
        life.release(&hidden).await;
        life.release(&name).await;
        if life.pool.is_written_since_snapshot(&name).unwrap_or(false) {
            let snapshot = Change::Snapshot(self.new_name('s'));
            if !self.change(life, &name, snapshot).await? {
                return Some(());
            }
        }
        let adopt = Change::Adopt(hidden, self.new_name('s'));
        self.change(life, &name, adopt).await.map(drop)
    }

    /// Writes to a volume of its own until the pool is full.
    pub async fn fill(&mut self, life: &mut Life) -> bool {
        if life.pool.volume(FILLER).is_err() {
            match self.change(life, FILLER, Change::Create(None)).await {
                Some(true) => {}
                outcome => return outcome.is_some(),
            }
        }
        let caller = self.caller(life, FILLER).0.clone();
        let touched = self.oracle.lock().volumes[FILLER].image.len();
        let mut start = touched.next_multiple_of(2);
        while caller.capacity() >= start + STRIDE {
            let noise = Way::Write(Content::new(Texture::Noise, &mut self.random));
            if !caller.change(start..start + STRIDE / 2, noise).await && start >= WINDOW {
                break;
            }
            start += STRIDE / 2;
        }
        true
    }

    /// Whatever differs between two snapshots must be among their `differences`.
    pub async fn compare_snapshots(&mut self, life: &mut Life) {
        let volumes = life.pool.volumes().into_iter();
        let Some(volume) = self.choose(volumes.filter(|it| !it.snapshots.is_empty())) else {
            return;
        };
        let (name, origin) = (&volume.name, self.oracle.lock().origin);
        let new = &self.choose(&volume.snapshots).unwrap().name;
        let old = self.choose(&volume.snapshots).map(|it| &*it.name);
        let old = old.filter(|old| old != new);
        let mut windows = [(); 2].map(|()| vec![0; WINDOW / 2 * PAGE as usize]);
        for (window, snapshot) in windows.iter_mut().zip([&**new].into_iter().chain(old)) {
            let caller = &self.caller(life, &format!("{name}@{snapshot}")).0;
            let Some(bytes) = caller.read_window().await else {
                return;
            };
            *window = bytes;
        }
        let [wanted, mut patched] = windows;
        let mut from = jbod_device::Address(0);
        loop {
            let runs = match life.pool.differences(name, new, old, from).await {
                Ok(runs) if runs.is_empty() => break,
                Ok(runs) => runs,
                Err(error) => return self.oracle.lock().check_failure("differences", &error),
            };
            for run in runs {
                assert!(run.start >= from && run.len > 0, "{run:?} after {from}");
                from = run.end();
                let within = |at: u64| (at.saturating_sub(origin) as usize).min(wanted.len());
                let part = within(run.start.0)..within(run.end().0);
                patched[part.clone()].copy_from_slice(&wanted[part]);
            }
        }
        let size = life.callers[&format!("{name}@{new}")].0.device.size();
        let len = wanted.len().min((size - origin) as usize);
        let is_whole = patched[..len] == wanted[..len];
        assert!(is_whole, "{name}@{new} differs elsewhere from {old:?}");
        self.oracle.lock().count("differences");
    }
}
