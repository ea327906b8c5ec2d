//! From addresses to a store: finding the members, choosing the label to believe, and taking a
//! new epoch.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::future::join_all;
use jbod_device::{Connector, Device, Error, Result, closing};
use jbod_member::Role;
use jbod_member::start_up::await_server;

use super::{Member, Reached, Shared, State, Store, blocking};
use crate::codec::Codec;
use crate::ids::MemberId;
use crate::label::{Found, Label, Listing, Opened};
use crate::{Options, PoolError, PoolId, Sealer, Witness};

/// What one address has led to.
pub(super) struct Visit {
    address: String,
    pub connector: Arc<dyn Connector>,
    pub device: Device,
    pub found: Found,
}

/// What the members say, before anything is changed.
pub struct Survey {
    name: String,
    options: Options,
    pub id: PoolId,
    codec: Codec,
    /// The newest label.
    pub label: Label,
    present: BTreeMap<MemberId, (Visit, Opened)>,
    /// Why each other address has led to no member.
    failures: BTreeMap<String, Error>,
}

/// For each member that was there at the start, the way to it and what it began with.
pub type Arrivals = BTreeMap<MemberId, (Arc<dyn Connector>, Found)>;

pub(super) async fn visit(address: &str, role: Role, options: &Options) -> Result<Visit> {
    let connector = options.host.connector(address, role)?;
    let device = await_server(options.start_timeout, || connector.connect()).await?;
    let found = match role {
        Role::Writer => Found::read_flushed(&device).await,
        Role::Observer => Found::read(&device).await,
    };
    match found {
        Ok(found) => Ok(Visit {
            address: address.into(),
            connector,
            device,
            found,
        }),
        Err(why) => closing(&device, Err(why)).await,
    }
}

impl Survey {
    /// Visits `addresses`, and then every member that their labels name. A failure lets all go.
    pub async fn take(
        name: &str,
        id: Option<PoolId>,
        addresses: &[String],
        role: Role,
        options: &Options,
    ) -> Result<Self> {
        let (mut visits, mut failures) = (Vec::new(), BTreeMap::new());
        let (mut due, mut keys) = (addresses.to_vec(), None);
        let outcome = loop {
            let outcomes = join_all(due.iter().map(|address| visit(address, role, options))).await;
            for (address, outcome) in due.into_iter().zip(outcomes) {
                match outcome {
                    Ok(visit) => visits.push(visit),
                    Err(why) => drop(failures.insert(address, why)),
                }
            }
            let is_final = |why: &&Error| {
                matches!(why, Error::Busy { .. })
                    || matches!(PoolError::of(why), Some(PoolError::NewerVersion { .. }))
            };
            if let Some(why) = failures.values().find(is_final) {
                break Err(why.clone());
            }
            let (id, codec) = match keys.take() {
                Some(keys) => keys,
                None => match unlock(name, id, &visits, &failures, options).await {
                    Ok(keys) => keys,
                    Err(why) => break Err(why),
                },
            };
            let opened: Vec<_> = visits
                .iter()
                .filter_map(|it| it.found.open(&codec, id))
                .collect();
            let Some(newest) = opened
                .iter()
                .map(|it| &it.label)
                .filter(|it| !it.members.is_empty())
                .max_by_key(|it| it.stamp)
            else {
                break Err(no_member(name, &visits, &failures));
            };
            let is_new = |listing: &&Listing| {
                !opened.iter().any(|it| it.member == listing.id)
                    && !failures.contains_key(&listing.address)
                    && !visits.iter().any(|it| it.address == listing.address)
            };
            let unvisited: BTreeSet<_> = newest
                .members
                .iter()
                .filter(is_new)
                .map(|it| it.address.clone())
                .collect();
            if unvisited.is_empty() {
                break Ok((id, codec, newest.clone()));
            }
            (due, keys) = (unvisited.into_iter().collect(), Some((id, codec)));
        };
        let mut present = BTreeMap::new();
        for visit in visits {
            let opened = outcome.as_ref().ok().and_then(|(id, codec, newest)| {
                visit
                    .found
                    .open(codec, *id)
                    .filter(|it| newest.listing(it.member).is_some())
            });
            match opened.filter(|it| !present.contains_key(&it.member)) {
                Some(opened) => drop(present.insert(opened.member, (visit, opened))),
                None => {
                    let _ = visit.device.close().await;
                    let (pool, member) = (name.into(), visit.address.clone());
                    failures.insert(visit.address, PoolError::Foreign { pool, member }.into());
                }
            }
        }
        let ((id, codec, label), name, options) = (outcome?, name.into(), options.clone());
        Ok(Self {
            name,
            options,
            id,
            codec,
            label,
            present,
            failures,
        })
    }

    pub async fn close(self) {
        join_all(self.present.values().map(|(visit, _)| visit.device.close())).await;
    }

    /// Why a member cannot be used, unless it can.
    pub fn problem(&self, listing: &Listing) -> Option<Error> {
        let (pool, member) = (self.name.clone(), listing.address.clone());
        match self.present.get(&listing.id) {
            Some((_, opened)) if self.label.has_diverged_from(listing.id, &opened.label) => {
                let others = self
                    .label
                    .members
                    .iter()
                    .filter(|it| self.label.attached.contains(&it.id));
                let others = others
                    .map(|it| it.address.as_str())
                    .collect::<Vec<_>>()
                    .join(", ");
                Some(
                    PoolError::Diverged {
                        pool,
                        member,
                        others,
                    }
                    .into(),
                )
            }
            Some(_) => None,
            None => Some(
                (self.failures.get(&member).cloned())
                    .unwrap_or(PoolError::Foreign { pool, member }.into()),
            ),
        }
    }

