//! A simulated server and the network to it. It keeps the contract of a real member, and takes
//! every liberty that the contract allows.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;
use std::{fmt, io};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::FutureExt;
use jbod_device::testing::MemoryDevice;
use jbod_device::{Address, BlockDevice, Connector, Device, Error, Extent, Result};
use jbod_member::Role;
use parking_lot::{Mutex, MutexGuard};
use tokio::time::sleep;

use crate::{PAGE, Place};

/// How long a silent peer takes to be noticed.
pub const SILENCE: Duration = Duration::from_secs(4);

/// A client process.
#[derive(Default)]
pub struct Client {
    pub dead: AtomicBool,
    pub paused: AtomicBool,
}

pub struct Server {
    state: Mutex<State>,
}

pub struct State {
    pub disk: MemoryDevice,
    /// How many reasons there are for it to be down, or cut off.
    pub down: u32,
    pub cut_off: u32,
    /// Writes from this address on find the disk full.
    pub full_from: Option<u64>,
    /// The most bytes that the disk has room for, if it can fill up.
    pub capacity: Option<u64>,
    /// The pages that fail their checksum.
    pub damaged: BTreeSet<u64>,
    pub has_checksums: bool,
    pub has_fixed_size: bool,
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub flushes: u64,
    identity: u64,
    boots: u64,
    generation: u64,
    holder: Option<Holder>,
    random: fastrand::Rng,
}

struct Holder {
    client: Arc<Client>,
    over: Arc<AtomicBool>,
}

/// Runs a call on a device in memory, which never waits.
pub fn now<T>(call: impl Future<Output = Result<T>>) -> T {
    call.now_or_never().unwrap().unwrap()
}

impl State {
    /// The bytes of a range that take space.
    pub fn used(&self, mut range: Range<u64>) -> u64 {
        let mut used = 0;
        while let Some(run) = now(self.disk.next_data(crate::pages::extent(&range))) {
            used += run.len;
            range.start = run.end().0;
        }
        used
    }

    fn has_room(&self, range: Range<u64>) -> bool {
        self.capacity.is_none_or(|capacity| {
            let needed = range.end - range.start - self.used(range);
            needed == 0 || self.used(0..self.disk.size()) + needed <= capacity
        })
    }
}

impl Server {
    pub fn new(size: u64, seed: u64) -> Arc<Self> {
        let state = State {
            disk: MemoryDevice::new(size),
            down: 0,
            cut_off: 0,
            full_from: None,
            capacity: None,
            damaged: BTreeSet::new(),
            has_checksums: true,
            has_fixed_size: false,
            bytes_read: 0,
            bytes_written: 0,
            flushes: 0,
            identity: 0,
            boots: 0,
            generation: 0,
            holder: None,
            random: fastrand::Rng::with_seed(seed),
        };
        Arc::new(Self {
            state: Mutex::new(state),
        })
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// Cuts the power, until `start`.
    pub fn kill(&self) {
        let mut state = self.state();
        let seed = state.random.u64(..);
        state.disk = state.disk.after_power_cut(seed);
        (state.boots, state.down, state.holder) = (state.boots + 1, state.down + 1, None);
    }

    pub fn start(&self) {
        self.state().down -= 1;
    }

    /// Restarts it on other disks.
    pub fn swap_disks(&self, disk: MemoryDevice) {
        self.kill();
        let mut state = self.state();
        (state.disk, state.identity) = (disk, state.identity + 1);
        state.down -= 1;
    }

    /// What the disk holds, whatever the server's state.
    pub fn peek(&self, range: Range<u64>) -> Bytes {
        let len = (range.end - range.start) as usize;
        now(self.state().disk.read(Address(range.start), len))
    }

    /// The server as one client reaches it, under the given name.
    pub fn place(self: &Arc<Self>, name: &str, client: &Arc<Client>) -> Arc<dyn Place> {
        Arc::new(Route {
            name: name.into(),
            server: self.clone(),
            client: client.clone(),
        })
    }
}

#[derive(Clone)]
struct Route {
    name: String,
    server: Arc<Server>,
    client: Arc<Client>,
}

impl Route {
    fn lost(&self) -> Error {
        Error::Disconnected {
            device: self.name.clone(),
            cause: Arc::new(io::ErrorKind::ConnectionReset.into()),
        }
    }

