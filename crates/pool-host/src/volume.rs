//! A volume or a snapshot as its user has it open, whoever owns the pool.
//!
//! In the owner's process calls go straight to the pool. A guest keeps its unflushed changes, and
//! writes them again under the next owner.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::{fmt, io};

use async_trait::async_trait;
use bytes::Bytes;
use jbod_device::{Address, BlockDevice, Connector, Device, Error, Extent, Result, Space, Stage};
use jbod_member::{READER, Reconnecting};
use jbod_pool::{Guid, PoolError};
use parking_lot::Mutex;

use crate::guest::Knock;
use crate::holder::Holder;
use crate::owner::process_name;
use crate::request::{Access, Opening, Ticket};
use crate::seat::{MOST_HANG_UPS, RETRY_INTERVAL, Role, Seat};
use crate::{HostError, Report, VolumeUser};

/// An open volume or snapshot of a pool.
pub struct OpenVolume {
    device: Arc<Device>,
    way: Arc<Way>,
    history: Guid,
    lock: Mutex<Option<Holder>>,
    closes_pool: AtomicBool,
}

/// Opens the volume under whoever owns the pool.
struct Way {
    seat: Arc<Seat>,
    name: String,
    opening: Mutex<Opening>,
    /// The device in this process, once it is the owner. That is for good.
    own: Mutex<Option<Device>>,
    /// Why the last attempt failed.
    fault: Mutex<Option<Error>>,
}

impl Way {
    async fn open(&self) -> Result<(Device, Ticket)> {
        let opening = self.opening.lock().clone();
        for _ in 0..MOST_HANG_UPS {
            let route = match (self.seat.role().await?, &self.seat.route) {
                (Role::Owner(owner), _) => {
                    let opened = owner.open(&opening).await?;
                    *self.own.lock() = Some(opened.0.clone());
                    return Ok(opened);
                }
                (Role::Guest(_), route) => route.as_ref().expect("a guest has come by some route"),
            };
            if let Knock::Welcome(guest) = route.knock().await? {
                match guest.open(self.name.clone(), opening.clone()).await {
                    Err(Error::Disconnected { .. }) => {}
                    opened => return opened,
                }
            }
            // The seat learns in a moment that its owner has gone.
            tokio::time::sleep(RETRY_INTERVAL).await;
        }
        Err(HostError::TurnedAway {
            pool: self.seat.name.clone(),
        }
        .into())
    }

    /// What a failure to open the volume again means for its user.
    fn meaning(&self, error: Error) -> Error {
        use PoolError::{NoSuchSnapshot, NoSuchVolume};
        let device = self.name.clone();
        match error {
            Error::Fenced { .. } | Error::Closed { .. } | Error::WritesLost { .. } => error,
            _ if matches!(PoolError::of(&error), Some(NoSuchVolume { .. })) => {
                Error::Fenced { device }
            }
            _ if matches!(PoolError::of(&error), Some(NoSuchSnapshot { .. })) => error,
            _ if matches!(HostError::of(&error), Some(HostError::Silent { .. })) => error,
            // Members may return, and whoever is in the way may leave.
            _ => Error::Unreachable {
                device,
                cause: Arc::new(io::Error::other(error)),
                advice: "unflushed writes are kept until then".into(),
            },
        }
    }
}

#[async_trait]
impl Connector for Way {
    async fn connect(&self) -> Result<Device> {
        if let Some(own) = self.own.lock().clone() {
            return Ok(own);
        }
        let (opened, mut opening) = (self.open().await, self.opening.lock());
        let opened = opened.map_err(|error| match opening.resumes {
            Some(_) => self.meaning(error),
            None => error,
        });
        *self.fault.lock() = opened.as_ref().err().cloned();
        let (device, ticket) = opened?;
        opening.resumes = Some(ticket);
        Ok(device)
    }
}

