//! What is asked of a far directory ahead of a scan, and what is not.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, SystemTime};

use fuser::{
    BackgroundSession, Config, Errno, FileAttr, FileHandle, FileType, Filesystem, Generation,
    INodeNo, InitFlags, KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory,
    ReplyEmpty, ReplyEntry, Request, Session,
};
use jbod_tests::wait_until;

use crate::*;

/// The directories in the top one, which are `d00` and so on. Their files are `f000000` and so on.
const DIRECTORIES: u64 = 40;
const DELAY: Duration = Duration::from_millis(3);
/// The inode of a directory is a multiple of this, and those of its files follow it.
const STEP: u64 = 1 << 24;

/// A file system whose look-ups and listings take a while, and which caches nothing.
#[derive(Clone)]
struct Far(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    files: u64,
    /// Every look-up in a directory below the top, as `d00/name`, and every listing, as `d00/`.
    asked: Vec<String>,
    /// Files that have another size than 1.
    sizes: HashMap<u64, u64>,
    removed: HashSet<u64>,
    /// While there is a list, the look-ups of files with odd numbers wait in it.
    held: Option<Vec<ReplyEntry>>,
}

fn file(directory: u64, number: u64) -> String {
    format!("d{directory:02}/f{number:06}")
}

fn inode(directory: u64, number: u64) -> u64 {
    (directory + 1) * STEP + 1 + number
}

impl Far {
    fn mount(site: &Site, files: u64) -> (Self, BackgroundSession) {
        let far = Self(Arc::new(Mutex::new(State {
            files,
            ..State::default()
        })));
        let session = Session::new(far.clone(), site.real(""), &Config::default());
        (far, session.unwrap().spawn().unwrap())
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    fn times_asked(&self, what: &str) -> usize {
        self.state().asked.iter().filter(|it| *it == what).count()
    }

    /// Scans `d00` until the source has been asked about a file further on, and returns that.
    fn scan_until_ahead(&self, mount: &Mount) -> u64 {
        let mut numbers = 0..;
        let is_ahead = |&number: &u64| {
            mount.path(file(0, number)).metadata().unwrap();
            self.times_asked(&file(0, number + 3)) > 0
        };
        numbers.find(is_ahead).unwrap() + 3
    }

    fn attributes(&self, ino: u64) -> FileAttr {
        let (time, is_directory) = (SystemTime::UNIX_EPOCH, ino == 1 || ino.is_multiple_of(STEP));
        let state = self.state();
        FileAttr {
            ino: INodeNo(ino),
            size: match is_directory {
                true => 20 * state.files,
                false => state.sizes.get(&ino).copied().unwrap_or(1),
            },
            blocks: 1,
            atime: time,
            mtime: time,
            ctime: time,
            crtime: time,
            kind: if is_directory {
                FileType::Directory
            } else {
                FileType::RegularFile
            },
            perm: 0o777,
            nlink: 1,
            uid: rustix::process::geteuid().as_raw(),
            gid: rustix::process::getegid().as_raw(),
            rdev: 0,
            blksize: 4096,
            flags: 0,
        }
    }

    fn find(&self, parent: u64, name: &OsStr) -> Option<u64> {
        let (state, (kind, number)) = (self.state(), name.to_str()?.split_at(1));
        let found = match (parent, kind, number.parse().ok()?) {
            (1, "d", number @ ..DIRECTORIES) => (number + 1) * STEP,
            (2.., "f", number) if number < state.files => parent + 1 + number,
            _ => return None,
        };
        Some(found).filter(|it| !state.removed.contains(it))
    }

    fn log(&self, parent: u64, name: &OsStr) {
        let directory = (parent / STEP).checked_sub(1);
        let asked = directory.map(|it| format!("d{it:02}/{}", name.display()));
        self.state().asked.extend(asked);
    }
}

fn later(answer: impl FnOnce() + Send + 'static) {
    thread::spawn(move || {
        thread::sleep(DELAY);
        answer();
    });
}

#[rustfmt::skip]
impl Filesystem for Far {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        config.add_capabilities(InitFlags::FUSE_PARALLEL_DIROPS).unwrap();
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self.find(parent.0, name).map(|ino| self.attributes(ino));
        self.log(parent.0, name);
        let is_odd = found.is_some_and(|it| it.kind == FileType::RegularFile && it.ino.0 % 2 == 0);
        if let Some(held) = self.state().held.as_mut().filter(|_| is_odd) {
            return held.push(reply);
        }
        later(move || match found {
            Some(found) => reply.entry(&Duration::ZERO, &found, Generation(0)),
            None => reply.error(Errno::ENOENT),
        });
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&Duration::ZERO, &self.attributes(node.0));
    }

    fn readdir(&self, _: &Request, node: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        if offset == 0 {
            self.log(node.0, OsStr::new(""));
        }
        let count = if node.0 == 1 { DIRECTORIES } else { self.state().files };
        for number in offset..count {
            let name = if node.0 == 1 { format!("d{number:02}") } else { format!("f{number:06}") };
            let Some(ino) = self.find(node.0, name.as_ref()) else { continue };
            if reply.add(INodeNo(ino), number + 1, self.attributes(ino).kind, name) {
                break;
            }
        }
        later(move || reply.ok());
    }

    fn read(
        &self, _: &Request, node: INodeNo, _: FileHandle, offset: u64, _: u32, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        reply.data(&vec![7; self.attributes(node.0).size.saturating_sub(offset) as usize]);
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let found = self.find(parent.0, name);
        self.state().removed.extend(found);
        reply.ok();
    }
}

