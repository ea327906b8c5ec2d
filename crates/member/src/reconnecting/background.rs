//! The work that goes on behind the calls: connecting again, flushing a log that has grown, and
//! asking for space.

use std::sync::Arc;
use std::time::Duration;

use jbod_device::{Address, Device, Error, Result};
use jbod_net::Backoff;
use tokio::time::{Instant, sleep, timeout};

use super::budget::Threshold;
use super::{Connection, Shared, is_final, is_transient};

/// An idle device must find out too, or a restarted server would stay open to another writer.
const PROBE_EVERY: Duration = Duration::from_millis(500);

impl Shared {
    pub(super) async fn run_background(self: Arc<Self>) {
        tokio::select! {
            () = self.reconnect() => {}
            () = self.flush_long_log() => {}
            () = self.report_space() => {}
        }
    }

    /// Asks once unbidden, so that there is a figure if the server goes before anybody has asked.
    async fn report_space(&self) {
        loop {
            if let Some(device) = self.device() {
                let space = device.space().await;
                // A connection that has ended knows of no limit, but the old one still holds.
                let is_answer = space.is_some() || device.read(Address(0), 0).await.is_ok();
                self.space.send_modify(|known| {
                    if is_answer {
                        *known = space;
                    }
                });
            }
            self.space_wanted.notified().await;
        }
    }

    async fn flush_long_log(&self) {
        loop {
            self.grown.notified().await;
            // A failure ends the connection, and is reported by the calls that it holds up.
            let _ = self.flush_if_over(Threshold::Background).await;
        }
    }

    /// Returns once there is no point in trying again.
    async fn reconnect(&self) {
        let mut backoff = Backoff::default();
        loop {
            let changed = self.changed.notified();
            let connection = self.state.lock().connection.clone();
            match connection {
                Connection::Up { device, epoch } => {
                    if timeout(PROBE_EVERY, changed).await.is_err() {
                        backoff = Backoff::default();
                        if let Err(error @ Error::Disconnected { .. }) =
                            device.read(Address(0), 0).await
                        {
                            self.lose(epoch, &error, Instant::now());
                        }
                    }
                }
                Connection::Down { error, .. } if is_final(&error) => return,
                Connection::Down { .. } => {
                    sleep(backoff.pause()).await;
                    self.note_attempt(self.connect_and_replay().await);
                }
            }
        }
    }

    async fn connect_and_replay(&self) -> Result<Device> {
        let device = self.connector.connect().await?;
        if device.size() < self.size() {
            return Err(Error::Swapped {
                device: self.connector.to_string(),
            });
        }
        // Nothing joins the log while there is no connection.
        let log = self.state.lock().log.clone();
        log.replay(&device).await?;
        Ok(device)
    }

    fn note_attempt(&self, attempt: Result<Device>) {
        let mut state = self.state.lock();
        let is_fault = (attempt.as_ref()).is_err_and(|e| !is_transient(e) && state.is_news(e));
        let Connection::Down { error, epoch, .. } = &mut state.connection else {
            return;
        };
        match attempt {
            _ if is_final(error) => return,
            Ok(device) => {
                tracing::warn!("{device}: connected again");
                state.connection = Connection::Up {
                    device,
                    epoch: *epoch + 1,
                };
            }
            Err(newer) => {
                if is_fault && newer.to_string() != error.to_string() {
                    tracing::error!("{newer}");
                }
                *error = newer;
            }
        }
        self.changed.notify_waiters();
    }
}
