//! A device that outlives its connections, and loses no completed write to a server's restart.
//!
//! A change joins the log when it completes, and leaves when a flush has covered it. A new
//! connection is given to callers only after the whole log has been written again.

mod background;
mod budget;
mod log;

use std::fmt;
use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use jbod_device::{Address, BlockDevice, Connector, Device, Error, Extent, Result, Space, Stage};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::task::AbortOnDropHandle;

pub use self::budget::ReplayBudget;
use self::budget::{Account, Threshold};
use self::log::{Change, Log};
use super::{LONGEST_SILENCE, LONGEST_TIMEOUT};

/// After this long, the question for space gets the answer that it got last time.
const SPACE_TIMEOUT: Duration = Duration::from_millis(500);

/// Keeps a device connected through any [`Connector`].
///
/// While the server is away, calls wait. Once it has been away for the timeout, they fail at once;
/// but if it returns, even then, nothing that had completed is lost and calls work again. It keeps
/// unflushed writes in memory, and flushes by itself to stay within a budget for them.
pub struct Reconnecting {
    shared: Arc<Shared>,
    _background: AbortOnDropHandle<()>,
}

struct Shared {
    connector: Arc<dyn Connector>,
    /// A later connection may have more, which counts only once this has asked to grow.
    size: AtomicU64,
    is_copy_on_write: bool,
    timeout: Duration,
    state: Mutex<State>,
    /// The connection has come or gone.
    changed: Notify,
    /// The log may need a flush in the background.
    grown: Arc<Notify>,
    space_wanted: Notify,
    /// As last reported.
    space: watch::Sender<Option<Space>>,
    /// The first device, kept instead of a log: see [`Reconnecting::without_replay`].
    first: Option<Device>,
    /// Makes one flush serve all who wait for room.
    making_room: tokio::sync::Mutex<()>,
}

struct State {
    connection: Connection,
    log: Log,
    account: Account,
    /// Whether being fenced is routine, and so is not logged.
    expects_fence: bool,
}

/// `epoch` counts connections.
#[derive(Clone)]
enum Connection {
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

/// When the peer went away, given a call that `began` earlier and has just failed with `error`.
///
/// The time that it took to notice counts towards the timeout. But a slow call that ends in a
/// hang-up may have had a live peer for all but the last moments.
fn away_since(began: Instant, error: &Error) -> Instant {
    match error {
        Error::Disconnected { cause, .. } if cause.kind() == ErrorKind::TimedOut => began,
        _ => began + began.elapsed().saturating_sub(LONGEST_SILENCE),
    }
}

impl Reconnecting {
    /// Makes one attempt to connect. `timeout` is how long calls will wait for later ones.
    pub async fn open(connector: Arc<dyn Connector>, timeout: Duration) -> Result<Self> {
        Self::within(connector, timeout, &ReplayBudget::default()).await
    }

    /// The same, with a budget that other devices may share.
    pub async fn within(
        connector: Arc<dyn Connector>,
        timeout: Duration,
        budget: &ReplayBudget,
    ) -> Result<Self> {
        Self::start(connector, timeout, Some(budget)).await
    }

    /// The same with no log, for a `local:` member. While its first device lives, every later one
    /// has the same open files: no unflushed write is lost, and no failed flush is forgotten.
    pub async fn without_replay(connector: Arc<dyn Connector>, timeout: Duration) -> Result<Self> {
        Self::start(connector, timeout, None).await
    }

    /// Leaves it to the caller to say whether being fenced is a fault.
    pub fn expect_fence(&self) {
        self.shared.state.lock().expects_fence = true;
    }

    async fn start(
        connector: Arc<dyn Connector>,
        timeout: Duration,
        budget: Option<&ReplayBudget>,
    ) -> Result<Self> {
        let (device, grown) = (connector.connect().await?, Arc::new(Notify::new()));
        let shared = Arc::new(Shared {
            connector,
            size: device.size().into(),
            is_copy_on_write: device.is_copy_on_write(),
            timeout: timeout.min(LONGEST_TIMEOUT),
            first: budget.is_none().then(|| device.clone()),
            state: Mutex::new(State {
                connection: Connection::Up { device, epoch: 0 },
                log: Log::default(),
                account: budget.cloned().unwrap_or_default().account(grown.clone()),
                expects_fence: false,
            }),
            changed: Notify::new(),
            grown,
            space_wanted: Notify::new(),
            space: watch::Sender::new(None),
            making_room: tokio::sync::Mutex::default(),
        });
        let _background = AbortOnDropHandle::new(tokio::spawn(shared.clone().run_background()));
        Ok(Self {
            shared,
            _background,
        })
    }
}

impl Shared {
    fn size(&self) -> u64 {
        self.size.load(Ordering::Relaxed)
    }

    /// The connection, if there is one now.
    fn device(&self) -> Option<Device> {
        match &self.state.lock().connection {
            Connection::Up { device, .. } => Some(device.clone()),
            Connection::Down { .. } => None,
        }
    }

