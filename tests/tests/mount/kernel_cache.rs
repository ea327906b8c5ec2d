//! The kernel answers for a volume wherever it can, and what it answers is true.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, chown, symlink};
use std::os::unix::process::CommandExt;

use jbod_tests::*;
use rustix::fs::{Dir, XattrFlags, getxattr, setxattr};

use crate::mapped::Mapping;
use crate::*;

const STRANGER: u32 = 61_003;

fn on_a_volume(flags: &[&str], check: impl FnOnce(&Local, Mount)) {
    if has_fuse() {
        let volume = Local::new();
        check(&volume, Mount::start(volume.name(), flags));
    }
}

fn skips_opens() -> bool {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let numbers = release.split(|it: char| !it.is_ascii_digit());
    numbers.map_while(|it| it.parse::<u32>().ok()).ge([6, 16])
}

/// The replies that the program has sent, each with one call.
fn replies(mount: &Mount) -> u64 {
    let threads = fs::read_dir(format!("/proc/{}/task", mount.process.id())).unwrap();
    let count = |thread: fs::DirEntry| {
        let name = fs::read_to_string(thread.path().join("comm")).ok()?;
        let text = fs::read_to_string(thread.path().join("io")).ok()?;
        let calls = text.lines().find_map(|it| it.strip_prefix("syscw: "))?;
        calls
            .parse::<u64>()
            .ok()
            .filter(|_| name.starts_with("fuser"))
    };
    threads.flatten().filter_map(count).sum()
}

/// The bytes in all files under `directory`.
fn read_tree(directory: &Path) -> usize {
    let read = |entry: io::Result<fs::DirEntry>| {
        let path = entry.unwrap().path();
        match path.is_dir() {
            true => read_tree(&path),
            false => fs::read(path).unwrap().len(),
        }
    };
    let entries = Vec::from_iter(fs::read_dir(directory).unwrap());
    entries.into_iter().map(read).sum()
}

fn names(listing: Dir) -> Vec<String> {
    let name = |entry: rustix::fs::DirEntry| entry.file_name().to_str().unwrap().to_owned();
    listing.map(Result::unwrap).map(name).collect()
}

fn listing(path: impl AsRef<Path>) -> Dir {
    Dir::read_from(File::open(path).unwrap()).unwrap()
}

#[test]
fn a_tree_takes_one_request_a_file_and_soon_none() {
    const FILES: u64 = 200;
    if !skips_opens() {
        return;
    }
    on_a_volume(&[], |volume, mount| {
        for number in 0..FILES {
            let directory = mount.path(format!("{}", number % 4));
            fs::create_dir_all(&directory).unwrap();
            fs::write(directory.join(format!("{number}")), noise(number, 3000)).unwrap();
        }
        symlink("0/0", mount.path("link")).unwrap();
        mount.unmount();
        let mut mount = volume.mount();
        let pass = || {
            let before = replies(&mount);
            assert_eq!(read_tree(mount.root()), 3000 * (FILES as usize + 1));
            replies(&mount) - before
        };
        let first = pass();
        assert!((1..FILES * 3 / 2).contains(&first), "{first}");
        wait_until("a pass needs no request", || pass() == 0);

        mount.process.signal(Signal::STOP);
        let (done, read) = std::sync::mpsc::channel();
        let root = mount.root().to_owned();
        std::thread::spawn(move || done.send(read_tree(&root)));
        let read = read.recv_timeout(std::time::Duration::from_secs(30));
        mount.process.signal(Signal::CONT);
        assert!(read.is_ok(), "it needed the program");
    });
}

#[test]
fn a_write_is_one_request() {
    if !skips_opens() {
        return;
    }
    on_a_volume(&[], |_, mount| {
        let (mut file, before) = (File::create(mount.path("file")).unwrap(), replies(&mount));
        (0..100).for_each(|_| file.write_all(b"line\n").unwrap());
        let requests = replies(&mount) - before;
        assert!(requests < 110, "{requests}");
    });
}

#[test]
fn a_kept_listing_shows_changes_also_after_a_seek() {
    on_a_volume(&[], |_, mount| {
        (0..20).for_each(|number| fs::write(mount.path(format!("{number}")), "").unwrap());
        let from_the_middle = || {
            let mut listing = listing(mount.root());
            // That is after `..`.
            listing.seek(2).unwrap();
            names(listing)
        };
        assert_eq!(names(listing(mount.root())).len(), 22);
        fs::remove_file(mount.path("7")).unwrap();
        assert_eq!(from_the_middle().len(), 19);
        assert_eq!(names(listing(mount.root())).len(), 21);
        fs::write(mount.path("new"), "").unwrap();
        assert!(from_the_middle().contains(&"new".into()));
    });
}

#[test]
fn a_moved_directory_lists_its_new_parent() {
    on_a_volume(&[], |_, mount| {
        let parent_of = |path| {
            let mut entries = listing(mount.path(path)).map(Result::unwrap);
            let dots = entries.find(|it| it.file_name() == c"..").unwrap();
            entries.for_each(drop);
            dots.ino()
        };
        fs::create_dir_all(mount.path("a/moved")).unwrap();
        fs::create_dir(mount.path("b")).unwrap();
        assert_eq!(
            parent_of("a/moved"),
            mount.path("a").metadata().unwrap().ino()
        );
        fs::rename(mount.path("a/moved"), mount.path("b/moved")).unwrap();
        assert_eq!(
            parent_of("b/moved"),
            mount.path("b").metadata().unwrap().ino()
        );
    });
}

