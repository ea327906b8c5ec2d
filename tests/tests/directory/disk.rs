//! The disk cache through restarts, kills and faults.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Command;

use jbod_tests::{
    MountPoint, Signal, bytes_on_disk, cannot_run, fails, noise, program, wait_until,
};

use crate::*;

#[test]
fn it_survives_a_kill_and_drops_what_changed_while_it_was_down() {
    let Some(site) = Site::new() else { return };
    let (kept, _) = (site.put("kept", 1, MIB + 1), site.put("other", 2, MIB));
    let mut mount = site.mount_with_disk(&[]);
    for name in ["kept", "other"] {
        fs::read(mount.path(name)).unwrap();
    }
    // Blocks are stored in the order of their fetching.
    let image = site.cache().join("cachefs.image");
    wait_until("the first file is stored", || {
        image.metadata().unwrap().len() > 2 * MIB as u64
    });
    mount.process.stop(Signal::KILL);
    let changed = site.put("other", 3, MIB);

    let mount = site.mount_with_disk(&[]);
    assert_reads(&mount, "kept", &kept);
    assert_eq!(mount.fetched(), 0);
    assert_reads(&mount, "other", &changed);
}

#[test]
fn a_kill_in_the_middle_of_writes_leaves_nothing_stale() {
    let Some(site) = Site::new() else { return };
    site.put("f", 1, MIB);
    for round in 0..4 {
        let mut mount = site.mount_with_disk(&["--block-size=4K", "--cache-size=0"]);
        assert_reads(&mount, "f", &fs::read(site.real("f")).unwrap());
        let file = open_for_writing(mount.path("f"));
        let (started, is_writing) = std::sync::mpsc::sync_channel(0);
        let writer = std::thread::spawn(move || -> std::io::Result<()> {
            let mut random = fastrand::Rng::with_seed(round);
            loop {
                let offset = random.u64(..MIB as u64 - 9000);
                file.write_all_at(&noise(offset, 9000), offset)?;
                file.read_at(&mut [0; 9000], offset)?;
                let _ = started.try_send(());
            }
        });
        assert_eq!(is_writing.iter().take(30).count(), 30);
        mount.process.stop(Signal::KILL);
        writer.join().unwrap().unwrap_err();
    }
}

#[test]
fn files_with_no_lasting_number_keep_their_blocks_through_renames_and_remounts() {
    let Some(site) = Site::new() else { return };
    let contents = [site.put("a/x", 1, MIB), site.put("b/x", 2, MIB)];
    // Like sshfs, it is a FUSE mount.
    let inner = site.mount(&["--cache-size=0"]);
    let mount = site.cache_for(inner.root(), &[]);
    assert_reads(&mount, "a/x", &contents[0]);
    assert_reads(&mount, "b/x", &contents[1]);
    for (from, to) in [("a", "c"), ("b", "a"), ("c", "b"), ("a/x", "a/y")] {
        fs::rename(mount.path(from), mount.path(to)).unwrap();
    }
    mount.unmount();
    let mount = site.cache_for(inner.root(), &[]);
    assert_reads(&mount, "b/x", &contents[0]);
    assert_reads(&mount, "a/y", &contents[1]);
    assert_eq!(mount.fetched(), 0);
}

#[test]
fn small_files_take_their_own_room_and_another_size_keeps_them() {
    let Some(site) = Site::new() else { return };
    let contents = Vec::from_iter((0..300).map(|seed| site.put(&seed.to_string(), seed, 3000)));
    // Like sshfs, it is a FUSE mount, so the names must be kept too.
    let inner = site.mount(&["--cache-size=0"]);
    for (size, fetched) in [("4M", 300 * 3000), ("1G", 0), ("2M", 0)] {
        let mount = site.cache_for(inner.root(), &["--cache-dir-size", size]);
        for (name, content) in contents.iter().enumerate() {
            assert_reads(&mount, &name.to_string(), content);
        }
        assert_eq!(mount.fetched(), fetched, "{size}");
        mount.unmount();
    }
    assert!(bytes_on_disk(&site.cache()) <= 2 * MIB as u64);
}