    /// One way across the network. Fails if nothing gets through.
    async fn travel(&self) -> Result<()> {
        let millis = {
            let random = &mut self.server.state().random;
            let longest = if random.u8(..20) == 0 { 40 } else { 3 };
            random.u64(..longest)
        };
        sleep(Duration::from_millis(millis)).await;
        while self.client.paused.load(Relaxed) {
            sleep(Duration::from_millis(250)).await;
        }
        if self.server.state().cut_off > 0 {
            sleep(SILENCE).await;
            return Err(self.lost());
        }
        Ok(())
    }
}

impl Place for Route {
    fn connector(&self, role: Role) -> Result<Arc<dyn Connector>> {
        Ok(Arc::new(Dialer {
            route: self.clone(),
            writer: matches!(role, Role::Writer),
            grant: Mutex::new(None),
        }))
    }

    fn has_checksums(&self) -> bool {
        self.server.state().has_checksums
    }
}

struct Dialer {
    route: Route,
    writer: bool,
    /// The identity of the disks, and the generation.
    grant: Mutex<Option<(u64, u64)>>,
}

#[async_trait]
impl Connector for Dialer {
    async fn connect(&self) -> Result<Device> {
        let Route { name, client, .. } = &self.route;
        let arrived = self.route.travel().await;
        let (mut state, device) = (self.route.server.state(), name.clone());
        if arrived.is_err() || state.down > 0 || client.dead.load(Relaxed) {
            return Err(Error::Unreachable {
                device,
                cause: Arc::new(io::ErrorKind::ConnectionRefused.into()),
                advice: "start it".into(),
            });
        }
        let over = Arc::new(AtomicBool::new(false));
        if self.writer {
            let is_live = |held: &Holder| {
                let flags = [&*held.over, &held.client.dead, &held.client.paused];
                !flags.iter().any(|flag| flag.load(Relaxed))
            };
            let mut grant = self.grant.lock();
            match *grant {
                Some((disks, _)) if disks != state.identity => {
                    return Err(Error::Swapped { device });
                }
                Some((_, own)) if own != state.generation => return Err(Error::Fenced { device }),
                Some(_) => {}
                None if state.holder.as_ref().is_some_and(is_live) => {
                    let holder = "another client".into();
                    return Err(Error::Busy { device, holder });
                }
                None => state.generation += 1,
            }
            *grant = Some((state.identity, state.generation));
            let (client, over) = (client.clone(), over.clone());
            state.holder = Some(Holder { client, over });
        }
        Ok(Arc::new(Connection {
            route: self.route.clone(),
            size: state.disk.size().into(),
            boot: state.boots,
            generation: self.writer.then_some(state.generation),
            over,
        }))
    }
}

struct Connection {
    route: Route,
    size: AtomicU64,
    boot: u64,
    generation: Option<u64>,
    over: Arc<AtomicBool>,
}

impl Connection {
    /// A request that has been sent takes effect even if the client gives up or dies meanwhile.
    async fn call<T>(&self, serve: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        let is_over = || self.over.load(Relaxed) || self.route.client.dead.load(Relaxed);
        let exchange = async {
            if is_over() {
                return Err(self.route.lost());
            }
            self.route.travel().await?;
            let answer = {
                let state = &mut *self.route.server.state();
                let held = state.holder.as_ref();
                let is_holder = held.is_some_and(|held| Arc::ptr_eq(&held.over, &self.over));
                let device = self.route.name.clone();
                match self.generation {
                    _ if state.boots != self.boot => return Err(self.route.lost()),
                    Some(own) if own != state.generation && state.random.bool() => {
                        Err(Error::Fenced { device })
                    }
                    Some(_) if !is_holder => return Err(self.route.lost()),
                    _ => serve(state),
                }
            };
            self.route.travel().await?;
            if is_over() {
                Err(self.route.lost())
            } else {
                Ok(answer)
            }
        };
        exchange
            .await
            .inspect_err(|_| self.over.store(true, Relaxed))?
    }

