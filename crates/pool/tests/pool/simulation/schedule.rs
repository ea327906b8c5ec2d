//! One schedule: a pool of a random shape, a run of random steps in one process after another, and
//! at the end a reckoning of all data and all room.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use jbod_pool::{Compression, Pool, Redundancy, Settings, Tuning};
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::Tally;
use super::caller::Caller;
use super::oracle::Oracle;
use crate::disk::PAGE;
use crate::rig::{self, Rig};
use crate::{KIB, MIB, millis};

/// The pools that schedules choose from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mix {
    Any,
    /// The same, with at most 20 steps.
    Short,
    /// Encrypted, at 2+1 or 4+2.
    Parity,
}

impl Mix {
    pub fn settings(self, random: &mut fastrand::Rng) -> Settings {
        let (data, parity) = match self {
            Self::Any | Self::Short => ([1, 1, 1, 2, 2, 3, 4], [0, 1, 1, 1, 2]),
            Self::Parity if random.bool() => ([2; _], [1; _]),
            Self::Parity => ([4; _], [2; _]),
        };
        let (data, parity) = (data[random.usize(..7)], parity[random.usize(..5)]);
        Settings {
            redundancy: Redundancy::new(data, parity).unwrap(),
            compression: match random.u8(..8) {
                0 => Compression::Zstd,
                1..3 => Compression::None,
                _ => Compression::Lz4,
            },
        }
    }
}

pub struct Schedule {
    pub rig: Rig,
    pub mix: Mix,
    pub random: fastrand::Rng,
    pub oracle: Arc<Mutex<Oracle>>,
    /// As the pool last told of them.
    pub members: Vec<char>,
    /// The same, when it was last whole.
    pub veterans: Vec<char>,
    /// The servers that have never been members.
    pub spares: Vec<char>,
    /// The members that will never come back.
    pub lost: BTreeSet<char>,
    /// Those with damage that no scrub has repaired, and whether any of it is in a label.
    pub damaged: BTreeMap<char, bool>,
    /// Each begins a fault and ends it.
    pub faults: JoinSet<()>,
    /// Whether the members are so small that the pool may fill up.
    pub is_tight: bool,
    steps: u64,
    names: u32,
}

/// What one process holds, and loses when it dies.
pub struct Life {
    pub pool: Pool,
    /// By the name of what they have open.
    pub callers: BTreeMap<String, (Caller, JoinSet<()>)>,
    /// At most one call that changes members or settings, or that scrubs.
    pub job: JoinSet<()>,
}

pub async fn join(tasks: &mut JoinSet<()>) {
    while let Some(ended) = tasks.join_next().await {
        ended.expect("a task has failed");
    }
}

impl Life {
    /// Waits for the calls on a volume or a snapshot, and lets it go.
    pub async fn release(&mut self, name: &str) {
        if let Some((_, mut calls)) = self.callers.remove(name) {
            join(&mut calls).await;
        }
    }

    pub async fn finish_calls(&mut self) {
        while let Some((_, (_, mut calls))) = self.callers.pop_first() {
            join(&mut calls).await;
        }
    }
}

