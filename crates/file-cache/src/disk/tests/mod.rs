//! What a disk cache keeps, and what it refuses, from one opening to the next.

mod room;
mod samples;
mod sealed;
mod sizes;

use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use jbod_source::{FileId, Version};
use tempfile::TempDir;

use super::layout::{Frame, PAGE, Slot};
use super::records::{Header, SlotRow};
use super::*;

const SLOT: u64 = 4 * PAGE;
/// It has 17 frames.
const FOUR_SLOTS: u64 = 6 * SLOT;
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
    let cache = try_open(directory, FOUR_SLOTS).unwrap();
    assert_eq!(cache.0.shared.layout.pages, 17);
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

/// The label and the bytes of a file that is like no other.
fn numbered(number: u64, size: u64) -> (Label, Bytes) {
    let mut bytes = vec![0; size as usize];
    fastrand::Rng::with_seed(number).fill(&mut bytes);
    (Label { size, ..LABEL }, bytes.into())
}

async fn put(source: &Namespace, number: u64, size: u64) {
    let (file, (label, bytes)) = (source.file(FileId(number.into())), numbered(number, size));
    file.store(file.reserve(0).await.unwrap(), label, 0, bytes);
}

/// Whether all of a file is there. What there is of its start must be right.
async fn holds(source: &Namespace, number: u64, size: u64) -> bool {
    let (file, (label, bytes)) = (source.file(FileId(number.into())), numbered(number, size));
    let found = file.read(label, 0..size).await.unwrap_or_default();
    assert!(bytes.starts_with(&found), "file {number}");
    found.len() == bytes.len()
}

fn copy_of(directory: &Path) -> TempDir {
    let copy = TempDir::new().unwrap();
    for entry in fs::read_dir(directory).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), copy.path().join(entry.file_name())).unwrap();
    }
    copy
}

fn part_of(directory: &TempDir, name: &str) -> fs::File {
    open_private(&directory.path().join(name)).unwrap()
}

fn bytes_at<const LEN: usize>(file: &fs::File, offset: u64) -> [u8; LEN] {
    let mut bytes = [0; LEN];
    file.read_exact_at(&mut bytes, offset).unwrap();
    bytes
}

fn header_of(directory: &TempDir) -> Header {
    Header::decode(&bytes_at(&part_of(directory, INDEX_FILE), 0)).unwrap()
}

fn edit_header(directory: &TempDir, edit: impl FnOnce(&mut Header)) {
    let (index, mut header) = (part_of(directory, INDEX_FILE), header_of(directory));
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
        for size in [least, 100 << 20, 10 << 30, 16 << 40, u64::MAX] {
            let (layout, with_names) = (Layout::fit(size, 0), Layout::fit(size, usize::MAX));
            assert!(layout.is_sound() && with_names.is_sound(), "{size}");
            assert!(layout.image_len() + layout.index_len() <= size && layout.rows <= 1 << 18);
            assert!(size == least || layout.image_len() > size.min(1 << 50) / 100 * 94);
            assert!(layout.extent_pages(block_size) * u64::from(layout.rows) >= layout.pages);
        }
    }
}

#[test]
fn a_file_that_only_has_the_name_of_the_image_is_left_alone() {
    let directory = TempDir::new().unwrap();
    let image = directory.path().join(IMAGE_FILE);
    fs::write(&image, "the only copy").unwrap();
    for _ in 0..2 {
        let opened = try_open(&directory, FOUR_SLOTS);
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
    let directory = filled().await;
    let (_cache, file) = open(&directory);
    file.invalidate(SLOT - 1..2 * SLOT).await;
    let killed = copy_of(directory.path());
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
    let layout = header_of(&directory).layout;
    let (index, image) = (
        part_of(&directory, INDEX_FILE),
        part_of(&directory, IMAGE_FILE),
    );
    let mut row = SlotRow::decode(&bytes_at(&index, layout.slot_row_at(Slot(0)))).unwrap();
    row.span.at = Frame(4);
    index
        .write_all_at(&row.encode(), layout.slot_row_at(Slot(1)))
        .unwrap();
    let sums: [u8; 16] = bytes_at(&index, layout.sum_at(Frame(0)));
    index.write_all_at(&sums, layout.sum_at(Frame(4))).unwrap();
    image.write_all_at(&content(0..SLOT), SLOT).unwrap();
    for is_first in [true, false] {
        let (_cache, file) = open(&directory);
        assert_eq!(has(&file, 0).await, is_first);
        file.invalidate(0..SLOT).await;
    }
}

#[tokio::test]
async fn a_new_slot_whose_row_alone_outlived_a_power_cut_shows_nothing_of_the_last_there() {
    let directory = filled().await;
    let layout = header_of(&directory).layout;
    let (index, image) = (
        part_of(&directory, INDEX_FILE),
        part_of(&directory, IMAGE_FILE),
    );
    let sums: [u8; 16] = bytes_at(&index, layout.sum_at(Frame(0)));
    {
        let (_cache, file) = open(&directory);
        file.invalidate(0..SLOT).await;
        file.store(
            file.reserve(0).await.unwrap(),
            LABEL,
            0,
            content(1..SLOT + 1),
        );
    }
    assert_eq!(bytes_at::<4>(&image, 0), [1, 2, 3, 4]);
    index.write_all_at(&sums, layout.sum_at(Frame(0))).unwrap();
    image.write_all_at(&content(0..SLOT), 0).unwrap();
    assert_eq!(open(&directory).1.read(LABEL, 0..SLOT).await, None);
}

#[tokio::test]
async fn a_newer_format_is_refused_and_left_as_it_is() {
    let directory = filled().await;
    edit_header(&directory, |header| header.format += 1);
    let refusal = try_open(&directory, 5 * SLOT).err().unwrap();
    assert!(refusal.to_string().contains("format version 3"));
    edit_header(&directory, |header| header.format -= 1);
    assert!(has(&open(&directory).1, 0).await);
}

#[tokio::test]
async fn rows_and_headers_with_any_numbers_under_a_good_crc_cost_only_misses() {
    let original = filled().await;
    let layout = header_of(&original).layout;
    let slot_fields = [8, 16, 24, 28, 32].map(|at| (layout.slot_row_at(Slot(1)), 52, at));
    let header_fields = [8, 12, 16, 40, 48, 52].map(|at| (0, 64, at));
    for (start, len, at) in slot_fields.into_iter().chain(header_fields) {
        for (byte, size) in [(0, FOUR_SLOTS), (0xff, FOUR_SLOTS), (0xff, 5 * SLOT)] {
            let directory = copy_of(original.path());
            let index = part_of(&directory, INDEX_FILE);
            let mut record = bytes_at::<64>(&index, start)[..len - 4].to_vec();
            record[at..at + 8].fill(byte);
            record.extend(crc_fast::crc32_iscsi(&record).to_le_bytes());
            index.write_all_at(&record, start).unwrap();
            let cache = match try_open(&directory, size) {
                Err(DiskCacheError::Newer { .. }) if (start, at) == (0, 8) => continue,
                opened => opened.unwrap(),
            };
            let file = cache.namespace(b"source").file(FileId(1));
            let found = file.read(LABEL, SLOT..4 * SLOT).await.unwrap_or_default();
            assert!(content(SLOT..4 * SLOT).starts_with(&found));
            store(&file, 1).await;
            cache.close();
            assert!(has(&file, 1).await, "{start} {at} {byte}");
        }
    }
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
