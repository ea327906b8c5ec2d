//! Making a store, and shutting it down.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use futures_util::future::join_all;

use super::{Member, Shared, State, Store, blocking};
use crate::codec::Codec;
use crate::ids::{MemberId, SegmentId};
use crate::label::Stamp;
use crate::{Options, PoolId, Sealer, Settings};

impl State {
    pub(super) fn new(settings: Settings, wrapped_key: Option<Vec<u8>>, epoch: u32) -> Self {
        Self {
            settings,
            wrapped_key,
            members: BTreeMap::new(),
            next_member: MemberId(0),
            membership: 0,
            segments: BTreeMap::new(),
            next_segment: SegmentId(u64::from(epoch) << 32),
            root: Default::default(),
            summary: Default::default(),
            room: Default::default(),
            counters: Default::default(),
            index_bytes: 0,
            spread: usize::MAX,
            upkeep_bytes: 0,
            writers: Default::default(),
            unflushed: VecDeque::new(),
            unflushed_bytes: 0,
            records: Default::default(),
            sealed: 0,
            stamp: Stamp { epoch, round: 0 },
            promised: epoch,
            labels: Default::default(),
            witnessed: BTreeSet::new(),
            unwitnessed: None,
            last_witness: tokio::time::Instant::now(),
            trouble: None,
        }
    }
}

impl Store {
    pub(super) fn new(
        name: String,
        id: PoolId,
        codec: Codec,
        options: Options,
        state: State,
    ) -> Shared {
        Arc::new(Self {
            name,
            id,
            codec,
            options,
            state: state.into(),
            progress: Default::default(),
            flusher: Default::default(),
            stop: Default::default(),
        })
    }

    /// The store of a new pool, with no member yet.
    pub async fn blank(name: &str, settings: Settings, options: &Options) -> Shared {
        let (passphrase, kib) = (options.passphrase.clone(), options.tuning.passphrase_kib);
        let key = blocking(move || passphrase.map(|it| Sealer::create(&it, kib))).await;
        let (sealer, wrapped_key) = key.unzip();
        let state = State::new(settings, wrapped_key, 1);
        Self::new(
            name.into(),
            PoolId::random(),
            Codec(sealer),
            options.clone(),
            state,
        )
    }

    /// Ends every task, and lets the members go.
    pub async fn shut_down(&self) {
        self.stop.cancel();
        self.progress.notify_waiters();
        let devices: Vec<_> = self
            .state
            .lock()
            .members
            .values()
            .filter_map(Member::device)
            .collect();
        join_all(devices.iter().map(|device| device.close())).await;
    }
}
