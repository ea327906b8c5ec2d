//! How files of different sizes share the room.

use super::*;

const SIZE: u64 = 4 << 20;

fn open_with_large_blocks(directory: &TempDir) -> (DiskCache, Namespace) {
    let options = DiskCacheOptions {
        size: SIZE,
        block_size: 128 << 10,
        policy: Policy::Lru,
    };
    let cache = DiskCache::open(directory.path(), options).unwrap();
    let source = cache.namespace(b"source");
    (cache, source)
}

#[tokio::test]
async fn a_small_file_takes_only_its_own_pages() {
    let directory = TempDir::new().unwrap();
    let size = |number| 1 + number * 997 % 12_000;
    let (cache, source) = open_with_large_blocks(&directory);
    for number in 0..400 {
        put(&source, number, size(number)).await;
    }
    drop((cache, source));
    let (_cache, source) = open_with_large_blocks(&directory);
    for number in 0..400 {
        assert!(holds(&source, number, size(number)).await);
    }
    let own: u64 = (0..400).map(|it| size(it).next_multiple_of(PAGE)).sum();
    let image_len = part_of(&directory, IMAGE_FILE).metadata().unwrap().len();
    assert_eq!((source.tier().held_bytes, image_len), (own, own));
}

#[tokio::test]
async fn small_files_and_large_ones_take_the_whole_cache_from_each_other() {
    let directory = TempDir::new().unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for (round, size) in (0..).zip([3000, 300 << 10, 3000, 1 << 20]) {
        let count = SIZE / 100 * 88 / u64::next_multiple_of(size, PAGE);
        let mut numbers = Vec::from_iter(round * 10_000..round * 10_000 + count);
        let (cache, source) = open_with_large_blocks(&directory);
        for &number in &numbers {
            put(&source, number, size).await;
        }
        drop((cache, source));
        // They are read in no order, so the next round finds its room in crumbs.
        random.shuffle(&mut numbers);
        let (_cache, source) = open_with_large_blocks(&directory);
        for number in numbers {
            assert!(holds(&source, number, size).await, "{number}");
        }
    }
}

#[tokio::test]
async fn a_file_that_grows_keeps_its_pages_and_gets_room_for_the_new_ones() {
    let directory = TempDir::new().unwrap();
    let sizes = [PAGE, 3 * PAGE, 40 * PAGE + 5];
    let label = |size| Label { size, ..LABEL };
    let mut before = 0;
    for size in sizes {
        let (_cache, source) = open_with_large_blocks(&directory);
        let file = source.file(FileId(1));
        file.relabel(label(before), label(size));
        file.store(
            file.reserve(0).await.unwrap(),
            label(size),
            before,
            content(before..size),
        );
        before = size;
    }
    let (_cache, source) = open_with_large_blocks(&directory);
    let found = source.file(FileId(1)).read(label(before), 0..before).await;
    assert_eq!(
        (found, source.tier().held_bytes),
        (Some(content(0..before)), 41 * PAGE)
    );
}

/// On the map alone, since only a cache of more than a gibibyte has fewer rows than frames.
#[test]
fn long_use_neither_shreds_large_files_nor_leaves_the_image_or_the_rows_idle() {
    for rows in [8192, 512] {
        let layout = Layout {
            size: 0,
            pages: 8192,
            rows,
            buckets: 32,
        };
        let mut map = map::Map::restore(layout, Default::default(), Policy::Lru);
        let mut random = fastrand::Rng::with_seed(rows.into());
        let (mut large_files, mut pieces) = (0, 0);
        for key in 0..10_000 {
            let len = [32, random.u64(1..6), 1][random.usize(..3)];
            let mut page = 0;
            while page < len {
                page = map
                    .add(key, LABEL, page, 0..len)
                    .unwrap()
                    .1
                    .span
                    .pages()
                    .end;
                pieces += u32::from(len == 32);
            }
            large_files += u32::from(len == 32);
            if let Some((row, _)) = map.file(key.saturating_sub(random.u128(..700))) {
                map.touch(row, 0);
            }
        }
        let (slots, pages) = map.used();
        assert!(pieces < large_files / 2 * 3, "{pieces} of {large_files}");
        assert!(pages > 8192 * 9 / 10 || slots > rows as usize * 9 / 10);
        let mut spans = Vec::from_iter(map.order().map(|(_, it, _)| (it.span.at.0, it.span.len)));
        spans.sort_unstable();
        assert!(spans.is_sorted_by(|a, b| a.0 + u64::from(a.1) <= b.0));
        map.clear();
        assert_eq!(map.add(0, LABEL, 0, 0..8192).unwrap().1.span.len, 8192);
    }
}
