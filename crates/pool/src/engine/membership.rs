//! Changes of the members and the settings. Each is one round of labels; the mover does the rest.

use jbod_device::Result;

use super::Engine;
use super::admission::{Budget, Class};
use crate::ids::MemberId;
use crate::store::{self, Member, blocking, claim_member};
use crate::{Medium, Options, Passphrase, PoolError, Settings, label};

const MOST_MEMBERS: usize = 128;
const LONGEST_ADDRESS: usize = 1024;

/// Refuses members that cannot be one pool with these settings.
pub fn check_members(
    pool: &str,
    addresses: &[String],
    settings: Settings,
    options: &Options,
) -> Result<()> {
    let (pool, redundancy, members) = (pool.to_owned(), settings.redundancy, addresses.len());
    let twice = (0..members).find(|&at| addresses[..at].contains(&addresses[at]));
    let limit = match twice {
        Some(at) => Err(PoolError::AlreadyMember {
            pool: pool.clone(),
            member: addresses[at].clone(),
        })?,
        None if members > 1
            && addresses
                .iter()
                .any(|it| options.host.medium(it) == Medium::Bucket) =>
        {
            "a bucket is a pool's only member; make a pool of its own for it"
        }
        None if members > MOST_MEMBERS => "a pool has at most 128 members; use fewer, larger ones",
        None if addresses.iter().any(|it| it.len() > LONGEST_ADDRESS) => {
            "a member's name has at most 1,024 bytes; use a shorter one"
        }
        None if members < redundancy.width() => Err(PoolError::TooFewMembers {
            pool: pool.clone(),
            redundancy,
            members,
        })?,
        None => return Ok(()),
    };
    Err(PoolError::Limit {
        pool,
        limit: limit.into(),
    }
    .into())
}

fn staying(store: &store::State) -> Vec<String> {
    let members = store.members.values().filter(|member| !member.leaving);
    members.map(|member| member.address.clone()).collect()
}

impl Engine {
    async fn wait_for_quorum(&self) -> Result<()> {
        self.store.flush().await?;
        self.store
            .wait(|| {
                (self.store.back_pressure(&self.store.state.lock()))
                    .unwrap_or(store::Step::Done(Ok(())))
            })
            .await
    }

    async fn announce(&self) -> Result<()> {
        self.store.regroup(&mut self.store.state.lock());
        self.store.publish().await?;
        self.wake.notify_one();
        Ok(())
    }

    pub async fn add(&self, address: &str, force: bool) -> Result<()> {
        let (_changing, store) = (self.changing.lock().await, &self.store);
        self.wait_for_quorum().await?;
        let replaced = {
            let state = &mut *store.state.lock();
            let mut known = state
                .members
                .iter_mut()
                .rfind(|(_, it)| it.address == address);
            let is_astray = |member: &Member| {
                let refusal = member.problem().and_then(PoolError::of);
                matches!(
                    refusal,
                    Some(PoolError::Foreign { .. } | PoolError::Diverged { .. })
                )
            };
            match &mut known {
                Some((id, member)) if is_astray(member) => Ok(Some(**id)),
                Some((_, member)) if member.leaving => {
                    member.leaving = false;
                    Err(())
                }
                _ => Ok(None),
            }
        };
        let Ok(replaced) = replaced else {
            return self.announce().await;
        };
        let (mut addresses, settings) = {
            let state = store.state.lock();
            (staying(&state), state.settings)
        };
        addresses.retain(|it| replaced.is_none() || it != address);
        addresses.push(address.into());
        check_members(&store.name, &addresses, settings, &store.options)?;
        let reached = claim_member(address, force, &store.options).await?;
        let device = reached.device.clone();
        let joined = async {
            reached.format(address, &store.options).await?;
            store.enlist(address, reached).await
        };
        if let Err(why) = joined.await {
            return jbod_device::closing(&device, Err(why)).await;
        }
        if let Some(old) = replaced
            .and_then(|id| Some(id).filter(|id| store.state.lock().members.contains_key(id)))
        {
            store
                .state
                .lock()
                .members
                .entry(old)
                .and_modify(|member| member.leaving = true);
        }
        store.ask_disks().await;
        self.announce().await
    }

