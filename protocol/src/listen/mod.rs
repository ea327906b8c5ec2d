//! What every listener shares: an address as a user types it, loopback unless told otherwise, and a
//! limit on connections.

mod roster;

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket};

pub use roster::{Roster, Seat};

/// Left free of connections: a file for each tebibyte, the metrics' connections, and a few more.
const OTHER_FILES: u64 = 320;

/// Why there is no listener.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields hold")]
pub enum ListenError {
    /// The text names no address.
    #[error("{0:?} is not an address or a known host; write it like 127.0.0.1 or [::1]:3333")]
    Address(String),
    /// The address is not loopback, and nothing protects it.
    #[error("{address} would be open to anyone on the network; {way_out}")]
    Exposed {
        address: SocketAddr,
        way_out: &'static str,
    },
    /// The system refused.
    #[error("cannot listen on {address}: {cause}; {}", advice(cause))]
    Refused {
        address: SocketAddr,
        cause: io::Error,
    },
}

fn advice(cause: &io::Error) -> &'static str {
    match cause.kind() {
        ErrorKind::AddrInUse => "stop the program that has the port, or choose another",
        ErrorKind::PermissionDenied => "choose a port above 1023",
        _ => "choose an address of this machine",
    }
}

/// Reads a host name or an address, with or without a port. It blocks while a name is looked up.
pub fn resolve(text: &str, default_port: u16) -> Result<SocketAddr, ListenError> {
    let host = text.trim_matches(['[', ']']);
    let found = if text.contains(':') && host.parse::<IpAddr>().is_err() {
        text.to_socket_addrs()
    } else {
        (host, default_port).to_socket_addrs()
    };
    let found = found
        .ok()
        .and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
    found.ok_or_else(|| ListenError::Address(text.into()))
}

/// Listens on `address`. With a `way_out` to show, any address but loopback is refused.
pub fn bind(
    address: SocketAddr,
    way_out: Option<&'static str>,
) -> Result<TcpListener, ListenError> {
    if let Some(way_out) = way_out.filter(|_| !address.ip().to_canonical().is_loopback()) {
        return Err(ListenError::Exposed { address, way_out });
    }
    let listen = || {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    listen().map_err(|cause| ListenError::Refused { address, cause })
}

/// Raises the limit on open files towards `wanted` connections, and returns how many fit.
pub fn room_for_connections(wanted: usize) -> usize {
    let files = raise_file_limit((wanted as u64).saturating_add(OTHER_FILES));
    wanted.min(files.saturating_sub(OTHER_FILES).max(files / 4) as usize)
}

/// Raises the limit on open files as near to `wanted` as it may, and returns how many of those fit.
pub fn raise_file_limit(wanted: u64) -> u64 {
    let limit = getrlimit(Resource::Nofile);
    let had = limit.current.unwrap_or(u64::MAX).min(wanted);
    let most = limit.maximum.unwrap_or(u64::MAX).min(wanted);
    // macOS has a ceiling of its own below the maximum that it reports.
    let tries = std::iter::successors(Some(most), |files| Some(files / 2));
    let is_granted = |&files: &u64| {
        let current = Some(files);
        setrlimit(Resource::Nofile, Rlimit { current, ..limit }).is_ok()
    };
    let mut tries = tries.take_while(|&files| files > had);
    tries.find(is_granted).unwrap_or(had)
}
