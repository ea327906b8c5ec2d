//! The stored sample of each version of the format.

use jbod_source::fingerprint;

use super::sizes::crashes_while_opening;
use super::*;

const SIZE: u64 = 192 << 10;
const DIRECTORY: &[u8] = b"directory\0/mnt/volume\0local:/mnt/disks";
const DATA: Label = Label {
    version: Version(1_600_000_000_000_000_002 << 64 | 1_700_000_000_000_000_003),
    size: 40_000,
};

fn sample(version: &str) -> TempDir {
    copy_of(
        &Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("tests/samples")
            .join(version),
    )
}

/// The file `data` of a directory whose files go by their names.
async fn assert_has_data(source: Namespace) {
    let root = fingerprint(&[DIRECTORY]).to_le_bytes();
    let id = source.names().get(fingerprint(&[&root, &root, b"data"]));
    let found = source.file(FileId(id.unwrap())).read(DATA, 0..40_000).await;
    assert!(found == Some(content(0..40_000)));
}

#[tokio::test]
async fn the_sample_of_version_1_opens_whole_with_any_size_that_has_room() {
    for size in [SIZE, 120 << 10, 1 << 20] {
        let directory = sample("v1");
        let header = header_of(&directory);
        assert_eq!(
            (header.format, header.dirty_in, header.ordered_below),
            (1, None, 7)
        );
        for _ in 0..2 {
            let cache = try_open(&directory, size).unwrap();
            assert_has_data(cache.namespace(DIRECTORY)).await;
            // Its seven slots were of four pages each.
            assert_eq!(cache.0.shared.state.lock().map.used().1, 21);
        }
        assert_eq!(header_of(&directory).format, 2);
    }
}

#[tokio::test]
async fn version_1_opens_whole_after_a_crash_at_any_step_of_its_migration() {
    let original = fs::read(sample("v1").path().join(INDEX_FILE)).unwrap();
    for size in [SIZE, 120 << 10] {
        let states = crashes_while_opening(&sample("v1"), size);
        assert!(states.len() > 10);
        for state in states {
            let index = fs::read(state.path().join(INDEX_FILE)).unwrap();
            assert!(index == original || header_of(&state).format == 2);
            let cache = try_open(&state, size).unwrap();
            assert_has_data(cache.namespace(DIRECTORY)).await;
            assert_eq!(cache.0.shared.state.lock().map.used().1, 21);
        }
    }
}

#[tokio::test]
async fn version_1_that_a_power_cut_left_dirty_is_not_migrated() {
    let directory = sample("v1");
    edit_header(&directory, |header| header.dirty_in = Some(1));
    let cache = try_open(&directory, SIZE).unwrap();
    assert_eq!(cache.0.shared.state.lock().map.used(), (0, 0));
}

#[tokio::test]
async fn the_sample_of_version_2_gives_hits_to_a_plain_source_and_a_sealed_one() {
    let cache = try_open(&sample("v2"), SIZE).unwrap();
    assert_has_data(cache.namespace(DIRECTORY)).await;
    assert_has_data(cache.sealed_namespace(DIRECTORY, &[7; 32])).await;
}
