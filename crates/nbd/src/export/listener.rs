//! Accepts clients until told to stop, and then stops cleanly.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::thread::available_parallelism;
use std::time::Duration;

use jbod_device::Device;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::error::ExportError;
use super::options::Options;
use super::poller::BusyPoller;
use super::shared::Export;

/// How long a stop waits for the requests in flight and for their replies.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);
/// A connection that comes after so many others is unlikely ever to be the only one.
const MOST_POLLERS: usize = 4;
/// Frees the slot of a client whose machine has gone.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new().with_time(Duration::from_secs(60));

/// Serves `device` until `shutdown` completes, then finishes what is in flight and flushes.
///
/// The process's limit on open files is raised to fit 2,048 connections, where it can be.
/// The device stays open. See the [module](crate::nbd) for an example.
pub async fn run(
    listener: TcpListener,
    device: Device,
    options: Options,
    shutdown: impl Future<Output = ()>,
) -> Result<(), ExportError> {
    options.check(listener.local_addr().map_err(ExportError::Listener)?)?;
    let export = Export::new(device, options);
    let has_spare_core = available_parallelism().is_ok_and(|cores| cores.get() > 1);
    let mut clients = JoinSet::new();
    let mut shutdown = pin!(shutdown);
    loop {
        let (stream, peer) = tokio::select! {
            biased;
            () = &mut shutdown => break,
            Some(_) = clients.join_next() => continue,
            accepted = export.connections.accept(&listener) => accepted,
        };
        let Some(slot) = export.admit() else {
            let most = export.max_connections;
            tracing::warn!("NBD client {peer} refused: {most} use the disk already");
            continue;
        };
        let poller = match has_spare_core && export.connections.occupied() <= MOST_POLLERS {
            true => BusyPoller::on(&stream),
            false => BusyPoller::default(),
        };
        let export = export.clone();
        let served = async move { export.serve(prepare(stream)?, slot, poller).await };
        clients.spawn(async move { served.await.map_err(|error| report(peer, &error)) });
    }
    drop(listener);
    export.stop.cancel();
    let closed = async { while clients.join_next().await.is_some() {} };
    let _ = timeout(STOP_TIMEOUT, closed).await;
    clients.shutdown().await;
    if export.options.read_only {
        return Ok(());
    }
    export.device.flush().await.map_err(ExportError::Flush)
}

fn prepare(stream: TcpStream) -> io::Result<TcpStream> {
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE)?;
    Ok(stream)
}

fn report(peer: SocketAddr, error: &io::Error) {
    let cause = jbod_net::printable(error.to_string().as_bytes());
    match error.kind() {
        io::ErrorKind::InvalidData | io::ErrorKind::TimedOut => {
            tracing::warn!("NBD client {peer} dropped: {cause}");
        }
        _ => tracing::debug!("NBD client {peer} left: {cause}"),
    }
}
