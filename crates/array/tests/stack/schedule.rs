//! One seed's run: clients one after another, faults at random, and then the check that all healed.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use blockfs::NewNode;
use fastrand::Rng;
use futures_util::future::join_all;
use jbod_array::{Kind, PAGE, Tuning};
use jbod_device::{ArrayError, Error};
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::arrays::{KIB, Open, Rig};
use crate::client::{Mount, SIZE, Settings, mount};
use crate::oracle::{Worker, check_clean};
use crate::rig::{OWNER, ROOT, noise};
use crate::server::{SILENCE, Server};

/// Where the volume starts on a member.
const ORIGIN: u64 = 16 * KIB;
const CLIENTS: usize = 8;
/// The most operations of each worker on one mount.
const STEPS: usize = 40;

pub struct Schedule {
    random: Rng,
    settings: Settings,
    rig: Rig,
    names: &'static str,
    /// Faults that have not passed yet, and writers that have been replaced.
    background: JoinSet<()>,
    /// Cancelled when the next client has the mirror.
    successor: CancellationToken,
}

impl Schedule {
    pub async fn new(seed: u64, settings: Settings) -> Self {
        let mut random = Rng::with_seed(seed);
        let names = if random.bool() { "ab" } else { "abc" };
        let mut rig = Rig::blank(Kind::Mirror, &vec![ORIGIN + SIZE; names.len()], seed << 8);
        rig.timeout = Duration::from_secs(3600);
        rig.tuning = Tuning {
            region: Some((4 * PAGE) << random.u8(..3)),
            window: 64 * KIB,
            chunk: (16 * KIB) << random.u8(..4),
            batch: (128 * KIB) << random.u8(..3),
            sweep: Duration::from_millis([20, 300, 5000][random.usize(..3)]),
        };
        assert_eq!(rig.create(names, false).await.unwrap(), SIZE);
        Self {
            random,
            settings,
            rig,
            names,
            background: JoinSet::new(),
            successor: CancellationToken::new(),
        }
    }

    pub async fn run(mut self) -> Result<(), String> {
        let open = self.rig.open(self.names).await;
        blockfs::mkfs(&open.device, OWNER).await.unwrap();
        let mut client = mount(open, self.settings).await.unwrap();
        let mut workers = Vec::new();
        for name in 0..self.random.u8(1..=3) {
            workers.push(Worker::new(&client.files, &name.to_string(), self.random.u64(..)).await);
        }
        client.files.sync().await.unwrap();
        // Past the reach of a flush that is left out on purpose.
        client.open.device.flush().await.unwrap();

        for _ in 0..CLIENTS {
            self.use_and_end(client, &mut workers).await;
            client = self.recover(&mut workers).await?;
        }
        self.check_the_end(client).await
    }

    /// Mostly shorter than a commit, sometimes longer than a deadline.
    fn a_while(&mut self) -> Duration {
        Duration::from_millis(match self.random.u8(..8) {
            0 => self.random.u64(..6000),
            1..4 => self.random.u64(..300),
            _ => self.random.u64(..30),
        })
    }

    /// Does something to a server now, and undoes it a while later.
    fn afflict(&mut self, server: usize, begin: fn(&Server), end: fn(&Server)) {
        let (server, length) = (self.rig.servers[server].clone(), self.a_while());
        begin(&server);
        self.background.spawn(async move {
            sleep(length).await;
            end(&server);
        });
    }

    fn cut_all_power(&mut self) {
        (0..self.names.len()).for_each(|server| self.afflict(server, Server::kill, Server::start));
    }

    fn start_fault(&mut self, open: &Open) {
        let server = self.random.usize(..self.names.len());
        match self.random.u8(..10) {
            0..4 => self.afflict(server, Server::kill, Server::start),
            4..6 => self.afflict(
                server,
                |s| s.state().cut_off += 1,
                |s| s.state().cut_off -= 1,
            ),
            6..8 => self.cut_all_power(),
            8 => {
                let mirror = Arc::clone(&open.mirror);
                open.mirror.spawn(async move {
                    _ = (mirror.scrub(false, &|_| {}, &CancellationToken::new())).await;
                });
            }
            _ => {}
        }
    }

