//! `CachingFileSystem` on real mounts: what people's scripts check, to the letter.

mod arguments;
mod blocks;
mod calls;
mod model;

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

use jbod_tests::{MountPoint, has_fuse, noise, program, succeeds};
use rustix::fs::OFlags;
use tempfile::TempDir;

const LOG: &str = ".filesystem.log";

fn block() -> usize {
    std::env::temp_dir().metadata().unwrap().blksize() as usize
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
