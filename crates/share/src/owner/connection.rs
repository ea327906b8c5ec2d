//! From a socket to a session: the key, the greeting, and then its stream.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use jbod_net::listen::{ConnectionTable, Slot, raise_file_limit};
use jbod_net::tls::{self, Key};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, timeout};

use super::lifecycle::MOST_SESSIONS;
use super::server::Server;
use crate::stream::{Broken, Connection};
use crate::wire::{self, Greeting, Hello, Mismatch, Refusal, Welcome};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// A client may have an old connection beside its new one, and strangers get as many again.
const MOST_CONNECTIONS: usize = 4 * MOST_SESSIONS;
/// For the connections, and for the files that clients have open in a directory.
const OPEN_FILES: u64 = 1 << 16;

impl Server {
    pub async fn listen(self: Arc<Self>, listener: TcpListener, key: Option<Key>) {
        raise_file_limit(OPEN_FILES);
        let connections = ConnectionTable::new(MOST_CONNECTIONS, MOST_CONNECTIONS / 2);
        loop {
            let (socket, address) = connections.accept(&listener).await;
            let (server, key, slot) = (self.clone(), key.clone(), connections.admit());
            self.tasks.spawn(async move {
                let serving = async {
                    let connection = timeout(HANDSHAKE_TIMEOUT, secure(socket, key)).await??;
                    server.serve(connection, Some(address), Some(&slot)).await
                };
                if let Some(Err(error)) = slot.evicted().run_until_cancelled(serving).await {
                    tracing::debug!("the connection from {address} has ended: {error}");
                }
            });
        }
    }

    /// With no address, it is the owner's own mount.
    pub fn serve_in_background(self: &Arc<Self>, connection: Connection, from: Option<SocketAddr>) {
        let server = self.clone();
        let serving = async move { _ = server.serve(connection, from, None).await };
        self.tasks.spawn(serving);
    }

    async fn serve(
        self: &Arc<Self>,
        mut connection: Connection,
        address: Option<SocketAddr>,
        slot: Option<&Slot>,
    ) -> io::Result<()> {
        let hello = wire::read_opening::<Hello>(&mut connection.reader);
        let admitted = match timeout(HANDSHAKE_TIMEOUT, hello).await? {
            Ok(_) if self.state.lock().is_closing => return Ok(()),
            Ok(hello) => (self.admit(&hello, address.is_none()).await).map(|it| (hello, it)),
            // The answer starts with our magic number and version, which is all that it needs.
            Err(Mismatch::Version(_)) => Err(Refusal::Expired),
            Err(mismatch) => return Err(io::Error::other(mismatch)),
        };
        let (hello, session) = match admitted {
            Ok(admitted) => admitted,
            Err(refusal) => return greet(&mut connection, Err(refusal)).await,
        };
        let replaced = session.ended.child_token();
        {
            let mut peer = session.peer.lock();
            if hello.attempt < peer.attempt {
                return Ok(());
            }
            peer.attempt = hello.attempt;
            std::mem::replace(&mut peer.replaced, replaced.clone()).cancel();
        }
        slot.inspect(|slot| slot.protect(true));
        let _running = session.running.lock().await;
        session.is_read_only.store(hello.read_only, Relaxed);
        session.heard();
        let welcome = Welcome {
            incarnation: self.incarnation,
            received: session.stream.received(),
            boot: self.boot,
            mark: session.is_recovering().then_some(session.mark),
            terms: self.terms.clone(),
        };
        let known = hello.known.filter(|it| it.0 == self.incarnation);
        let running = async {
            greet(&mut connection, Ok(welcome)).await?;
            {
                let mut peer = session.peer.lock();
                (peer.address, peer.connected_at) = (address, Some(Instant::now()));
            }
            let deliver = |message, data| self.deliver(&session, message, data);
            let received = known.map_or(0, |it| it.1);
            session
                .stream
                .run(connection, received, wire::MOST_REQUEST, deliver)
                .await
        };
        let ended = tokio::select! {
            biased;
            () = replaced.cancelled() => None,
            Err(broken) = running => Some(broken),
        };
        session.peer.lock().connected_at = None;
        match ended {
            Some(Broken::Connection(error)) => return Err(error),
            Some(Broken::Protocol(why)) => self.evict(&mut self.state.lock(), &session, &why),
            None => {}
        }
        Ok(())
    }
}

async fn secure(socket: TcpStream, key: Option<Key>) -> io::Result<Connection> {
    socket.set_nodelay(true)?;
    let Some(key) = key else {
        return Ok(Connection::new(socket.into_split()));
    };
    let secured = tls::accept(&key, socket).await.map_err(io::Error::other)?;
    Ok(Connection::new(tokio::io::split(secured)))
}

async fn greet(connection: &mut Connection, greeting: Greeting) -> io::Result<()> {
    let greeting = wire::write_opening(&mut connection.writer, &greeting);
    timeout(HANDSHAKE_TIMEOUT, greeting).await?
}
