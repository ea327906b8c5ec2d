//! `CachingFileSystem` on real mounts: what people's scripts check, to the letter.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::SystemTime;

use jbod_tests::{MountPoint, has_fuse, noise, program, succeeds, wait_until};
use rustix::fs::{Access, CWD, OFlags, RenameFlags};
use rustix::io::Errno;
use tempfile::TempDir;

const LOG: &str = ".filesystem.log";
const USAGE: &str = "Usage: CachingFileSystem rootdir mountdir numberOfBlocks fOld fNew\n";

fn block() -> usize {
    std::env::temp_dir().metadata().unwrap().blksize() as usize
}

fn errno<T>(result: io::Result<T>) -> Option<Errno> {
    Errno::from_io_error(&result.err()?)
}

struct Classic {
    point: MountPoint,
    root: TempDir,
}

impl Classic {
    /// Takes each file's path and length, and the last three arguments.
    fn start(files: &[(&str, usize)], settings: [&str; 3]) -> Option<Self> {
        has_fuse().then_some(())?;
        let (root, point) = (TempDir::new().unwrap(), MountPoint::create());
        for (seed, (name, len)) in files.iter().enumerate() {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, noise(seed as u64, *len)).unwrap();
        }
        let mut command = program("CachingFileSystem");
        command.args([root.path(), point.path()]).args(settings);
        assert_eq!(succeeds(&mut command), "");
        assert!(point.is_mounted(), "it returns only once mounted");
        Some(Self { point, root })
    }

    fn with(files: &[(&str, usize)]) -> Option<Self> {
        Self::start(files, ["10", "0.3", "0.2"])
    }

    fn path(&self, name: &str) -> PathBuf {
        self.point.path().join(name)
    }

    fn real(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    fn log(&self) -> String {
        fs::read_to_string(self.real(LOG)).unwrap()
    }

    fn read(&self, name: &str, offset: usize, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        let file = File::open(self.path(name)).unwrap();
        let len = file.read_at(&mut bytes, offset as u64).unwrap();
        bytes[..len].to_vec()
    }

    fn dump(&self) -> Vec<String> {
        self.dump_through("")
    }

    fn dump_through(&self, name: &str) -> Vec<String> {
        let file = File::open(self.path(name)).unwrap();
        // SAFETY: request 0 takes no argument.
        unsafe { rustix::ioctl::ioctl(&file, rustix::ioctl::NoArg::<0>::new()) }.unwrap();
        let log = self.log();
        let lines = log.rsplit_once(" ioctl\n").unwrap().1.lines();
        let blocks = lines.take_while(|line| line.split(' ').count() > 2);
        blocks.map(String::from).collect()
    }

    /// The process that serves it.
    fn server(&self) -> Option<PathBuf> {
        let root = self.root.path().to_str().unwrap();
        let mut processes = fs::read_dir("/proc").unwrap().flatten().map(|it| it.path());
        processes.find(|process| {
            let line = fs::read_to_string(process.join("cmdline"));
            line.is_ok_and(|line| line.split('\0').nth(1) == Some(root))
        })
    }

    /// The flags of the descriptors that the server holds on a file.
    fn open_flags(&self, name: &str) -> Vec<OFlags> {
        let (server, real) = (self.server().unwrap(), self.real(name).canonicalize().ok());
        let descriptors = fs::read_dir(server.join("fd")).unwrap().flatten();
        let ours = descriptors.filter(|it| fs::read_link(it.path()).ok() == real);
        ours.filter_map(|it| {
            let info = fs::read_to_string(server.join("fdinfo").join(it.file_name())).ok()?;
            let flags = info.lines().find_map(|line| line.strip_prefix("flags:"))?;
            let flags = u32::from_str_radix(flags.trim(), 8).ok()?;
            Some(OFlags::from_bits_retain(flags))
        })
        .collect()
    }
}

/// FBR as a plain list of path, block and count, the least recent first.
struct Model {
    blocks: Vec<(String, usize, u32)>,
    capacity: usize,
    old: usize,
    new: usize,
}

impl Model {
    fn refer(&mut self, path: &str, number: usize) {
        let is_it = |(name, block, _): &(String, usize, u32)| name == path && *block == number;
        let count = match self.blocks.iter().position(is_it) {
            Some(at) => u32::from(self.blocks.len() - at > self.new) + self.blocks.remove(at).2,
            None => 1,
        };
        if self.blocks.len() == self.capacity {
            let victim = (0..self.old).min_by_key(|&at| self.blocks[at].2).unwrap();
            self.blocks.remove(victim);
        }
        self.blocks.push((path.into(), number, count));
    }

    fn dump(&self) -> Vec<String> {
        let line =
            |(path, number, count): &(String, usize, u32)| format!("{path} {} {count}", number + 1);
        self.blocks.iter().map(line).collect()
    }
}

