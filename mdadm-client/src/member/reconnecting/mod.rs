//! A device that outlives its connections, and loses no completed write to a server's restart.
//!
//! A change joins the log when it completes, and leaves when a flush has covered it. A new
//! connection is given to callers only after the whole log has been written again.

mod keeper;
mod log;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use self::log::{Change, Log};
use super::FOR_EVER;
use crate::{Address, BlockDevice, Connector, Device, Error, Extent, Result};

/// A log of this size is flushed in the background.
const FLUSH_AT: usize = 16 << 20;
/// Writers wait for a flush while the log has this size.
const FULL_AT: usize = 48 << 20;

/// Keeps a device connected through any [`Connector`].
///
/// While the server is away, calls wait. Once it has been away for the timeout, they fail at once;
/// but if it returns, even then, nothing that had completed is lost and calls work again. It keeps
/// up to 48 MiB of unflushed writes, and flushes by itself to stay within that.
pub struct Reconnecting {
    shared: Arc<Shared>,
    _keeper: AbortOnDropHandle<()>,
}

struct Shared {
    connector: Arc<dyn Connector>,
    size: u64,
    timeout: Duration,
    state: Mutex<State>,
    /// The link has changed.
    changed: Notify,
    /// The log has passed `FLUSH_AT`.
    grown: Notify,
    /// Makes one flush serve all who wait for room.
    making_room: tokio::sync::Mutex<()>,
}

struct State {
    link: Link,
    log: Log,
}

/// `epoch` counts connections.
#[derive(Clone)]
enum Link {
    Up {
        device: Device,
        epoch: u64,
    },
    Down {
        since: Instant,
        error: Error,
        epoch: u64,
    },
}

/// Whether waiting may help.
fn is_transient(error: &Error) -> bool {
    matches!(
        error,
        Error::Disconnected { .. } | Error::Unreachable { .. }
    )
}

/// Whether no later connection can be right.
fn is_final(error: &Error) -> bool {
    matches!(
        error,
        Error::Fenced { .. } | Error::WritesLost { .. } | Error::Closed { .. }
    )
}

impl Reconnecting {
    /// Makes one attempt to connect. `timeout` is how long calls will wait for later ones.
    pub async fn open(connector: Arc<dyn Connector>, timeout: Duration) -> Result<Self> {
        let device = connector.connect().await?;
        let shared = Arc::new(Shared {
            connector,
            size: device.size(),
            timeout: timeout.min(FOR_EVER),
            state: Mutex::new(State {
                link: Link::Up { device, epoch: 0 },
                log: Log::default(),
            }),
            changed: Notify::new(),
            grown: Notify::new(),
            making_room: tokio::sync::Mutex::default(),
        });
        let _keeper = AbortOnDropHandle::new(tokio::spawn(shared.clone().keep()));
        Ok(Self { shared, _keeper })
    }
}

impl Shared {
    /// The connection and its epoch, once there is one.
    async fn connection(&self) -> Result<(Device, u64)> {
        if let Link::Up { device, epoch } = &self.state.lock().link {
            return Ok((device.clone(), *epoch));
        }
        loop {
            let changed = self.changed.notified();
            let link = self.state.lock().link.clone();
            let (deadline, error) = match link {
                Link::Up { device, epoch } => return Ok((device, epoch)),
                Link::Down { since, error, .. } => (since + self.timeout, error),
            };
            if !is_transient(&error) || Instant::now() >= deadline {
                return Err(error);
            }
            let _ = timeout_at(deadline, changed).await;
        }
    }