    /// Makes a change in memory, and takes it back unless the pool still holds its data then.
    fn try_change(&self, apply: impl Fn(&mut store::State, bool)) -> Result<()> {
        let (state, tuning) = (self.state.lock(), &self.store.options.tuning);
        let store = &mut *self.store.state.lock();
        let balance =
            |store: &store::State| Budget::of(&state, store.room).balance(store.room.eventual);
        // The mover could not even begin, and nothing could be deleted.
        let is_stuck = |store: &store::State| {
            store.room.unallocated < Budget::of(&state, store.room).floor(Class::Freeing)
        };
        let (before, was_stuck) = (balance(store), is_stuck(store));
        apply(store, true);
        store.measure(tuning);
        let (pool, members) = (self.store.name.clone(), store.name_the_absent());
        let outcome =
            match check_members(&pool, &staying(store), store.settings, &self.store.options) {
                Ok(()) if !store.has_quorum() => Err(PoolError::NeedsAll { pool, members }.into()),
                Ok(()) if balance(store) < before.min(0) || is_stuck(store) && !was_stuck => {
                    Err(PoolError::WouldNotFit { pool }.into())
                }
                checked => checked,
            };
        if outcome.is_err() {
            apply(store, false);
            store.measure(tuning);
        }
        outcome
    }

    pub async fn remove(&self, address: &str) -> Result<()> {
        let (changing, pool) = (self.changing.lock().await, self.store.name.clone());
        self.wait_for_quorum().await?;
        // What has been deleted must not count against it.
        self.cycle().await?;
        let found = self
            .store
            .state
            .lock()
            .members
            .iter()
            .find(|(_, it)| it.address == address)
            .map(|(id, it)| (*id, it.leaving));
        let member = address.to_owned();
        let (id, was_leaving) = found.ok_or(PoolError::NoSuchMember {
            pool: pool.clone(),
            member,
        })?;
        self.try_change(|store, applies| {
            store
                .members
                .entry(id)
                .and_modify(|member| member.leaving = applies || was_leaving);
        })?;
        self.announce().await?;
        drop(changing);
        loop {
            let outlook = self.cycle().await?;
            let store = self.store.state.lock();
            match (store.members.get(&id), store.name_the_absent()) {
                (None, _) => return Ok(()),
                (Some(member), _)
                    if outlook.is_busy() && member.leaving && outlook.may_give_room(false) => {}
                (Some(member), _) if !member.leaving => {
                    return Err(PoolError::AlreadyMember {
                        pool,
                        member: address.into(),
                    }
                    .into());
                }
                (_, members) if self.lacks_members(&store, id) => {
                    return Err(PoolError::Unavailable { pool, members }.into());
                }
                _ => return Err(PoolError::WouldNotFit { pool }.into()),
            }
        }
    }

    /// Whether some of what `member` holds cannot be read for now.
    fn lacks_members(&self, store: &store::State, member: MemberId) -> bool {
        let held = store
            .segments
            .values()
            .filter(|it| it.segment.lanes.iter().any(|lane| lane.member == member));
        held.into_iter().any(|it| {
            let absent = store.absent_lanes(it);
            !it.survives(absent) || it.damaged && !absent.is_empty()
        })
    }

    /// Takes the members that are leaving, and that nothing depends on, out of the labels.
    pub(super) async fn dismiss_members(&self) {
        let gone: Vec<_> = {
            let store = &mut *self.store.state.lock();
            let (segments, may_go) = (&store.segments, self.store.trouble(store).is_none());
            let is_used = |id: &MemberId| {
                segments
                    .values()
                    .any(|it| it.segment.lanes.iter().any(|lane| lane.member == *id))
            };
            let gone = store
                .members
                .extract_if(.., |id, member| may_go && member.leaving && !is_used(id));
            gone.map(|(_, member)| member.device()).collect()
        };
        if gone.is_empty() {
            return;
        }
        self.store.regroup(&mut self.store.state.lock());
        self.publish_for_certain().await;
        for device in gone.into_iter().flatten() {
            if let Err(why) = jbod_device::closing(&device, label::erase(&device).await).await {
                tracing::warn!(
                    "{device} has left pool:{}, but could not be erased: {why}",
                    self.store.name
                );
            }
        }
    }

    pub async fn set(&self, settings: Settings) -> Result<()> {
        let _changing = self.changing.lock().await;
        self.wait_for_quorum().await?;
        self.cycle().await?;
        let old = self.store.state.lock().settings;
        self.try_change(|store, applies| store.settings = if applies { settings } else { old })?;
        self.announce().await
    }

    pub async fn set_passphrase(&self, new: &Passphrase) -> Result<()> {
        let (_changing, pool) = (self.changing.lock().await, self.store.name.clone());
        let Some(sealer) = self.store.codec.0.clone() else {
            return Err(PoolError::NotEncrypted { pool }.into());
        };
        // One that is away would go on opening to the old one.
        let members = self.store.state.lock().name_the_absent();
        if !members.is_empty() {
            return Err(PoolError::NeedsAll { pool, members }.into());
        }
        let (new, kib) = (new.clone(), self.store.options.tuning.passphrase_kib);
        let wrapped = blocking(move || sealer.wrap(&new, kib)).await;
        self.store.state.lock().wrapped_key = Some(wrapped);
        self.store.publish().await
    }
}