    /// The connection and its epoch, once there is one.
    async fn connection(&self) -> Result<(Device, u64)> {
        if let Connection::Up { device, epoch } = &self.state.lock().connection {
            return Ok((device.clone(), *epoch));
        }
        loop {
            let changed = self.changed.notified();
            let connection = self.state.lock().connection.clone();
            let (deadline, error) = match connection {
                Connection::Up { device, epoch } => return Ok((device, epoch)),
                Connection::Down { since, error, .. } => (since + self.timeout, error),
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
            let began = Instant::now();
            let error = match call(device, epoch).await {
                Ok(Some(value)) => return Ok(value),
                Ok(None) => continue,
                Err(error) => error,
            };
            let since = away_since(began, &error);
            if is_transient(&error) || is_final(&error) || matches!(error, Error::Protocol { .. }) {
                self.lose(epoch, &error, since);
            }
            let trying = first_failure.get_or_insert(since).elapsed();
            if !is_transient(&error) || trying >= self.timeout {
                return Err(error);
            }
        }
    }

    /// Gives up the connection `lost`, unless that has been done, and notes `since` when it was dead.
    fn lose(&self, lost: u64, error: &Error, since: Instant) {
        let mut state = self.state.lock();
        if state.is_on(lost) {
            if state.is_news(error) {
                tracing::warn!("{error}");
            }
            state.connection = Connection::Down {
                since,
                error: error.clone(),
                epoch: lost,
            };
        } else if let Connection::Down {
            since: known,
            epoch,
            ..
        } = &mut state.connection
            && *epoch == lost
        {
            *known = since.min(*known);
        }
        self.changed.notify_waiters();
    }

    async fn change(&self, change: Change, from_reserve: bool) -> Result<()> {
        change.extent().check_within(self.size())?;
        let change = &change;
        if self.first.is_some() {
            let apply =
                |device, _| async move { change.apply(device, from_reserve).await.map(Some) };
            return self.retry(apply).await;
        }
        self.flush_if_over(Threshold::Full).await?;
        self.retry(|device, epoch| async move {
            change.apply(device, from_reserve).await?;
            // On a later connection, the log may have been replayed without it.
            Ok(self.update_log(epoch, |log| log.push(change.clone())))
        })
        .await
    }

    /// Does nothing, and gives `None`, if the connection `epoch` has been lost.
    fn update_log(&self, epoch: u64, update: impl FnOnce(&mut Log)) -> Option<()> {
        let state = &mut *self.state.lock();
        state.is_on(epoch).then(|| {
            update(&mut state.log);
            state.account.set(state.log.bytes());
        })
    }

    async fn flush_if_over(&self, threshold: Threshold) -> Result<()> {
        let is_over = || self.state.lock().account.is_over(threshold);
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
                self.lose(epoch, &error, Instant::now());
                return Err(error);
            }
            // A flush beside this one may have failed, and taken the report of the loss with it.
            Ok(self.update_log(epoch, |log| log.forget_until(covered)))
        })
        .await
    }

    async fn write_in_stages(&self, stages: &[Stage]) -> Result<bool> {
        let earlier = &stages[..stages.len().saturating_sub(1)];
        self.retry(|device, epoch| async move {
            let covered = {
                let log = &self.state.lock().log;
                // If the answer is lost, the log is replayed though the last stage may be durable.
                if !earlier.is_empty() && log.would_undo(earlier) {
                    return Ok(Some(false));
                }
                log.end()
            };
            if !device.write_in_stages(stages).await? {
                return Ok(Some(false));
            }
            let forget = |log: &mut Log| {
                log.forget_until(covered);
                stages.iter().for_each(|stage| log.forget_repeated(stage));
            };
            Ok(self.update_log(epoch, forget).map(|()| true))
        })
        .await
    }
}

impl State {
    fn is_news(&self, error: &Error) -> bool {
        !(self.expects_fence && matches!(error, Error::Fenced { .. }))
    }

    fn is_on(&self, wanted: u64) -> bool {
        matches!(self.connection, Connection::Up { epoch, .. } if epoch == wanted)
    }
}

#[async_trait]
impl BlockDevice for Reconnecting {
    fn size(&self) -> u64 {
        self.shared.size()
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        Extent::new(at, len as u64).check_within(self.size())?;
        self.shared
            .retry(|device, _| async move { device.read(at, len).await.map(Some) })
            .await
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        self.shared.change(Change::Write(at, data), false).await
    }

    fn is_copy_on_write(&self) -> bool {
        self.shared.is_copy_on_write
    }

    async fn write_from_reserve(&self, at: Address, data: Bytes) -> Result<()> {
        self.shared.change(Change::Write(at, data), true).await
    }

    async fn grow(&self, size: u64) -> Result<()> {
        let grow = |device: Device, _| async move {
            device.grow(size).await.map(|()| Some(device.size()))
        };
        let grown = self.shared.retry(grow).await?;
        self.shared.size.fetch_max(grown, Ordering::Relaxed);
        Ok(())
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        self.shared.change(Change::Discard(extent), false).await
    }

    async fn flush(&self) -> Result<()> {
        self.shared.flush().await
    }

    async fn write_in_stages(&self, stages: &[Stage]) -> Result<bool> {
        self.shared.write_in_stages(stages).await
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        within.check_within(self.size())?;
        self.shared
            .retry(|device, _| async move { device.next_data(within).await.map(Some) })
            .await
    }

    async fn space(&self) -> Option<Space> {
        let mut reports = self.shared.space.subscribe();
        if self.shared.device().is_some() {
            self.shared.space_wanted.notify_one();
            let _ = timeout(SPACE_TIMEOUT, reports.changed()).await;
        }
        *reports.borrow()
    }

    async fn close(&self) -> Result<()> {
        let shared = &self.shared;
        let has_unflushed = shared.first.is_some() || shared.state.lock().log.bytes() > 0;
        let flushed = if has_unflushed {
            shared.flush().await
        } else {
            Ok(())
        };
        let error = Error::Closed {
            device: self.to_string(),
        };
        let closed = Connection::Down {
            since: Instant::now(),
            error,
            epoch: 0,
        };
        let connection = std::mem::replace(&mut shared.state.lock().connection, closed);
        shared.changed.notify_waiters();
        let released = match connection {
            Connection::Up { device, .. } => device.close().await,
            Connection::Down { error, .. } => Err(error),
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
