//! The library: add, read, write and delete through a pool.

use std::time::Duration;

use buffer_cache::{Budget, Class, Key, Policy, Pool};
use cachefs::objects::{ObjectError, Objects, S3Options};
use hyper::Method;
use jbod_tests::{noise, wait_until};

use crate::MIB;
use crate::server::{BREAK, Fault, S3Server};

const BLOCK: u64 = 64 << 10;

pub fn pool(mebibytes: u64) -> Pool {
    Pool::new(Budget::Bytes(mebibytes << 20), Policy::Lru)
}

/// Objects that never ask about a change unless a request shows one.
pub async fn connect(options: S3Options, pool: &Pool) -> Objects {
    let name = "s3://bucket/p".parse().unwrap();
    let objects = Objects::connect(&name, &options, pool).await.unwrap();
    objects.with_ttl(Duration::MAX)
}

#[tokio::test]
async fn objects_behave_like_vectors_whatever_the_pool() {
    for (seed, mebibytes) in [(1, 0), (2, 1), (3, 16)] {
        let objects = Objects::in_memory(&pool(mebibytes));
        let mut random = fastrand::Rng::with_seed(seed);
        let mut model = Vec::new();
        objects.add("o", &[]).await.unwrap();
        for step in 0..200 {
            let data = noise(step, random.usize(1..100_000));
            if step % 25 == 24 {
                objects.add("o", &data).await.unwrap();
                model = data;
            } else {
                let at = random.usize(..=model.len() + 400_000);
                objects.write("o", at as u64, &data).await.unwrap();
                model.resize(model.len().max(at + data.len()), 0);
                model[at..][..data.len()].copy_from_slice(&data);
            }
            let start = random.usize(..=model.len());
            let end = random.usize(start..=model.len());
            let read = objects.read("o", start as u64..end as u64).await.unwrap();
            assert!(read == model[start..end], "seed {seed}, step {step}");
        }
    }
}

#[tokio::test]
async fn what_is_not_there_is_refused_by_name() {
    let server = S3Server::start();
    let objects = connect(server.options(), &pool(4)).await;
    objects.add("o", b"12345").await.unwrap();
    let past_the_end = objects.read("o", 3..6).await;
    assert!(matches!(
        past_the_end,
        Err(ObjectError::OutOfRange { size: 5, .. })
    ));
    let too_far = objects.write("o", u64::MAX, b"x").await;
    assert!(matches!(too_far, Err(ObjectError::TooLarge { .. })));
    for name in ["", "a//b", "../o", "d/"] {
        let added = objects.add(name, b"x").await;
        assert!(matches!(added, Err(ObjectError::BadName { .. })), "{name}");
    }
    let short = objects.add_from("o", 9, &b"short"[..]).await;
    assert!(matches!(short, Err(ObjectError::Content { .. })));
    assert_eq!(objects.read("o", 0..5).await.unwrap(), "12345");

    objects.delete("o").await.unwrap();
    assert_eq!(
        (objects.counters().buffers, server.other.get("p/o")),
        (0, None)
    );
    let (read, written) = (
        objects.read("o", 0..0).await,
        objects.write("o", 0, b"x").await,
    );
    assert!(matches!(read, Err(ObjectError::NotFound { .. })));
    assert!(matches!(written, Err(ObjectError::NotFound { .. })));
}

#[tokio::test]
async fn a_read_fetches_its_region_and_padding_once() {
    let server = S3Server::start();
    let content = noise(1, 2 * MIB);
    server.other.put("p/o", &content);
    let objects = connect(server.options(), &pool(4)).await;
    let region = 10 * BLOCK + 5..10 * BLOCK + 9;
    let (one, two) = tokio::join!(objects.read("o", region.clone()), objects.read("o", region));
    assert_eq!(one.unwrap(), two.unwrap());
    let padded = objects.read("o", 8 * BLOCK..13 * BLOCK).await.unwrap();
    assert!(padded == content[8 * BLOCK as usize..13 * BLOCK as usize]);
    let expected = format!("bytes={}-{}", 8 * BLOCK, 13 * BLOCK - 1);
    assert_eq!(server.take_ranges(), [expected]);
}

