//! How a device is exported.

use std::net::SocketAddr;

use super::error::ExportError;
use super::tls::Certificates;
use crate::wire::MAX_STRING;

/// How a device is exported.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Options {
    /// The export's name. The empty name leads to it as well.
    pub name: String,
    /// Whether writes are refused.
    pub read_only: bool,
    /// With these, a client must start TLS and prove itself before it learns anything.
    pub tls: Option<Certificates>,
    /// Whether an address other than loopback may be served without TLS.
    pub insecure: bool,
}

impl Options {
    /// Fails if [`run`](super::run) would refuse these options on a listener at `address`.
    pub fn check(&self, address: SocketAddr) -> Result<(), ExportError> {
        if self.name.len() > MAX_STRING || self.name.contains('\0') {
            return Err(ExportError::Name);
        }
        let private = address.ip().to_canonical().is_loopback();
        if private || self.tls.is_some() || self.insecure {
            return Ok(());
        }
        Err(ExportError::Exposed { address })
    }
}