#[test]
fn files_whose_inodes_are_damaged_are_still_listed() {
    on_a_volume(&[], |volume, mount| {
        // So little is kept beside the inode.
        let content = |number| noise(number, 900);
        (0..100).for_each(|it| fs::write(mount.path(format!("{it}")), content(it)).unwrap());
        mount.unmount();
        let path = volume.0.path().join("volume/data-000");
        let disk = File::options().read(true).write(true).open(path).unwrap();
        let (mut at, mut block, wanted) = (0, [0; 4096], content(50));
        while let Ok(data) = rustix::fs::seek(&disk, rustix::fs::SeekFrom::Data(at)) {
            disk.read_exact_at(&mut block, data).unwrap();
            if block.windows(16).any(|it| it == &wanted[..16]) {
                disk.write_all_at(b"rot", data + 100).unwrap();
            }
            at = data + 4096;
        }
        let mount = volume.mount();
        assert_eq!(names(listing(mount.root())).len(), 102);
        let read = |number| fs::read(mount.path(format!("{number}")));
        let whole = (0..100).filter(|&it| read(it).is_ok_and(|bytes| bytes == content(it)));
        assert!((94..99).contains(&whole.count()));
        assert_eq!(errno(read(50)), Errno::IO);
    });
}

#[test]
fn files_that_were_only_listed_are_freed_when_they_are_removed() {
    on_a_volume(&[], |volume, mount| {
        let name = |number: usize| format!("{number:x>width$}", width = number % 250);
        (0..300).for_each(|it| fs::write(mount.path(name(it)), [1; 2000]).unwrap());
        mount.unmount();
        let mount = volume.mount();
        assert_eq!(names(listing(mount.root())).len(), 302);
        (0..300).for_each(|it| fs::remove_file(mount.path(name(it))).unwrap());
        wait_until("only the root is left", || {
            let space = rustix::fs::statvfs(mount.root()).unwrap();
            space.f_files - space.f_ffree == 1
        });
    });
}

#[test]
fn a_signal_keeps_a_mapped_page_that_was_never_read_among_many_cached_files() {
    for is_mapped in [true, false] {
        on_a_volume(&[], |volume, mut mount| {
            (0..1100).for_each(|it| fs::write(mount.path(format!("{it}")), "x").unwrap());
            fs::write(mount.path("mapped"), [1; 4096]).unwrap();
            let file = File::options()
                .read(true)
                .write(true)
                .open(mount.path("mapped"));
            let mapping = Mapping::of(&file.unwrap());
            mapping.store(0, b"dirty");
            let _mapping = is_mapped.then_some(mapping);
            assert!(mount.process.stop(Signal::TERM).success());
            assert!(
                fs::read(volume.mount().path("mapped"))
                    .unwrap()
                    .starts_with(b"dirty")
            );
        });
    }
}

#[test]
fn a_change_drops_set_id_bits_and_capabilities_also_after_earlier_writes() {
    const NAME: &str = "security.capability";
    if !rustix::process::geteuid().is_root() {
        return cannot_run("root");
    }
    // Version 2, with CAP_NET_RAW permitted.
    let capabilities = [0x0200_0000u32, 1 << 13, 0, 0, 0]
        .map(u32::to_le_bytes)
        .concat();
    on_a_volume(&["--allow-other"], |_, mount| {
        let path = mount.path("file");
        let prepare = |has_capabilities: bool| {
            (0..2).for_each(|_| fs::write(&path, b"content").unwrap());
            fs::set_permissions(&path, PermissionsExt::from_mode(0o6777)).unwrap();
            if has_capabilities {
                setxattr(&path, NAME, &capabilities, XattrFlags::empty()).unwrap();
            }
        };
        let left = || {
            assert_eq!(getxattr(&path, NAME, &mut [0; 32]), Err(Errno::NODATA));
            path.metadata().unwrap().mode() & 0o7777
        };
        for script in crate::users::CHANGES {
            for (user, expected) in [(STRANGER, 0o777), (0, 0o6777)] {
                for has_capabilities in [false, true] {
                    prepare(has_capabilities);
                    let mut command = Command::new("sh");
                    succeeds(command.args(["-ec", script]).arg(&path).uid(user).gid(user));
                    assert_eq!(left(), expected, "{script} by {user}, {has_capabilities}");
                }
            }
        }
        for (owner, has_capabilities) in [(None, false), (None, true), (Some(0), true)] {
            prepare(has_capabilities);
            chown(&path, owner, None).unwrap();
            assert_eq!(left(), 0o777, "{owner:?}");
        }
        prepare(false);
        let mut command = Command::new("chown");
        fails(command.arg("").arg(&path).uid(STRANGER).gid(STRANGER));
        assert_eq!(left(), 0o6777, "a stranger who changes nothing");
    });
}
