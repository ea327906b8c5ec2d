//! Once a writer has put its claim in the export, no earlier `nbd://` writer changes a byte.
//!
//! Each claim starts a generation, after the changes in progress have ended. A writer's connection
//! may change the export only in the generation in which it was opened or which it started. A
//! writer that connects again reads the claim first, so nothing here has to outlive the process.
//!
//! Nothing is negotiated: a writer of any version is known by how it begins. Other clients are
//! never held up or refused.

use std::sync::atomic::{AtomicU64, Ordering};

use jbod_device::{Address, Extent};
use parking_lot::Mutex;
use tokio::sync::RwLock;

use crate::claim;
use crate::claim::{HEAD, LeaseRecord, PAGE};
use crate::wire::{Request, command};

#[derive(Default)]
pub struct Fence {
    generation: AtomicU64,
    /// Shared by writers' changes; exclusive for the write that starts a generation.
    changing: RwLock<()>,
}

/// One connection's side of the fence.
pub struct Gate<'a> {
    fence: &'a Fence,
    generation: AtomicU64,
    client: Mutex<Client>,
}

#[derive(Clone, Copy, PartialEq)]
enum Client {
    Unknown,
    Ordinary,
    /// It began by reading this page. It is a writer if its first change puts a claim there.
    Resuming(Address),
    /// It began by reading the volume's head, or has withdrawn its claim.
    Writer,
    /// A writer whose claim is in this page.
    Holder(Address),
}

impl Fence {
    pub fn gate(&self) -> Gate<'_> {
        Gate {
            fence: self,
            generation: self.generation.load(Ordering::SeqCst).into(),
            client: Mutex::new(Client::Unknown),
        }
    }
}

impl Gate<'_> {
    /// Must see the connection's first request before it is carried out.
    pub fn observe(&self, request: &Request) {
        let client = &mut *self.client.lock();
        if *client == Client::Unknown {
            *client = match (request.command, request.extent()) {
                (command::READ, read) if read == Extent::new(Address(0), HEAD) => Client::Writer,
                (command::READ, read) if claim::is_place(read) => Client::Resuming(read.start),
                _ => Client::Ordinary,
            };
        }
    }

    /// Runs `change`, which puts `data` or else zeros in `extent`. `None` if it is fenced.
    pub async fn pass<E>(
        &self,
        extent: Extent,
        data: &[u8],
        change: impl Future<Output = Result<(), E>>,
    ) -> Option<Result<(), E>> {
        let is_claim = claim::is_place(extent) && LeaseRecord::decode(data).is_some();
        let client = self.classify(extent, is_claim);
        if client == Client::Ordinary {
            return Some(change.await);
        }
        if !is_claim || client != Client::Writer {
            let _shared = self.fence.changing.read().await;
            return Some(self.is_current().then_some(change)?.await);
        }
        let _exclusive = self.fence.changing.write().await;
        let outcome = self.is_current().then_some(change)?.await;
        // Only now, so that a connection of the new generation cannot read the claim before this.
        if outcome.is_ok() {
            let next = self.fence.generation.fetch_add(1, Ordering::SeqCst) + 1;
            self.generation.store(next, Ordering::SeqCst);
            *self.client.lock() = Client::Holder(extent.start);
        }
        Some(outcome)
    }

    fn classify(&self, change: Extent, is_claim: bool) -> Client {
        let covers = |page: Address| change.start < page + PAGE && page < change.end();
        let client = &mut *self.client.lock();
        *client = match *client {
            Client::Resuming(page) if is_claim && covers(page) => Client::Writer,
            Client::Resuming(_) => Client::Ordinary,
            Client::Holder(page) if !is_claim && covers(page) => Client::Writer,
            same => same,
        };
        *client
    }

    fn is_current(&self) -> bool {
        self.generation.load(Ordering::SeqCst) == self.fence.generation.load(Ordering::SeqCst)
    }
}
