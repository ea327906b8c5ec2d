//! The command line: names, keys, and what is refused.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use jbod_tests::{fails, noise, program, succeeds};
use mdadm_client::array::Kind;

use crate::{MIB, Site, open};

#[track_caller]
fn refused<'a>(site: &Site, arguments: impl IntoIterator<Item = &'a str>, words: &[&str]) {
    let message = fails(&mut site.jbodadm(arguments));
    assert_eq!(message.lines().count(), 1, "{message}");
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
}

#[test]
fn a_linear_array_takes_an_image_across_its_members_named_in_any_order() {
    let site = Site::start(1, "64K", &[]);
    let name = format!("linear:local:my disks/,{}", site.url(0));
    succeeds(&mut site.jbodadm(["create", &name, "--size", "1M"]));
    let reversed = format!("linear:{},local:./my disks", site.url(0));
    let status = site.status(&reversed);
    assert_eq!(
        (status.kind, status.size),
        (Some(Kind::Linear), (2 << 20) - (32 << 10))
    );
    let bytes = noise(1, status.size as usize);
    site.import(&name, &bytes);
    site.assert_holds(&reversed, &bytes);
    assert!(succeeds(&mut site.jbodadm(["scrub", &name])).contains("lost 0 B"));
}

#[test]
fn mistakes_get_one_line_with_the_way_out_and_change_nothing() {
    let site = Site::start(0, "", &[]);
    let (name, bytes) = ("mirror:local:a,local:b", noise(1, 9000));
    for volume in [name, "mirror:local:c,local:d", "local:plain"] {
        succeeds(&mut site.jbodadm(["create", volume, "--size", "2M"]));
        site.import(volume, &bytes);
    }
    succeeds(&mut site.jbodadm(["create", "local:small", "--size", "1M"]));
    std::os::unix::fs::symlink("a", site.path("alias")).unwrap();
    fs::write(site.path("big.img"), noise(2, 2 * MIB)).unwrap();
    for (arguments, words) in [
        ("status ./a", &["not a volume", "local:DIR"][..]),
        ("status jbod://host:port", &["port must be a number"]),
        ("create local:plain", &["holds data", "--force"]),
        ("create local:plain --size 1G", &["2 MiB", "--size"]),
        (
            "create mirror:local:plain,local:small",
            &["holds data", "--force"],
        ),
        ("create mirror:local:small", &["two members"]),
        ("scrub mirror:local:a,local:b,local:c", &["another array"]),
        ("scrub mirror:local:a,local:alias", &["named twice"]),
        ("scrub mirror:local:a", &["--degraded"]),
        ("scrub mirror:local:small", &["jbodadm create"]),
        ("import local:a in.img", &["member of an array", "mirror:"]),
        ("import mirror:local:a,local:b big.img", &["larger volume"]),
        (
            "import local:plain missing.img",
            &["cannot read missing.img"],
        ),
        ("import local:plain a", &["a directory", "image file"]),
        (
            "export local:plain no/out.img",
            &["cannot write no/out.img"],
        ),
        ("status jbod://3333", &["host must be"]),
        ("create mirror:local:new,local:new/", &["named twice"]),
        (
            "replace mirror:local:a,local:b local:b local:x,y",
            &["comma"],
        ),
        ("export local:plain out.img --length 3M", &["--length"]),
        (
            "replace mirror:local:a,local:b local:b local:small",
            &["too small"],
        ),
        (
            "replace mirror:local:a,local:b local:b local:plain",
            &["--force"],
        ),
        (
            "replace local:plain local:plain local:small",
            &["not a mirror"],
        ),
    ] {
        refused(&site, arguments.split(' '), words);
    }
    site.assert_holds(name, &bytes);
    site.assert_holds("local:plain", &bytes);
    assert!(!site.path("new").exists());
}

