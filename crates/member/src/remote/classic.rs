//! A server that speaks only the classic protocol, as a block device that lasts as long as its
//! connection. That protocol has no flush: a write is as durable as the server makes it.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use jbod_device::{Address, BlockDevice, Device, Error, Extent, Result};
use jbod_protocol::classic::{
    BLOCK_SIZE, BLOCKS_PER_DISK, BlockId, Codec, Command, DEVICE_SIZE, DiskId, Opcode, Packet,
};
use tokio::net::TcpStream;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::time::timeout;
use tokio_util::codec::Framed;

use super::open::hung_up;
use crate::{timed_out, wire_error};

struct ClassicDevice {
    name: String,
    connection: Arc<Mutex<Connection>>,
}

struct Connection {
    name: String,
    timeout: Duration,
    /// The first failure is final: the commands behind it assumed that it would succeed.
    packets: Result<Framed<TcpStream, Codec>>,
}

/// Mounts the server at the far end of `stream`, which erases the vendor's.
pub(super) async fn mount(stream: TcpStream, name: String, timeout: Duration) -> Result<Device> {
    let mut connection = Connection {
        name: name.clone(),
        timeout,
        packets: Ok(Framed::new(stream, Codec)),
    };
    connection.order(Command::Mount).await?;
    let connection = Arc::new(Mutex::new(connection));
    Ok(Arc::new(ClassicDevice { name, connection }))
}

impl Connection {
    fn check(&self) -> Result<()> {
        self.packets.as_ref().map(drop).map_err(Error::clone)
    }

    async fn order(&mut self, command: Command) -> Result<()> {
        self.exchange(&[Packet::request(command)]).await.map(drop)
    }

    /// Sends `request(block)` at each of `blocks`, and returns the bytes of the replies.
    async fn transfer(
        &mut self,
        blocks: Range<usize>,
        request: impl Fn(usize) -> Packet,
    ) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for disk in DiskId::all() {
            let base = usize::from(disk.get()) * BLOCKS_PER_DISK;
            let here = blocks.start.max(base)..blocks.end.min(base + BLOCKS_PER_DISK);
            if !here.is_empty() {
                let first = BlockId((here.start - base) as u8);
                let seeks = [Opcode::seek_to_disk(disk), Opcode::seek_to_block(first)];
                let requests = seeks.map(Packet::request).into_iter();
                let requests = Vec::from_iter(requests.chain(here.map(&request)));
                bytes.extend(self.exchange(&requests).await?);
            }
        }
        Ok(bytes)
    }

    async fn read(&mut self, blocks: Range<usize>) -> Result<Vec<u8>> {
        let read = |_| Packet::request(Command::ReadBlock);
        self.transfer(blocks, read).await
    }

    async fn write(&mut self, at: usize, data: &[u8]) -> Result<()> {
        let (blocks, head) = (blocks_of(at, data.len()), at % BLOCK_SIZE);
        let mut whole = vec![0; blocks.len() * BLOCK_SIZE];
        if head > 0 {
            let first = self.read(blocks.start..blocks.start + 1).await?;
            whole[..BLOCK_SIZE].copy_from_slice(&first);
        }
        if head + data.len() < whole.len() {
            let last = self.read(blocks.end - 1..blocks.end).await?;
            whole[(blocks.len() - 1) * BLOCK_SIZE..].copy_from_slice(&last);
        }
        whole[head..][..data.len()].copy_from_slice(data);
        let write = |block: usize| Packet::write(whole.as_chunks().0[block - blocks.start]);
        self.transfer(blocks.clone(), write).await.map(drop)
    }

    /// For one disk's blocks at most: one direction is then so short that it cannot block the other.
    async fn exchange(&mut self, requests: &[Packet]) -> Result<Vec<u8>> {
        let (name, limit) = (&self.name, self.timeout);
        let packets = self.packets.as_mut().map_err(|error| error.clone())?;
        let silent = |_| timed_out(name, format!("no answer in {} s", limit.as_secs()));
        let converse = async {
            let send = async {
                for request in requests {
                    packets.feed(request.clone()).await?;
                }
                packets.flush().await
            };
            let sent = timeout(limit, send).await.map_err(silent)?;
            sent.map_err(|error| wire_error(name, error))?;
            let mut bytes = Vec::new();
            for request in requests {
                // The vendor's server holds each reply back until the one before is acknowledged.
                #[cfg(target_os = "linux")]
                let _ = packets.get_ref().set_quickack(true);
                let reply = timeout(limit, packets.next()).await.map_err(silent)?;
                let reply = reply.unwrap_or_else(|| Err(hung_up().into()));
                let reply = reply.map_err(|error| wire_error(name, error))?;
                bytes.extend_from_slice(accept(name, request, &reply)?);
            }
            Ok::<_, Error>(bytes)
        };
        let outcome = converse.await;
        outcome.inspect_err(|error| self.packets = Err(error.clone()))
    }
}

