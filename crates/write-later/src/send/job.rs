//! One attempt to send one node: step after step, until it is sent or has to wait.

use std::sync::Arc;
use std::time::Duration;

use jbod_source::{AttributeChanges, Errno, Result};

use super::plan::{Leave, Outcome, Step};
use crate::remote::{Attempt, Fault};
use crate::shared::{Held, Shared};
use crate::tree::Tree;
use crate::tree::records::{Id, Intent, Name, Standing};

/// A node that needs more, such as one with many links, goes on in the next pass.
const MOST_STEPS: usize = 64;
/// The pauses before a failure that may pass counts as a refusal.
const PAUSES: [Duration; 3] = [
    Duration::from_millis(10),
    Duration::from_millis(200),
    Duration::from_secs(1),
];

pub struct Job {
    pub shared: Arc<Shared>,
    pub id: Id,
    pub leave: Leave,
    sequence: Option<u64>,
    /// The call that carries out the intent has been made.
    pub may_have_acted: bool,
    pub has_changed_source: bool,
    failures: usize,
}

impl Job {
    pub fn new(shared: Arc<Shared>, id: Id, leave: Leave) -> Self {
        Self {
            shared,
            id,
            leave,
            sequence: None,
            may_have_acted: false,
            has_changed_source: false,
            failures: 0,
        }
    }

