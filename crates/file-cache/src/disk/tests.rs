//! What a disk cache keeps, and what it refuses, from one opening to the next.

use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use jbod_source::{FileId, Identities, Version, fingerprint};
use tempfile::TempDir;

use super::layout::{Header, PAGE, Slot};
use super::*;

const SLOT: u64 = 4 * PAGE;
const LABEL: Label = Label {
    version: Version(1),
    size: 1 << 40,
};

fn try_open(directory: &TempDir, size: u64) -> Result<DiskCache, DiskCacheError> {
    let options = DiskCacheOptions {
        size,
        block_size: SLOT as usize,
        policy: Policy::Lru,
    };
    DiskCache::open(directory.path(), options)
}

/// A cache of four slots, and one file in it.
fn open(directory: &TempDir) -> (DiskCache, StoredFile) {
    let cache = try_open(directory, 6 * SLOT).unwrap();
    assert_eq!(cache.0.shared.layout.slots, 4);
    let file = cache.namespace(b"source").file(FileId(1));
    (cache, file)
}

fn content(bytes: Range<u64>) -> Bytes {
    bytes.map(|offset| (offset % 251) as u8).collect()
}

async fn store(file: &StoredFile, extent: u64) {
    let (room, start) = (file.reserve(0).await.unwrap(), extent * SLOT);
    file.store(room, LABEL, start, content(start..start + SLOT));
}

async fn has(file: &StoredFile, extent: u64) -> bool {
    let bytes = extent * SLOT + 1..(extent + 1) * SLOT;
    file.read(LABEL, bytes.clone()).await == Some(content(bytes))
}

fn edit_header(directory: &TempDir, edit: impl FnOnce(&mut Header)) {
    let index = open_private(&directory.path().join(INDEX_FILE)).unwrap();
    let mut record = [0; layout::HEADER_LEN];
    index.read_exact_at(&mut record, 0).unwrap();
    let mut header = Header::decode(&record).unwrap();
    edit(&mut header);
    index.write_all_at(&header.encode(), 0).unwrap();
}

/// A closed cache that holds the first four extents of the file.
async fn filled() -> TempDir {
    let directory = TempDir::new().unwrap();
    let (_cache, file) = open(&directory);
    for extent in 0..4 {
        store(&file, extent).await;
    }
    directory
}

#[test]
fn no_layout_passes_its_size_or_needs_unbounded_memory() {
    for block_size in [4 << 10, 128 << 10, 4 << 20] {
        let least = Layout::least_size(block_size);
        assert_eq!(Layout::fit(least - 1, block_size), None);
        for size in [least, 100 << 20, 10 << 30, 16 << 40] {
            let layout = Layout::fit(size, block_size).unwrap();
            assert!(layout.image_len() + layout.index_len() <= size && layout.slots <= 1 << 18);
            assert!(size == least || layout.image_len() > size / 100 * 94);
        }
    }
}

#[test]
fn a_file_that_only_has_the_name_of_the_image_is_left_alone() {
    let directory = TempDir::new().unwrap();
    let image = directory.path().join(IMAGE_FILE);
    fs::write(&image, "the only copy").unwrap();
    for _ in 0..2 {
        let opened = try_open(&directory, 6 * SLOT);
        assert!(matches!(opened, Err(DiskCacheError::Foreign { .. })));
    }
    assert_eq!(fs::read_to_string(image).unwrap(), "the only copy");
}

#[tokio::test]
async fn the_order_of_replacement_survives_a_restart() {
    let directory = filled().await;
    for refer in [true, false] {
        let (_cache, file) = open(&directory);
        match refer {
            true => assert!(has(&file, 0).await),
            false => store(&file, 4).await,
        }
    }
    let (_cache, file) = open(&directory);
    assert!(has(&file, 0).await && has(&file, 4).await && !has(&file, 1).await);
}

#[tokio::test]
async fn another_version_size_or_source_gets_nothing() {
    let directory = filled().await;
    let (cache, file) = open(&directory);
    let version = Version(2);
    for label in [Label { version, ..LABEL }, Label { size: 9, ..LABEL }] {
        assert_eq!(file.read(label, 0..9).await, None);
    }
    assert!(!has(&cache.namespace(b"other").file(FileId(1)), 0).await);
    assert!(has(&file, 0).await);
}

#[tokio::test]
async fn an_invalidation_is_on_disk_when_it_returns_and_spares_the_other_pages() {
    let (directory, killed) = (filled().await, TempDir::new().unwrap());
    let (_cache, file) = open(&directory);
    file.invalidate(SLOT - 1..2 * SLOT).await;
    for name in [INDEX_FILE, IMAGE_FILE] {
        fs::copy(directory.path().join(name), killed.path().join(name)).unwrap();
    }
    let (cache, file) = open(&killed);
    let start = file.read(LABEL, 0..SLOT).await;
    assert_eq!(start, Some(content(0..SLOT - PAGE)));
    assert!(!has(&file, 1).await && has(&file, 2).await);
    drop((cache, file));

    // After a power cut, it might not have been.
    edit_header(&killed, |header| header.dirty_in = Some(1));
    let (_cache, file) = open(&killed);
    assert!(!has(&file, 2).await);
}

