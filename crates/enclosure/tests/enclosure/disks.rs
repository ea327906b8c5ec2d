//! Reads, writes and discards agree with a plain array of bytes.

use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use jbod_enclosure::{Enclosure, Error, Geometry, Observer};
use tokio::time::Instant;

use crate::{create, reopen, writer};

const DISK: u64 = 129 * 256;

async fn compare_with_an_array(enclosure: &Enclosure) -> Vec<u8> {
    let (writer, mut random) = (writer(enclosure).await, fastrand::Rng::with_seed(2));
    let mut model = vec![0; 3 * DISK as usize];
    for _ in 0..1500 {
        let start = random.usize(..=model.len());
        let longest = 1 << random.u8(..17);
        let end = model.len().min(start + random.usize(..longest));
        let (at, part) = (start as u64, &mut model[start..end]);
        match random.u8(..4) {
            0 => {
                random.fill(part);
                writer.write(at, part.to_vec().into()).await.unwrap();
            }
            1 => {
                part.fill(0);
                writer.discard(at, part.len() as u64).await.unwrap();
            }
            2 => assert_eq!(enclosure.read(at, part.len()).await.unwrap(), &*part),
            _ => {
                let run = enclosure.next_data(at, part.len() as u64).await.unwrap();
                assert!(
                    run.iter()
                        .all(|run| at <= run.start && run.start < run.end && run.end <= end as u64)
                );
                let hole = run.map_or(part.len(), |run| (run.start - at) as usize);
                assert!(part[..hole].iter().all(|&byte| byte == 0));
            }
        }
    }
    model
}

#[tokio::test]
async fn memory_holds_what_an_array_would() {
    compare_with_an_array(&Enclosure::scratch(Geometry::new(3, DISK).unwrap())).await;
}

#[tokio::test]
async fn files_hold_what_an_array_would_and_keep_it() {
    let directory = tempfile::tempdir().unwrap();
    let enclosure = create(directory.path(), 3, DISK).await.unwrap();
    let model = compare_with_an_array(&enclosure).await;
    enclosure.close().await.unwrap();
    let enclosure = reopen(directory.path()).await.unwrap();
    assert_eq!(enclosure.read(0, model.len()).await.unwrap(), model);
}

#[tokio::test]
async fn a_stream_between_flushes_is_read_back_whole() {
    let directory = tempfile::tempdir().unwrap();
    let enclosure = create(directory.path(), 1, 8 << 20).await.unwrap();
    let (writer, mut stream) = (writer(&enclosure).await, vec![0; 7 << 20]);
    fastrand::Rng::with_seed(3).fill(&mut stream);
    writer.flush().await.unwrap();
    for (at, piece) in (100..).step_by(300_000).zip(stream.chunks(300_000)) {
        writer.write(at, piece.to_vec().into()).await.unwrap();
    }
    assert!(enclosure.read(100, stream.len()).await.unwrap() == stream);
    enclosure.close().await.unwrap();
    let enclosure = reopen(directory.path()).await.unwrap();
    assert!(enclosure.read(100, stream.len()).await.unwrap() == stream);
}

#[tokio::test]
async fn a_range_that_reaches_outside_is_refused() {
    let enclosure = Enclosure::scratch(Geometry::CLASSIC);
    let writer = writer(&enclosure).await;
    for at in [(1 << 20) - 1, u64::MAX] {
        assert!(matches!(
            enclosure.read(at, 2).await,
            Err(Error::OutOfRange)
        ));
        assert!(matches!(
            writer.write(at, "ab".into()).await,
            Err(Error::OutOfRange)
        ));
        assert!(matches!(
            writer.discard(at, 2).await,
            Err(Error::OutOfRange)
        ));
    }
    assert_eq!(enclosure.next_data(0, 1 << 20).await.unwrap(), None);
}

#[tokio::test]
async fn sixteen_tebibytes_take_space_only_while_they_hold_data() {
    let directory = tempfile::tempdir().unwrap();
    let used = || -> u64 {
        let files = directory.path().read_dir().unwrap();
        files
            .map(|file| file.unwrap().metadata().unwrap().blocks() * 512)
            .sum()
    };
    let enclosure = create(directory.path(), 16, 1 << 40).await.unwrap();
    let (writer, data) = (
        writer(&enclosure).await,
        bytes::Bytes::from(vec![9; 3 << 20]),
    );
    for at in [(1 << 40) - 5000, (16 << 40) - (3 << 20)] {
        writer.write(at, data.clone()).await.unwrap();
        assert_eq!(enclosure.read(at, data.len()).await.unwrap(), data);
    }
    let first = enclosure.next_data(0, 16 << 40).await.unwrap().unwrap();
    assert!(((1 << 40) - (4 << 20)..=(1 << 40) - 5000).contains(&first.start));
    assert!(used() < 16 << 20);
    writer.discard(0, 16 << 40).await.unwrap();
    if cfg!(target_os = "linux") {
        assert_eq!(enclosure.next_data(0, 16 << 40).await.unwrap(), None);
        assert!(used() < 1 << 20);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_read_beside_a_write_sees_one_whole_version() {
    let directory = tempfile::tempdir().unwrap();
    let enclosure = create(directory.path(), 1, 1 << 20).await.unwrap();
    let (writer, observer) = (
        writer(&enclosure).await,
        Observer::open(directory.path()).await.unwrap(),
    );
    let writing = tokio::spawn(async move {
        for round in 0..2000 {
            writer
                .write(0, vec![round as u8; 16 << 10].into())
                .await
                .unwrap();
        }
    });
    while !writing.is_finished() {
        for data in [
            enclosure.read(0, 16 << 10).await,
            observer.read(0, 16 << 10).await,
        ] {
            assert!(
                data.unwrap()
                    .chunks(4096)
                    .all(|page| page == [page[0]; 4096])
            );
        }
    }
    writing.await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn each_slow_disk_serves_its_own_queue_and_seeks_by_distance() {
    let latency = "read=20ms, write=10ms,seek=400ms".parse().unwrap();
    let enclosure = Enclosure::scratch(Geometry::new(2, 4096).unwrap()).with_latency(latency);
    let (writer, mut last) = (writer(&enclosure).await, Instant::now());
    let mut took = |millis| {
        assert_eq!(last.elapsed(), Duration::from_millis(millis));
        last = Instant::now();
    };
    writer.write(0, vec![1; 1024].into()).await.unwrap();
    took(10);
    writer.read(3072, 1024).await.unwrap();
    took(200 + 20);
    tokio::try_join!(writer.read(0, 8), writer.read(8, 8), writer.read(4096, 8)).unwrap();
    took(400 + 20 + 20);
    for text in ["", "read", "read=2", "spin=2ms", "read=2ms,", "seek=9years"] {
        assert!(text.parse::<jbod_enclosure::Latency>().is_err(), "{text}");
    }
}
