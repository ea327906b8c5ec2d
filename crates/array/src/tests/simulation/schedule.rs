//! One seed's run: calls and faults at random, and then the check that the mirror has healed.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fastrand::Rng;
use jbod_device::testing::MemoryDevice;
use jbod_device::{ArrayError, Error};
use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::checker::{Checker, SECTOR};
use super::oracle::Oracle;
use crate::label::Label;
use crate::tests::rig::{KIB, Open, Rig};
use crate::tests::server::{SILENCE, Server};
use crate::{Kind, MemberState, PAGE, Status, Tuning};

pub const SECTORS: usize = 128;
pub const SIZE: u64 = (SECTOR * SECTORS) as u64;
/// What the mirror may grow to. Calls stay within its first size.
pub const MAX_SIZE: u64 = 128 << 20;
pub const ORIGIN: u64 = 16 * KIB;
const STEPS: usize = 100;

pub struct Schedule {
    pub random: Rng,
    pub rig: Rig,
    pub checker: Arc<Checker>,
    pub open: Open,
    pub calls: JoinSet<()>,
    pub faults: JoinSet<()>,
    next_value: u32,
    /// The blank server that can still be taken in.
    pub spare: Option<char>,
}

pub fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// The newest label that a server's disk holds, whether or not the server is up.
pub fn label_on(server: &Server) -> Option<Label> {
    let copy = |at| Label::decode(&server.peek(at..at + ORIGIN / 2)).ok();
    let copies = [0, ORIGIN / 2].into_iter().filter_map(copy);
    copies.max_by_key(|label| label.events)
}

impl Schedule {
    pub async fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let mut rig = Rig::blank(Kind::Mirror, &[ORIGIN + SIZE; 4], seed << 8);
        rig.servers[3].state().disk = MemoryDevice::new(ORIGIN + MAX_SIZE);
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
        let checker = Checker {
            oracle: Mutex::new(Oracle::new(SECTORS)),
            harsh: random.u8(..4) == 0,
            must_reopen: false.into(),
        };
        Self {
            random,
            open: rig.open(names).await,
            rig,
            checker: Arc::new(checker),
            calls: JoinSet::new(),
            faults: JoinSet::new(),
            next_value: 1,
            spare: Some('d'),
        }
    }

    /// Mostly shorter than a round of labels, sometimes longer than a deadline.
    pub fn a_while(&mut self, long_in: u8) -> Duration {
        millis(match self.random.u8(..long_in) {
            0 => self.random.u64(..6000),
            1 | 2 => self.random.u64(..300),
            _ => self.random.u64(..12),
        })
    }

    fn start_call(&mut self) {
        let (checker, device) = (self.checker.clone(), self.open.device.clone());
        let unit = if self.random.bool() { 8 } else { 1 };
        let start = self.random.usize(..SECTORS / unit) * unit;
        let sectors = start..SECTORS.min(start + self.random.usize(1..=24 / unit) * unit);
        self.next_value += 1;
        let (value, never) = (self.next_value, Duration::MAX);
        match self.random.u8(..20) {
            0..7 => self
                .calls
                .spawn(checker.write(device, sectors, value, never)),
            7 => self.calls.spawn(checker.write(device, sectors, 0, never)),
            8 => (self.calls).spawn(checker.write(
                device,
                sectors,
                value,
                millis(self.random.u64(..4)),
            )),
            9..13 => self.calls.spawn(checker.flush(device)),
            13 => self.calls.spawn(checker.read(device, 0..SECTORS)),
            _ => self.calls.spawn(checker.read(device, sectors)),
        };
    }

    /// The names that an operator who can see all the labels would give.
    pub fn members(&self) -> String {
        let labels: Vec<_> = self.rig.servers.iter().map(|s| label_on(s)).collect();
        let newest = labels.iter().flatten().max_by_key(|l| l.events).unwrap();
        let is_member = |own: &Option<Label>| {
            own.as_ref()
                .is_some_and(|own| newest.entry(own.owner).is_some())
        };
        let members = ('a'..).zip(&labels).filter(|(_, own)| is_member(own));
        members.map(|(name, _)| name).collect()
    }

    pub async fn reopen(&mut self, degraded: bool) {
        self.checker.oracle.lock().take_over();
        for _ in 0..1000 {
            let mut names: Vec<_> = self.members().chars().collect();
            self.random.shuffle(&mut names);
            let names = String::from_iter(names);
            match self.rig.try_open(&names, degraded, None).await {
                Ok(open) => {
                    self.checker.must_reopen.store(false, Relaxed);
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

    pub async fn finish_calls(&mut self) {
        while let Some(ended) = self.calls.join_next().await {
            assert!(!ended.is_err_and(|error| error.is_panic()));
        }
    }

    pub async fn run(mut self) {
        let faults_in_100 = self.random.u8(5..35);
        for _ in 0..STEPS {
            while let Some(ended) = self.calls.try_join_next() {
                assert!(!ended.is_err_and(|error| error.is_panic()));
            }
            if self.checker.must_reopen.load(Relaxed) {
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
        if self.checker.must_reopen.load(Relaxed) {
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
                let (checker, device) = (self.checker.clone(), self.open.device.clone());
                checker.clone().read(device.clone(), sectors.clone()).await;
                checker.write(device, sectors, 1, Duration::MAX).await;
            }
        }
        // A replacement that a crash has undone leaves the old member unnamed, as the log then says.
        let name = self.open.mirror.to_string();
        let (_, named) = name.split_once(':').unwrap();
        let is_misnamed = self.members().chars().any(|member| !named.contains(member));
        if is_misnamed || self.checker.must_reopen.load(Relaxed) {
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
        let (checker, device) = (self.checker.clone(), self.open.device.clone());
        checker.read(device, 0..SECTORS).await;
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
