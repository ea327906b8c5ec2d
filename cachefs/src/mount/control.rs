//! A mount's control channel: its statistics, and how it ended.
//!
//! Its control socket is named after the mount's device number, and serves the mount's owner and root.
//! The kernel gives that number to the next mount at once, while the last one's program may still
//! hold the name. So a mount waits for its name, and one that has ended answers nobody.
//!
//! Whoever connects gets a line of JSON with the statistics. Whoever stays gets an empty line when
//! the tree is unmounted, and after the last flush `null`, or its failure as a JSON string.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jbod_volume::control_socket::{
    BlockingConnection, Connection, Listener, MESSAGE_TIMEOUT, acts_for,
};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::MountEntry;
use crate::{Error, Result, Stats};

/// The channel is named after the mount, and so opens a moment after it.
const OPEN_TIMEOUT: Duration = Duration::from_secs(2);

fn socket_name(mount: &MountEntry) -> String {
    format!("cachefs/{}", mount.device)
}

/// The mount's end of the channel.
#[derive(Default)]
pub(super) struct Server {
    accepting: Option<AbortOnDropHandle<()>>,
    staying: Arc<Mutex<Vec<Connection>>>,
}

impl Server {
    /// `stats` gives `None` once the mount has ended.
    pub fn start(mount: &MountEntry, stats: impl Fn() -> Option<Stats> + Send + 'static) -> Self {
        let path = mount.path.clone();
        let listener = Listener::bind_when_free(socket_name(mount), mount.owner, move |cause| {
            tracing::warn!("`cachefs stats` will not work on {path:?} for now: {cause}");
        });
        let staying = Arc::default();
        let accepting = accept(listener, stats, Arc::clone(&staying));
        Self {
            accepting: Some(AbortOnDropHandle::new(tokio::spawn(accepting))),
            staying,
        }
    }

    /// Also frees the name, since the kernel may give the device number to the next mount.
    pub fn tell_unmounted(&mut self) {
        self.accepting = None;
        self.tell("");
    }

    pub fn tell_outcome(self, outcome: &Result<()>) {
        let failure = outcome.as_ref().err().map(Error::to_string);
        self.tell(&serde_json::json!(failure).to_string());
    }

    fn tell(&self, line: &str) {
        for connection in self.staying.lock().iter() {
            connection.try_send_line(line);
        }
    }
}

async fn accept(
    listener: impl Future<Output = Listener>,
    stats: impl Fn() -> Option<Stats>,
    staying: Arc<Mutex<Vec<Connection>>>,
) {
    let listener = listener.await;
    loop {
        let mut connection = listener.accept().await;
        let Some(stats) = stats() else { return };
        if connection.send(&stats).await.is_ok() {
            let mut staying = staying.lock();
            staying.retain(Connection::is_waiting);
            staying.push(connection);
        }
    }
}

/// The asker's end of the channel. Its calls block.
pub(super) struct Client(BlockingConnection);

impl Client {
    /// The statistics stay text, so that waiting for a mount of another release does not depend on them.
    pub fn connect(mount: &MountEntry) -> io::Result<(Self, Vec<u8>)> {
        let (name, start) = (socket_name(mount), Instant::now());
        let ask = || {
            let mut connection = BlockingConnection::connect(&name, mount.owner)?;
            match connection.receive_line(Some(MESSAGE_TIMEOUT))? {
                stats if stats.is_empty() => Err(io::Error::other("it has hung up")),
                stats => Ok((Self(connection), stats)),
            }
        };
        loop {
            match ask() {
                Err(_) if start.elapsed() < OPEN_TIMEOUT => std::thread::sleep(OPEN_TIMEOUT / 100),
                answered => return answered,
            }
        }
    }

    /// Waits for the last flush. `None` if the tree is still mounted elsewhere, or its program died.
    pub fn outcome(mut self) -> Option<io::Result<()>> {
        self.0.receive_line(Some(MESSAGE_TIMEOUT)).ok()?;
        // The flush has deadlines of its own.
        let failure: Option<String> =
            serde_json::from_slice(&self.0.receive_line(None).ok()?).ok()?;
        Some(failure.map_or(Ok(()), |failure| Err(io::Error::other(failure))))
    }
}

impl Stats {
    /// Asks the process that serves `mount_point`. Only that mount's owner and root may. It blocks.
    pub fn of_mount(mount_point: &Path) -> Result<Self> {
        let path = || mount_point.to_owned();
        let mount =
            MountEntry::at(mount_point).ok_or_else(|| Error::NotMounted { path: path() })?;
        if !acts_for(rustix::process::geteuid().as_raw(), mount.owner) {
            return Err(Error::NotOwner {
                path: path(),
                owner: mount.owner,
            });
        }
        let ask = || Ok(serde_json::from_slice(&Client::connect(&mount)?.1)?);
        ask().map_err(|cause| Error::NoAnswer {
            path: path(),
            cause,
        })
    }
}
