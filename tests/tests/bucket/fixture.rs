//! A bucket mounted from a server of its own.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};

use jbod_tests::{Mount, MountPoint, Process, has_fuse, program, succeeds};
use rustix::io::Errno;

use crate::other::Other;
use crate::server::S3Server;

pub struct Fixture {
    pub mount: Mount,
    pub server: S3Server,
    pub other: Other,
    _turn: MutexGuard<'static, ()>,
}

/// A child that one test starts closes its copies of the files that another has open, and a close
/// is an upload. So tests that start programs take turns.
pub fn take_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// `cachefs mount`, aimed at `server`.
pub fn mount_command(server: &S3Server, source: &str, point: &Path) -> Command {
    let mut command = program("cachefs");
    server.aim(&mut command).args(["mount", source]).arg(point);
    command
}

fn mount(server: &S3Server, flags: &[&str]) -> Mount {
    let point = MountPoint::create();
    let mut command = mount_command(server, "s3://bucket/p", point.path());
    let mut process = Process::start(command.args(flags));
    process.wait_for("the bucket is mounted", |_| point.is_mounted());
    Mount { process, point }
}

impl Fixture {
    /// Mounts the prefix `p`, unless there is no FUSE.
    pub fn start(flags: &[&str]) -> Option<Self> {
        let turn = take_turn();
        has_fuse().then(|| {
            let server = S3Server::start();
            Self {
                mount: mount(&server, flags),
                other: server.other,
                server,
                _turn: turn,
            }
        })
    }

    /// Puts a new mount in the place of this one, which must end cleanly.
    pub fn remount(&mut self, flags: &[&str]) {
        std::mem::replace(&mut self.mount, mount(&self.server, flags)).unmount();
    }

    /// Puts a new mount in the place of this one, which has ended.
    pub fn mount_again(&mut self, flags: &[&str]) {
        self.mount = mount(&self.server, flags);
    }

    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.mount.path(relative)
    }

    pub fn create(&self, name: &str) -> File {
        let mut options = File::options();
        let options = options.read(true).write(true).create(true).truncate(true);
        options.open(self.path(name)).unwrap()
    }

    pub fn edit(&self, name: &str) -> File {
        let mut options = File::options();
        options
            .read(true)
            .write(true)
            .open(self.path(name))
            .unwrap()
    }

    pub fn text(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// The sorted names in a directory, with a slash after those of directories.
    pub fn list(&self, directory: &str) -> Vec<String> {
        let name = |entry: fs::DirEntry| {
            let slash = ["", "/"][usize::from(entry.file_type().unwrap().is_dir())];
            entry.file_name().into_string().unwrap() + slash
        };
        let entries = fs::read_dir(self.path(directory)).unwrap();
        let mut names: Vec<_> = entries.map(|entry| name(entry.unwrap())).collect();
        names.sort();
        names
    }

    /// Runs a script at the top of the mount. It must succeed.
    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        let mut shell = Command::new("sh");
        let script = format!("cd \"$0\"; {script}");
        succeeds(shell.args(["-ec", &script]).arg(self.mount.root()))
    }
}

#[track_caller]
pub fn assert_fails<T>(result: io::Result<T>, expected: Errno) {
    assert_eq!(jbod_tests::errno(result), expected);
}
