//! Asks a far directory, many questions at once, what a program that scans it is about to ask.
//!
//! An answer is given only to the user in whose name it was asked for, at most half the time to
//! live after that, and while no mount has come or gone and we have changed nothing. A directory
//! on a local disk never gets here.

mod answers;
mod asking;
mod guess;
mod plan;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use answers::Examined;
use answers::{Answer, Directory};
use parking_lot::{Condvar, Mutex};
use plan::{Job, Plan, Served};

use super::entries::RawEntry;
use super::nodes::{Known, Name};
use super::shared::Shared;
use super::walk::Walk;
use super::workers::Rights;
use crate::{Caller, Errno, NodeId, Result};

/// A quicker call gains less than the threads would cost.
const SLOW: Duration = Duration::from_millis(1);
const LONGEST_LIFETIME: Duration = Duration::from_secs(1);
/// A quarter of the workers, so that questions that hang hold up no call.
const MOST_RUNNING: usize = 64;
/// Each question walks down from the top, which a call that far down does not.
const MOST_DIRECTORIES_ABOVE: usize = 32;

#[derive(Default)]
pub struct Ahead {
    state: Mutex<State>,
    answered: Condvar,
}

#[derive(Default)]
struct State {
    scan: Option<Scan>,
    scans: u64,
    running: usize,
}

struct Scan {
    basis: Basis,
    rights: Rights,
    last_call: Instant,
    plan: Plan,
}

/// A scan's answers stand only while all of this stays as it was.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Basis {
    user: (u32, u32),
    mounts: u64,
    changes: u64,
}

/// A call about a directory that may be far, and so may be part of a scan.
pub struct Visit {
    caller: Caller,
    basis: Basis,
    path: PathBuf,
    directory: Known,
    lifetime: Duration,
    began: Instant,
}

/// A whole listing that was read ahead.
pub struct Listed {
    pub entries: Vec<RawEntry>,
    pub asked: Instant,
}

impl Visit {
    /// `None` if nothing is asked ahead in this directory, or just now.
    pub fn begin(walk: &Walk, caller: Caller, directory: NodeId) -> Option<Self> {
        let lifetime = LONGEST_LIFETIME.min(walk.options.attribute_ttl / 2);
        let known = walk.nodes().known(directory).ok()?;
        if walk.unbuffered || lifetime <= SLOW || walk.root.devices.is_local(known.status.device) {
            return None;
        }
        let basis = Basis {
            user: (caller.uid, caller.gid),
            mounts: walk.top().ok()?.generation,
            changes: walk.changes.count()?,
        };
        let path = walk.nodes().route(directory, 0)?.path;
        (path.iter().count() < MOST_DIRECTORIES_ABOVE).then(|| Self {
            caller,
            basis,
            path,
            directory: known,
            lifetime,
            began: Instant::now(),
        })
    }

    /// Whether an answer that was `asked` for then would still be given.
    pub fn stands(&self, shared: &Shared, asked: Instant) -> bool {
        asked.elapsed() < self.lifetime && shared.changes.count() == Some(self.basis.changes)
    }

    /// What a look-up finds: what was found ahead, or else what `examine` does. This blocks.
    pub fn look_up(
        mut self,
        walk: &Walk,
        at: &Name,
        examine: impl FnOnce() -> Result<Examined>,
    ) -> Result<Examined> {
        let (name, lifetime) = (&*at.name, self.lifetime);
        let is_running = |it: &Directory| it.lookup(name).is_running();
        let answer = self.recall(walk, is_running, |it| {
            it.lookups.get_mut(name)?.take(lifetime)
        });
        let answer = answer.filter(|it| {
            let number = it.value.and_then(|(_, number)| number);
            !walk.nodes().table().knows_better(at, number, it.asked)
        });
        let is_ahead = answer
            .as_ref()
            .map(|it| walk.ages.giving(it.asked))
            .is_some();
        self.began = Instant::now();
        let found = answer.map_or_else(examine, |it| it.value.ok_or(Errno::NOENT));
        let status = found.ok().map(|(status, _)| status);
        let kind = status
            .filter(|it| it.is_beside(&self.directory.status))
            .map(|it| it.kind);
        self.note(walk, is_ahead, |plan, path, served| {
            plan.looked_up(path, name, kind, served)
        });
        found
    }

    /// The listing, if it was read ahead. This blocks.
    pub fn listing(&self, walk: &Walk) -> Option<Listed> {
        let take = |directory: &mut Directory| {
            let Answer {
                asked,
                directory: examined,
                value,
            } = directory.listing.take(self.lifetime)?;
            let mut value = value.entries.clone();
            for entry in value.iter_mut().filter(|it| it.kind.is_none()) {
                entry.kind = directory.kinds.get(&entry.name).copied();
            }
            Some(Answer {
                asked,
                directory: examined,
                value,
            })
        };
        let answer = self.recall(walk, |it| it.listing.is_running(), take)?;
        Some(Listed {
            entries: answer.value,
            asked: answer.asked,
        })
    }

