//! A mount's control channel: connect, and read one JSON snapshot.
//!
//! It is an abstract Unix socket named after the mount's device number, so it leaves no file
//! behind and answers even while the source hangs. Such a socket has no permissions: each end
//! checks the other's user instead.

use std::io::{self, Read};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, SocketAddr};
use std::path::Path;
use std::time::Duration;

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

/// Listens now, and answers for as long as the future is polled.
pub(crate) fn serve<F: Fn() -> Stats>(
    mount: &MountEntry,
    stats: F,
) -> io::Result<impl Future<Output = ()> + use<F>> {
    let listener = net::UnixListener::bind_addr(&address(mount)?)?;
    listener.set_nonblocking(true)?;
    let (listener, owner) = (UnixListener::from_std(listener)?, mount.owner);
    Ok(async move {
        loop {
            let Ok((mut stream, _)) = listener.accept().await else {
                // Out of descriptors, most likely.
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            if stream
                .peer_cred()
                .is_ok_and(|peer| [0, owner].contains(&peer.uid()))
                && let Ok(json) = serde_json::to_vec(&stats())
            {
                let _ = tokio::time::timeout(PATIENCE, stream.write_all(&json)).await;
            }
        }
    })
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
    let stream = net::UnixStream::connect_addr(&address(mount)?)?;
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
