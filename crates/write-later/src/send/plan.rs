//! Decides the next step for an unsent node, and records it as an intent.
//!
//! A name is given only once the content behind it is whole, in a directory that exists, and once
//! whatever has the name has gone to where it is wanted. Where nodes wait for each other in a
//! circle, as in an exchange, one is moved aside.

use std::ops::Range;
use std::time::Duration;

use jbod_source::{Errno, Result};

use crate::shared::Urgency;
use crate::tree::Tree;
use crate::tree::extents::Snapshot;
use crate::tree::records::{Id, Intent, Name, Node, Standing, Time};

/// What keeps changing, or stays open, is sent after this long.
pub const LONGEST_DELAY: Duration = Duration::from_secs(30);
/// A file is sent whole if that adds no more than this, and is otherwise patched.
const MOST_RESENT: u64 = 512 << 10;
/// A patch that is one write of up to this length is made under the file's own name.
const LONGEST_IN_PLACE: u64 = 64 << 10;

/// How an attempt to send a node ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    Sent,
    /// That node must be sent first.
    Wait(Id),
    /// A directory's attributes are set after the changes in it.
    Later,
    /// It must be sent while nothing else is.
    Alone,
    NotYet,
    Away,
    Refused(Errno),
}

/// What an attempt may do.
#[derive(Debug, Clone, Copy, Default)]
pub struct Leave {
    pub urgency: Urgency,
    pub is_alone: bool,
    /// Nothing else is left to do first.
    pub is_last: bool,
    /// The node waits in a circle.
    pub may_move_aside: bool,
    pub has_sent_content: bool,
    /// The directory takes no temporary names, or the file would lose its owner.
    pub must_stay_in_place: bool,
    /// The source cannot move it there: that is another file system, or the object is too large.
    pub must_copy: bool,
}

pub enum Step {
    Stop(Outcome),
    /// Find out what became of an intent.
    Recover(Id, Intent),
    Act(Id, Intent, Box<Snapshot>),
    /// List the directory, and then move what is in it one by one.
    Split,
    Again,
}

/// The runs that a patch writes, each with whether it is a hole.
pub fn patch_runs(snapshot: &Snapshot, size_at_source: u64) -> Vec<(Range<u64>, bool)> {
    let mut runs: Vec<(Range<u64>, bool)> = vec![];
    for extent in snapshot.unsent() {
        let is_hole = extent.address.is_none();
        let Some(extent) = extent.within(&(0..if is_hole { size_at_source } else { u64::MAX }))
        else {
            continue;
        };
        match runs.last_mut() {
            Some((run, kind)) if *kind == is_hole && run.end == extent.range.start => {
                run.end = extent.range.end
            }
            _ => runs.push((extent.range, is_hole)),
        }
    }
    runs
}

/// Whether a patch takes one call, so that the file is never seen half changed.
fn is_one_call(snapshot: &Snapshot) -> bool {
    let Node { size, stamp, .. } = snapshot.node;
    match &patch_runs(snapshot, stamp.size)[..] {
        [] => true,
        [(run, _)] => run.end - run.start <= LONGEST_IN_PLACE && size == stamp.size.max(run.end),
        _ => false,
    }
}

fn stop(outcome: Outcome) -> Result<Step> {
    Ok(Step::Stop(outcome))
}

impl Tree<'_, '_> {
    fn begin(&mut self, id: Id, intent: Intent) -> Result<Step> {
        for name in intent.names() {
            if let Some(other) = self.entry(name)?.reserved {
                return stop(Outcome::Wait(other));
            }
        }
        let has_content = matches!(intent, Intent::Put { .. } | Intent::Patch { .. });
        let snapshot = self.snapshot(id, 0..if has_content { u64::MAX } else { 0 })?;
        if has_content {
            self.edit(id, |node| {
                node.patched_for = None;
                if let Standing::Queued { again, .. } = &mut node.standing {
                    *again = None;
                }
            })?;
        }
        self.set_intent(id, Some(intent.clone()))?;
        Ok(Step::Act(id, intent, Box::new(snapshot)))
    }

    fn move_aside(&mut self, id: Id, from: &Name, into: Id) -> Result<Step> {
        let to = self.setting.aside(id, &Name::new(into, from.bytes.clone()));
        self.begin(
            id,
            Intent::Move {
                from: from.clone(),
                to,
            },
        )
    }