    /// Refuses members that may lack flushed writes, or that disagree about them.
    pub fn verdict(&self) -> Result<()> {
        let problems: Vec<_> = self
            .label
            .members
            .iter()
            .filter_map(|it| self.problem(it))
            .collect();
        let is_divergence =
            |it: &&Error| matches!(PoolError::of(it), Some(PoolError::Diverged { .. }));
        if let Some(divergence) = problems.iter().find(is_divergence) {
            return Err(divergence.clone());
        }
        let members = problems
            .iter()
            .map(Error::to_string)
            .collect::<Vec<_>>()
            .join(" | ");
        let (pool, witness) = (self.name.clone(), self.witness());
        match self.options.degraded {
            false if problems.len() > self.label.settings.redundancy.parity() => {
                Err(PoolError::Unavailable { pool, members }.into())
            }
            false if self.label.stamp < witness.reached => {
                let members = if members.is_empty() {
                    members
                } else {
                    format!(" ({members})")
                };
                Err(PoolError::Outdated { pool, members }.into())
            }
            _ => Ok(()),
        }
    }

    fn witness(&self) -> Witness {
        self.options.host.recall(self.id).unwrap_or_default()
    }

    /// A store in a new epoch, of which the members know. The believed label is not yet one of
    /// that epoch: nothing may be allocated before it has been published.
    pub async fn start(self) -> Result<(Shared, Arrivals)> {
        if let Err(why) = self.verdict() {
            self.close().await;
            return Err(why);
        }
        let (witness, options) = (self.witness(), &self.options);
        let promises = self
            .present
            .values()
            .map(|(_, opened)| opened.label.promised);
        let promised = promises.fold(witness.promised, u32::max).saturating_add(1);
        let mut state = State::new(
            self.label.settings,
            self.label.wrapped_key.clone(),
            promised,
        );
        (state.root, state.summary) = (self.label.root.clone(), self.label.summary);
        state.next_member = self.label.next_member;
        for listing in &self.label.members {
            let address = self
                .present
                .get(&listing.id)
                .map_or(&listing.address, |it| &it.0.address);
            let why = self.problem(listing).unwrap_or(Error::Closed {
                device: address.clone(),
            });
            let mut member =
                Member::new(listing, options.host.medium(address), &options.tuning, why);
            (member.address, member.excused) = (address.clone(), options.degraded);
            state.members.insert(listing.id, member);
        }
        let store = Store::new(self.name, self.id, self.codec, self.options, state);
        let mut arrivals = Arrivals::new();
        for (
            id,
            (
                Visit {
                    connector,
                    device,
                    found,
                    ..
                },
                Opened { spare, .. },
            ),
        ) in self.present
        {
            let reached = Reached {
                connector,
                device,
                spare,
            };
            store.attach(&mut store.state.lock(), id, &reached);
            arrivals.insert(id, (reached.connector, found));
        }
        // A label that only some members have may turn up later, and must then be the older one.
        store
            .remember(Witness {
                promised,
                ..witness
            })
            .await;
        let (promise, members) = (
            Label {
                promised,
                ..self.label
            },
            store.state.lock().attached(),
        );
        store.send_label(&promise, &members).await;
        store.state.lock().labels = Default::default();
        Ok((store, arrivals))
    }
}

fn no_member(name: &str, visits: &[Visit], failures: &BTreeMap<String, Error>) -> Error {
    let foreign = |it: &Visit| PoolError::Foreign {
        pool: name.into(),
        member: it.address.clone(),
    };
    let mut problems: Vec<Error> = visits.iter().map(|it| foreign(it).into()).collect();
    problems.extend(failures.values().cloned());
    match &problems[..] {
        [only] => only.clone(),
        all => {
            let members = all
                .iter()
                .map(Error::to_string)
                .collect::<Vec<_>>()
                .join(" | ");
            PoolError::Unavailable {
                pool: name.into(),
                members,
            }
            .into()
        }
    }
}

/// The pool's id and its key. Given a passphrase, no member can talk us out of encryption.
async fn unlock(
    name: &str,
    id: Option<PoolId>,
    visits: &[Visit],
    failures: &BTreeMap<String, Error>,
    options: &Options,
) -> Result<(PoolId, Codec)> {
    let envelopes: Vec<_> = visits
        .iter()
        .flat_map(|visit| visit.found.envelopes())
        .collect();
    let id = envelopes
        .iter()
        .map(|it| it.pool)
        .find(|&found| id.is_none_or(|id| id == found));
    let id = id.ok_or_else(|| no_member(name, visits, failures))?;
    let keys: BTreeSet<_> = envelopes
        .iter()
        .filter(|it| it.pool == id)
        .filter_map(|it| it.wrapped_key.clone())
        .collect();
    let pool = name.to_owned();
    match (options.passphrase.clone(), keys.is_empty()) {
        (None, true) => Ok((id, Codec(None))),
        (None, false) => Err(PoolError::PassphraseRequired { pool }.into()),
        (Some(_), true) => Err(PoolError::NotEncrypted { pool }.into()),
        (Some(passphrase), false) => {
            // The cheapest first, so that one member cannot make every opening take a gibibyte.
            let mut keys = Vec::from_iter(keys);
            keys.sort_by_key(|key| key.first_chunk().copied().map(u32::from_le_bytes));
            for key in keys {
                let passphrase = passphrase.clone();
                let codec = Codec(blocking(move || Sealer::unlock(&passphrase, &key)).await);
                if codec.0.is_some() && visits.iter().any(|it| it.found.open(&codec, id).is_some())
                {
                    return Ok((id, codec));
                }
            }
            Err(PoolError::WrongPassphrase { pool }.into())
        }
    }
}