    fn check_pages(&self, state: &State, mut pages: impl Iterator<Item = u64>) -> Result<()> {
        match pages.find(|page| state.damaged.contains(page)) {
            None => Ok(()),
            Some(page) => Err(Error::Damaged {
                device: self.route.name.clone(),
                extent: Extent::new(Address(page * PAGE), PAGE),
            }),
        }
    }

    async fn change(&self, extent: Extent, data: Option<Bytes>) -> Result<()> {
        assert!(self.generation.is_some(), "an observer wrote");
        extent.check_within(self.size())?;
        let (start, end) = (extent.start.0, extent.end().0);
        self.call(|state| {
            let edges = [start, end].into_iter().filter(|at| at % PAGE != 0);
            self.check_pages(state, edges.map(|at| at / PAGE))?;
            match data {
                Some(data) if state.full_from.is_some_and(|from| start >= from) => {
                    let part = state.random.usize(..=data.len() / 512) * 512;
                    now(state.disk.write(extent.start, data.slice(..part)));
                    let device = self.route.name.clone();
                    return Err(Error::NoSpace { device });
                }
                Some(_) if !state.has_room(start..end) => {
                    let device = self.route.name.clone();
                    return Err(Error::NoSpace { device });
                }
                Some(data) => {
                    state.bytes_written += extent.len;
                    now(state.disk.write(extent.start, data));
                }
                None => now(state.disk.discard(extent)),
            }
            state
                .damaged
                .retain(|page| !(start..end).contains(&(page * PAGE)));
            Ok(())
        })
        .await
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.over.store(true, Relaxed);
    }
}

#[async_trait]
impl BlockDevice for Connection {
    fn size(&self) -> u64 {
        self.size.load(Relaxed)
    }

    async fn grow(&self, size: u64) -> Result<()> {
        let grow = |state: &mut State| {
            if state.has_fixed_size && size > state.disk.size() {
                let (device, reason) = (self.to_string(), "fixed".into());
                return Err(Error::CannotGrow { device, reason });
            }
            now(state.disk.grow(size));
            Ok(state.disk.size())
        };
        self.size.store(self.call(grow).await?, Relaxed);
        Ok(())
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        self.call(|state| {
            self.check_pages(state, at.0 / PAGE..(at.0 + len as u64).div_ceil(PAGE))?;
            state.bytes_read += len as u64;
            Ok(now(state.disk.read(at, len)))
        })
        .await
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        let extent = Extent::new(at, data.len() as u64);
        self.change(extent, Some(data)).await
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        self.change(extent, None).await
    }

    async fn flush(&self) -> Result<()> {
        self.call(|state| {
            state.flushes += 1;
            now(state.disk.flush());
            Ok(())
        })
        .await
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        self.call(|state| {
            let (start, end) = (within.start.0, within.end().0);
            let data = now(state.disk.next_data(within));
            let pages = state.damaged.iter().map(|page| page * PAGE);
            let rot = pages
                .map(|at| at.max(start)..(at + PAGE).min(end))
                .find(|r| !r.is_empty());
            let rot = rot.as_ref().map(crate::pages::extent);
            Ok(data.into_iter().chain(rot).min_by_key(|run| run.start))
        })
        .await
    }

    async fn close(&self) -> Result<()> {
        let flushed = self.flush().await;
        self.over.store(true, Relaxed);
        flushed
    }
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl fmt::Display for Dialer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.route.fmt(f)
    }
}

impl fmt::Display for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.route.fmt(f)
    }
}
