//! Random schedules of concurrent I/O and faults, checked against the oracle.
//!
//! `JBOD_MIRROR_SCHEDULES` sets how many run, and `JBOD_MIRROR_SEED` the first one's seed.
//! `RUST_LOG=trace` tells what happens in them.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use fastrand::Rng;
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::oracle::Oracle;
use super::rig::{KIB, Open, Rig};
use super::server::{SILENCE, Server};
use crate::array::label::Label;
use crate::array::{ArrayError, Kind, MemberState, PAGE, Status, Tuning};
use crate::{Address, Device, Error, Extent};

const SECTOR: usize = 512;
const SECTORS: usize = 128;
const SIZE: u64 = (SECTOR * SECTORS) as u64;
const ORIGIN: u64 = 16 * KIB;
const STEPS: usize = 100;
/// What a writer that has been replaced tries to write.
const POISON: u32 = u32::MAX;

/// What the calls in flight share with the schedule.
struct Judge {
    oracle: Mutex<Oracle>,
    /// Disks fill up and rot in this schedule, so calls may fail. In the others, none may.
    harsh: bool,
    must_reopen: AtomicBool,
}

struct Schedule {
    random: Rng,
    rig: Rig,
    judge: Arc<Judge>,
    open: Open,
    calls: JoinSet<()>,
    faults: JoinSet<()>,
    next_value: u32,
    /// The blank server that can still be taken in.
    spare: Option<char>,
}

fn content(value: u32, sectors: usize) -> Bytes {
    value.to_le_bytes().repeat(sectors * SECTOR / 4).into()
}

fn extent(sectors: &Range<usize>) -> Extent {
    let start = Address((sectors.start * SECTOR) as u64);
    Extent::new(start, (sectors.len() * SECTOR) as u64)
}

fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

impl Judge {
    fn failed(&self, began: u64, error: &Error) {
        if self.oracle.lock().is_current(began) {
            assert!(self.harsh, "a call failed: {error}");
            if !matches!(error, Error::NoSpace { .. } | Error::Damaged { .. }) {
                self.must_reopen.store(true, Relaxed);
            }
        }
    }

    /// Writes, or discards if the value is zero. The caller gives up after `patience`.
    fn write(
        self: Arc<Self>,
        device: Device,
        sectors: Range<usize>,
        value: u32,
        patience: Duration,
    ) -> impl Future<Output = ()> {
        let began = self.oracle.lock().begin_write(sectors.clone(), value);
        async move {
            let extent = extent(&sectors);
            let call = match value {
                0 => device.discard(extent),
                _ => device.write(extent.start, content(value, sectors.len())),
            };
            let result = timeout(patience, call).await;
            (self.oracle.lock()).end_write(sectors, began, matches!(result, Ok(Ok(()))));
            if let Ok(Err(error)) = result {
                self.failed(began, &error);
            }
        }
    }

    fn read(self: Arc<Self>, device: Device, sectors: Range<usize>) -> impl Future<Output = ()> {
        let began = self.oracle.lock().now();
        async move {
            let extent = extent(&sectors);
            let bytes = match device.read(extent.start, extent.len as usize).await {
                Ok(bytes) => bytes,
                Err(error) => return self.failed(began, &error),
            };
            let mut oracle = self.oracle.lock();
            for (sector, bytes) in sectors.zip(bytes.chunks(SECTOR)) {
                let value = u32::from_le_bytes(bytes[..4].try_into().unwrap());
                assert_eq!(bytes, content(value, 1));
                if oracle.is_current(began) {
                    oracle.check_read(sector, began, value);
                }
            }
        }
    }

    fn flush(self: Arc<Self>, device: Device) -> impl Future<Output = ()> {
        let began = self.oracle.lock().now();
        async move {
            match device.flush().await {
                Ok(()) => self.oracle.lock().flushed(began),
                Err(error) => {
                    self.failed(began, &error);
                    self.must_reopen.fetch_or(self.harsh, Relaxed);
                }
            }
        }
    }
}

/// The newest label that a server's disk holds, whether or not the server is up.
fn label_on(server: &Server) -> Option<Label> {
    let copy = |at| Label::decode(&server.peek(at..at + ORIGIN / 2)).ok();
    let copies = [0, ORIGIN / 2].into_iter().filter_map(copy);
    copies.max_by_key(|label| label.events)
}