    /// Runs `call` on one connection after another, until it has an outcome or no time is left.
    /// It gives `None` to be run again.
    async fn retry<T, F>(&self, call: impl Fn(Device, u64) -> F) -> Result<T>
    where
        F: Future<Output = Result<Option<T>>>,
    {
        let mut first_failure = None;
        loop {
            let (device, epoch) = self.connection().await?;
            let error = match call(device, epoch).await {
                Ok(Some(value)) => return Ok(value),
                Ok(None) => continue,
                Err(error) => error,
            };
            if is_transient(&error) || is_final(&error) || matches!(error, Error::Protocol { .. }) {
                self.lose(epoch, &error);
            }
            let trying = first_failure.get_or_insert_with(Instant::now).elapsed();
            if !is_transient(&error) || trying >= self.timeout {
                return Err(error);
            }
        }
    }

    /// Gives up the connection `lost`, unless that has been done.
    fn lose(&self, lost: u64, error: &Error) {
        let mut state = self.state.lock();
        if state.is_on(lost) {
            tracing::warn!("{error}");
            state.link = Link::Down {
                since: Instant::now(),
                error: error.clone(),
                epoch: lost,
            };
            self.changed.notify_waiters();
        }
    }

    async fn change(&self, change: Change) -> Result<()> {
        change.extent().check_within(self.size)?;
        self.flush_if_over(FULL_AT).await?;
        let change = &change;
        self.retry(|device, epoch| async move {
            change.apply(device).await?;
            let mut state = self.state.lock();
            // Otherwise the log may have been replayed without it.
            Ok(state.is_on(epoch).then(|| {
                state.log.push(change.clone());
                if state.log.bytes() >= FLUSH_AT {
                    self.grown.notify_one();
                }
            }))
        })
        .await
    }

    async fn flush_if_over(&self, limit: usize) -> Result<()> {
        let is_over = || self.state.lock().log.bytes() >= limit;
        if is_over() {
            let _in_turn = self.making_room.lock().await;
            if is_over() {
                self.flush().await?;
            }
        }
        Ok(())
    }

    async fn flush(&self) -> Result<()> {
        let covered = self.state.lock().log.end();
        self.retry(|device, epoch| async move {
            if let Err(error) = device.flush().await {
                // The device may have dropped writes, and only a replay makes up for that.
                self.lose(epoch, &error);
                return Err(error);
            }
            let mut state = self.state.lock();
            // A flush beside this one may have failed, and taken the report of the loss with it.
            Ok(state.is_on(epoch).then(|| state.log.forget_until(covered)))
        })
        .await
    }
}

impl State {
    fn is_on(&self, connection: u64) -> bool {
        matches!(self.link, Link::Up { epoch, .. } if epoch == connection)
    }
}

#[async_trait]
impl BlockDevice for Reconnecting {
    fn size(&self) -> u64 {
        self.shared.size
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        Extent::new(at, len as u64).check_within(self.size())?;
        self.shared
            .retry(|device, _| async move { device.read(at, len).await.map(Some) })
            .await
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        self.shared.change(Change::Write(at, data)).await
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        self.shared.change(Change::Discard(extent)).await
    }

    async fn flush(&self) -> Result<()> {
        self.shared.flush().await
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        within.check_within(self.size())?;
        self.shared
            .retry(|device, _| async move { device.next_data(within).await.map(Some) })
            .await
    }

    async fn close(&self) -> Result<()> {
        let shared = &self.shared;
        let has_unflushed = shared.state.lock().log.bytes() > 0;
        let flushed = if has_unflushed {
            shared.flush().await
        } else {
            Ok(())
        };
        let error = Error::Closed {
            device: self.to_string(),
        };
        let closed = Link::Down {
            since: Instant::now(),
            error,
            epoch: 0,
        };
        let link = std::mem::replace(&mut shared.state.lock().link, closed);
        shared.changed.notify_waiters();
        let released = match link {
            Link::Up { device, .. } => device.close().await,
            Link::Down { error, .. } => Err(error),
        };
        // With nothing left to flush, a server that is away has lost nothing of ours.
        flushed.and(released.or_else(|error| {
            if is_transient(&error) {
                Ok(())
            } else {
                Err(error)
            }
        }))
    }
}

impl fmt::Display for Reconnecting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shared.connector.fmt(f)
    }
}
