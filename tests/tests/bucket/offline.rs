//! A bucket with `--write-later`, whose server comes and goes.

use std::fs;

use hyper::Method;
use jbod_tests::{fails, noise, program, succeeds};
use rustix::io::Errno;
use tempfile::TempDir;

use crate::IN_PARTS;
use crate::fixture::{Fixture, assert_fails, mount_command};
use crate::server::{Fault, S3Server};

/// What a hotel's network answers, to any request.
const LOGIN_PAGE: Fault = Fault::Answer(200, "<html>Please log in</html>");
const FILTER: Fault = Fault::Answer(403, "<html>Not on this network</html>");

fn cachefs(command: &str, fixture: &Fixture) -> std::process::Command {
    let mut program = program("cachefs");
    program.arg(command).arg(fixture.mount.root());
    program
}

#[test]
fn work_done_while_the_server_is_away_reaches_it_and_replaces_nobody_elses() {
    let cache = TempDir::new().unwrap();
    let cache = format!("--cache-dir={}", cache.path().display());
    let flags = [&cache, "--write-later", "--attr-ttl=0"];
    let Some(mut fixture) = Fixture::start(&flags) else {
        return;
    };
    let other = fixture.other;
    other.put_with("p/page", "cache-control: max-age=60\r\n", "old");
    other.put("p/shared.txt", "base");
    other.put("p/gone", "base");
    other.put("p/old", "moved");
    succeeds(&mut cachefs("pin", &fixture));

    let remount = |fixture: &mut Fixture| {
        fixture.mount.point.unmount();
        assert!(fixture.mount.process.wait().success());
        fixture.mount_again(&flags);
    };
    fixture.server.plan(|_| Some(LOGIN_PAGE));
    remount(&mut fixture);
    assert_eq!(fixture.list(""), ["gone", "old", "page", "shared.txt"]);
    fixture
        .shell("echo new >>page; echo ours >shared.txt; rm gone; mv old new; mkdir d; echo deep >d/f; mv d e");
    let large = noise(1, IN_PARTS);
    fs::write(fixture.path("large"), &large).unwrap();
    assert_fails(
        fs::hard_link(fixture.path("page"), fixture.path("link")),
        Errno::PERM,
    );
    assert!(fails(&mut cachefs("sync", &fixture)).contains("away"));
    fixture.server.plan(|_| Some(FILTER));
    remount(&mut fixture);
    assert_eq!(fixture.text("page"), "oldnew\n");

    other.put("p/shared.txt", "theirs");
    fixture.server.heal();
    fixture.server.take_requests();
    succeeds(&mut cachefs("sync", &fixture));
    for seen in fixture.server.take_requests() {
        let is_change = seen.commits() || seen.method == Method::DELETE;
        let has_condition = ["if-match", "if-none-match"]
            .iter()
            .any(|&it| seen.headers.contains_key(it));
        assert!(
            has_condition || !is_change || seen.target.ends_with('/'),
            "{seen:?}"
        );
    }
    assert_eq!(other.text("p/page").unwrap(), "oldnew\n");
    assert!(other.head("p/page").contains("max-age=60"));
    assert_eq!(other.text("p/shared.txt").unwrap(), "theirs");
    let state = fixture.mount.stats()["sources"][0]["offline"].take();
    let kept_as = state["conflicts"][0]["kept_as"].as_str().unwrap();
    assert_eq!(other.text(&format!("p/{kept_as}")).unwrap(), "ours\n");
    assert_eq!(other.text("p/e/f").unwrap(), "deep\n");
    assert_eq!(other.text("p/new").unwrap(), "moved");
    assert!(other.get("p/large").unwrap() == large);
    assert_eq!([other.get("p/gone"), other.get("p/d/f")], [None, None]);
    assert_eq!(state["conflict_count"], 1);
}

#[test]
fn unsent_changes_do_not_go_to_a_bucket_of_the_same_name_elsewhere() {
    let cache = TempDir::new().unwrap();
    let cache = format!("--cache-dir={}", cache.path().display());
    let flags = [&cache, "--write-later"];
    let Some(mut fixture) = Fixture::start(&flags) else {
        return;
    };
    fixture.server.fail(Method::PUT, crate::server::DENY);
    fixture.shell("echo private >file");
    assert!(fails(&mut cachefs("sync", &fixture)).contains("Permission denied"));
    fixture.mount.point.unmount();
    assert!(fixture.mount.process.wait().success());

    let elsewhere = S3Server::start();
    let mut mount = mount_command(&elsewhere, "s3://bucket/p", fixture.mount.root());
    assert!(fails(mount.args(flags).arg("--daemon")).contains("AWS_ENDPOINT_URL"));
    fixture.server.heal();
    fixture.mount_again(&flags);
    succeeds(&mut cachefs("sync", &fixture));
    assert_eq!(fixture.other.text("p/file").unwrap(), "private\n");
}

#[test]
fn a_sync_uploads_a_file_that_is_still_open() {
    let Some(fixture) = Fixture::start(&[]) else {
        return;
    };
    // A child of this process would close its copy of a descriptor, and so upload the file.
    let script = format!(
        "{{ printf open; '{}' sync .; cat '{}/bucket/p/file' >&3; }} 3>&1 >file",
        program("cachefs").get_program().display(),
        fixture.server.staging().display(),
    );
    assert_eq!(fixture.shell(&script), "open");
}
