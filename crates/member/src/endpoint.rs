//! `HOST[:PORT]` as people type it, and a TCP connection to it.

use std::net::Ipv6Addr;
use std::time::Duration;
use std::{fmt, io};

use futures_util::future::select_ok;
use tokio::net::{TcpStream, lookup_host};

/// The head start that each of a host's addresses has over the next.
const STAGGER: Duration = Duration::from_millis(250);

const BAD_HOST: &str = "the host must be a name, an IPv4 address, or an IPv6 address in brackets";
const BAD_PORT: &str = "the port must be a number from 1 to 65535";

#[derive(Debug, thiserror::Error)]
#[error("no host has that name")]
struct UnknownHost;

pub(super) fn unknown_host() -> io::Error {
    io::Error::new(io::ErrorKind::NotFound, UnknownHost)
}

pub(super) fn is_unknown_host(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|it| it.is::<UnknownHost>())
}

fn is_name(text: &str) -> bool {
    let fits = |c: char| c.is_alphanumeric() || "-._".contains(c);
    !text.is_empty() && text.chars().all(fits)
}

/// An IPv6 address in its shortest form, with its zone if it has one.
fn ipv6(text: &str) -> Option<String> {
    let (address, zone) = text.split_at(text.find('%').unwrap_or(text.len()));
    let address: Ipv6Addr = address.parse().ok()?;
    (zone.is_empty() || is_name(&zone[1..])).then(|| format!("{address}{zone}"))
}

/// A host and a port.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Endpoint {
    pub(crate) host: String,
    /// Never 0.
    pub port: u16,
}

impl Endpoint {
    /// Takes a name, an IPv4 address, or an IPv6 address that has brackets if a port follows.
    /// Every way to write one name or address gives the same value.
    pub fn parse(text: &str, default_port: u16) -> Result<Self, &'static str> {
        let text = text.trim_end_matches('/');
        let (host, port) = if let Some(rest) = text.strip_prefix('[') {
            let (host, port) = rest.split_once(']').ok_or(BAD_HOST)?;
            (ipv6(host).ok_or(BAD_HOST)?, port)
        } else if let Some(host) = ipv6(text) {
            (host, "")
        } else {
            let (host, port) = text.split_at(text.find(':').unwrap_or(text.len()));
            // The system would take a lone number, most likely a port, for an IPv4 address.
            if !is_name(host) || host.bytes().all(|byte| byte.is_ascii_digit()) {
                return Err(BAD_HOST);
            }
            (host.to_lowercase(), port)
        };
        let port = match port {
            "" => Some(default_port),
            port => port.strip_prefix(':').and_then(|port| port.parse().ok()),
        };
        let port = port.filter(|&port| port > 0).ok_or(BAD_PORT)?;
        Ok(Self { host, port })
    }

    /// Connects to the first of the host's addresses that answers. The caller sets the deadline.
    pub async fn dial(&self) -> io::Result<TcpStream> {
        let addresses = lookup_host((self.host.as_str(), self.port))
            .await
            .map_err(|_| unknown_host())?;
        let mut addresses: Vec<_> = addresses.collect();
        // Servers listen on 127.0.0.1 by default, and `localhost` often gives ::1 first.
        addresses.sort_by_key(|address| address.is_ipv6() && address.ip().is_loopback());
        if addresses.is_empty() {
            return Err(unknown_host());
        }
        let attempts = (0..).zip(addresses).map(|(turn, address)| {
            Box::pin(async move {
                if turn > 0 {
                    tokio::time::sleep(STAGGER * turn).await;
                }
                TcpStream::connect(address).await
            })
        });
        let (stream, _) = select_ok(attempts).await?;
        // Dialling a free local port again and again ends, now and then, in a connection to itself.
        if stream.local_addr()? == stream.peer_addr()? {
            stream.set_zero_linger()?;
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        stream.set_nodelay(true)?;
        Ok(stream)
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') {
            write!(f, "[{host}]:{port}")
        } else {
            write!(f, "{host}:{port}")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_are_taken_as_people_type_them() {
        for (text, shown) in [
            ("nas", "nas:3333"),
            ("nas.example:7/", "nas.example:7"),
            ("10.0.0.7:65535", "10.0.0.7:65535"),
            ("::1", "[::1]:3333"),
            ("[0:0::1]", "[::1]:3333"),
            ("NAS", "nas:3333"),
            ("fe80::1%br-0", "[fe80::1%br-0]:3333"),
            ("[fe80::1%eth0]:9", "[fe80::1%eth0]:9"),
        ] {
            assert_eq!(Endpoint::parse(text, 3333).unwrap().to_string(), shown);
        }
        for text in [
            "", ":1", "a:", "a:0", "a:65536", "a:b", "a/b", "[::1", "[::1]x", "a b", "a\n", "3333",
            "[nas]", "[::1%]",
        ] {
            assert!(Endpoint::parse(text, 3333).is_err(), "{text:?}");
        }
    }
}