impl Schedule {
    async fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let mut rig = Rig::blank(Kind::Mirror, &[ORIGIN + SIZE; 4], seed << 8);
        rig.timeout = Duration::from_secs(3600);
        rig.tuning = Tuning {
            region: Some(PAGE << random.u8(..2)),
            window: 8 * KIB,
            chunk: PAGE << random.u8(..4),
            batch: (64 * KIB) << random.u8(..3),
            sweep: millis([20, 300, 5000][random.usize(..3)]),
        };
        let names = if random.bool() { "ab" } else { "abc" };
        assert_eq!(rig.create(names, false).await.unwrap(), SIZE);
        let judge = Judge {
            oracle: Mutex::new(Oracle::new(SECTORS)),
            harsh: random.u8(..4) == 0,
            must_reopen: false.into(),
        };
        Self {
            random,
            open: rig.open(names).await,
            rig,
            judge: Arc::new(judge),
            calls: JoinSet::new(),
            faults: JoinSet::new(),
            next_value: 1,
            spare: Some('d'),
        }
    }

    /// Mostly shorter than a round of labels, sometimes longer than a deadline.
    fn a_while(&mut self, long_in: u8) -> Duration {
        millis(match self.random.u8(..long_in) {
            0 => self.random.u64(..6000),
            1 | 2 => self.random.u64(..300),
            _ => self.random.u64(..12),
        })
    }

    fn start_call(&mut self) {
        let (judge, device) = (self.judge.clone(), self.open.device.clone());
        let unit = if self.random.bool() { 8 } else { 1 };
        let start = self.random.usize(..SECTORS / unit) * unit;
        let sectors = start..SECTORS.min(start + self.random.usize(1..=24 / unit) * unit);
        self.next_value += 1;
        let (value, never) = (self.next_value, Duration::MAX);
        match self.random.u8(..20) {
            0..7 => self.calls.spawn(judge.write(device, sectors, value, never)),
            7 => self.calls.spawn(judge.write(device, sectors, 0, never)),
            8 => (self.calls).spawn(judge.write(
                device,
                sectors,
                value,
                millis(self.random.u64(..4)),
            )),
            9..13 => self.calls.spawn(judge.flush(device)),
            13 => self.calls.spawn(judge.read(device, 0..SECTORS)),
            _ => self.calls.spawn(judge.read(device, sectors)),
        };
    }

    /// Does something to a server in a moment, and undoes it a while later.
    fn afflict(&mut self, server: usize, begin: fn(&Server), end: fn(&Server)) {
        let (delay, length) = (millis(self.random.u64(..10)), self.a_while(5));
        let server = self.rig.servers[server].clone();
        self.faults.spawn(async move {
            sleep(delay).await;
            begin(&server);
            sleep(length).await;
            end(&server);
        });
    }

    async fn start_fault(&mut self) {
        let count = self.members().len();
        let victim = self.members().as_bytes()[self.random.usize(..count)];
        let server = usize::from(victim - b'a');
        let fault = self.random.u8(..20);
        tracing::trace!(fault, victim = %char::from(victim));
        match fault {
            0..6 => self.afflict(server, Server::kill, Server::start),
            6..8 => self.afflict(
                server,
                |s| s.state().cut_off += 1,
                |s| s.state().cut_off -= 1,
            ),
            8 => (0..4).for_each(|server| self.afflict(server, Server::kill, Server::start)),
            9..12 => self.crash_and_reopen().await,
            12 => self.crash_and_start_degraded(server).await,
            13 => self.pause_and_replace().await,
            14 => self.close_and_reopen().await,
            15 => {
                let mirror = self.open.mirror.clone();
                self.calls.spawn(async move {
                    let _ = mirror
                        .scrub(false, &|_| {}, &CancellationToken::new())
                        .await;
                });
            }
            16 => {
                if let Some(new) = self.spare.take() {
                    let (rig, open) = (self.rig.clone(), self.open.clone());
                    (self.calls).spawn(async move {
                        let _ = rig.replace(&open, victim.into(), new, false).await;
                    });
                }
            }
            17 if self.judge.harsh => {
                let page = self.random.u64(ORIGIN / PAGE..(ORIGIN + SIZE) / PAGE);
                self.rig.servers[server].state().damaged.insert(page);
            }
            _ if self.judge.harsh => self.afflict(
                server,
                |s| s.state().full_from = Some(ORIGIN),
                |s| s.state().full_from = None,
            ),
            _ => {}
        }
    }

    /// The names that an operator who can see all the labels would give.
    fn members(&self) -> String {
        let labels: Vec<_> = self.rig.servers.iter().map(|s| label_on(s)).collect();
        let newest = labels.iter().flatten().max_by_key(|l| l.events).unwrap();
        let is_member = |own: &Option<Label>| {
            own.as_ref()
                .is_some_and(|own| newest.entry(own.owner).is_some())
        };
        let members = ('a'..).zip(&labels).filter(|(_, own)| is_member(own));
        members.map(|(name, _)| name).collect()
    }

    async fn reopen(&mut self, degraded: bool) {
        self.judge.oracle.lock().take_over();
        for _ in 0..1000 {
            let mut names: Vec<_> = self.members().chars().collect();
            self.random.shuffle(&mut names);
            let names = String::from_iter(names);
            match self.rig.try_open(&names, degraded, None).await {
                Ok(open) => {
                    self.judge.must_reopen.store(false, Relaxed);
                    return self.open = open;
                }
                Err(error @ Error::Array(ArrayError::Diverged { .. })) => panic!("{error}"),
                Err(_) => sleep(millis(500)).await,
            }
        }
        panic!(
            "it never opens: {:#?}",
            self.rig
                .survey(&self.members(), degraded)
                .await
                .unwrap()
                .status()
        );
    }

    fn crash(&mut self) {
        self.open.clone().crash();
        self.judge.oracle.lock().take_over();
        self.calls.abort_all();
    }

    async fn crash_and_reopen(&mut self) {
        self.crash();
        for server in 0..4 {
            if self.random.u8(..3) == 0 {
                self.afflict(server, Server::kill, Server::start);
            }
        }
        self.reopen(false).await;
    }

    /// Says --degraded only when it is true that the missing member has nothing newer.
    async fn crash_and_start_degraded(&mut self, missing: usize) {
        self.crash();
        while self.faults.join_next().await.is_some() {}
        self.rig.servers[missing].kill();
        sleep(millis(100)).await;
        let servers = self
            .members()
            .into_bytes()
            .into_iter()
            .map(|name| usize::from(name - b'a'));
        let labels: Vec<_> = servers
            .map(|at| (at, label_on(&self.rig.servers[at]).unwrap()))
            .collect();
        let is_current = |own: &Label| {
            let mut all = labels.iter();
            all.all(|(_, label)| {
                label
                    .entry(own.owner)
                    .is_some_and(|entry| entry.is_current())
            })
        };
        let is_safe = labels
            .iter()
            .any(|(at, own)| *at != missing && is_current(own));
        if is_safe {
            self.reopen(true).await;
            let (server, away) = (self.rig.servers[missing].clone(), self.a_while(4));
            self.faults.spawn(async move {
                sleep(away).await;
                server.start();
            });
        } else {
            self.rig.servers[missing].start();
            self.reopen(false).await;
        }
    }

    async fn pause_and_replace(&mut self) {
        let old = self.open.clone();
        old.client.paused.store(true, Relaxed);
        self.reopen(false).await;
        let (pause, at) = (self.a_while(4), self.random.usize(..SECTORS));
        self.calls.spawn(async move {
            let poison = old
                .device
                .write(extent(&(at..at)).start, content(POISON, 1));
            let wake = async {
                sleep(pause).await;
                old.client.paused.store(false, Relaxed);
            };
            let (written, ()) = tokio::join!(poison, wake);
            assert!(written.is_err(), "a writer that had been replaced wrote");
            old.crash();
        });
    }

    async fn close_and_reopen(&mut self) {
        self.finish_calls().await;
        let began = self.judge.oracle.lock().now();
        match self.open.device.close().await {
            Ok(()) => self.judge.oracle.lock().flushed(began),
            Err(error) => self.judge.failed(began, &error),
        }
        self.crash();
        self.reopen(false).await;
    }

    async fn finish_calls(&mut self) {
        while let Some(ended) = self.calls.join_next().await {
            assert!(!ended.is_err_and(|error| error.is_panic()));
        }
    }

    async fn run(mut self) {
        let faults_in_100 = self.random.u8(5..35);
        for _ in 0..STEPS {
            while let Some(ended) = self.calls.try_join_next() {
                assert!(!ended.is_err_and(|error| error.is_panic()));
            }
            if self.judge.must_reopen.load(Relaxed) {
                self.crash_and_reopen().await;
            } else if self.random.u8(..100) < faults_in_100 {
                self.start_fault().await;
            } else if self.calls.len() < 8 {
                self.start_call();
            }
            sleep(self.a_while(40)).await;
        }
        while self.faults.join_next().await.is_some() {}
        self.finish_calls().await;
        if self.judge.must_reopen.load(Relaxed) {
            self.crash_and_reopen().await;
        }
        self.check_the_end().await;
    }

    /// With every fault over, the mirror heals by itself and each member alone has the same bytes.
    async fn check_the_end(mut self) {
        while self.faults.join_next().await.is_some() {}
        for page in 0..(SIZE / PAGE) as usize {
            let sectors = page * 8..page * 8 + 8;
            let is_rotten =
                |s: &Arc<Server>| s.state().damaged.contains(&(ORIGIN / PAGE + page as u64));
            if self.rig.servers.iter().any(is_rotten) {
                let (judge, device) = (self.judge.clone(), self.open.device.clone());
                judge.clone().read(device.clone(), sectors.clone()).await;
                judge.write(device, sectors, 1, Duration::MAX).await;
            }
        }
        // A replacement that a crash has undone leaves the old member unnamed, as the log then says.
        let name = self.open.mirror.status().name;
        let (_, named) = name.split_once(':').unwrap();
        let is_misnamed = self.members().chars().any(|member| !named.contains(member));
        if is_misnamed || self.judge.must_reopen.load(Relaxed) {
            self.crash_and_reopen().await;
            return Box::pin(self.check_the_end()).await;
        }
        // A connection that has died goes unnoticed until its next probe.
        sleep(2 * SILENCE).await;
        // A replacement whose first label was lost is listed, but has nothing to be found by.
        let has_healed = |status: &Status| {
            let members = self.members();
            let mut named = status.members.iter().filter(|m| members.contains(&m.name));
            status.resync.is_none() && named.all(|m| m.state == MemberState::Current)
        };
        let status = self.open.until(has_healed).await;
        let (judge, device) = (self.judge.clone(), self.open.device.clone());
        judge.read(device, 0..SECTORS).await;
        let Ok(truth) = self.open.read(0, SIZE).await else {
            panic!("the end cannot be read");
        };
        self.open.device.close().await.unwrap();
        for name in self.members().chars() {
            let server = self.rig.server(name);
            server.kill();
            assert!(
                server.peek(ORIGIN..ORIGIN + SIZE) == truth,
                "{name} differs: {status:#?}"
            );
        }
    }
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect(name))
}

