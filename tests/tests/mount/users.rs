//! Other users' calls on files and descriptors that they may use.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;

use jbod_tests::*;

use crate::*;

const STRANGER: u32 = 61_002;
/// Each way to change the content of the file `$0`.
pub const CHANGES: [&str; 6] = [
    "echo more >>\"$0\"",
    "dd if=/dev/zero of=\"$0\" bs=4k count=1 oflag=direct conv=notrunc",
    "truncate -s 2 \"$0\"",
    ": >\"$0\"",
    "fallocate -l 64k \"$0\"",
    "fallocate -p -l 4k \"$0\"",
];

fn on_each_source(flags: &[&str], check: impl Fn(&Mount)) {
    if !rustix::process::geteuid().is_root() {
        return cannot_run("root");
    }
    let (volume, directory) = (Local::new(), TempDir::new().unwrap());
    fs::set_permissions(&directory, PermissionsExt::from_mode(0o755)).unwrap();
    for source in [volume.name(), directory.path().display().to_string()] {
        if has_fuse() {
            check(&Mount::start(source, flags));
        }
    }
}

fn as_stranger(script: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-ec", script]).uid(STRANGER).gid(STRANGER);
    command
}

#[test]
fn another_user_can_write_to_and_close_an_inherited_descriptor() {
    on_each_source(&[], |mount| {
        let file = File::create(mount.path("file")).unwrap();
        // `dd` checks the result of `close`.
        succeeds(as_stranger("echo hello | dd").stdout(file));
        assert_eq!(fs::read(mount.path("file")).unwrap(), b"hello\n");
        fails(as_stranger("cat \"$0\"").arg(mount.path("file")));
        fails(as_stranger("ls \"$0\"").arg(mount.root()));
    });
}

#[test]
fn setgid_goes_when_someone_outside_the_group_changes_a_file() {
    on_each_source(&["--allow-other"], |mount| {
        let path = mount.path("file");
        for script in CHANGES {
            for (mode, user, group, expected) in [
                (0o2767, STRANGER, 0, 0o767),
                (0o6767, STRANGER, 0, 0o767),
                (0o2767, STRANGER, STRANGER, 0o2767),
                (0o2777, STRANGER, STRANGER, 0o777),
                (0o2767, 0, STRANGER, 0o2767),
            ] {
                fs::write(&path, b"content").unwrap();
                std::os::unix::fs::chown(&path, None, Some(group)).unwrap();
                fs::set_permissions(&path, PermissionsExt::from_mode(mode)).unwrap();
                succeeds(as_stranger(script).arg(&path).uid(user).gid(user));
                let found = path.metadata().unwrap().mode() & 0o7777;
                assert!(
                    found == expected,
                    "{script}: {user} made {mode:o} {found:o}"
                );
            }
        }
    });
}
