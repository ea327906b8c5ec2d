//! The socket of the process that has a volume open. Having its name is the volume's lock, whoever
//! owns the pool, and through it that process is asked to commit or to grow.
//!
//! The holder speaks first, with its [`Identity`]. One request may follow, and gets `null` every
//! second until its result comes.

use std::io::{self, ErrorKind};
use std::sync::{Arc, Weak};
use std::time::Duration;

use async_trait::async_trait;
use jbod_device::{Device, Error, Result};
use jbod_net::control_socket::{Connection, Listener, MESSAGE_TIMEOUT};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::HostError;
use crate::options::silence_timeout;

const HEARTBEAT: Duration = Duration::from_secs(1);

/// What lies on an open volume, such as a file system with its caches.
#[async_trait]
pub trait VolumeUser: Send + Sync + 'static {
    /// Puts every write that has returned on the volume, durably. A snapshot follows.
    async fn commit(&self) -> Result<(), String>;

    /// Grows the device to at least `size` bytes, and takes up the new room.
    async fn grow(&self, size: u64) -> Result<(), String>;
}

/// A device whose user keeps nothing back.
#[async_trait]
impl VolumeUser for Device {
    async fn commit(&self) -> Result<(), String> {
        match self.flush().await {
            // Closing it has flushed it.
            Ok(()) | Err(Error::Closed { .. }) => Ok(()),
            Err(error) => Err(error.to_string()),
        }
    }

    async fn grow(&self, size: u64) -> Result<(), String> {
        (**self).grow(size).await.map_err(|error| error.to_string())
    }
}

/// Who has a volume open.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Identity {
    /// The process, as users are told of it.
    pub process: String,
    /// Names by which the volume is known.
    pub names: Vec<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Request {
    Commit,
    Grow(u64),
}

type User = Arc<Mutex<Vec<Weak<dyn VolumeUser>>>>;

/// Has a socket name, and answers on it, until it is dropped.
pub struct Holder {
    users: User,
    serving: AbortOnDropHandle<()>,
}

impl Holder {
    /// Takes `socket`, to serve `user` and root. `names` gives the volume's names as they are then.
    pub fn bind(
        socket: &str,
        user: u32,
        names: impl Fn() -> Vec<String> + Send + 'static,
    ) -> io::Result<Self> {
        let (listener, users) = (Listener::bind(socket, user)?, User::default());
        let (process, known) = (crate::owner::process_name(), users.clone());
        let serving = async move {
            loop {
                let connection = listener.accept().await;
                let identity = Identity {
                    process: process.clone(),
                    names: names(),
                };
                tokio::spawn(answer(connection, identity, known.clone()));
            }
        };
        Ok(Self {
            users,
            serving: AbortOnDropHandle::new(tokio::spawn(serving)),
        })
    }

    /// Requests go to `user` for as long as it lives, and then to the one before it again.
    pub fn set_user(&self, user: Weak<dyn VolumeUser>) {
        self.users.lock().push(user);
    }

    /// The name is free when this returns.
    pub(crate) async fn release(self) {
        self.serving.abort();
        let _ = self.serving.await;
    }
}

async fn answer(mut connection: Connection, identity: Identity, users: User) -> io::Result<()> {
    connection.send(&identity).await?;
    let request = connection.receive(MESSAGE_TIMEOUT).await?;
    let user = users.lock().iter().rev().find_map(Weak::upgrade);
    // As a task, the work goes on to its end if the asker leaves.
    let mut work = tokio::spawn(async move {
        match (user, request) {
            (Some(user), Request::Commit) => user.commit().await,
            (Some(user), Request::Grow(size)) => user.grow(size).await,
            (None, _) => Ok(()),
        }
    });
    loop {
        let outcome = timeout(HEARTBEAT, &mut work).await.ok().transpose()?;
        connection.send(&outcome).await?;
        if outcome.is_some() {
            return Ok(());
        }
    }
}

/// A connection to a holder, good for one request.
pub struct Visit {
    /// Who answered.
    pub identity: Identity,
    connection: Connection,
    volume: String,
    silence_timeout: Duration,
}

impl Visit {
    /// `None` if nobody has `socket`. Its holder must be `user` or root. Errors speak of `volume`.
    pub async fn begin(
        socket: &str,
        user: u32,
        volume: &str,
        wait: Duration,
    ) -> Result<Option<Self>> {
        let (device, silence_timeout) = (volume.to_owned(), silence_timeout(wait));
        let mut hang_ups = 0;
        loop {
            let greeted = async {
                let mut connection = Connection::connect_to(socket, user).await?;
                io::Result::Ok((connection.receive(silence_timeout).await?, connection))
            };
            let cause = match greeted.await {
                Ok((identity, connection)) => {
                    return Ok(Some(Self {
                        identity,
                        connection,
                        volume: device,
                        silence_timeout,
                    }));
                }
                Err(cause) => cause,
            };
            hang_ups += 1;
            match cause.kind() {
                ErrorKind::ConnectionRefused => return Ok(None),
                ErrorKind::TimedOut => return Err(HostError::Silent { device }.into()),
                // A holder that has just left hangs up. So does one that does not serve this user.
                kind if kind != ErrorKind::PermissionDenied && hang_ups < 5 => {}
                _ => return Err(HostError::OtherUser { device, cause }.into()),
            }
        }
    }

    /// The refusal for somebody who wants the volume too.
    pub(crate) fn busy(self) -> Error {
        Error::Busy {
            device: self.volume,
            holder: self.identity.process,
        }
    }

    /// Has the holder commit. `false` if it ended first.
    pub(crate) async fn commit(self) -> Result<bool> {
        self.ask(Request::Commit, "could not commit its writes")
            .await
    }

    /// Has the holder grow the volume, and what lies on it. `false` if it ended first.
    pub async fn grow(self, size: u64) -> Result<bool> {
        self.ask(Request::Grow(size), "could not grow it").await
    }

    async fn ask(mut self, request: Request, what: &'static str) -> Result<bool> {
        let exchange = async {
            self.connection.send(&request).await?;
            loop {
                if let Some(outcome) = self
                    .connection
                    .receive::<Option<Result<(), String>>>(self.silence_timeout)
                    .await?
                {
                    return io::Result::Ok(outcome);
                }
            }
        };
        let (outcome, device, holder) = (exchange.await, self.volume, self.identity.process);
        match outcome {
            Ok(Ok(())) => Ok(true),
            Ok(Err(cause)) => Err(HostError::HolderFailed {
                device,
                holder,
                what,
                cause,
            }
            .into()),
            Err(cause) if cause.kind() == ErrorKind::TimedOut => {
                Err(HostError::Silent { device }.into())
            }
            Err(_) => Ok(false),
        }
    }
}
