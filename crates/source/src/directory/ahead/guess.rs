//! Guesses what a scan will ask next, from what it has asked. Nothing here does I/O.
//!
//! A scan is taken to go through each directory once, depth first, in one order. So the guess is
//! the rest of that walk, as far as the tree is known.

use std::collections::{HashMap, VecDeque};
use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::answers::{Directory, Order};
use crate::Kind;

/// How far a guess goes: a file counts one, and a directory so many.
const DIRECTORY_STEPS: isize = 4;
/// The most entries that are passed over for one step.
const ENTRIES_FOR_A_STEP: usize = 8;
/// The names that are looked for in each directory, such as `.gitignore`.
const MOST_PROBES: usize = 4;
/// A probe that the scan has not made in so many directories is dropped.
const PROBE_MISSES: u32 = 4;
/// After so many listings with no file looked up, the scan is taken to want none.
const LISTINGS_WITHOUT_FILES: u32 = 3;
/// And the reverse. It then only needs to know the names.
const FILES_WITHOUT_LISTING: u32 = 64;

/// By their paths from the top. Users choose these keys, so the hash is the standard one.
pub type Directories = HashMap<Arc<Path>, Directory>;

/// A look-up in a directory, or without a name its listing.
pub type Wanted = (Arc<Path>, Option<OsString>);

/// What a scan has been seen to do.
#[derive(Default)]
pub struct Habits {
    pub order: Order,
    listings_since_file: u32,
    files_since_listing: Option<u32>,
    recent: VecDeque<OsString>,
    /// Each with the directories that were entered since it was last made.
    probes: VecDeque<(OsString, u32)>,
}

impl Habits {
    pub fn entered(&mut self) {
        self.probes.iter_mut().for_each(|it| it.1 += 1);
        self.probes.retain(|it| it.1 <= PROBE_MISSES);
    }

    pub fn listed(&mut self) {
        self.listings_since_file = self.listings_since_file.saturating_add(1);
        self.files_since_listing = Some(0);
    }

    /// Takes note of the look-up of a file. Tells whether it is made in one directory after another.
    pub fn is_probe(&mut self, name: &OsStr) -> bool {
        let is_probe =
            self.recent.iter().any(|it| it == name) || self.probes.iter().any(|it| it.0 == name);
        if is_probe {
            self.probes.retain(|it| it.0 != name);
            self.probes.push_front((name.into(), 0));
            self.probes.truncate(MOST_PROBES);
        } else {
            self.recent.push_front(name.into());
            self.recent.truncate(MOST_PROBES);
            self.listings_since_file = 0;
            self.files_since_listing = self.files_since_listing.map(|it| it.saturating_add(1));
        }
        is_probe
    }
}

/// One guess, as it is made.
pub struct Guess<'a> {
    pub directories: &'a Directories,
    pub habits: &'a Habits,
    pub lifetime: Duration,
    pub steps: isize,
    /// The questions that are due on the way, the nearest first.
    pub wanted: Vec<Wanted>,
}

impl Guess<'_> {
    /// Goes on from a position in a directory, and then in each one above it.
    pub fn onwards(&mut self, path: &Path, position: usize) {
        self.within(&path.into(), position);
        for (below, path) in path.ancestors().zip(path.ancestors().skip(1)) {
            let names = self.directories.get(path).and_then(|it| it.names.as_ref());
            let at = names.zip(below.file_name());
            let position = at.map_or(0, |(names, name)| names.position(name, self.habits.order));
            self.within(&path.into(), position);
        }
    }

    /// Adds the files of a directory that the scan seems to have passed: it may keep to no order.
    pub fn before(&mut self, path: &Path, position: usize, most: usize) {
        let Some((path, directory)) = self.directories.get_key_value(path) else {
            return;
        };
        let entries = directory.names.iter();
        let entries =
            entries.flat_map(|it| it.from(position.saturating_sub(most), self.habits.order));
        let entries = entries.take(most.min(position));
        let due =
            entries.filter(|it| !it.is_dot() && directory.lookup(&it.name).is_due(self.lifetime));
        self.wanted
            .extend(due.map(|it| (path.clone(), Some(it.name.clone()))));
    }

    /// Goes through a directory from a position on, and through those in it.
    pub fn within(&mut self, path: &Arc<Path>, position: usize) {
        if self.steps <= 0 {
            return;
        }
        self.steps -= DIRECTORY_STEPS;
        let (unknown, habits, lifetime) = (Directory::default(), self.habits, self.lifetime);
        let directory = self.directories.get(path).unwrap_or(&unknown);
        let is_due = |name: &OsStr| directory.lookup(name).is_due(lifetime);
        let will_list = habits
            .files_since_listing
            .is_some_and(|it| it < FILES_WITHOUT_LISTING)
            && !directory.is_entered;
        if (will_list || directory.names.is_none()) && directory.listing.is_due(lifetime) {
            self.wanted.push((path.clone(), None));
        }
        let probes = habits
            .probes
            .iter()
            .filter(|it| !directory.is_entered && is_due(&it.0));
        self.wanted
            .extend(probes.map(|it| (path.clone(), Some(it.0.clone()))));
        let entries = directory
            .names
            .iter()
            .flat_map(|it| it.from(position, habits.order));
        for entry in entries.take(self.steps.max(0) as usize * ENTRIES_FOR_A_STEP) {
            let (name, found) = (&entry.name, directory.kinds.get(&entry.name).copied());
            let is_file = found.or(entry.kind).is_some_and(|it| it != Kind::Directory);
            let below = (!is_file).then(|| path.join(name));
            let is_passed = match &below {
                Some(below) => self
                    .directories
                    .get(&**below)
                    .is_some_and(|it| it.is_entered),
                None => habits.listings_since_file >= LISTINGS_WITHOUT_FILES,
            };
            if self.steps <= 0 {
                break;
            } else if is_passed || entry.is_dot() {
                continue;
            }
            self.steps -= 1;
            if is_due(name) {
                self.wanted.push((path.clone(), Some(name.clone())));
            }
            // Only a look-up shows that a directory is no mount point.
            if let Some(below) = below.filter(|_| found == Some(Kind::Directory)) {
                self.within(&below.into(), 0);
            }
        }
    }
}
