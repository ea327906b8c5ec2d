//! Docker's volume plug-in API over one pool.
//!
//! The plug-in may end at any moment, so it keeps nothing that matters in memory and is never on the
//! way of a container's data. The pool says which volumes there are, a process of its own serves each
//! mount, and files count who uses it.
//!
//! `socket` is the listener and HTTP, `api` the calls, `catalog` the volumes in the pool, and `mounts`
//! their mounts.

mod api;
mod catalog;
mod error;
mod mounts;
mod socket;

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

pub use error::{Error, Result};

use self::api::Driver;
use self::socket::Socket;

/// What a plug-in serves, and where.
pub struct Settings {
    /// The pool's name.
    pub pool: String,
    /// How to open it.
    pub options: jbod_volume::Options,
    /// Where to listen. Docker names the driver after this file.
    pub socket: PathBuf,
    /// The folder for mount points and their counts of users. A reboot should empty it.
    pub root: PathBuf,
    /// The `cachefs` program.
    pub program: PathBuf,
    /// More flags for each `cachefs mount`.
    pub mount_flags: Vec<OsString>,
}

/// A plug-in that listens.
pub struct Plugin {
    socket: Socket,
    driver: Arc<Driver>,
}

impl Plugin {
    /// Fails unless the pool opens, and no other plug-in has the socket.
    pub async fn start(settings: Settings) -> Result<Self> {
        let path = settings.socket.clone();
        let driver = Arc::new(Driver::start(settings).await?);
        let socket = Socket::bind(path).await?;
        Ok(Self { socket, driver })
    }

    /// Answers until `stop`, and then finishes the calls under way. Volumes stay mounted.
    pub async fn serve_until(self, stop: impl Future<Output = ()>) {
        self.socket.serve_until(self.driver, stop).await;
    }
}