#[tokio::test]
async fn an_extent_that_a_power_cut_left_in_two_slots_is_invalidated_from_both() {
    let directory = filled().await;
    let layout = {
        let (cache, _) = open(&directory);
        cache.0.shared.layout
    };
    let rows = (layout.slot_row_at(Slot(0)), layout.slot_row_len());
    for (name, (start, len)) in [(INDEX_FILE, rows), (IMAGE_FILE, (0, SLOT as usize))] {
        let file = open_private(&directory.path().join(name)).unwrap();
        let mut first = vec![0; len];
        file.read_exact_at(&mut first, start).unwrap();
        file.write_all_at(&first, start + len as u64).unwrap();
    }
    for is_first in [true, false] {
        let (_cache, file) = open(&directory);
        assert_eq!(has(&file, 0).await, is_first);
        file.invalidate(0..SLOT).await;
    }
}

#[tokio::test]
async fn a_newer_format_is_refused_and_another_size_starts_empty() {
    let directory = filled().await;
    edit_header(&directory, |header| header.format += 1);
    let refusal = try_open(&directory, 6 * SLOT).err().unwrap();
    assert!(refusal.to_string().contains("format version 2"));
    edit_header(&directory, |header| header.format -= 1);
    let cache = try_open(&directory, 5 * SLOT).unwrap();
    assert!(!has(&cache.namespace(b"source").file(FileId(1)), 0).await);
    let image = directory.path().join(IMAGE_FILE);
    assert_eq!(image.metadata().unwrap().len(), 0);
}

#[tokio::test]
async fn a_failed_write_to_the_index_empties_the_cache_for_later_mounts_too() {
    let directory = filled().await;
    let (cache, file) = open(&directory);
    let index = &cache.0.shared.index;
    index.attempt(|| Err(io::Error::other("a bad sector")));
    assert!(!has(&file, 0).await);
    drop((cache, file));
    let (_cache, file) = open(&directory);
    assert!(!has(&file, 0).await);
}

#[tokio::test]
async fn after_a_failure_of_the_index_it_stores_again_and_nothing_old_returns() {
    let directory = filled().await;
    let (cache, file) = open(&directory);
    let namespace = cache.namespace(b"source");
    namespace.names().insert(1, 1);
    let index = &cache.0.shared.index;
    index.attempt(|| Err(io::Error::other("a bad sector")));
    while !namespace.is_storing() {
        tokio::time::sleep(std::time::Duration::from_millis(10)).await;
    }
    store(&file, 1).await;
    assert_eq!(namespace.names().get(1), None);
    drop((cache, namespace, file));
    let (_cache, file) = open(&directory);
    assert!(has(&file, 1).await && !has(&file, 0).await);
}

#[tokio::test]
async fn a_name_in_use_outlasts_any_number_of_others() {
    let directory = TempDir::new().unwrap();
    let names = || open(&directory).0.namespace(b"").names();
    let (cache, _) = open(&directory);
    let first = cache.namespace(b"").names();
    for other in 1..1000 {
        first.insert(other, other);
        first.insert(0, 7);
    }
    first.remove(999);
    drop((cache, first));
    let names = names();
    let found = [0, 1, 998, 999].map(|name| names.get(name));
    assert_eq!(found, [Some(7), None, Some(998), None]);
}

/// The part of the sample that holds a directory's file, which goes by its name.
#[tokio::test]
async fn the_sample_of_version_1_gives_hits() {
    let directory = TempDir::new().unwrap();
    let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples/v1");
    for name in [INDEX_FILE, IMAGE_FILE] {
        fs::copy(sample.join(name), directory.path().join(name)).unwrap();
    }
    let cache = try_open(&directory, 192 << 10).unwrap();
    let source = b"directory\0/mnt/volume\0local:/mnt/disks";
    let (namespace, root) = (
        cache.namespace(source),
        fingerprint(&[source]).to_le_bytes(),
    );
    let id = namespace.names().get(fingerprint(&[&root, &root, b"data"]));
    let label = Label {
        version: Version(1_600_000_000_000_000_002 << 64 | 1_700_000_000_000_000_003),
        size: 40_000,
    };
    let file = namespace.file(FileId(id.unwrap()));
    assert_eq!(file.read(label, 0..40_000).await, Some(content(0..40_000)));
    let header = fs::read(sample.join(INDEX_FILE)).unwrap();
    let header = Header::decode(header.first_chunk().unwrap()).unwrap();
    assert_eq!((header.dirty_in, header.ordered_below), (None, 7));
}
