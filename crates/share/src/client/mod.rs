//! A source that calls the owner.
//!
//! What it has a lease on, it answers from memory. Each change enters a log under exclusive leases,
//! and those are not given back before the change would outlive a crash of the owner. So what a
//! crash loses was known to one client alone, which makes it again.

mod calls;
mod connection;
mod dial;
mod directory;
mod file;
mod leases;
mod locks;
mod log;
mod names;
mod nodes;
mod outcomes;
mod recovery;
mod shared;
mod source;
mod upkeep;

use std::sync::Arc;
use std::time::Duration;

use jbod_net::tls::Key;
use serde::{Deserialize, Serialize};

pub use self::dial::ConnectError;
use self::dial::Tcp;
pub(crate) use self::dial::{Dial, DialError};
pub(crate) use self::shared::Role;
use self::shared::{Phase, Shared};

/// How a share is mounted.
pub struct ClientOptions {
    pub key: Option<Key>,
    pub read_only: bool,
    /// For how long calls wait for an owner that cannot be reached.
    pub timeout: Duration,
}

/// What `stats` shows of a client.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct ConnectionStatus {
    pub is_connected: bool,
    pub reconnects: u64,
    /// Calls that were waited for.
    pub round_trips: u64,
    pub recalls: u64,
    pub leases: u64,
    /// Written, and kept in case the owner loses them.
    pub unconfirmed_bytes: u64,
}

/// A share as a source. Dropping the last clone without a `close` is like a crash.
#[derive(Clone)]
pub struct Client {
    shared: Arc<Shared>,
    _stop: Arc<StopOnDrop>,
}

struct StopOnDrop(Arc<Shared>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.tasks.stop();
        self.0.update(|state| state.abandon(Phase::Closed));
    }
}

impl Client {
    /// Tries once to reach the owner at `HOST[:PORT]`. Later it reconnects by itself.
    pub async fn connect(address: &str, options: ClientOptions) -> Result<Self, ConnectError> {
        let dial = Arc::new(Tcp::new(address, options.key));
        let started = Self::start(dial, Role::Remote, options.read_only, options.timeout).await;
        started.map_err(|cause| ConnectError::new(address, cause))
    }

    pub(crate) async fn start(
        dial: Arc<dyn Dial>,
        role: Role,
        read_only: bool,
        timeout: Duration,
    ) -> Result<Self, DialError> {
        let shared = Shared::connect(dial, role, read_only, timeout).await?;
        let _stop = Arc::new(StopOnDrop(shared.clone()));
        Ok(Self { shared, _stop })
    }

    #[cfg(test)]
    pub(crate) fn tasks(&self) -> &crate::tasks::Tasks {
        &self.shared.tasks
    }

    /// Whether the owner refuses changes.
    pub fn is_read_only(&self) -> bool {
        self.shared.terms.read_only
    }

    pub fn storage_id(&self) -> &[u8] {
        &self.shared.terms.storage_id
    }

    pub fn cache_key(&self) -> Option<&[u8]> {
        self.shared.terms.cache_key.as_deref()
    }

    pub fn status(&self) -> ConnectionStatus {
        let state = self.shared.state.lock();
        let leased = state.nodes.all().filter(|(_, it)| it.lease.is_some());
        ConnectionStatus {
            is_connected: state.is_connected,
            reconnects: state.counts.reconnects,
            round_trips: state.counts.round_trips,
            recalls: state.counts.recalls,
            leases: leased.count() as u64,
            unconfirmed_bytes: state.log.bytes() as u64,
        }
    }
}
