//! A cache that is opened with another size, and crashes while it is rebuilt.

use std::cell::RefCell;
use std::rc::Rc;

use super::*;
use crate::disk::files::{BEFORE_WRITE, NEW_INDEX_FILE};

const KEY: [u8; 32] = [7; 32];
const FILES: u64 = 24;

fn size_of(number: u64) -> u64 {
    [100, 5000, 40_000][number as usize % 3]
}

/// Every other file is of a sealed source.
fn source_of(cache: &DiskCache, number: u64) -> Namespace {
    match number % 2 {
        0 => cache.namespace(b"plain"),
        _ => cache.sealed_namespace(b"sealed", &KEY),
    }
}

/// The files, 104 pages in all, each with a name. Those with the highest numbers are the most recent.
async fn mixed() -> TempDir {
    let directory = TempDir::new().unwrap();
    let cache = try_open(&directory, 512 << 10).unwrap();
    for number in (0..FILES).map(|it| it * 7 % FILES) {
        let source = source_of(&cache, number);
        source.names().insert(number.into(), number.into());
        put(&source, number, size_of(number)).await;
    }
    drop(cache);
    assert_eq!(
        held(&try_open(&directory, 512 << 10).unwrap()).await.len(),
        24
    );
    directory
}

async fn held(cache: &DiskCache) -> Vec<u64> {
    let mut held = Vec::new();
    for number in 0..FILES {
        let source = source_of(cache, number);
        assert_eq!(source.names().get(number.into()), Some(number.into()));
        if holds(&source, number, size_of(number)).await {
            held.push(number);
        }
    }
    held
}

fn taken(directory: &TempDir) -> u64 {
    let entries = fs::read_dir(directory.path()).unwrap();
    entries
        .map(|it| it.unwrap().metadata().unwrap().len())
        .sum()
}

/// Opens a cache, and returns what a crash at each step would have left of it.
pub fn crashes_while_opening(directory: &TempDir, size: u64) -> Vec<TempDir> {
    let states = Rc::new(RefCell::new(Vec::new()));
    let (path, seen) = (directory.path().to_owned(), states.clone());
    BEFORE_WRITE.set(Some(Box::new(move || {
        seen.borrow_mut().push(copy_of(&path))
    })));
    let cache = try_open(directory, size);
    BEFORE_WRITE.set(None);
    // The last write finishes the new index. It is then renamed, and the image is cut after that.
    let mut states = states.take();
    for name in [NEW_INDEX_FILE, INDEX_FILE] {
        let state = copy_of(states.last().unwrap().path());
        fs::remove_file(state.path().join(NEW_INDEX_FILE)).unwrap();
        fs::copy(directory.path().join(INDEX_FILE), state.path().join(name)).unwrap();
        states.push(state);
    }
    drop(cache.unwrap());
    states
}

#[tokio::test]
async fn a_larger_size_or_other_blocks_keep_everything_and_the_new_room_is_used() {
    let directory = mixed().await;
    for (size, block_size) in [(1 << 20, 128 << 10), (1 << 20, 4 << 10), (1 << 31, 4 << 20)] {
        let options = DiskCacheOptions {
            size,
            block_size,
            policy: Policy::Lru,
        };
        let cache = DiskCache::open(directory.path(), options).unwrap();
        let source = cache.namespace(b"plain");
        put(&source, 100, 400 << 10).await;
        cache.close();
        assert_eq!(held(&cache).await.len(), 24);
        assert!(holds(&source, 100, 400 << 10).await);
    }
}

#[tokio::test]
async fn a_smaller_size_keeps_the_most_recent_wherever_they_lay_and_in_their_order() {
    let directory = mixed().await;
    // The last has 52 frames, and 12 files have as many pages.
    for (size, kept) in [(480 << 10, 0), (244 << 10, 12)] {
        let cache = try_open(&directory, size).unwrap();
        assert_eq!(held(&cache).await, Vec::from_iter(kept..FILES));
        assert!(taken(&directory) <= size);
    }
    let cache = try_open(&directory, (244 << 10) + 1).unwrap();
    put(&cache.namespace(b"plain"), 100, PAGE).await;
    cache.close();
    assert_eq!(held(&cache).await, Vec::from_iter(13..FILES));
}

#[tokio::test]
async fn a_crash_at_any_step_of_shrinking_costs_nothing_that_would_have_stayed() {
    let states = crashes_while_opening(&mixed().await, 244 << 10);
    assert!(states.len() > 30);
    for state in states {
        // The size may as well be changed back.
        let back = copy_of(state.path());
        let held_there = held(&try_open(&back, 512 << 10).unwrap()).await;
        assert!(held_there.ends_with(&Vec::from_iter(12..FILES)));
        assert!(!back.path().join(NEW_INDEX_FILE).exists());
        let cache = try_open(&state, 244 << 10).unwrap();
        assert_eq!(held(&cache).await, Vec::from_iter(12..FILES));
        assert!(taken(&state) <= 244 << 10);
    }
}

#[tokio::test]
async fn what_was_invalidated_does_not_return_with_another_size() {
    let directory = filled().await;
    let (_cache, file) = open(&directory);
    file.invalidate(2 * SLOT..3 * SLOT + PAGE).await;
    for size in [5 * SLOT, 9 * SLOT] {
        let cache = try_open(&copy_of(directory.path()), size).unwrap();
        let file = cache.namespace(b"source").file(FileId(1));
        assert!(has(&file, 1).await && !has(&file, 2).await && !has(&file, 3).await);
        let rest = 3 * SLOT + PAGE..4 * SLOT;
        assert_eq!(file.read(LABEL, rest.clone()).await, Some(content(rest)));
    }
    let cut = copy_of(directory.path());
    edit_header(&cut, |header| header.dirty_in = Some(1));
    let cache = try_open(&cut, 9 * SLOT).unwrap();
    assert!(!has(&cache.namespace(b"source").file(FileId(1)), 1).await);
}

#[tokio::test]
async fn a_cache_that_cannot_grow_keeps_its_size_and_its_content() {
    let directory = mixed().await;
    fs::create_dir(directory.path().join(NEW_INDEX_FILE)).unwrap();
    assert_eq!(
        held(&try_open(&directory, 1 << 20).unwrap()).await.len(),
        24
    );
    assert_eq!(header_of(&directory).layout.size, 512 << 10);
}

#[tokio::test]
async fn a_rebuilt_cache_is_still_locked() {
    let directory = filled().await;
    let _cache = try_open(&directory, 9 * SLOT).unwrap();
    assert!(part_of(&directory, INDEX_FILE).try_lock().is_err());
}
