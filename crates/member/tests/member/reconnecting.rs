//! `Reconnecting` over a simulated server that loses power, on a paused clock.

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use async_trait::async_trait;
use bytes::Bytes;
use fastrand::Rng;
use futures_util::future::join_all;
use jbod_device::testing::MemoryDevice;
use jbod_device::{Address, BlockDevice, Connector, Device, Error, Extent, Result, Stage};
use jbod_member::Reconnecting;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

const TIMEOUT: Duration = Duration::from_secs(30);

struct Host {
    disk: Arc<MemoryDevice>,
    connection: u64,
    random: Rng,
    refusal: Option<Error>,
    lose_next_flush: bool,
    unflushed: usize,
    most_unflushed: usize,
}

/// A connector, or with the number of its connection, a device.
#[derive(Clone)]
struct Simulated(Arc<Mutex<Host>>, u64);

fn gone() -> Error {
    Error::Disconnected {
        device: "simulated".into(),
        cause: Arc::new(io::Error::other("gone")),
    }
}

impl Simulated {
    async fn open(seed: u64) -> (Self, Reconnecting) {
        let host = Host {
            disk: Arc::new(MemoryDevice::new(1 << 20)),
            connection: 0,
            random: Rng::with_seed(seed),
            refusal: None,
            lose_next_flush: false,
            unflushed: 0,
            most_unflushed: 0,
        };
        let server = Self(Arc::new(Mutex::new(host)), 0);
        (
            server.clone(),
            Reconnecting::open(Arc::new(server), TIMEOUT).await.unwrap(),
        )
    }

    fn cut_power(&self, refusal: Option<Error>) {
        let host = &mut *self.0.lock();
        host.disk = Arc::new(host.disk.after_power_cut(host.random.u64(..)));
        (host.connection, host.refusal) = (host.connection + 1, refusal);
    }

    /// Takes a moment to reach the disk, or to come back from it.
    async fn travel(&self) -> Result<Arc<MemoryDevice>> {
        let delay = self.0.lock().random.u64(..3);
        sleep(Duration::from_millis(delay)).await;
        let host = self.0.lock();
        if host.connection == self.1 {
            Ok(host.disk.clone())
        } else {
            Err(gone())
        }
    }

    async fn stored(&self, len: usize) -> Bytes {
        self.cut_power(None);
        let disk = self.0.lock().disk.clone();
        disk.read(Address(0), len).await.unwrap()
    }
}

#[async_trait]
impl Connector for Simulated {
    async fn connect(&self) -> Result<Device> {
        let mut host = self.0.lock();
        host.refusal.clone().map_or(Ok(()), Err)?;
        host.connection += 1;
        Ok(Arc::new(Self(self.0.clone(), host.connection)))
    }
}

#[async_trait]
impl BlockDevice for Simulated {
    fn size(&self) -> u64 {
        1 << 20
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        self.travel().await?.read(at, len).await
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        self.0.lock().unflushed += data.len();
        self.travel().await?.write(at, data).await?;
        // The reply may arrive although the server has since died.
        let _ = self.travel().await;
        Ok(())
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        self.travel().await?.discard(extent).await
    }

    async fn flush(&self) -> Result<()> {
        let (disk, covered) = (self.travel().await?, self.0.lock().unflushed);
        if std::mem::take(&mut self.0.lock().lose_next_flush) {
            self.0.lock().disk = Arc::new(MemoryDevice::new(1 << 20));
            return Err(Error::NoSpace {
                device: self.to_string(),
            });
        }
        disk.flush().await?;
        sleep(Duration::from_millis(covered as u64 >> 16)).await;
        let mut host = self.0.lock();
        host.most_unflushed = host.most_unflushed.max(host.unflushed);
        host.unflushed = host.unflushed.saturating_sub(covered);
        Ok(())
    }

    async fn write_in_stages(&self, stages: &[Stage]) -> Result<bool> {
        let disk = self.travel().await?;
        for stage in stages {
            for (at, data) in stage {
                disk.write(*at, data.clone()).await?;
            }
            disk.flush().await?;
        }
        self.travel().await.map(|_| true)
    }

    async fn close(&self) -> Result<()> {
        self.flush().await
    }
}

impl fmt::Display for Simulated {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("simulated")
    }
}

const LANE: usize = 2000;

/// Works on one lane of the device, checks every read, and returns what the lane must hold.
async fn work(device: &Reconnecting, lane: usize, mut random: Rng) -> Vec<u8> {
    let mut model = vec![0; LANE];
    for _ in 0..40 {
        let start = random.usize(..LANE);
        let (at, part) = (
            Address((lane * LANE + start) as u64),
            &mut model[start..random.usize(start..=LANE)],
        );
        match random.u8(..10) {
            0..5 => {
                part.fill(random.u8(..));
                device.write(at, part.to_vec().into()).await.unwrap();
            }
            5 => {
                part.fill(0);
                device
                    .discard(Extent::new(at, part.len() as u64))
                    .await
                    .unwrap();
            }
            6 => device.flush().await.unwrap(),
            7 => {
                part.fill(random.u8(..));
                let stages = [vec![], vec![(at, part.to_vec().into())]];
                if !device.write_in_stages(&stages).await.unwrap() {
                    device.write(at, part.to_vec().into()).await.unwrap();
                }
            }
            _ => assert!(device.read(at, part.len()).await.unwrap() == *part),
        }
    }
    model
}

