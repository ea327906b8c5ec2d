//! Decides which questions are asked ahead of a scan, and when. Nothing here does I/O.
//!
//! Every question is paid for from credit that the scan's own calls have earned, so the source
//! never gets more than a few times the calls that it would have had. The nearest are asked first.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, VecDeque};
use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::answers::{Answer, Directory, Examined, Names, Question};
use super::guess::{Directories, Guess, Habits};
use crate::Kind;

/// The slow calls about files or listings that make a scan. The way down to one file is none.
const CALLS_TO_BEGIN: u32 = 4;
/// The questions that a look-up earns, and a listing.
const LOOKUP_EARNS: isize = 4;
const LISTING_EARNS: isize = 12;
const MOST_CREDIT: isize = 1024;
/// A listing costs one more question for each so many names.
const NAMES_FOR_A_QUESTION: usize = 64;
/// How far to look from where the scan is, and half as far from each directory found on the way.
const FEWEST_STEPS: isize = 32;
const MOST_STEPS: isize = 256;
/// How many answers, one after the other, may lead to a question.
const DEPTH: u8 = 16;
/// While all is well, a guess is made at every so many names.
const STRIDE: usize = 8;
/// So many siblings are wanted in whatever order the scan goes.
const NEAR: usize = 32;
/// Some sources take one directory's look-ups in turn, and the scan's own would wait behind ours.
const MOST_RUNNING_IN_ONE: usize = 16;
const MOST_QUEUED: usize = 4096;
/// Past so many names, directories and answers, all is forgotten.
const MOST_HELD: usize = 1 << 16;

/// When a question is asked: the least first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Turn {
    /// The call of the scan that it follows from.
    call: Reverse<u64>,
    /// Its place in the guess that was made then.
    place: usize,
    /// How many answers have led to it since.
    depth: u8,
}

/// A question for the source: a look-up, or without a name a listing.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Job {
    turn: Turn,
    pub directory: Arc<Path>,
    pub name: Option<OsString>,
}

/// How a call of the scan got its answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Served {
    Ahead,
    Slowly,
    Quickly,
}

#[derive(Default)]
pub struct Plan {
    lifetime: Duration,
    directories: Directories,
    held: usize,
    habits: Habits,
    queue: BinaryHeap<Reverse<Job>>,
    /// For each directory that has questions running: how many, and those that wait for a turn.
    busy: HashMap<Arc<Path>, (usize, Vec<Reverse<Job>>)>,
    calls: u64,
    slow_calls: u32,
    credit: isize,
    /// When the scan took its last steps, as far as that was within the lifetime of an answer.
    steps: VecDeque<Instant>,
}

impl Plan {
    /// An answer is used for `lifetime` after its question.
    pub fn new(lifetime: Duration) -> Self {
        Self {
            lifetime,
            ..Self::default()
        }
    }

    pub fn known(&mut self, path: &Path) -> Option<&mut Directory> {
        self.directories.get_mut(path)
    }

    fn directory(&mut self, path: &Path) -> &mut Directory {
        self.directories.entry(path.into()).or_insert_with(|| {
            self.held += 1 + path.as_os_str().len() / 64;
            Directory::default()
        })
    }

    fn is_entered(&self, path: &Path) -> bool {
        self.directories.get(path).is_some_and(|it| it.is_entered)
    }

    /// Tells whether the scan is new to `path`.
    fn enter(&mut self, path: &Path) -> bool {
        let enter = |path: &&Path| !std::mem::replace(&mut self.directory(path).is_entered, true);
        let is_new = path.ancestors().take_while(enter).count() > 0;
        is_new.then(|| self.habits.entered()).is_some()
    }

    fn begin_pass(&mut self) {
        self.directories.values_mut().for_each(Directory::reopen);
    }

    fn earn(&mut self, served: Served, questions: isize, counts_as_scan: bool) {
        if self.held > MOST_HELD {
            (self.directories, self.held) = Default::default();
        }
        let now = Instant::now();
        self.steps
            .extend((0..questions / LOOKUP_EARNS).map(|_| now));
        while self.steps.len() > 2 * MOST_STEPS as usize || now - self.steps[0] > self.lifetime {
            self.steps.pop_front();
        }
        (self.calls, self.held) = (self.calls + 1, self.held + 1);
        if served != Served::Quickly {
            self.credit = MOST_CREDIT.min(self.credit + questions);
            self.slow_calls = self.slow_calls.saturating_add(counts_as_scan.into());
        }
    }

