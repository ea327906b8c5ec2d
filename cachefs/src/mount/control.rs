//! A mount's control channel: its statistics, and how it ended.
//!
//! It is an abstract Unix socket named after the mount's device number, so it leaves no file
//! behind and answers even while the source hangs. Such a socket has no permissions: each end
//! checks the other's user instead.
//!
//! Whoever connects gets a line of JSON with the statistics. Whoever stays gets an empty line when
//! the tree is unmounted, and after the last flush `null`, or its failure as a JSON string.

use std::io::{self, BufRead, BufReader, Read};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::{UnixListener, UnixStream};
use tokio_util::task::AbortOnDropHandle;

use super::MountEntry;
use crate::{Error, Result, Stats};

const PATIENCE: Duration = Duration::from_secs(5);
const LONGEST_LINE: u64 = 16 << 20;

fn address(mount: &MountEntry) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("cachefs/{}", mount.device))
}

/// The mount's end of the channel.
#[derive(Default)]
pub(super) struct Server {
    accepting: Option<AbortOnDropHandle<()>>,
    staying: Arc<Mutex<Vec<UnixStream>>>,
}

impl Server {
    pub fn start(
        mount: &MountEntry,
        stats: impl Fn() -> Stats + Send + 'static,
    ) -> io::Result<Self> {
        let listener = net::UnixListener::bind_addr(&address(mount)?)?;
        listener.set_nonblocking(true)?;
        let staying = Arc::default();
        let accepting = accept(
            UnixListener::from_std(listener)?,
            mount.owner,
            stats,
            Arc::clone(&staying),
        );
        Ok(Self {
            accepting: Some(AbortOnDropHandle::new(tokio::spawn(accepting))),
            staying,
        })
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
        for stream in self.staying.lock().iter() {
            let _ = stream.try_write(format!("{line}\n").as_bytes());
        }
    }
}

async fn accept(
    listener: UnixListener,
    owner: u32,
    stats: impl Fn() -> Stats,
    staying: Arc<Mutex<Vec<UnixStream>>>,
) {
    loop {
        let Ok((mut stream, _)) = listener.accept().await else {
            // Out of descriptors, most likely.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        if stream
            .peer_cred()
            .is_ok_and(|peer| [0, owner].contains(&peer.uid()))
        {
            let line = format!("{}\n", serde_json::json!(stats()));
            if let Ok(Ok(())) =
                tokio::time::timeout(PATIENCE, stream.write_all(line.as_bytes())).await
            {
                let mut staying = staying.lock();
                staying.retain(|stream| {
                    stream
                        .try_read(&mut [0])
                        .is_err_and(|e| e.kind() == io::ErrorKind::WouldBlock)
                });
                staying.push(stream);
            }
        }
    }
}

/// The asker's end of the channel. Its calls block.
pub(super) struct Client(BufReader<net::UnixStream>);

impl Client {
    /// The statistics stay text, so that waiting for a mount of another release does not depend on them.
    pub fn connect(mount: &MountEntry) -> io::Result<(Self, Vec<u8>)> {
        let (address, start) = (address(mount)?, Instant::now());
        let stream = loop {
            match net::UnixStream::connect_addr(&address) {
                // The channel is named after the mount, and so opens a moment after it.
                Err(_) if start.elapsed() < PATIENCE / 5 => std::thread::sleep(PATIENCE / 250),
                connected => break connected?,
            }
        };
        let peer = rustix::net::sockopt::socket_peercred(&stream)?.uid.as_raw();
        if ![0, mount.owner].contains(&peer) {
            return Err(io::Error::other(format!(
                "user {peer} holds its control channel"
            )));
        }
        stream.set_read_timeout(Some(PATIENCE))?;
        let mut client = Self(BufReader::new(stream));
        let stats = client.line()?;
        Ok((client, stats))
    }

    /// Waits for the last flush. `None` if the tree is still mounted elsewhere, or its program died.
    pub fn outcome(mut self) -> Option<io::Result<()>> {
        self.line().ok()?;
        // The flush has deadlines of its own.
        self.0.get_ref().set_read_timeout(None).ok()?;
        let failure: Option<String> = serde_json::from_slice(&self.line().ok()?).ok()?;
        Some(failure.map_or(Ok(()), |failure| Err(io::Error::other(failure))))
    }

    fn line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        self.0
            .by_ref()
            .take(LONGEST_LINE)
            .read_until(b'\n', &mut line)?;
        Ok(line)
    }
}

impl Stats {
    /// Asks the process that serves `mount_point`. Only that mount's owner and root may. It blocks.
    pub fn of_mount(mount_point: &Path) -> Result<Self> {
        let path = || mount_point.to_owned();
        let mount =
            MountEntry::at(mount_point).ok_or_else(|| Error::NotMounted { path: path() })?;
        if ![0, mount.owner].contains(&rustix::process::geteuid().as_raw()) {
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