fn renamed(path: &str, from: &str, to: &str) -> String {
    match path.strip_prefix(from) {
        Some(rest) if rest.is_empty() || rest.starts_with('/') => format!("{to}{rest}"),
        _ => path.into(),
    }
}

#[test]
fn the_dump_equals_a_list_model_after_thousands_of_reads_and_renames() {
    let mut random = fastrand::Rng::with_seed(5);
    let mut directories = ["a", "ab", "a/c"].map(String::from);
    let mut files: Vec<(String, Vec<u8>)> = (0..24)
        .map(|n| {
            let content = noise(n as u64, random.usize(..16 * block()));
            (format!("{}/f{n}", directories[n % 3]), content)
        })
        .collect();
    let sizes = Vec::from_iter(files.iter().map(|(path, content)| (&**path, content.len())));
    // In floating point, these sections would have 28 and 56 blocks.
    let Some(mount) = Classic::start(&sizes, ["100", "0.29", "0.57"]) else {
        return;
    };
    let mut model = Model {
        blocks: Vec::new(),
        capacity: 100,
        old: 29,
        new: 57,
    };
    for step in 1..=3000 {
        let (path, content) = &files[random.usize(..files.len())];
        let (from, to) = match random.u32(..1000) {
            0..3 => (path.clone(), files[random.usize(..files.len())].0.clone()),
            3..30 => {
                let directory = &directories[random.usize(..3)];
                (path.clone(), format!("{directory}/g{step}"))
            }
            30..45 => (directories[random.usize(..3)].clone(), format!("d{step}")),
            _ => {
                let offset = random.usize(..content.len() + block());
                let len = random.usize(1..3 * block());
                let within = offset.min(content.len())..content.len().min(offset + len);
                assert!(mount.read(path, offset, len) == content[within.clone()]);
                if !within.is_empty() {
                    let numbers = within.start / block()..within.end.div_ceil(block());
                    numbers.for_each(|number| model.refer(path, number));
                }
                (String::new(), String::new())
            }
        };
        if from != to {
            fs::rename(mount.path(&from), mount.path(&to)).unwrap();
            files.retain(|(path, _)| *path != to);
            model.blocks.retain(|(path, ..)| *path != to);
            let paths = files.iter_mut().map(|file| &mut file.0);
            let paths = paths.chain(model.blocks.iter_mut().map(|block| &mut block.0));
            for path in paths.chain(&mut directories) {
                *path = renamed(path, &from, &to);
            }
        }
        if step % 100 == 0 {
            assert_eq!(mount.dump(), model.dump(), "after step {step}");
        }
    }
    assert!(model.blocks.iter().any(|block| block.2 > 2));
}

#[test]
fn every_read_refers_to_its_blocks_in_order_and_none_past_the_end() {
    let Some(mount) = Classic::with(&[("music/a b", 3 * block() + 1), ("empty", 0)]) else {
        return;
    };
    assert_eq!(mount.read("music/a b", 3 * block() + 1, 10), []);
    assert_eq!(mount.read("empty", 0, 10), []);
    assert_eq!(mount.dump(), [""; 0]);
    mount.read("music/a b", block() - 1, 9 * block());
    // No page cache hides these, and the second finds its block in the new section.
    mount.read("music/a b", 0, 1);
    mount.read("music/a b", 0, 1);
    let expected = ["2 1", "3 1", "4 1", "1 2"].map(|rest| format!("music/a b {rest}"));
    assert_eq!(mount.dump(), expected);
    assert_eq!(mount.dump_through("empty"), expected);
    assert_eq!(mount.dump_through("music"), expected);
}

#[test]
fn counts_never_age() {
    let Some(mount) = Classic::start(&[("f", 2 * block())], ["2", "0.5", "0.5"]) else {
        return;
    };
    for _ in 0..100 {
        mount.read("f", 0, 2 * block());
    }
    assert_eq!(mount.dump(), ["f 1 100", "f 2 100"]);
}

#[test]
fn only_missing_blocks_are_read_and_past_the_page_cache() {
    let Some(mount) = Classic::with(&[("f", 8 * block())]) else {
        return;
    };
    let file = File::open(mount.path("f")).unwrap();
    let mut wanted = OFlags::SYNC;
    if rustix::fs::open(mount.real("f"), OFlags::DIRECT, 0.into()).is_ok() {
        wanted |= OFlags::DIRECT;
    }
    let flags = mount.open_flags("f");
    let is_right = |it: &OFlags| it.contains(wanted) && !it.intersects(OFlags::RWMODE);
    assert!(flags.iter().any(is_right), "{flags:?}");

    let Ok(_) = fs::read(mount.server().unwrap().join("io")) else {
        return;
    };
    let blocks_read = || {
        let counters = fs::read_to_string(mount.server().unwrap().join("io")).unwrap();
        let bytes = counters.lines().find_map(|it| it.strip_prefix("rchar: "));
        bytes.unwrap().parse::<f64>().unwrap() / block() as f64
    };
    let cost = |offset: usize, len| {
        let before = blocks_read();
        file.read_at(&mut vec![0; len], offset as u64).unwrap();
        (blocks_read() - before).round()
    };
    assert_eq!(cost(block() + 5, 1), 1.0);
    assert_eq!(cost(block(), block()), 0.0);
    assert_eq!(cost(1, 3 * block()), 3.0);
}