    /// Has the workers use a mount under faults, until a moment that may be in any call.
    async fn use_and_end(&mut self, client: Mount, workers: &mut [Worker]) {
        let ending = self.random.u8(..8);
        let unmounts = ending == 0;
        let work = async {
            join_all(workers.iter_mut().map(|w| w.work(&client.files, STEPS))).await;
            if unmounts {
                client.unmount().await;
                workers.iter_mut().for_each(Worker::synced);
            }
        };
        let faults = async {
            for _ in 0..self.random.u8(..4) {
                sleep(self.a_while()).await;
                self.start_fault(&client.open);
            }
            sleep(self.a_while()).await;
            if unmounts {
                std::future::pending().await
            }
        };
        tokio::select! {
            biased;
            () = faults => {}
            () = work => {}
        }
        workers.iter_mut().for_each(|w| w.leave(&client.files));
        match ending {
            1 | 2 => self.freeze(client),
            _ => client.open.crash(),
        }
        if ending >= 4 {
            self.cut_all_power();
        }
    }

    /// Stops a client until another has taken over. It then tries to go on, and must fail.
    fn freeze(&mut self, old: Mount) {
        old.open.client.paused.store(true, Relaxed);
        let (pause, poison) = (self.a_while(), noise(self.random.u64(..), 64 * KIB));
        let replaced = self.successor.clone();
        self.background.spawn(async move {
            let write = async {
                let files = &old.files;
                let file = (files.create(ROOT, b"late", NewNode::File, 0o644, OWNER)).await?;
                files.write(file.ino, 0, poison).await?;
                files.sync().await
            };
            let wake = async {
                replaced.cancelled().await;
                sleep(pause).await;
                old.open.client.paused.store(false, Relaxed);
            };
            let (synced, ()) = tokio::join!(write, wake);
            assert!(synced.is_err(), "a writer that had been replaced synced");
            old.open.crash();
        });
    }

    /// Starts the next client as soon as the members allow, and checks all that it finds.
    async fn recover(&mut self, workers: &mut [Worker]) -> Result<Mount, String> {
        let open = loop {
            match self.rig.try_open(self.names, false, None).await {
                Ok(open) => break open,
                Err(error @ Error::Array(ArrayError::Diverged { .. })) => panic!("{error}"),
                Err(_) => sleep(Duration::from_millis(500)).await,
            }
        };
        std::mem::take(&mut self.successor).cancel();
        if self.random.u8(..3) == 0 {
            self.start_fault(&open);
        }
        check_clean(&open.device).await?;
        let client = (mount(open, self.settings).await).map_err(|error| error.to_string())?;
        for worker in workers {
            worker.resume(&client.files).await?;
        }
        Ok(client)
    }

    /// With every fault over, the mirror heals by itself and each member alone has the same bytes.
    async fn check_the_end(mut self, client: Mount) -> Result<(), String> {
        while let Some(ended) = self.background.join_next().await {
            ended.unwrap();
        }
        // A connection that has died goes unnoticed until its next probe.
        sleep(2 * SILENCE).await;
        client.open.until_healthy().await;
        if client.files.lookup(ROOT, b"late").await.is_ok() {
            return Err("a writer that had been replaced made a file".into());
        }
        client.unmount().await;
        let content = |server: &Arc<Server>| {
            server.kill();
            server.start();
            server.peek(ORIGIN..ORIGIN + SIZE)
        };
        let copies: Vec<_> = self.rig.servers.iter().map(content).collect();
        if copies.iter().any(|copy| *copy != copies[0]) {
            return Err("the members differ".into());
        }
        check_clean(&self.rig.observe(self.names, false).await.unwrap()).await
    }
}
