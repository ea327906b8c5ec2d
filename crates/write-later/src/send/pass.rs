//! One pass over the queue: sends many nodes at once, each after those that it depends on.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use jbod_source::{Errno, Result};
use rustc_hash::FxHashMap;
use tokio::time::{Instant, timeout};

use super::job::Job;
use super::plan::{LONGEST_DELAY, Leave, Outcome};
use crate::shared::{Shared, Urgency};
use crate::tree::records::{Id, Intent, Node, Standing};
use jbod_write_later_store::disk::Key;
use jbod_write_later_store::transaction::{Table, after};

const JOBS_AT_ONCE: usize = 64;
/// The kernel lets one change at a time into a directory, so more would only wait there.
const JOBS_IN_A_DIRECTORY: usize = 6;
/// How far to look ahead in the queue for work in other directories.
const MOST_READY: usize = 2048;
const MOST_TAKEN: usize = 16_384;
const READ_AT_ONCE: usize = 512;
const MOST_WAITS: u32 = 64;
/// How often the queue is read again for what has become due.
pub const TICK: Duration = Duration::from_millis(250);
/// After this long, a pass comes to an end, so that what must be sent alone has its turn.
const LONGEST_PASS: Duration = Duration::from_secs(5);

/// A node that this pass has taken on.
#[derive(Default)]
struct Taken {
    directory: Option<Id>,
    waits: u32,
    is_last: bool,
    waiting: Vec<Id>,
}

/// A node, how its job ended, and whether that got anything done.
type Ended = (Id, Outcome, bool);

pub struct Pass {
    shared: Arc<Shared>,
    taken: FxHashMap<Id, Taken>,
    ready: VecDeque<Id>,
    running: FuturesUnordered<BoxFuture<'static, Ended>>,
    running_in: FxHashMap<Option<Id>, usize>,
    alone: VecDeque<Id>,
    later: Vec<Id>,
    /// Where to go on reading the queue.
    next: Option<Key>,
    is_away: bool,
    has_progressed: bool,
}

fn is_due(node: &Node, delay: Duration, urgency: Urgency) -> bool {
    let Standing::Queued { since, .. } = node.standing else {
        return false;
    };
    urgency > Urgency::Nothing
        || node.changed.age() >= delay
        || since.age() >= LONGEST_DELAY.max(delay)
}

