//! A mount's control channel: its statistics, and how it ended.
//!
//! Its control socket is named after the mount's device number, and serves the mount's owner and root.
//! The kernel gives that number to the next mount at once, while the last one's program may still
//! hold the name. So a mount waits for its name, and one that has ended answers nobody.
//!
//! Whoever connects gets a line of JSON with the statistics. Whoever stays gets an empty line when
//! the tree is unmounted, and after the last flush `null`, or its failure as a JSON string;
//! then the same for a notice. Whoever sends a [request](crate::requests) gets its replies instead.

use std::io;
use std::path::Path;
use std::time::{Duration, Instant};

use jbod_volume::control_socket::{
    BlockingConnection, Connection, Listener, MESSAGE_TIMEOUT, acts_for,
};
use serde::Serialize;
use tokio::sync::watch;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use super::MountEntry;
use super::handler::Handler;
use crate::{Error, Result, Stats};

/// The channel is named after the mount, and so opens a moment after it.
const OPEN_TIMEOUT: Duration = Duration::from_secs(2);

fn socket_name(mount: &MountEntry) -> String {
    format!("cachefs/{}", mount.device)
}

/// The first line of a connection.
#[derive(Serialize)]
struct Greeting {
    #[serde(flatten)]
    stats: Stats,
    /// The first release's mounts take none.
    takes_requests: bool,
}

/// The mount's end of the channel.
#[derive(Default)]
pub(super) struct Server {
    accepting: Option<AbortOnDropHandle<()>>,
    /// What those who stay are told of the mount's end, as far as that has come.
    ending: watch::Sender<Vec<String>>,
    connections: TaskTracker,
}

impl Server {
    /// `stats` gives `None` once the mount has ended.
    pub fn start(
        mount: &MountEntry,
        handler: Handler,
        stats: impl Fn() -> Option<Stats> + Send + 'static,
    ) -> Self {
        let path = mount.path.clone();
        let listener = Listener::bind_when_free(socket_name(mount), mount.owner, move |cause| {
            tracing::warn!("`cachefs stats` will not work on {path:?} for now: {cause}");
        });
        let mut this = Self::default();
        let (ending, connections) = (this.ending.subscribe(), this.connections.clone());
        let accepting = async move {
            let listener = listener.await;
            loop {
                let connection = listener.accept().await;
                let Some(stats) = stats() else { return };
                connections.spawn(serve(connection, stats, handler.clone(), ending.clone()));
            }
        };
        this.accepting = Some(AbortOnDropHandle::new(tokio::spawn(accepting)));
        this
    }

    /// Also frees the name, since the kernel may give the device number to the next mount.
    pub fn tell_unmounted(&mut self) {
        self.accepting = None;
        self.ending.send_modify(|lines| lines.push(String::new()));
    }

    /// A `notice` is for whoever unmounted, and is no failure.
    pub async fn tell_outcome(self, outcome: &Result<()>, notice: Option<String>) {
        let failure = outcome.as_ref().err().map(Error::to_string);
        let last = [failure, notice].map(|it| serde_json::json!(it).to_string());
        self.ending.send_modify(|lines| lines.extend(last));
        drop(self.ending);
        self.connections.close();
        self.connections.wait().await;
    }
}

async fn serve(
    mut connection: Connection,
    stats: Stats,
    handler: Handler,
    mut ending: watch::Receiver<Vec<String>>,
) {
    let takes_requests = true;
    let greeting = Greeting {
        stats,
        takes_requests,
    };
    if connection.send(&greeting).await.is_err() {
        return;
    }
    let answer = async {
        if let Ok(request) = connection.receive(Duration::MAX).await {
            handler.answer(request, &mut connection).await;
        }
    };
    tokio::select! {
        () = answer => return,
        _ = ending.wait_for(|lines| !lines.is_empty()) => {}
    }
    drop(handler);
    let mut told = 0;
    loop {
        let lines = ending.borrow_and_update().clone();
        (lines[told..].iter()).for_each(|line| connection.try_send_line(line));
        told = lines.len();
        if ending.changed().await.is_err() {
            return;
        }
    }
}

/// The asker's end of the channel. Its calls block.
pub(crate) struct Client(pub BlockingConnection);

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

    /// As [`connect`](Self::connect), if this user may ask the mount on `path`.
    pub fn ask(path: &Path) -> Result<(Self, Vec<u8>)> {
        let path = path.to_owned();
        let Some(mount) = MountEntry::at(&path) else {
            return Err(Error::NotMounted { path });
        };
        let owner = mount.owner;
        if !acts_for(rustix::process::geteuid().as_raw(), owner) {
            return Err(Error::NotOwner { path, owner });
        }
        Self::connect(&mount).map_err(|cause| Error::NoAnswer { path, cause })
    }

    /// Waits for the last flush. `None` if the tree is still mounted elsewhere, or its program died.
    pub fn outcome(mut self) -> Option<io::Result<()>> {
        self.0.receive_line(Some(MESSAGE_TIMEOUT)).ok()?;
        // The flush has deadlines of its own.
        let failure: Option<String> =
            serde_json::from_slice(&self.0.receive_line(None).ok()?).ok()?;
        let notice = self.0.receive_line(Some(MESSAGE_TIMEOUT));
        if let Ok(Some(notice)) =
            serde_json::from_slice::<Option<String>>(&notice.unwrap_or_default())
        {
            tracing::warn!("{notice}");
        }
        Some(failure.map_or(Ok(()), |failure| Err(io::Error::other(failure))))
    }
}

impl Stats {
    /// Asks the process that serves `mount_point`. Only that mount's owner and root may. It blocks.
    pub fn of_mount(mount_point: &Path) -> Result<Self> {
        serde_json::from_slice(&Client::ask(mount_point)?.1).map_err(|cause| Error::NoAnswer {
            path: mount_point.to_owned(),
            cause: cause.into(),
        })
    }
}
