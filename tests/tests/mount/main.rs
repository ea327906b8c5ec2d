//! `cachefs` on volumes, through real mounts.

mod bench;
mod commands;
mod far;
mod faults;
mod fstab;
mod hangs;
mod kernel_cache;
mod mapped;
mod posix;
mod recovery;
mod sample;
mod scans;
mod stats;
mod stopping;
mod strangers;
mod users;

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::process::Command;

use jbod_tests::{Mount, Server, fails, program, succeeds};
use rustix::io::Errno;
use tempfile::TempDir;

/// A `local:` volume that does not exist yet.
struct Local(TempDir);

impl Local {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn name(&self) -> String {
        format!("local:{}/volume", self.0.path().display())
    }

    fn mount(&self) -> Mount {
        Mount::start(self.name(), &[])
    }
}

fn stored_server(data: &Path, disk_size: &str) -> Server {
    Server::start([
        "--data",
        data.to_str().unwrap(),
        "--disks",
        "16",
        "--disk-size",
        disk_size,
    ])
}

fn cachefs(arguments: &[&str]) -> Command {
    let mut command = program("cachefs");
    command.args(arguments);
    command
}

fn assert_clean(volume: &str) {
    succeeds(&mut cachefs(&["fsck", volume]));
}

fn write_durably(path: impl AsRef<Path>, bytes: &[u8]) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(bytes)?;
    file.sync_all()
}

/// The one line with which a command is refused.
#[track_caller]
fn refusal(arguments: &[&str]) -> String {
    let message = fails(&mut cachefs(arguments));
    assert_eq!(message.lines().count(), 1, "{message}");
    message
}
