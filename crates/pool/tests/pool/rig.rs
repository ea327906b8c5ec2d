//! Some servers, a machine that reaches them, and short ways to use a pool on them.

use std::sync::Arc;
use std::{fmt, io};

use buffer_cache::{Budget, Policy};
use bytes::Bytes;
use jbod_device::{Address, Connector, Device, Error, Result};
use jbod_member::Role;
use jbod_pool::{
    Compression, Host, Medium, Options, Passphrase, Pool, PoolId, Settings, Tuning, Witness,
};
use parking_lot::Mutex;

use crate::disk::{Disk, PAGE};
use crate::process::Process;
use crate::server::Server;
use crate::{KIB, LANES, MIB, millis};

pub const NAME: &str = "tank";
pub const LANE: u64 = 128 * KIB;

type Witnesses = Arc<Mutex<Vec<(PoolId, Witness)>>>;

/// The members are named `a`, `b` and so on, and a string of such letters is a list of them.
pub struct Rig {
    pub servers: Vec<Arc<Server>>,
    pub passphrase: Option<&'static str>,
    pub tuning: Tuning,
    pub cache_bytes: u64,
    pub degraded: bool,
    /// The one that opens the pool next, or has it open.
    pub process: Arc<Process>,
    witnesses: Witnesses,
}

struct Machine {
    servers: Vec<Arc<Server>>,
    process: Arc<Process>,
    witnesses: Witnesses,
}

impl Host for Machine {
    fn connector(&self, address: &str, role: Role) -> Result<Arc<dyn Connector>> {
        let server = self.servers.iter().find(|it| it.name == address);
        let server = server.ok_or_else(|| Error::BadAddress {
            device: address.into(),
            fault: "no such server",
        })?;
        Ok(server.connector(&self.process, role))
    }

    fn medium(&self, _: &str) -> Medium {
        Medium::Disk
    }

    fn recall(&self, pool: PoolId) -> Option<Witness> {
        let witnesses = self.witnesses.lock();
        witnesses.iter().rfind(|it| it.0 == pool).map(|it| it.1)
    }

    fn remember(&self, pool: PoolId, witness: Witness) -> io::Result<()> {
        if !self.process.is_dead() {
            self.witnesses.lock().push((pool, witness));
        }
        Ok(())
    }
}

pub fn address(member: char) -> String {
    format!("jbod://{member}")
}

pub fn addresses(members: &str) -> Vec<String> {
    members.chars().map(address).collect()
}

pub fn settings(redundancy: &str) -> Settings {
    Settings {
        redundancy: redundancy.parse().unwrap(),
        compression: Compression::Lz4,
    }
}

impl Rig {
    /// Blank members with room for so many lanes each.
    pub fn new(lanes: &[u64], seed: u64) -> Self {
        let server = |(index, (&lanes, member))| {
            let size = LANES + lanes * LANE;
            Server::new(&address(member), size, seed << 8 | index as u64)
        };
        Self {
            servers: lanes.iter().zip('a'..).enumerate().map(server).collect(),
            passphrase: None,
            tuning: Tuning {
                smallest_member: 2 * MIB,
                shortest_lane: LANE as u32,
                record_bytes: 64 << 10,
                unflushed_bytes: 256 * KIB,
                node_entries: 16,
                log_entries: 256,
                log_records: 32,
                passphrase_kib: 8,
            },
            cache_bytes: MIB,
            degraded: false,
            process: Arc::default(),
            witnesses: Arc::default(),
        }
    }

    /// So many blank members of 33 MiB.
    pub fn of(count: usize) -> Self {
        Self::new(&vec![256; count], 0)
    }

    pub fn encrypted(self) -> Self {
        Self {
            passphrase: Some("correct horse"),
            ..self
        }
    }

    pub fn server(&self, member: char) -> &Arc<Server> {
        &self.servers[member as usize - 'a' as usize]
    }

