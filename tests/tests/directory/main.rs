//! `cachefs mount DIRECTORY`, with and without a disk cache, on real mounts.

mod changes;
mod depth;
mod disk;
mod disk_faults;
mod far;
mod following;
mod limits;
mod links;
mod remote;
mod slow;
mod users;
mod write_flags;

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};

use jbod_tests::{Mount, has_fuse, noise};
use tempfile::TempDir;

const MIB: usize = 1 << 20;
/// The default for a directory.
const BLOCK: usize = 128 << 10;
/// Nothing is noticed in a test merely because time has passed.
const FOR_EVER: &str = "--attr-ttl=1h";

/// A source directory and the place of a cache directory.
struct Site(TempDir);

impl Site {
    /// `None` without FUSE.
    fn new() -> Option<Self> {
        has_fuse().then_some(())?;
        let site = Self(TempDir::new().unwrap());
        fs::create_dir(site.real("")).unwrap();
        set_mode(site.0.path(), 0o755);
        Some(site)
    }

    fn real(&self, name: &str) -> PathBuf {
        self.0.path().join("source").join(name)
    }

    fn cache(&self) -> PathBuf {
        self.0.path().join("cache")
    }

    /// Writes a file of noise straight to the source, and returns its content.
    fn put(&self, name: &str, seed: u64, len: usize) -> Vec<u8> {
        let (path, content) = (self.real(name), noise(seed, len));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, &content).unwrap();
        content
    }

    fn mount(&self, flags: &[&str]) -> Mount {
        Mount::start(self.real(""), flags)
    }

    fn mount_with_disk(&self, flags: &[&str]) -> Mount {
        self.cache_for(&self.real(""), flags)
    }

    fn cache_for(&self, source: &Path, flags: &[&str]) -> Mount {
        let cache = format!("--cache-dir={}", self.cache().display());
        Mount::start(source, &[&[&*cache], flags].concat())
    }
}

fn set_mode(path: impl AsRef<Path>, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

/// One `pread`.
fn read_at(file: &File, offset: usize, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    let len = file.read_at(&mut bytes, offset as u64).unwrap();
    bytes.truncate(len);
    bytes
}

fn open_for_writing(path: impl AsRef<Path>) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

#[track_caller]
fn assert_reads(mount: &Mount, name: &str, expected: &[u8]) {
    assert!(fs::read(mount.path(name)).unwrap() == expected, "{name}");
}
