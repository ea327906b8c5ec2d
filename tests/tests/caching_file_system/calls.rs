//! What each call shows, refuses and logs.

use std::collections::BTreeSet;
use std::io;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::time::SystemTime;

use jbod_tests::{errno, wait_until};
use rustix::fs::Access;
use rustix::io::Errno;

use crate::*;

#[test]
fn it_shows_the_real_attributes_and_errors_and_refuses_changes() {
    let Some(mount) = Classic::with(&[("d/f", 5000)]) else {
        return;
    };
    symlink("d/f", mount.real("link")).unwrap();
    assert_eq!(fs::read(mount.path("link")).unwrap(), noise(0, 5000));
    fs::set_permissions(mount.real("d/f"), fs::Permissions::from_mode(0o604)).unwrap();
    let shown = |path: PathBuf| {
        let it = path.symlink_metadata().unwrap();
        let times = (it.modified().unwrap(), it.ctime(), it.ctime_nsec());
        let sizes = (it.size(), it.blocks(), it.blksize());
        (it.mode(), it.nlink(), it.uid(), it.gid(), sizes, times)
    };
    for name in ["d", "d/f", "link"] {
        assert_eq!(shown(mount.path(name)), shown(mount.real(name)));
    }
    for flags in [OFlags::WRONLY, OFlags::RDWR, OFlags::TRUNC] {
        let opened = rustix::fs::open(mount.path("d/f"), flags, 0.into());
        assert_eq!(opened.err(), Some(Errno::ACCESS));
    }
    assert_eq!(errno(File::create(mount.path("new"))), Errno::ACCESS);
    assert_eq!(errno(fs::remove_file(mount.path("d/f"))), Errno::ROFS);
    assert_eq!(errno(fs::create_dir(mount.path("new"))), Errno::ROFS);
    assert_eq!(errno(File::open(mount.path("none"))), Errno::NOENT);
    let too_long = mount.path(&"n".repeat(300));
    assert_eq!(errno(File::open(too_long)), Errno::NAMETOOLONG);
    let executable = rustix::fs::access(mount.path("d/f"), Access::EXEC_OK);
    assert_eq!(executable, Err(Errno::ACCESS));
    fs::create_dir(mount.real("e")).unwrap();
    let onto_full = fs::rename(mount.path("e"), mount.path("d"));
    assert_eq!(errno(onto_full), Errno::NOTEMPTY);
    assert_eq!(fs::read(mount.real("d/f")).unwrap(), noise(0, 5000));
}

#[test]
fn the_log_does_not_exist_through_the_mount() {
    let Some(mount) = Classic::with(&[("f", 1), ("d/.filesystem.log", 9)]) else {
        return;
    };
    let names = |directory| {
        let entries = fs::read_dir(mount.path(directory)).unwrap();
        BTreeSet::from_iter(entries.map(|it| it.unwrap().file_name()))
    };
    assert_eq!(names(""), BTreeSet::from(["d".into(), "f".into()]));
    assert_eq!(names("d"), BTreeSet::from([LOG.into()]));
    let (log, file) = (mount.path(LOG), mount.path("f"));
    for failure in [
        errno(log.metadata()),
        errno(File::open(&log)),
        errno(File::create(&log)),
        errno(fs::remove_file(&log)),
        errno(fs::rename(&log, &file)),
        errno(fs::rename(&file, &log)),
        errno(fs::rename(&file, mount.path("d/../.filesystem.log"))),
        rustix::fs::access(&log, Access::EXISTS).unwrap_err(),
    ] {
        assert_eq!(failure, Errno::NOENT);
    }
    assert_eq!(mount.read("d/.filesystem.log", 0, 9), noise(1, 9));
}

#[test]
fn each_call_is_logged_by_name_and_the_log_is_only_appended_to() {
    let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let start = now();
    let Some(mount) = Classic::with(&[("f", 1), (LOG, 0)]) else {
        return;
    };
    let mut file = File::open(mount.path("f")).unwrap();
    io::Seek::seek(&mut file, io::SeekFrom::End(0)).unwrap();
    mount.dump_through("f");
    file.read_at(&mut [0], 0).unwrap();
    drop(file);
    rustix::fs::access(mount.path("f"), Access::READ_OK).unwrap();
    assert_eq!(fs::read_dir(mount.path("")).unwrap().count(), 1);
    fs::rename(mount.path("f"), mount.path("g")).unwrap();
    rustix::fs::statfs(mount.path("")).unwrap();
    wait_until("all is released", || mount.log().contains(" releasedir\n"));
    mount.point.unmount();
    wait_until("it has ended", || mount.server().is_none());

    let log = mount.log();
    let calls = Vec::from_iter(log.lines().map(|line| {
        let (time, name) = line.split_once(' ').unwrap();
        assert!((start..=now()).contains(&time.parse().unwrap()), "{line}");
        name
    }));
    assert_eq!((calls[0], calls[calls.len() - 1]), ("init", "destroy"));
    let all = "getattr fgetattr access open read flush release opendir readdir releasedir rename \
               init destroy ioctl";
    let count = |name| calls.iter().filter(|call| **call == name).count();
    assert_eq!(["open", "read", "rename"].map(count), [2, 1, 1]);
    assert_eq!(BTreeSet::from_iter(calls), all.split(' ').collect());

    // Relative paths, this time.
    let mut command = program("CachingFileSystem");
    command.current_dir(mount.root.path());
    let up = mount.root.path().canonicalize().unwrap().iter().count();
    let point = Path::new(&"../".repeat(up)).join(mount.point.path().strip_prefix("/").unwrap());
    succeeds(command.arg(".").arg(point).args(["4", ".25", ".25"]));
    assert_eq!(mount.read("g", 0, 1), noise(0, 1));
    assert!(mount.log().strip_prefix(&log).unwrap().contains(" init\n"));
}
