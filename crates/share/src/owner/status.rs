//! What `stats` shows of a share's clients.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::server::Server;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct OwnerStatus {
    /// Without the owner's own mount.
    pub clients: Vec<ClientStatus>,
    pub recalls: u64,
    /// Sessions that were ended against their client's will.
    pub evictions: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ClientStatus {
    pub address: SocketAddr,
    pub is_connected: bool,
    pub connected_for: Duration,
    pub requests: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub leases: u64,
    pub locks: u64,
}

impl Server {
    pub fn status(&self) -> OwnerStatus {
        let state = self.state.lock();
        let mut leases = FxHashMap::default();
        for holder in state.table.holders().filter(|it| it.lease.is_some()) {
            *leases.entry(holder.session.id).or_default() += 1;
        }
        let clients = state.sessions.values().filter_map(|session| {
            let (peer, counts) = (session.peer.lock(), &session.counts);
            Some(ClientStatus {
                address: peer.address?,
                is_connected: peer.connected_at.is_some(),
                connected_for: peer.connected_at.map_or(Duration::ZERO, |it| it.elapsed()),
                requests: counts.requests.load(Relaxed),
                bytes_read: counts.bytes_read.load(Relaxed),
                bytes_written: counts.bytes_written.load(Relaxed),
                leases: leases.get(&session.id).copied().unwrap_or(0),
                locks: counts.locks.load(Relaxed) as u64,
            })
        });
        let mut clients = Vec::from_iter(clients);
        clients.sort_by_key(|it| it.address);
        OwnerStatus {
            clients,
            recalls: state.recalls,
            evictions: state.evictions,
        }
    }
}
