//! What docs/semantics.md promises beyond the cases of pjdfstest and fsx.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::{Duration, UNIX_EPOCH};

use jbod_tests::*;
use rustix::fs::*;

use crate::*;

/// Runs `before`, then `after` both on that mount and on a new one.
fn on_a_volume(before: impl FnOnce(&Mount), after: impl Fn(&Mount)) {
    if !has_fuse() {
        return;
    }
    let volume = Local::new();
    let mount = volume.mount();
    before(&mount);
    after(&mount);
    mount.unmount();
    assert_clean(&volume.name());
    after(&volume.mount());
}

#[test]
fn a_name_is_any_255_bytes() {
    let bytes: Vec<u8> = (1..=255)
        .map(|byte| if byte == b'/' { 0xff } else { byte })
        .collect();
    let name = OsStr::from_bytes(&bytes);
    on_a_volume(
        |mount| {
            fs::write(mount.path(name), "x").unwrap();
            assert_eq!(
                errno(fs::write(mount.path("n".repeat(256)), "x")),
                Errno::NAMETOOLONG
            );
        },
        |mount| {
            assert_eq!(
                fs::read_dir(mount.root())
                    .unwrap()
                    .next()
                    .unwrap()
                    .unwrap()
                    .file_name(),
                name
            )
        },
    );
}

#[test]
fn times_keep_their_nanoseconds_before_1970_and_after_2038() {
    let early = UNIX_EPOCH - Duration::new(1_000_000_000, 123_456_789);
    let late = UNIX_EPOCH + Duration::new(20_000_000_000, 987_654_321);
    on_a_volume(
        |mount| {
            let times = fs::FileTimes::new().set_accessed(early).set_modified(late);
            File::create(mount.path("file"))
                .unwrap()
                .set_times(times)
                .unwrap();
        },
        |mount| {
            let found = fs::metadata(mount.path("file")).unwrap();
            assert_eq!(
                (found.accessed().unwrap(), found.modified().unwrap()),
                (early, late)
            );
        },
    );
}

#[test]
fn holes_take_no_space_and_can_be_found() {
    on_a_volume(
        |mount| {
            let file = File::create(mount.path("sparse")).unwrap();
            file.write_all_at(&[1; 3 << 16], 1 << 40).unwrap();
            fallocate(
                &file,
                FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                (1 << 40) + (1 << 16),
                1 << 16,
            )
            .unwrap();
            file.set_len(1 << 41).unwrap();
        },
        |mount| {
            let file = File::open(mount.path("sparse")).unwrap();
            assert_eq!(file.metadata().unwrap().blocks(), (2 << 16) / 512);
            assert_eq!(seek(&file, SeekFrom::Data(0)), Ok(1 << 40));
            assert_eq!(
                seek(&file, SeekFrom::Hole(1 << 40)),
                Ok((1 << 40) + (1 << 16))
            );
            assert_eq!(
                seek(&file, SeekFrom::Data((1 << 40) + (3 << 16))),
                Err(Errno::NXIO)
            );
            let mut edge = [9; 2];
            file.read_exact_at(&mut edge, (1 << 40) + (1 << 16) - 1)
                .unwrap();
            assert_eq!(edge, [1, 0]);
        },
    );
}

#[test]
fn extended_attributes_are_kept_and_access_control_lists_refused() {
    let large = noise(1, 65_536);
    on_a_volume(
        |mount| {
            let file = File::create(mount.path("file")).unwrap();
            assert_eq!(
                fsetxattr(&file, "user.large", b"", XattrFlags::REPLACE),
                Err(Errno::NODATA)
            );
            fsetxattr(&file, "user.large", &large, XattrFlags::CREATE).unwrap();
            assert_eq!(
                fsetxattr(&file, "user.large", b"", XattrFlags::CREATE),
                Err(Errno::EXIST)
            );
            fsetxattr(&file, "user.gone", b"", XattrFlags::empty()).unwrap();
            fremovexattr(&file, "user.gone").unwrap();
            assert_eq!(
                fsetxattr(&file, "system.nfs4_acl", &[0; 4], XattrFlags::empty()),
                Err(Errno::OPNOTSUPP)
            );
        },
        |mount| {
            let (path, mut buffer) = (mount.path("file"), vec![0; 65_536]);
            let len = listxattr(&path, &mut buffer[..]).unwrap();
            assert_eq!(&buffer[..len], b"user.large\0");
            assert_eq!(
                getxattr(&path, "user.large", &mut buffer[..10]),
                Err(Errno::RANGE)
            );
            assert_eq!(getxattr(&path, "user.large", &mut buffer[..]), Ok(65_536));
            assert!(buffer == large);
        },
    );
}

