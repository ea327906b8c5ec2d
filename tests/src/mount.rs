//! Mount points that are always unmounted in the end, and `cachefs mount` on one.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::{Process, program, succeeds};

/// An empty directory to mount on.
pub struct MountPoint {
    path: PathBuf,
    _parent: TempDir,
}

impl MountPoint {
    /// Makes one that every user can reach.
    pub fn create() -> Self {
        Self::named("mnt")
    }

    /// The same, with this name, in a directory of its own.
    pub fn named(name: &str) -> Self {
        let parent = TempDir::new().unwrap();
        fs::set_permissions(&parent, fs::Permissions::from_mode(0o755)).unwrap();
        let path = parent.path().canonicalize().unwrap().join(name);
        fs::create_dir(&path).unwrap();
        Self {
            path,
            _parent: parent,
        }
    }

    /// The directory.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether anything, alive or dead, is mounted on it.
    pub fn is_mounted(&self) -> bool {
        let mounts = fs::read_to_string("/proc/self/mounts").unwrap_or_default();
        let path = self.path.to_string_lossy().replace(' ', "\\040");
        mounts.contains(&format!(" {path} "))
    }

    /// Unmounts it as a user would.
    #[track_caller]
    pub fn unmount(&self) {
        // A child that another test is starting holds copies of our open files until it execs.
        crate::wait_until("the mount is no longer busy", || {
            self.unmount_command(false)
                .output()
                .unwrap()
                .status
                .success()
                || !self.is_mounted()
        });
    }

    /// Takes the mount out of the tree, even while it is in use.
    #[track_caller]
    pub fn detach(&self) {
        succeeds(&mut self.unmount_command(true));
    }

    fn unmount_command(&self, lazy: bool) -> Command {
        let (name, plain, lazily): (_, &[&str], _) = if rustix::process::geteuid().is_root() {
            ("umount", &[], "-l")
        } else {
            ("fusermount3", &["-u"], "-z")
        };
        let mut command = Command::new(name);
        command
            .args(plain)
            .args(lazy.then_some(lazily))
            .arg(&self.path);
        command
    }
}

impl Drop for MountPoint {
    fn drop(&mut self) {
        if self.is_mounted() {
            self.detach();
        }
    }
}

/// A running `cachefs mount`.
pub struct Mount {
    /// The program itself.
    pub process: Process,
    /// Where it is mounted.
    pub point: MountPoint,
}

impl Mount {
    /// Mounts `source` with these flags, and returns once the mount answers.
    #[track_caller]
    pub fn start(source: impl AsRef<OsStr>, flags: &[&str]) -> Self {
        let point = MountPoint::create();
        let mut command = program("cachefs");
        command
            .arg("mount")
            .arg(source)
            .arg(point.path())
            .args(flags);
        let mut process = Process::start(&mut command);
        process.wait_for("the file system is mounted", |_| point.is_mounted());
        Self { process, point }
    }

    /// The top of the mounted tree.
    pub fn root(&self) -> &Path {
        self.point.path()
    }

    /// A path inside the mounted tree.
    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.root().join(relative)
    }

    /// What `cachefs stats --json` says of it.
    #[track_caller]
    pub fn stats(&self) -> serde_json::Value {
        let mut command = program("cachefs");
        command.args(["stats", "--json"]).arg(self.root());
        serde_json::from_str(&succeeds(&mut command)).unwrap()
    }

    /// The bytes of content that it has read from its source.
    #[track_caller]
    pub fn fetched(&self) -> usize {
        let stats = self.stats();
        let operations = stats["sources"][0]["operations"].as_array().unwrap();
        let fetch = operations.iter().find(|it| it["operation"] == "fetch");
        fetch.unwrap()["bytes"].as_u64().unwrap() as usize
    }

    /// Unmounts, and requires the program to exit with 0.
    #[track_caller]
    pub fn unmount(mut self) {
        self.point.unmount();
        let status = self.process.wait();
        assert!(status.success(), "cachefs: {status}");
    }
}
