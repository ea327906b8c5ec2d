//! Listening sockets from what a user typed. None leaves loopback without being told that it may.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

use anyhow::{Context, anyhow, ensure};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket};

/// Left free of connections: a file for each tebibyte, the metrics' connections, and a few more.
const OTHER_FILES: u64 = 320;

/// `text` is a host name or an address, with or without a port. One given as `port` must agree.
pub fn resolve(text: &str, port: Option<u16>, default: u16) -> anyhow::Result<SocketAddr> {
    let (host, bare_port) = (text.trim_matches(['[', ']']), port.unwrap_or(default));
    let found = if text.contains(':') && host.parse::<IpAddr>().is_err() {
        text.to_socket_addrs()
    } else {
        (host, bare_port).to_socket_addrs()
    };
    let found = found
        .ok()
        .and_then(|found| found.min_by_key(SocketAddr::is_ipv6));
    let address = found.with_context(|| {
        format!("{text:?} is not an address or a known host; write it like 127.0.0.1 or [::1]:3333")
    })?;
    ensure!(
        port.is_none_or(|port| port == address.port()),
        "{text} and -p name two ports; give one"
    );
    Ok(address)
}

/// `refusal` is the way out that is shown if `address` is not loopback; `None` allows any.
pub fn listen(address: SocketAddr, refusal: Option<&str>) -> anyhow::Result<TcpListener> {
    if let Some(way_out) = refusal {
        let private = address.ip().to_canonical().is_loopback();
        ensure!(
            private,
            "{address} is open to anyone on the network; {way_out}"
        );
    }
    bind(address).map_err(|error| {
        let advice = match error.kind() {
            ErrorKind::AddrInUse => "stop the program that has the port, or choose another",
            ErrorKind::PermissionDenied => "choose a port above 1023",
            _ => "choose an address of this machine",
        };
        anyhow!("cannot listen on {address}: {error}; {advice}")
    })
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()
    } else {
        TcpSocket::new_v6()
    }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(4096)
}

/// Raises the limit on open files towards `wanted` connections, and returns how many fit.
pub fn room_for_connections(wanted: usize) -> usize {
    let (needed, limit) = (wanted as u64 + OTHER_FILES, getrlimit(Resource::Nofile));
    if limit.current.is_some_and(|current| current < needed) {
        let current = Some(limit.maximum.map_or(needed, |maximum| maximum.min(needed)));
        let _ = setrlimit(Resource::Nofile, Rlimit { current, ..limit });
    }
    let files = getrlimit(Resource::Nofile)
        .current
        .map_or(needed, |files| files.min(needed));
    files.saturating_sub(OTHER_FILES).max(files / 4) as usize
}