    /// A transaction whose consequences keep the place in the queue of what is being sent.
    pub fn record<T: Send + 'static, W: Fn(&mut Tree) -> Result<T> + Send + 'static>(
        &self,
        work: W,
    ) -> impl Future<Output = Result<T>> + use<'_, T, W> {
        let sending = self.sequence;
        self.shared.run(move |tree| {
            tree.sending = sending;
            work(tree)
        })
    }

    /// Ends a node's intent together with `work`.
    pub async fn finish(
        &self,
        id: Id,
        work: impl Fn(&mut Tree) -> Result<()> + Send + 'static,
    ) -> Attempt<()> {
        Ok(self
            .record(move |tree| work(tree).and_then(|()| tree.set_intent(id, None)))
            .await?)
    }

    /// Notes the node's place in the queue.
    pub async fn take_place(&mut self) {
        if let Ok(node) = self.shared.node(self.id).await
            && let Standing::Queued { sequence, .. } = node.standing
        {
            self.sequence = Some(sequence);
        }
    }

    pub async fn run(&mut self) -> Outcome {
        let id = self.id;
        self.take_place().await;
        for _ in 0..MOST_STEPS {
            let leave = self.leave;
            let step = match self.record(move |tree| tree.plan(id, leave)).await {
                Ok(Step::Stop(outcome)) => return outcome,
                Ok(step) => step,
                Err(Errno::SHUTDOWN | Errno::NOSPC) => return Outcome::NotYet,
                Err(errno) => return Outcome::Refused(errno),
            };
            let intent = match &step {
                Step::Act(_, intent, _) => Some(intent.clone()),
                _ => None,
            };
            let mut taken = self.take(step).await;
            self.leave.may_move_aside = false;
            while let Err(Fault::Diverged(name)) = taken.clone() {
                if !self.leave.is_alone {
                    return Outcome::Alone;
                }
                taken = self.reconcile(&name).await;
                if taken == Err(Fault::Diverged(name)) {
                    taken = Err(Errno::STALE.into());
                }
            }
            if let Err(Fault::Failed(errno)) = taken
                && let Some(outcome) = self.after_failure(errno, intent).await
            {
                return outcome;
            }
        }
        Outcome::NotYet
    }

    async fn take(&mut self, step: Step) -> Attempt<()> {
        match step {
            Step::Stop(_) | Step::Again => Ok(()),
            Step::Recover(id, intent) => self.recover(id, &intent).await,
            Step::Split => {
                let id = self.id;
                let place = self.shared.node(id).await?.remote;
                self.check(id, place.first().ok_or(Errno::STALE)?).await?;
                self.shared.list(self.shared.own, id).await?;
                let split = self.record(move |tree| {
                    let node = tree.node(id)?;
                    let is_moved = node.missing().next().is_some() && !node.remote.is_empty();
                    if is_moved { tree.split(id) } else { Ok(()) }
                });
                Ok(split.await?)
            }
            Step::Act(id, intent, snapshot) => {
                self.may_have_acted = false;
                // No change is sent that a power cut could take back here.
                let acted = match self.shared.db.commit().await {
                    Ok(()) => self.act(id, &intent, Arc::from(snapshot)).await,
                    Err(errno) => Err(errno.into()),
                };
                self.has_changed_source |= acted.is_ok();
                match (&acted, self.shared.node(id).await?.intent) {
                    (Ok(()), _) | (_, None) => {}
                    (_, Some(intent)) if self.may_have_acted => self.recover(id, &intent).await?,
                    (_, Some(intent)) => self.abandon(id, &intent).await?,
                }
                acted
            }
        }
    }

    /// `None` to try again.
    async fn after_failure(&mut self, errno: Errno, intent: Option<Intent>) -> Option<Outcome> {
        let may_pass = [
            Errno::IO,
            Errno::STALE,
            Errno::NOENT,
            Errno::AGAIN,
            Errno::BUSY,
            Errno::INTR,
            Errno::TIMEDOUT,
            // The outage is over, or is of a mount under the top.
            Errno::NETDOWN,
        ];
        let pause = PAUSES.get(self.failures);
        self.failures += 1;
        match (errno, pause) {
            _ if self.shared.is_away() => return Some(Outcome::Away),
            (Errno::SHUTDOWN, _) => return Some(Outcome::NotYet),
            (Errno::XDEV, Some(_)) if matches!(intent, Some(Intent::Move { .. })) => {
                let target = self.shared.fetch_target(self.shared.own, self.id).await;
                self.leave.must_copy = target.is_ok() || target == Err(Errno::INVAL);
                return None;
            }
            (_, Some(pause)) if may_pass.contains(&errno) => {
                self.shared.handles.lock().clear();
                tokio::time::sleep(*pause).await;
                return None;
            }
            (Errno::ACCESS | Errno::PERM, Some(_)) if !self.shared.setting.is_bucket => {}
            _ => return Some(Outcome::Refused(errno)),
        }
        let mut concerned = vec![self.id];
        concerned.extend(intent.iter().flat_map(Intent::names).map(|it| it.parent));
        let mut is_eased = false;
        for id in concerned {
            is_eased |= errno == Errno::ACCESS && self.make_writable(id).await == Ok(true);
        }
        if is_eased && !self.leave.is_alone {
            return Some(Outcome::Alone);
        }
        if !is_eased && matches!(intent, Some(Intent::Put { .. } | Intent::Move { .. })) {
            let node = self.shared.node(self.id).await;
            let can_patch = node.is_ok_and(|it| it.has_unsent_content() && it.local == it.remote);
            is_eased = can_patch && !std::mem::replace(&mut self.leave.must_stay_in_place, true);
        }
        (!is_eased).then_some(Outcome::Refused(errno))
    }

    /// A change was made here while a mode allowed it, and the source has the mode from before or
    /// after. Gives the owner those rights there, until the node's own mode is sent.
    /// Unless the job is alone, it only tells whether it would.
    async fn make_writable(&self, id: Id) -> Attempt<bool> {
        let (shared, node) = (&self.shared, self.shared.node(id).await?);
        let Some(name) = node
            .remote
            .first()
            .filter(|_| node.is_directory() || node.is_file())
        else {
            return Ok(false);
        };
        let (held, rights) = (
            self.check(id, name).await?,
            if node.is_directory() { 0o700 } else { 0o600 },
        );
        let found = held.found;
        let is_ours = node.unsent.permissions || node.permissions == found.permissions;
        if found.permissions & rights == rights || !is_ours || found.uid != shared.own.uid {
            return Ok(false);
        }
        if !self.leave.is_alone {
            return Ok(true);
        }
        self.record(move |tree| tree.edit(id, |it| it.unsent.permissions = true))
            .await?;
        shared.db.commit().await?;
        let changes = AttributeChanges {
            permissions: Some(found.permissions | rights),
            ..Default::default()
        };
        let after = shared
            .source
            .set_attributes(shared.own, found.node, None, changes)
            .await?;
        self.record(move |tree| {
            if tree.node(id)?.stamp.resembles(&after) {
                tree.restamp(id, &after)
            } else {
                Ok(())
            }
        })
        .await?;
        Ok(true)
    }

    /// The source's node under a name, if it is `id` as we knew it.
    pub async fn check(&self, id: Id, name: &Name) -> Attempt<Arc<Held>> {
        let shared = &self.shared;
        let (node, held) = (shared.node(id).await?, shared.look(shared.own, name).await?);
        let held = held.filter(|it| it.found.kind == node.kind);
        match held {
            Some(held) if node.is_stub => {
                let found = held.found;
                self.record(move |tree| tree.import(id, &found)).await?;
                Ok(held)
            }
            Some(held) if node.matches(&held.found) => Ok(held),
            // Nobody else knows this name, so it is a patch of ours that was cut short.
            Some(held) if shared.setting.is_aside(name) && node.has_unsent_content() => {
                let found = held.found;
                self.record(move |tree| tree.restamp(id, &found)).await?;
                Ok(held)
            }
            _ => Err(Fault::Diverged(name.clone())),
        }
    }
}
