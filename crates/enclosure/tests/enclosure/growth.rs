//! Disks grow while they are in use, and keep every byte at its address.

use jbod_enclosure::{Enclosure, Error, Geometry, Observer, OpenOptions};

use crate::{create, reopen, writer};

const TIB: u64 = 1 << 40;

#[tokio::test]
async fn disks_grow_into_more_files_and_open_with_any_size_that_they_may_have_had() {
    let directory = tempfile::tempdir().unwrap();
    let enclosure = create(directory.path(), 3, 256).await.unwrap();
    let writer = writer(&enclosure).await;
    writer.write(765, "end".into()).await.unwrap();
    writer.grow(769).await.unwrap();
    assert_eq!(enclosure.geometry(), Geometry::new(3, 512).unwrap());
    writer.grow(3 * TIB).await.unwrap();
    writer.grow(1).await.unwrap();
    writer.write(2 * TIB - 1, "two".into()).await.unwrap();
    let observer = Observer::open(directory.path()).await.unwrap();
    assert_eq!(observer.read(2 * TIB - 1, 3).await.unwrap(), "two");
    enclosure.close().await.unwrap();

    for (disk_size, fits) in [(256, true), (512, true), (TIB, true), (2 * TIB, false)] {
        let mut options = OpenOptions::default();
        options.disk_size = Some(disk_size);
        let opened = Enclosure::open(directory.path(), &options).await;
        assert_eq!(opened.is_ok(), fits, "{disk_size}");
        if let Ok(enclosure) = opened {
            assert_eq!(enclosure.geometry().size(), 3 * TIB);
            assert_eq!(enclosure.read(765, 5).await.unwrap(), "end\0\0");
            enclosure.close().await.unwrap();
        }
    }
}

#[tokio::test]
async fn files_that_grew_before_a_crash_without_their_label_do_no_harm() {
    let directory = tempfile::tempdir().unwrap();
    let header = directory.path().join("enclosure");
    let enclosure = create(directory.path(), 1, 4096).await.unwrap();
    let before = std::fs::read(&header).unwrap();
    writer(&enclosure).await.grow(2 * TIB).await.unwrap();
    enclosure.close().await.unwrap();
    std::fs::write(&header, before).unwrap();

    let enclosure = reopen(directory.path()).await.unwrap();
    assert_eq!(enclosure.geometry().size(), 4096);
    let writer = writer(&enclosure).await;
    writer.grow(TIB + 4096).await.unwrap();
    writer.write(TIB, "far".into()).await.unwrap();
    assert_eq!(enclosure.read(TIB - 1, 4).await.unwrap(), "\0far");
}

#[tokio::test(start_paused = true)]
async fn slow_disks_in_memory_grow_as_far_as_the_limit() {
    let slow = "write=1ms".parse().unwrap();
    let enclosure = Enclosure::scratch(Geometry::CLASSIC).with_latency(slow);
    let writer = writer(&enclosure).await;
    for size in [256 * TIB + 1, u64::MAX] {
        assert!(matches!(
            writer.grow(size).await,
            Err(Error::InvalidGeometry(_))
        ));
    }
    writer.grow(256 * TIB).await.unwrap();
    writer.write(256 * TIB - 1, "x".into()).await.unwrap();
    assert_eq!(enclosure.read(256 * TIB - 2, 2).await.unwrap(), "\0x");
}
