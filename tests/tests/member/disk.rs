//! A small ext4 file system of the test's own, to fill or to freeze.

use std::fs::File;
use std::path::PathBuf;
use std::process::Command;

use jbod_tests::{MountPoint, cannot_run, has_fuse, succeeds};
use tempfile::NamedTempFile;

pub struct Disk(MountPoint);

/// Every change to a disk waits until this is dropped.
pub struct Frozen<'a>(&'a Disk);

impl Disk {
    pub fn new(mebibytes: u64) -> Option<Self> {
        let (image, point) = (NamedTempFile::new().unwrap(), MountPoint::create());
        File::set_len(image.as_file(), mebibytes << 20).unwrap();
        let (mut format, mut mount) = (Command::new("mkfs.ext4"), Command::new("mount"));
        format.args(["-q", "-m0", "-b4096"]).arg(image.path());
        mount.arg("-oloop").arg(image.path()).arg(point.path());
        let works = |mut command: Command| command.output().is_ok_and(|it| it.status.success());
        if !(works(format) && works(mount)) {
            cannot_run("root, loop devices and mkfs.ext4");
            return None;
        }
        has_fuse().then_some(Self(point))
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn freeze(&self) -> Frozen<'_> {
        succeeds(Command::new("fsfreeze").arg("-f").arg(self.0.path()));
        Frozen(self)
    }
}

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        succeeds(Command::new("fsfreeze").arg("-u").arg(self.0.0.path()));
    }
}
