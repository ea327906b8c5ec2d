//! Directories, names and attributes of a mounted bucket.

use std::ffi::OsStr;
use std::fs;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};

use hyper::Method;
use jbod_tests::wait_until;
use rustix::io::Errno;

use crate::fixture::{Fixture, assert_fails};
use crate::server::{DENY, Fault};

#[test]
fn directories_come_from_keys_and_stay_when_emptied() {
    let Some(bucket) = Fixture::start(&["--attr-ttl", "0s"]) else {
        return;
    };
    bucket.other.put("p/a/b/f", "deep");
    bucket.other.put("pp/outside", "");
    fs::create_dir(bucket.path("empty")).unwrap();
    assert_eq!(bucket.list(""), ["a/", "empty/"]);
    assert_eq!(bucket.text("a/b/f"), "deep");
    assert_fails(fs::remove_dir(bucket.path("a/b")), Errno::NOTEMPTY);
    fs::remove_file(bucket.path("a/b/f")).unwrap();
    assert_eq!(bucket.list("a"), ["b/"]);

    let mut unsent = bucket.create("a/b/unsent");
    unsent.write_all(b"123").unwrap();
    assert_eq!(bucket.list("a/b"), ["unsent"]);
    assert_eq!(fs::metadata(bucket.path("a/b/unsent")).unwrap().len(), 3);
    assert_fails(fs::remove_dir(bucket.path("a/b")), Errno::NOTEMPTY);
    assert_eq!(bucket.other.get("p/a/b/unsent"), None);
    drop(unsent);

    bucket.shell("rm -r a; mv empty renamed; mkdir a");
    assert_eq!(bucket.list(""), ["a/", "renamed/"]);
}

#[test]
fn odd_names_make_the_round_trip() {
    let Some(mut bucket) = Fixture::start(&[]) else {
        return;
    };
    let mut names = [
        " edge ",
        "%2F%41 100%",
        "a+b&c=<d>?#",
        "\\*\"'~[]{}",
        "...",
        "名前 é 🙂",
        "line\u{2028}next\u{85}wide\u{3000}",
    ];
    names.sort_unstable();
    for name in names {
        bucket.other.put(&format!("p/{name}/{name}"), name);
        fs::rename(
            bucket.path(name).join(name),
            bucket.path(name).join("moved"),
        )
        .unwrap();
        fs::copy(
            bucket.path(name).join("moved"),
            bucket.path(name).join(name),
        )
        .unwrap();
        assert_eq!(
            bucket.other.text(&format!("p/{name}/{name}")).unwrap(),
            name
        );
    }
    bucket.remount(&[]);
    assert_eq!(bucket.list(""), names.map(|name| format!("{name}/")));
    for name in names {
        assert!(bucket.list(name).iter().any(|listed| listed == name));
        assert_eq!(bucket.text(&format!("{name}/{name}")), name);
    }
}

#[test]
fn keys_that_cannot_be_names_are_left_out_of_a_listing_with_a_warning() {
    let Some(mut bucket) = Fixture::start(&[]) else {
        return;
    };
    // s3s-fs keeps objects as files, so it cannot hold these.
    let page = "<ListBucketResult><IsTruncated>false</IsTruncated>\
        <Contents><Key>p/</Key><Size>5</Size></Contents><Contents><Key>p/..</Key></Contents>\
        <Contents><Key>p/both</Key></Contents><Contents><Key>p/line&#10;break</Key></Contents>\
        <Contents><Key>p/plain</Key></Contents><CommonPrefixes><Prefix>p/./</Prefix></CommonPrefixes>\
        <CommonPrefixes><Prefix>p//</Prefix></CommonPrefixes>\
        <CommonPrefixes><Prefix>p/both/</Prefix></CommonPrefixes></ListBucketResult>";
    bucket.server.fail(Method::GET, Fault::Answer(200, page));
    assert_eq!(bucket.list(""), ["both/", "plain"]);
    assert_eq!(bucket.list(""), ["both/", "plain"]);
    bucket.mount.process.wait_for_log("is not shown");
    let log = bucket.mount.process.log();
    for key in ["p/", "p/..", "p/both", "p/line\nbreak", "p/./", "p//"] {
        let warning = format!("{key:?} is not shown");
        assert_eq!(log.matches(&warning).count(), 1, "{key}: {log}");
    }
    assert!(!log.contains("plain"), "{log}");
}

