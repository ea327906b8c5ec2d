//! `HOST[:PORT]` as people type it, and a TCP connection to it.

use std::net::Ipv6Addr;
use std::time::Duration;
use std::{fmt, io};

use futures_util::future::select_ok;
use tokio::net::{TcpStream, lookup_host};

/// The head start that each of a host's addresses has over the next.
const STAGGER: Duration = Duration::from_millis(250);

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Endpoint {
    pub(crate) host: String,
    pub(crate) port: u16,
}

impl Endpoint {
    /// Takes a name, an IPv4 address, or an IPv6 address that has brackets if a port follows.
    pub(crate) fn parse(text: &str, default_port: u16) -> Result<Self, &'static str> {
        let text = text.trim_end_matches('/');
        let (host, port) = match text.strip_prefix('[') {
            Some(rest) => rest.split_once(']').ok_or("the bracket is not closed")?,
            None if text.parse::<Ipv6Addr>().is_ok() => (text, ""),
            None => text.split_at(text.find(':').unwrap_or(text.len())),
        };
        let allowed = |c: char| c.is_alphanumeric() || "-._:%".contains(c);
        if host.is_empty() || !host.chars().all(allowed) {
            return Err("that is not a host name or an address");
        }
        let port = match port {
            "" => Some(default_port),
            port => port.strip_prefix(':').and_then(|port| port.parse().ok()),
        };
        let port = port
            .filter(|&port| port > 0)
            .ok_or("the port is not a number from 1 to 65535")?;
        Ok(Self {
            host: host.into(),
            port,
        })
    }

    /// Connects to the first of the host's addresses that answers. The caller sets the deadline.
    pub(crate) async fn dial(&self) -> io::Result<TcpStream> {
        let unknown = || io::Error::new(io::ErrorKind::NotFound, "no host has that name");
        let addresses = lookup_host((self.host.as_str(), self.port))
            .await
            .map_err(|_| unknown())?;
        let mut addresses: Vec<_> = addresses.collect();
        // Servers listen on 127.0.0.1 by default, and `localhost` often gives ::1 first.
        addresses.sort_by_key(|address| address.is_ipv6() && address.ip().is_loopback());
        if addresses.is_empty() {
            return Err(unknown());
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
            ("[::1]", "[::1]:3333"),
            ("[fe80::1%eth0]:9", "[fe80::1%eth0]:9"),
        ] {
            assert_eq!(Endpoint::parse(text, 3333).unwrap().to_string(), shown);
        }
        for text in [
            "", ":1", "a:", "a:0", "a:65536", "a:b", "a/b", "[::1", "[::1]x", "a b", "a\n",
        ] {
            assert!(Endpoint::parse(text, 3333).is_err(), "{text:?}");
        }
    }
}