#[test]
fn a_volume_and_a_directory_share_one_cache() {
    let Some(site) = Site::new() else { return };
    let volume = format!("local:{}", site.0.path().join("volume").display());
    let (first, second) = (noise(1, MIB), site.put("f", 2, MIB));
    let point = MountPoint::create();
    let (source, target) = (site.real(""), point.path());
    let both = [source.to_str().unwrap(), target.to_str().unwrap()];
    for expected in [MIB, 0] {
        let mount = site.cache_for(volume.as_ref(), &both);
        wait_until("both are mounted", || point.is_mounted());
        if expected > 0 {
            fs::write(mount.path("f"), &first).unwrap();
        }
        let file = File::open(mount.path("f")).unwrap();
        rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        assert_reads(&mount, "f", &first);
        assert!(fs::read(target.join("f")).unwrap() == second);
        assert_eq!(mount.fetched(), expected);
        point.unmount();
        mount.unmount();
    }
    // A writer without the cache replaces what the cache holds.
    let mount = Mount::start(&volume, &[]);
    let file = open_for_writing(mount.path("f"));
    file.write_all_at(&second, 0).unwrap();
    drop(file);
    mount.unmount();
    assert_reads(&site.cache_for(volume.as_ref(), &[]), "f", &second);
}

#[test]
fn damage_only_costs_fetches() {
    let Some(site) = Site::new() else { return };
    let content = site.put("f", 1, 2 * MIB);
    let cost = |damage: &dyn Fn(File, File)| {
        if site.cache().exists() {
            let open = |name| open_for_writing(site.cache().join(name));
            damage(open("cachefs.image"), open("cachefs.index"));
        }
        let mount = site.mount_with_disk(&["--cache-dir-size=8M"]);
        assert_reads(&mount, "f", &content);
        let cost = mount.fetched();
        mount.unmount();
        cost
    };
    assert_eq!(cost(&|_, _| ()), content.len());
    let flipped = cost(&|image, _| image.write_all_at(b"damage", 100).unwrap());
    assert_eq!(flipped, BLOCK);
    assert_eq!(cost(&|_, _| ()), 0);
    assert_eq!(cost(&|image, _| image.set_len(0).unwrap()), content.len());
    for offset in [0, 4096] {
        let scrambled = cost(&|_, index| index.write_all_at(&noise(2, 16_000), offset).unwrap());
        assert_eq!(scrambled, content.len());
    }
    assert_eq!(cost(&|_, index| index.set_len(100).unwrap()), content.len());
    assert_eq!(cost(&|_, _| ()), 0);
}

#[test]
fn a_full_cache_disk_only_costs_fetches() {
    let Some(site) = Site::new() else { return };
    let content = site.put("f", 1, 3 * MIB);
    // The second has no room even for the index.
    for size in ["size=4m", "size=8k"] {
        let small = MountPoint::create();
        let mut mount = Command::new("mount");
        mount.args(["-t", "tmpfs", "-o", size, "tmpfs"]);
        if !mount.arg(small.path()).output().unwrap().status.success() {
            return cannot_run("the right to mount a tmpfs");
        }
        let cache = format!("--cache-dir={}", small.path().display());
        let mut mount = site.mount(&[&cache, "--cache-dir-size=64M", "--cache-size=0"]);
        for _ in 0..2 {
            assert_reads(&mount, "f", &content);
        }
        mount.process.wait_for_log("No space left");
        mount.unmount();
    }
}

#[test]
fn its_files_are_private_and_mistakes_are_refused_with_the_way_out() {
    let Some(site) = Site::new() else { return };
    let _mount = site.mount_with_disk(&[]);
    let files = fs::read_dir(site.cache()).unwrap();
    let paths = Vec::from_iter(files.map(|it| it.unwrap().path()).chain([site.cache()]));
    assert_eq!(paths.len(), 3);
    for path in paths {
        assert_eq!(path.metadata().unwrap().mode() & 0o077, 0, "{path:?}");
    }
    std::os::unix::fs::symlink("source", site.0.path().join("alias")).unwrap();
    for (arguments, expected) in [
        ("source m --cache-dir cache", "in use by another mount"),
        ("source source/m", "inside the source"),
        ("source source", "inside the source"),
        ("source m --cache-dir none/../alias/c", "inside the source"),
        ("source m --block-size 5K", "power of two from 4K to 4M"),
        ("source m --block-size 8M", "power of two from 4K to 4M"),
        ("source m --cache-dir c --cache-dir-size 64K", "raise"),
        ("source m --cache-dir-size 1G", "--cache-dir"),
        ("source m --cache-dir m/c", "would hide"),
        ("missing m", "No such file"),
        ("cache/cachefs.index m", "Not a directory"),
    ] {
        let mut command = program("cachefs");
        command.current_dir(&site.0).arg("mount");
        let complaint = fails(command.args(arguments.split(' ')));
        assert!(complaint.contains(expected), "{arguments}: {complaint}");
    }
    assert_eq!(fs::read_dir(site.real("")).unwrap().count(), 0);
}