#[test]
fn a_rename_keeps_blocks_and_drops_those_of_the_file_it_replaces() {
    let files = [("d/a", 1), ("b", 1), ("c", 1), ("dd", 1)];
    let Some(mount) = Classic::with(&files) else {
        return;
    };
    for name in ["d/a", "b", "c", "dd", "d/a"] {
        mount.read(name, 0, 1);
    }
    let _still_open = File::open(mount.path("c")).unwrap();
    fs::rename(mount.path("d"), mount.path("e")).unwrap();
    fs::rename(mount.path("b"), mount.path("c")).unwrap();
    assert_eq!(mount.dump(), ["c 1 1", "dd 1 1", "e/a 1 2"]);
    let (c, e) = (mount.path("c"), mount.path("e"));
    rustix::fs::renameat_with(CWD, c, CWD, e, RenameFlags::EXCHANGE).unwrap();
    assert_eq!(mount.dump(), ["e 1 1", "dd 1 1", "c/a 1 2"]);
    assert_eq!(fs::read(mount.real("e")).unwrap(), noise(1, 1));
}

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
    assert_eq!(errno(File::create(mount.path("new"))), Some(Errno::ACCESS));
    assert_eq!(errno(fs::remove_file(mount.path("d/f"))), Some(Errno::ROFS));
    assert_eq!(errno(fs::create_dir(mount.path("new"))), Some(Errno::ROFS));
    assert_eq!(errno(File::open(mount.path("none"))), Some(Errno::NOENT));
    let too_long = mount.path(&"n".repeat(300));
    assert_eq!(errno(File::open(too_long)), Some(Errno::NAMETOOLONG));
    let executable = rustix::fs::access(mount.path("d/f"), Access::EXEC_OK);
    assert_eq!(executable, Err(Errno::ACCESS));
    fs::create_dir(mount.real("e")).unwrap();
    let onto_full = fs::rename(mount.path("e"), mount.path("d"));
    assert_eq!(errno(onto_full), Some(Errno::NOTEMPTY));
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
        rustix::fs::access(&log, Access::EXISTS).err(),
    ] {
        assert_eq!(failure, Some(Errno::NOENT));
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

fn refusal(command: &mut Command) -> (String, String) {
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(1), "{command:?}");
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (text(output.stdout), text(output.stderr))
}

#[test]
fn each_mistake_prints_the_usage_alone_and_mounts_nothing() {
    let (root, point) = (TempDir::new().unwrap(), MountPoint::create());
    symlink(point.path(), root.path().join("mnt")).unwrap();
    File::create(root.path().join("file"))
        .and_then(|mut file| file.write_all(b"x"))
        .unwrap();
    let mistakes = "|. mnt 10 0.3|. mnt 10 0.3 0.3 x|none mnt 10 0.3 0.3|. none 10 0.3 0.3|\
        file mnt 10 0.3 0.3|. mnt 0 0.3 0.3|. mnt -4 0.3 0.3|. mnt 2.5 0.4 0.4|. mnt 10x 0.3 0.3|\
        . mnt 10 1.1 0.3|. mnt 10 0.3 -0.1|. mnt 10 nan 0.3|. mnt 10 0.09 0.3|. mnt 10 0.3 0|\
        . mnt 10 0.5 0.51";
    for arguments in mistakes.split('|') {
        let mut command = program("CachingFileSystem");
        command
            .current_dir(&root)
            .args(arguments.split_whitespace());
        let (stdout, stderr) = refusal(&mut command);
        assert_eq!(stdout, USAGE, "{arguments}");
        assert_eq!(stderr.lines().count(), 1, "{stderr}");
        assert!(!point.is_mounted() && !root.path().join(LOG).exists());
    }
}

#[test]
fn any_other_failure_is_a_system_error() {
    let (root, point) = (TempDir::new().unwrap(), MountPoint::create());
    fs::create_dir(root.path().join(LOG)).unwrap();
    for place in [point.path(), &root.path().join(LOG)] {
        let mut command = program("CachingFileSystem");
        command.args([
            root.path(),
            place,
            "9".as_ref(),
            ".5".as_ref(),
            ".5".as_ref(),
        ]);
        let (stdout, stderr) = refusal(&mut command);
        assert!(stdout.is_empty() && stderr.starts_with("System Error: "));
        assert!(!point.is_mounted());
    }
}
