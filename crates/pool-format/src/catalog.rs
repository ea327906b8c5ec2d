//! The volumes and snapshots of a pool, and the generations from which they descend.
//!
//! A [`Change`] does the same whenever it is applied to the same catalog, so the log can repeat it.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::entry::FAMILY_PAGES;
use crate::ids::{Family, Generation};
use crate::segment::PAGE;
use crate::status::{SnapshotInfo, VolumeInfo};
use crate::{Guid, PoolError};

/// The size of a volume that was given none, and the most that one can have.
pub const UNLIMITED_SIZE: u64 = FAMILY_PAGES * PAGE as u64;
const MOST_GENERATIONS: usize = 1 << 16;
const LONGEST_NOTE: usize = 1024;

/// Says what is wrong with the name of a volume or a snapshot, if anything.
pub fn check_name(name: &str) -> Result<(), &'static str> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || c == '_';
    let fits = name.len() <= 128 && name.starts_with(is_plain);
    match fits && name.chars().all(|c| is_plain(c) || ".:+-".contains(c)) {
        true => Ok(()),
        false => Err(
            "a name has 1 to 128 letters, digits and _ . : + -, and starts with none of the last four",
        ),
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Catalog {
    pub volumes: BTreeMap<String, Volume>,
    pub generations: BTreeMap<Generation, Birth>,
    next_generation: Generation,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Birth {
    pub family: Family,
    pub parent: Option<Generation>,
    /// Whether anything has been written or discarded in it.
    pub written: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Volume {
    /// The generation that takes its writes.
    pub head: Generation,
    pub size: Option<u64>,
    history: Guid,
    created: u64,
    note: String,
    pub snapshots: Vec<(Generation, SnapshotInfo)>,
}

impl Volume {
    pub fn info(&self, name: &str) -> VolumeInfo {
        VolumeInfo {
            name: name.into(),
            size: self.size,
            history: self.history,
            created: self.created,
            note: self.note.clone(),
            snapshots: self.snapshots.iter().map(|(_, it)| it.clone()).collect(),
        }
    }
}

/// What is done to the volume `name`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Change {
    pub name: String,
    pub action: Action,
    /// For a line of history or a snapshot that it begins.
    pub guid: Guid,
    pub time: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Action {
    Create {
        size: Option<u64>,
        family: Family,
    },
    Resize {
        size: u64,
    },
    Snapshot {
        snapshot: String,
        scheduled: bool,
    },
    Clone {
        origin: String,
        snapshot: String,
    },
    Rollback {
        snapshot: String,
    },
    Destroy,
    DestroySnapshot {
        snapshot: String,
    },
    Note {
        note: String,
    },
    Adopt {
        from: String,
        snapshot: SnapshotInfo,
    },
}

impl Change {
    /// The volumes that must not be open.
    pub fn replaces(&self) -> Vec<&str> {
        match &self.action {
            Action::Rollback { .. } | Action::Destroy => vec![&self.name],
            Action::Adopt { from, .. } => vec![&self.name, from],
            _ => Vec::new(),
        }
    }
}

impl Catalog {
    pub fn volume(&self, pool: &str, name: &str) -> Result<&Volume, PoolError> {
        self.volumes.get(name).ok_or_else(|| {
            let (pool, name) = (pool.into(), name.into());
            PoolError::NoSuchVolume { pool, name }
        })
    }

    pub fn snapshot(
        &self,
        pool: &str,
        name: &str,
        snapshot: &str,
    ) -> Result<&(Generation, SnapshotInfo), PoolError> {
        let mut all = self.volume(pool, name)?.snapshots.iter();
        all.find(|(_, it)| it.name == snapshot).ok_or_else(|| {
            let (pool, name) = (pool.into(), format!("{name}@{snapshot}"));
            PoolError::NoSuchSnapshot { pool, name }
        })
    }

    /// Whether it holds anything that no snapshot does.
    pub fn is_written(&self, volume: &Volume) -> bool {
        let views: BTreeSet<_> = self.views().collect();
        let above = |it: &Generation| self.generations[it].parent.filter(|it| !views.contains(it));
        std::iter::successors(Some(volume.head), above).any(|it| self.generations[&it].written)
    }

    /// The lowest family that has nothing in the tree.
    pub fn free_family(&self) -> Family {
        let used: BTreeSet<_> = self.generations.values().map(|it| it.family.0).collect();
        Family((0..).zip(&used).take_while(|(n, used)| n == *used).count() as u32)
    }

    /// Every volume's head and every snapshot.
    pub fn views(&self) -> impl Iterator<Item = Generation> {
        let volumes = self.volumes.values();
        volumes.flat_map(|it| it.snapshots.iter().map(|it| it.0).chain([it.head]))
    }

    /// Whether everything that it refers to is there, as in any catalog that changes have made.
    pub fn is_valid(&self) -> bool {
        let is_born = |(own, birth): (&Generation, &Birth)| {
            let is_parent = |it: Generation| {
                it < *own
                    && self
                        .generations
                        .get(&it)
                        .is_some_and(|it| it.family == birth.family)
            };
            *own < self.next_generation
                && birth.family.0 as usize <= MOST_GENERATIONS
                && birth.parent.is_none_or(is_parent)
        };
        let sizes = self.volumes.values().flat_map(|volume| {
            (volume.snapshots.iter().map(|(_, it)| it.size)).chain([volume.size])
        });
        self.generations.iter().all(is_born)
            && self.views().all(|it| self.generations.contains_key(&it))
            && sizes.flatten().all(|size| size <= UNLIMITED_SIZE)
    }

    /// Refuses a change that cannot be applied.
    pub fn check(&self, pool: &str, change: &Change) -> Result<(), PoolError> {
        let name = change.name.as_str();
        let names = || (pool.to_owned(), name.to_owned());
        let limit = |holds: bool, limit: &str| {
            let (pool, limit) = (pool.into(), limit.into());
            holds.then_some(()).ok_or(PoolError::Limit { pool, limit })
        };
        let sized = |size: u64| {
            let fits = (1..=UNLIMITED_SIZE).contains(&size) && size.is_multiple_of(PAGE.into());
            limit(fits, "a volume has from 4 KiB to 1 PiB; choose such a size")
        };
        let fresh = |given: &str, whole: String, exists: bool| {
            let name = given.into();
            check_name(given).map_err(|flaw| PoolError::BadName {
                name,
                flaw: flaw.into(),
            })?;
            if exists {
                let (pool, name) = (pool.into(), whole);
                return Err(PoolError::Exists { pool, name });
            }
            let fits = self.generations.len() < MOST_GENERATIONS;
            limit(
                fits,
                "it has 65,536 volumes and snapshots, which is the limit; destroy some",
            )
        };
        let fresh_volume = || {
            let shown = name.strip_suffix('%').unwrap_or(name);
            fresh(shown, name.into(), self.volumes.contains_key(name))
        };
        let fresh_snapshot = |snapshot: &str| {
            let exists = self.snapshot(pool, name, snapshot).is_ok();
            fresh(snapshot, format!("{name}@{snapshot}"), exists)
        };
        let no_snapshots = |name: &str| match self.volume(pool, name)?.snapshots.first() {
            Some((_, first)) => Err(PoolError::HasSnapshots {
                pool: pool.into(),
                name: name.into(),
                example: format!("{name}@{}", first.name),
            }),
            None => Ok(()),
        };
        match &change.action {
            Action::Create { size, family } => {
                limit(
                    family.0 as usize <= MOST_GENERATIONS,
                    "it has too many volumes",
                )?;
                size.map_or(Ok(()), sized).and_then(|()| fresh_volume())
            }
            Action::Resize { size } => match self.volume(pool, name)?.size {
                Some(old) if old > *size => {
                    let ((pool, name), size) = (names(), old);
                    Err(PoolError::CannotShrink { pool, name, size })
                }
                Some(_) => sized(*size),
                None => limit(
                    false,
                    "a volume without a size has all of its pool's room already",
                ),
            },
            Action::Snapshot { snapshot, .. } => {
                self.volume(pool, name)?;
                fresh_snapshot(snapshot)
            }
            Action::Clone { origin, snapshot } => {
                self.snapshot(pool, origin, snapshot)?;
                fresh_volume()
            }
            Action::Rollback { snapshot } | Action::DestroySnapshot { snapshot } => {
                self.snapshot(pool, name, snapshot).map(drop)
            }
            Action::Destroy => no_snapshots(name),
            Action::Note { note } => {
                self.volume(pool, name)?;
                limit(note.len() <= LONGEST_NOTE, "a note has at most 1 KiB")
            }
            Action::Adopt { from, snapshot } => {
                no_snapshots(from)?;
                snapshot.size.map_or(Ok(()), sized)?;
                fresh_snapshot(&snapshot.name)?;
                let Some(target) = self.volumes.get(name) else {
                    return fresh_volume();
                };
                let family = |volume: &Volume| self.generations[&volume.head].family;
                let is_related = family(target) == family(&self.volumes[from]);
                let (pool, name) = names();
                if name == *from || !(is_related || target.snapshots.is_empty()) {
                    return Err(PoolError::Unrelated { pool, name });
                }
                match self.is_written(target) {
                    true => Err(PoolError::Written { pool, name }),
                    false => Ok(()),
                }
            }
        }
    }

    /// Makes a change that [`check`](Self::check) has let pass.
    pub fn apply(&mut self, change: &Change) {
        let name = &change.name;
        let new_volume = |head, size| Volume {
            head,
            size,
            history: change.guid,
            created: change.time,
            note: String::new(),
            snapshots: Vec::new(),
        };
        let origin = |catalog: &Self, name: &str, snapshot: &str| {
            let (generation, info) = catalog.snapshot("", name, snapshot).expect("checked");
            (*generation, info.size)
        };
        let old = self.volumes.remove(name);
        let volume = match (&change.action, old) {
            (Action::Create { size, family }, _) => new_volume(self.begin(*family, None), *size),
            (
                Action::Clone {
                    origin: from,
                    snapshot,
                },
                _,
            ) => {
                let (parent, size) = origin(self, from, snapshot);
                new_volume(self.child_of(parent), size)
            }
            (Action::Adopt { from, snapshot }, old) => {
                let content = self.volumes.remove(from).expect("checked").head;
                let mut volume = new_volume(self.child_of(content), snapshot.size);
                if let Some(old) = old {
                    (volume.created, volume.snapshots) = (old.created, old.snapshots);
                    volume.note = old.note;
                }
                volume.snapshots.push((content, snapshot.clone()));
                volume
            }
            (Action::Destroy, _) | (_, None) => return,
            (Action::Resize { size }, Some(old)) => Volume {
                size: Some(*size),
                ..old
            },
            (Action::Note { note }, Some(old)) => Volume {
                note: note.clone(),
                ..old
            },
            (
                Action::Snapshot {
                    snapshot,
                    scheduled,
                },
                Some(mut volume),
            ) => {
                let info = SnapshotInfo {
                    name: snapshot.clone(),
                    guid: change.guid,
                    size: volume.size,
                    created: change.time,
                    scheduled: *scheduled,
                };
                volume.snapshots.push((volume.head, info));
                Volume {
                    head: self.child_of(volume.head),
                    ..volume
                }
            }
            (Action::Rollback { snapshot }, Some(old)) => {
                let found = old.snapshots.iter().find(|(_, it)| it.name == *snapshot);
                let (parent, info) = found.expect("checked");
                let (head, size) = (self.child_of(*parent), info.size);
                Volume {
                    head,
                    size,
                    history: change.guid,
                    ..old
                }
            }
            (Action::DestroySnapshot { snapshot }, Some(mut volume)) => {
                // A fork stays, and nothing would look for what only it saw. A dead child has it swept.
                let gone = volume.snapshots.iter().find(|(_, it)| it.name == *snapshot);
                self.child_of(gone.expect("checked").0);
                volume.snapshots.retain(|(_, it)| it.name != *snapshot);
                volume
            }
        };
        self.volumes.insert(name.clone(), volume);
    }

    pub fn mark_written(&mut self, generation: Generation) {
        if let Some(birth) = self.generations.get_mut(&generation) {
            birth.written = true;
        }
    }

    fn child_of(&mut self, parent: Generation) -> Generation {
        self.begin(self.generations[&parent].family, Some(parent))
    }

    fn begin(&mut self, family: Family, parent: Option<Generation>) -> Generation {
        let new = self.next_generation;
        self.next_generation.0 = new.0.saturating_add(1);
        let written = false;
        self.generations.insert(
            new,
            Birth {
                family,
                parent,
                written,
            },
        );
        new
    }

    /// Forgets generations of which the tree has nothing left. Their children move up.
    pub fn prune(&mut self, swept: &BTreeSet<Generation>) {
        let mut parents = BTreeMap::new();
        self.generations.retain(|own, birth| {
            if let Some((above, written)) = birth.parent.and_then(|it| parents.get(&it)) {
                (birth.parent, birth.written) = (*above, birth.written || *written);
            }
            if swept.contains(own) {
                parents.insert(*own, (birth.parent, birth.written));
            }
            !swept.contains(own)
        });
    }
}
