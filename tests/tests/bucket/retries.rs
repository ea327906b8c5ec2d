//! Every request rides out what passes, for as long as the timeout says.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, Instant};

use cachefs::objects::Objects;
use hyper::Method;
use jbod_tests::{noise, wait_until};

use crate::fixture::Fixture;
use crate::objects::{connect, pool};
use crate::server::{BUSY, Fault, S3Server, Seen};
use crate::{IN_PARTS, MIB};

const CONFLICT: Fault = Fault::Answer(
    409,
    "<Error><Code>ConditionalRequestConflict</Code></Error>",
);
const TOO_SLOW: Fault = Fault::Answer(400, "<Error><Code>RequestTimeout</Code></Error>");
const LATE_ERROR: Fault = Fault::Answer(
    200,
    "<?xml version=\"1.0\"?>\n  \n<Error><Code>InternalError</Code></Error>",
);

async fn connect_with(server: &S3Server, seconds: u64) -> Objects {
    let mut options = server.options();
    options.timeout = Duration::from_secs(seconds);
    connect(options, &pool(0)).await
}

/// From now on every second request of each kind meets `fault`, starting with the first.
fn fail_each_kind(server: &S3Server, fault: Fault) {
    let mut failed = std::collections::HashSet::new();
    server.plan(move |seen| {
        let kind = (seen.method.clone(), seen.target.clone());
        (!failed.remove(&kind) && failed.insert(kind)).then_some(fault)
    });
}

#[test]
fn an_append_survives_a_conflict_that_changed_nothing() {
    let Some(bucket) = Fixture::start(&[]) else {
        return;
    };
    for size in [1, IN_PARTS] {
        let (name, mut content) = (size.to_string(), noise(1, size));
        bucket.other.put(&format!("p/{name}"), &content);
        let mut file = File::options()
            .append(true)
            .open(bucket.path(&name))
            .unwrap();
        file.write_all(b"more").unwrap();
        bucket.server.take_requests();
        bucket.server.fail_next(&[CONFLICT], Seen::commits);
        file.sync_all().unwrap();
        content.extend(b"more");
        assert!(bucket.other.get(&format!("p/{name}")).unwrap() == content);
        // S3 wants a multipart upload begun again.
        let requests = bucket.server.take_requests().into_iter();
        let begun = requests.filter(|seen| seen.target.contains("?uploads"));
        assert_eq!(begun.count(), if size == 1 { 0 } else { 2 });
    }
}

#[tokio::test]
async fn a_write_survives_conflicts_but_heeds_the_change_behind_one() {
    let server = S3Server::start();
    let objects = connect_with(&server, 30).await;
    server.other.put("p/o", "ours");
    server.fail_next(&[CONFLICT; 4], Seen::commits);
    objects.write("o", 0, b"O").await.unwrap();
    assert_eq!(server.other.text("p/o").unwrap(), "Ours");

    for size in [1, IN_PARTS] {
        let (other, mut pending) = (server.other, true);
        other.put("p/o", vec![0; size]);
        server.plan(move |seen| {
            let is_overtaken = seen.commits() && std::mem::take(&mut pending);
            is_overtaken
                .then(|| other.put("p/o", "theirs"))
                .map(|()| CONFLICT)
        });
        objects.write("o", 0, b"T").await.unwrap();
        assert_eq!(other.text("p/o").unwrap(), "Theirs");
    }
}

#[tokio::test]
async fn every_request_of_the_library_is_repeated_after_request_timeout() {
    let server = S3Server::start();
    let objects = connect_with(&server, 30).await;
    fail_each_kind(&server, TOO_SLOW);
    for size in [1, IN_PARTS] {
        objects.add("o", &vec![1; size]).await.unwrap();
        objects.write("o", 1, &[2]).await.unwrap();
        assert_eq!(objects.read("o", 0..2).await.unwrap(), [1, 2][..]);
        objects.delete("o").await.unwrap();
        assert_eq!(server.other.get("p/o"), None);
    }
}

