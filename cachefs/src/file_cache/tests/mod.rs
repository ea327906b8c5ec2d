//! The file cache over a mock source.

mod mock;
mod model;

use std::ops::Range;
use std::path::Path;

use buffer_cache::Policy;
use bytes::Bytes;
use futures_util::FutureExt;
use mock::{CELL, Mock, bytes_of};
use tempfile::TempDir;

use super::*;
use crate::disk_cache::{DiskCache, DiskCacheOptions};

const BLOCK: usize = 8 << 10;

/// Smaller than the model's files, and with slots of two blocks.
fn disk(directory: &Path) -> DiskCache {
    let options = DiskCacheOptions {
        size: 512 << 10,
        block_size: 2 * BLOCK,
        policy: Policy::Lru,
    };
    DiskCache::open(directory, options).unwrap()
}

fn cache(memory: u64, disk: Option<&DiskCache>, exclusive: bool) -> Arc<FileCache> {
    let behaviour = Behaviour {
        attribute_ttl: Duration::MAX,
        exclusive,
        block_size: BLOCK,
        flush_on_close: false,
        literal: false,
    };
    let pool = Pool::new(Budget::Bytes(memory), Policy::default());
    FileCache::with_disk(&pool, behaviour, disk.map(|disk| disk.shelf(b"mock")))
}

fn open(cache: &Arc<FileCache>, mock: &Arc<Mock>) -> CachedFile {
    cache.open(mock.clone(), mock.content(), cache.now()).0
}

/// A file of 64 MiB whose reads never end.
fn stuck() -> Arc<Mock> {
    let mock = Mock::new(1, vec![1; 64 << 10]);
    mock.gate.forget_permits(usize::MAX);
    Arc::new(mock)
}

#[tokio::test]
async fn a_file_that_hangs_has_bounded_bytes_in_flight_and_blocks_no_other() {
    let (cache, stuck) = (cache(1 << 20, None, false), stuck());
    let file = open(&cache, &stuck);
    let reads = (0..60).map(|number| Box::pin(file.read((number * 7 % 60) << 20, 512 << 10)));
    let mut reads = Vec::from_iter(reads);
    for read in &mut reads {
        assert!(tokio::task::unconstrained(read).now_or_never().is_none());
    }
    let in_flight: usize = stuck.reads.lock().iter().map(|read| read.1).sum();
    assert_eq!(in_flight, FOREGROUND_BYTES / 3);
    let other = Arc::new(Mock::new(2, vec![2; 3]));
    let bytes = open(&cache, &other).read(0, BLOCK).await;
    assert_eq!(bytes, Ok(bytes_of(&[2; 3])));
}

#[tokio::test]
async fn a_sequential_reader_has_several_fetches_running_at_once() {
    let (cache, stuck) = (cache(64 << 20, None, false), stuck());
    let file = open(&cache, &stuck);
    stuck.gate.add_permits(1);
    file.read(0, 768 << 10).await.unwrap();
    tokio::task::yield_now().await;
    assert!(stuck.reads.lock().len() >= 3);
    cache.close().await;
}

#[tokio::test]
async fn a_stream_is_served_from_whole_runs_and_other_reads_cut_them() {
    const MIB: usize = 1 << 20;
    let cells = Vec::from_iter((0..8 << 10).map(|cell| (cell % 251) as u8));
    let (cache, mock) = (cache(64 << 20, None, true), Arc::new(Mock::new(1, cells)));
    let (file, content) = (open(&cache, &mock), bytes_of(&mock.present().cells));
    for at in (0..8 * MIB).step_by(MIB) {
        assert!(file.read(at as u64, MIB).await.unwrap() == content[at..at + MIB]);
    }
    let fetched = || mock.reads.lock().iter().map(|read| read.1).sum::<usize>();
    let buffers = || cache.buffers.counters().buffers as usize;
    // The reader itself fetched the first mebibyte, in blocks.
    assert_eq!((fetched(), buffers()), (8 * MIB, MIB / BLOCK + 7));
    let last = async || file.read(7 * MIB as u64, MIB).await.unwrap();
    assert_eq!(last().await.as_ptr(), last().await.as_ptr());

    let at = 3 * MIB + BLOCK;
    assert!(file.read(at as u64, CELL).await.unwrap() == content[at..at + CELL]);
    assert_eq!((fetched(), buffers()), (8 * MIB, 2 * MIB / BLOCK + 6));

    file.write(5 * MIB as u64, bytes_of(&[9])).await.unwrap();
    let all = file.read(0, 8 * MIB).await.unwrap();
    assert!(all == bytes_of(&mock.present().cells));
    assert_eq!(fetched(), 9 * MIB);
}
