//! Damaged files give errors, never wrong bytes.

use std::fs;
use std::ops::Range;

use jbod_enclosure::{Enclosure, Error, Observer};
use tempfile::TempDir;

use crate::{create, patch, reopen, writer};

/// 1 MiB whose first four pages hold sevens.
async fn filled() -> (TempDir, Enclosure) {
    let directory = tempfile::tempdir().unwrap();
    let enclosure = create(directory.path(), 1, 1 << 20).await.unwrap();
    writer(&enclosure)
        .await
        .write(0, vec![7; 16384].into())
        .await
        .unwrap();
    (directory, enclosure)
}

#[track_caller]
fn assert_damaged<T>(outcome: Result<T, Error>, expected: Range<u64>) {
    assert!(matches!(outcome.err(), Some(Error::Damaged(bytes)) if bytes == expected));
}

#[tokio::test]
async fn a_flipped_byte_fails_its_page_until_all_of_it_is_written() {
    let (directory, enclosure) = filled().await;
    let (writer, observer) = (
        writer(&enclosure).await,
        Observer::open(directory.path()).await.unwrap(),
    );
    patch(directory.path(), "data-000", 5000, &[8]);
    assert_damaged(enclosure.read(0, 16384).await, 4096..8192);
    assert_damaged(observer.read(8000, 1).await, 4096..8192);
    assert_damaged(writer.write(4097, vec![1; 8000].into()).await, 4096..8192);
    assert_damaged(writer.write(0, vec![1; 8191].into()).await, 4096..8192);
    assert_damaged(writer.discard(4096, 100).await, 4096..8192);
    assert_eq!(enclosure.read(0, 4096).await.unwrap(), [7; 4096][..]);
    writer.write(4096, vec![7; 4096].into()).await.unwrap();
    assert_eq!(enclosure.read(0, 16384).await.unwrap(), [7; 16384][..]);
}

#[tokio::test]
async fn a_data_file_cut_short_is_not_taken_for_unwritten_even_after_a_power_cut() {
    let (directory, enclosure) = filled().await;
    let data = fs::File::options()
        .write(true)
        .open(directory.path().join("data-000"))
        .unwrap();
    data.set_len(8192).unwrap();
    assert_damaged(enclosure.read(0, 20000).await, 8192..16384);
    drop(enclosure);
    patch(directory.path(), "live", 0, &[0; 64]);
    for _twice in 0..2 {
        let enclosure = reopen(directory.path()).await.unwrap();
        assert_damaged(enclosure.read(0, 20000).await, 8192..16384);
        assert_eq!(
            enclosure
                .next_data(8192, 65536)
                .await
                .unwrap()
                .map(|run| run.start),
            Some(8192)
        );
        assert_eq!(enclosure.read(16384, 2).await.unwrap(), [0, 0][..]);
    }
}

#[tokio::test]
async fn zeroed_data_and_zeroed_checksums_are_both_damage() {
    for name in ["data-000", "checksums"] {
        let (directory, enclosure) = filled().await;
        enclosure.close().await.unwrap();
        patch(directory.path(), "live", 0, &[0; 64]);
        let len = directory.path().join(name).metadata().unwrap().len();
        fs::File::create(directory.path().join(name))
            .unwrap()
            .set_len(len)
            .unwrap();
        assert_damaged(
            reopen(directory.path())
                .await
                .unwrap()
                .read(0, 1 << 20)
                .await,
            0..16384,
        );
    }
}

#[tokio::test]
async fn an_observer_judges_a_page_after_a_power_cut_as_the_next_writer_will() {
    let (directory, enclosure) = filled().await;
    drop(enclosure);
    patch(directory.path(), "checksums", 0, &[0; 4]);
    fs::remove_file(directory.path().join("live")).unwrap();
    let observer = Observer::open(directory.path()).await.unwrap();
    assert_eq!(observer.read(0, 1).await.unwrap(), [7][..]);
    assert_eq!(
        reopen(directory.path())
            .await
            .unwrap()
            .read(0, 1)
            .await
            .unwrap(),
        [7][..]
    );
}

#[tokio::test(start_paused = true)]
async fn a_region_that_is_left_alone_cools_by_itself() {
    let (directory, enclosure) = filled().await;
    tokio::time::sleep(std::time::Duration::from_secs(40)).await;
    drop(enclosure);
    patch(directory.path(), "live", 0, &[0; 64]);
    patch(directory.path(), "data-000", 0, &[0]);
    assert_damaged(
        reopen(directory.path()).await.unwrap().read(0, 1).await,
        0..4096,
    );
}

#[tokio::test]
async fn long_reads_side_by_side_give_their_own_bytes_or_their_own_damage() {
    const LEN: usize = 512 << 10;
    let (directory, enclosure) = filled().await;
    let mut content = vec![0; 2 * LEN];
    fastrand::Rng::with_seed(1).fill(&mut content);
    let writer = writer(&enclosure).await;
    writer.write(0, content.clone().into()).await.unwrap();
    patch(directory.path(), "data-000", 5000, &[!content[5000]]);
    let read = |at: usize| enclosure.read(at as u64, LEN);
    for (first, second) in [(8193, LEN), (LEN, 8193)] {
        let found = tokio::join!(read(first), read(0), read(second));
        assert_eq!(found.0.unwrap(), content[first..][..LEN]);
        assert_damaged(found.1, 4096..8192);
        assert_eq!(found.2.unwrap(), content[second..][..LEN]);
    }
    assert_damaged(read(0).await, 4096..8192);
}
