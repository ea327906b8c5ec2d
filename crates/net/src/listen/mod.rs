//! What every listener shares: an address as a user types it, loopback unless told otherwise, and a
//! limit on connections.

mod files;
mod table;

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};

use tokio::net::{TcpListener, TcpSocket};

pub use files::{raise_file_limit, room_for_connections};
pub use table::{ConnectionTable, Slot};

/// Why there is no listener.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields hold")]
pub enum ListenError {
    /// The text names no address.
    #[error("{0:?} is not an address or a known host; write it like 127.0.0.1:PORT or [::1]:PORT")]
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

/// Reads a host name or an address, with or without a port, or a port on loopback. It blocks while
/// a name is looked up.
pub fn resolve(text: &str, default_port: u16) -> Result<SocketAddr, ListenError> {
    let text = text.trim_end_matches('/');
    let host = text.trim_matches(['[', ']']);
    // The system would take a lone number for an IPv4 address.
    let port = text.strip_prefix(':').unwrap_or(text);
    if port.bytes().all(|byte| byte.is_ascii_digit()) {
        let address = port.parse().map(|port| (Ipv4Addr::LOCALHOST, port).into());
        return address.map_err(|_| ListenError::Address(text.into()));
    }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_may_lack_its_port_and_a_port_its_address() {
        for (text, address) in [
            ("127.0.0.1", "127.0.0.1:7"),
            ("127.0.0.1:9/", "127.0.0.1:9"),
            ("9333", "127.0.0.1:9333"),
            (":9333", "127.0.0.1:9333"),
            ("::1", "[::1]:7"),
            ("[::1]", "[::1]:7"),
            ("[::1]:0", "[::1]:0"),
        ] {
            assert_eq!(resolve(text, 7).unwrap().to_string(), address);
        }
        for text in ["", "99999", "127.0.0.1:port"] {
            assert!(resolve(text, 7).is_err(), "{text}");
        }
    }
}
