//! A cache disk that fails for a while.

use std::io::Read;
use std::process::Command;

use jbod_tests::{MountPoint, cannot_run, wait_until};

use crate::*;

/// Mounts a tmpfs, or gives it another size.
fn tmpfs(point: &MountPoint, options: &str) -> bool {
    let mut mount = Command::new("mount");
    mount.args(["-t", "tmpfs", "-o", options, "tmpfs"]);
    mount.arg(point.path()).output().unwrap().status.success()
}

/// The bytes that are fetched for one pass over a file, in small reads.
fn cost(mount: &Mount, content: &[u8]) -> usize {
    let (before, mut file) = (mount.fetched(), File::open(mount.path("f")).unwrap());
    for expected in content.chunks(BLOCK / 4) {
        let mut piece = vec![0; expected.len()];
        file.read_exact(&mut piece).unwrap();
        assert!(piece == expected);
    }
    mount.fetched() - before
}

#[test]
fn reads_fetch_their_bytes_once_while_it_fails_and_it_is_used_again_afterwards() {
    let Some(site) = Site::new() else { return };
    let content = site.put("f", 1, 16 * MIB);
    // The first has no room for the index, and the second hardly any for blocks.
    for (size, memory) in [("8k", 2 * MIB), ("8k", 0), ("13m", 2 * MIB), ("13m", 0)] {
        let disk = MountPoint::create();
        if !tmpfs(&disk, &format!("size={size}")) {
            return cannot_run("the right to mount a tmpfs");
        }
        let cache = format!("--cache-dir={}", disk.path().display());
        let in_memory = format!("--cache-size={memory}");
        let mut mount = site.mount(&[&cache, "--cache-dir-size=256M", &in_memory]);
        cost(&mount, &content);
        mount.process.wait_for_log("No space left");
        let fetched = cost(&mount, &content);
        assert!(
            fetched <= content.len() / 4 * 5,
            "{size} {memory}: {fetched}"
        );

        assert!(tmpfs(&disk, "remount,size=64m"));
        wait_until("it is all cached", || cost(&mount, &content) == 0);
        mount.unmount();
        let mount = site.mount(&[&cache, "--cache-dir-size=256M"]);
        // A block that has stayed in memory since the fault was never fetched again.
        assert!(cost(&mount, &content) <= memory);
    }
}

#[test]
fn a_cache_that_has_filled_its_disk_can_be_made_smaller() {
    let Some(site) = Site::new() else { return };
    let (content, disk) = (site.put("f", 1, MIB), MountPoint::create());
    let filler = site.put("filler", 2, 2 * MIB);
    if !tmpfs(&disk, "size=8m") {
        return cannot_run("the right to mount a tmpfs");
    }
    let cache = format!("--cache-dir={}", disk.path().display());
    let mount = site.mount(&[&cache, "--cache-dir-size=16M"]);
    assert_reads(&mount, "f", &content);
    assert_reads(&mount, "filler", &filler);
    mount.unmount();
    fs::write(disk.path().join("other"), vec![1; 8 * MIB]).unwrap_err();
    let mount = site.mount(&[&cache, "--cache-dir-size=4M"]);
    assert_eq!(cost(&mount, &content), 0);
}
