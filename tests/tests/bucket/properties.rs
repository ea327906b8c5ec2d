//! What an object has besides its bytes stays with it, and a new one gets a type.

use std::fs;

use hyper::Method;

use crate::IN_PARTS;
use crate::fixture::Fixture;
use crate::objects::{connect, pool};
use crate::server::{DENY, Fault, S3Server, Seen};

const HEADERS: &str = "content-type: text/x-special\r\n\
    cache-control: max-age=60\r\n\
    expires: Wed, 01 Jan 2031 00:00:00 GMT\r\n\
    x-amz-website-redirect-location: /elsewhere\r\n\
    x-amz-meta-colour: green\r\n\
    x-amz-storage-class: REDUCED_REDUNDANCY\r\n\
    x-amz-server-side-encryption: aws:kms\r\n\
    x-amz-server-side-encryption-aws-kms-key-id: our-key\r\n\
    x-amz-server-side-encryption-bucket-key-enabled: true\r\n";
const TAGS: &str = "x-amz-tagging: team=a%20b%2Bc%3Dd&empty=\r\n";
const PUBLIC: &str = "x-amz-acl: public-read\r\n";
const GRANTS: &str = "x-amz-grant-full-control: id=\"owner\"\r\n\
    x-amz-grant-read: id=\"ann\", id=\"bob\"\r\nx-amz-grant-read-acp: id=\"ann\"\r\n";

/// Stores an object with everything, and returns the check that some object has all that.
fn put_rich<'a>(
    server: &'a S3Server,
    key: &str,
    acl: &str,
    size: usize,
) -> impl Fn(&str) + use<'a> {
    let headers = format!("{HEADERS}{TAGS}{acl}");
    server.other.put_with(key, &headers, vec![b'x'; size]);
    let before = server.describe(key);
    let documents = before[before.find("<AccessControlPolicy>").unwrap()..].to_owned();
    assert!(documents.contains("a b+c=d") && documents.contains(">READ<"));
    move |key| {
        let after = server.describe(key);
        for expected in HEADERS.lines().chain([&*documents]) {
            assert!(after.contains(expected), "{key} lost {expected}: {after}");
        }
    }
}

#[track_caller]
fn assert_type(server: &S3Server, key: &str, expected: &str) {
    let head = server.other.head(key);
    let line = format!("content-type: {expected}\r\n");
    assert!(head.contains(&line), "{key}: {head}");
}

#[test]
fn every_change_through_a_mount_keeps_what_the_object_has() {
    let Some(bucket) = Fixture::start(&[]) else {
        return;
    };
    for (size, acl) in [(10, PUBLIC), (IN_PARTS, GRANTS)] {
        let assert_kept = put_rich(&bucket.server, &format!("p/{size}.txt"), acl, size);
        for change in [
            "chmod 600 $f",
            "touch -d @1000 $f",
            "mv $f $f.html; mv $f.html $f",
            "echo more >> $f",
            "truncate -s -1 $f",
            "cp $f new.json; mv new.json $f",
            "echo whole > $f",
            "sed -i s/whole/edited/ $f",
        ] {
            println!("{size}: {change}");
            bucket.shell(&format!("f={size}.txt; {change}"));
            assert_kept(&format!("p/{size}.txt"));
        }
    }
}

#[tokio::test]
async fn a_write_keeps_what_the_object_has_and_an_add_gets_a_type() {
    let server = S3Server::start();
    let objects = connect(server.options(), &pool(1)).await;
    for (size, acl) in [(10, GRANTS), (IN_PARTS, PUBLIC)] {
        let assert_kept = put_rich(&server, "p/o", acl, size);
        objects.write("o", size as u64, b"more").await.unwrap();
        assert_kept("p/o");
        objects.add("new.PNG", &vec![0; size]).await.unwrap();
        assert_type(&server, "p/new.PNG", "image/png");
    }
}

#[test]
fn a_new_file_gets_the_type_of_its_last_name() {
    let Some(bucket) = Fixture::start(&[]) else {
        return;
    };
    bucket.shell(
        "echo a > a.html; echo b > .b.tmp; mv .b.tmp b.css; echo c > c.txt; mv c.txt c.json
         echo d > d.txt; mv d.txt d.txt.old",
    );
    fs::write(bucket.path("e.pdf"), vec![0; IN_PARTS]).unwrap();
    for (key, expected) in [
        ("p/a.html", "text/html"),
        ("p/b.css", "text/css"),
        ("p/c.json", "application/json"),
        ("p/d.txt.old", "text/plain"),
        ("p/e.pdf", "application/pdf"),
    ] {
        assert_type(&bucket.server, key, expected);
    }
}