    pub fn options(&self) -> Options {
        let machine = Machine {
            servers: self.servers.clone(),
            process: self.process.clone(),
            witnesses: self.witnesses.clone(),
        };
        let cache = buffer_cache::Pool::new(Budget::Bytes(self.cache_bytes), Policy::default());
        let mut options = Options::new(Arc::new(machine), cache);
        options.passphrase = self.passphrase.map(|text| Passphrase::new(text.into()));
        options.tuning = self.tuning.clone();
        options.degraded = self.degraded;
        options
    }

    pub async fn try_create(&self, members: &str, settings: Settings, force: bool) -> Result<Pool> {
        Pool::create(NAME, &addresses(members), settings, force, &self.options()).await
    }

    pub async fn create(&self, members: &str, redundancy: &str) -> Pool {
        let created = self.try_create(members, settings(redundancy), false);
        created.await.unwrap()
    }

    pub async fn open(&self, members: &str) -> Result<Pool> {
        Pool::open(NAME, None, &addresses(members), &self.options()).await
    }

    /// Kills the process, and starts another.
    pub fn crash(&mut self) {
        std::mem::take(&mut self.process).kill();
    }

    /// The same, and every server loses power too.
    pub fn cut_power(&mut self) {
        self.crash();
        self.servers.iter().for_each(|server| server.cut_power());
    }

    /// Goes on from a machine that has never seen the pool.
    pub fn change_machine(&mut self) {
        self.witnesses = Arc::default();
    }

    pub fn disks(&self) -> Vec<Disk> {
        let disk = |server: &Arc<Server>| server.state().disk.clone();
        self.servers.iter().map(disk).collect()
    }

    /// Whether the members hold what they held.
    pub fn is_as(&self, before: &[Disk]) -> bool {
        let now = self.disks();
        now.iter()
            .map(Disk::pages)
            .eq(before.iter().map(Disk::pages))
    }

    /// The numbers of the pages that a member holds in its lanes.
    pub fn lane_pages(&self, member: char) -> Vec<u64> {
        let state = self.server(member).state();
        let pages = state.disk.pages().range(LANES / PAGE..);
        pages.map(|(&page, _)| page).collect()
    }
}

/// Bytes that do not compress, and differ with the seed.
pub fn noise(seed: u64, len: u64) -> Bytes {
    let mut bytes = vec![0; len as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.into()
}

/// Writes at the start of a volume, which is made if it is missing, and flushes.
pub async fn store(pool: &Pool, volume: &str, data: &Bytes) {
    if pool.volume(volume).is_err() {
        pool.create_volume(volume, None).await.unwrap();
    }
    let device = pool.open_volume(volume).unwrap();
    device.write(Address(0), data.clone()).await.unwrap();
    device.close().await.unwrap();
}

/// Opens `NAME` or `NAME@SNAPSHOT`.
pub fn device(pool: &Pool, name: &str) -> Result<Device> {
    match name.split_once('@') {
        Some((volume, snapshot)) => pool.open_snapshot(volume, snapshot),
        None => pool.open_volume(name),
    }
}

pub async fn assert_starts_with(pool: &Pool, name: &str, data: &Bytes) {
    let device = device(pool, name).unwrap();
    let read = device.read(Address(0), data.len()).await.unwrap();
    assert!(read == data, "{name} has other bytes");
}

/// Waits until every member is back and all data has its parity, and then recounts all room.
pub async fn assert_heals(pool: &Pool) {
    for _ in 0..100 {
        if pool.wait_idle().await.is_ok() && pool.status().is_healthy() {
            return assert_eq!(pool.check().await.unwrap(), [""; 0]);
        }
        tokio::time::sleep(millis(1000)).await;
    }
    panic!("it does not heal: {:#?}", pool.status());
}

/// Requires a failure whose message has all of `words`.
#[track_caller]
pub fn assert_refused<T>(outcome: Result<T, impl fmt::Display>, words: &[&str]) {
    let Err(error) = outcome else {
        panic!("not refused, with {words:?}");
    };
    let message = error.to_string();
    let has_all = words.iter().all(|word| message.contains(word));
    assert!(has_all, "{message:?} lacks one of {words:?}");
}
