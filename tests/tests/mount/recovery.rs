//! Ways out of trouble: a lost superblock, lost data, and a full disk under write-back.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use jbod_tests::*;
use tempfile::TempDir;

use crate::*;

fn jbodadm(arguments: &[&str]) -> Command {
    let mut command = program("jbodadm");
    command.args(arguments);
    command
}

fn created(size: &str) -> Local {
    let volume = Local::new();
    succeeds(&mut jbodadm(&["create", &volume.name(), "--size", size]));
    volume
}

/// Damages the page at `address` of the disks in `directory`, behind their back.
fn rot(directory: &Path, address: u64) {
    let data = File::options().write(true).open(directory.join("data-000"));
    data.unwrap().write_all_at(b"rot", address + 100).unwrap();
}

fn address_of(directory: &Path, page: &[u8]) -> u64 {
    let stored = fs::read(directory.join("data-000")).unwrap();
    stored.chunks(4096).position(|it| it == page).unwrap() as u64 * 4096
}

/// The lines of a report that are about a file.
fn paths_in(report: &str) -> String {
    let lines = report.split_inclusive('\n');
    lines.filter(|line| line.starts_with('/')).collect()
}

/// What a command that exits with 1 prints as its results.
fn results(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn an_image_in_a_larger_volume_keeps_its_files_through_a_repair_of_block_0() {
    if !has_fuse() {
        return;
    }
    let original = created("64M");
    let mount = original.mount();
    for number in 0..50 {
        fs::write(mount.path(number.to_string()), noise(number, 5000)).unwrap();
    }
    mount.unmount();
    let image = original.0.path().join("image");
    succeeds(jbodadm(&["export", &original.name()]).arg(&image));
    for is_formatted in [true, false] {
        let volume = created("128M");
        if is_formatted {
            succeeds(&mut cachefs(&["mkfs", &volume.name()]));
        }
        succeeds(jbodadm(&["import", &volume.name()]).arg(&image));
        rot(&volume.0.path().join("volume"), 0);
        results(&mut cachefs(&["fsck", &volume.name(), "--repair"]));
        assert_clean(&volume.name());
        let mount = volume.mount();
        for number in 0..50 {
            assert!(fs::read(mount.path(number.to_string())).unwrap() == noise(number, 5000));
        }
        mount.unmount();
    }
}

#[test]
fn scrub_and_the_log_lead_to_the_damaged_files_mounted_or_not() {
    if !has_fuse() {
        return;
    }
    let (plain, left, right) = (Local::new(), Local::new(), Local::new());
    let mirror = format!("mirror:{},{}", left.name(), right.name());
    for (name, copies) in [(plain.name(), vec![&plain]), (mirror, vec![&left, &right])] {
        succeeds(&mut jbodadm(&["create", &name, "--size", "16M"]));
        let mount = Mount::start(&name, &[]);
        fs::create_dir(mount.path("photos")).unwrap();
        let files = [(1, "photos/cat"), (2, "notes"), (3, "whole")];
        for (seed, path) in files {
            fs::write(mount.path(path), noise(seed, 100_000)).unwrap();
        }
        mount.unmount();
        for (copy, seed) in copies.iter().flat_map(|copy| [(copy, 1), (copy, 2)]) {
            let disks = copy.0.path().join("volume");
            rot(
                &disks,
                address_of(&disks, &noise(seed, 100_000)[8192..12_288]),
            );
        }
        let named_by_scrub = || paths_in(&results(&mut jbodadm(&["scrub", &name])));
        let unmounted = named_by_scrub();
        assert_eq!(results(&mut cachefs(&["damaged", &name])), unmounted);
        let json = results(&mut jbodadm(&["scrub", &name, "--json"]));
        let json: serde_json::Value = serde_json::from_str(&json).unwrap();
        let (first, lost) = (&json["damaged_files"][0], serde_json::json!([[8192, 4096]]));
        assert!(first["paths"][0] == "/photos/cat" && first["lost"] == lost);
        assert!(json["lost_bytes"] == 8192 && json["metadata_damaged"] == false);
        let lines: Vec<_> = unmounted.lines().collect();
        assert!(
            lines.len() == 2 && lines[1].starts_with("/notes: "),
            "{unmounted}"
        );
        assert!(lines[0].starts_with("/photos/cat: ") && lines[0].contains("offset 8192"));

        let mount = Mount::start(&name, &[]);
        assert_eq!(named_by_scrub(), unmounted);
        for (_, path) in &files[..2] {
            assert_eq!(errno(fs::read(mount.path(path))), Errno::IO);
            let ino = fs::metadata(mount.path(path)).unwrap().ino();
            assert!(mount.process.log().contains(&format!("-inum {ino}`")));
        }
        write_durably(mount.path("photos/cat"), &noise(1, 100_000)).unwrap();
        mount.unmount();

        let accepted = succeeds(&mut jbodadm(&["scrub", &name, "--accept-loss"]));
        assert_eq!(paths_in(&accepted).trim_end(), lines[1]);
        let (_, address) = accepted.split_once("at address ").unwrap();
        let at = ["damaged", &name, "--at", address.lines().next().unwrap()];
        assert_eq!(results(&mut cachefs(&at)).trim_end(), lines[1]);
        succeeds(&mut jbodadm(&["scrub", &name]));
        assert!(succeeds(&mut cachefs(&["damaged", &name])).contains("no file is affected"));
    }
}

#[test]
fn scrub_names_every_file_however_scattered_the_damage_that_it_gives_up() {
    if !has_fuse() {
        return;
    }
    let volume = created("16M");
    let (mount, disks) = (volume.mount(), volume.0.path().join("volume"));
    for number in 0..40 {
        fs::write(mount.path(number.to_string()), noise(number, 8192)).unwrap();
    }
    mount.unmount();
    for number in 0..40 {
        rot(&disks, address_of(&disks, &noise(number, 8192)[..4096]));
    }
    let said = succeeds(&mut jbodadm(&["scrub", &volume.name(), "--accept-loss"]));
    assert_eq!(paths_in(&said).lines().count(), 40, "{said}");
}

#[test]
fn damaged_metadata_is_named_and_the_advice_leaves_a_volume_that_scrubs_clean() {
    if !has_fuse() {
        return;
    }
    let volume = created("16M");
    let (name, disks) = (volume.name(), volume.0.path().join("volume"));
    let mount = volume.mount();
    for number in 0..40 {
        fs::write(mount.path(number.to_string()), noise(number, 1000)).unwrap();
    }
    fs::write(mount.path("large"), noise(99, 8192)).unwrap();
    mount.unmount();
    // Content this small is in a leaf. The journal has earlier copies of that.
    let (stored, inline) = (fs::read(disks.join("data-000")).unwrap(), noise(20, 1000));
    let is_leaf = |block: &[u8]| block.windows(1000).any(|it| it == inline);
    rot(
        &disks,
        stored.chunks(4096).rposition(is_leaf).unwrap() as u64 * 4096,
    );
    rot(&disks, address_of(&disks, &noise(99, 8192)[..4096]));

    let listed = results(&mut cachefs(&["damaged", &name]));
    assert!(listed.contains("/20: its metadata") && listed.contains("/large: 4 KiB"));
    assert!(refusal(&["damaged", &name]).contains("fsck --repair"));
    assert!(fails(&mut jbodadm(&["scrub", &name])).contains("fsck --repair"));
    results(&mut cachefs(&["fsck", &name, "--repair"]));
    let mount = volume.mount();
    for number in (0..40).filter(|number| !listed.contains(&format!("/{number}:"))) {
        assert!(fs::read(mount.path(number.to_string())).unwrap() == noise(number, 1000));
    }
    fs::remove_file(mount.path("large")).unwrap();
    mount.unmount();
    succeeds(&mut jbodadm(&["scrub", &name]));

    // The journal of a clean volume holds nothing.
    rot(&disks, 3 * 4096);
    assert!(succeeds(&mut cachefs(&["damaged", &name])).contains("4 KiB of damage in unused"));
    succeeds(&mut jbodadm(&["scrub", &name, "--accept-loss"]));
    succeeds(&mut jbodadm(&["scrub", &name]));
    assert_clean(&name);
}

#[test]
fn files_can_be_deleted_when_write_back_has_filled_the_disk_of_the_server() {
    if !has_fuse() {
        return;
    }
    let disk = MountPoint::create();
    let mut tmpfs = Command::new("mount");
    tmpfs.args(["-t", "tmpfs", "-o", "size=24M", "tmpfs"]);
    if !tmpfs
        .arg(disk.path())
        .output()
        .is_ok_and(|it| it.status.success())
    {
        return cannot_run("the right to mount a tmpfs");
    }
    let data = TempDir::new_in(disk.path()).unwrap();
    let server = stored_server(data.path(), "1G");
    let mount = Mount::start(server.url(), &["--write-back"]);
    for _ in 0..2 {
        write_durably(mount.path("old"), &noise(0, 8 << 20)).unwrap();
        let (mut file, piece) = (File::create(mount.path("new")).unwrap(), noise(1, 32 << 10));
        let full = std::iter::repeat_with(|| file.write_all(&piece)).find(Result::is_err);
        assert_eq!(errno(full.unwrap()), Errno::NOSPC);
        file.sync_all().unwrap();
        drop(file);
        fs::remove_file(mount.path("old")).unwrap();
        wait_until("its space is free", || {
            write_durably(mount.path("after"), &noise(2, 4 << 20)).is_ok()
        });
        let kept = fs::read(mount.path("new")).unwrap();
        assert!(kept.len() > 8 << 20 && kept.chunks(piece.len()).all(|it| it == piece));
        fs::remove_file(mount.path("new")).unwrap();
        fs::remove_file(mount.path("after")).unwrap();
        wait_until("all is discarded", || bytes_on_disk(data.path()) < 11 << 20);
    }
    // As `cp -r` does, this goes on until not even a name is accepted.
    fs::create_dir(mount.path("many")).unwrap();
    let filling = fs::write(mount.path("old"), noise(0, 24 << 20));
    assert_eq!(errno(filling), Errno::NOSPC);
    let refusal = (0..).find_map(|number| {
        let file = File::create(mount.path(format!("many/{number:0250}")));
        file.map(|mut file| drop(file.write(&[1; 1000]))).err()
    });
    assert_eq!(errno(refusal.map_or(Ok(()), Err)), Errno::NOSPC);
    fs::remove_dir_all(mount.path("many")).unwrap();
    mount.unmount();
    assert_clean(&server.url());
}
