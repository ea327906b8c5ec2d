//! A simulated member and the network to it. It keeps the contract of a real one, and takes every
//! liberty that the contract allows: calls overtake each other, a flush covers only what came before
//! it was sent, and a write arrives even after its sender has given up or died.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;
use std::{fmt, io};

use async_trait::async_trait;
use bytes::Bytes;
use jbod_device::{Address, BlockDevice, Connector, Device, Error, Extent, Result, Stage};
use jbod_member::Role;
use parking_lot::{Mutex, MutexGuard};
use tokio::time::sleep;

use crate::disk::{Disk, PAGE, pages_of};
use crate::process::{Process, Request};
use crate::{LABELS, LANES, millis};

/// How long a silent peer takes to be noticed.
const SILENCE: Duration = Duration::from_secs(4);

pub struct Server {
    pub name: String,
    pub size: u64,
    state: Mutex<State>,
}

#[derive(Default)]
pub struct State {
    pub disk: Disk,
    /// How many reasons there are for it to be down, cut off, out of room or slow.
    pub down: u32,
    pub cut_off: u32,
    pub full: u32,
    pub slow: u32,
    pub takes_stages: bool,
    random: fastrand::Rng,
    boots: u64,
    /// Rises with each new writer.
    generation: u64,
    holder: Option<Arc<Session>>,
}

impl Server {
    pub fn new(name: &str, size: u64, seed: u64) -> Arc<Self> {
        let state = State {
            random: fastrand::Rng::with_seed(seed),
            ..State::default()
        };
        Arc::new(Self {
            name: name.into(),
            size,
            state: Mutex::new(state),
        })
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// Ends its process, until `start`. What it has not flushed stays, and stays unflushed.
    pub fn stop(&self) {
        let mut state = self.state();
        (state.boots, state.down, state.holder) = (state.boots + 1, state.down + 1, None);
    }

    /// Cuts its power, until `start`.
    pub fn kill(&self) {
        self.stop();
        let state = &mut *self.state();
        state.disk.cut_power(&mut state.random);
    }

    pub fn start(&self) {
        self.state().down -= 1;
    }

    pub fn cut_power(&self) {
        self.kill();
        self.start();
    }

    pub fn connector(self: &Arc<Self>, process: &Arc<Process>, role: Role) -> Arc<dyn Connector> {
        Arc::new(Dialer {
            server: self.clone(),
            process: process.clone(),
            role,
            grant: AtomicU64::new(0),
        })
    }

    /// One way across the network.
    async fn travel(&self) {
        let time = {
            let state = &mut *self.state();
            let is_slow = state.slow > 0 || state.random.u8(..20) == 0;
            state.random.u64(..if is_slow { 40 } else { 3 })
        };
        if time > 0 {
            sleep(millis(time)).await;
        }
    }

    fn is_cut_off(&self) -> bool {
        self.state().cut_off > 0
    }
}

struct Dialer {
    server: Arc<Server>,
    process: Arc<Process>,
    role: Role,
    /// The generation that it was given, or 0.
    grant: AtomicU64,
}

#[async_trait]
impl Connector for Dialer {
    async fn connect(&self) -> Result<Device> {
        self.server.travel().await;
        let is_cut_off = self.server.is_cut_off();
        if is_cut_off {
            sleep(SILENCE).await;
        }
        self.process.halt_if_dead().await;
        let (mut state, device) = (self.server.state(), self.to_string());
        if is_cut_off || state.down > 0 {
            return Err(Error::Unreachable {
                device,
                cause: Arc::new(io::ErrorKind::ConnectionRefused.into()),
                advice: "start it".into(),
            });
        }
        let session = Arc::new(Session {
            server: self.server.clone(),
            process: self.process.clone(),
            role: self.role,
            boot: state.boots,
            is_over: AtomicBool::new(false),
        });
        if self.role == Role::Writer {
            match self.grant.load(Relaxed) {
                0 if state.holder.as_ref().is_some_and(|held| held.is_live()) => {
                    let holder = "another client".into();
                    return Err(Error::Busy { device, holder });
                }
                0 => state.generation += 1,
                own if own != state.generation => return Err(Error::Fenced { device }),
                _ => {}
            }
            self.grant.store(state.generation, Relaxed);
            state.holder = Some(session.clone());
        }
        Ok(Arc::new(Connection(session)))
    }
}

/// What a connection shares with its requests on their way.
struct Session {
    server: Arc<Server>,
    process: Arc<Process>,
    role: Role,
    boot: u64,
    is_over: AtomicBool,
}

impl Session {
    fn is_live(&self) -> bool {
        !self.is_over.load(Relaxed) && !self.process.is_dead()
    }

    fn end(&self) -> Error {
        self.is_over.store(true, Relaxed);
        Error::Disconnected {
            device: self.server.name.clone(),
            cause: Arc::new(io::ErrorKind::ConnectionReset.into()),
        }
    }