#[tokio::test(start_paused = true)]
async fn power_cuts_at_any_moment_cost_no_write_and_give_no_error() {
    for seed in 0..std::env::var("JBOD_CRASH_SEEDS").map_or(40, |seeds| seeds.parse().unwrap()) {
        let ((server, device), mut random) = (Simulated::open(seed).await, Rng::with_seed(seed));
        let lanes = join_all(
            (0..3)
                .map(|lane| work(&device, lane, random.fork()))
                .collect::<Vec<_>>(),
        );
        let cuts = async {
            for _ in 0..10 {
                sleep(Duration::from_millis(random.u64(..40))).await;
                server.cut_power(None);
            }
        };
        let (lanes, ()) = tokio::join!(lanes, cuts);
        device.close().await.unwrap();
        assert!(
            server.stored(3 * LANE).await == lanes.concat(),
            "seed {seed}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn past_the_timeout_calls_fail_at_once_and_a_late_server_still_gets_every_write() {
    let (server, device) = Simulated::open(0).await;
    device.write(Address(0), "kept".into()).await.unwrap();
    server.cut_power(Some(gone()));
    let start = Instant::now();
    for _ in 0..3 {
        assert!(matches!(
            device.flush().await,
            Err(Error::Disconnected { .. })
        ));
        assert_eq!(start.elapsed().as_secs(), TIMEOUT.as_secs());
    }
    server.0.lock().disk = Arc::new(MemoryDevice::new(1 << 20));
    server.cut_power(None);
    sleep(Duration::from_secs(1)).await;
    device.flush().await.unwrap();
    assert_eq!(server.stored(4).await, "kept");
}

#[tokio::test(start_paused = true)]
async fn a_flush_after_a_failed_one_succeeds_only_with_the_writes_made_again() {
    let (server, device) = Simulated::open(0).await;
    device.write(Address(0), "kept".into()).await.unwrap();
    server.0.lock().lose_next_flush = true;
    assert!(device.flush().await.is_err());
    while device.flush().await.is_err() {
        sleep(Duration::from_millis(10)).await;
    }
    assert_eq!(server.stored(4).await, "kept");
}

#[tokio::test(start_paused = true)]
async fn a_fenced_device_says_so_at_once_and_for_ever() {
    let (server, device) = Simulated::open(0).await;
    server.cut_power(Some(Error::Fenced {
        device: "simulated".into(),
    }));
    let start = Instant::now();
    assert!(matches!(
        device.write(Address(0), "x".into()).await,
        Err(Error::Fenced { .. })
    ));
    assert!(start.elapsed() < Duration::from_secs(1));
    server.cut_power(None);
    sleep(TIMEOUT).await;
    assert!(matches!(device.close().await, Err(Error::Fenced { .. })));
}

#[tokio::test(start_paused = true)]
async fn a_writer_that_never_flushes_is_held_to_a_bound() {
    let ((server, device), data) = (Simulated::open(0).await, Bytes::from(vec![1; 1 << 20]));
    for _ in 0..120 {
        device.write(Address(0), data.clone()).await.unwrap();
    }
    device.close().await.unwrap();
    assert!((16 << 20..=49 << 20).contains(&server.0.lock().most_unflushed));
}

#[tokio::test(start_paused = true)]
async fn a_replay_needs_no_space_for_what_has_since_been_discarded() {
    let (server, device) = Simulated::open(0).await;
    device
        .write(Address(0), vec![1; 9000].into())
        .await
        .unwrap();
    for start in [4000, 0] {
        device
            .discard(Extent::new(Address(start), 5000))
            .await
            .unwrap();
    }
    device.write(Address(2), "kept".into()).await.unwrap();
    server.0.lock().unflushed = 0;
    server.cut_power(None);
    assert_eq!(device.read(Address(0), 7).await.unwrap(), "\0\0kept\0");
    assert_eq!(server.0.lock().unflushed, 4);
}

#[tokio::test(start_paused = true)]
async fn stages_are_declined_while_a_replay_could_undo_what_the_last_one_relies_on() {
    let (server, device) = Simulated::open(0).await;
    let record = || vec![(Address(9), Bytes::from("r"))];
    let stages = |first: &'static str| [vec![(Address(1), first.into())], record()];
    device.write(Address(0), "aaaa".into()).await.unwrap();
    assert!(!device.write_in_stages(&stages("ab")).await.unwrap());
    device.write(Address(2), "b".into()).await.unwrap();
    assert!(!device.write_in_stages(&stages("")).await.unwrap());
    device.flush().await.unwrap();

    device.write(Address(2), "cc".into()).await.unwrap();
    assert!(device.write_in_stages(&stages("dccd")).await.unwrap());
    assert!(device.write_in_stages(&stages("eee")).await.unwrap());
    server.cut_power(None);
    device.flush().await.unwrap();
    assert_eq!(server.stored(10).await, "aeeed\0\0\0\0r");
}
