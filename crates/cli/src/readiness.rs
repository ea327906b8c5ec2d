//! Tells systemd that a program answers, as a unit of `Type=notify` must. See sd_notify(3).

use std::ffi::OsStr;
use std::io;
use std::os::unix::net::{SocketAddr, UnixDatagram};

/// Does nothing unless a service manager has asked to be told.
pub fn report_readiness() {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else {
        return;
    };
    let send = |address| UnixDatagram::unbound()?.send_to_addr(b"READY=1", &address);
    if let Err(error) = address(&name).and_then(send) {
        tracing::warn!("cannot report readiness to {name:?}: {error}; check NOTIFY_SOCKET");
    }
}

fn address(name: &OsStr) -> io::Result<SocketAddr> {
    #[cfg(target_os = "linux")]
    if let Some(name) = name.as_encoded_bytes().strip_prefix(b"@") {
        use std::os::linux::net::SocketAddrExt;
        return SocketAddr::from_abstract_name(name);
    }
    SocketAddr::from_pathname(name)
}
