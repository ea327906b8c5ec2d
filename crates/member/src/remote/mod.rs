//! A `jbod://` member: finds out what the server speaks, and asks for the grant.
//!
//! `open` identifies the server; `connection` carries requests and watches the server; `device` cuts
//! calls into requests. `classic` stands in for those two if the server lacks the extension.

mod activity;
mod classic;
mod connection;
mod device;
mod open;

use std::num::NonZeroU64;
use std::sync::Arc;

use jbod_device::{Device, Error, Result};
use jbod_extension::Request;
use jbod_net::printable;
use jbod_protocol::classic::{DEVICE_SIZE, DISK_SIZE, DISKS};
use tokio::net::TcpStream;

use self::connection::Connection;
use self::device::RemoteDevice;
use self::open::{Opened, open};
use super::endpoint::Endpoint;
use super::{History, Member, Role, Status};

pub(super) async fn status(member: &Member, endpoint: &Endpoint) -> Result<Status> {
    let opened = open(member, endpoint).await?;
    let mut status = Status {
        size: DEVICE_SIZE as u64,
        disks: DISKS as u32,
        disk_size: DISK_SIZE as u64,
        identity: 0,
        persistent: false,
        classic_only: true,
        generation: 0,
        writer: None,
    };
    if let Opened::Extended(halves, greeting) = opened {
        let reply = Connection::start(member, halves, &greeting)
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
    let (halves, greeting) = match open(member, endpoint).await? {
        Opened::Extended(halves, greeting) => (halves, greeting),
        Opened::Classic(stream) => return mount_classic(member, stream, history).await,
    };
    member.check_identity(history, greeting.identity, greeting.size())?;
    let (connection, role) = (
        Connection::start(member, halves, &greeting),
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
        size: greeting.size().into(),
        lacks_stages: false.into(),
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

    let mounted = classic::mount(stream, device, member.options.request_timeout(false)).await?;
    history.mounted_classic = true;
    Ok(mounted)
}