    /// Takes note of the first read of the directory, which `began` then.
    pub fn listed(mut self, shared: &Shared, began: Instant, is_ahead: bool) {
        self.began = began;
        self.note(shared, is_ahead, Plan::listed);
    }

    /// Takes an answer, after waiting for it while it is on its way and could still be used.
    fn recall<T>(
        &self,
        walk: &Walk,
        is_running: impl Fn(&Directory) -> bool,
        take: impl FnOnce(&mut Directory) -> Option<Answer<T>>,
    ) -> Option<Answer<T>> {
        let mut state = walk.ahead.state.lock();
        while is_running(self.known(&mut state)?) {
            if walk
                .ahead
                .answered
                .wait_until(&mut state, self.began + self.lifetime)
                .timed_out()
            {
                return None;
            }
        }
        let answer = take(self.known(&mut state)?)?;
        drop(state);
        let (status, number) = answer.directory;
        let is_of_ours = walk.is_known_as(&self.directory, &status, number) == Ok(true);
        (is_of_ours && self.stands(walk, answer.asked)).then_some(answer)
    }

    fn known<'a>(&self, state: &'a mut State) -> Option<&'a mut Directory> {
        let scan = state.scan.as_mut().filter(|it| it.basis == self.basis)?;
        scan.plan.known(&self.path)
    }

    fn note(&self, shared: &Shared, is_ahead: bool, tell: impl FnOnce(&mut Plan, &Path, Served)) {
        let served = match self.began.elapsed() {
            _ if is_ahead => Served::Ahead,
            // From a source that is slower still, an answer would be too old when it came.
            took if SLOW <= took && took < self.lifetime => Served::Slowly,
            _ => Served::Quickly,
        };
        let mut state = shared.ahead.state.lock();
        let is_over =
            |it: &mut Scan| it.basis != self.basis || it.last_call.elapsed() > 2 * self.lifetime;
        if state.scan.take_if(is_over).is_some() {
            shared.ahead.answered.notify_all();
        }
        if state.scan.is_none() && served == Served::Slowly {
            state.scans += 1;
            state.scan = Some(Scan {
                basis: self.basis,
                rights: shared.workers.rights(self.caller),
                last_call: self.began,
                plan: Plan::new(self.lifetime),
            });
        }
        if let Some(scan) = &mut state.scan {
            scan.last_call = Instant::now();
            tell(&mut scan.plan, &self.path, served);
        }
    }
}

/// A job, and what it needs of its scan.
struct Task {
    job: Job,
    scan: u64,
    rights: Rights,
    mounts: u64,
}

/// Starts the questions that are due. Call it with the mount's own rights: new threads inherit them.
pub fn advance(shared: &Arc<Shared>) {
    while let Some(task) = Task::next(shared) {
        let source = shared.clone();
        shared.workers.spawn(move || {
            let mut next = Some(task);
            while let Some(task) = next {
                task.run(&source);
                next = Task::next(&source);
                advance(&source);
            }
        });
    }
}

impl Task {
    fn next(shared: &Shared) -> Option<Self> {
        let state = &mut *shared.ahead.state.lock();
        let scan = state.scan.as_mut()?;
        if state.running == MOST_RUNNING || shared.changes.count() != Some(scan.basis.changes) {
            return None;
        }
        let job = scan.plan.next()?;
        state.running += 1;
        Some(Self {
            job,
            scan: state.scans,
            rights: scan.rights.clone(),
            mounts: scan.basis.mounts,
        })
    }

    /// This blocks.
    fn run(self, shared: &Arc<Shared>) {
        let (walk, job) = (Walk::begin(shared.clone()), &self.job);
        let acting = shared.workers.act(&self.rights);
        let is_ready = acting.is_ok() && walk.top().is_ok_and(|top| top.generation == self.mounts);
        let walk = Some(&walk).filter(|_| is_ready);
        if let Some(name) = &job.name {
            let answer = walk.and_then(|walk| asking::look_up(walk, &job.directory, name));
            self.finish(shared, |plan| plan.finish_lookup(job, answer));
        } else {
            let mut read = 0;
            let answer = walk.and_then(|walk| asking::list(walk, &job.directory, &mut read));
            self.finish(shared, |plan| plan.finish_listing(job, read, answer));
        }
    }

    fn finish(&self, shared: &Shared, tell: impl FnOnce(&mut Plan)) {
        let state = &mut *shared.ahead.state.lock();
        state.running -= 1;
        if let Some(scan) = state.scan.as_mut().filter(|_| state.scans == self.scan) {
            tell(&mut scan.plan);
        }
        shared.ahead.answered.notify_all();
    }
}
