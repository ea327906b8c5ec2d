//! A device of one's own under the released layers, and the values of the released constants.

use std::fmt;
use std::future::pending;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use blockfs::{Access, FileSystem, FsckMode, Ino, NewNode, Owner, Verdict};
use buffer_cache::{Budget, Policy, Pool};
use bytes::Bytes;
use jbod_enclosure::{Enclosure, Geometry};
use jbod_protocol::classic as wire;
use mdadm_client::cached::{CacheOptions, CachedDevice};
use mdadm_client::classic::{self, ClassicOptions, Mdadm};
use mdadm_client::{Address, BlockDevice, Device, Error, Extent, Result, nbd, volume};
use tokio::net::TcpListener;

use crate::send;

/// It has only the methods that the release required.
struct Ram(Mutex<Vec<u8>>);

fn ram(size: usize) -> Device {
    Arc::new(Ram(Mutex::new(vec![0; size])))
}

impl fmt::Display for Ram {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ram")
    }
}

#[async_trait]
impl BlockDevice for Ram {
    fn size(&self) -> u64 {
        self.0.lock().unwrap().len() as u64
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        Extent::new(at, len as u64).check_within(self.size())?;
        let bytes = self.0.lock().unwrap();
        Ok(Bytes::copy_from_slice(&bytes[at.0 as usize..][..len]))
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        Extent::new(at, data.len() as u64).check_within(self.size())?;
        self.0.lock().unwrap()[at.0 as usize..][..data.len()].copy_from_slice(&data);
        Ok(())
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        extent.check_within(self.size())?;
        self.0.lock().unwrap()[extent.start.0 as usize..extent.end().0 as usize].fill(0);
        Ok(())
    }

    async fn flush(&self) -> Result<()> {
        Ok(())
    }

    async fn close(&self) -> Result<()> {
        Ok(())
    }
}

/// It has every method that the release knew, and refuses changes with an error of ours.
struct ReadOnly(Device);

impl fmt::Display for ReadOnly {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[async_trait]
impl BlockDevice for ReadOnly {
    fn size(&self) -> u64 {
        self.0.size()
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        self.0.read(at, len).await
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        self.discard(Extent::new(at, data.len() as u64)).await
    }

    async fn discard(&self, _: Extent) -> Result<()> {
        let device = self.to_string();
        Err(Error::ReadOnly { device })
    }

    async fn flush(&self) -> Result<()> {
        self.0.flush().await
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        self.0.next_data(within).await
    }

    async fn close(&self) -> Result<()> {
        self.0.close().await
    }
}

/// Generic calls whose futures can be spawned when their arguments can.
async fn spawnable(mounter: cachefs::Mounter, mount: cachefs::Mount, listener: TcpListener) {
    let _ = send(mount.serve_until(pending())).await;
    send(mounter.serve_metrics(listener)).await;
}

async fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

#[tokio::test]
async fn a_device_of_ones_own_holds_a_cached_file_system() {
    let (device, owner) = (ram(16 << 20), Owner::default());
    blockfs::mkfs(&device, owner).await.unwrap();
    let pool = Pool::new(Budget::Bytes(1 << 20), Policy::Lru);
    let options = CacheOptions::default().with_write_back(true);
    let cache = CachedDevice::new(device.clone(), &pool, options);
    let files = FileSystem::open(cache.metadata(), cache.content(), Access::ReadWrite);
    let files = files.await.unwrap();
    let file = files.create(Ino::ROOT, b"a", NewNode::File, 0o644, owner);
    let ino = file.await.unwrap().ino;
    files.write(ino, 0, vec![7; 9000].into()).await.unwrap();
    files.release(ino, 1);
    files.close().await.unwrap();

    let device: Device = Arc::new(ReadOnly(device));
    let report = blockfs::fsck(&device, FsckMode::Check).await.unwrap();
    assert_eq!(report.verdict(), Verdict::Clean);
    let files = FileSystem::open(device.clone(), device, Access::ReadOnly);
    let files = files.await.unwrap();
    let ino = files.lookup(Ino::ROOT, b"a").await.unwrap().ino;
    assert!(files.read(ino, 0, 10_000).await.unwrap() == vec![7; 9000]);
}

#[tokio::test]
async fn a_device_of_ones_own_is_exported_and_opened_by_name() {
    let (disk, (listener, address)) = (ram(4 << 20), listen().await);
    let options = nbd::Options::default();
    tokio::spawn(nbd::run(listener, disk.clone(), options, pending()));
    let name = format!("nbd://{address}").parse().unwrap();
    let opened = volume::open(&name, &volume::Options::default()).await;
    let device = opened.unwrap().device();
    device.write(Address(1000), "hello".into()).await.unwrap();
    device.close().await.unwrap();
    assert_eq!(disk.read(Address(1000), 5).await.unwrap(), "hello");
}

#[tokio::test]
async fn an_embedded_server_serves_the_classic_client() {
    let (enclosure, (listener, address)) = (Enclosure::scratch(Geometry::CLASSIC), listen().await);
    let options = jbod_server::Options::default();
    tokio::spawn(jbod_server::run(
        listener,
        enclosure,
        options,
        pending::<()>(),
    ));
    let mdadm = Mdadm::connect(&address, ClassicOptions::default()).await;
    let (mut mdadm, mut read) = (mdadm.unwrap(), [0; 5]);
    mdadm.mount().await.unwrap();
    mdadm.write(Address(65534), b"hello").await.unwrap();
    mdadm.read(Address(65534), &mut read).await.unwrap();
    assert_eq!(&read, b"hello");
}

#[test]
fn constants_keep_their_values() {
    use wire::Command::*;
    assert_eq!(jbod_protocol::DEFAULT_PORT, 3333);
    assert_eq!(nbd::DEFAULT_PORT, 10809);
    assert_eq!(
        [wire::BLOCK_SIZE, wire::BLOCKS_PER_DISK, wire::DISKS],
        [256, 256, 16]
    );
    assert_eq!([wire::DISK_SIZE, wire::DEVICE_SIZE], [64 << 10, 1 << 20]);
    assert_eq!(
        (classic::MAX_TRANSFER, classic::CACHE_ENTRIES),
        (1024, 2..=4096)
    );
    assert_eq!(volume::DEFAULT_SIZE, 64 << 30);
    assert_eq!(Ino::ROOT, Ino(1));
    assert_eq!(Geometry::CLASSIC, Geometry::new(16, 64 << 10).unwrap());
    let commands = [
        Mount,
        Unmount,
        SeekToDisk,
        SeekToBlock,
        ReadBlock,
        WriteBlock,
        SignBlock,
    ];
    assert_eq!(commands.map(|command| command as u8), [0, 1, 2, 3, 4, 5, 6]);
}