fn names(mount: &Mount, directory: u64) -> Vec<String> {
    let entries = fs::read_dir(mount.path(format!("d{directory:02}"))).unwrap();
    let name = |it: fs::DirEntry| format!("d{directory:02}/{}", it.file_name().display());
    entries.map(Result::unwrap).map(name).collect()
}

#[test]
fn siblings_are_asked_about_together_and_their_answers_are_used() {
    let Some(site) = Site::new() else { return };
    let (far, _session) = Far::mount(&site, 2000);
    let mount = site.mount(&[FOR_EVER]);
    far.state().held = Some(Vec::new());
    let mut even = (0..).step_by(2);
    wait_until(
        "several look-ups that nobody made are under way at once",
        || {
            mount
                .path(file(0, even.next().unwrap()))
                .metadata()
                .unwrap();
            far.state().held.as_ref().unwrap().len() >= 8
        },
    );
    // The failure of a question is not the scan's.
    drop(far.state().held.take());
    let start = even.next().unwrap();
    let was_used = |&number: &u64| {
        let before = far.times_asked(&file(0, number));
        assert_eq!(mount.path(file(0, number)).metadata().unwrap().len(), 1);
        before > 0 && far.times_asked(&file(0, number)) == before
    };
    assert_eq!((start..2000).filter(was_used).take(50).count(), 50);
    assert_eq!(mount.path(file(0, 1)).metadata().unwrap().len(), 1);
}

#[test]
fn the_source_gets_no_more_than_a_few_questions_for_each_call() {
    for (files, calls, ttl, most) in [
        (1_000_000, 20, FOR_EVER, 20),
        (2000, 1, FOR_EVER, 1),
        (2000, 3, FOR_EVER, 3),
        (2000, 20, FOR_EVER, 20 * 5 + 4),
        (2000, 20, "--attr-ttl=0", 20 * 2),
    ] {
        let Some(site) = Site::new() else { return };
        let (far, _session) = Far::mount(&site, files);
        let mount = site.mount(&[ttl]);
        let made = Vec::from_iter((0..calls).map(|number| file(0, number)));
        for name in &made {
            mount.path(name).metadata().unwrap();
        }
        mount.unmount();
        let asked = &far.state().asked;
        assert!(asked.len() <= most, "{files} {calls} {ttl}: {asked:?}");
        assert!(most > 100 || asked.iter().all(|it| made.contains(it)));
    }
}

#[test]
fn an_open_sees_a_change_that_came_after_the_answer() {
    let Some(site) = Site::new() else { return };
    let (far, _session) = Far::mount(&site, 2000);
    let mount = site.mount(&[FOR_EVER]);
    let number = far.scan_until_ahead(&mount);
    far.state().sizes.insert(inode(0, number), 5);
    assert_reads(&mount, &file(0, number), &[7; 5]);
    assert_eq!(mount.path(file(0, number)).metadata().unwrap().len(), 5);
}

#[test]
fn a_change_of_ours_ends_every_answer() {
    let Some(site) = Site::new() else { return };
    let (far, _session) = Far::mount(&site, 2000);
    let mount = site.mount(&[FOR_EVER]);
    let number = far.scan_until_ahead(&mount);
    // As it would be if the two were links to one file.
    far.state().sizes.insert(inode(0, number), 5);
    fs::remove_file(mount.path(file(0, 0))).unwrap();
    assert_eq!(mount.path(file(0, number)).metadata().unwrap().len(), 5);
}

#[test]
fn a_walk_finds_listings_and_its_probes_made_and_a_listing_shows_our_own_change() {
    let Some(site) = Site::new() else { return };
    let (far, _session) = Far::mount(&site, 3);
    let mount = site.mount(&[FOR_EVER]);
    assert_eq!(
        fs::read_dir(mount.root()).unwrap().count() as u64,
        DIRECTORIES
    );
    let mut found_made = [0; 2];
    for directory in 0..DIRECTORIES - 1 {
        let asked = ["", ".gitignore"].map(|name| format!("d{directory:02}/{name}"));
        let before = asked.each_ref().map(|it| far.times_asked(it));
        assert_eq!(
            names(&mount, directory),
            [0, 1, 2].map(|it| file(directory, it))
        );
        assert!(!mount.path(&asked[1]).exists());
        for ((asked, before), count) in asked.iter().zip(before).zip(&mut found_made) {
            *count += u32::from(before > 0 && far.times_asked(asked) == before);
        }
    }
    assert!(found_made.iter().all(|&count| count > 0), "{found_made:?}");

    let last = DIRECTORIES - 1;
    let open = fs::read_dir(mount.path(format!("d{last}"))).unwrap();
    fs::remove_file(mount.path(file(last, 1))).unwrap();
    assert_eq!(open.count(), 2);
    assert_eq!(names(&mount, last), [0, 2].map(|it| file(last, it)));
}