#[test]
fn what_a_bucket_cannot_do_fails_plainly() {
    let Some(bucket) = Fixture::start(&[]) else {
        return;
    };
    bucket.other.put("p/d/f", "");
    let (file, new) = (bucket.path("d/f"), bucket.path("new"));
    assert_fails(symlink("d", &new), Errno::PERM);
    assert_fails(fs::hard_link(&file, &new), Errno::PERM);
    assert_fails(std::os::unix::net::UnixListener::bind(&new), Errno::PERM);
    assert_fails(fs::rename(bucket.path("d"), &new), Errno::XDEV);
    let flags = rustix::fs::XattrFlags::empty();
    assert_eq!(
        rustix::fs::setxattr(&file, "user.a", b"", flags),
        Err(Errno::OPNOTSUPP)
    );
    let flags = rustix::fs::FallocateFlags::empty();
    assert_eq!(
        rustix::fs::fallocate(bucket.edit("d/f"), flags, 0, 1),
        Err(Errno::OPNOTSUPP)
    );
    for (name, errno) in [
        (&b"tab\t"[..], Errno::INVAL),
        (b"latin\xe9", Errno::ILSEQ),
        (&[b'n'; 256], Errno::NAMETOOLONG),
    ] {
        assert_fails(fs::write(bucket.path(OsStr::from_bytes(name)), ""), errno);
    }
    assert_eq!(bucket.list(""), ["d/"]);
}

#[test]
fn modes_and_times_survive_copying_moving_and_a_remount() {
    let Some(mut bucket) = Fixture::start(&[]) else {
        return;
    };
    bucket.shell(
        "mkdir -p a/b; echo text > a/b/f; chmod 751 a/b/f; touch -d @1234567890.5 a/b/f
         cp -a a copy; mv a moved; mv moved/b/f moved/g
         cp copy/b/f edited; sed -i s/text/edited/ edited",
    );
    bucket.remount(&[]);
    let shown = bucket.shell("stat -c '%a %.1Y' copy/b/f moved/g; cat moved/g edited; ls");
    let expected = "751 1234567890.5\n".repeat(2) + "text\nedited\ncopy\nedited\nmoved\n";
    assert_eq!(shown, expected);
}

#[test]
fn a_file_can_be_renamed_while_it_is_written() {
    let Some(bucket) = Fixture::start(&[]) else {
        return;
    };
    let mut file = bucket.create("log");
    file.write_all(b"one ").unwrap();
    fs::rename(bucket.path("log"), bucket.path("log.1")).unwrap();
    fs::write(bucket.path("log"), "fresh").unwrap();
    file.write_all(b"two").unwrap();
    drop(file);
    for (name, text) in [("log", "fresh"), ("log.1", "one two")] {
        assert_eq!(bucket.text(name), text);
        assert_eq!(bucket.other.text(&format!("p/{name}")).unwrap(), text);
    }
}

#[test]
fn a_refused_change_leaves_the_file_as_it_was() {
    let Some(bucket) = Fixture::start(&[]) else {
        return;
    };
    bucket.other.put("p/f", "kept");
    let (file, changes) = (bucket.path("f"), [Method::PUT, Method::DELETE]);
    bucket
        .server
        .plan(move |seen| changes.contains(&seen.method).then_some(DENY));
    assert_fails(fs::rename(&file, bucket.path("g")), Errno::ACCESS);
    assert_fails(
        fs::set_permissions(&file, PermissionsExt::from_mode(0o600)),
        Errno::ACCESS,
    );
    assert_fails(fs::remove_file(&file), Errno::ACCESS);
    assert_fails(fs::create_dir(bucket.path("d")), Errno::ACCESS);
    assert_eq!(bucket.shell("ls; stat -c %a f; cat f"), "f\n644\nkept");
    bucket.mount.unmount();
}

#[test]
fn a_long_listing_is_described_ahead_and_our_changes_overtake_that() {
    let Some(bucket) = Fixture::start(&["--attr-ttl", "1h"]) else {
        return;
    };
    let names: Vec<_> = (10..50).map(|number| number.to_string()).collect();
    for name in &names {
        bucket.other.put(&format!("p/{name}"), name);
    }
    assert_eq!(bucket.list(""), names);
    let size = |name: &str| fs::metadata(bucket.path(name)).map(|found| found.len());
    let mut requests = bucket.server.take_requests();
    requests.clear();
    assert_eq!((size("10").unwrap(), size("11").unwrap()), (2, 2));
    wait_until("later names are asked about", || {
        requests.extend(bucket.server.take_requests());
        requests.iter().any(|seen| seen.target.ends_with("/p/27"))
    });
    for name in &names[2..30] {
        assert_eq!(size(name).unwrap(), 2);
    }
    requests.extend(bucket.server.take_requests());
    let lists = requests.iter().filter(|seen| seen.method == Method::GET);
    assert_eq!(lists.count(), 2);

    fs::write(bucket.path("40"), "longer").unwrap();
    fs::rename(bucket.path("40"), bucket.path("41")).unwrap();
    assert_fails(size("40"), Errno::NOENT);
    assert_eq!(bucket.text("41"), "longer");
}
