//! A mount's control channel: connect, and read one JSON snapshot.
//!
//! It is an abstract Unix socket named after the mount's device number, so it leaves no file
//! behind and answers even while the source hangs. Such a socket has no permissions: each end
//! checks the other's user instead.

use std::convert::Infallible;
use std::io::{self, Read};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, SocketAddr};
use std::path::Path;
use std::time::{Duration, Instant};

use tokio::io::AsyncWriteExt;
use tokio::net::UnixListener;

use super::Stats;
use crate::mount::MountEntry;
use crate::{Error, Result};

const PATIENCE: Duration = Duration::from_secs(5);
const LONGEST_ANSWER: u64 = 16 << 20;

fn address(mount: &MountEntry) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("cachefs/{}", mount.device))
}

/// Answers for as long as the future is polled.
pub(crate) async fn serve(mount: &MountEntry, stats: impl Fn() -> Stats) -> io::Result<Infallible> {
    let listener = net::UnixListener::bind_addr(&address(mount)?)?;
    listener.set_nonblocking(true)?;
    let listener = UnixListener::from_std(listener)?;
    loop {
        let Ok((mut stream, _)) = listener.accept().await else {
            // Out of descriptors, most likely.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        if stream
            .peer_cred()
            .is_ok_and(|peer| [0, mount.owner].contains(&peer.uid()))
        {
            let json = serde_json::to_vec(&stats())?;
            let _ = tokio::time::timeout(PATIENCE, stream.write_all(&json)).await;
        }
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
        ask(&mount).map_err(|cause| Error::NoAnswer {
            path: path(),
            cause,
        })
    }
}

fn ask(mount: &MountEntry) -> io::Result<Stats> {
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
    let mut json = Vec::new();
    stream.take(LONGEST_ANSWER).read_to_end(&mut json)?;
    Ok(serde_json::from_slice(&json)?)
}