#[tokio::test]
async fn a_huge_object_passes_through_without_pushing_others_out() {
    let (server, pool) = (S3Server::start(), pool(4));
    let volume = pool.attach(Class::Content);
    let hot = || (0..512).map(|block| Key::new(0, block));
    hot().for_each(|key| volume.insert(key, vec![1; 4096]));
    let objects = connect(server.options(), &pool).await;

    let mut content = noise(1, 17 * MIB + 3);
    objects.add("o", &content).await.unwrap();
    // Across the end of a part.
    let at = 8 * MIB - 100;
    content[at..][..4096].fill(7);
    objects.write("o", at as u64, &[7; 4096]).await.unwrap();
    assert!(server.other.get("p/o").unwrap() == content);
    assert!(server.other.head("p/o").contains("-3\""), "three parts");
    assert!(hot().all(|key| volume.contains(key)));

    // More traffic takes the place of what only passed through.
    objects.add("filler", &noise(2, 3 * MIB)).await.unwrap();
    server.take_requests();
    let at = at as u64;
    for kept in [0..4 * BLOCK, at - 2 * BLOCK..at + 4096 + 2 * BLOCK] {
        let read = objects.read("o", kept.clone()).await.unwrap();
        assert!(read == content[kept.start as usize..kept.end as usize]);
    }
    assert_eq!(server.take_ranges(), [""; 0]);
    objects.read("o", 17 << 20..(17 << 20) + 1).await.unwrap();
    assert_eq!(server.take_ranges().len(), 1);
}

#[tokio::test]
async fn a_read_never_mixes_two_versions() {
    let server = S3Server::start();
    let objects = connect(server.options(), &pool(4)).await;
    server.other.put("p/o", vec![1; MIB]);
    assert_eq!(objects.read("o", 0..1).await.unwrap(), [1][..]);
    server.other.put("p/o", vec![2; MIB]);
    assert!(objects.read("o", 0..MIB as u64 / 2).await.unwrap() == vec![2; MIB / 2]);

    server.other.put("p/o", "shorter");
    let read = objects.read("o", 0..MIB as u64).await;
    assert!(
        matches!(read, Err(ObjectError::OutOfRange { size: 7, .. })),
        "{read:?}"
    );
    assert_eq!(objects.read("o", 0..7).await.unwrap(), "shorter");
    server.other.put("p/o", "changed");
    let objects = objects.with_ttl(Duration::ZERO);
    assert_eq!(objects.read("o", 0..7).await.unwrap(), "changed");
}

#[tokio::test]
async fn a_write_that_is_overtaken_starts_over_on_the_new_version() {
    // Each replacement comes with the last request, after every check of ours.
    for (size, last) in [(100, Method::PUT), (8 * MIB + 1, Method::POST)] {
        let server = S3Server::start();
        let (other, mut pending) = (server.other, true);
        other.put_with("p/o", "", vec![1; size]);
        let objects = connect(server.options(), &pool(1)).await;
        server.plan(move |seen| {
            let is_last = seen.method == last && !seen.target.contains("uploads");
            if is_last && std::mem::take(&mut pending) {
                other.put_with("p/o", "content-type: text/x-theirs\r\n", "theirs");
            }
            None
        });
        objects.write("o", 0, b"TH").await.unwrap();
        assert_eq!(other.text("p/o").unwrap(), "THeirs");
        assert!(other.head("p/o").contains("text/x-theirs"));
        assert!(!server.has_unfinished_upload());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_that_fails_or_is_dropped_leaves_the_old_object_and_no_parts() {
    let server = S3Server::start();
    let objects = connect(server.options(), &pool(4)).await;
    objects.add("o", b"old").await.unwrap();
    let content = vec![1; 8 * MIB + 1];
    server.plan(|seen| seen.target.contains("partNumber=2").then_some(BREAK));
    let error = objects.add("o", &content).await.unwrap_err().to_string();
    assert!(error.contains("\"p/o\" failed: Broken;"), "{error}");
    assert!(!server.has_unfinished_upload());

    let (hung, mut hanging) = tokio::sync::mpsc::unbounded_channel();
    server.plan(move |seen| {
        (seen.method == Method::PUT)
            .then(|| hung.send(()))
            .map(|_| Fault::Hang)
    });
    tokio::select! {
        _ = objects.add("o", &content) => panic!("the upload ended"),
        _ = hanging.recv() => assert!(server.has_unfinished_upload()),
    }
    wait_until("the upload is aborted", || !server.has_unfinished_upload());
    assert_eq!(objects.read("o", 0..3).await.unwrap(), "old");
}

#[tokio::test]
async fn a_passing_failure_is_ridden_out_and_silence_ends_at_the_deadline() {
    let server = S3Server::start();
    let mut requests = 0;
    server.plan(move |_| {
        requests += 1;
        (requests % 2 == 1).then_some(Fault::Answer(503, ""))
    });
    let objects = connect(server.options(), &pool(0)).await;
    objects.add("o", b"content").await.unwrap();
    assert_eq!(objects.read("o", 0..7).await.unwrap(), "content");

    server.plan(|_| Some(Fault::Hang));
    tokio::time::pause();
    for error in [
        objects.read("o", 0..7).await.unwrap_err(),
        objects.delete("o").await.unwrap_err(),
    ] {
        assert!(error.to_string().contains("no answer for 30s"), "{error}");
    }
}
