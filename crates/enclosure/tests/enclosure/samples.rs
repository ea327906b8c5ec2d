//! Directories that an earlier release made still open, and hold what they held. They are never
//! made again: `docs/formats/enclosure.md` tells their story.

use std::fs;
use std::num::NonZeroU64;
use std::path::Path;

use jbod_enclosure::{Error, Geometry, Observer};
use tempfile::TempDir;

use crate::{patch, reopen, writer};

const PAGE: usize = 4096;
const SIZE: usize = 6 * PAGE;

fn copy_of(sample: &str) -> TempDir {
    let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/enclosure/version-1");
    let copy = tempfile::tempdir().unwrap();
    for name in ["enclosure", "checksums", "data-000"] {
        let bytes = fs::read(samples.join(sample).join(name)).unwrap();
        fs::write(copy.path().join(name), bytes).unwrap();
    }
    copy
}

/// Two full pages, a trimmed one, one trimmed in part, one never written and one written in part.
fn content() -> Vec<u8> {
    let lines = (0..).flat_map(|line| format!("line {line:04}\n").into_bytes());
    let mut content: Vec<u8> = lines.take(4 * PAGE).collect();
    content.resize(SIZE, 0);
    content[2 * PAGE..3 * PAGE + 1024].fill(0);
    content[5 * PAGE + 100..][..300].fill(b'p');
    content
}

#[tokio::test]
async fn version_1_that_was_stopped_has_its_content_generation_and_checksums() {
    let copy = copy_of("stopped");
    let observer = Observer::open(copy.path()).await.unwrap();
    assert_eq!(observer.read(0, SIZE).await.unwrap(), content());
    let enclosure = reopen(copy.path()).await.unwrap();
    assert_eq!(enclosure.geometry(), Geometry::new(16, 1536).unwrap());
    assert_eq!(
        enclosure.identity(),
        0xdaf8_0816_3489_aebb_cc6b_2ef8_258f_41b6
    );
    assert_eq!(enclosure.read(0, SIZE).await.unwrap(), content());
    let earlier = enclosure.acquire("old", NonZeroU64::new(2)).await;
    assert!(matches!(earlier, Err(Error::Fenced)));
    assert_eq!(writer(&enclosure).await.generation().get(), 4);
    patch(copy.path(), "data-000", 0, b"L");
    assert!(matches!(enclosure.read(0, 1).await, Err(Error::Damaged(_))));
}

#[tokio::test]
async fn version_1_that_lost_power_mends_its_hot_region_and_keeps_its_known_damage() {
    let copy = copy_of("cut-off");
    let enclosure = reopen(copy.path()).await.unwrap();
    let mut content = content();
    content[4 * PAGE..5 * PAGE].fill(b'w');
    let found = enclosure.read(0, SIZE).await;
    assert!(matches!(found, Err(Error::Damaged(bytes)) if bytes == (4096..8192)));
    assert_eq!(enclosure.read(0, PAGE).await.unwrap(), content[..PAGE]);
    let rest = enclosure.read(8192, 4 * PAGE).await.unwrap();
    assert_eq!(rest, content[2 * PAGE..]);
}
