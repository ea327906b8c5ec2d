//! The export against our client, and each against hand-made peers. Most run over pipes, on a
//! paused clock.

mod decoders;
mod export;
mod fencing;
mod leases;
mod limits;
mod members;
mod peer;
mod raw;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use jbod_device::testing::MemoryDevice;
use jbod_device::{Address, Device, Extent};
use tokio::io::{DuplexStream, duplex};

use super::export::shared::Export;
use super::remote::Stream;
use super::{Options, Remote};

const MIB: u64 = 1 << 20;
/// What a pipe holds in each direction.
const PIPE: usize = 16 << 10;

fn memory(size: u64) -> Device {
    Arc::new(MemoryDevice::new(size))
}

fn extent(at: u64, len: u64) -> Extent {
    Extent::new(Address(at), len)
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// The number of cases of a seeded test, times `JBOD_TEST_SCALE`.
fn cases(usual: u64) -> u64 {
    let scale = std::env::var("JBOD_TEST_SCALE").map_or(1, |text| text.parse().unwrap());
    usual * scale
}

/// A new connection to `export`.
fn plug(export: &Arc<Export>) -> DuplexStream {
    let (near, far) = duplex(PIPE);
    if let Some(slot) = export.admit() {
        let export = export.clone();
        tokio::spawn(async move { export.serve(far, slot, Default::default()).await });
    }
    near
}

/// The first page of a volume that keeps its claim in the page of this number.
fn superblock(page: u8) -> Vec<u8> {
    [&b"A FORMAT"[..], &[page; 4088]].concat()
}

fn claim_page(head: &[u8; 24]) -> Option<Address> {
    let page = head.strip_prefix(b"A FORMAT")?[0];
    Some(Address(4096 * u64::from(page)))
}

async fn formatted() -> Device {
    let disk = memory(MIB);
    disk.write(Address(0), superblock(1).into()).await.unwrap();
    disk
}

/// A writer whose connections come from `plug`.
fn remote(plug: impl Fn() -> DuplexStream + Send + Sync + 'static) -> Remote {
    remote_with(&jbod_member::Options::default(), plug)
}

fn remote_with(
    options: &jbod_member::Options,
    plug: impl Fn() -> DuplexStream + Send + Sync + 'static,
) -> Remote {
    let remote = Remote::new("test", options, claim_page).unwrap();
    remote.through(Arc::new(move || -> BoxFuture<_> {
        let stream: Box<dyn Stream> = Box::new(plug());
        Box::pin(async { Ok(stream) })
    }))
}

/// A writer of our own export of `device`.
fn remote_of(device: &Device) -> Remote {
    let export = Export::new(device.clone(), Options::default());
    remote(move || plug(&export))
}

/// Random calls on a device of zeros, each checked against a plain array.
async fn exercise(device: &Device, seed: u64, calls: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut model = vec![0; device.size() as usize];
    for _ in 0..calls {
        let at = random.usize(..=model.len());
        let longest = [0, 30, 9000, 200_000][random.usize(..4)];
        let len = random.usize(..=longest.min(model.len() - at));
        let (range, extent) = (at..at + len, extent(at as u64, len as u64));
        match random.u8(..5) {
            0 | 1 => {
                let data = noise(random.u64(..), len);
                model[range].copy_from_slice(&data);
                device.write(extent.start, data.into()).await.unwrap();
            }
            2 => {
                model[range].fill(0);
                device.discard(extent).await.unwrap();
            }
            3 => assert!(device.read(extent.start, len).await.unwrap() == model[range]),
            _ => {
                let found = device.next_data(extent).await.unwrap();
                let inside = |run: Extent| run.start >= extent.start && run.end() <= extent.end();
                assert!(found.is_none_or(|run| run.len > 0 && inside(run)));
                let hole_end = found.map_or(range.end, |run| run.start.0 as usize);
                assert!(model[at..hole_end] == vec![0; hole_end - at]);
            }
        }
    }
    device.flush().await.unwrap();
    assert!(device.read(Address(0), model.len()).await.unwrap() == model);
}
