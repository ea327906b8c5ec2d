//! A `jbod://` member: finds out what the server speaks, and asks for the grant.
//!
//! `connection` carries requests and watches the server; `device` cuts calls into requests.

mod connection;
mod device;
mod heard;

use std::io::{self, ErrorKind};
use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use jbod_protocol::classic::{self, Codec, Packet};
use jbod_protocol::extended::{Greeting, Request};
use jbod_protocol::{WireError, printable};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_util::codec::Decoder;

use self::connection::Connection;
use self::device::RemoteDevice;
use super::endpoint::Endpoint;
use super::{History, Member, Role, Status};
use crate::{Device, Error, Result};

/// The two directions of a connection.
struct Link {
    source: Box<dyn AsyncRead + Send + Unpin>,
    sink: Box<dyn AsyncWrite + Send + Unpin>,
}

/// A connection, once it is known what the server speaks.
enum Reached {
    Extended(Link, Greeting),
    Classic(TcpStream),
}

pub(super) async fn status(member: &Member, endpoint: &Endpoint) -> Result<Status> {
    let reached = reach(member, endpoint).await?;
    let mut status = Status {
        size: classic::DEVICE_SIZE as u64,
        disks: classic::DISKS as u32,
        disk_size: classic::DISK_SIZE as u64,
        identity: 0,
        persistent: false,
        classic_only: true,
        generation: 0,
        writer: None,
    };
    if let Reached::Extended(link, greeting) = reached {
        let reply = Connection::start(member, link, &greeting)
            .call(Request::Status)
            .await?;
        status = Status {
            size: greeting.size(),
            disks: greeting.disks,
            disk_size: greeting.disk_size,
            identity: greeting.identity,
            persistent: greeting.persistent,
            classic_only: false,
            generation: reply.span.address,
            writer: (!reply.payload.is_empty()).then(|| printable(&reply.payload)),
        };
    }
    Ok(status)
}

pub(super) async fn connect(
    member: &Member,
    endpoint: &Endpoint,
    history: &mut History,
) -> Result<Device> {
    if history.mounted_classic {
        // Only another MOUNT could go on, and that would erase the disks.
        return Err(Error::WritesLost {
            device: member.name.clone(),
        });
    }
    let (link, greeting) = match reach(member, endpoint).await? {
        Reached::Extended(link, greeting) => (link, greeting),
        Reached::Classic(stream) => return mount_classic(member, stream, history).await,
    };
    member.recognise(history, greeting.identity, greeting.size())?;
    let (connection, role) = (
        Connection::start(member, link, &greeting),
        member.options.role,
    );
    if role == Role::Writer {
        let holder = member.options.holder();
        let grant = connection
            .call(Request::Acquire {
                resume: history.generation,
                holder,
            })
            .await?;
        if !greeting.persistent && history.generation.is_none() {
            tracing::warn!(
                "{} keeps its disks in memory, and loses them when it stops; \
                 to keep data, start it with --data DIR",
                member.name
            );
        }
        let generation = NonZeroU64::new(grant.span.address);
        history.generation =
            Some(generation.ok_or_else(|| connection.violation("it granted nothing"))?);
    }
    Ok(Arc::new(RemoteDevice {
        connection,
        role,
        size: greeting.size(),
    }))
}

async fn mount_classic(
    member: &Member,
    stream: TcpStream,
    history: &mut History,
) -> Result<Device> {
    let device = member.name.clone();
    if history.disks.is_some() {
        return Err(Error::Swapped { device });
    }
    if member.options.role == Role::Observer {
        return Err(Error::ClassicOnly { device });
    }
    tracing::warn!(
        "{device} speaks only the classic protocol: such a server erases its disks on every \
         MOUNT, this one included, so keep nothing there that you need"
    );

    let mounted =
        crate::classic::open_device(stream, device, member.options.patience(false)).await?;
    history.mounted_classic = true;
    Ok(mounted)
}

/// Connects and opens the extension.
async fn reach(member: &Member, endpoint: &Endpoint) -> Result<Reached> {
    let unreachable = |cause: io::Error| {
        let advice = match cause.kind() {
            ErrorKind::NotFound => "check its spelling".into(),
            ErrorKind::ConnectionRefused => {
                format!(
                    "start a server there with `jbod_server --data DIR -p {}`",
                    endpoint.port
                )
            }
            ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset
                if member.options.key.is_some() =>
            {
                "if the server has no --key, give it this one or leave it out here".into()
            }
            _ => {
                "check that a jbod_server runs there and that the network lets you reach it".into()
            }
        };
        Error::Unreachable {
            device: member.name.clone(),
            cause: Arc::new(cause),
            advice,
        }
    };
    let attempt = async {
        let mut stream = endpoint.dial().await?;
        if let Some(key) = &member.options.key {
            let mut stream = key.connect(stream).await?;
            let greeting = Greeting::parse(&exchange_opener(&mut stream).await?)?;
            let greeting = greeting.ok_or(WireError::Greeting)?;
            let (source, sink) = tokio::io::split(stream);
            let link = Link {
                source: Box::new(source),
                sink: Box::new(sink),
            };
            return Ok(Reached::Extended(link, greeting));
        }
        let Some(greeting) = Greeting::parse(&exchange_opener(&mut stream).await?)? else {
            return Ok(Reached::Classic(stream));
        };
        let (source, sink) = stream.into_split();
        Ok(Reached::Extended(
            Link {
                source: Box::new(source),
                sink: Box::new(sink),
            },
            greeting,
        ))
    };
    let deadline = member
        .options
        .timeout
        .clamp(Duration::from_secs(2), Duration::from_secs(5));
    let device = member.name.clone();
    match tokio::time::timeout(deadline, attempt).await {
        Ok(Ok(reached)) => Ok(reached),
        Ok(Err(WireError::Io(cause))) => Err(unreachable(cause)),
        Ok(Err(WireError::PeerWantsKey)) => Err(Error::KeyRequired { device }),
        Ok(Err(WireError::PeerHasOtherKey)) => Err(Error::WrongKey { device }),
        Ok(Err(_)) => Err(Error::Protocol {
            device,
            violation: "what answers there is not a JBOD server".into(),
        }),
        Err(_) => {
            let silence = format!("no answer in {} s", deadline.as_secs());
            Err(unreachable(io::Error::new(ErrorKind::TimedOut, silence)))
        }
    }
}

async fn exchange_opener(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
) -> Result<Packet, WireError> {
    let mut wire = BytesMut::new();
    Greeting::opener().put(&mut wire);
    stream.write_all_buf(&mut wire).await?;
    stream.flush().await?;
    loop {
        match Codec.decode(&mut wire)? {
            Some(reply) if wire.is_empty() => return Ok(reply),
            Some(_) => return Err(WireError::Greeting),
            None if stream.read_buf(&mut wire).await? == 0 => return Err(hung_up().into()),
            None => {}
        }
    }
}

fn hung_up() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "the server closed the connection")
}
