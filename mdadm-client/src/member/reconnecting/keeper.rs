//! The work that goes on behind the calls: connecting again, and flushing a log that has grown.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::{FLUSH_AT, Link, Shared, is_final, is_transient};
use crate::{Address, Device, Error, Result};

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// An idle device must find out too, or a restarted server would stay open to another writer.
const PROBE_EVERY: Duration = Duration::from_millis(500);

impl Shared {
    pub(super) async fn keep(self: Arc<Self>) {
        tokio::select! {
            () = self.keep_connected() => {}
            () = self.keep_log_short() => {}
        }
    }

    async fn keep_log_short(&self) {
        loop {
            self.grown.notified().await;
            // A failure ends the connection, and is reported by the calls that it holds up.
            let _ = self.flush_if_over(FLUSH_AT).await;
        }
    }

    /// Returns once there is no point in trying again.
    async fn keep_connected(&self) {
        let mut pause = Duration::ZERO;
        loop {
            let changed = self.changed.notified();
            let link = self.state.lock().link.clone();
            match link {
                Link::Up { device, epoch } => {
                    if timeout(PROBE_EVERY, changed).await.is_err() {
                        pause = Duration::ZERO;
                        if let Err(error @ Error::Disconnected { .. }) =
                            device.read(Address(0), 0).await
                        {
                            self.lose(epoch, &error);
                        }
                    }
                }
                Link::Down { error, .. } if is_final(&error) => return,
                Link::Down { .. } => {
                    sleep(pause).await;
                    pause = (pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE);
                    self.note_attempt(self.connect_and_replay().await);
                }
            }
        }
    }

    async fn connect_and_replay(&self) -> Result<Device> {
        let device = self.connector.connect().await?;
        if device.size() != self.size {
            return Err(Error::Swapped {
                device: self.connector.to_string(),
            });
        }
        // Nothing joins the log while the link is down.
        let log = self.state.lock().log.clone();
        log.replay(&device).await?;
        Ok(device)
    }

    fn note_attempt(&self, attempt: Result<Device>) {
        let mut state = self.state.lock();
        let Link::Down { error, epoch, .. } = &mut state.link else {
            return;
        };
        match attempt {
            _ if is_final(error) => return,
            Ok(device) => {
                tracing::warn!("{device}: connected again");
                state.link = Link::Up {
                    device,
                    epoch: *epoch + 1,
                };
            }
            Err(newer) => {
                if !is_transient(&newer) && newer.to_string() != error.to_string() {
                    tracing::error!("{newer}");
                }
                *error = newer;
            }
        }
        self.changed.notify_waiters();
    }
}
