//! A bucket that cannot be mounted is refused in one line.

use std::net::TcpListener;
use std::process::Command;

use jbod_tests::{MountPoint, fails, has_fuse};

use crate::fixture::{mount_command, take_turn};
use crate::server::{Fault, S3Server};

#[track_caller]
fn assert_refused(command: &mut Command, words: &str) {
    let message = fails(command);
    assert!(message.contains(words), "{message}");
    assert_eq!(message.lines().count(), 1, "{message}");
}

#[test]
fn without_keys_no_request_is_made() {
    let (_turn, server, point) = (take_turn(), S3Server::start(), MountPoint::create());
    for variable in ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"] {
        let mut command = mount_command(&server, "s3://bucket", point.path());
        let words = format!("{variable} is not set");
        assert_refused(command.env(variable, ""), &words);
        assert_refused(command.env_remove(variable), "--anonymous");
    }
    assert!(server.take_requests().is_empty());
}

#[test]
fn each_mistake_is_named() {
    if !has_fuse() {
        return;
    }
    let (_turn, server, point) = (take_turn(), S3Server::start(), MountPoint::create());
    let mount = |source| mount_command(&server, source, point.path());
    assert_refused(&mut mount("s3://missing"), "has no bucket \"missing\"");
    assert_refused(&mut mount("s3://bucket/a//b"), "does not name a bucket");

    // Connections to this are accepted by the kernel, and never served.
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = silent.local_addr().unwrap();
    let mut command = mount("s3://bucket");
    command.env("AWS_ENDPOINT_URL", format!("http://{address}"));
    assert_refused(command.args(["--timeout", "1s"]), "no answer for 1s");

    let secure = server.endpoint().replace("http", "https");
    for (variable, value, words) in [
        (
            "AWS_SECRET_ACCESS_KEY",
            "wrong",
            "denied: SignatureDoesNotMatch",
        ),
        ("AWS_ACCESS_KEY_ID", "unknown", "is denied"),
        (
            "AWS_SESSION_TOKEN",
            "two\nlines",
            "cannot use AWS_SESSION_TOKEN",
        ),
        (
            "AWS_ENDPOINT_URL",
            &address.to_string(),
            "cannot use AWS_ENDPOINT_URL",
        ),
        ("AWS_ENDPOINT_URL", &secure, "cannot reach https://"),
        ("TMPDIR", "/dev/null", "cannot keep changed files"),
    ] {
        assert_refused(mount("s3://bucket").env(variable, value), words);
    }

    let moved =
        "<Error><Code>AuthorizationHeaderMalformed</Code><Region>eu-north-1</Region></Error>";
    for (fault, words) in [
        (Fault::Answer(400, moved), "\"eu-north-1\"; set AWS_REGION"),
        (
            Fault::Answer(200, "<html>\nhello</html>"),
            "not an S3 listing",
        ),
        (Fault::LoseAnswer, "cannot reach http://127.0.0.1"),
    ] {
        server.plan(move |_| Some(fault));
        assert_refused(&mut mount("s3://bucket"), words);
    }
    assert!(!point.is_mounted());
}