#[test]
fn rename_can_refuse_to_replace_or_exchange() {
    on_a_volume(
        |mount| {
            let (a, b) = (mount.path("a"), mount.path("b"));
            fs::write(&a, "file").unwrap();
            fs::create_dir(&b).unwrap();
            assert_eq!(
                renameat_with(CWD, &a, CWD, &b, RenameFlags::NOREPLACE),
                Err(Errno::EXIST)
            );
            renameat_with(CWD, &a, CWD, &b, RenameFlags::EXCHANGE).unwrap();
            renameat_with(CWD, &b, CWD, a.join("c"), RenameFlags::NOREPLACE).unwrap();
        },
        |mount| assert_eq!(fs::read(mount.path("a/c")).unwrap(), b"file"),
    );
}

#[test]
fn appenders_never_overwrite_each_other() {
    on_a_volume(
        |mount| {
            std::thread::scope(|scope| {
                for writer in 0..4 {
                    let mut file = File::options()
                        .create(true)
                        .append(true)
                        .open(mount.path("log"))
                        .unwrap();
                    scope.spawn(move || {
                        (0..100).for_each(|_| file.write_all(&[writer; 100]).unwrap())
                    });
                }
            });
        },
        |mount| {
            let log = fs::read(mount.path("log")).unwrap();
            assert_eq!(log.len(), 40_000);
            assert!(log.chunks(100).all(|record| record == [record[0]; 100]));
        },
    );
}

#[test]
fn a_lock_excludes_other_holders() {
    on_a_volume(
        |mount| fs::write(mount.path("lock"), "").unwrap(),
        |mount| {
            let [first, second] = [(); 2].map(|()| File::open(mount.path("lock")).unwrap());
            first.lock().unwrap();
            assert!(second.try_lock_shared().is_err());
            first.unlock().unwrap();
            second.try_lock().unwrap();
        },
    );
}

#[test]
fn a_file_stays_usable_without_a_name() {
    on_a_volume(
        |mount| {
            fs::write(mount.path("file"), noise(1, 100_000)).unwrap();
            let file = File::options()
                .read(true)
                .write(true)
                .open(mount.path("file"))
                .unwrap();
            fs::write(mount.path("new"), "new").unwrap();
            fs::rename(mount.path("new"), mount.path("file")).unwrap();
            file.write_all_at(b"end", 100_000).unwrap();
            fadvise(&file, 0, None, Advice::DontNeed).unwrap();
            let mut bytes = vec![0; 100_003];
            file.read_exact_at(&mut bytes, 0).unwrap();
            assert!(bytes == [&noise(1, 100_000)[..], b"end"].concat());
            assert_eq!(file.metadata().unwrap().nlink(), 0);
        },
        |mount| assert_eq!(fs::read(mount.path("file")).unwrap(), b"new"),
    );
}

#[test]
fn a_listing_holds_up_under_change_seek_and_rewind() {
    let name = |entry: &DirEntry| entry.file_name().to_str().unwrap().to_owned();
    let stable: BTreeSet<_> = (0..1500).map(|n| format!("stable-{n}")).collect();
    on_a_volume(
        |mount| {
            stable
                .iter()
                .for_each(|name| drop(File::create(mount.path(name)).unwrap()));
            let mut listing = Dir::read_from(File::open(mount.root()).unwrap()).unwrap();
            let mut seen = Vec::new();
            while let Some(entry) = listing.read() {
                seen.push(name(&entry.unwrap()));
                if seen.len() % 5 == 0 {
                    File::create(mount.path(format!("passing-{}", seen.len()))).unwrap();
                    let _ = fs::remove_file(mount.path(format!("passing-{}", seen.len() / 2)));
                }
            }
            seen.retain(|name| name.starts_with("stable"));
            seen.sort();
            assert!(seen.iter().eq(&stable));
        },
        |mount| {
            let mut listing = Dir::read_from(File::open(mount.root()).unwrap()).unwrap();
            let all: Vec<_> = listing.by_ref().map(Result::unwrap).collect();
            listing.seek(all[1000].offset()).unwrap();
            assert!(
                listing
                    .by_ref()
                    .map(|entry| name(&entry.unwrap()))
                    .eq(all[1001..].iter().map(name))
            );
            listing.rewind();
            assert_eq!(listing.count(), all.len());
        },
    );
}
