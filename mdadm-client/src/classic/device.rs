//! A server that speaks only the classic protocol, as a block device that lasts as long as its
//! connection. That protocol has no flush: a write is as durable as the server makes it.

use std::fmt;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use jbod_protocol::classic::{Command, DEVICE_SIZE};
use tokio::sync::{MappedMutexGuard, Mutex, MutexGuard};

use super::client::Client;
use super::connection::Connection;
use super::transport::Transport;
use super::{ClassicError, ClassicOptions};
use crate::{Address, BlockDevice, Device, Error, Extent, Result};

struct ClassicDevice {
    name: String,
    /// Gone once it is closed.
    client: Mutex<Option<Client>>,
}

/// Mounts the server at the far end of `stream`, which erases the vendor's.
pub async fn open_device(
    stream: impl Transport,
    name: String,
    timeout: Duration,
) -> Result<Device> {
    let options = ClassicOptions {
        timeout,
        ..ClassicOptions::default()
    };
    let client = Client::new(Connection::new(stream, name.clone(), &options), &options);
    let client = Mutex::new(Some(client));
    let device = ClassicDevice { name, client };
    device.reword(device.client().await?.mount().await)?;
    Ok(Arc::new(device))
}

impl ClassicDevice {
    async fn client(&self) -> Result<MappedMutexGuard<'_, Client>> {
        let client = MutexGuard::try_map(self.client.lock().await, Option::as_mut);
        let client = client.map_err(|_| self.closed())?;
        self.reword(client.connection.check())?;
        Ok(client)
    }

    fn closed(&self) -> Error {
        let device = self.name.clone();
        Error::Closed { device }
    }

    fn reword<T>(&self, result: Result<T, ClassicError>) -> Result<T> {
        result.map_err(|error| {
            let device = self.name.clone();
            match error {
                ClassicError::Volume(error) => error,
                ClassicError::Refused {
                    command: Command::Mount,
                    ..
                } => {
                    let holder = "a classic client; if it has crashed, restart the server".into();
                    Error::Busy { device, holder }
                }
                other => {
                    let cause = Arc::new(io::Error::other(other));
                    Error::Io { device, cause }
                }
            }
        })
    }
}

impl fmt::Display for ClassicDevice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

#[async_trait]
impl BlockDevice for ClassicDevice {
    fn size(&self) -> u64 {
        DEVICE_SIZE as u64
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        Extent::new(at, len as u64).check_within(self.size())?;
        let mut buffer = vec![0; len];
        self.reword(self.client().await?.read(at, &mut buffer).await)?;
        Ok(buffer.into())
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        Extent::new(at, data.len() as u64).check_within(self.size())?;
        let mut client = self.client().await?;
        self.reword(client.queue_write(at, &data).await)?;
        self.reword(client.drain().await).map(drop)
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        extent.check_within(self.size())?;
        let zeros = vec![0; extent.len as usize];
        self.write(extent.start, zeros.into()).await
    }

    async fn flush(&self) -> Result<()> {
        self.reword(self.client().await?.drain().await).map(drop)
    }

    async fn close(&self) -> Result<()> {
        let client = self.client.lock().await.take();
        let mut client = client.ok_or_else(|| self.closed())?;
        client.queue_unmount();
        self.reword(client.drain().await).map(drop)
    }
}
