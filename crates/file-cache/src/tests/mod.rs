//! The file cache over a mock source.

mod mock;
mod model;

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use buffer_cache::{Budget, Policy};
use bytes::Bytes;
use futures_util::FutureExt;
use mock::{CELL, Mock, bytes_of};
use tempfile::TempDir;

use super::shared::FOREGROUND_BYTES;
use super::*;
use crate::disk::{DiskCache, DiskCacheOptions};

const BLOCK: usize = 8 << 10;
const MIB: usize = 1 << 20;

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
    let buffer_cache = Pool::new(Budget::Bytes(memory), Policy::default());
    cache_in(&buffer_cache, disk, exclusive)
}

fn cache_in(buffer_cache: &Pool, disk: Option<&DiskCache>, exclusive: bool) -> Arc<FileCache> {
    let behaviour = Behaviour {
        attribute_ttl: Duration::MAX,
        exclusive,
        block_size: BLOCK,
        flush_on_close: false,
        literal: false,
    };
    FileCache::with_disk(
        buffer_cache,
        behaviour,
        disk.map(|disk| disk.namespace(b"mock")),
    )
}

fn open(cache: &Arc<FileCache>, mock: &Arc<Mock>) -> CachedFile {
    cache.open(mock.clone(), mock.content(), cache.now()).0
}

fn patterned(len: usize) -> Arc<Mock> {
    let cells = (0..len / CELL).map(|cell| (cell % 251) as u8);
    Arc::new(Mock::new(1, cells.collect()))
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
    assert_eq!(stuck.fetched(), FOREGROUND_BYTES / 3);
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
    let (cache, mock) = (cache(64 << 20, None, true), patterned(8 * MIB));
    let (file, content) = (open(&cache, &mock), bytes_of(&mock.present().cells));
    for at in (0..8 * MIB).step_by(MIB) {
        assert!(file.read(at as u64, MIB).await.unwrap() == content[at..at + MIB]);
    }
    let fetched = || mock.fetched();
    let buffers = || cache.shared.buffers.counters().buffers as usize;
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

#[tokio::test]
async fn a_stream_too_large_for_the_cache_is_fetched_once_and_evicts_nothing() {
    for (policy, is_direct, is_kept) in [
        (Policy::default(), false, false),
        (Policy::default(), true, true),
        (Policy::S3Fifo, false, true),
    ] {
        let buffer_cache = Pool::new(Budget::Bytes(32 << 20), policy);
        let (cache, mock) = (cache_in(&buffer_cache, None, true), patterned(40 * MIB));
        let (mut file, content) = (open(&cache, &mock), bytes_of(&mock.present().cells));
        if is_direct {
            file.skips_page_cache();
        }
        // Each pair of requests arrives in the wrong order.
        for at in (0..160).map(|number| (number ^ 1) * MIB / 4) {
            assert!(file.read(at as u64, MIB / 4).await.unwrap() == content[at..at + MIB / 4]);
        }
        let counters = cache.shared.buffers.counters();
        assert_eq!(mock.fetched(), 40 * MIB);
        assert_eq!(counters.evictions > 0, is_kept);
        assert_eq!(counters.bytes_held > 8 << 20, is_kept);
    }
}

#[tokio::test(start_paused = true)]
async fn scattered_reads_bring_in_their_mebibyte_only_from_a_volume_and_while_there_is_room() {
    const SCATTERED: [usize; 4] = [90, 3, 127, 40];
    for (memory, exclusive, blocks, fetched) in [
        (64 << 20, true, &SCATTERED[..], MIB),
        (64 << 20, true, &SCATTERED[1..], 3 * BLOCK),
        (64 << 20, true, &[0, 1, 2, 3, 4, 127], 6 * BLOCK),
        (64 << 20, false, &SCATTERED, 4 * BLOCK),
        (8 << 20, true, &SCATTERED, 4 * BLOCK),
    ] {
        let (cache, mock) = (cache(memory, None, exclusive), patterned(3 * MIB));
        let (file, content) = (open(&cache, &mock), bytes_of(&mock.present().cells));
        for block in blocks {
            file.read((MIB + block * BLOCK) as u64, CELL).await.unwrap();
        }
        // Paused time moves on only when the fetches have ended.
        tokio::time::sleep(Duration::from_secs(1)).await;
        assert_eq!(mock.fetched(), fetched);
        assert_eq!(cache.shared.buffers.counters().bytes_held, fetched as u64);
        assert!(file.read(MIB as u64, MIB).await.unwrap() == content[MIB..2 * MIB]);
    }
}

#[tokio::test(start_paused = true)]
async fn scattered_reads_of_a_large_file_bring_in_only_their_blocks() {
    let (cache, mock) = (cache(64 << 20, None, true), patterned(17 * MIB));
    let file = open(&cache, &mock);
    for block in [90, 3, 127, 40] {
        file.read((MIB + block * BLOCK) as u64, CELL).await.unwrap();
    }
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(mock.fetched(), 4 * BLOCK);
}

#[tokio::test(start_paused = true)]
async fn a_small_read_of_an_outsized_file_on_a_quick_volume_fetches_its_block_on_the_second_miss() {
    for (memory, exclusive, wait, expected) in [
        (1 << 20, true, 0, [CELL, BLOCK, 0]),
        (1 << 20, true, 10, [BLOCK, 0, 0]),
        (1 << 20, false, 0, [BLOCK, 0, 0]),
        (4 << 20, true, 0, [BLOCK, 0, 0]),
    ] {
        let (cache, mock) = (cache(memory, None, exclusive), patterned(2 * MIB));
        let (file, content) = (open(&cache, &mock), bytes_of(&mock.present().cells));
        mock.gate.forget_permits(usize::MAX);
        let answer = async {
            if wait > 0 {
                tokio::time::sleep(Duration::from_millis(wait)).await;
            }
            mock.gate.add_permits(2 * MIB);
        };
        tokio::join!(file.read(0, CELL), answer).0.unwrap();
        for (cell, expected) in expected.into_iter().enumerate() {
            let (at, before) = (MIB + cell * CELL, mock.fetched());
            assert!(file.read(at as u64, CELL).await.unwrap() == content[at..at + CELL]);
            assert_eq!(mock.fetched() - before, expected);
        }
    }
}
