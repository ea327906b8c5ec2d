//! What all connections share, and which of them may stay.
//!
//! A connection gives way to a newcomer until it sends its first request, and never after that: it
//! may then be the disk of a machine, which can be idle for months and may not connect again.

use std::sync::Arc;

use jbod_protocol::listen::{Roster, Seat, room_for_connections};
use tokio_util::sync::CancellationToken;

use super::fence::Fence;
use super::memory::SharedMemory;
use super::options::Options;
use crate::Device;

const MAX_CONNECTIONS: usize = 2048;

pub struct Export {
    pub device: Device,
    pub options: Options,
    pub max_connections: usize,
    pub roster: Arc<Roster>,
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
            roster: Roster::new(max_connections, usize::MAX),
            shared_memory: SharedMemory::new(),
            fence: Fence::default(),
            stop: CancellationToken::new(),
        })
    }

    /// A seat for a newcomer, unless every one is held by a client that has sent a request.
    pub fn admit(&self) -> Option<Seat> {
        let seat = self.roster.admit();
        (self.roster.occupied() <= self.max_connections).then_some(seat)
    }

    /// `None` if the export stops, or the seat is needed, before `step` ends.
    pub async fn unless_stopped<T>(&self, seat: &Seat, step: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.stop.cancelled() => None,
            () = seat.evicted().cancelled() => None,
            outcome = step => Some(outcome),
        }
    }
}