#[test]
fn a_copy_or_a_completion_that_fails_after_its_200_is_repeated() {
    let Some(bucket) = Fixture::start(&[]) else {
        return;
    };
    let faults = [LATE_ERROR, Fault::Answer(200, " \n"), TOO_SLOW];
    let mut file = bucket.create("f");
    file.write_all(&vec![1; IN_PARTS]).unwrap();
    bucket.server.fail_next(&faults, Seen::commits);
    file.sync_all().unwrap();
    bucket.server.fail_next(&faults, Seen::commits);
    file.set_permissions(PermissionsExt::from_mode(0o600))
        .unwrap();
    bucket.server.fail_next(&faults, Seen::commits);
    fs::rename(bucket.path("f"), bucket.path("g")).unwrap();
    assert!(bucket.other.head("p/g").contains("x-amz-meta-mode: 33152"));
    assert_eq!(bucket.other.get("p/f"), None);
}

#[tokio::test]
async fn an_outage_is_ridden_out_for_the_timeout_and_no_longer() {
    let server = S3Server::start();
    let objects = connect_with(&server, 60).await;
    let end = Instant::now() + Duration::from_secs(4);
    server.plan(move |seen| (seen.method == Method::PUT && Instant::now() < end).then_some(BUSY));
    objects.add("o", b"content").await.unwrap();

    let objects = connect_with(&server, 4).await;
    server.plan(|_| Some(BUSY));
    let start = Instant::now();
    let error = objects.add("o", b"other").await.unwrap_err().to_string();
    assert!(error.contains("SlowDown"), "{error}");
    assert!((3..8).contains(&start.elapsed().as_secs()), "{start:?}");
}

#[tokio::test]
async fn a_request_that_hangs_is_repeated() {
    let server = S3Server::start();
    server.other.put("p/o", "content");
    let objects = connect_with(&server, 6).await;
    server.fail_next(&[Fault::Hang], |seen| seen.range.is_some());
    assert_eq!(objects.read("o", 0..7).await.unwrap(), "content");
    server.fail_next(&[Fault::Hang], Seen::commits);
    objects.write("o", 0, b"C").await.unwrap();
    assert_eq!(server.other.text("p/o").unwrap(), "Content");
}

#[test]
fn an_attempt_that_is_held_up_never_lands_after_a_later_change() {
    let Some(bucket) = Fixture::start(&["--timeout", "8s"]) else {
        return;
    };
    let scripts = [
        "rm f; echo new > f",
        "echo old > f",
        "chmod 600 f; chmod 640 f",
        "mv f g; echo new > g",
        ": > g; rm g",
    ];
    for number in 0..scripts.len() {
        bucket.other.put(&format!("p/{number}/f"), "old\n");
    }
    let mut held_up = std::collections::HashSet::new();
    bucket.server.plan(move |seen| {
        let directory = seen.target.split('/').nth(3)?.to_owned();
        let is_change = seen.commits() || seen.method == Method::DELETE;
        (is_change && held_up.insert(directory)).then_some(Fault::Delay(Duration::from_secs(4)))
    });
    let each = scripts.iter().enumerate();
    let each = each.map(|(number, it)| format!("(cd {number}; {it}) & all=\"$all $!\"\n"));
    bucket.shell(&(each.collect::<String>() + "for one in $all; do wait $one; done"));
    wait_until("all have landed", || {
        bucket.server.delayed() == scripts.len()
    });
    let texts = ["p/0/f", "p/1/f", "p/3/g", "p/4/g"].map(|key| bucket.other.text(key));
    assert_eq!(
        texts.each_ref().map(Option::as_deref),
        [Some("new\n"), Some("old\n"), Some("new\n"), None]
    );
    assert!(bucket.other.head("p/2/f").contains("mode: 33184"));
}

#[tokio::test]
async fn a_completion_that_is_refused_while_the_first_is_at_work_has_succeeded() {
    let server = S3Server::start();
    let objects = connect_with(&server, 8).await;
    let gone = Fault::Answer(404, "<Error><Code>NoSuchUpload</Code></Error>");
    let mut faults = [Fault::Delay(Duration::from_secs(6)), gone].into_iter();
    server.plan(move |seen| match seen.method {
        Method::DELETE => Some(gone),
        _ => seen.commits().then(|| faults.next()).flatten(),
    });
    objects.add("o", &vec![1; IN_PARTS]).await.unwrap();
    assert_eq!(objects.size("o").await.unwrap(), IN_PARTS as u64);
}

