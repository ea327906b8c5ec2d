//! Puts an owner in front of a source, and opens a share as a source.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use std::{env, fmt};

use jbod_net::Backoff;
use jbod_net::listen::{self, ListenError};
use jbod_share::{Client, ClientOptions, Owner, OwnerOptions, SourceKind};
use tokio::net::TcpListener;
use tokio::time::{Instant, sleep};

use super::opening::OpenSource;
use crate::stats::{ClientStats, ConnectionStats, ShareStats};
use crate::volume::HANDOVER;
use crate::{Error, MountOptions, Result, ShareName, ShareOptions, SourceName};

/// How long a refused connection is tried again, if no timeout was given.
const START_TIMEOUT: Duration = Duration::from_secs(1);

/// A port that clients will be served on.
pub(super) struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    options: ShareOptions,
}

fn failed(cause: impl fmt::Display) -> Error {
    Error::Share(cause.to_string().into())
}

/// Where an owner that cannot write to a volume remembers its clients.
pub(super) fn state_directory() -> PathBuf {
    let named = env::var_os("XDG_STATE_HOME").map(PathBuf::from);
    let usual = || Some(env::home_dir()?.join(".local/state"));
    let states = named.filter(|it| it.is_absolute()).or_else(usual);
    states.unwrap_or("/var/lib".into()).join("cachefs")
}

/// It comes before the source is opened, so that a wrong address makes nothing.
pub(super) async fn listen(options: &ShareOptions) -> Result<Listener> {
    let way_out = (options.key.is_none() && !options.insecure)
        .then_some("make a key with `jbodadm keygen FILE` and add --key FILE, or add --insecure");
    let deadline = Instant::now() + HANDOVER;
    let socket = loop {
        match listen::bind(options.address, way_out) {
            Err(ListenError::Refused { cause, .. })
                if cause.kind() == ErrorKind::AddrInUse && Instant::now() < deadline =>
            {
                sleep(HANDOVER / 30).await
            }
            bound => break bound.map_err(failed)?,
        }
    };
    Ok(Listener {
        address: socket.local_addr().map_err(failed)?,
        socket,
        options: options.clone(),
    })
}

impl Listener {
    /// Returns what the owner's own mount is to show. A failure closes the source.
    pub async fn share(
        self,
        name: &SourceName,
        opened: OpenSource,
        mount: &MountOptions,
    ) -> Result<OpenSource> {
        let (address, has_key) = (self.address, self.options.key.is_some());
        let options = OwnerOptions {
            key: self.options.key,
            read_only: mount.read_only,
            storage_id: opened.id.clone(),
            cache_key: opened.cache_key.map(Vec::from),
            kind: match name {
                SourceName::Volume(_) => SourceKind::Volume,
                SourceName::Bucket(_) => SourceKind::Bucket,
                _ => SourceKind::Directory,
            },
            state_dir: state_directory(),
            timeout: mount.volume.timeout,
        };
        let owner = match Owner::start(opened.source.clone(), self.socket, options).await {
            Ok(owner) => owner,
            Err(cause) => {
                drop(opened.upkeep);
                let _ = opened.source.close().await;
                return Err(failed(format_args!("cannot share {name}: {cause}")));
            }
        };
        let with = if has_key { "with" } else { "without" };
        tracing::info!(target: "cachefs::notice", "sharing {name} on {address}, {with} a key");
        let report = opened.report;
        Ok(OpenSource {
            source: owner.source(),
            id: cache_id(&opened.id),
            report: Box::new(move |stats| {
                report(stats);
                stats.share = Some(owner_stats(&owner, address, has_key));
            }),
            ..opened
        })
    }
}

pub(super) async fn connect(name: &ShareName, mount: &MountOptions) -> Result<OpenSource> {
    let (address, timeout) = (name.0.to_string(), mount.volume.timeout);
    let deadline = Instant::now() + mount.volume.start_timeout.unwrap_or(START_TIMEOUT);
    let mut backoff = Backoff::default();
    let client = loop {
        let options = ClientOptions {
            key: mount.volume.key.clone(),
            read_only: mount.read_only,
            timeout,
        };
        match Client::connect(&address, options).await {
            Err(error) if error.is_unreachable() && Instant::now() < deadline => {
                sleep(backoff.pause()).await
            }
            connected => break connected.map_err(failed)?,
        }
    };
    Ok(OpenSource {
        source: Arc::new(client.clone()),
        id: cache_id(client.storage_id()),
        cache_key: client.cache_key().and_then(|it| it.try_into().ok()),
        is_read_only: client.is_read_only(),
        upkeep: None,
        report: Box::new(move |stats| stats.connection = Some(connection_stats(&client))),
    })
}

/// A share has identities and versions of its own, so it keeps apart from a private mount's blocks.
fn cache_id(storage: &[u8]) -> Vec<u8> {
    [b"share:", storage].concat()
}

fn owner_stats(owner: &Owner, address: SocketAddr, has_key: bool) -> ShareStats {
    let status = owner.status();
    let clients = status.clients.into_iter().map(|it| ClientStats {
        address: it.address.to_string(),
        connected: it.is_connected,
        connected_seconds: it.connected_for.as_secs_f64(),
        requests: it.requests,
        read_bytes: it.bytes_read,
        written_bytes: it.bytes_written,
        leases: it.leases,
        locks: it.locks,
    });
    ShareStats {
        address: address.to_string(),
        has_key,
        clients: clients.collect(),
        recalls: status.recalls,
        evictions: status.evictions,
    }
}

fn connection_stats(client: &Client) -> ConnectionStats {
    let status = client.status();
    ConnectionStats {
        connected: status.is_connected,
        reconnects: status.reconnects,
        round_trips: status.round_trips,
        recalls: status.recalls,
        leases: status.leases,
        unconfirmed_bytes: status.unconfirmed_bytes,
    }
}