    /// Takes a request to the server, however long the network holds it.
    async fn deliver<T>(self: Arc<Self>, serve: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        self.server.travel().await;
        let since = tokio::time::Instant::now();
        while self.server.is_cut_off() {
            sleep(millis(700)).await;
            if since.elapsed() > 5 * SILENCE {
                return Err(self.end());
            }
        }
        let state = &mut *self.server.state();
        let holds = (state.holder.as_ref()).is_some_and(|held| Arc::ptr_eq(held, &self));
        match state.boots == self.boot && (holds || self.role == Role::Observer) {
            true => serve(state),
            false => Err(self.end()),
        }
    }
}

struct Connection(Arc<Session>);

impl Connection {
    async fn call<T: Send + 'static>(
        &self,
        request: Request,
        extent: Extent,
        serve: impl FnOnce(&mut State) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let Session {
            server, process, ..
        } = &*self.0;
        extent.check_within(server.size)?;
        process.halt_if_dead().await;
        if !self.0.is_live() {
            return Err(self.0.end());
        }
        assert!(
            self.0.role == Role::Writer || request == Request::Read,
            "an observer wrote"
        );
        tracing::trace!(
            "{self}: {request:?} {:#x}..{:#x}",
            extent.start.0,
            extent.end().0
        );
        process.count(request);
        let delivery = tokio::spawn(self.0.clone().deliver(serve));
        let answer = tokio::time::timeout(SILENCE, delivery).await;
        server.travel().await;
        if answer.is_ok() && server.is_cut_off() {
            sleep(SILENCE).await;
            self.0.end();
        }
        process.halt_if_dead().await;
        match answer {
            Ok(Ok(answer)) if self.0.is_live() => answer,
            _ => Err(self.0.end()),
        }
    }
}

impl State {
    fn write(&mut self, device: String, at: Address, data: &Bytes) -> Result<()> {
        // Few power cuts would tear both, so the chance alone counts as a fault.
        if let Some(copy) = LABELS.iter().position(|&start| start == at.0) {
            let is_at_risk = self.disk.is_unflushed(LABELS[1 - copy] / PAGE);
            assert!(!is_at_risk, "{device}: both labels are unflushed");
        }
        let mut pages = pages_of(at.0, data.len() as u64);
        if self.full > 0 && !pages.all(|page| self.disk.pages().contains_key(&page)) {
            let part = self.random.usize(..data.len() / PAGE as usize) * PAGE as usize;
            self.disk.write(at.0, &data.slice(..part));
            return Err(Error::NoSpace { device });
        }
        self.disk.write(at.0, data);
        Ok(())
    }
}

fn writing(at: Address) -> Request {
    match at.0 < LANES {
        true => Request::WriteLabel,
        false => Request::Write,
    }
}

const NOTHING: Extent = Extent {
    start: Address(0),
    len: 0,
};

#[async_trait]
impl BlockDevice for Connection {
    fn size(&self) -> u64 {
        self.0.server.size
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        let (device, extent) = (self.to_string(), Extent::new(at, len as u64));
        self.call(Request::Read, extent, move |state| {
            let mut unreadable = state.disk.unreadable.range(pages_of(at.0, extent.len));
            match unreadable.next() {
                None => Ok(state.disk.read(at.0, len)),
                Some(page) => {
                    let extent = Extent::new(Address(page * PAGE), PAGE);
                    Err(Error::Damaged { device, extent })
                }
            }
        })
        .await
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        let (device, extent) = (self.to_string(), Extent::new(at, data.len() as u64));
        let write = move |state: &mut State| state.write(device, at, &data);
        self.call(writing(at), extent, write).await
    }

    async fn write_in_stages(&self, stages: &[Stage]) -> Result<bool> {
        let first = stages.iter().flatten().next();
        let Some((at, data)) = first.filter(|_| self.0.server.state().takes_stages) else {
            return Ok(false);
        };
        let (device, stages) = (self.to_string(), stages.to_vec());
        let extent = Extent::new(*at, data.len() as u64);
        self.call(writing(*at), extent, move |state| {
            for stage in stages {
                for (at, data) in &stage {
                    if state.write(device.clone(), *at, data).is_err() {
                        return Ok(false);
                    }
                }
                state.disk.flush(state.disk.calls());
            }
            Ok(true)
        })
        .await
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        self.call(Request::Discard, extent, move |state| {
            state.disk.discard(extent.start.0, extent.len);
            Ok(())
        })
        .await
    }

    async fn flush(&self) -> Result<()> {
        let before = self.0.server.state().disk.calls();
        self.call(Request::Flush, NOTHING, move |state| {
            state.disk.flush(before);
            Ok(())
        })
        .await
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        self.call(Request::Read, within, move |state| {
            let pages = pages_of(within.start.0, within.len);
            let held = state
                .disk
                .pages()
                .range(pages.clone())
                .map(|it| it.0)
                .next();
            let first = held.into_iter().chain(state.disk.unreadable.range(pages));
            let run = first.min().map(|page| {
                let start = within.start.0.max(page * PAGE);
                let end = within.end().0.min((page + 1) * PAGE);
                Extent::new(Address(start), end - start)
            });
            Ok(run.filter(|run| run.len > 0))
        })
        .await
    }

    async fn close(&self) -> Result<()> {
        let flushed = match self.0.role {
            Role::Writer => self.flush().await,
            Role::Observer => Ok(()),
        };
        self.0.end();
        flushed
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.0.is_over.store(true, Relaxed);
    }
}

impl fmt::Display for Dialer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.server.name)
    }
}

impl fmt::Display for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.server.name)
    }
}