#[test]
fn a_slow_rename_is_not_cut_off_when_another_object_times_out() {
    let Some(bucket) = Fixture::start(&["--timeout", "6s"]) else {
        return;
    };
    bucket.other.put("p/slow", "content");
    bucket.other.put("p/d/broken", "content");
    let mut first = std::collections::HashMap::new();
    bucket.server.plan(move |seen| {
        let since = first
            .entry(seen.method.clone())
            .or_insert_with(Instant::now);
        let is_change = [Method::PUT, Method::DELETE].contains(&seen.method);
        (seen.range.is_some() || (is_change && since.elapsed().as_millis() < 3500)).then_some(BUSY)
    });
    bucket.shell("dd if=d/broken iflag=direct bs=4k & mv slow moved; ! wait $!");
    assert_eq!(bucket.other.text("p/moved").unwrap(), "content");
}

#[test]
fn a_call_that_the_kernel_tries_twice_waits_for_one_timeout() {
    let Some(bucket) = Fixture::start(&["--timeout", "6s", "--attr-ttl", "0s"]) else {
        return;
    };
    bucket.other.put("p/f", "content");
    let mut file = File::open(bucket.path("f")).unwrap();
    bucket.server.plan(|_| Some(Fault::Hang));
    let start = Instant::now();
    std::thread::scope(|scope| {
        scope.spawn(|| std::io::Read::read(&mut file, &mut [0]).unwrap_err());
        fs::metadata(bucket.path("f")).unwrap_err();
    });
    assert!((5..11).contains(&start.elapsed().as_secs()), "{start:?}");
    bucket.server.heal();
    assert_eq!(bucket.text("f"), "content");
}

#[tokio::test]
async fn a_read_that_is_cut_short_goes_on_from_there() {
    let (server, content) = (S3Server::start(), noise(1, MIB));
    server.other.put("p/o", &content);
    let objects = connect_with(&server, 30).await;
    server.fail_next(&[Fault::CutAnswer; 2], |seen| seen.range.is_some());
    assert!(objects.read("o", 0..MIB as u64).await.unwrap() == content);
    let starts = [0, MIB / 2, 3 * MIB / 4];
    let expected = starts.map(|start| format!("bytes={start}-{}", MIB - 1));
    assert_eq!(server.take_ranges(), expected);
}

#[tokio::test]
async fn a_completion_whose_answer_is_lost_has_succeeded() {
    let server = S3Server::start();
    let objects = connect_with(&server, 30).await;
    let gone = Fault::Answer(404, "<Error><Code>NoSuchUpload</Code></Error>");
    server.fail_next(&[Fault::LoseAnswer, gone], Seen::commits);
    objects.add("o", &vec![1; IN_PARTS]).await.unwrap();
    assert_eq!(objects.size("o").await.unwrap(), IN_PARTS as u64);
}

#[tokio::test]
async fn the_name_of_an_error_in_a_key_is_no_error() {
    let server = S3Server::start();
    let objects = connect_with(&server, 30).await;
    for name in ["SlowDown.mp4", "InternalError", "<Error>"] {
        objects.add(name, &vec![1; IN_PARTS]).await.unwrap();
        let requests = server.take_requests();
        assert_eq!(requests.iter().filter(|seen| seen.commits()).count(), 1);
    }
}

#[test]
fn a_mount_with_a_timeout_waits_for_a_server_that_is_starting() {
    let Some(mut bucket) = Fixture::start(&[]) else {
        return;
    };
    let mut first = None;
    bucket.server.plan(move |_| {
        let is_starting = first.get_or_insert_with(Instant::now).elapsed().as_secs() < 3;
        is_starting.then_some(Fault::LoseAnswer)
    });
    bucket.remount(&["--timeout", "1m"]);
    assert_eq!(bucket.list(""), [""; 0]);
}