#[test]
fn an_object_that_is_moved_over_a_public_one_stays_private() {
    let Some(bucket) = Fixture::start(&[]) else {
        return;
    };
    let _ = put_rich(&bucket.server, "p/public", PUBLIC, 1);
    let own = "content-type: text/x-own\r\n";
    bucket.other.put_with("p/private", own, "secret");
    bucket.shell("mv private public");
    let moved = bucket.server.describe("p/public");
    assert!(
        moved.contains(own) && !moved.contains("AllUsers"),
        "{moved}"
    );
}

#[test]
fn a_new_file_with_a_stricter_mode_does_not_take_the_acl_of_what_it_replaces() {
    let Some(bucket) = Fixture::start(&[]) else {
        return;
    };
    for (umask, is_public) in [("022", true), ("027", false), ("077", false)] {
        let _ = put_rich(&bucket.server, &format!("p/{umask}"), PUBLIC, 1);
        bucket.shell(&format!("umask {umask}; echo new > new; mv new {umask}"));
        let moved = bucket.server.describe(&format!("p/{umask}"));
        assert_eq!(moved.contains("AllUsers"), is_public, "{moved}");
        assert!(moved.contains("our-key"), "{moved}");
    }
}

#[test]
fn keys_that_may_not_touch_acls_still_save_and_the_log_says_what_is_lost() {
    let reads_acl: fn(&Seen) -> bool = |seen| seen.target.contains("?acl");
    let sets_acl: fn(&Seen) -> bool = |seen| seen.headers.contains_key("x-amz-acl");
    for (is_denied, needed) in [
        (reads_acl, "s3:GetObjectAcl"),
        (sets_acl, "s3:PutObjectAcl"),
    ] {
        let Some(mut bucket) = Fixture::start(&[]) else {
            return;
        };
        let _ = put_rich(&bucket.server, "p/f", PUBLIC, 1);
        bucket
            .server
            .plan(move |seen| is_denied(seen).then_some(DENY));
        bucket.shell("echo y >> f");
        assert_eq!(bucket.other.text("p/f").unwrap(), "xy\n");
        let after = bucket.server.describe("p/f");
        assert!(
            after.contains("our-key") && after.contains("team"),
            "{after}"
        );
        bucket.mount.process.wait_for_log(needed);
    }
}

#[tokio::test]
async fn a_server_without_acls_and_tags_is_asked_for_them_once() {
    let server = S3Server::start();
    let objects = connect(server.options(), &pool(1)).await;
    let asks = |seen: &Seen| seen.target.contains("?acl") || seen.target.contains("?tagging");
    server.plan(move |seen| asks(seen).then_some(Fault::Answer(501, "")));
    objects.add("o", b"a").await.unwrap();
    for at in 1..3 {
        objects.write("o", at, b"b").await.unwrap();
    }
    assert_eq!(server.other.text("p/o").unwrap(), "abb");
    assert_eq!(server.take_requests().into_iter().filter(asks).count(), 2);
}

#[tokio::test]
async fn an_acl_is_waited_for_unless_the_server_crashes_on_it() {
    let server = S3Server::start();
    let objects = connect(server.options(), &pool(1)).await;
    let assert_kept = put_rich(&server, "p/o", PUBLIC, 1);
    let reads_acl = |seen: &Seen| seen.target.contains("?acl");
    let error = Fault::Answer(500, "<Error><Code>InternalError</Code></Error>");
    server.fail_next(&[error; 5], reads_acl);
    objects.write("o", 1, b"y").await.unwrap();
    assert_kept("p/o");
    let crash = Fault::Answer(500, "<html>Internal Server Error</html>");
    server.plan(move |seen| reads_acl(seen).then_some(crash));
    objects.write("o", 2, b"z").await.unwrap();
    assert_eq!(server.other.text("p/o").unwrap(), "xyz");
}

#[test]
fn a_bucket_with_default_retention_gets_a_checksum_with_every_upload() {
    let Some(bucket) = Fixture::start(&[]) else {
        return;
    };
    bucket.server.plan(|seen| {
        let text = "<Error><Code>InvalidRequest</Code><Message>No Content-MD5</Message></Error>";
        let is_bare = seen.method == Method::PUT && !seen.headers.contains_key("content-md5");
        is_bare.then_some(Fault::Answer(400, text))
    });
    bucket.shell(&format!(
        "mkdir d; : > d/empty; echo a > f; head -c {IN_PARTS} /dev/zero > d/large
         chmod 600 d/large; mv f d/small"
    ));
    for (key, size) in [("p/d/empty", 0), ("p/d/small", 2), ("p/d/large", IN_PARTS)] {
        assert_eq!(bucket.other.get(key).unwrap().len(), size);
    }
}
