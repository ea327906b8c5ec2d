//! What a schedule does to the servers, to the network and to the writer.

use std::sync::atomic::Ordering::Relaxed;

use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::checker::{content, extent};
use super::schedule::{MAX_SIZE, ORIGIN, SECTORS, SIZE, Schedule, label_on, millis};
use crate::PAGE;
use crate::label::Label;
use crate::tests::server::Server;

/// What a writer that has been replaced tries to write.
const POISON: u32 = u32::MAX;

impl Schedule {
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

    pub async fn start_fault(&mut self) {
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
                    let replaces = self.random.bool();
                    (self.calls).spawn(async move {
                        let taking_in = async {
                            match replaces {
                                true => rig.replace(&open, victim.into(), new, false).await,
                                false => rig.add(&open, new, false).await,
                            }
                        };
                        // For one that has lost its first label, it would wait the rig's whole hour.
                        let _ = timeout(millis(600_000), taking_in).await;
                    });
                }
            }
            19 if count > 2 && self.random.u8(..3) == 0 => {
                let mirror = self.open.mirror.clone();
                self.calls.spawn(async move {
                    let _ = mirror.remove(&char::from(victim).to_string()).await;
                });
            }
            18 if self.random.bool() => {
                // Mostly by enough to make the regions larger.
                let size = MAX_SIZE.min(self.open.device.size() << self.random.u8(1..10));
                let device = self.open.device.clone();
                self.calls.spawn(async move { _ = device.grow(size).await });
            }
            17 if self.checker.harsh => {
                let page = self.random.u64(ORIGIN / PAGE..(ORIGIN + SIZE) / PAGE);
                self.rig.servers[server].state().damaged.insert(page);
            }
            _ if self.checker.harsh => self.afflict(
                server,
                |s| s.state().full_from = Some(ORIGIN),
                |s| s.state().full_from = None,
            ),
            _ => {}
        }
    }

    fn crash(&mut self) {
        self.open.clone().crash();
        self.checker.oracle.lock().take_over();
        self.calls.abort_all();
    }

    pub async fn crash_and_reopen(&mut self) {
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
        let began = self.checker.oracle.lock().now();
        match self.open.device.close().await {
            Ok(()) => self.checker.oracle.lock().flushed(began),
            Err(error) => self.checker.failed(began, &error),
        }
        self.crash();
        self.reopen(false).await;
    }
}