#[test]
fn no_schedule_loses_a_flushed_write_or_reads_a_stale_one() {
    if let Ok(filter) = tracing_subscriber::EnvFilter::try_from_default_env() {
        let logs = tracing_subscriber::fmt().with_env_filter(filter);
        let _ = logs.with_test_writer().without_time().try_init();
    }
    let first = setting("JBOD_MIRROR_SEED", 0);
    run_schedules(first..first + setting("JBOD_MIRROR_SCHEDULES", 100));
}

#[test]
fn a_replacement_whose_label_reached_only_the_new_member_is_undone() {
    run_schedules(8995..8996);
}

#[test]
fn a_replaced_writer_cannot_come_back_through_a_member_that_it_started_without() {
    run_schedules(9609..9610);
}

fn run_schedules(seeds: Range<u64>) {
    for seed in seeds {
        let run = || {
            fastrand::seed(seed);
            let mut runtime = tokio::runtime::Builder::new_current_thread();
            let runtime = runtime.enable_time().start_paused(true).build().unwrap();
            runtime.block_on(async {
                let schedule = async { Schedule::new(seed).await.run().await };
                timeout(Duration::from_secs(3000), schedule)
                    .await
                    .expect("it hangs");
            });
        };
        assert!(
            std::panic::catch_unwind(run).is_ok(),
            "repeat with JBOD_MIRROR_SEED={seed} JBOD_MIRROR_SCHEDULES=1"
        );
    }
}