impl OpenVolume {
    /// `lock` is the volume's, if it is opened to write or to keep writers off.
    pub(crate) async fn open(
        seat: Arc<Seat>,
        (name, snapshot): (&str, Option<&str>),
        access: Access,
        lock: Option<Holder>,
    ) -> Result<Arc<Self>> {
        let (at, reader) = (
            snapshot.map_or("", |_| "@"),
            if access == Access::Write { "" } else { READER },
        );
        let way = Arc::new(Way {
            name: format!("pool:{}/{name}{at}{}", seat.name, snapshot.unwrap_or("")),
            opening: Mutex::new(Opening {
                name: name.into(),
                snapshot: snapshot.map(Into::into),
                access,
                holder: format!("{reader}{}", process_name()),
                resumes: None,
            }),
            own: Mutex::default(),
            fault: Mutex::default(),
            seat,
        });
        let device: Device = match (way.seat.role().await?, &way.seat.route) {
            (Role::Guest(_), Some(route)) => {
                let timeout = crate::options::silence_timeout(route.options.timeout);
                Arc::new(
                    Reconnecting::within(way.clone(), timeout, &route.options.replay_budget)
                        .await?,
                )
            }
            _ => way.connect().await?,
        };
        let history = way
            .opening
            .lock()
            .resumes
            .expect("it has been opened")
            .history;
        let (lock, closes_pool) = (Mutex::new(lock), AtomicBool::new(false));
        let volume = Arc::new(Self {
            device: Arc::new(device),
            way,
            history,
            lock,
            closes_pool,
        });
        volume.set_user(Arc::downgrade(&volume.device) as _);
        Ok(volume)
    }

    /// Names the line of history that it shows. For a snapshot it is the snapshot's guid.
    pub fn history(&self) -> Guid {
        self.history
    }

    /// Requests to commit and to grow go to `user` while it lives, and otherwise to the device.
    pub fn set_user(&self, user: Weak<dyn VolumeUser>) {
        if let Some(lock) = &*self.lock.lock() {
            lock.set_user(user);
        }
    }

    /// From now on, closing this also closes the [`SharedPool`](crate::SharedPool) that gave it.
    pub fn close_pool_with_it(&self) {
        self.closes_pool.store(true, Relaxed);
    }

    /// How its pool is doing, with no I/O. A failure to open it under a new owner is the `problem`.
    pub fn last_report(&self) -> Report {
        let mut report = self.way.seat.last_role().news().report;
        let fault = self.way.fault.lock().as_ref().map(Error::to_string);
        report.status.problem = fault.or(report.status.problem);
        report
    }
}

#[async_trait]
impl BlockDevice for OpenVolume {
    fn size(&self) -> u64 {
        self.device.size()
    }

    fn is_copy_on_write(&self) -> bool {
        true
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        self.device.read(at, len).await
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        self.device.next_data(within).await
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        self.device.write(at, data).await
    }

    async fn write_from_reserve(&self, at: Address, data: Bytes) -> Result<()> {
        self.device.write_from_reserve(at, data).await
    }

    async fn write_in_stages(&self, stages: &[Stage]) -> Result<bool> {
        self.device.write_in_stages(stages).await
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        self.device.discard(extent).await
    }

    async fn grow(&self, size: u64) -> Result<()> {
        BlockDevice::grow(&**self.device, size).await
    }

    async fn space(&self) -> Option<Space> {
        self.device.space().await
    }

    async fn flush(&self) -> Result<()> {
        self.device.flush().await
    }

    async fn close(&self) -> Result<()> {
        let closed = self.device.close().await;
        // A lease that failed to close must not keep the volume open.
        self.way.own.lock().take();
        let lock = self.lock.lock().take();
        if let Some(lock) = lock {
            lock.release().await;
        }
        match self.closes_pool.load(Relaxed) {
            true => closed.and(self.way.seat.close().await),
            false => closed,
        }
    }
}

impl fmt::Display for Way {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl fmt::Display for OpenVolume {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.way.fmt(f)
    }
}