/// The bytes that `reply` brings for `request`.
fn accept<'a>(name: &str, request: &Packet, reply: &'a Packet) -> Result<&'a [u8]> {
    let command = request.opcode.command();
    let violation = |violation: &str| Error::Protocol {
        device: name.into(),
        violation: violation.into(),
    };
    match command.filter(|_| reply.opcode == request.opcode) {
        None => Err(violation("a reply matches no request")),
        Some(Command::Mount) if reply.failed => Err(Error::Busy {
            device: name.into(),
            holder: "a classic client; if it has crashed, restart the server".into(),
        }),
        Some(command) if reply.failed => Err(Error::Io {
            device: name.into(),
            cause: io::Error::other(format!("the server refused {command}; see its log")).into(),
        }),
        Some(Command::ReadBlock) => match &reply.block {
            Some(block) => Ok(block),
            None => Err(violation("it answered a read with no block")),
        },
        Some(_) => Ok(&[]),
    }
}

fn blocks_of(at: usize, len: usize) -> Range<usize> {
    at / BLOCK_SIZE..(at + len).div_ceil(BLOCK_SIZE)
}

impl ClassicDevice {
    /// Runs `call` to its end even if the caller goes away, so that no reply is left unread.
    async fn run<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        call: impl FnOnce(OwnedMutexGuard<Connection>) -> F,
    ) -> Result<T> {
        let connection = self.connection.clone().lock_owned().await;
        connection.check()?;
        let outcome = tokio::spawn(call(connection)).await;
        outcome.unwrap_or_else(|error| Err(wire_error(&self.name, io::Error::from(error).into())))
    }
}

#[async_trait]
impl BlockDevice for ClassicDevice {
    fn size(&self) -> u64 {
        DEVICE_SIZE as u64
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        Extent::new(at, len as u64).check_within(self.size())?;
        let at = at.0 as usize;
        let blocks = self.run(|mut it| async move { it.read(blocks_of(at, len)).await });
        Ok(Bytes::from(blocks.await?).slice(at % BLOCK_SIZE..at % BLOCK_SIZE + len))
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        Extent::new(at, data.len() as u64).check_within(self.size())?;
        self.run(|mut it| async move { it.write(at.0 as usize, &data).await })
            .await
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        extent.check_within(self.size())?;
        let zeros = vec![0; extent.len as usize];
        self.write(extent.start, zeros.into()).await
    }

    async fn flush(&self) -> Result<()> {
        self.connection.lock().await.check()
    }

    async fn close(&self) -> Result<()> {
        self.run(|mut it| async move {
            let unmounted = it.order(Command::Unmount).await;
            let device = it.name.clone();
            it.packets = Err(Error::Closed { device });
            unmounted
        })
        .await
    }
}

impl fmt::Display for ClassicDevice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use jbod_enclosure::{Enclosure, Geometry};
    use tokio::net::TcpListener;

    use super::*;

    #[tokio::test]
    async fn the_device_moves_any_length_has_one_writer_and_fails_once_closed() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, disks) = (listener.local_addr(), Enclosure::scratch(Geometry::CLASSIC));
        let (address, for_ever) = (address.unwrap(), std::future::pending::<()>());
        tokio::spawn(jbod_server::run(
            listener,
            disks,
            Default::default(),
            for_ever,
        ));
        let open = async || {
            let stream = TcpStream::connect(address).await.unwrap();
            mount(stream, "classic".into(), Duration::from_secs(600)).await
        };
        let device = open().await.unwrap();
        assert!(matches!(open().await, Err(Error::Busy { .. })));

        jbod_device::testing::contract::check_open(&device).await;
        device.discard(Extent::new(Address(0), 10)).await.unwrap();

        let mut model: Vec<u8> = (0..DEVICE_SIZE).map(|n| (n % 251) as u8).collect();
        let data = model[1..].to_vec().into();
        device.write(Address(1), data).await.unwrap();
        assert!(device.read(Address(0), 9000).now_or_never().is_none());
        for (at, len) in [(65_000, 1_000), (512, 5), (1030, 9), (2048, 0), (3000, 0)] {
            let hole = Extent::new(Address(at as u64), len as u64);
            device.discard(hole).await.unwrap();
            model[at..at + len].fill(0);
            assert_eq!(
                device.read(hole.end(), len).await.unwrap(),
                model[at + len..][..len]
            );
        }
        assert!(device.read(Address(0), DEVICE_SIZE).await.unwrap() == model);
        let outside = device.read(Address(1), DEVICE_SIZE).await;
        assert!(matches!(outside, Err(Error::OutOfRange { .. })));
        device.close().await.unwrap();
        assert!(matches!(device.flush().await, Err(Error::Closed { .. })));
    }
}