    /// What must happen before `node` can be given the name `to`, if anything.
    fn obstacle(&mut self, id: Id, node: &Node, to: &Name, leave: Leave) -> Result<Option<Step>> {
        let wait = |on| Ok(Some(Step::Stop(Outcome::Wait(on))));
        let alone = Ok(Some(Step::Stop(Outcome::Alone)));
        let parent = self.node(to.parent)?;
        let is_moving = self.setting.is_bucket && parent.local != parent.remote;
        if parent.remote.is_empty() || is_moving {
            return wait(to.parent);
        }
        if node.is_directory() && !node.remote.is_empty() {
            // At the source, its new parent may still be inside it.
            let (mut above, mut moved) = (to.parent, None);
            while above != Id::ROOT && above != id {
                let directory = self.node(above)?;
                moved = moved.or((directory.local != directory.remote).then_some(above));
                above = directory.remote.first().map_or(Id::ROOT, |it| it.parent);
            }
            if let Some(moved) = moved.filter(|_| above == id) {
                return wait(moved);
            }
        }
        let Some(other) = self.entry(to)?.remote.filter(|&it| it != id) else {
            return Ok(None);
        };
        let occupant = self.node(other)?;
        let is_needed = occupant.missing().next().is_some();
        match (node.is_directory(), occupant.is_directory()) {
            _ if occupant.intent.is_some() => wait(other),
            (true, true) if occupant.local.is_empty() && node.remote.is_empty() => {
                match leave.is_alone {
                    true => self.merge(other, id).map(|()| Some(Step::Again)),
                    false => alone,
                }
            }
            (false, false) if !is_needed && occupant.remote.len() > 1 && !leave.is_alone => alone,
            (false, false) if !is_needed => Ok(None),
            (_, is_directory)
                if leave.may_move_aside && !(is_directory && self.setting.is_bucket) =>
            {
                self.move_aside(other, to, to.parent).map(Some)
            }
            _ => wait(other),
        }
    }

    fn begin_naming(
        &mut self,
        id: Id,
        node: &Node,
        to: &Name,
        intent: Intent,
        leave: Leave,
    ) -> Result<Step> {
        match self.obstacle(id, node, to, leave)? {
            Some(step) => Ok(step),
            None => self.begin(id, intent),
        }
    }

    fn plan_removal(&mut self, id: Id, node: &Node, at: &Name, leave: Leave) -> Result<Step> {
        if let Some(heir) = self.entry(at)?.local.filter(|_| !leave.may_move_aside) {
            // It takes the name in one step, so that the name is never missing.
            let next = self.node(heir)?;
            if next.is_directory() == node.is_directory()
                && (!node.is_directory() || next.remote.is_empty())
            {
                return stop(Outcome::Wait(heir));
            }
        }
        if node.is_directory()
            && let Some((name, child)) =
                self.first_entry(id, |name, it| Some((name, it.reserved.or(it.remote)?)))?
        {
            let inside = self.node(child)?;
            let is_movable =
                !inside.is_directory() && inside.intent.is_none() && !inside.local.is_empty();
            return match leave.may_move_aside && self.setting.is_bucket && is_movable {
                true => self.move_aside(child, &name, Id::ROOT),
                false => stop(Outcome::Wait(child)),
            };
        }
        self.begin(id, Intent::Remove { at: at.clone() })
    }

    /// Whether a file that is open may be only partly written, and is better left for now.
    fn is_being_written(&mut self, id: Id, node: &Node, leave: Leave) -> Result<bool> {
        let usage = self.live.usage(id);
        if usage.writers == 0 || usage.is_synced || leave.urgency == Urgency::Everything {
            return Ok(false);
        }
        let replaces =
            self.entry(&node.local[0])?.remote.is_some() && node.coverage.unsent_known == node.size;
        Ok(replaces
            || matches!(node.standing, Standing::Queued { since, .. } if since.age() < LONGEST_DELAY))
    }

    fn plan_content(&mut self, id: Id, node: &Node, leave: Leave) -> Result<Step> {
        if self.is_being_written(id, node, leave)? {
            return stop(Outcome::NotYet);
        }
        let (outline, unsent) = (node.outline(), node.coverage.unsent_known);
        let most_resent = MOST_RESENT.min(self.setting.share / 64);
        let is_cheap =
            node.size - unsent <= most_resent.max(if node.is_whole() { unsent } else { 0 });
        let has_one_name = node.remote.len() == 1 && node.stamp.links <= 1;
        // Whoever has a log open at the source must keep it.
        let is_append = node.stamp.size > 0
            && node.size == node.stamp.size + unsent
            && node.local == node.remote
            && {
                let snapshot = self.snapshot(id, 0..u64::MAX)?;
                is_one_call(&snapshot)
                    && snapshot
                        .unsent()
                        .all(|it| it.range.start >= node.stamp.size)
            };
        if node.remote.is_empty()
            || self.setting.is_bucket
            || is_cheap && has_one_name && !is_append && !leave.must_stay_in_place
        {
            let to = node
                .local
                .iter()
                .find(|it| node.remote.contains(it))
                .unwrap_or(&node.local[0]);
            let (edits, is_staged) = (node.edits, self.setting.is_bucket);
            return self.begin_naming(
                id,
                node,
                to,
                Intent::Put {
                    to: to.clone(),
                    outline,
                    edits,
                    is_staged,
                },
                leave,
            );
        }
        let aside = node.remote.iter().find(|it| self.setting.is_aside(it));
        let at = aside
            .or(node.remote.iter().find(|it| node.local.contains(it)))
            .unwrap_or(&node.remote[0]);
        let stays = node.local.contains(at) && is_one_call(&self.snapshot(id, 0..u64::MAX)?);
        match aside.is_some() || stays || leave.must_stay_in_place {
            true => self.begin(
                id,
                Intent::Patch {
                    at: at.clone(),
                    outline,
                    is_staged: false,
                },
            ),
            false => self.move_aside(id, at, at.parent),
        }
    }

