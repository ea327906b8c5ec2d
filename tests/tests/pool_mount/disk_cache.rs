//! What `--cache-dir` keeps of a pool's volume: never another history, and nothing readable if the
//! pool is encrypted.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::*;

const CACHE: [&str; 4] = ["--cache-dir", "cache", "--cache-dir-size", "16M"];
const LEN: usize = 256 << 10;

/// In place, so that the file keeps its number and its size.
fn overwrite(machine: &Machine, volume: &str, bytes: &[u8]) {
    let mount = machine.mount(volume, &[]);
    let mut options = File::options();
    let file = options.write(true).create(true).open(mount.path("file"));
    file.unwrap().write_all_at(bytes, 0).unwrap();
    mount.unmount();
}

/// Reads `path` in a mount of its own, and tells whether the disk cache had it.
#[track_caller]
fn read_is_warm(machine: &Machine, volume: &str, path: &str, expected: &[u8]) -> bool {
    let mount = machine.mount(volume, &CACHE);
    assert!(fs::read(mount.path(path)).unwrap() == expected);
    let is_warm = mount.fetched() == 0;
    mount.unmount();
    is_warm
}

#[test]
fn a_clone_a_rollback_and_a_receive_each_start_cold() {
    let Some(machine) = Machine::with_pool() else {
        return;
    };
    let (old, new) = (noise(1, LEN), noise(2, LEN));
    overwrite(&machine, HOME, &old);
    let snapshot = machine.snapshot("old");
    overwrite(&machine, HOME, &new);
    let same = machine.snapshot("new");
    for is_warm in [false, true] {
        assert_eq!(read_is_warm(&machine, HOME, "file", &new), is_warm);
        let past = ".snapshots/old/file";
        assert_eq!(read_is_warm(&machine, HOME, past, &old), is_warm);
    }

    // Its file even has the version that is cached.
    machine.jbodadm(&["clone", &same, "pool:tank/clone"]);
    assert!(!read_is_warm(&machine, "pool:tank/clone", "file", &new));
    machine.jbodadm(&["rollback", &snapshot]);
    assert!(!read_is_warm(&machine, HOME, "file", &old));
    machine.jbodadm(&["backup", HOME, "pool:tank/copy"]);
    assert!(!read_is_warm(&machine, "pool:tank/copy", "file", &old));
}

#[test]
fn only_the_cache_of_a_pool_without_a_passphrase_is_readable() {
    let Some(machine) = Machine::with_pool() else {
        return;
    };
    fs::write(machine.path("passphrase"), "correct horse\n").unwrap();
    machine.create_pool("safe", &["--passphrase-file", "passphrase"]);
    let content = "for our eyes only\n".repeat(LEN / 18);
    for (volume, is_readable) in [("pool:safe/home", false), (HOME, true)] {
        overwrite(&machine, volume, content.as_bytes());
        for is_warm in [false, true] {
            let found = read_is_warm(&machine, volume, "file", content.as_bytes());
            assert_eq!(found, is_warm);
        }
        let mut grep = Command::new("grep");
        grep.args(["-rq", "our eyes"]).arg(machine.path("cache"));
        let code = grep.status().unwrap().code();
        assert_eq!(code, Some(if is_readable { 0 } else { 1 }));
    }
}