impl Pass {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self {
            shared,
            taken: FxHashMap::default(),
            ready: VecDeque::new(),
            running: FuturesUnordered::new(),
            running_in: FxHashMap::default(),
            alone: VecDeque::new(),
            later: vec![],
            next: Some(vec![]),
            is_away: false,
            has_progressed: false,
        }
    }

    fn job(
        &self,
        id: Id,
        is_alone: bool,
        may_move_aside: bool,
    ) -> impl Future<Output = Ended> + Send + use<> {
        let leave = Leave {
            urgency: self.shared.urgency(),
            is_alone,
            is_last: self.taken.get(&id).is_some_and(|it| it.is_last),
            may_move_aside,
            ..Leave::default()
        };
        let mut job = Job::new(self.shared.clone(), id, leave);
        async move { (id, job.run().await, job.has_changed_source) }
    }

    async fn read_queue(&mut self, from: Key) -> Result<()> {
        let (delay, urgency) = (self.shared.options.delay, self.shared.urgency());
        let read = self.shared.run(move |tree| {
            let (queued, mut due) = (tree.listed(Table::Queue, &from, READ_AT_ONCE)?, vec![]);
            for &(_, id) in &queued {
                let node = tree.node(id)?;
                if is_due(&node, delay, urgency) {
                    due.push((
                        id,
                        node.local
                            .first()
                            .or(node.remote.first())
                            .map(|it| it.parent),
                    ));
                }
            }
            Ok((queued.get(READ_AT_ONCE - 1).map(|it| after(&it.0)), due))
        });
        let due;
        (self.next, due) = read.await?;
        for (id, directory) in due {
            self.taken.entry(id).or_insert_with(|| {
                self.ready.push_back(id);
                Taken {
                    directory,
                    ..Taken::default()
                }
            });
        }
        Ok(())
    }

    fn launch(&mut self) {
        let limit = if self.shared.setting.is_bucket {
            JOBS_AT_ONCE
        } else {
            JOBS_IN_A_DIRECTORY
        };
        let mut at = 0;
        while self.running.len() < JOBS_AT_ONCE
            && let Some(&id) = self.ready.get(at)
        {
            let directory = self.taken.get(&id).and_then(|it| it.directory);
            let running = self.running_in.entry(directory).or_default();
            if *running >= limit {
                at += 1;
                continue;
            }
            *running += 1;
            self.ready.remove(at);
            let job = self
                .shared
                .closing
                .clone()
                .run_until_cancelled_owned(self.job(id, false, false));
            let task = self.shared.tasks.spawn(job);
            self.running.push(Box::pin(async move {
                let ended = task.await.ok().flatten();
                ended.unwrap_or((id, Outcome::NotYet, false))
            }));
        }
    }

    /// Takes a node out of the pass. Returns those that waited for it.
    fn release(&mut self, id: Id) -> Vec<Id> {
        self.taken
            .remove(&id)
            .map(|it| it.waiting)
            .unwrap_or_default()
    }

    /// Marks a node as refused, and all that depend on it.
    async fn refuse(&mut self, id: Id, errno: Errno) -> Result<()> {
        let mut refused = vec![id];
        *self.shared.last_refusal.lock() = Some((id, errno, Instant::now()));
        while let Some(id) = refused.pop() {
            refused.extend(self.release(id));
            let standing = Standing::Refused {
                errno: errno.raw_os_error(),
            };
            self.shared
                .run(move |tree| {
                    tree.find(id)?
                        .map(|_| tree.edit(id, |it| it.standing = standing))
                        .transpose()
                })
                .await?;
        }
        Ok(())
    }

    async fn ended(&mut self, (id, outcome, has_acted): Ended) -> Result<()> {
        self.has_progressed |= has_acted;
        let taken = self.taken.entry(id).or_default();
        taken.waits += u32::from(matches!(outcome, Outcome::Wait(_)));
        if has_acted || outcome == Outcome::Later {
            self.ready.extend(taken.waiting.drain(..));
        }
        match outcome {
            Outcome::Sent => {
                self.shared
                    .sent_changes
                    .fetch_add(has_acted.into(), Ordering::Relaxed);
                let waiting = self.release(id);
                self.ready.extend(waiting);
            }
            Outcome::Wait(other) if taken.waits < MOST_WAITS => {
                let directory = taken.directory;
                if let Some(at) = self.later.iter().position(|it| *it == other) {
                    self.ready.push_front(self.later.swap_remove(at));
                }
                let other = self.taken.entry(other).or_insert_with(|| {
                    self.ready.push_front(other);
                    Taken {
                        directory,
                        ..Taken::default()
                    }
                });
                other.waiting.push(id);
            }
            Outcome::Later => self.later.push(id),
            Outcome::Alone => self.alone.push_back(id),
            Outcome::Wait(_) | Outcome::NotYet | Outcome::Away => {
                self.is_away |= outcome == Outcome::Away;
                let mut dropped = vec![id];
                while let Some(id) = dropped.pop() {
                    dropped.extend(self.release(id));
                }
            }
            Outcome::Refused(errno) => self.refuse(id, errno).await?,
        }
        if has_acted || matches!(outcome, Outcome::Sent | Outcome::Refused(_)) {
            self.shared.progress.send_replace(());
        }
        Ok(())
    }

    /// Every node that is left waits for another. Has one of them move what is in its way.
    async fn break_circle(&mut self) -> Result<()> {
        let mut waiting = Vec::from_iter(self.taken.keys().copied());
        waiting.sort();
        for &id in &waiting {
            let ended = self.job(id, true, true).await;
            if ended.2 || !matches!(ended.1, Outcome::Wait(_)) {
                self.taken.values_mut().for_each(|it| it.waiting.clear());
                self.ready.extend(waiting.iter().filter(|it| **it != id));
                return self.ended(ended).await;
            }
        }
        for id in waiting {
            self.refuse(id, Errno::DEADLK).await?;
        }
        Ok(())
    }

    /// Ends the intents that a crash or an outage left, since any path may depend on them.
    async fn recover(&mut self) -> Result<()> {
        let left = self.shared.run(|tree| {
            let mut left = vec![];
            for (_, id) in tree.listed(Table::Intents, &[], usize::MAX)? {
                let node = tree.node(id)?;
                left.extend(
                    node.intent
                        .filter(|_| !matches!(node.standing, Standing::Refused { .. }))
                        .map(|it| (id, it)),
                );
            }
            Ok(left)
        });
        let mut left = left.await?;
        left.sort_by_key(|it| !matches!(it.1, Intent::Move { .. }));
        for (id, intent) in left {
            let leave = Leave {
                is_alone: true,
                ..Leave::default()
            };
            let mut job = Job::new(self.shared.clone(), id, leave);
            job.take_place().await;
            // Any other failure comes again when the node has its turn.
            if job.recover(id, &intent).await.is_err() && self.shared.is_away() {
                self.is_away = true;
                break;
            }
            self.shared.progress.send_replace(());
        }
        Ok(())
    }

    async fn send_all(&mut self) -> Result<()> {
        self.recover().await?;
        let (start, mut read_at) = (Instant::now(), Instant::now());
        while !self.is_away {
            let has_room = self.ready.len() < MOST_READY && self.taken.len() < MOST_TAKEN;
            if let Some(from) = self.next.take_if(|_| has_room) {
                self.read_queue(from).await?;
                self.launch();
                continue;
            }
            self.launch();
            if !self.running.is_empty() {
                let ended = timeout(TICK, self.running.next()).await.ok().flatten();
                let goes_on =
                    ended.is_none() || self.alone.is_empty() || start.elapsed() < LONGEST_PASS;
                if self.next.is_none()
                    && self.ready.len() < MOST_READY / 2
                    && goes_on
                    && read_at.elapsed() >= TICK
                {
                    (self.next, read_at) = (Some(vec![]), Instant::now());
                }
                if let Some(ended) = ended {
                    let directory = self.taken.get(&ended.0).and_then(|it| it.directory);
                    self.running_in
                        .entry(directory)
                        .and_modify(|it| *it = it.saturating_sub(1));
                    self.ended(ended).await?;
                }
            } else if let Some(id) = self.alone.pop_front() {
                let ended = self.job(id, true, false).await;
                self.ended(ended).await?;
            } else if !self.later.is_empty() {
                for id in std::mem::take(&mut self.later) {
                    self.taken.entry(id).or_default().is_last = true;
                    self.ready.push_back(id);
                }
            } else if !self.taken.is_empty() {
                self.break_circle().await?;
            } else {
                break;
            }
        }
        Ok(())
    }

    /// Tells whether anything was sent.
    pub async fn run(mut self) -> Result<bool> {
        let sent = self.send_all().await;
        while self.running.next().await.is_some() {}
        sent.map(|()| self.has_progressed && !self.is_away)
    }
}
