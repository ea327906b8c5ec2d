//! Looking names up, and changing them.
//!
//! Before a change, the client sees under exclusive leases what its names stand for. So it can
//! refuse `O_EXCL` by itself, and after a restart the names show whether the change was made.

use std::os::unix::ffi::OsStrExt;

use bytes::Bytes;
use jbod_source::{Attributes, Errno, Kind, NodeId, Place, Result};

use super::leases::{Held, Use};
use super::log::Done;
use super::shared::{RETRY, Shared, State, retrying};
use crate::wire::{Change, Mode, Name, Reply, Request, Victim};

/// How often a name is looked up again because its node has just gone.
const ATTEMPTS: usize = 16;

pub fn name(at: Place<'_>) -> Name<NodeId> {
    Name {
        parent: at.parent,
        name: at.name.as_bytes().into(),
    }
}

impl State {
    /// `None` if the owner has to be asked.
    fn lookup(&mut self, at: Place<'_>) -> Option<Result<Attributes>> {
        let parent = self.nodes.touch(at.parent).ok()?;
        parent.is_leased(Mode::Shared).then_some(())?;
        let Some(id) = self.nodes.cached_name(at.parent, at.name.as_bytes())? else {
            return Some(Err(Errno::NOENT));
        };
        let is_leased = self.nodes.touch(id).ok()?.is_leased(Mode::Shared);
        is_leased.then(|| self.refer(id))
    }

    /// Gives the kernel a reference to a leased node.
    pub fn refer(&mut self, id: NodeId) -> Result<Attributes> {
        let attributes = self.show(id)?;
        self.nodes.get(id)?.references += 1;
        Ok(attributes)
    }

    pub fn victim(&mut self, node: NodeId) -> Victim<NodeId> {
        let is_open = self.nodes.get(node).is_ok_and(|it| it.opens > 0);
        Victim { node, is_open }
    }
}

impl Shared {
    pub async fn lookup(&self, at: Place<'_>) -> Result<Attributes> {
        let name = name(at);
        name.check()?;
        if let Some(known) = self.when_usable(|state| Some(Ok(state.lookup(at)))).await? {
            return known;
        }
        for _ in 0..ATTEMPTS {
            let found = retrying(|| async {
                let held = self.hold(&[at.parent], Mode::Shared).await?;
                self.resolve(&held, &name).await
            });
            let found = found.await?.0.ok_or(Errno::NOENT)?;
            match self
                .with(found.node(), |state| state.refer(found.node()))
                .await
            {
                Err(Errno::STALE) => self.doubt(&name),
                outcome => return outcome,
            }
        }
        Err(Errno::STALE)
    }

    fn doubt(&self, at: &Name<NodeId>) {
        _ = self
            .state
            .lock()
            .nodes
            .get(at.parent)
            .map(|it| it.cache = None);
    }

    /// What a name stands for after which of our changes to its directory, which is held.
    async fn resolve(&self, held: &Held, at: &Name<NodeId>) -> Result<(Option<Use>, u64)> {
        let last = self.drain(held.era, at.parent).await?;
        let (parent, cached) = self.update(|state| {
            state.check_era(held.era)?;
            let parent = state.nodes.get(at.parent)?.remote;
            let cached = state.nodes.cached_name(at.parent, &at.name);
            Result::Ok((
                parent,
                cached.map(|it| it.map(|id| state.use_nodes([id], false))),
            ))
        })?;
        if let Some(found) = cached {
            return Ok((found, last));
        }
        let (request, name) = (Request::Lookup(at.under(parent)), at.clone());
        let then = move |state: &mut State, reply: Result<(Reply, Bytes)>, is_current| {
            let id = match reply {
                Ok((Reply::Found(found), _)) => Some(state.nodes.admit(&found)),
                Ok(_) => return Err(Errno::PROTO),
                Err(Errno::NOENT) => None,
                Err(errno) => return Err(errno),
            };
            state.note_name(&name, id, is_current);
            Ok(id.map(|id| state.use_nodes([id], false)))
        };
        Ok((self.ask((held, at.parent), request, then).await?, last))
    }

    /// Makes the change that `plan` gives for what `names` stand for, if it gives one. It involves
    /// those nodes, their directories and `also`.
    pub async fn change_names<const N: usize>(
        &self,
        names: [&Name<NodeId>; N],
        also: Option<NodeId>,
        plan: impl Fn(&mut State, [Option<NodeId>; N]) -> Result<Option<Change<NodeId>>>,
    ) -> Result<Done> {
        names.iter().try_for_each(|it| it.check())?;
        let fixed = Vec::from_iter(names.iter().map(|it| it.parent).chain(also));
        // What the names stood for at the last attempt.
        let (mut occupants, mut attempts) = (Vec::<Use>::new(), 0);
        loop {
            let attempt = async {
                let nodes =
                    Vec::from_iter(fixed.iter().copied().chain(occupants.iter().map(Use::node)));
                self.wait_to_change(&nodes).await?;
                let held = self.hold(&nodes, Mode::Exclusive).await;
                occupants.clear();
                let (held, mut found, mut lasts) = (held?, [None; N], [0; N]);
                for (index, name) in names.iter().enumerate() {
                    let (occupant, last) = self.resolve(&held, name).await?;
                    (found[index], lasts[index]) = (occupant.as_ref().map(Use::node), last);
                    occupants.extend(occupant);
                }
                for id in found.into_iter().flatten().chain(also) {
                    self.drain(held.era, id).await?;
                }
                self.update(|state| {
                    state.check_changeable(&held, &nodes)?;
                    for (name, last) in names.iter().zip(lasts) {
                        if state.nodes.get(name.parent)?.last_change != last {
                            return Err(RETRY);
                        }
                    }
                    let Some(change) = plan(state, found)? else {
                        return Ok(None);
                    };
                    change.check(0)?;
                    // A file that lacks a write must not take the place of a whole one.
                    if let Some(id) = change.subject()
                        && let Some(&errno) = state.unreported.get(&id)
                        && state.nodes.get(id)?.kind == Kind::RegularFile
                    {
                        return Err(errno);
                    }
                    for id in change.nodes().into_iter().filter(|id| !nodes.contains(id)) {
                        let node = state.nodes.get(id)?;
                        if !node.is_leased(Mode::Exclusive)
                            || node.recall.is_some()
                            || node.is_blocked
                        {
                            return Err(RETRY);
                        }
                    }
                    Ok(Some(state.submit(change, Bytes::new())))
                })
            };
            match attempt.await {
                Ok(Some(submitted)) => return submitted.outcome().await,
                Ok(None) => return Ok(Done::default()),
                Err(RETRY) => tokio::task::yield_now().await,
                // An occupant may have gone while we waited for it.
                Err(Errno::STALE) if attempts < ATTEMPTS => attempts += 1,
                Err(errno) => return Err(errno),
            }
        }
    }
}

impl State {
    /// Takes note of what the owner found under a name. Unless that `is_current`, we may have
    /// changed it since.
    pub fn note_name(&mut self, at: &Name<NodeId>, id: Option<NodeId>, is_current: bool) {
        if is_current {
            self.nodes.cache_name(at, id);
        }
        if let Some(id) = id
            && self
                .nodes
                .get(id)
                .is_ok_and(|it| is_current || it.place.is_none())
        {
            // A directory source may have known of no other link.
            _ = self.nodes.get(id).map(|it| it.is_removed &= !is_current);
            self.nodes.set_place(id, at);
        }
    }
}
