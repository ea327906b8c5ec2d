//! Pools in memory, and what the tests do to their volumes.

use std::io::{self, Cursor, Write};
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use bytes::Bytes;
use jbod_device::testing::MemoryDevice;
use jbod_device::{Address, Connector, Device, Extent};
use jbod_member::Role;
use jbod_pool::{
    Compression, Host, Medium, Options, Passphrase, Pool, PoolId, Redundancy, Settings, Witness,
};
use jbod_pool_host::SharedPool;
use jbod_pool_stream::{Event, Incoming, Result, Selection, Volume};

pub const MIB: u64 = 1 << 20;

#[derive(Clone)]
struct Member(Device);

impl std::fmt::Display for Member {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

#[async_trait]
impl Connector for Member {
    async fn connect(&self) -> jbod_device::Result<Device> {
        Ok(self.0.clone())
    }
}

impl Host for Member {
    fn connector(&self, _: &str, _: Role) -> jbod_device::Result<Arc<dyn Connector>> {
        Ok(Arc::new(self.clone()))
    }

    fn medium(&self, _: &str) -> Medium {
        Medium::Disk
    }

    fn recall(&self, _: PoolId) -> Option<Witness> {
        None
    }

    fn remember(&self, _: PoolId, _: Witness) -> io::Result<()> {
        Ok(())
    }
}

pub fn passphrase() -> Passphrase {
    Passphrase::new(b"open sesame".to_vec())
}

pub async fn pool_of(name: &str, size: u64) -> SharedPool {
    let cache = buffer_cache::Pool::new(
        buffer_cache::Budget::Bytes(8 * MIB),
        buffer_cache::Policy::Lru,
    );
    let mut options = Options::new(Arc::new(Member(Arc::new(MemoryDevice::new(size)))), cache);
    options.tuning.smallest_member = size;
    let settings = Settings {
        redundancy: Redundancy::default_for(1),
        compression: Compression::None,
    };
    let pool = Pool::create(name, &["memory".into()], settings, false, &options).await;
    SharedPool::alone(pool.unwrap(), None)
}

/// `tank`, which has the empty volume `v` of this size, and `spare`.
pub async fn pools(size: Option<u64>) -> (SharedPool, SharedPool) {
    let tank = pool_of("tank", 1 << 30).await;
    tank.create_volume("v", size).await.unwrap();
    (tank, pool_of("spare", 1 << 30).await)
}

fn v(pool: &SharedPool) -> Volume<'_> {
    Volume { pool, name: "v" }
}

pub fn noise(seed: u64, len: u64) -> Bytes {
    let mut bytes = vec![0; len as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.into()
}

pub async fn write(pool: &SharedPool, at: u64, data: Bytes) {
    let device = pool.open_volume("v").await.unwrap();
    device.write(Address(at), data).await.unwrap();
    device.close().await.unwrap();
}

pub async fn snapshot(pool: &SharedPool, name: &str) {
    pool.snapshot("v", name, false).await.unwrap();
}

pub async fn volumes(pool: &SharedPool) -> Vec<String> {
    pool.volumes()
        .await
        .unwrap()
        .into_iter()
        .map(|it| it.name)
        .collect()
}

pub async fn snapshots(pool: &SharedPool) -> Vec<String> {
    let all = pool.volume("v").await.unwrap().snapshots;
    all.into_iter().map(|it| it.name).collect()
}

/// Both have the same size and the same bytes. It closes them.
pub async fn assert_same(one: Device, other: Device) {
    assert_eq!(one.size(), other.size());
    for device in [&one, &other] {
        let mut rest = Extent::new(Address(0), device.size());
        while let Some(run) = device.next_data(rest).await.unwrap() {
            let (at, len) = (run.start, run.len as usize);
            assert!(
                one.read(at, len).await.unwrap() == other.read(at, len).await.unwrap(),
                "{run:?}"
            );
            rest = Extent::new(run.end(), device.size() - run.end().0);
        }
    }
    one.close().await.unwrap();
    other.close().await.unwrap();
}

/// The newest snapshot of `to`, and its present content, are those of that snapshot in `from`.
pub async fn assert_arrived(from: &SharedPool, to: &SharedPool) {
    let newest = to.volume("v").await.unwrap().snapshots.pop().unwrap();
    assert!(from.volume("v").await.unwrap().snapshots.contains(&newest));
    let original = async || from.open_snapshot("v", &newest.name).await.unwrap();
    assert_same(
        original().await,
        to.open_snapshot("v", &newest.name).await.unwrap(),
    )
    .await;
    assert_same(original().await, to.open_volume("v").await.unwrap()).await;
    assert_eq!(volumes(to).await, ["v"]);
}

#[derive(Clone, Default)]
struct Output(Arc<Mutex<Vec<u8>>>);

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub async fn send(pool: &SharedPool, snapshot: &str, since: Option<&str>) -> Vec<u8> {
    let output = Output::default();
    jbod_pool_stream::send(v(pool), snapshot, since, output.clone())
        .await
        .unwrap();
    std::mem::take(&mut *output.0.lock().unwrap())
}

pub async fn receive(pool: &SharedPool, stream: &[u8]) -> Result<()> {
    let mut incoming = Incoming::open(Cursor::new(stream.to_vec()))?;
    assert!(!incoming.is_sealed() || incoming.unlock(&passphrase()));
    incoming.receive(v(pool)).await.map(drop)
}

pub async fn backup(from: &SharedPool, to: &SharedPool, selection: Selection) -> Result<u64> {
    backup_telling(from, to, selection, &|_| ()).await
}

pub async fn backup_telling(
    from: &SharedPool,
    to: &SharedPool,
    selection: Selection,
    report: &(dyn Fn(Event<'_>) + Sync),
) -> Result<u64> {
    jbod_pool_stream::backup(v(from), v(to), selection, report).await
}