    /// What changed during this attempt goes to the back of the queue.
    fn requeue(&mut self, id: Id) -> Result<Step> {
        self.edit(id, |node| {
            if let Standing::Queued {
                again: Some(sequence),
                ..
            } = node.standing
            {
                node.standing = Standing::Queued {
                    sequence,
                    since: Time::now(),
                    again: None,
                };
            }
        })?;
        stop(Outcome::Sent)
    }

    pub fn plan(&mut self, id: Id, leave: Leave) -> Result<Step> {
        let Some(node) = self.find(id)? else {
            return stop(Outcome::Sent);
        };
        match (node.standing, &node.intent) {
            (Standing::Sent, _) => return stop(Outcome::Sent),
            (Standing::Refused { errno }, _) => {
                return stop(Outcome::Refused(Errno::from_raw_os_error(
                    errno.clamp(1, 4095),
                )));
            }
            (_, Some(_)) if !leave.is_alone && node.is_directory() => return stop(Outcome::Alone),
            (_, Some(intent)) => return Ok(Step::Recover(id, intent.clone())),
            _ => {}
        }
        let is_written = node.has_unsent_content() && !node.local.is_empty();
        if is_written && !leave.has_sent_content {
            return self.plan_content(id, &node, leave);
        }
        let surplus = node.surplus().min_by_key(|it| !self.setting.is_aside(it));
        match (node.missing().next(), surplus, node.remote.first()) {
            (Some(_), _, None) if node.is_file() => self.requeue(id),
            (Some(to), _, None) => {
                let intent = match node.is_directory() {
                    true => Intent::MakeDirectory { to: to.clone() },
                    false => Intent::Put {
                        to: to.clone(),
                        outline: node.outline(),
                        edits: node.edits,
                        is_staged: false,
                    },
                };
                self.begin_naming(id, &node, to, intent, leave)
            }
            (Some(_), Some(_), _) if node.is_directory() && !leave.is_alone => stop(Outcome::Alone),
            (Some(_), Some(_), _)
                if node.is_directory() && (self.setting.is_bucket || leave.must_copy) =>
            {
                Ok(Step::Split)
            }
            (Some(to), Some(_), _) if leave.must_copy && node.remote.len() == 1 => {
                let intent = Intent::Put {
                    to: to.clone(),
                    outline: node.outline(),
                    edits: node.edits,
                    is_staged: self.setting.is_bucket,
                };
                self.begin_naming(id, &node, to, intent, leave)
            }
            // Its content at the source is from before it had this name.
            (Some(_), Some(_), _)
                if is_written && !node.patched_for.iter().any(|it| node.local.contains(it)) =>
            {
                self.requeue(id)
            }
            (Some(to), Some(from), _) => self.begin_naming(
                id,
                &node,
                to,
                Intent::Move {
                    from: from.clone(),
                    to: to.clone(),
                },
                leave,
            ),
            (Some(to), None, Some(from)) => {
                // A link replaces nothing, but a rename does.
                let name = if self.entry(to)?.remote.is_some() {
                    self.setting.aside(id, to)
                } else {
                    to.clone()
                };
                self.begin_naming(
                    id,
                    &node,
                    &name,
                    Intent::Link {
                        from: from.clone(),
                        to: name.clone(),
                    },
                    leave,
                )
            }
            (None, Some(at), _) => self.plan_removal(id, &node, at, leave),
            _ if is_written => self.requeue(id),
            _ if node.unsent_entries > 0 && !leave.is_last => stop(Outcome::Later),
            _ => self.begin(
                id,
                Intent::SetAttributes {
                    outline: node.outline(),
                },
            ),
        }
    }
}