#[test]
fn paths_may_have_spaces_other_scripts_and_trailing_slashes() {
    let site = Site::start(0, "", &[]);
    let (name, bytes) = ("mirror:local:диск один/, local:./磁盘 2//", noise(1, 5000));
    succeeds(&mut site.jbodadm(["create", name, "--size", "1m"]));
    let image = OsStr::from_bytes(b"caf\xe9 1.img");
    fs::write(site.path("").join(image), &bytes).unwrap();
    succeeds(site.jbodadm(["import", name]).arg(image));
    succeeds(&mut site.jbodadm(["replace", name, "local:磁盘 2/", "local:třetí disk/"]));
    site.assert_holds("mirror:local:třetí disk", &bytes);
}

#[test]
fn a_replacement_is_never_made_under_a_garbled_path() {
    let site = Site::start(2, "1M", &[]);
    let name = site.create_mirror(&[0, 1]);
    let legacy = site.path("").join(OsStr::from_bytes(b"caf\xe9"));
    fs::create_dir(&legacy).unwrap();
    let mut replace = site.jbodadm(["replace", &name, &site.url(1), "local:new"]);
    assert!(fails(replace.current_dir(legacy)).contains("not UTF-8"));
    assert!(!site.path("caf\u{fffd}").exists());
}

#[test]
fn a_closed_pipe_changes_neither_the_work_nor_the_exit_status() {
    let site = Site::start(0, "", &[]);
    fs::write(site.path("in.img"), "1\n").unwrap();
    for arguments in [
        "create mirror:local:a,local:b --size 1M",
        "import mirror:local:a,local:b in.img",
        "status mirror:local:a,local:b",
        "status mirror:local:a,local:b --json",
        "scrub mirror:local:a,local:b",
        "replace mirror:local:a,local:b local:b local:c",
        "simulate in.img --blocks 2",
        "keygen site.key",
        "--help",
    ] {
        let output = site.unread(arguments.split(' ')).output().unwrap();
        assert!(
            output.status.success() && output.stderr.is_empty(),
            "{arguments}: {output:?}"
        );
    }
    let refusal = fails(&mut site.unread(["status", "mirror:local:a,local:b"]));
    assert!(refusal.contains("no longer a member"), "{refusal}");
    // It logs that a member is missing.
    let mut scrub = site.jbodadm(["scrub", "mirror:local:a,local:gone", "--degraded"]);
    succeeds(scrub.stderr(std::io::pipe().unwrap().1));
}

#[test]
fn a_key_opens_every_member_and_nothing_opens_without_it() {
    let keys = Site::start(0, "", &[]);
    succeeds(&mut keys.jbodadm(["keygen", "site.key"]));
    refused(&keys, ["keygen", "site.key"], &["exists"]);
    let key = format!("--key={}", keys.path("site.key").display());
    let site = Site::start(2, "1M", &[&key]);
    let name = site.mirror(&[0, 1]);
    succeeds(&mut site.jbodadm(["create", &name, &key]));
    assert!(succeeds(&mut site.jbodadm(["status", &name, &key])).contains("healthy"));
    refused(&site, ["status", &name], &["--key"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_volume_in_use_refuses_a_second_writer_and_other_users_get_only_its_status() {
    const NOBODY: u32 = 65534;
    let site = Site::start(2, "1M", &[]);
    let name = site.create_mirror(&[0, 1]);
    let _volume = open(&name).await;
    assert!(site.status(&name).writer.is_some());
    refused(
        &site,
        ["import", &name, "/dev/null"],
        &["already has a writer"],
    );
    refused(&site, ["export", &name, "out.img"], &["in use", "--force"]);

    if !rustix::process::geteuid().is_root() {
        return eprintln!("did not run: acting as another user needs root");
    }
    let reachable = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    // A copy made by this process could still be open for writing in a child that is starting.
    succeeds(
        Command::new("install")
            .arg(program("jbodadm").get_program())
            .arg(&reachable),
    );
    let as_nobody = |command: &str| {
        let mut jbodadm = Command::new(&reachable);
        jbodadm.args([command, &name]).uid(NOBODY).gid(NOBODY);
        jbodadm
    };
    assert!(succeeds(&mut as_nobody("status")).contains("healthy"));
    assert!(fails(&mut as_nobody("scrub")).contains("as that user or as root"));
}
