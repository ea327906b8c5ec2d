//! Connects to a server, identifies it, and opens the extension if it is of edition A.
//!
//! The order matters. Other editions take the extension's opener, or parts of a TLS handshake, for
//! MOUNT or UNMOUNT, and a MOUNT erases their disks. So every connection begins with the probes:
//! another server may have taken the port since the last.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use jbod_device::{Error, Result};
use jbod_extension::Greeting;
use jbod_net::WireError;
use jbod_net::tls::Key;
use jbod_protocol::classic::{Candidates, Codec, Edition, probe};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_util::codec::Decoder;

use crate::Member;
use crate::endpoint::Endpoint;

/// The two directions of a connection.
pub(super) struct Halves {
    pub(super) source: Box<dyn AsyncRead + Send + Unpin>,
    pub(super) sink: Box<dyn AsyncWrite + Send + Unpin>,
}

/// A connection to a server of edition A.
pub(super) enum Opened {
    Extended(Halves, Greeting),
    Classic(TcpStream),
}

impl Opened {
    fn extended<R, W>((source, sink): (R, W), greeting: Greeting) -> Self
    where
        R: AsyncRead + Send + Unpin + 'static,
        W: AsyncWrite + Send + Unpin + 'static,
    {
        let (source, sink) = (Box::new(source), Box::new(sink));
        Self::Extended(Halves { source, sink }, greeting)
    }
}

enum Failure {
    Wire(WireError),
    Edition(Candidates),
}

impl<E: Into<WireError>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Wire(error.into())
    }
}

pub(super) async fn open(member: &Member, endpoint: &Endpoint) -> Result<Opened> {
    let timeout = member.options.timeout;
    let opener = Opener {
        endpoint,
        step_timeout: timeout.clamp(Duration::from_secs(2), Duration::from_secs(5)),
    };
    let opened = match &member.options.key {
        None => opener.open_plain().await,
        Some(key) => opener.open_tls(key).await,
    };
    opened.map_err(|failure| explain(failure, member, endpoint))
}

struct Opener<'a> {
    endpoint: &'a Endpoint,
    /// For each step and not for all, so that the probes do not put a far server out of reach.
    step_timeout: Duration,
}

impl Opener<'_> {
    async fn open_plain(&self) -> Result<Opened, Failure> {
        let mut stream = self.identify(|| self.dial()).await?;
        Ok(match self.step(exchange_opener(&mut stream)).await? {
            Some(greeting) => Opened::extended(stream.into_split(), greeting),
            None => Opened::Classic(stream),
        })
    }

    async fn open_tls(&self, key: &Key) -> Result<Opened, Failure> {
        let check = async { Ok(probe::tolerates_tls(self.dial().await?).await?) };
        let identified = match self.step(check).await? {
            true => {
                let connect = || async { jbod_net::tls::connect(key, self.dial().await?).await };
                self.identify(connect).await
            }
            false => Err(WireError::NotJbod.into()),
        };
        let mut stream = match identified {
            // A server with no key ends up here. Its edition may be the greater mistake.
            Err(Failure::Wire(error))
                if is_hang_up(&error) || matches!(error, WireError::NotJbod) =>
            {
                return match self.identify(|| self.dial()).await {
                    Err(edition @ Failure::Edition(_)) => Err(edition),
                    _ => Err(error.into()),
                };
            }
            identified => identified?,
        };
        let greeting = self.step(exchange_opener(&mut stream)).await?;
        let greeting = greeting.ok_or(WireError::Greeting)?;
        Ok(Opened::extended(tokio::io::split(stream), greeting))
    }

    /// A connection from `connect`, if the server is of edition A.
    async fn identify<S, F>(&self, connect: impl Fn() -> F) -> Result<S, Failure>
    where
        S: AsyncRead + AsyncWrite + Unpin,
        F: Future<Output = Result<S, WireError>>,
    {
        let stream = self.step(connect()).await?;
        let (editions, stream) = self.step(probe::identify(stream, connect())).await?;
        match editions.as_slice() {
            [Edition::A] => Ok(stream),
            _ => Err(Failure::Edition(editions)),
        }
    }

    async fn dial(&self) -> Result<TcpStream, WireError> {
        Ok(self.endpoint.dial().await?)
    }

    async fn step<T>(
        &self,
        step: impl Future<Output = Result<T, WireError>>,
    ) -> Result<T, WireError> {
        let outcome = tokio::time::timeout(self.step_timeout, step).await;
        outcome.unwrap_or_else(|_| {
            let silence = format!("no answer in {} s", self.step_timeout.as_secs());
            Err(io::Error::new(ErrorKind::TimedOut, silence).into())
        })
    }
}

/// The server's greeting, unless it is classic only.
async fn exchange_opener(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
) -> Result<Option<Greeting>, WireError> {
    let mut wire = BytesMut::new();
    Greeting::opener().put(&mut wire);
    stream.write_all_buf(&mut wire).await?;
    stream.flush().await?;
    loop {
        match Codec.decode(&mut wire)? {
            Some(reply) if wire.is_empty() => return Greeting::parse(&reply),
            Some(_) => return Err(WireError::Greeting),
            None if stream.read_buf(&mut wire).await? == 0 => return Err(hung_up().into()),
            None => {}
        }
    }
}

pub(super) fn hung_up() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "the server closed the connection")
}

fn is_hang_up(error: &WireError) -> bool {
    matches!(error, WireError::Io(cause)
        if matches!(cause.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset))
}

fn explain(failure: Failure, member: &Member, endpoint: &Endpoint) -> Error {
    let device = member.name.clone();
    let error = match failure {
        Failure::Wire(error) => error,
        Failure::Edition(editions) => {
            let edition = editions.to_string();
            return Error::OtherEdition { device, edition };
        }
    };
    let may_lack_key = member.options.key.is_some() && is_hang_up(&error);
    match error {
        WireError::Io(cause) => Error::Unreachable {
            device,
            advice: match cause.kind() {
                ErrorKind::NotFound => "check its spelling".into(),
                ErrorKind::ConnectionRefused => format!(
                    "start a server there with `jbod_server --data DIR -p {}`",
                    endpoint.port
                ),
                _ if may_lack_key => {
                    "if the server has no --key, give it this one or leave it out here".into()
                }
                _ => "check that a jbod_server runs there and that the network lets you reach it"
                    .into(),
            },
            cause: Arc::new(cause),
        },
        WireError::PeerWantsKey => Error::KeyRequired { device },
        WireError::PeerHasOtherKey => Error::WrongKey { device },
        _ => Error::Protocol {
            device,
            violation: WireError::NotJbod.to_string(),
        },
    }
}