impl Schedule {
    pub fn new(seed: u64, mix: Mix) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let most_steps = if mix == Mix::Short { 20 } else { 50 };
        let is_tight = random.u8(..4) == 0;
        let lanes = if is_tight { 16..28 } else { 48..120 };
        let lanes: Vec<_> = (0..16).map(|_| random.u64(lanes.clone())).collect();
        let mut rig = Rig::new(&lanes, seed);
        if mix == Mix::Parity || random.u8(..3) == 0 {
            rig = rig.encrypted();
        }
        rig.tuning = Tuning {
            record_bytes: [64, 96, 128][random.usize(..3)] << 10,
            unflushed_bytes: [128 * KIB, 256 * KIB, MIB][random.usize(..3)],
            node_entries: [4, 5, 8, 32][random.usize(..4)],
            log_entries: [16, 48, 500][random.usize(..3)],
            log_records: [4, 12, 100][random.usize(..3)],
            ..rig.tuning
        };
        rig.cache_bytes = [16 * KIB, MIB][random.usize(..2)];
        for server in &rig.servers {
            server.state().takes_stages = random.bool();
        }
        let origin = [0, 0, 5 * PAGE, (1 << 40) - 20 * PAGE][random.usize(..4)];
        Self {
            rig,
            mix,
            oracle: Arc::new(Mutex::new(Oracle::new(origin))),
            members: Vec::new(),
            veterans: Vec::new(),
            spares: ('a'..).take(lanes.len()).collect(),
            lost: BTreeSet::new(),
            damaged: BTreeMap::new(),
            faults: JoinSet::new(),
            is_tight,
            steps: random.u64(1..=crate::setting("JBOD_POOL_STEPS").unwrap_or(most_steps)),
            names: 0,
            random,
        }
    }

    pub async fn run(mut self) -> Tally {
        let mut created = Some(self.create().await);
        loop {
            let process = self.rig.process.clone();
            if process.run(self.live(created.take())).await == Some(true) {
                // A server and its writer's session refer to each other, and would never be freed.
                self.rig.servers.iter().for_each(|server| server.stop());
                return std::mem::take(&mut self.oracle.lock().tally);
            }
            self.bury().await;
        }
    }

    async fn create(&mut self) -> Pool {
        let settings = self.mix.settings(&mut self.random);
        let count = settings.redundancy.width() + [0, 0, 1, 2][self.random.usize(..4)];
        self.members = self.spares.drain(..count).collect();
        self.veterans = self.members.clone();
        self.oracle.lock().parity = settings.redundancy.parity();
        self.oracle.lock().may_be_full = self.is_tight;
        let (rig, members) = (&self.rig, String::from_iter(&self.members));
        let is_encrypted = rig.passphrase.is_some();
        tracing::debug!(?settings, is_encrypted, self.is_tight, members, ?rig.tuning);
        rig.try_create(&members, settings, false).await.unwrap()
    }

    /// The work of one process. `true` once the schedule is over.
    async fn live(&mut self, created: Option<Pool>) -> bool {
        let is_first = created.is_some();
        let pool = match created {
            Some(pool) => pool,
            None => self.open().await,
        };
        let life = &mut Life {
            pool,
            callers: BTreeMap::new(),
            job: JoinSet::new(),
        };
        if !is_first && !self.take_stock(life).await {
            return false;
        }
        while self.steps > 0 {
            self.steps -= 1;
            self.note_members(life);
            if !self.step(life).await {
                return false;
            }
        }
        self.rig.process.set_fuse(None);
        self.reckon(life).await;
        true
    }

    /// It may be refused while faults go on, but never once they have passed.
    async fn open(&mut self) -> Pool {
        loop {
            let is_calm = self.faults.is_empty();
            let mut members = self.members.clone();
            self.random.shuffle(&mut members);
            // Any one that is up to date leads to the others.
            if self.oracle.lock().faulty.is_empty() && self.random.u8(..4) == 0 {
                let stays = members.iter().find(|it| self.is_sure_member(**it));
                members = stays.map_or(members.clone(), |member| vec![*member]);
            }
            tracing::debug!("opening {members:?}");
            match self.rig.open(&String::from_iter(members)).await {
                Ok(pool) => return pool,
                Err(error) if is_calm => panic!("it does not open: {error}"),
                Err(error) => self.oracle.lock().check_failure("opening", &error),
            }
            join(&mut self.faults).await;
        }
    }

    fn is_sure_member(&self, member: char) -> bool {
        self.veterans.contains(&member) && !self.oracle.lock().leaving.contains(&member)
    }

    /// Learns what the last process has left. `false` if that takes another.
    async fn take_stock(&mut self, life: &mut Life) -> bool {
        self.note_members(life);
        if self.oracle.lock().pending.is_some() || self.random.bool() {
            let began = self.oracle.lock().tick();
            if let Err(error) = life.pool.flush().await {
                self.oracle.lock().check_failure("a first flush", &error);
                return false;
            }
            self.oracle.lock().flushed(began);
        }
        self.oracle.lock().end_change(&life.pool);
        if self.random.u8(..3) > 0 {
            self.read_all(life).await;
        }
        true
    }

    /// `false` ends the process.
    async fn step(&mut self, life: &mut Life) -> bool {
        match self.random.u8(..40) {
            _ if self.oracle.lock().volumes.is_empty() => return self.create_volume(life).await,
            0..15 => self.start_calls(life),
            15..24 => return self.change_catalog(life).await,
            24..27 => self.start_job(life).await,
            27..32 => self.start_fault(),
            32..34 => self.light_fuse(),
            34 => return false,
            35 => self.compare_snapshots(life).await,
            36 => drop(self.heal(life).await),
            37 if self.random.bool() => {
                self.close(life).await;
                return false;
            }
            38 if self.is_tight => return self.fill(life).await,
            _ => life.finish_calls().await,
        }
        let pause = [0, 0, 3, 10, 30, 100][self.random.usize(..6)];
        if pause > 0 {
            sleep(millis(self.random.u64(..pause))).await;
        }
        true
    }

    pub fn note_members(&mut self, life: &Life) {
        let members = life.pool.status().members.into_iter();
        self.members = members.filter_map(|it| it.name.chars().last()).collect();
    }

    pub fn new_name(&mut self, kind: char) -> String {
        self.names += 1;
        format!("{kind}{}", self.names)
    }

    pub fn choose<T>(&mut self, all: impl IntoIterator<Item = T>) -> Option<T> {
        self.random.choice(Vec::from_iter(all))
    }

    /// Opens a volume or a snapshot, unless it is open.
    pub fn caller<'a>(&self, life: &'a mut Life, name: &str) -> &'a mut (Caller, JoinSet<()>) {
        life.callers.entry(name.into()).or_insert_with(|| {
            let caller = Caller {
                name: name.into(),
                device: rig::device(&life.pool, name).unwrap(),
                oracle: self.oracle.clone(),
            };
            (caller, JoinSet::new())
        })
    }

    pub fn start_calls(&mut self, life: &mut Life) {
        let mut names = self.oracle.lock().names();
        if self.random.u8(..5) > 0 {
            names.retain(|name| !name.contains('@'));
        }
        if let Some(name) = self.choose(names) {
            let (calls, random) = (self.random.usize(1..12), self.random.fork());
            let (caller, tasks) = self.caller(life, &name);
            tasks.spawn(caller.clone().run(calls, random));
        }
    }

    pub async fn read_all(&mut self, life: &mut Life) {
        let names = self.oracle.lock().names();
        for name in names {
            self.caller(life, &name).0.read_all().await;
        }
    }

    async fn close(&mut self, life: &mut Life) {
        life.finish_calls().await;
        life.job.shutdown().await;
        tracing::debug!("closing");
        let began = self.oracle.lock().tick();
        match life.pool.close().await {
            Ok(()) => self.oracle.lock().flushed(began),
            Err(error) => self.oracle.lock().check_failure("closing", &error),
        }
    }
}
