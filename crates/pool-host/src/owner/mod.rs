//! The process that runs a pool. It keeps the pool's socket name until it has let the members go, so
//! whoever gets that name next finds them free.

mod lease;
mod requests;
mod serve;

use std::sync::Arc;

use jbod_device::Result;
use jbod_net::control_socket::Listener;
use jbod_pool::{Guid, Passphrase, Pool};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::Members;
use crate::request::{News, Report, Secret};

pub(crate) struct Owner {
    pool: Pool,
    /// Tells this owner from those before and after it.
    pub term: Guid,
    process: String,
    members: Option<Arc<dyn Members>>,
    passphrases: watch::Sender<Vec<Secret>>,
    catalog_version: Mutex<Guid>,
    volumes: lease::Table,
    /// Held while a note or the passphrase is read, changed and stored.
    editing: tokio::sync::Mutex<()>,
    listener: Mutex<Option<Arc<Listener>>>,
    leaving: CancellationToken,
    guests: TaskTracker,
}

/// This process, as others are told of it.
pub(crate) fn process_name() -> String {
    jbod_member::Options::default().holder()
}

impl Owner {
    pub fn new(
        pool: Pool,
        passphrase: Option<Passphrase>,
        members: Option<Arc<dyn Members>>,
    ) -> Arc<Self> {
        Arc::new(Self {
            pool,
            term: Guid::random(),
            process: process_name(),
            members,
            passphrases: watch::Sender::new(passphrase.into_iter().map(Secret).collect()),
            catalog_version: Mutex::new(Guid::random()),
            volumes: lease::Table::default(),
            editing: Default::default(),
            listener: Mutex::default(),
            leaving: CancellationToken::new(),
            guests: TaskTracker::new(),
        })
    }

    /// Serves guests until it leaves.
    pub fn listen(self: &Arc<Self>, listener: Listener) {
        let (owner, listener) = (self.clone(), Arc::new(listener));
        *self.listener.lock() = Some(listener.clone());
        self.guests.spawn(async move {
            while let Some(guest) = owner.leaving.run_until_cancelled(listener.accept()).await {
                owner
                    .guests
                    .spawn(serve::serve(owner.clone(), guest.into_stream()));
            }
        });
    }

    pub fn news(&self) -> News {
        let report = Report {
            status: self.pool.status(),
            owner: Some(self.process.clone()),
            requests: (self.members.as_ref().map(|it| it.requests())).unwrap_or_default(),
        };
        let passphrases = self.passphrases.borrow().clone();
        News {
            report,
            passphrases,
        }
    }

    /// Sends its guests away, so that none of them keeps the pool open.
    pub fn dismiss_guests(&self) {
        self.leaving.cancel();
    }

    /// Answers the calls that it has begun, closes the pool, and lets the next owner in.
    pub async fn close(&self) -> Result<()> {
        self.dismiss_guests();
        self.guests.close();
        self.guests.wait().await;
        let closed = self.pool.close().await;
        self.listener.lock().take();
        closed
    }
}
