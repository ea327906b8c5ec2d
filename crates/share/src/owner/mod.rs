//! The process that has the source, and serves it.
//!
//! A client asks about a node only under a lease, and changes it only under an exclusive one. So
//! `Acquire` is the one call that waits for other clients, and no two clients wait for each other.

mod calls;
mod changes;
mod commits;
mod connection;
mod effects;
mod files;
mod leases;
mod ledger;
mod lifecycle;
mod locks;
mod queries;
mod room;
mod server;
mod session;
mod state_file;
mod status;
mod table;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use jbod_net::tls::Key;
use jbod_source::{CloseError, Source};
use tokio::net::TcpListener;

use self::ledger::Ledger;
use self::server::Server;
pub(crate) use self::state_file::{StateFile, Store};
pub use self::status::{ClientStatus, OwnerStatus};
use crate::client::{Client, Dial, DialError, Role};
use crate::stream::Connection;
use crate::wire::{SourceKind, Terms};

/// What may be on its way between the owner and its own mount.
const LOCAL_BUFFER: usize = 2 << 20;

/// How a source is shared.
pub struct OwnerOptions {
    pub key: Option<Key>,
    pub read_only: bool,
    /// The same across restarts, and another for any other source.
    pub storage_id: Vec<u8>,
    /// What clients seal their disk caches with.
    pub cache_key: Option<Vec<u8>>,
    pub kind: SourceKind,
    /// Where the list of clients outlives the process, unless the source is a writable volume.
    pub state_dir: PathBuf,
    pub timeout: Duration,
}

/// A source that is being served. Dropping the last clone and its [`source`](Self::source) without
/// a `close` is like a crash.
#[derive(Clone)]
pub struct Owner {
    server: Arc<Server>,
    own_mount: Client,
}

/// The way from the owner's own mount to the owner.
struct Local(Arc<Server>);

impl Drop for Local {
    fn drop(&mut self) {
        self.0.tasks.stop();
    }
}

#[async_trait]
impl Dial for Local {
    async fn dial(&self) -> Result<Connection, DialError> {
        let (our_reader, their_writer) = tokio::io::duplex(LOCAL_BUFFER);
        let (their_reader, our_writer) = tokio::io::duplex(LOCAL_BUFFER);
        let theirs = Connection::new((their_reader, their_writer));
        self.0.serve_in_background(theirs, None);
        Ok(Connection::new((our_reader, our_writer)))
    }

    async fn close(&self) -> Result<(), CloseError> {
        self.0.close().await
    }
}

impl Owner {
    /// Serves `source`, which nothing else may call from now on. If it had clients when it was last
    /// shared, calls wait until those are back, or their leases have run out.
    pub async fn start(
        source: Arc<dyn Source>,
        listener: TcpListener,
        options: OwnerOptions,
    ) -> io::Result<Self> {
        let store = Box::new(StateFile::new(&options.state_dir, &options.storage_id));
        let key = options.key.clone();
        let owner = Self::unreachable(source, store, options).await?;
        let listening = owner.server.clone().listen(listener, key);
        owner.server.tasks.spawn(listening);
        Ok(owner)
    }

    /// The same with no listener.
    pub(crate) async fn unreachable(
        source: Arc<dyn Source>,
        store: Box<dyn Store>,
        options: OwnerOptions,
    ) -> io::Result<Self> {
        let terms = Terms {
            storage_id: options.storage_id,
            cache_key: options.cache_key,
            kind: options.kind,
            read_only: options.read_only,
            block_size: source.behaviour().block_size as u32,
            has_acls: source.has_acls(),
            is_privileged: options.kind == SourceKind::Volume
                || rustix::process::geteuid().is_root(),
        };
        let boot = store.boot();
        let ledger = match terms.kind == SourceKind::Volume && !terms.read_only {
            true => Ledger::in_volume(source.clone()),
            false => Ledger::beside(store),
        };
        let earlier = ledger.load().await?;
        let server = Server::start(source, terms, ledger, earlier, boot);
        let local = Arc::new(Local(server.clone()));
        let role = Role::OwnMount;
        let own_mount = Client::start(local, role, options.read_only, options.timeout).await;
        let own_mount = own_mount.map_err(io::Error::other)?;
        Ok(Self { server, own_mount })
    }

    /// What the owner's own mount shows. Closing it ends the sharing, and closes the source.
    pub fn source(&self) -> Arc<dyn Source> {
        Arc::new(self.own_mount.clone())
    }

    pub fn status(&self) -> OwnerStatus {
        self.server.status()
    }

    #[cfg(test)]
    pub(crate) fn acceptor(&self) -> impl Fn(Connection) + Send + Sync + use<> {
        let server = self.server.clone();
        move |connection| server.serve_in_background(connection, Some(([127, 0, 0, 1], 0).into()))
    }

    #[cfg(test)]
    pub(crate) fn tasks(&self) -> &crate::tasks::Tasks {
        &self.server.tasks
    }
}