    /// The scan has looked up `name`. Its `kind` is `None` if it is missing or a mount point.
    pub fn looked_up(&mut self, path: &Path, name: &OsStr, kind: Option<Kind>, served: Served) {
        let is_directory = kind == Some(Kind::Directory);
        // The kernel renews the way to where the scan is.
        if self.is_entered(&path.join(name)) {
            return;
        }
        self.earn(served, LOOKUP_EARNS, !is_directory);
        let is_repeat = !is_directory && self.directory(path).lookup(name).is_closed();
        if is_repeat {
            self.begin_pass();
        }
        let directory = self.directory(path);
        directory.lookups.insert(name.into(), Question::Closed);
        directory.kinds.extend(kind.map(|kind| (name.into(), kind)));
        let (order, names) = (directory.order_at(name), directory.names.clone());
        if !is_directory && !is_repeat && self.habits.is_probe(name) {
            return;
        }
        self.habits.order = order.unwrap_or(self.habits.order);
        let position = names.map_or(0, |names| names.position(name, self.habits.order));
        let is_miss = served == Served::Slowly;
        if self.enter(path) || is_miss || position.is_multiple_of(STRIDE) {
            self.guess(None, |guess| {
                guess.onwards(path, position);
                guess.before(path, position, if is_miss { NEAR } else { 0 });
            });
        }
    }

    /// The scan has begun to read a directory.
    pub fn listed(&mut self, path: &Path, served: Served) {
        self.earn(served, LISTING_EARNS, true);
        self.habits.listed();
        if self.is_entered(path) {
            self.begin_pass();
        }
        self.enter(path);
        self.guess(None, |guess| guess.onwards(path, 0));
    }

    /// Queues what a guess finds missing, after a call of the scan or the answer to a question.
    fn guess(&mut self, after: Option<Turn>, make: impl FnOnce(&mut Guess<'_>)) {
        if self.slow_calls < CALLS_TO_BEGIN || after.is_some_and(|it| it.depth == DEPTH) {
            return;
        }
        // What lies beyond the scan's reach would be too old when it got there.
        let steps = FEWEST_STEPS.max(self.steps.len() as isize / 2);
        let mut guess = Guess {
            directories: &self.directories,
            habits: &self.habits,
            lifetime: self.lifetime,
            steps: if after.is_some() { steps / 2 } else { steps },
            wanted: Vec::new(),
        };
        make(&mut guess);
        if self.queue.len() > MOST_QUEUED {
            self.queue.clear();
        }
        let first = Turn {
            call: Reverse(self.calls),
            place: 0,
            depth: 0,
        };
        let first = after.map_or(first, |it| Turn {
            depth: it.depth + 1,
            ..it
        });
        for (place, (directory, name)) in (first.place..).zip(guess.wanted) {
            let turn = Turn { place, ..first };
            self.queue.push(Reverse(Job {
                turn,
                directory,
                name,
            }));
        }
    }

    /// The next question that is due and can be paid for. It is running until it is finished.
    pub fn next(&mut self) -> Option<Job> {
        while self.credit > 0 {
            let (Reverse(job), lifetime) = (self.queue.pop()?, self.lifetime);
            if let Some((MOST_RUNNING_IN_ONE, waiting)) = self.busy.get_mut(&job.directory) {
                waiting.extend((waiting.len() < 2 * MOST_RUNNING_IN_ONE).then_some(Reverse(job)));
                continue;
            }
            let directory = self.directory(&job.directory);
            let begins = match &job.name {
                Some(name) => directory
                    .lookups
                    .entry(name.clone())
                    .or_default()
                    .begin(lifetime),
                None => directory.listing.begin(lifetime),
            };
            if begins {
                (self.credit, self.held) = (self.credit - 1, self.held + 1);
                self.busy.entry(job.directory.clone()).or_default().0 += 1;
                return Some(job);
            }
        }
        None
    }

    fn end(&mut self, job: &Job) {
        if let Some((running, waiting)) = self.busy.remove(&job.directory) {
            self.queue.extend(waiting);
            if running > 1 {
                self.busy
                    .insert(job.directory.clone(), (running - 1, Vec::new()));
            }
        }
    }

    pub fn finish_lookup(&mut self, job: &Job, answer: Option<Answer<Option<Examined>>>) {
        self.end(job);
        let (directory, name) = (
            self.directory(&job.directory),
            job.name.clone().unwrap_or_default(),
        );
        let kind = answer.as_ref().and_then(|it| Some(it.value?.0.kind));
        if let Some(question) = directory.lookups.get_mut(&name) {
            question.finish(answer);
        }
        let below = job.directory.join(&name);
        let known = kind.and_then(|kind| directory.kinds.insert(name, kind));
        if kind == Some(Kind::Directory) && known != kind {
            self.guess(Some(job.turn), |guess| guess.within(&below.into(), 0));
        }
    }

    /// `read` is how many names were read, with or without an answer.
    pub fn finish_listing(&mut self, job: &Job, read: usize, answer: Option<Answer<Arc<Names>>>) {
        self.end(job);
        self.credit -= (read / NAMES_FOR_A_QUESTION) as isize;
        self.held += read;
        let directory = self.directory(&job.directory);
        let was_unknown = directory.names.is_none();
        directory.listed(answer);
        // In a large directory that the scan is in, its next call says where.
        if was_unknown && (!directory.is_entered || read <= NEAR) {
            self.guess(Some(job.turn), |guess| guess.within(&job.directory, 0));
        }
    }
}
