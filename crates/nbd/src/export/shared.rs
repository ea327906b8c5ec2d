//! What all connections share, and which of them may stay.
//!
//! A connection gives way to a newcomer until it sends its first request, and never after that: it
//! may then be the disk of a machine, which can be idle for months and may not connect again.

use std::sync::Arc;

use jbod_device::Device;
use jbod_net::listen::{ConnectionTable, Slot, room_for_connections};
use tokio_util::sync::CancellationToken;

use super::fence::Fence;
use super::memory::SharedMemory;
use super::options::Options;

const MAX_CONNECTIONS: usize = 2048;

pub struct Export {
    pub device: Device,
    pub options: Options,
    pub max_connections: usize,
    pub connections: Arc<ConnectionTable>,
    pub shared_memory: SharedMemory,
    pub fence: Fence,
    pub stop: CancellationToken,
}

impl Export {
    pub fn new(device: Device, options: Options) -> Arc<Self> {
        let max_connections = room_for_connections(MAX_CONNECTIONS);
        Arc::new(Self {
            device,
            options,
            max_connections,
            connections: ConnectionTable::new(max_connections, usize::MAX),
            shared_memory: SharedMemory::new(),
            fence: Fence::default(),
            stop: CancellationToken::new(),
        })
    }

    /// A slot for a newcomer, unless every one is held by a client that has sent a request.
    pub fn admit(&self) -> Option<Slot> {
        let slot = self.connections.admit();
        (self.connections.occupied() <= self.max_connections).then_some(slot)
    }

    /// `None` if the export stops, or the slot is needed, before `step` ends.
    pub async fn unless_stopped<T>(&self, slot: &Slot, step: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.stop.cancelled() => None,
            () = slot.evicted().cancelled() => None,
            outcome = step => Some(outcome),
        }
    }
}
